import numpy as np
from scipy import stats

from hartlap_like.model.memo import Memo
from hartlap_like.model.prior import Prior
from hartlap_like.optimize.curvature import Expander


def test_an_expansion_takes_two_batches_once_its_steps_are_known(rng):
    d = 5
    batches = []
    root = rng.normal(size=(9, d))

    def costs(points):
        batches.append(len(points))
        return np.sum((points @ root.T) ** 2, axis=1, keepdims=True)

    remembered = Memo(costs)
    prior = Prior.from_distributions(dict.fromkeys("abcde", stats.uniform(-500, 1000)))
    expand = Expander(lambda points: np.array(remembered(points)), np.arange(d), prior)
    expand(np.zeros(d))
    batches.clear()
    point = rng.normal(size=d)
    (expansion,) = expand(point)
    assert batches == [2 * d + 1, d * (d - 1)]
    np.testing.assert_allclose(expansion.curvature, root.T @ root, atol=1e-8)
    np.testing.assert_allclose(expansion.gradient, 2 * root.T @ root @ point, atol=1e-8)
