"""An emulator's own test of coverage, on the nodes of its suite.

The suite is the simulations from which the emulator learns. A node is one of them, and has its own
parameters. An experiment is a likelihood whose data and model this package knows.

Each trial takes a node as the data, and analyses it with an emulator that has not seen it. If it
can, it also runs the usual analysis, with a polynomial for every bin and Hartlap's factor. Every
other likelihood is drawn anew at the node's parameters, and keeps the correction for a noisy
covariance that the user gave it (`AS_CONFIGURED`).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...emulator.mocks import N_FOLDS
from ...errors import listing
from ...findings import Finding, collect
from ...model.cost import Cost
from ...model.kinds.emulator import EmulatorModel
from ...model.kinds.emulator_priors import emulator_parameters
from ...model.posterior import Posterior
from ...optimize.maximise import maximise
from ..common import fitter_with_progress
from ..trials.loop import run_trials
from ..trials.replication import Trial
from ..trials.truth import choose_truth
from .held_out import HeldOutNodes
from .held_out_result import HeldOutResult, RecoveredParameters
from .intervals import POORLY_SAMPLED, Intervals
from .notes import external_term_notes, likelihood_notes
from .prior_parts import crowding_findings, part_edges
from .settings import AS_CONFIGURED, trial_settings
from .trials import CoverageTrials

# The user is warned if a larger fraction of the trials was poorly sampled.
_MAX_POORLY_SAMPLED_FRACTION = 0.05


class _TrialOutcome(NamedTuple):
    """The true point of a trial, and the intervals of each analysis, "emulator" or "usual"."""

    true_point: Array
    intervals: dict[str, Intervals]


@dataclass(frozen=True, eq=False)
class _BothAnalyses:
    """The statistic of a trial: its intervals with the emulator, and those of the usual analysis.

    `name` is that of the likelihood that has the emulator.
    """

    trials: CoverageTrials
    name: str

    def __call__(self, trial: Trial) -> _TrialOutcome:
        """Return the outcome of one trial.

        A replica holds the trial's `likelihood`, and any `reference` to compare it with on the same
        data. Here that is the likelihood of the usual analysis.
        """
        posteriors = {"emulator": trial.posterior()}
        replica = trial.replicas[self.name]
        if replica.reference not in (None, replica.likelihood):
            posteriors["usual"] = trial.posterior(**{self.name: replica.reference})
        intervals = {
            analysis: self.trials.intervals(trial, posterior, self.trials.corrections)
            for analysis, posterior in posteriors.items()
        }
        return _TrialOutcome(trial.truth.point, intervals)


def held_out_coverage(
    user_posterior: Posterior,
    name: str,
    *,
    n_trials: int,
    n_sims: int | None,
    seed: int,
    jobs: int,
    linearise: bool,
    max_calls: int | None,
    figure_file: Path | None,
) -> HeldOutResult:
    """Measure the coverage of the emulator of the likelihood with this name.

    A node gives the truth of the other likelihoods only if its parameters are sampled themselves.
    Otherwise the trials draw new suites, as they do for a given truth. `n_sims` is the number of
    nodes that train each emulator. The other options are those of `coverage`.
    """
    experiment = user_posterior.experiments[name]
    assert isinstance(experiment.model, EmulatorModel)
    emulator = experiment.model.emulator
    posterior = user_posterior
    nodes = None
    # The nodes can be the data if there is no other likelihood or external prior, or if the
    # emulator's arguments are sampled themselves. The cost is above VECTORISED if Cobaya computes
    # them from other parameters.
    if user_posterior.has_one_term or experiment.parameters.cost is Cost.VECTORISED:
        experiment = experiment.with_parts(
            parameters=emulator_parameters(emulator, experiment.parameters)
        )
        nodes = HeldOutNodes.from_emulator(experiment, emulator, n_trials, n_sims, seed)
        posterior = _with_emulator_parameters(user_posterior, name, nodes)
        n_trials = len(nodes.node_of_trial)

    trials = _prepare_trials(posterior, name, nodes, linearise=linearise, max_calls=max_calls)
    batches = run_trials(
        trials.replication,
        trials.truths,
        _BothAnalyses(trials, name),
        n_trials,
        summarise=list,
        seed=seed,
        jobs=jobs,
        label="coverage",
        identity=n_sims,
    )
    outcomes = [outcome for batch in batches for outcome in batch]

    _warn_of_poor_sampling(outcomes)
    if nodes:
        design = emulator.design
        collect(crowding_findings(nodes.true_likelihood, design.names, design.nodes))
    analyses = _recovered_by_analysis(outcomes)
    truths = _true_values(outcomes, trials)
    notes = list(_node_notes(user_posterior, nodes)) if nodes else []
    drawn_anew = [other for other in trials.settings if other != name or not nodes]
    notes += likelihood_notes(trials, drawn_anew)
    notes += external_term_notes(posterior)
    if "usual" in analyses:
        notes.append(
            "The usual analysis fits a polynomial to every bin, and applies Hartlap's factor."
        )
    is_logarithmic = posterior.forward.prior.is_of_kind("loguniform", "reciprocal").tolist()
    return HeldOutResult(
        source="nodes" if nodes else "gaussian",
        n_nodes=nodes.training_size if nodes else len(emulator.node_summaries),
        n_bins=emulator.suite.vectors.shape[1],
        params=[*posterior.forward.names, *posterior.derived.names],
        is_logarithmic=is_logarithmic + [False] * len(posterior.derived.names),
        truths=truths,
        edges=part_edges(posterior.forward.prior, truths) if nodes else None,
        analyses=analyses,
        notes=notes,
        figure_file=figure_file,
    )


def _with_emulator_parameters(posterior: Posterior, name: str, nodes: HeldOutNodes) -> Posterior:
    """Return the posterior in which the emulator's arguments are parameters, with proper priors."""
    experiment = nodes.true_likelihood
    if posterior.has_one_term:
        return Posterior.from_likelihoods(experiment.prior, {name: experiment}, posterior.framework)
    # This takes each parameter's prior from the experiment if that has one, and else the user's.
    # It drops the external priors, which are functions of several parameters, so they are put back.
    prior = experiment.prior.restricted(posterior.prior.names, posterior.prior)
    prior = replace(prior, external=posterior.prior.external)
    return Posterior.from_likelihoods(
        prior, {**posterior.likelihoods, name: experiment}, posterior.framework
    )


