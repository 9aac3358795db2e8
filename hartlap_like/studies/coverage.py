"""How often do the error bars hold the truth?"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError, listing, naming, whole_number
from ..experiment.directions import parameter_errors, principal_directions
from ..experiment.experiment import Experiment
from ..experiment.fitting import Fit, Fitter
from ..inputs.dataset import Dataset
from ..results.coverage import CoverageResult, Held
from ..stats.corrections import CORRECTIONS, Counts, correction_named
from ..stats.forecast import ONE_SIGMA, fisher_width_ratio
from ..stats.forms import Form, Gaussian
from .common import Folder, Subject, as_names, claim_folder, fitting, progress, save, study
from .compress import read_rough_covariance, require_compressible
from .methods.intervals import IntervalFinder
from .methods.trials import (
    LEVELS,
    GaussianUniverse,
    MockUniverse,
    Pipeline,
    Universe,
    measure_coverage,
)

_FILES = ("coverage.json", "coverage.png")
_METHODS = {
    "exact": "from the closed-form posterior of a linear model with flat priors",
    "sampled": "by importance sampling of the full posterior, priors included",
    "poorly sampled": "by importance sampling that fell short, so treat the result with care",
}


@dataclass(frozen=True, eq=False)
class _World:
    """Where the trials come from, and the truth behind them."""

    kind: str
    description: str
    universe: Universe
    truth: Fit
    mean: Array
    known_mean: Array | None


@study
def coverage(
    config: Any,
    *,
    likelihood: str | None = None,
    trials: int = 2000,
    n_sims: int | None = None,
    corrections: str | Iterable[str] | None = None,
    compress: bool = False,
    rough_covariance: Any = None,
    linearise: bool = False,
    seed: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CoverageResult:
    """Repeat the experiment, and count how often each correction's intervals hold the truth."""
    folder = claim_folder(output, _FILES, force)
    trials = whole_number("trials", trials)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    subject = Subject.of(config, likelihood)
    experiment, dataset = subject.experiment, subject.experiment.dataset
    n = dataset.n_sims if n_sims is None else whole_number("n_sims", n_sims)
    if n is None:
        raise InputError("the covariance of CONFIG is exact. Say how many to draw with --n-sims.")
    if dataset.n_effective is not None and dataset.n_effective <= experiment.p:
        raise InputError(
            f"the {dataset.n_sims} simulations of CONFIG give a singular covariance, which cannot "
            "stand for the truth. Run coverage on the file that `compress` writes, or on one with "
            "an analytic covariance."
        )
    covariance = dataset.factorised_covariance()
    if rough_covariance is not None and not compress:
        raise InputError("--rough-covariance goes with --compress. Add that.")
    problem = experiment.problem.projected(dataset.reduction.projection)
    with fitting(problem, covariance.sd, max_calls) as fitter:
        pipeline = Pipeline(n)
        if compress:
            rough = read_rough_covariance(rough_covariance, dataset)
            require_compressible(dataset, n, rough)
            pipeline = Pipeline(n, None, fitter.derivatives(problem.starts[0], central=True), rough)
        names = as_names(corrections)
        forms, unavailable = _forms(None if names == ["all"] else names, experiment, pipeline)
        world, warnings = _world(dataset, fitter, n)
    truth = world.truth
    if linearise:
        problem = problem.linearised(truth.point, truth.prediction, truth.derivatives)
    finder = IntervalFinder(problem, truth, covariance.whiten)
    ideal = finder(world.mean, covariance.whiten, [Gaussian(1.0)], rng, 2**15).width[0]
    pipeline = replace(pipeline, known_mean=world.known_mean)
    # Threads only slow down small matrices.
    with (
        threadpool_limits(1 if len(world.mean) < 500 else None),
        progress("coverage", "trials", trials) as counter,
    ):
        found = measure_coverage(
            world.universe, pipeline, finder, forms, trials, rng, counter.update
        )
    notes = [
        f"{trials} trials of {n} simulations and {len(world.mean)} bins"
        + (", compressed anew each time." if compress else "."),
        world.description,
        f"The truth is {naming(problem.named(truth.point), 5)}.",
        *(
            f"{count} trials found their intervals {_METHODS[m]}."
            for m, count in found.methods.items()
        ),
        *["The model was linearised about the truth."] * linearise,
        *_caveats(subject, world),
    ]
    held = map(Held, found.held, found.mean_width / ideal)
    result = CoverageResult(
        source=world.kind,
        trials=trials,
        n_sims=n,
        n_bins=len(world.mean),
        compressed=compress,
        truth=problem.named(truth.point),
        levels=LEVELS,
        corrections=dict(zip(forms, held, strict=True)),
        methods=found.methods,
        unavailable=unavailable,
        notes=notes,
        warnings=warnings,
        figure_file=folder and folder / _FILES[1],
    )
    save(result, folder, *_FILES)
    return result


