"""What `coverage` says of how its trials were made, and what it warns of.

A note is a sentence for the head of the printed result, and a finding is a warning. An experiment's
`TrialSettings` say what the trials do with it. An external term is a likelihood or a prior that
shows no data. A covariance comes from n simulations of p bins, and k parameters are fitted.

A trial repeats the analysis on new data and simulations about a known truth. The reference is the
same analysis with the true covariance, and is the last row of the printed table. An error is a
parameter's posterior standard deviation, and a hard cut is where an external term is zero.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...errors import format_point, listing
from ...findings import Finding
from ...io.dataset import Dataset
from ...model.posterior import Posterior
from ...optimize.laplace import PosteriorFit
from ...stats.corrections import Counts
from ...stats.expectations import ONE_SIGMA, fisher_width_ratio
from ..trials.truth import Truth
from .intervals import EXACT, POORLY_SAMPLED, SAMPLED
from .mocks import MockPlacement
from .settings import TrialSettings
from .trials import CoverageTrials, Tally

# The user is warned if a larger fraction of the trials was poorly sampled.
_MAX_POORLY_SAMPLED_FRACTION = 0.01
# The mocks' covariance stands in for the true one, and gives intervals that are too narrow. The
# user is told if their width is below this fraction of the true width, since width ratios show it.
_NOTABLE_REFERENCE_WIDTH = 0.95
# With fewer simulations for each bin, their covariance is too noisy a truth for a compression.
_MIN_SIMS_PER_BIN = 10

_METHOD_PHRASES = {
    EXACT: "from the closed-form posterior of a linear model",
    SAMPLED: "by importance sampling of the full posterior, priors included",
    POORLY_SAMPLED: "by importance sampling that fell short",
}


def coverage_notes(
    trials: CoverageTrials, tally: Tally, placement: MockPlacement, *, linearise: bool
) -> Iterator[str]:
    """Yield all the sentences for the head of the result."""
    yield from likelihood_notes(trials, trials.settings)
    yield from placement.notes()
    yield from _truth_and_prior_notes(trials.truths.truth)
    yield from external_term_notes(trials.replication.true_posterior)
    if linearise:
        yield "The model was linearised about the truth."
    not_gaussian = [
        name for name, settings in trials.settings.items() if not settings.experiment.is_gaussian
    ]
    if not_gaussian:
        yield (
            f"The likelihood of {listing(not_gaussian)} is not Gaussian, so it is never "
            "linearised, and the last row has it as it is."
        )
    for method, n_trials in sorted(tally.n_by_method.items()):
        yield f"{n_trials} trials found their intervals {_METHOD_PHRASES[method]}."


def likelihood_notes(trials: CoverageTrials, names: Iterable[str]) -> Iterator[str]:
    """Yield how the trials draw the named likelihoods, and how they treat derived parameters."""
    has_several = len(trials.settings) > 1
    for name in names:
        label = name if has_several else "Each trial"
        yield from _drawing_notes(label, trials.settings[name])
        redrawn = trials.replication.replicators[name].redrawn_parts
        if redrawn:
            yield f"These are drawn anew too: {listing(redrawn)}."
    if trials.linearises_derived:
        yield "The derived parameters were linearised about the truth, to spare the theory code."


def external_term_notes(posterior: Posterior) -> Iterator[str]:
    """Yield what becomes of the external terms in a trial, if there are any."""
    if posterior.external_terms:
        yield (
            f"{listing(posterior.external_terms)} cannot be drawn anew, and enters by its Gaussian "
            "approximation, with a centre that scatters about the truth. A hard cut in it is lost."
        )


def _drawing_notes(label: str, settings: TrialSettings) -> Iterator[str]:
    """Yield where one likelihood's data and simulations come from. `label` starts a sentence."""
    experiment = settings.experiment
    dataset = experiment.dataset
    if settings.n_sims is None:
        on_covariance = ", and keeps its exact covariance" if experiment.is_gaussian else ""
        yield f"{label} gets new data{on_covariance}."
        return
    # The user's data are compressed already. With `settings.compression`, each trial compresses.
    if dataset.reduction.compression:
        yield "The summaries of `compress` stay, since they owe nothing to these simulations."
    on_compression = "" if settings.compression is None else ", compressed anew each time"
    yield f"{label} has {settings.n_sims} simulations of {experiment.p} bins{on_compression}."
    if settings.draws_from_mocks:
        yield from _own_mock_notes(dataset, experiment.p)
    else:
        # Fisher variances from a sample covariance are too small by this factor, on average.
        on_scaling = "" if dataset.n_sims is None else ", times (n - 1)/(n - p + k - 1)"
        yield (
            f"They and the data are drawn from a Gaussian with the config's covariance{on_scaling}."
            " Its mean is the model's prediction, so a bias of the model cannot show."
        )
    if dataset.n_regions:
        yield f"The simulations are bootstrap resamples of {dataset.n_regions} new regions."
    elif dataset.resampling:
        yield f"The trials are independent draws, without the errors of a {dataset.resampling}."


