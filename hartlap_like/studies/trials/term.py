"""One likelihood in one trial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...stats.forms import Form, Gaussian
from ...stats.noise import Noise
from ...stats.scale_mixture import ScaleMixture


@dataclass(frozen=True, eq=False)
class Term:
    """One likelihood in one trial: its `bins` of the vector, and its form under each correction.

    `k` is about how many parameters it fits, which only helps to place the samples.
    """

    bins: slice
    noise: Noise
    forms: Sequence[Form]
    k: float = 0

    def log_likes(self, residuals: Array) -> Array:
        """One row a form, and one column a residual. NaN gets no weight."""
        squares = np.fmin(self.noise.rotate(residuals[:, self.bins]) ** 2, 1e200)
        if (variances := self.noise.variances) is None:
            chi2 = squares.sum(axis=1)
            return np.array([form.log_like(chi2) for form in self.forms])
        floor = np.zeros(len(squares))
        found = {form: ScaleMixture(form, variances)(floor, squares) for form in set(self.forms)}
        return np.array([found[form] for form in self.forms])

    def precisions(self, squares: Array) -> Array:
        """For each form: the curvature along each direction of `noise`, near this residual."""
        variances = np.zeros(1) if self.noise.variances is None else self.noise.variances
        power, dof, factors = np.array(
            [
                (0, 1, form.factor) if isinstance(form, Gaussian) else (form.exponent, form.dof, 1)
                for form in self.forms
            ]
        ).T[..., None]
        # For a Student-t, the mean scale given the residual, of which E takes a share.
        for _ in range(1 if self.noise.variances is None else 12):
            own = 1 / (1 + factors * variances)
            spread = dof + np.sum(own * (own * squares), 1, keepdims=True)
            spread += np.sum(own * variances, 1, keepdims=True)
            factors = np.where(power > 0, np.maximum(power - self.k, 1) / spread, factors)
        return factors / (1 + factors * variances)
