"""One experiment's ln L with its amplitudes as parameters, under several corrections at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array
from ...model.experiment import Experiment
from ...model.posterior import Posterior
from ...stats.forms import Form, Gaussian
from ...stats.noise import Metric, Noise
from ...stats.scale_mixture import ScaleMixture


@dataclass(frozen=True, eq=False)
class Term:
    """An experiment's `bins` of a posterior's data, and its form under each correction.

    All forms share one whitening.

    Attributes:
        k: about how many parameters it fits, which only helps to place the samples.
        own_log_like: its ln L at rows of points, if that is no form of χ². The `noise` and the
            `forms` then only place the samples too.
    """

    bins: slice
    noise: Noise
    forms: Sequence[Form]
    k: float = 0
    own_log_like: Callable[[Array], Array] | None = None

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        name: str,
        forms: Sequence[Form],
        k: float = 0,
        compressed: Experiment | None = None,
    ) -> "Term":
        """Return that of one experiment, or of what it has become by being `compressed`."""
        experiment = posterior.experiments[name]
        if compressed is None:
            noise = experiment.dataset.noise
        else:
            dataset = compressed.dataset
            rotate = partial(_after, dataset.reduction.project, dataset.noise.rotate)
            noise = Noise(rotate, dataset.noise.variances)
        own = None if experiment.is_gaussian else partial(posterior.own_log_like, name)
        return cls(posterior.bins[name], noise, forms, k, own)

    def log_likes(self, points: Array, residuals: Array) -> Array:
        """Return ln L, of shape (n_forms, n_points), given the whole posterior's residuals."""
        if self.own_log_like:
            return np.tile(self.own_log_like(points).clip(min=-1e200), (len(self.forms), 1))
        squares = np.fmin(self.noise.rotate(residuals[:, self.bins]) ** 2, 1e200)  # also for NaN
        if (variances := self.noise.variances) is None:
            chi2 = squares.sum(axis=1)
            return np.array([form.log_like(chi2) for form in self.forms])
        floor = np.zeros(len(squares))
        by_form = {form: ScaleMixture(form, variances)(floor, squares) for form in set(self.forms)}
        return np.array([by_form[form] for form in self.forms])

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


def _after(project: Metric, rotate: Metric, vectors: Array) -> Array:
    return rotate(project(vectors))
