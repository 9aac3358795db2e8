"""How often do the error bars hold the truth?"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import InputError, listing, naming, whole_number
from ..experiment.analysis import Analysis
from ..experiment.peak import find_peak, joint_metric
from ..experiment.priors import Pull
from ..results.coverage import CoverageResult, Held
from ..stats.corrections import Counts
from ..stats.forecast import ONE_SIGMA, fisher_width_ratio
from .common import Folder, Subject, as_names, claim_folder, fitting, progress, save, study
from .methods import sharing, worlds
from .methods.intervals import POOR, IntervalFinder
from .methods.pipelines import Pipeline
from .methods.roles import Role, compressing, member_of, roles_of, rows_of
from .methods.trials import LEVELS, Tally, Trials

_FILES = ("coverage.json", "coverage.png")
_METHODS = {
    "exact": "from the closed-form posterior of a linear model",
    "sampled": "by importance sampling of the full posterior, priors included",
    POOR: "by importance sampling that fell short",
}


@study
def coverage(
    config: Any,
    *,
    likelihood: str | None = None,
    trials: int = 2000,
    n_sims: int | None = None,
    corrections: str | Iterable[str] | None = None,
    truth: Mapping[str, float] | Sequence[str] | None = None,
    compress: bool = False,
    rough_estimator: str | None = None,
    rough_covariance: Any = None,
    linearise: bool = False,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CoverageResult:
    """Repeat the whole analysis, and count how often each correction's intervals hold the truth.

    Under mpirun the ranks share the trials, so all of them must call it.

    Args:
        config: an `Experiment`, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: the one that `n_sims`, `corrections` and `compress` apply to. Default: all.
        n_sims: simulations in each trial. Default: as many as there are.
        corrections: default: all that n allows.
        truth: {name: value}. Default: the best fit.
        compress: in each trial, as `compress` would with `rough_estimator` and `rough_covariance`.
        linearise: replace a slow model by its derivatives.
        jobs: processes. The result does not depend on them.
        max_calls: the fit's budget of model calls.
        output: a folder for coverage.json and coverage.png. Without it nothing is written.
        force: overwrite them.
    """
    folder = claim_folder(output, _FILES, force)
    trials, jobs = whole_number("trials", trials), whole_number("jobs", jobs)
    for flag, value in (("covariance", rough_covariance), ("estimator", rough_estimator)):
        if value is not None and not compress:
            raise InputError(f"--rough-{flag} goes with --compress. Add that.")
    analysis = Subject.of(config, likelihood, whole=True).analysis
    roles = roles_of(
        analysis, likelihood, None if n_sims is None else whole_number("n_sims", n_sims)
    )
    problem, metric = analysis.problem, joint_metric(analysis)
    given = problem.assigned(truth, "--truth")
    target = [
        worlds.mock_mean(role.experiment.dataset)
        if role.from_mocks
        else role.experiment.dataset.data
        for role in roles.values()
    ]
    with fitting(problem, analysis.sd, max_calls) as fitter:
        if not compress:  # refuse before any call
            rows_of(roles, as_names(corrections))
        peak = find_peak(analysis, fitter, np.concatenate(target))
        if compress:
            roles = compressing(roles, peak, rough_estimator, rough_covariance)
        rows, unavailable = rows_of(roles, as_names(corrections))
        scattered = np.vstack([problem.priors.pull.rows, peak.outsiders_rows()])
        chosen = worlds.choose_truth(peak, fitter, scattered, given)
        start = (
            fitter.at(problem.starts[0], analysis.data, metric)
            if compress and not linearise
            else chosen.fit
        )
    true, problem = chosen.fit, replace(problem, priors=chosen.priors)
    if linearise:
        problem = problem.linearised(true.point, true.prediction, true.derivatives)
    finder = IntervalFinder(problem, true, metric, Pull(scattered, scattered @ true.point))
    members = {name: member_of(name, role, rows, peak) for name, role in roles.items()}
    pipeline = Pipeline(members, problem, start, analysis.sd, finder.linear, peak.shaped_pull)
    claimed = np.r_[np.ones(len(problem.priors.pull.rows)), peak.overstatement()]
    seed = whole_number("seed", seed, 0)
    work = Trials(problem, true, pipeline, scattered, claimed, chosen.drawn, finder, seed)
    # Threads only slow down small matrices.
    with (
        threadpool_limits(1 if len(analysis.sd) < 500 else None),
        progress("coverage", "trials", trials) as counter,
    ):
        identity = (
            trials,
            seed,
            n_sims,
            rows,
            rough_estimator,
            problem.names,
            given,
            analysis.data.astype("f4").tobytes(),
        )
        tally = sharing.shared_sum(
            work.run, trials, Tally(), jobs=jobs, identity=identity, on_done=counter.update
        )

    *held, known = map(Held, tally.held / trials, tally.width / tally.width[-1])
    first = next(role for role in roles.values() if role.varied)
    assert first.n_sims is not None
    result = CoverageResult(
        source="mocks" if first.from_mocks else "gaussian",
        trials=trials,
        n_sims=first.n_sims,
        n_bins=first.experiment.p,
        compressed=compress,
        truth=problem.named(true.point),
        drawn=[problem.names[index] for index in chosen.drawn],
        approximated=list(analysis.outsiders),
        levels=LEVELS,
        corrections=dict(zip(rows, held, strict=True)),
        known_covariance=known,
        methods=dict(sorted(tally.methods.items())),
        unavailable=unavailable,
        notes=[
            *(
                text
                for name, role in roles.items()
                for text in _origin(name * (len(roles) > 1), role)
            ),
            *_treatment(analysis, chosen),
            *["The model was linearised about the truth."] * linearise,
            *(
                f"{n} trials found their intervals {_METHODS[m]}."
                for m, n in sorted(tally.methods.items())
            ),
        ],
        warnings=[
            *_warnings(problem.names, chosen, tally.methods[POOR] / trials),
            *_on_noisy_truths(roles),
        ],
        figure_file=folder and folder / _FILES[1],
    )
    save(result, folder if sharing.is_main() else None, *_FILES)
    return result


def _origin(name: str, role: Role) -> Iterator[str]:
    """Where a likelihood's trials come from."""
    dataset, p = role.experiment.dataset, role.experiment.p
    if role.n_sims is None:
        yield f"{name} gets new data, and keeps its exact covariance."
        return
    yield f"{name or 'Each trial'} has {role.n_sims} simulations of {p} bins" + (
        "." if role.recipe is None else ", compressed anew each time."
    )
    if not role.from_mocks:
        scaled = ", scaled up by what it understates" * (dataset.n_sims is not None)
        yield f"They and the data are drawn from a Gaussian with the config's covariance{scaled}."
    else:
        assert dataset.n_sims is not None
        assert dataset.n_effective is not None
        floor = np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / dataset.n_sims)
        yield (
            f"They are drawn from the config's own {dataset.n_sims} mocks, with a held-out mock as "
            "data. Their mean stands in for the data when the truth is fitted, and their "
            f"covariance for the known one. They fix a coverage only to about {floor:.1%}, however "
            "many trials are run."
        )
        if (shrinkage := fisher_width_ratio(Counts(dataset.n_effective, p, 1))) < 0.95:
            yield f"With so few mocks, the reference width is only {shrinkage:.2f} of the true one."
    if dataset.resampling:
        yield f"The trials are independent draws, without the errors of a {dataset.resampling}."


