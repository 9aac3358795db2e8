"""The study `coverage`: how often the error bars hold the truth.

A trial repeats the whole analysis on new data and simulations, which are drawn about a known truth.
An experiment is varied if the options `n_sims`, `corrections` and `compress` apply to it. Its
`TrialSettings` say what the trials do with it. A tally holds sums over trials, for each correction
that is tried and then for a reference analysis that knows the true covariance.

A correction is a way in which ln L allows for the noise of a sample covariance. A `tangent` is a
point, with the model's prediction and derivatives there. `collect` adds warnings to the result.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, listing, whole_number
from ...findings import Finding, collect
from ...io.sources import SourceLike
from ...model.posterior import Posterior
from ...optimize.laplace import PosteriorFit
from ...optimize.maximise import maximise
from ...parallel import is_main_process
from ..common import (
    CallCount,
    Folder,
    as_names,
    claim_folder,
    fitter_with_progress,
    save_result,
    study,
)
from ..diagnostics import kind_specific_coverage
from ..identity import fingerprint_of
from ..subject import Subject, SubjectLike
from ..trials.learning import (
    N_REGION_POINTS,
    LearningOutcome,
    TrialRegion,
    learn_for_trials,
    wants_learnt_model,
)
from ..trials.loop import run_trials
from ..trials.truth import Truth, choose_truth
from .held_out_result import HeldOutResult
from .mocks import MockPlacement, with_mocks_as_data
from .notes import coverage_findings, coverage_notes
from .result import CoverageResult, MeasuredCoverage
from .settings import (
    CorrectionChoice,
    TrialSettings,
    choose_corrections,
    trial_settings,
    varied_names,
    with_compression,
)
from .trials import LEVELS, CoverageTrials, Tally, sum_tallies

_JSON_FILE = "coverage.json"
_FIGURE_FILE = "coverage.png"


@study
def coverage(
    config: SubjectLike,
    *,
    likelihood: str | int | None = None,
    trials: int = 2000,
    n_sims: int | None = None,
    corrections: str | Iterable[str] | None = None,
    truth: Mapping[str, float] | Sequence[str] | None = None,
    compress: bool = False,
    rough_estimator: str | None = None,
    rough_covariance: SourceLike | None = None,
    linearise: bool = False,
    surrogate: bool | str | None = None,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CoverageResult | HeldOutResult:
    """Repeat the whole analysis, and count how often its intervals contain the truth.

    Each trial draws new data, and anew all that was estimated from simulations: the covariance,
    and any mean, derivatives or emulator. It then finds the interval of each fitted and derived
    parameter under each correction. An emulator is tested on its own nodes, each of which is the
    data of an emulator that has not seen it, unless you give `truth`, `corrections` or `compress`.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    likelihood : str or int, optional
        The likelihood to which `n_sims`, `corrections` and `compress` apply, by its name or its
        place in a list. By default they apply to all that have simulations.
    trials : int, default 2000
        The number of repetitions. The default measures a coverage of 68% to one percentage point.
    n_sims : int, optional
        The number of simulations in each trial, by default as many as the analysis has. If the
        analysis has more than this, the trials draw from its own simulations, and otherwise from a
        Gaussian. With an emulator, it is the number of nodes that train it.
    corrections : str or list of str, optional
        The corrections to test. The default is all for which there are enough simulations.
    truth : dict, optional
        The true value of some parameters, as `{name: value}`. The default is the best fit. Where
        the trials draw from the analysis's own mocks, give the values at which those were made:
        the coverage then includes the bias of the model.
    compress : bool, default False
        Compress the data anew in each trial, as the function `compress` does.
    rough_estimator : {"auto", "ledoit_wolf"}, optional
        As for the function `compress`.
    rough_covariance : source, optional
        As for the function `compress`.
    linearise : bool, default False
        Replace the model by its derivatives at the truth, so that the trials make no call of a slow
        theory.
    surrogate : bool or "auto", optional
        Learn the model once, over the region that the trials reach, and run them on that. New calls
        check it there, and if it fails they call the true model, with a warning. By default this is
        done where a component declares a `speed` below 100 calls per second, and where a
        marginalised template depends on the parameters.
    seed : int, default 1
        The seed of the random numbers.
    jobs : int, default 1
        The number of processes that share the trials. The result does not depend on it.
    max_calls : int, optional
        The budget of model calls for the fit. For d parameters the default is 40 (d + 1) with a
        theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write coverage.json and coverage.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CoverageResult or HeldOutResult
        The coverage and the mean width of the 68.3% and 95% intervals, for each correction and
        parameter. Held-out nodes give `HeldOutResult`.

    See Also
    --------
    predicted_coverage : The closed form for a linear model with flat priors.

    Notes
    -----
    Under `mpirun` the ranks share the trials, so every rank must call this function.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> found = hl.coverage(line, trials=500, corrections=["hartlap", "matched"]).as_dict()
    >>> for name, each in found["corrections"].items():
    ...     print(name, round(each["params"]["a"]["coverage68"], 1))
    hartlap 0.6
    matched 0.7
    """
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE], force)
    trials = whole_number("trials", trials)
    jobs = whole_number("jobs", jobs)
    if not compress:
        _refuse_compression_options(rough_covariance, rough_estimator)
    subject = Subject.load(config, likelihood)
    experiments = subject.posterior.experiments.values()
    has_varying_templates = any(experiment.model.templates for experiment in experiments)
    is_slow = subject.posterior.framework.declares_slow or has_varying_templates
    options = _CoverageOptions(
        trials=trials,
        seed=whole_number("seed", seed, 0),
        jobs=jobs,
        corrections=as_names(corrections),
        n_sims=None if n_sims is None else whole_number("n_sims", n_sims),
        true_values=subject.parse_param_values(truth, "--truth"),
        compress=compress,
        rough_estimator=rough_estimator,
        rough_covariance=rough_covariance,
        linearise=linearise,
        learns_model=wants_learnt_model(surrogate, by_default=is_slow, linearise=linearise),
        max_calls=max_calls,
        figure_file=folder / _FIGURE_FILE if folder else None,
    )

    # The only kind of model with a test of its own is an emulator, which holds out its nodes.
    needs_general_trials = options.corrections or options.true_values or compress
    kind_specific_test = None if needs_general_trials else kind_specific_coverage(subject)
    result: CoverageResult | HeldOutResult
    if kind_specific_test:
        result = kind_specific_test(
            n_trials=trials,
            n_sims=options.n_sims,
            seed=options.seed,
            jobs=jobs,
            linearise=linearise,
            max_calls=max_calls,
            figure_file=options.figure_file,
        )
    else:
        result = _measure_coverage(subject, options)
    result = replace(result, fingerprint=fingerprint_of(subject.posterior))
    save_result(result, folder if is_main_process() else None, _JSON_FILE, _FIGURE_FILE)
    return result


class _CoverageOptions(NamedTuple):
    """The checked options of `coverage`. `true_values` go by the parameters' indices."""

    trials: int
    seed: int
    jobs: int
    corrections: list[str] | None
    n_sims: int | None
    true_values: dict[int, float]
    compress: bool
    rough_estimator: str | None
    rough_covariance: SourceLike | None
    linearise: bool
    learns_model: bool
    max_calls: int | None
    figure_file: Path | None


