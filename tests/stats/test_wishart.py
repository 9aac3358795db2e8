import numpy as np

from hartlap_like import Covariance
from hartlap_like.stats.wishart import WishartDraw

TRUE = Covariance.from_matrix([[2, 1, 0], [1, 3, 1], [0, 1, 1]], n_sims=None)


def test_its_whitening_is_that_of_its_matrix(rng):
    drawn = WishartDraw(TRUE, 8, rng)
    vector = np.array([1.0, -2, 3])
    expected = vector @ np.linalg.solve(drawn.matrix, vector)
    np.testing.assert_allclose(np.sum(drawn.whiten(vector) ** 2), expected)


def test_its_mean_is_the_true_covariance(rng):
    matrices = np.array([WishartDraw(TRUE, 8, rng).matrix for _ in range(2000)])
    errors = matrices.std(axis=0) / np.sqrt(len(matrices))
    np.testing.assert_array_less(np.abs(matrices.mean(axis=0) - TRUE.matrix), 4 * errors)
