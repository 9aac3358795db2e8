"""Fit all the mocks of one analysis, and its data, on the loop over trials.

An *experiment* is a likelihood whose data we can see. Those that have mocks take each in turn as
their data. All other terms stay as they are, and so do the priors. The *centre* is the best fit to
the mocks' mean. The *reported* parameters are the fitted ones, with any marginalised amplitudes,
and then the derived ones. A *tangent* is the model linearised about a point.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, error_prefix, listing, whole_number
from ...findings import Finding, collect
from ...model.cost import Cost
from ...model.external import ExternalTerm
from ...model.posterior import Posterior
from ...optimize.laplace import PosteriorFit
from ...optimize.least_squares import Fitter
from ...optimize.maximise import maximise
from ...sampler.options import read_surrogate_option
from ...stats.circular import nearest_to
from ..common import CallCount, fitter_with_progress
from ..subject import Subject
from ..trials.learning import N_REGION_POINTS, LearningOutcome, TrialRegion, learn_for_trials
from ..trials.loop import fixed_truth, run_trials
from ..trials.replication import Replication
from ..trials.truth import Truth, choose_truth
from .fitter import MockFit, MockFitter
from .moments import TARGET_ERROR
from .sets import MockSet

# The region in which a model is learnt has one in this many of its points about the data's fit.
_REGION_POINTS_PER_DATA_POINT = 5
# A fit counts as rough if a mean or an sd is uncertain by this many times its target.
_ROUGH_FACTOR = 2.5
_N_NAMED_FAILURES = 5  # A warning names this many failed fits, and the result names them all.


class MockOptions(NamedTuple):
    """The checked options with which mocks are fitted. `surrogate` may be None, for its default."""

    surrogate: bool | None
    seed: int
    jobs: int
    max_calls: int | None

    @classmethod
    def checked(
        cls, surrogate: object, seed: int, jobs: int, max_calls: int | None
    ) -> "MockOptions":
        """Return a user's options, and refuse any that is invalid."""
        seed = whole_number("seed", seed, 0)
        return cls(read_surrogate_option(surrogate), seed, whole_number("jobs", jobs), max_calls)


class _LocalFit(NamedTuple):
    """A best fit, and the same point with the errors and the priors as they look from there."""

    best: PosteriorFit
    local: Truth