class _CoverageSetUp(NamedTuple):
    """What is settled by fitting the analysis, before any trial.

    Attributes
    ----------
    best
        The best fit, which is that to the mocks' mean wherever the trials draw from those mocks.
    settings
        What the trials do with each experiment, by name.
    placement
        Where the user's own mocks lie against the truth.
    n_calls
        The calls of the model that the fits took.
    """

    best: PosteriorFit
    settings: dict[str, TrialSettings]
    corrections: CorrectionChoice
    placement: MockPlacement
    truth: Truth
    n_calls: int


def _refuse_compression_options(
    rough_covariance: SourceLike | None, rough_estimator: str | None
) -> None:
    """Refuse the options that have no effect without `compress`."""
    values_by_flag = {"--rough-covariance": rough_covariance, "--rough-estimator": rough_estimator}
    for flag, value in values_by_flag.items():
        if value is not None:
            raise InputError(f"{flag} goes with --compress. Add that.")


def _measure_coverage(subject: Subject, options: _CoverageOptions) -> CoverageResult:
    """Run the trials that serve for any kind of model, and return their result."""
    posterior = subject.posterior
    varied = varied_names(subject, options.n_sims)
    if not varied and (options.corrections or options.compress or options.n_sims):
        for name in subject.names_to_study(posterior.experiments):
            # This raises an error for a likelihood that has no single covariance to vary.
            posterior.experiments[name].require_gaussian(
                "to vary. Leave out --corrections, --compress and --n-sims."
            )
    set_up = _set_up(posterior, varied, options)
    best, settings, corrections, placement, truth, _ = set_up
    learning = LearningOutcome()
    if options.learns_model:
        # The trials will call a cheap fit to the model, if that passes its test in this region.
        region = _trial_region(set_up, options.seed)
        learning = learn_for_trials(subject, region, seed=options.seed, jobs=options.jobs)
    trials = CoverageTrials.from_fit(
        best, settings, corrections.tried, truth, linearise=options.linearise, learnt=learning.model
    )
    tally = _tally_trials(trials, options)

    true_values = _true_values_by_name(posterior, truth)
    *by_correction, known_covariance = _coverage_of_rows(tally, true_values, options.trials)
    collect(coverage_findings(best, settings, truth, tally))
    collect(placement.findings(truth.errors))
    # The result quotes the sizes of the first experiment that is varied, or else of the first.
    quoted = settings[varied[0] if varied else next(iter(settings))]
    notes = coverage_notes(trials, tally, placement, linearise=options.linearise)
    return CoverageResult(
        source="mocks" if quoted.draws_from_mocks else "gaussian",
        trials=options.trials,
        n_sims=quoted.n_sims,
        n_bins=quoted.experiment.p,
        compressed=options.compress,
        truth=true_values,
        drawn=[truth.prior.names[index] for index in truth.drawn_indices],
        approximated=list(posterior.external_terms),
        levels=LEVELS,
        corrections=dict(zip(corrections.tried, by_correction, strict=True)),
        known_covariance=known_covariance,
        n_by_method=dict(sorted(tally.n_by_method.items())),
        unavailable=corrections.unavailable,
        notes=[*notes, *learning.notes],
        model_use=learning.model_use(set_up.n_calls),
        figure_file=options.figure_file,
    )


