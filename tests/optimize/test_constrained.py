"""Minima under pins and bounds, against closed forms."""

import numpy as np
import pytest

from hartlap_like.optimize.constrained import ConstrainedProblem, Pin


@pytest.mark.parametrize("n_params", [2, 5])
def test_a_parameter_that_is_held_on_its_bound_leaves_the_others_free(rng, n_params):
    for _ in range(100):
        root = rng.normal(size=(n_params + 2, n_params)) * 10 ** rng.uniform(-2, 2, n_params)
        covariance = np.linalg.inv(root.T @ root)
        sd = covariance[-1, -1] ** 0.5
        bound = -rng.uniform(0.1, 2) * sd
        low = np.append(np.full(n_params - 1, -np.inf), bound)

        def chi2(points, root=root):
            return np.sum((points @ root.T) ** 2, axis=1)

        problem = ConstrainedProblem(chi2, low, np.full(n_params, np.inf))
        on_ridge = covariance[-1] * bound / sd**2
        pin = Pin(lambda points: points[:, -1], bound, sd)
        minimum = problem.minimise(on_ridge, covariance, [pin])
        assert minimum.is_found
        assert minimum.cost == pytest.approx((bound / sd) ** 2, abs=1e-4)
