"""A likelihood as a sum of squares, which is what the sampler minimises and a surrogate learns."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..stats.forms import Form, Gaussian, StudentT
from .experiment import Experiment


class Residuals:
    """The whitened misfit, with any marginalised amplitudes at their best values.

    ln L is `form` of the sum of their squares. Determinants of templates that vary, and under a
    Student-t an extra covariance or a Gaussian prior, add a slow drift.
    """

    def __init__(self, experiment: Experiment) -> None:
        dataset, nuisances = experiment.dataset, experiment.nuisances
        n_flat = sum(entry.prior is None for entry in nuisances.values())
        form = experiment.likelihood.form.over_flat(n_flat)[0]
        if isinstance(form, StudentT):
            weight = experiment.weight(experiment.k)
            self.form: Form = StudentT(form.exponent, weight * form.dof)
        else:
            weight, self.form = form.factor, Gaussian(1.0)
        self._metric, self._data = dataset.noise.metric(weight), dataset.data
        self._templates = {
            name: e.template if e.template is None else dataset.reduction(e.template)
            for name, e in nuisances.items()
        }
        priors = np.reshape([e.prior or (0, np.inf) for e in nuisances.values()], (-1, 2))
        self._pulls, self._targets = np.diag(1 / priors[:, 1]), priors[:, 0] / priors[:, 1]
        self.size = experiment.p + len(nuisances)

    def __call__(self, prediction: Array, varying: Mapping[str, Array]) -> Array:
        """For a cut and projected prediction, and such templates."""
        residual = np.r_[self._metric(self._data - prediction), self._targets]
        if not self._templates:
            return residual
        templates = np.array(list({**self._templates, **varying}.values()))
        basis = np.linalg.qr(np.hstack([self._metric(templates), self._pulls]).T)[0]
        return residual - basis @ (residual @ basis)
