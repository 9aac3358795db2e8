"""Learn a slow posterior along its profiles, until true calls there confirm them.

The first rounds call the true posterior at draws from a widened copy of the learnt one, until the
two agree roughly. Each later round has a *tracer* follow the curves on the learnt posterior, and
calls the true one on them. If they are off, those calls join the others, and the next round begins.
So the curves that are reported have been tested on points that their model never saw.

Points are those of the posterior's forward model, (n_points, n_params).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...model.prior import Prior
from ...optimize.laplace import PosteriorFit
from ...optimize.least_squares import Fitter
from ...parallel import Pool
from ..common import CallCount, progress_bar
from ..subject import Subject
from ..trials.learning import share_calls
from ..trials.stored_calls import read_stored_calls
from .calls import KnownCalls
from .learnt import LearntPosterior, black_box_names
from .testing import NOISE_MARGIN, TOLERANCE, CurveTester, mean_error_of_draws
from .tracing import ProfileTracer

# The first points come from the Laplace approximation, with its errors multiplied by this.
_FIRST_WIDENING = 1.5
_LEAST_ROUND_SIZE = 30
_GROWTH_DIVISOR = 6  # A round of draws adds at least the calls so far over this.
# Those rounds end once the mean error of χ² is below the first number. They also end below the
# second, if a round has lowered it by less than the third as a factor.
_ROUGH_TOLERANCE = 0.15
_STALLED_ERROR = 0.6
_STALLED_GAIN = 1.2
_STEADY_GROWTH = 1.7  # They go on while a round widens the range of the calls by more than this.
# After this many calls, rounds or whole tests, the last curves are reported with a warning. If
# they are off by the last number in χ², they are refused.
_MAX_CALLS = 3000
_MAX_ROUNDS = 40
_MAX_TESTS = 15
_MAX_REPORTED_ERROR = 0.5


class LearningRecord(NamedTuple):
    """How a learnt posterior has done in its test.

    Attributes
    ----------
    error, noise
        The largest error of Δχ² on the curves, and the true χ²'s numerical noise if it was
        measured.
    n_reused
        The calls to learn from that came from a finished run.
    """

    has_passed: bool
    error: float
    noise: float
    n_reused: int

    @property
    def noise_matters(self) -> bool:
        """Whether the noise has more than doubled the test's tolerance."""
        return NOISE_MARGIN * self.noise > TOLERANCE


class LearntLandscape(NamedTuple):
    """A learnt posterior, with all that decides which curves are traced on it.

    Attributes
    ----------
    limited
        The prior with bounds that keep every fit near the calls.
    best_call, starts
        The point near which the first minimum lies, and those from which others are sought.
    """

    model: LearntPosterior
    limited: Prior
    best_call: Array
    starts: Sequence[Array]

    def tracer(self, true_posterior: Posterior) -> ProfileTracer:
        """Return a new tracer. All follow the same curves, so a test of one holds for the next."""
        posterior = self.model.applied_to(true_posterior)
        penalty = self.model.penalty_for(posterior)
        tracer = ProfileTracer.from_start(
            posterior, self.best_call, 0.0, CallCount(), self.limited, penalty
        )
        starts = [start for start in self.starts if self.limited.contains(start[None])[0]]
        tracer.common.descend_from(np.array(starts))
        return tracer


class LearntProfiles(NamedTuple):
    """A learnt posterior, its test, and the number of all the calls that were made."""

    landscape: LearntLandscape
    record: LearningRecord
    n_calls: int


def learn_profiles(
    subject: Subject,
    names: Sequence[str],
    has_contours: bool,
    starts: Array,
    fit_first: Callable[[], Sequence[PosteriorFit]],
    seed: int,
    jobs: int,
) -> LearntProfiles:
    """Learn a posterior along the profiles of some parameters. Every MPI rank must call this.

    `fit_first` finds the true minima, and is called only if no finished run has calls to reuse.
    Further minima are sought from `starts`.
    """
    posterior = subject.posterior
    stored = read_stored_calls(subject, black_box_names(posterior))
    first_fits = [] if stored else fit_first()
    starts = np.vstack([starts, *(other.fit.mean for other in first_fits[1:])])

    def learn(pool: Pool[Posterior]) -> LearntProfiles:
        """Run the rounds in the first process, which hands out the calls to the others."""
        with progress_bar("learning", "calls") as counter:
            known = KnownCalls(pool, np.random.default_rng(seed), counter, stored)
            n_reused = len(stored.points) if stored else 0
            for first_fit in first_fits:
                _call_about(known, first_fit)
            return _learn_curves(known, _learn_bulk(known), names, has_contours, starts, n_reused)

    def get_tangent() -> Tangent:
        """Return the model's tangent at a point where the processes can compare their copies."""
        if first_fits:
            return first_fits[0].fit.tangent
        assert stored is not None
        return Fitter(posterior.forward, posterior.sd).tangent(stored.values.points[-1])

    return share_calls(learn, posterior, get_tangent, jobs)


