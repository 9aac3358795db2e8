"""The inner steps of the surrogate transition."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.mcmc.mixtures import single_component
from hartlap_like.surrogate.proposal import Proposal
from hartlap_like.surrogate.straightening import Straightening

NEEDLE = stats.multivariate_normal([7, 0], [[0.09, 0.0299], [0.0299, 0.01]])


class WithNeedle:
    """A surrogate that is a unit Gaussian, but for 3% of its mass."""

    def log_parts(self, points):
        bulk = np.log(0.97) + stats.norm.logpdf(points).sum(axis=1)
        return np.logaddexp(bulk, np.log(0.03) + NEEDLE.logpdf(points)), np.zeros(len(points))


def test_the_inner_draws_learn_a_thin_tail_that_one_walker_has_found(rng):
    n = 4000
    steps = (8, 64)
    bulk = single_component(rng.normal(size=(5000, 2)))
    before = Proposal(WithNeedle(), 1, np.zeros(2), bulk, bulk, Straightening.identity())
    after = before.with_tail_component(NEEDLE.mean[None], 20, rng)

    def share(q, starts):
        return np.mean(NEEDLE.pdf(q.move(q, starts, steps, rng, map)[0]) > 1e-3)

    inside = NEEDLE.rvs(n, rng)
    outside = rng.normal(size=(n, 2))
    np.testing.assert_array_equal(after(inside), before(inside))
    assert share(before, inside) > 0.9
    assert share(before, outside) < 0.003
    right = 0.03 * 0.97  # the defensive mixture has the rest of q
    for starts in (inside, outside):
        assert share(after, starts) == pytest.approx(right, abs=4 * np.sqrt(right / n))