@dataclass(frozen=True, eq=False)
class MockAnalysis:
    """An analysis that is ready to fit its mocks.

    Attributes
    ----------
    posterior
        The user's posterior.
    sets
        The paired mocks of each experiment that has any, by name.
    centre, data_fit
        The best fits to the mocks' mean and to the data. The second is None without measured data.
    fitter
        The fitter of the mocks, which holds the true values.
    learning
        What came of learning a slow model.
    n_set_up_calls
        The calls of the true model that those fits took.
    """

    posterior: Posterior
    sets: Mapping[str, MockSet]
    centre: _LocalFit
    data_fit: _LocalFit | None
    fitter: MockFitter
    learning: LearningOutcome
    n_set_up_calls: int
    options: MockOptions

    @classmethod
    def set_up(
        cls,
        subject: Subject,
        sets: Mapping[str, MockSet],
        options: MockOptions,
        true_values: Mapping[str, float] | None = None,
    ) -> "MockAnalysis":
        """Fit the mocks' mean and the data, and learn the model if it is slow.

        `true_values` are those that the user gives. Under MPI, every rank must call this.
        """
        posterior = subject.posterior
        of_mean = posterior.with_experiments(
            {name: mock_set.likelihood_of_mean() for name, mock_set in sets.items()}
        )
        count = CallCount()
        with fitter_with_progress(
            of_mean.forward, of_mean.sd, options.max_calls, count=count
        ) as fitter:
            centre = _fit_locally(of_mean, fitter, "the mocks' mean")
            data_fit = None
            if all(mock_set.exchanger.dataset.has_data for mock_set in sets.values()):
                fitter.starts = np.vstack([centre.best.fit.mean, fitter.starts])
                data_fit = _fit_locally(posterior, fitter, "the data")
        truths = _true_values(centre, true_values or {})

        learning = LearningOutcome()
        is_slow = posterior.framework.declares_slow
        if is_slow if options.surrogate is None else options.surrogate:
            region = _region_of_fits(sets, centre, data_fit, options.seed)
            learning = learn_for_trials(subject, region, seed=options.seed, jobs=options.jobs)
        mock_fitter = _fitter_about(centre, learning, list(sets), truths, fitter.jitter)
        return cls(posterior, sets, centre, data_fit, mock_fitter, learning, count.n_calls, options)

    @property
    def params(self) -> list[str]:
        """The names of the reported parameters."""
        return [*self.posterior.forward.names, *self.posterior.derived.names]

    @property
    def periods(self) -> Array:
        """The period of each reported parameter, or zero if it has none."""
        n_derived = len(self.posterior.derived.names)
        return np.r_[self.posterior.forward.prior.periods, np.zeros(n_derived)]

    @property
    def mock_names(self) -> list[str]:
        """What a message calls each mock."""
        return list(next(iter(self.sets.values())).names)

    @property
    def variance_factor(self) -> float:
        """The least factor by which the variance of any experiment's mocks was scaled."""
        return min(mock_set.variance_factor for mock_set in self.sets.values())

    @property
    def variance_dof(self) -> float:
        """The degrees of freedom with which mocks that are left out measure a fit's variance.

        They are n − p + k − 1, summed over the experiments, or infinite if no mock is left out.
        """
        dof = 0.0
        for mock_set in self.sets.values():
            experiment = mock_set.true_likelihood
            count = experiment.parameter_count
            if count.n is not None and mock_set.left_out.max() >= 0:
                dof += count.n - count.p + count.k(experiment.dataset.noise.variances) - 1
        return dof or np.inf

    @property
    def has_mean_as_data(self) -> bool:
        """Whether the user has given some experiment the mean of its simulations as the data."""
        return any(mock_set.exchanger.dataset.data_is_mean for mock_set in self.sets.values())

    def fit_mocks(self, label: str) -> MockFit:
        """Fit every mock, and return the table of fits. `label` stands before the progress bar."""
        table = self.fitter.fit_at_once(self.sets)
        if table is not None:
            return table
        batches = run_trials(
            Replication(self.fitter.posterior, self.sets),
            partial(fixed_truth, self.fitter.centre.tangent),
            self.fitter,
            len(self.mock_names),
            summarise=list,
            seed=self.options.seed,
            jobs=self.options.jobs,
            label=label,
            identity=self.mock_names,
        )
        fits = [fit for batch in batches for fit in batch]
        table = MockFit(*map(np.array, zip(*fits, strict=True)))
        self._report_failures(table)
        return table

    def fit_data(self, correction: str | None = None) -> MockFit:
        """Fit the data as a mock is fitted. A `correction` replaces that of any simulations."""
        fitter = self._data_fitter
        posterior = fitter.posterior
        if correction:
            corrected = {
                name: experiment.with_settings(correction=correction)
                for name, experiment in posterior.experiments.items()
                if experiment.parameter_count.n is not None
            }
            posterior = posterior.with_likelihoods(corrected)
        with error_prefix("the fit to the data failed"):
            return fitter.fit(posterior, np.random.default_rng(self.options.seed))

    def data_chi2(self) -> float:
        """Return the raw χ² of the best fit to the data, or NaN if there are no measured data."""
        if self.data_fit is None or self.has_mean_as_data:
            return np.nan
        return self._data_fitter.least_chi2(self._data_fitter.posterior)

    @cached_property
    def _data_fitter(self) -> MockFitter:
        """The fitter about the best fit to the data, which may lie far from the mocks'."""
        assert self.data_fit is not None
        true_values = self.fitter.true_values
        jitter = self.fitter.jitter
        return _fitter_about(self.data_fit, self.learning, list(self.sets), true_values, jitter)

    def n_calls(self, *fits: MockFit) -> int:
        """Return the calls of the true model for the set-up, and for these fits or tables."""
        n_calls = self.n_set_up_calls + self.learning.n_calls
        if self.learning.model is None:
            n_calls += sum(int(np.sum(fit.n_calls)) for fit in fits)
        return n_calls

    def _report_failures(self, table: MockFit) -> None:
        """Collect findings of the fits that failed or are rough. Refuse if all have failed."""
        names = np.array(self.mock_names)
        failures = np.asarray(table.failure)
        failed_rows = np.flatnonzero(has_failed(table))
        if len(failed_rows):
            first = f"{names[failed_rows[0]]} failed, since {failures[failed_rows[0]]}"
            if len(failed_rows) == len(names):
                raise InputError(f"no mock could be fitted. For example, {first}")
            text = (
                f"{len(failed_rows)} of {len(names)} fits failed, and are left out of the figures: "
                f"{listing(names[failed_rows], _N_NAMED_FAILURES)}. For example, {first}"
            )
            collect([Finding("failed-fits", text)])
        rough_rows = np.flatnonzero(np.asarray(table.sampling_error) > _ROUGH_FACTOR * TARGET_ERROR)
        if len(rough_rows):
            text = (
                f"{len(rough_rows)} of {len(names)} posteriors have a mean or an sd that is "
                f"uncertain by up to {np.max(table.sampling_error):.2f} sd: "
                f"{listing(names[rough_rows], _N_NAMED_FAILURES)}."
            )
            collect([Finding("poorly-sampled", text, "Sample those mocks, or narrow the priors.")])


