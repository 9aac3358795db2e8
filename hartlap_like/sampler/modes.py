"""The first stage: find the modes of the posterior P, by least-squares fits from several starts.

A parameter's "reference" is the value or the distribution from which it starts: its `ref`, or else
its prior. A parameter is "loose" if it has neither a `ref` nor a Gaussian-like prior, so that
nothing says where its modes lie. The likelihoods that show no residuals, and the external priors,
are together the "black box".

The fits work in the "coordinates": the parameters, but with the logarithm of one whose prior is
log-uniform. The `target` is the posterior in those, so `target.prior` is the prior of the
coordinates, and `posterior.prior` is that of the parameters. A prior is "shaped" if it is not flat.
Its "kind" is the name of its scipy distribution, or None for a flat prior without bounds. Its
`unwrapped` form has no bounds on periodic parameters.

A fit takes the black box by its "expansion" to second order, from finite differences. A "slow"
parameter is one whose change needs a call of an expensive component, such as a theory code.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..arrays import Array, Indices, Mask
from ..errors import InputError, listing
from ..findings import Finding, report
from ..mcmc.convergence import log_post_drop
from ..model.memo import Memo
from ..model.posterior import Posterior
from ..model.prior import Prior
from ..optimize.derivatives import NoPrediction
from ..optimize.maximise import Search
from ..stats.circular import nearest_to
from ..stats.gaussian import GaussianApproximation
from .state import RunContext, SamplerState
from .target import CachedTarget

# A batch has this many starts, which form a Latin hypercube (McKay, Beckman & Conover 1979).
_STARTS_PER_BATCH = 8
_BATCHES_IF_NO_MODE = 3  # A search that finds nothing ends after these.
_MAX_BATCHES = 16  # A search that finds ever more modes ends after these.
# With m modes, each basin is about 1/m of the prior, and the smallest about 1/m². So the number of
# batches is this times m², which gives such a basin six starts.
_BATCHES_PER_SQUARED_MODE = 0.75
_UNUSED_TAIL = 0.05  # No fit starts in this fraction at either end of a reference.
# A mode is left out if ln of its mass is this far below the largest. The estimate of a mass is
# rough, so this is generous.
_NEGLIGIBLE_LOG_MASS = 9
_LEAST_VALLEY = 1  # A shallower dip of ln P between two maxima does not part them.
# A fit has found a known mode if it ends in the region that has all of its mass but this fraction.
_KNOWN_MODE_TAIL = 0.1
# It has also found one if it has come into that mode's bowl: where the fall of ln P, both there and
# halfway to the mode, is within this factor of what the mode's Gaussian gives.
_BOWL_FACTOR = 2
# The slow components remember this many results, since a fit returns to its last few points.
_SPARE_RESULTS = 8


class _Mode(NamedTuple):
    """The Laplace approximation of one mode, and ln P at its maximum."""

    gaussian: GaussianApproximation
    log_density: float

    @property
    def log_mass(self) -> float:
        """The logarithm of the mode's mass in that approximation, less a constant."""
        return self.log_density + self.gaussian.log_volume


class _PosteriorParts(NamedTuple):
    """The residuals (n_residuals,), the black box's χ², and ln P at one point."""

    residuals: Array
    black_box_chi2: float
    log_density: float


class _KnownMode(Exception):
    """A fit has come to a mode that an earlier one found."""