def _forms(
    names: list[str] | None, experiment: Experiment, pipeline: Pipeline
) -> tuple[dict[str, Form], dict[str, int]]:
    """The corrections to try, and the least n of those that are passed over."""
    dataset = experiment.dataset
    p = dataset.reduction.n_out
    if pipeline.derivatives is not None:
        p = len(principal_directions(pipeline.derivatives / dataset.covariance.sd)[0])
    known = dataset.known_mean is not None
    n = pipeline.n_for_covariance
    for name in names or ["matched"]:  # which needs the fewest
        correction_named(name).require(n, p, known_mean=known)
    usable = names or [name for name, c in CORRECTIONS.items() if c.allows(n + known, p)]
    passed_over = [] if names else [c for c in CORRECTIONS.values() if c.name not in usable]
    return (
        {name: experiment.form(name, n + known, p) for name in usable},
        {c.name: c.fewest(p) - known for c in passed_over},
    )


def _truth(
    fitter: Fitter, data: Array, dataset: Dataset, *, movable: bool
) -> tuple[Fit, list[str]]:
    """The best fit, unless that lies on a prior's edge, where no equal-tailed interval holds it."""
    problem, whiten = fitter.problem, dataset.covariance.whiten
    fit = fitter.fit(data, whiten)
    warnings = [f"the fit did not converge: {fit.shortfall}."] if fit.shortfall else []
    if (inwards := fitter.at_edge(fit.point)).any():
        names = listing(name for name, edge in zip(problem.names, inwards, strict=True) if edge)
        outcome = "No interval can hold such a truth: widen the prior."
        if movable:
            width = problem.priors.high - problem.priors.low
            reach = np.fmin(parameter_errors(whiten(fit.derivatives)), width / 2)
            point = fit.point + np.where(inwards, inwards * np.nan_to_num(reach, posinf=0), 0)
            fit = Fit(point, fitter.predict(point[None])[0], fitter.derivatives(point), np.nan)
            outcome = "The truth was moved inside by one error, and the edge still alters coverage."
        warnings.append(f"the best fit lies on the edge of the prior of {names}. {outcome}")
    return fit, warnings


def _world(dataset: Dataset, fitter: Fitter, n: int) -> tuple[_World, list[str]]:
    covariance = dataset.covariance
    if dataset.simulations is None or dataset.resampling or n >= len(dataset.simulations):
        truth, warnings = _truth(fitter, dataset.data, dataset, movable=True)
        description = (
            "Simulations and data are drawn from a Gaussian with the config's covariance, about "
            "the best fit to its data. Widths are relative to knowing that covariance."
        )
        mean, universe = truth.prediction, GaussianUniverse(truth.prediction, covariance)
        known_mean = None if dataset.known_mean is None else mean
        return _World("gaussian", description, universe, truth, mean, known_mean), warnings

    mocks = dataset.reduction.project(dataset.simulations)
    mean, stretch = mocks.mean(axis=0), np.sqrt(dataset.scale)
    floor = np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / len(mocks))
    description = (
        f"They are drawn from the config's own {len(mocks)} mocks, with a held-out mock as data "
        "and the fit to the mean of all as the truth. Widths are relative to the uncorrected "
        f"covariance of all. These mocks fix a coverage only to about {floor:.1%}, however many "
        "trials are run."
    )
    known_mean = dataset.known_mean
    if known_mean is not None:
        known_mean = mean + stretch * (dataset.reduction.project(known_mean) - mean)
    pool = MockUniverse(mean + stretch * (mocks - mean))
    truth, warnings = _truth(fitter, mean, dataset, movable=False)
    return _World("mocks", description, pool, truth, mean, known_mean), warnings


def _caveats(subject: Subject, world: _World) -> Iterator[str]:
    dataset, problem, config = (
        subject.experiment.dataset,
        subject.experiment.problem,
        subject.config,
    )
    if config and (len(config.model.likelihood) > 1 or config.model.prior.external):
        yield "Other likelihoods and external priors are left out."
    if not problem.priors.all_flat:
        yield "Every trial has the same truth, so a prior centred near it raises the coverage."
    if dataset.resampling:
        yield f"The trials are independent draws, without the errors of a {dataset.resampling}."
    if world.kind == "mocks" and dataset.n_effective is not None:
        counts = Counts(dataset.n_effective, dataset.reduction.n_out, 1)
        if (shrinkage := fisher_width_ratio(counts)) < 0.95:
            yield f"With so few mocks, the reference width is only {shrinkage:.2f} of the true one."