def _call_about(known: KnownCalls, best: PosteriorFit) -> None:
    """Make the first calls, at draws from the Laplace approximation of the true posterior."""
    prior = best.prior
    others = [*best.external.values(), prior.information(~prior.is_gaussian)]
    gaussian = best.fit.with_added_precision(*others)
    if np.isinf(gaussian.errors).any():
        raise InputError("nothing constrains some parameter. Give it a prior with bounds.")
    size = max(_LEAST_ROUND_SIZE, 2 * math.comb(len(best.posterior.prior.names) + 2, 2))
    draws = gaussian.draw(size, known.rng, _FIRST_WIDENING)
    known.call(np.vstack([best.fit.mean, draws]), gaussian.chi2)


def _learn_bulk(known: KnownCalls) -> LearntPosterior:
    """Add rounds of draws until a model is roughly right, and return the last that was tested."""
    model = None
    earlier_error = math.inf
    while True:
        model = known.fit(model)
        earlier_spans = np.ptp(known.near_points(), axis=0)
        error = mean_error_of_draws(known, model, _round_size(known))
        is_growing = np.any(np.ptp(known.near_points(), axis=0) > _STEADY_GROWTH * earlier_spans)
        has_stalled = earlier_error / _STALLED_GAIN < error < _STALLED_ERROR
        is_done = (error < _ROUGH_TOLERANCE or has_stalled) and not is_growing
        if is_done or known.n_calls > _MAX_CALLS / 2:
            return model
        earlier_error = error


def _round_size(known: KnownCalls) -> int:
    """Return the number of calls in the next round of draws."""
    return max(_LEAST_ROUND_SIZE, known.n_calls // _GROWTH_DIVISOR)


def _learn_curves(
    known: KnownCalls,
    model: LearntPosterior,
    names: Sequence[str],
    has_contours: bool,
    starts: Array,
    n_reused: int,
) -> LearntProfiles:
    """Refit a model and test its curves, until they pass or the budget is spent."""
    minima = list(starts)
    noise = 0.0
    attempts: list[LearntProfiles] = []
    for _ in range(_MAX_ROUNDS):
        if len(attempts) == _MAX_TESTS or known.n_calls > _MAX_CALLS:
            break
        model = known.fit(model)
        landscape = LearntLandscape(model, known.limited_prior(), known.best_point(), minima)
        tracer = landscape.tracer(known.posterior)
        tracer.common.is_provisional = True
        tester = CurveTester(known, tracer, noise)
        n_earlier_calls = known.n_calls
        error, has_passed = tester.test_curves(names)
        if has_passed and has_contours:
            has_passed = tester.test_contours(names)
        minima = [minimum.point for minimum in tracer.common.minima]
        record = LearningRecord(has_passed, error, noise, n_reused)
        attempt = LearntProfiles(landscape, record, known.n_calls)
        if has_passed:
            return attempt
        if known.n_calls == n_earlier_calls:  # No curve could be traced, so there was no test.
            mean_error_of_draws(known, model, _round_size(known))
        if error == math.inf:  # A round that has only removed a false minimum gives no curves.
            continue
        attempts.append(attempt)
        has_stalled = len(attempts) > 1 and attempts[-2].record.error / 2 < error < 1
        if has_stalled and not noise:
            noise = tester.measure_noise()

    # The least error of many tests would flatter its model, so only the last two count.
    error = max((attempt.record.error for attempt in attempts[-2:]), default=math.inf)
    if not error < _MAX_REPORTED_ERROR:
        raise InputError(
            f"after {known.n_calls} calls, the learnt profile is still off by {error:.2g} in chi2. "
            "Set `ref` nearer to the best fit, narrow the priors, name fewer --params, or turn "
            "--surrogate off."
        )
    record = LearningRecord(has_passed=False, error=error, noise=noise, n_reused=n_reused)
    return LearntProfiles(attempts[-1].landscape, record, known.n_calls)