def _set_up(posterior: Posterior, varied: list[str], options: _CoverageOptions) -> _CoverageSetUp:
    """Fit the analysis, and choose the corrections and the truth of the trials."""
    settings = trial_settings(posterior.experiments, varied, options.n_sims)
    count = CallCount()
    with fitter_with_progress(
        posterior.forward, posterior.sd, options.max_calls, count=count
    ) as fitter:
        if not options.compress:
            # This refuses too few simulations before the model is called. With a compression, the
            # number of summaries is known only after the fit.
            choose_corrections(settings, options.corrections)
        best = maximise(with_mocks_as_data(posterior, settings), fitter)
        if options.compress:
            settings = with_compression(
                settings, best, options.rough_estimator, options.rough_covariance
            )
        corrections = choose_corrections(settings, options.corrections)
        placement = MockPlacement.from_fit(best, fitter, options.true_values, settings)
        truth = choose_truth(placement.at_truth, fitter, options.true_values)
    # The bias is the mean of an experiment's own mocks less the true model, as the trials have it.
    settings = placement.settings_with_bias()
    return _CoverageSetUp(best, settings, corrections, placement, truth, count.n_calls)


def _trial_region(set_up: _CoverageSetUp, seed: int) -> TrialRegion:
    """Return where the trials will call the model: about their truths, and any biased mocks."""
    rng = np.random.default_rng(seed)
    true_points = np.array([set_up.truth.draw_point(rng) for _ in range(N_REGION_POINTS)])
    biases = [
        np.broadcast_to(settings.bias, settings.experiment.p)
        for settings in set_up.settings.values()
    ]
    return TrialRegion(set_up.best, true_points, np.concatenate(biases))


def _tally_trials(trials: CoverageTrials, options: _CoverageOptions) -> Tally:
    """Run all trials, and return the sum of their tallies."""
    tallies = run_trials(
        trials.replication,
        trials.truths,
        trials.tally,
        options.trials,
        summarise=sum_tallies,
        seed=options.seed,
        jobs=options.jobs,
        label="coverage",
        identity=(options.n_sims, trials.corrections, options.rough_estimator, options.true_values),
    )
    return sum_tallies(tallies)


def _true_values_by_name(posterior: Posterior, truth: Truth) -> dict[str, float]:
    """Return the true fitted and derived values, and warn of any that is not finite."""
    point = truth.tangent.point
    # The reported values include the derived ones. Their angles are wrapped, so those are replaced.
    true_values = posterior.reported_values(point) | truth.prior.values_by_name(point)
    undefined = [name for name, value in true_values.items() if not np.isfinite(value)]
    if undefined:
        text = f"the derived {listing(undefined)} has no value at the truth."
        collect([Finding("undefined-derived", text)])
    return true_values


def _coverage_of_rows(
    tally: Tally, true_values: Mapping[str, float], n_trials: int
) -> list[MeasuredCoverage]:
    """Return the coverage under each correction, and then that under the known covariance.

    Each holds the fractions of trials that covered the truth, (n_params, n_levels), and the mean
    widths over those under the known covariance. A parameter that has no true value gets NaN.
    """
    one_or_nan = np.where(np.isfinite(list(true_values.values())), 1, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):  # A derived parameter may have no width.
        width_ratios = one_or_nan * tally.summed_widths / tally.summed_widths[-1]
    fractions = one_or_nan[:, None] * tally.n_covered / n_trials
    return list(map(MeasuredCoverage, fractions, width_ratios))
