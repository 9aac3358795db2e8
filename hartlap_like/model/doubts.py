"""Noise in a model that is made of simulations, which its likelihood takes as exact."""

from typing import TYPE_CHECKING

from ..findings import Finding
from .derivatives import NOTICEABLE

if TYPE_CHECKING:
    from .experiment import Experiment


def doubts_about_model(experiment: "Experiment") -> list[Finding]:
    """A warning for each kind of noise that makes the errors too small."""
    return [*filter(None, (doubt_about_derivatives(experiment), doubt_about_mean(experiment)))]


def doubt_about_derivatives(experiment: "Experiment") -> Finding | None:
    """That of finite differences."""
    derivatives, parameters = experiment.model.derivatives, experiment.parameters
    if not (derivatives and experiment.dataset.has_data):  # a forecast says more
        return None
    known = dict(zip(experiment.params, experiment.prior.precision, strict=True))
    return derivatives.doubt(
        {
            name: known.get(parameters.prefix + name, 0)
            for name in derivatives.names
            if parameters.prefix + name not in parameters.fixed
        }
    )


def doubt_about_mean(experiment: "Experiment") -> Finding | None:
    """That of the simulations' mean, which has 1/n of the covariance of one."""
    dataset, n = experiment.dataset, experiment.model.n_averaged
    if not n or not dataset.has_data or dataset.data_is_mean:
        return None
    if (share := 1 / (n * dataset.scale)) <= NOTICEABLE:
        return None
    return Finding(
        "noisy-mean",
        f"The model holds the mean of {n} simulations, whose own noise has {share:.0%} of the "
        "data's variance at an amplitude of 1.",
        f"So errors and p-values will be too small, unless you have added 1/n = {1 / n:.3g} to "
        "covariance_scale for it.",
    )
