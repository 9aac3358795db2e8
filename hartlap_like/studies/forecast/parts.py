"""From one experiment to its part in the Fisher matrix."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...compression.settings import CompressionSettings
from ...errors import InputError, listing
from ...io.dataset import Dataset
from ...model.experiment import Experiment
from ...model.forward import ForwardModel, Parts
from ...optimize.derivatives import Differentiator
from ...stats.counting import ParameterCount
from ...stats.directions import principal_directions
from ...stats.fisher_parts import Part
from ...stats.noise import Noise
from ...stats.seeds import Seeds

FEWEST_SEEDS = 8  # either half of which can still be jackknifed
_WORTH_COMPRESSING = 3  # simulations for each bin
SPARE = 5  # simulations beyond the bins, with which the information has a variance


@dataclass(frozen=True, eq=False)
class ExperimentParts:
    """An experiment's `own` part, which is of its summaries if it had to be compressed.

    Attributes:
        in_bins: the part of all bins, under a rough covariance if they have no other.
        planned, n_planned: its part in the analysis that is planned, and that one's simulations.
    """

    own: Part
    in_bins: Part
    planned: Part
    n_planned: float | None
    note: str = ""

    @property
    def compressed(self) -> bool:
        return self.own is not self.in_bins


def has_too_few(dataset: Dataset) -> bool:
    """Simulations for the covariance of its bins."""
    return (dataset.n_effective or np.inf) <= dataset.reduction.n_out + SPARE


def require_usable(experiment: Experiment) -> None:
    """Refuse what cannot give an interval."""
    dataset, slopes = experiment.dataset, experiment.model.noisy_slopes
    if has_too_few(dataset) and not (dataset.can_split and dataset.reduction.projection is None):
        raise InputError(
            f"{dataset.counted} are too few for {experiment.p} bins, and cannot be compressed. "
            f"Use more {dataset.unit}, or cut bins."
        )
    if slopes is None:
        return
    if dataset.reduction.compression:
        raise InputError(
            "the projection of `compress` shares the derivatives' noise, and would hide it. Give "
            "the uncompressed input, which a forecast compresses itself if it must."
        )
    counts = zip(slopes.differences.names, slopes.differences.present.sum(axis=0), strict=True)
    if few := [f"{name} has {count}" for name, count in counts if count < FEWEST_SEEDS]:
        raise InputError(
            f"an interval needs at least {FEWEST_SEEDS} seeds for each derivative, and "
            f"{listing(few)}. Add seeds, or give derivatives without noise as `templates`."
        )


def parts_of(
    experiment: Experiment, rows: Array, mixing: Array, n_sims: int | None
) -> ExperimentParts:
    """`rows` are its derivatives by all parameters, and `mixing` is from `mixing_of`."""
    dataset, p = experiment.dataset, experiment.p
    if n_sims:
        experiment.require_gaussian("to plan for. Leave out --n-sims.")
    if has_too_few(dataset):
        if n_sims and n_sims > (dataset.n_sims or 0):
            raise InputError(
                f"its {dataset.n_sims} simulations do not tell what {n_sims} would give for {p} "
                "bins. Leave out --n-sims, or give an analytic covariance."
            )
        own, in_bins = _compressed(experiment, n_sims, rows, mixing)
        return ExperimentParts(own, in_bins, own, own.count.n)
    own = _part(experiment, dataset.noise, dataset.n_effective, rows, mixing)
    n = own.count.n if n_sims is None else dataset.worth(n_sims, p)
    if n is None or n > p + SPARE:
        note = "the attained errors are without compression, which would tighten them."
        return ExperimentParts(own, own, own, n, note * bool(n and n < _WORTH_COMPRESSING * p))
    if not dataset.can_split or dataset.reduction.projection is not None:
        raise InputError(
            f"--n-sims {n_sims} is too few for {p} bins. What compression then attains depends on "
            "the simulations of the bins themselves: give those, or use `plan`."
        )
    planned = _compressed(experiment, n_sims, rows, mixing)[0]
    note = f"the attained errors are those after compressing with its first {n_sims} simulations."
    return ExperimentParts(own, own, planned, planned.count.n, note)


def mixing_of(experiment: Experiment, point: Array) -> Array:
    """The derivatives of the finite differences' parameters (columns) by its own (rows)."""
    if (slopes := experiment.model.noisy_slopes) is None:
        return np.empty((len(point), 0))
    parameters, names = experiment.parameters, slopes.differences.names

    def arguments(points: Array) -> Parts:
        found = (parameters.apply(lambda given: [given[n] for n in names], each) for each in points)
        return np.array([each or [np.nan] * len(names) for each in found]), np.empty(
            (0, len(names))
        )

    if not len(point):
        return np.empty((0, len(names)))
    model = ForwardModel(parameters.prior.unwrapped, len(point), arguments, parameters.cost)
    errors = slopes.fisher.diagonal() ** -0.5
    return Differentiator(model, errors).tangent(point, central=True).derivatives


def _part(
    experiment: Experiment, noise: Noise, n: float | None, rows: Array, mixing: Array
) -> Part:
    count = ParameterCount(n, experiment.p, len(experiment.fitted))
    if (slopes := experiment.model.noisy_slopes) is None:
        return Part(noise.rotate(rows), count, mixing, noise.variances)
    own, project = slopes.differences, experiment.dataset.reduction.project
    seeds = Seeds.of(project(own.values), own.present, noise.rotate)
    exact = noise.rotate(rows) - mixing @ seeds.mean
    return Part(exact, count, mixing, noise.variances, seeds, own.from_simulations)


def _compressed(
    experiment: Experiment, n: int | None, rows: Array, mixing: Array
) -> tuple[Part, Part]:
    """As `compress` does, with half of the seeds; and the part of the bins that it starts from."""
    dataset, k = experiment.dataset.first(n), experiment.count.counted
    too_few = InputError(
        f"{dataset.n_sims} simulations are too few to compress for {k} parameters. Give at least "
        f"{2 * (k + SPARE + 1)}."
    )
    if (dataset.n_sims or 0) < 2 * SPARE:
        raise too_few
    experiment = experiment.but(dataset=dataset).with_settings(correction="matched")
    settings = CompressionSettings.of(experiment, dataset.n_sims, None, None)
    plain = _part(experiment, Noise(np.asarray), None, rows, mixing)
    if (halves := plain.halves()) is None:
        raise InputError(f"compression needs {FEWEST_SEEDS} successive seeds. Add some.")
    whiten = settings.rough(dataset.scaled_simulations, halves[0].rows)[0].whiten
    weights = (principal_directions(whiten(halves[0].rows))[0] @ whiten.matrix).T
    summaries = dataset.first(settings.n_kept).projected(weights)
    if has_too_few(summaries):
        raise too_few
    noise = summaries.noise
    count = ParameterCount(summaries.n_effective, weights.shape[1], len(experiment.fitted))
    own = halves[1].mapped(lambda vectors: noise.rotate(vectors @ weights))
    own = replace(own, count=count, variances=noise.variances, own_rows=False)
    return own, plain.mapped(whiten)