def _treatment(analysis: Analysis, truth: worlds.Truth) -> Iterator[str]:
    """What becomes of the truth, the priors and the likelihoods that cannot be drawn anew."""
    problem = analysis.problem
    drawn = [problem.names[index] for index in truth.drawn]
    if fixed := {n: v for n, v in problem.named(truth.fit.point).items() if n not in drawn}:
        yield f"The truth is {naming(fixed, 5)}."
    if drawn:
        yield f"The true {listing(drawn)} is drawn from its prior in each trial."
    if centred := [problem.names[index] for index in np.flatnonzero(problem.priors.is_gaussian)]:
        yield f"The centre of the Gaussian prior of {listing(centred)} is drawn in each trial."
    if analysis.outsiders:
        yield (
            f"{listing(analysis.outsiders)} cannot be drawn anew, and enters by its Gaussian "
            "approximation, with a centre that scatters about the truth. A hard cut in it is lost."
        )


def _on_noisy_truths(roles: Mapping[str, Role]) -> Iterator[str]:
    for name, role in roles.items():
        n, p = role.experiment.dataset.n_sims, role.experiment.p
        if role.recipe and n and n < 10 * p:
            yield (
                f"the covariance of the {n} simulations of {name} stands for the true one, and "
                "compression cannot follow its noise. So the widths are overstated, though the "
                "coverage holds. `compress` prints the widths to expect."
            )


def _warnings(names: Sequence[str], truth: worlds.Truth, poor: float) -> Iterator[str]:
    if poor > 0.01:
        yield (
            f"the posterior was poorly sampled in {poor:.0%} of the trials, so these figures may "
            "be off by some points. It is far from Gaussian: try --linearise, or other priors."
        )
    if truth.fit.shortfall:
        yield f"the fit did not converge: {truth.fit.shortfall}."
    if len(truth.moved):
        names_moved = listing(names[i] for i in truth.moved)
        yield (
            f"the best fit lies on the edge of the prior of {names_moved}. The truth was moved "
            "inside by one error, and the edge still alters coverage. --truth sets another."
        )
    for name in truth.cut_by:
        yield (
            f"a hard cut of {name} lies within two errors of the truth, and the trials leave it "
            "out. Give it as the bounds of a parameter's prior, or move --truth."
        )
    if len(truth.on_edge):
        yield (
            f"--truth lies on the edge of the prior of {listing(names[i] for i in truth.on_edge)}, "
            "where no equal-tailed interval can hold it."
        )