def has_failed(table: MockFit) -> Mask:
    """Return whether each fit of a table has failed."""
    return np.asarray(table.failure) != ""


def _fit_locally(posterior: Posterior, fitter: Fitter, whose: str) -> _LocalFit:
    """Return a posterior's best fit, with the fitter's whole budget. `whose` names the data."""
    budget = fitter.budget
    fitter.budget += fitter.n_calls
    best = maximise(posterior, fitter, thorough=True)
    fitter.budget = budget
    collect(finding.about(whose) for finding in best.fit.findings())
    return _LocalFit(best, choose_truth(best, fitter, dict(enumerate(best.fit.mean))))


def _true_values(centre: _LocalFit, given: Mapping[str, float]) -> Array:
    """Return the truth of each reported parameter: the user's value, or else the centre's.

    A true point that an external prior forbids is refused.
    """
    posterior = centre.best.posterior
    prior = posterior.forward.prior
    centre_point = centre.local.tangent.point
    point = np.array([given.get(*pair) for pair in prior.values_by_name(centre_point).items()])
    point = nearest_to(centre_point, point, prior.periods)
    for name, term in posterior.prior.external.items():
        if not term.chi2_at(point[None], list(prior.names))[0] < np.inf:
            raise InputError(f"--truth is outside the priors: {name} is zero there. Correct it.")
    derived = posterior.derived
    derived_values = zip(derived.names, derived(point[None])[0], strict=True)
    return np.r_[point, [given.get(name, value) for name, value in derived_values]]


def _region_of_fits(
    sets: Mapping[str, MockSet], centre: _LocalFit, data_fit: _LocalFit | None, seed: int
) -> TrialRegion:
    """Return where the fits will call the model: about those of random mocks, and of the data."""
    posterior = centre.best.posterior
    n_mocks = len(next(iter(sets.values())))
    rows = np.random.default_rng(seed).integers(n_mocks, size=N_REGION_POINTS)
    deviations = np.zeros((N_REGION_POINTS, len(posterior.data)))
    for name, mock_set in sets.items():
        mocks = [mock_set.exchanger.with_mock(mock).dataset.data for mock in mock_set.vectors[rows]]
        mean = posterior.experiments[name].dataset.data
        deviations[:, posterior.bin_slices[name]] = np.nan_to_num(mocks - mean, posinf=0, neginf=0)
    points = np.tile(centre.best.fit.mean, (N_REGION_POINTS, 1))
    if data_fit:
        points[::_REGION_POINTS_PER_DATA_POINT] = data_fit.best.fit.mean
        deviations[::_REGION_POINTS_PER_DATA_POINT] = 0
    return TrialRegion(centre.best, points, deviations)


def _fitter_about(
    fit: _LocalFit,
    learning: LearningOutcome,
    mocked_names: list[str],
    true_values: Array,
    jitter: float | None,
) -> MockFitter:
    """Return the fitter for data like those of a fit.

    If the model was learnt, each external likelihood that calls a theory becomes its Gaussian.
    """
    posterior = fit.best.posterior
    if learning.model:
        posterior = learning.model.applied_to(posterior)
        jitter = 0.0
        gaussians = {
            name: ExternalTerm.from_gaussian(fit.best.external[name])
            for name in slow_external_names(posterior)
        }
        all_indices = np.arange(len(posterior.forward.names))
        indices = {**posterior.parameter_indices, **dict.fromkeys(gaussians, all_indices)}
        posterior = replace(posterior.with_likelihoods(gaussians), parameter_indices=indices)
    return MockFitter.from_fit(posterior, fit.best, fit.local, mocked_names, true_values, jitter)


def slow_external_names(posterior: Posterior) -> list[str]:
    """Return the names of other people's likelihoods that call a theory code."""
    return [name for name, term in posterior.external_terms.items() if term.cost is Cost.THEORY]
