"""Feldman and Cousins' thresholds near bounds."""

import numpy as np
import pytest
from scipy import stats

from hartlap_like.stats.feldman_cousins import thresholds_near_bounds


def test_a_bound_that_finite_differences_have_tilted_is_still_the_parameters_own():
    direction = np.array([1.0, 0])
    tilted = np.array([[1, 1e-5]])
    thresholds = thresholds_near_bounds(direction, tilted, np.zeros(1), [0.95])
    assert thresholds == pytest.approx([stats.norm.ppf(0.95) ** 2], abs=0.02)