def find_modes(state: SamplerState, context: RunContext, rng: np.random.Generator) -> SamplerState:
    """Return the state with the modes that matter, or unchanged if no fit gets anywhere.

    Raises
    ------
    InputError
        If there is no mode because nothing constrains a parameter whose prior has no bounds.
    """
    # The slow components keep no more results than the chain will have them keep.
    context.cache.keep_results(n_results_for_fit(context.posterior, 2 * context.options.n_walkers))

    finder = _ModeFinder(CachedTarget(context, state.coordinates))
    n_batches = _fit_from_starts(finder, context.posterior.prior, rng)
    modes = finder.modes
    if not modes and finder.unconstrained_names:
        raise InputError(
            f"nothing constrains {listing(finder.unconstrained_names)}, so the posterior has no "
            "finite integral. Give a prior with bounds, or fix one."
        )
    if not modes:
        text = "No fit reached a mode, so the plain moves start from `ref` or the prior."
        report(Finding("no-mode", text), context.log)
        return state
    if len(modes) > 1:
        text = f"The fits found {len(modes)} modes from {n_batches * _STARTS_PER_BATCH} starts."
        report(Finding("several-modes", text), context.log)
    else:
        context.log.info("The fits found one mode, in %d calls.", context.cache.n_slow_calls)

    # The period of each periodic parameter is made to start in the widest gap between the modes.
    coordinates = state.coordinates.with_cuts_away_from(
        np.array([mode.gaussian.mean for mode in modes])
    )
    return SamplerState(
        coordinates,
        modes=[mode.gaussian.centred_at(coordinates.wrapped(mode.gaussian.mean)) for mode in modes],
        mass_fractions=special.softmax([mode.log_mass for mode in modes]),
    )


def _fit_from_starts(finder: "_ModeFinder", prior: Prior, rng: np.random.Generator) -> int:
    """Run fits from as many starts as are called for, and return the number of their batches.

    Loose parameters start from several points, and the others from the centres of their references.
    Without loose parameters there is one fit, and other starts are tried only until one succeeds.
    """
    n_params = len(prior.names)
    is_loose = loose_parameters(prior)
    has_loose = bool(is_loose.any())
    if not has_loose:
        finder.fit_from(prior.start)
    varied_indices = np.flatnonzero(is_loose) if has_loose else np.arange(n_params)

    n_batches = 0
    while n_batches < _n_batches_needed(len(finder.modes), has_loose):
        starting_prior = prior
        if n_batches > 0 and not finder.modes:
            # No start has led anywhere, so P may be zero at `ref`. All of the prior is tried.
            starting_prior = replace(prior, references=[None] * n_params)
            varied_indices = np.arange(n_params)
        n_batches += 1
        for start in draw_starts(prior.start, starting_prior, varied_indices, rng):
            if has_loose or not finder.modes:
                finder.fit_from(start)
    return n_batches


def n_results_for_fit(posterior: Posterior, max_moves: float = np.inf) -> int:
    """Return how many results the slow components should remember, so that a fit repeats none.

    A curvature comes back to each move of one or two slow parameters, with other fast ones. At most
    `max_moves` of those count.
    """
    n_slow = int(posterior.is_slow.sum())
    return _SPARE_RESULTS + int(min(n_slow * (n_slow + 1), max_moves))


def loose_parameters(prior: Prior) -> Mask:
    """Return whether each parameter has neither a `ref` nor a Gaussian-like prior."""
    has_no_ref = np.array([reference is None for reference in prior.references])
    return has_no_ref & ~prior.is_of_kind("norm", "truncnorm", "halfnorm", "lognorm")


def n_starts_needed(n_modes: int) -> int:
    """Return from how many points of the priors to start, once this many modes are known."""
    return _STARTS_PER_BATCH * _n_batches_needed(n_modes, has_loose=True)


def _n_batches_needed(n_modes: int, has_loose: bool) -> int:
    """Return how many batches of starts there should be in all, once this many modes are known."""
    if n_modes == 0:
        return _BATCHES_IF_NO_MODE
    if not has_loose:
        return 0
    return min(math.ceil(_BATCHES_PER_SQUARED_MODE * n_modes**2), _MAX_BATCHES)


