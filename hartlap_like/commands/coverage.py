"""`hartlap-like coverage`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..arrays import Array
from ..components.analysis import Analysis, load_config
from ..errors import InputError, naming
from ..experiment.fitting import Fit, Problem, best_fit, principal_directions
from ..inputs.dataset import Dataset
from ..plots.coverage import plot_coverage
from ..stats.corrections import CORRECTIONS, Counts, correction_named
from ..stats.forecast import ONE_SIGMA, fisher_width_ratio
from ..stats.forms import Form, Gaussian
from ..studies.methods.intervals import IntervalFinder
from ..studies.methods.trials import (
    LEVELS,
    Coverage,
    GaussianUniverse,
    MockUniverse,
    Pipeline,
    Universe,
    measure_coverage,
)
from .compress import read_rough_covariance, require_compressible
from .output import Report, output_folder, paragraph, table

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


def run(args: Namespace) -> Report:
    folder = output_folder(args, f"{args.config.stem}_coverage", _FILES)
    analysis = Analysis.of(load_config(args.config), args.likelihood)
    dataset = analysis.dataset
    n = args.n_sims or dataset.n_sims
    if n is None:
        raise InputError("the covariance of CONFIG is exact. Say how many to draw with --n-sims.")
    if dataset.n_effective is not None and dataset.n_effective <= dataset.reduction.n_out:
        raise InputError(
            f"the {dataset.n_sims} simulations of CONFIG give a singular covariance, which cannot "
            "stand for the truth. Run coverage on the file that `compress` writes, or on one with "
            "an analytic covariance."
        )
    dataset.factorised_covariance()
    pipeline = _pipeline(args, analysis, n)
    forms, unavailable = _forms(
        None if args.corrections == ["all"] else args.corrections, analysis, pipeline
    )

    problem = analysis.problem.projected(dataset.reduction.projection)
    world = _world(dataset, problem, n)
    if args.linearise:
        problem = _linear(problem, world.truth)
    rng = np.random.default_rng(args.seed)
    finder = IntervalFinder(problem, world.truth, dataset.covariance.whiten)
    ideal = finder(world.mean, dataset.covariance.whiten, [Gaussian(1.0)], rng, 2**15).width[0]
    # Threads only slow down small matrices.
    with threadpool_limits(1 if len(world.mean) < 500 else None):
        result = measure_coverage(
            world.universe,
            replace(pipeline, known_mean=world.known_mean),
            finder,
            forms,
            args.trials,
            rng,
            partial(tqdm, desc="trials", mininterval=0.5),
        )

    folder.mkdir(parents=True, exist_ok=True)
    figure = folder / _FILES[1]
    plot_coverage(
        LEVELS, dict(zip(forms, result.held, strict=True)), problem.names, args.trials, figure
    )
    corrections = _by_name(result, list(forms), problem.names, ideal)
    data = {
        **{"source": world.kind, "trials": args.trials, "n_sims": n, "n_bins": len(world.mean)},
        **{"compressed": args.compress, "truth": problem.named(world.truth.point)},
        **{"intervals": dict(result.methods), "corrections": corrections},
        **{"unavailable": unavailable, "figure": figure},
    }
    notes = [
        f"{args.trials} trials of {n} simulations and {len(world.mean)} bins"
        + (", compressed anew each time." if args.compress else "."),
        world.description,
        f"The truth is {naming(problem.named(world.truth.point), 5)}.",
        *(
            f"{count} trials found their intervals {_METHODS[m]}."
            for m, count in result.methods.items()
        ),
        *_caveats(args, analysis, problem, world),
    ]
    missing = ", ".join(f"{name} (needs {least})" for name, least in unavailable.items())
    report = Report(
        data,
        [
            paragraph(" ".join(notes)),
            _table(corrections),
            missing and paragraph(f"Too few simulations for: {missing}."),
            f"Figure: {figure}",
        ],
    )
    report.save(folder / _FILES[0])
    return report


def _pipeline(args: Namespace, analysis: Analysis, n: int) -> Pipeline:
    if not args.compress:
        if args.rough_covariance:
            raise InputError("--rough-covariance goes with --compress. Add that.")
        return Pipeline(n)
    dataset, problem = analysis.dataset, analysis.problem
    rough = read_rough_covariance(args.rough_covariance, dataset)
    require_compressible(dataset, n, rough)
    steps = problem.steps_at(problem.starts[0], dataset.covariance.sd)
    return Pipeline(n, None, problem.linearised(problem.starts[0], steps)[1], rough)


def _forms(
    names: list[str] | None, analysis: Analysis, pipeline: Pipeline
) -> tuple[dict[str, Form], dict[str, int]]:
    """The corrections to try, and the least n of those that are passed over."""
    dataset = analysis.dataset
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
        {name: analysis.form(name, n + known, p) for name in usable},
        {c.name: c.fewest(p) - known for c in passed_over},
    )


def _world(dataset: Dataset, problem: Problem, n: int) -> _World:
    covariance = dataset.covariance
    fit = partial(
        best_fit, problem, metric=covariance.whiten, noise=covariance.sd, gaussian_priors=True
    )
    if dataset.simulations is None or dataset.resampling or n >= len(dataset.simulations):
        truth = fit(dataset.data)
        description = (
            "Simulations and data are drawn from a Gaussian with the config's covariance, about "
            "the best fit to its data. Widths are relative to knowing that covariance."
        )
        mean, universe = truth.prediction, GaussianUniverse(truth.prediction, covariance)
        known_mean = None if dataset.known_mean is None else mean
        return _World("gaussian", description, universe, truth, mean, known_mean)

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
    return _World("mocks", description, pool, fit(mean), mean, known_mean)


def _caveats(args: Namespace, analysis: Analysis, problem: Problem, world: _World) -> Iterator[str]:
    dataset = analysis.dataset
    if args.linearise:
        yield "The model was linearised about the truth."
    if len(analysis.model.likelihood) > 1 or analysis.model.prior.external:
        yield "Other likelihoods and external priors are left out."
    if not problem.priors.all_flat:
        yield "Every trial has the same truth, so a prior centred near it raises the coverage."
    if dataset.resampling:
        yield f"The trials are independent draws, without the errors of a {dataset.resampling}."
    if world.kind == "mocks" and dataset.n_effective is not None:
        counts = Counts(dataset.n_effective, dataset.reduction.n_out, 1)
        if (shrinkage := fisher_width_ratio(counts)) < 0.95:
            yield f"With so few mocks, the reference width is only {shrinkage:.2f} of the true one."


def _linear(problem: Problem, truth: Fit) -> Problem:
    return replace(
        problem,
        predict=lambda points: truth.prediction + (points - truth.point) @ truth.derivatives,
    )


def _by_name(result: Coverage, names: list[str], params: list[str], ideal: Array) -> dict[str, Any]:
    keys = ("coverage68", "coverage68_error", "coverage95", "coverage95_error", "width_ratio")
    values = np.stack([*result.at(ONE_SIGMA), *result.at(0.95), result.mean_width / ideal], axis=-1)
    return {
        name: {
            "params": {
                param: dict(zip(keys, entry, strict=True))
                for param, entry in zip(params, rows, strict=True)
            }
        }
        for name, rows in zip(names, values.tolist(), strict=True)
    }


def _table(corrections: dict[str, Any]) -> str:
    rows = [
        [
            name if index == 0 else "",
            param,
            *(
                f"{100 * e[key]:.1f} +- {100 * e[f'{key}_error']:.1f}%"
                for key in ("coverage68", "coverage95")
            ),
            f"{e['width_ratio']:.2f}",
        ]
        for name, correction in corrections.items()
        for index, (param, e) in enumerate(correction["params"].items())
    ]
    return table(
        ["correction", "parameter", "68.3% holds", "95% holds", "width ratio"], rows, left=2
    )