def _prepare_trials(
    posterior: Posterior,
    name: str,
    nodes: HeldOutNodes | None,
    *,
    linearise: bool,
    max_calls: int | None,
) -> CoverageTrials:
    """Fit the analysis, and return its trials.

    With `nodes`, each trial has its node's parameters as their true values. The errors and any
    linearised model are then taken at the median of the nodes.
    """
    indices = []
    median_values = {}
    if nodes:
        indices = [posterior.forward.names.index(param) for param in nodes.true_likelihood.params]
        median_values = dict(zip(indices, np.median(nodes.true_values, axis=0), strict=True))
    with fitter_with_progress(posterior.forward, posterior.sd, max_calls) as fitter:
        best = maximise(posterior, fitter)
        truth = choose_truth(best, fitter, median_values)
    trials = CoverageTrials.from_fit(
        best,
        trial_settings(posterior.experiments),
        [AS_CONFIGURED],
        truth,
        linearise=linearise,
        special_replicators={name: nodes} if nodes else None,
    )
    if not nodes:
        return trials
    truths = replace(trials.truths, assigned_indices=indices, assigned_values=nodes.true_values)
    return replace(trials, truths=truths)


def _warn_of_poor_sampling(outcomes: list[_TrialOutcome]) -> None:
    """Collect a finding if the emulator's posterior was poorly sampled in many trials."""
    is_poor = [outcome.intervals["emulator"].method == POORLY_SAMPLED for outcome in outcomes]
    fraction = np.mean(is_poor)
    if fraction > _MAX_POORLY_SAMPLED_FRACTION:
        text = (
            f"{fraction:.0%} of the posteriors were poorly sampled, so the figures may be too low."
        )
        collect([Finding("poorly-sampled", text, "Take the coverage as a lower limit.")])


def _recovered_by_analysis(outcomes: list[_TrialOutcome]) -> Mapping[str, RecoveredParameters]:
    """Return the intervals of all trials, for each analysis that every trial could run."""
    recovered = {}
    for analysis in outcomes[0].intervals:
        if not all(analysis in outcome.intervals for outcome in outcomes):
            continue
        by_trial = [outcome.intervals[analysis] for outcome in outcomes]
        # The index 0 takes the only correction that was tried.
        below = np.array([intervals.probability_below[0] for intervals in by_trial])
        estimates = np.array([intervals.estimates for intervals in by_trial])[:, 0]
        recovered[analysis] = RecoveredParameters(below, estimates)
    return recovered


def _true_values(outcomes: list[_TrialOutcome], trials: CoverageTrials) -> Array:
    """Return the true fitted and then derived parameters, of shape (n_trials, n_params)."""
    true_points = np.array([outcome.true_point for outcome in outcomes])
    if not trials.finder.compute_derived:  # There are no derived parameters.
        return true_points
    return np.hstack([true_points, trials.finder.compute_derived(true_points)])


def _node_notes(user_posterior: Posterior, nodes: HeldOutNodes) -> Iterator[str]:
    """Yield the sentences that say how the nodes served as data."""
    experiment = nodes.true_likelihood
    # This is a node's variance over the data's.
    suite = nodes.emulator.suite
    variance_ratio = suite.relative_variance
    yield (
        f"Each took a node as the data, in {N_FOLDS} folds, with an emulator that had learnt from "
        f"{nodes.training_size} other nodes."
    )
    if variance_ratio < 1:
        source = "from one of their realisations" if suite.realisations else "anew"
        yield (
            f"The {len(set(nodes.node_of_trial))} nodes got the noise that they lack {source} each "
            "time, so the errors below leave out the luck of those nodes."
        )
    if nodes.emulator.applied:
        yield "Each node went through `apply`, at a draw from the priors of its parameters."
    if variance_ratio > 1:
        yield "The nodes are noisier than the data, so their coverage is lower than the data's."
    prefix = experiment.parameters.prefix
    suite_names = [prefix + name for name in nodes.emulator.design.names]
    fixed = [name for name in experiment.parameters.fixed if name in suite_names]
    if fixed:
        yield f"{listing(fixed)} was fixed at each node's value."
    user_prior = user_posterior.prior
    distributions = dict(zip(user_prior.names, user_prior.distributions, strict=True))
    uniform = [name for name in experiment.params if not distributions.get(name)]
    if uniform:
        yield f"{listing(uniform)} has no prior of its own, and got a uniform one over the nodes."