def draw_starts(
    centre: Array, prior: Prior, varied_indices: Indices, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield copies of a point, in which some parameters are spread over the prior's references."""
    hypercube = stats.qmc.LatinHypercube(len(varied_indices), seed=rng).random(_STARTS_PER_BATCH)
    for unit_point in hypercube:
        quantiles = _UNUSED_TAIL + (1 - 2 * _UNUSED_TAIL) * unit_point
        start = centre.copy()
        for index, quantile in zip(varied_indices, quantiles, strict=True):
            start[index] = prior.reference(index).ppf(quantile)
        yield start


class _ModeFinder:
    """The distinct modes that fits have found so far.

    To the fitter, the likelihoods' residuals are the model, and the data are zero.

    Attributes
    ----------
    unconstrained_names
        The parameters that had neither bounds nor a finite error, in the last fit that reached
        `_note_maximum`.
    """

    def __init__(self, target: CachedTarget) -> None:
        prior = target.prior
        self.unconstrained_names: list[str] = []
        self._target = target
        self._n_residuals = sum(term.size for term in target.residual_terms)
        self._evaluate_once = Memo(self._evaluate)
        self._all_modes: list[_Mode] = []
        self._log_density_at_start = -np.inf  # This belongs to the fit that is running.
        # A prior that is neither flat nor periodic enters a fit as the Gaussian that resembles it.
        is_shaped = prior.is_shaped & (prior.periods == 0)
        self._gaussian_priors = prior.as_gaussian(is_shaped)
        # The others stand as Gaussians of their own variance, which are added after the fit. So a
        # mode has a finite width even where the data do not constrain it.
        self._other_priors = prior.information(~is_shaped)
        self._unwrapped_prior = prior.unwrapped

    @property
    def modes(self) -> list[_Mode]:
        """The modes whose mass is not negligible beside the largest."""
        largest = max((mode.log_mass for mode in self._all_modes), default=0)
        return [mode for mode in self._all_modes if mode.log_mass > largest - _NEGLIGIBLE_LOG_MASS]

    def fit_from(self, parameters: Array) -> None:
        """Fit from one point of the parameters, and note the mode if it is new.

        Nothing is noted if P is zero there, if the model fails, or if the fit meets a known mode.
        """
        target = self._target
        with np.errstate(invalid="ignore", divide="ignore"):
            start = target.coordinates.from_parameters(parameters[None])[0]
        with suppress(NoPrediction, _KnownMode):
            if not self._is_allowed(start):
                return
            self._log_density_at_start = self._parts_at(start[None])[0].log_density
            has_black_box = target.black_box_likelihoods or target.context.posterior.prior.external
            search = Search.from_residuals(
                target.prior,
                self._gaussian_priors,
                self._residuals,
                self._n_residuals,
                self._black_box_chi2 if has_black_box else None,
                start,
            )
            # A precise search expands the black box again for as long as that gains anything.
            fit = search.run(start, precise=True)
            # This χ² bounds the region that holds all of a Gaussian's mass but that tail.
            self._stop_if_known(fit.mean, max_chi2=2 * log_post_drop(len(start), _KNOWN_MODE_TAIL))
            gaussian = fit.with_added_precision(self._other_priors)
            self._note_maximum(gaussian, self._parts_at(fit.mean[None])[0].log_density)

    def _is_allowed(self, point: Array) -> bool:
        """Return whether a point lies within the bounds, and the posterior is not zero there."""
        if not self._unwrapped_prior.contains(point[None])[0]:
            return False
        return bool(self._parts_at(point[None])[0].log_density > -np.inf)

    def _note_maximum(self, gaussian: GaussianApproximation, log_density: float) -> None:
        """Add a maximum to the modes. Of two with no valley between them, only the higher stays."""
        is_unconstrained = (gaussian.errors == np.inf) & self._unwrapped_prior.is_of_kind(None)
        self.unconstrained_names = list(compress(gaussian.names, is_unconstrained))
        if log_density == -np.inf or self.unconstrained_names:
            return
        # The fit's root R of the precision RᵀR has a row for each residual. A triangle is smaller.
        triangle = np.linalg.qr(gaussian.root).R
        mode = _Mode(GaussianApproximation(gaussian.names, gaussian.mean, triangle), log_density)
        for index, other in enumerate(self._all_modes):
            between = gaussian.mean + np.outer([1 / 3, 2 / 3], other.gaussian.mean - gaussian.mean)
            lowest = min(parts.log_density for parts in self._evaluate_once(between))
            if lowest > min(log_density, other.log_density) - _LEAST_VALLEY:
                if log_density > other.log_density:
                    self._all_modes[index] = mode
                return
        self._all_modes.append(mode)

    def _residuals(self, points: Array) -> Array:
        """Return the likelihoods' residuals at the points, (n_points, n_residuals)."""
        return np.array([parts.residuals for parts in self._parts_at(points)])

    def _black_box_chi2(self, points: Array) -> Array:
        """Return the black box's χ², (n_points, 1). External priors alone take no call."""
        if self._target.black_box_likelihoods:
            return np.array([[parts.black_box_chi2] for parts in self._parts_at(points)])
        prior = self._target.context.posterior.prior
        parameters = self._target.coordinates.to_parameters(points)
        chi2 = [term.chi2_at(parameters, prior.names) for term in prior.external.values()]
        return np.sum(chi2, 0)[:, None]

    def _parts_at(self, points: Array) -> list[_PosteriorParts]:
        """Evaluate a fit's next points, which lie close together.

        Each point is evaluated only once. Before any new call, this raises `_KnownMode` if a known
        mode's Gaussian gives the first point a χ² below n_params. It also does so in place of a
        black box's expansion, which is dear, within such a mode's bowl (see `_BOWL_FACTOR`).
        """
        if not self._evaluate_once.has_all(points):
            n_params = len(points[0])
            self._stop_if_known(points[0], max_chi2=n_params)
            if self._evaluate_once.has_all(points[:1]):  # An expansion starts with its centre.
                self._stop_if_in_bowl(points[0])
        return self._evaluate_once(points)

    def _evaluate(self, points: Array) -> Iterator[_PosteriorParts]:
        """Call the posterior at the points, and return its parts at each."""
        evaluations = self._target.evaluate(points)
        log_densities = evaluations.log_posterior(self._target.prior)
        return map(
            _PosteriorParts, evaluations.residuals, evaluations.black_box_chi2, log_densities
        )

    def _stop_if_known(self, point: Array, max_chi2: float) -> None:
        """Raise `_KnownMode` if a known mode's Gaussian gives the point a χ² below `max_chi2`."""
        for mode in self._all_modes:
            if mode.gaussian.chi2(self._nearest_image(point, mode)) < max_chi2:
                raise _KnownMode

    def _stop_if_in_bowl(self, point: Array) -> None:
        """Raise `_KnownMode` if a fit has climbed to a point in a known mode's bowl.

        A start does not count, since from far away all modes may look alike.
        """
        if self._evaluate_once(point[None])[0].log_density <= self._log_density_at_start:
            return
        for mode in self._all_modes:
            image = self._nearest_image(point, mode)
            halfway = (image + mode.gaussian.mean) / 2
            if self._falls_as_gaussian(image, mode) and self._falls_as_gaussian(halfway, mode):
                raise _KnownMode

    def _falls_as_gaussian(self, point: Array, mode: _Mode) -> bool:
        """Return whether ln P at a point is about as far below a mode as its Gaussian says."""
        fall = mode.log_density - self._evaluate_once(point[None])[0].log_density
        expected_fall = mode.gaussian.chi2(point) / 2
        return bool(expected_fall / _BOWL_FACTOR < fall < expected_fall * _BOWL_FACTOR)

    def _nearest_image(self, point: Array, mode: _Mode) -> Array:
        """Return a point with each periodic parameter moved by whole periods towards a mode."""
        return nearest_to(mode.gaussian.mean, point, self._target.coordinates.periods)
