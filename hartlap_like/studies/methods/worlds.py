"""The world that a test of coverage assumes: the truth, and each likelihood's true noise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError, listing, naming
from ...experiment.analysis import Analysis
from ...experiment.directions import parameter_errors
from ...experiment.fitting import Fit, Fitter
from ...experiment.peak import Peak, joint_metric
from ...experiment.priors import Priors
from ...inputs.dataset import Dataset
from ...stats.covariance import Covariance
from ...stats.effective import typical_weight, with_extra_modes
from ...stats.noise import Metric, Noise
from .universes import GaussianUniverse, MockUniverse, Universe
from .warping import informative


@dataclass(frozen=True, eq=False)
class Truth:
    """The true point, and the places of the parameters that were treated in each way.

    Attributes:
        priors: as they look from there.
        cut_by: the outsiders that have a hard cut near it.
        drawn: taken anew from the prior in each trial.
        moved: the best fit lay on a prior's edge, and the truth was moved inside.
        on_edge: the user put it there.
    """

    fit: Fit
    priors: Priors
    cut_by: list[str]
    drawn: Indices
    moved: Indices
    on_edge: Indices


def has_spare_mocks(dataset: Dataset, n: int | None) -> bool:
    """Whether trials of n simulations and the data can be drawn from the config's own mocks."""
    return dataset.can_split and n is not None and n < (dataset.n_sims or 0)


def mock_mean(dataset: Dataset) -> Array:
    """The mean of all its simulations, cut and projected."""
    assert dataset.simulations is not None
    return dataset.reduction.project(dataset.simulations.mean(axis=0))


def true_covariance(dataset: Dataset, n_params: float) -> Covariance:
    """The best guess at the covariance behind S, for a fit with this effective `n_params`.

    S understates the errors of a fit by a known factor, and is scaled up by that. The trials'
    covariances then claim as much as S does, so that priors and nonlinearity weigh as they do in
    the real analysis.
    """
    covariance, n, p = dataset.covariance, dataset.n_effective, dataset.reduction.n_out
    if n is None:
        return covariance
    k = with_extra_modes(n_params, n, p, dataset.noise.variances)
    return covariance.scaled(typical_weight(n, p, k) ** -0.5)


def known_metric(dataset: Dataset, covariance: Covariance) -> Metric:
    """The whitening of one who knows that covariance."""
    noise = Noise.of(covariance.whiten, dataset.extra_covariance)
    return noise.rotate if noise.variances is None else noise.metric()


def extra_root(dataset: Dataset) -> Array:
    """Rows R with RᵀR the extra covariance."""
    if (variances := dataset.noise.variances) is None:
        return np.empty((0, dataset.reduction.n_out))
    return np.sqrt(variances)[:, None] * dataset.noise.rotate(dataset.covariance.matrix).T


def gaussian_universe(dataset: Dataset, covariance: Covariance) -> tuple[Universe, Array | None]:
    """Noise about zero, and the known mean there."""
    zero = np.zeros(covariance.n_bins)
    return GaussianUniverse(zero, covariance), None if dataset.known_mean is None else zero


def mock_universe(dataset: Dataset, misfit: Array) -> tuple[Universe, Array | None]:
    """The mocks' noise about what the model leaves of their mean, and the known mean there."""
    assert dataset.simulations is not None
    project, mean, stretch = dataset.reduction.project, mock_mean(dataset), np.sqrt(dataset.scale)
    pool = MockUniverse(misfit + stretch * (project(dataset.simulations) - mean))
    known = dataset.known_mean
    return pool, None if known is None else misfit + stretch * (project(known) - mean)


def misfit_of(dataset: Dataset, peak: Peak, bins: slice) -> Array:
    """The part of the mocks' mean that no change of the parameters can fit.

    The rest is the pull of priors and other data, which must not pass for a bias of the model.
    """
    metric, derivatives = dataset.noise.metric(), peak.fit.derivatives[:, bins]
    residual, white = mock_mean(dataset) - peak.fit.prediction[bins], metric(derivatives)
    lengths = np.linalg.norm(white, axis=1)
    scale = np.where(lengths > 0, lengths, 1)[:, None]
    return residual - np.linalg.lstsq((white / scale).T, metric(residual), 1e-6)[0] @ (
        derivatives / scale
    )


def choose_truth(peak: Peak, fitter: Fitter, scattered: Array, given: Mapping[int, float]) -> Truth:
    """The best fit, with the user's values, and never by accident on an edge.

    A prior that is informative, and not Gaussian, gives the truth. `scattered` has the rows of the
    Gaussian priors and the outsiders.
    """
    point = peak.fit.point.copy()
    point[list(given)] = list(given.values())
    priors, free = peak.priors_near(point), ~np.isin(np.arange(len(point)), list(given))
    errors = _errors(peak, priors, scattered)
    drawn = free & informative(priors, errors)
    inwards = fitter.at_edge(point) * (free & ~drawn)
    point += inwards * np.minimum(errors, (priors.high - priors.low) / 2)
    fit = peak.fit
    if not np.array_equal(point, fit.point):
        moved = fitter.at(point, fit.prediction, joint_metric(peak.analysis))
        fit = replace(moved, shortfall=fit.shortfall)
    on_edge = (fitter.at_edge(point) != 0) & ~free
    cut_by = list(_hard_cuts(peak.analysis, point, errors))
    return Truth(fit, priors, cut_by, *map(np.flatnonzero, (drawn, inwards, on_edge)))


def _errors(peak: Peak, priors: Priors, scattered: Array) -> Array:
    """The posterior's errors, which must all be finite."""
    bounds = np.diag(np.sqrt(priors.without_gaussians().precision))
    white = joint_metric(peak.analysis)(peak.fit.derivatives)
    errors = parameter_errors(np.hstack([white, scattered.T, bounds]))
    if loose := list(compress(peak.analysis.problem.names, errors == np.inf)):
        raise InputError(
            f"nothing constrains {listing(loose)}. Give a prior with bounds, or fix one."
        )
    return errors


def _hard_cuts(analysis: Analysis, point: Array, errors: Array) -> Iterator[str]:
    """The outsiders that are zero near the truth. Those that are slow are only tried at it."""
    problem, shifts = analysis.problem, np.diag(2 * errors)
    around = (point + np.vstack([shifts, -shifts])).clip(problem.priors.low, problem.priors.high)
    for name, outsider in analysis.outsiders.items():
        places = analysis.places[name]
        if not outsider.cost(point[places]) < np.inf:
            raise InputError(
                f"{name} is zero at the truth, {naming(problem.named(point))}, which so lies "
                "outside the priors. Give a --truth where it is not."
            )
        if not (
            outsider.parameters.slow or all(outsider.cost(p) < np.inf for p in around[:, places])
        ):
            yield name