def _own_mock_notes(dataset: Dataset, p: int) -> Iterator[str]:
    """Yield what the limited number of the user's own mocks means for trials that use them."""
    assert dataset.n_sims is not None
    assert dataset.n_effective is not None
    binomial_error = np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / dataset.n_sims)
    yield (
        f"They are drawn from the config's own {dataset.n_sims} mocks, with a held-out mock as "
        "data. Their covariance stands in for the known one. They fix a coverage only to about "
        f"{binomial_error:.1%}, however many trials are run."
    )
    # This is the mean ratio of a parameter's error under the mocks' covariance to its true error.
    width_ratio = fisher_width_ratio(Counts(dataset.n_effective, p, 1))
    if width_ratio < _NOTABLE_REFERENCE_WIDTH:
        yield f"With so few mocks, the reference width is only {width_ratio:.2f} of the true one."


def _truth_and_prior_notes(truth: Truth) -> Iterator[str]:
    """Yield what the truth is, and what becomes of each kind of prior in a trial."""
    prior = truth.prior
    drawn = [prior.names[index] for index in truth.drawn_indices]
    true_values = prior.values_by_name(truth.tangent.point)
    fixed_values = {name: value for name, value in true_values.items() if name not in drawn}
    if fixed_values:
        yield f"The truth is {format_point(fixed_values, 5)}."
    if drawn:
        yield f"Each trial draws the truth from the prior for {listing(drawn)}."
    gaussian = [prior.names[index] for index in np.flatnonzero(prior.is_gaussian)]
    if gaussian:
        yield (
            f"Each trial moves the centre of the Gaussian prior of {listing(gaussian)}, so that it "
            "scatters about the truth. The pull of a prior that is off centre cannot show."
        )
    # These priors are neither flat nor Gaussian, and are narrow enough to matter.
    shape_matters = prior.is_shaped & ~prior.is_gaussian & prior.is_informative(truth.errors)
    as_written = [
        prior.names[index]
        for index in np.flatnonzero(shape_matters)
        if index not in truth.drawn_indices
    ]
    if as_written:
        yield (
            f"The prior of {listing(as_written)} stays as it is written, so the figures depend on "
            "where the truth lies in it."
        )


def coverage_findings(
    best: PosteriorFit, settings_by_name: Mapping[str, TrialSettings], truth: Truth, tally: Tally
) -> Iterator[Finding]:
    """Yield each reason why the measured coverage may mislead."""
    poor_fraction = tally.n_by_method[POORLY_SAMPLED] / tally.n_by_method.total()
    if poor_fraction > _MAX_POORLY_SAMPLED_FRACTION:
        yield Finding(
            "poorly-sampled",
            f"the posterior was poorly sampled in {poor_fraction:.0%} of the trials, so these "
            "figures may be off by some points.",
        )
    yield from best.fit.findings()
    datasets = [settings.experiment.dataset for settings in settings_by_name.values()]
    if any(dataset.resampling == "bootstrap" and not dataset.n_regions for dataset in datasets):
        text = "without n_regions, the trials overstate the coverage of a bootstrap."
        yield Finding("unknown-regions", text)
    yield from _truth_findings(truth)
    yield from _noisy_reference_findings(settings_by_name)


def _truth_findings(truth: Truth) -> Iterator[Finding]:
    """Yield a finding for each way in which the truth lies near a prior's edge or a hard cut."""
    names = truth.prior.names
    if len(truth.moved_indices):
        moved = listing(names[index] for index in truth.moved_indices)
        yield Finding(
            "truth-on-edge",
            f"the best fit lies on the edge of the prior of {moved}. The truth was moved inside by "
            "one error, and the edge still alters coverage.",
        )
    for name in truth.terms_with_cuts:
        yield Finding(
            "hard-cut",
            f"a hard cut of {name} lies within two errors of the truth, and the trials leave it "
            "out.",
        )
    if len(truth.on_edge_indices):
        on_edge = listing(names[index] for index in truth.on_edge_indices)
        yield Finding(
            "truth-on-edge",
            f"--truth lies on the edge of the prior of {on_edge}, where no equal-tailed interval "
            "can hold it.",
        )


def _noisy_reference_findings(settings_by_name: Mapping[str, TrialSettings]) -> Iterator[Finding]:
    """Yield a finding for each compressed experiment whose "true" covariance is itself noisy."""
    for name, settings in settings_by_name.items():
        n = settings.experiment.dataset.n_sims
        p = settings.experiment.p
        if settings.compression and n and n < _MIN_SIMS_PER_BIN * p:
            yield Finding(
                "noisy-reference",
                f"the covariance of the {n} simulations of {name} stands for the true one, and "
                "compression cannot follow its noise. So the widths are overstated, though the "
                "coverage holds.",
            )
