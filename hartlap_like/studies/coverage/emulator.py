"""An emulator's own test of coverage, on the nodes of its suite."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...emulator.mocks import FOLDS
from ...errors import listing
from ...findings import Finding, collect
from ...model.cost import Cost
from ...model.kinds.emulator import EmulatorModel
from ...model.kinds.emulator_priors import own_parameters
from ...model.posterior import Posterior
from ...optimize.maximise import maximise
from ..common import fitting
from ..trials.loop import run_trials
from ..trials.replication import Trial
from .held_out import HeldOutNodes
from .held_out_result import HeldOutResult, Recovered
from .intervals import POOR, Intervals
from .notes import on_external_terms, on_likelihoods
from .settings import AS_CONFIGURED, settings_of
from .trials import CoverageTrials
from .truth import choose_truth

_MANY_POOR = 0.05  # of the trials


class _Outcome(NamedTuple):
    """The true point of a trial, and the intervals of each analysis by its name."""

    truth: Array
    intervals: dict[str, Intervals]


@dataclass(frozen=True, eq=False)
class _BothAnalyses:
    """The statistic: the intervals with the emulator of this `name`, and the usual ones."""

    work: CoverageTrials
    name: str

    def __call__(self, trial: Trial) -> _Outcome:
        posteriors = {"emulator": trial.posterior()}
        replica = trial.replicas[self.name]
        if replica.reference not in (None, replica.likelihood):
            posteriors["usual"] = trial.posterior(**{self.name: replica.reference})
        intervals = {
            label: self.work.intervals(trial, posterior, self.work.rows)
            for label, posterior in posteriors.items()
        }
        return _Outcome(trial.truth.point, intervals)


def held_out_coverage(
    given: Posterior,
    name: str,
    *,
    trials: int,
    n_sims: int | None,
    seed: int,
    jobs: int,
    linearise: bool,
    max_calls: int | None,
    figure_file: Path | None,
) -> HeldOutResult:
    """Test the emulator of this name. Every other likelihood is drawn anew at each node.

    A node gives the truth of the others only if its parameters are sampled themselves. Otherwise
    the trials draw new suites, as they do for a given truth.
    """
    experiment = given.experiments[name]
    assert isinstance(experiment.model, EmulatorModel)
    emulator = experiment.model.emulator
    posterior = given
    nodes = None
    if given.has_one_term or experiment.parameters.cost is Cost.VECTORISED:
        experiment = experiment.but(parameters=own_parameters(emulator, experiment.parameters))
        nodes = HeldOutNodes.of(experiment, emulator, trials, n_sims, seed)
        posterior = _with_own_parameters(given, name, nodes)

    names = posterior.forward.names
    places = [names.index(param) for param in experiment.params] if nodes else []
    typical = dict(zip(places, np.median(nodes.truths, axis=0), strict=True)) if nodes else {}
    with fitting(posterior.forward, posterior.sd, max_calls) as fitter:
        best = maximise(posterior, fitter)
        truth = choose_truth(best, fitter, typical)
    work = CoverageTrials.of(
        best,
        settings_of(posterior.experiments),
        [AS_CONFIGURED],
        truth,
        linearise=linearise,
        own_replicators={name: nodes} if nodes else None,
    )
    batches = run_trials(
        work.replication,
        replace(work.truths, places=places, assigned=nodes.truths) if nodes else work.truths,
        _BothAnalyses(work, name),
        len(nodes.nodes) if nodes else trials,
        summarise=list,
        seed=seed,
        jobs=jobs,
        label="coverage",
        identity=n_sims,
    )
    outcomes = [outcome for batch in batches for outcome in batch]

    poor = np.mean([outcome.intervals["emulator"].method == POOR for outcome in outcomes])
    if poor > _MANY_POOR:
        text = f"{poor:.0%} of the posteriors were poorly sampled, so the figures may be too low."
        collect([Finding("poorly-sampled", text, "Take the coverage as a lower limit.")])
    analyses = {
        label: _recovered([outcome.intervals[label] for outcome in outcomes])
        for label in outcomes[0].intervals
        if all(label in outcome.intervals for outcome in outcomes)
    }
    truths = np.array([outcome.truth for outcome in outcomes])
    if work.finder.derive:
        truths = np.hstack([truths, work.finder.derive(truths)])
    notes = list(_on_nodes(given, nodes)) if nodes else []
    notes += on_likelihoods(work, [other for other in work.settings if other != name or not nodes])
    notes += on_external_terms(posterior)
    if "usual" in analyses:
        notes.append(
            "The usual analysis fits a polynomial to every bin, and applies Hartlap's factor."
        )
    logarithms = posterior.forward.prior.are("loguniform", "reciprocal").tolist()
    return HeldOutResult(
        source="nodes" if nodes else "gaussian",
        n_nodes=_n_training(nodes) if nodes else len(emulator.summaries),
        n_bins=emulator.suite.vectors.shape[1],
        params=[*names, *posterior.derived.names],
        logarithms=logarithms + [False] * len(posterior.derived.names),
        truths=truths,
        analyses=analyses,
        notes=notes,
        figure_file=figure_file,
    )


def _with_own_parameters(given: Posterior, name: str, nodes: HeldOutNodes) -> Posterior:
    """Return the posterior in which the emulator's arguments are parameters, with proper priors."""
    prior = nodes.true.prior
    if given.has_one_term:
        return Posterior.of(prior, {name: nodes.true}, given.framework)
    prior = replace(prior.restricted(given.prior.names, given.prior), external=given.prior.external)
    return Posterior.of(prior, {**given.likelihoods, name: nodes.true}, given.framework)


def _recovered(trials: list[Intervals]) -> Recovered:
    below = np.array([intervals.below[0] for intervals in trials])
    return Recovered(below, np.array([intervals.estimates for intervals in trials])[:, 0])


def _n_training(nodes: HeldOutNodes) -> int:
    return nodes.n_nodes or int(np.count_nonzero(nodes.folds))


def _on_nodes(given: Posterior, nodes: HeldOutNodes) -> Iterator[str]:
    experiment = nodes.true
    noise = nodes.emulator.suite.noise
    yield (
        f"Each took a node as the data, in {FOLDS} folds, with an emulator that had learnt from "
        f"{_n_training(nodes)} other nodes."
    )
    if noise < 1:
        yield (
            f"The {len(set(nodes.nodes))} nodes got the noise that they lack anew each time, so "
            "the errors below leave out the luck of those nodes."
        )
    if noise > 1:
        yield "The nodes are noisier than the data, so their coverage is lower than the data's."
    if fixed := list(experiment.parameters.fixed):
        yield f"{listing(fixed)} was fixed at each node's value."
    priors = dict(zip(given.prior.names, given.prior.distributions, strict=True))
    if uniform := [name for name in experiment.params if not priors.get(name)]:
        yield f"{listing(uniform)} has no prior of its own, and got a uniform one over the nodes."
