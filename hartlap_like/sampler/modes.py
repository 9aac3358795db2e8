"""The first stage: find the posterior's modes, by the one search, from several starts."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..arrays import Array
from ..errors import InputError, listing
from ..findings import Finding, report
from ..mcmc.convergence import depth
from ..model.memo import Memo
from ..optimize.derivatives import NoPrediction
from ..optimize.maximise import Search
from ..stats.gaussian import GaussianApproximation
from .state import Context, SamplerState
from .target import CachedTarget

_STARTS = 8  # in a batch, which is a Latin hypercube (McKay, Beckman & Conover 1979)
_BATCHES_IF_NONE, _MOST_BATCHES = 3, 16  # before a search that finds nothing, or ever more, ends
_OUTER = 0.05  # of each reference's two tails, in which no fit starts
_NEGLIGIBLE = 9  # in ln of a mode's mass. Its estimate is rough, so this is generous
_VALLEY = 1  # in ln P: a shallower dip between two maxima does not part them
_KEPT_RESULTS = 8  # of the slow components: a fit returns to its last few points


class _Mode(NamedTuple):
    gaussian: GaussianApproximation
    log_density: float

    @property
    def log_mass(self) -> float:
        return self.log_density + self.gaussian.log_volume


class _KnownMode(Exception):
    """A fit has come to a mode that an earlier one found."""


def find_modes(state: SamplerState, context: Context, rng: np.random.Generator) -> SamplerState:
    """With the modes that matter; none if no fit gets anywhere.

    Parameters with neither a `ref` nor a Gaussian prior start from several points. Where there
    are several modes there may be more, so the starts grow as the square of their number.
    """
    # A curvature returns to its first points too. The chain will keep two for each walker.
    s = int(context.posterior.slow.sum())
    context.cache.keep_results(_KEPT_RESULTS + min(s * (s + 1), 2 * context.options.n_walkers))
    prior, search = context.posterior.prior, _ModeFinder(CachedTarget(context, state.coordinates))
    unplaced = np.array([reference is None for reference in prior.references])
    loose = np.flatnonzero(unplaced & ~prior.are("norm", "truncnorm", "halfnorm", "lognorm"))
    if not len(loose):
        search.start_from(prior.start)
    varied, batches = loose if len(loose) else np.arange(len(prior.names)), 0
    while batches < _batches(len(search.modes), bool(len(loose))):
        # If no start near `ref` leads anywhere, that may lie beyond a cut.
        source = (
            replace(prior, references=[None] * len(prior.names))
            if batches and not search.modes
            else prior
        )
        batches += 1
        for quantiles in stats.qmc.LatinHypercube(len(varied), seed=rng).random(_STARTS):
            start = prior.start.copy()
            for index, quantile in zip(varied, _OUTER + (1 - 2 * _OUTER) * quantiles, strict=True):
                start[index] = source.reference(index).ppf(quantile)
            if len(loose) or not search.modes:
                search.start_from(start)
    modes = search.modes
    if not modes and search.unconstrained:
        raise InputError(
            f"nothing constrains {listing(search.unconstrained)}, so the posterior has no finite "
            "integral. Give a prior with bounds, or fix one."
        )
    if not modes:
        text = "No fit reached a mode, so the plain moves start from `ref` or the prior."
        report(Finding("no-mode", text), context.log)
        return state
    if len(modes) > 1:
        text = f"The fits found {len(modes)} modes from {batches * _STARTS} starts."
        report(Finding("several-modes", text), context.log)
    else:
        context.log.info("The fits found one mode, in %d calls.", context.cache.slow_calls)
    coordinates = state.coordinates.around(np.array([mode.gaussian.mean for mode in modes]))
    return SamplerState(
        coordinates,
        [mode.gaussian.centred_at(coordinates.wrapped(mode.gaussian.mean)) for mode in modes],
        special.softmax([mode.log_mass for mode in modes]),
    )


def _batches(n_modes: int, loose: bool) -> int:
    """Of starts, once so many modes are known."""
    if not n_modes:
        return _BATCHES_IF_NONE
    return min(math.ceil(0.75 * n_modes**2), _MOST_BATCHES) if loose else 0


class _ModeFinder:
    """Fits in the walkers' coordinates. The residuals are the model, and the data are zero."""

    def __init__(self, target: CachedTarget) -> None:
        self._target, prior = target, target.prior
        self._size = sum(term.size for term in target.terms)
        self._evaluated, self._found = Memo(self._evaluate), list[_Mode]()
        self.unconstrained: list[str] = []
        # A prior of another shape enters as the Gaussian that resembles it.
        shaped = prior.shaped & (prior.periods == 0)
        self._gaussian = prior.as_gaussian(shaped)
        self._bounds = prior.information(~shaped)
        self._prior = prior.unwrapped

    @property
    def modes(self) -> list[_Mode]:
        """Those that matter."""
        least = max((mode.log_mass for mode in self._found), default=0) - _NEGLIGIBLE
        return [mode for mode in self._found if mode.log_mass > least]

    def start_from(self, parameters: Array) -> None:
        """Fit, and note the mode if it is new."""
        with np.errstate(invalid="ignore", divide="ignore"):
            start = self._target.coordinates.of(parameters[None])
        prior, d = self._prior, len(parameters)
        with suppress(NoPrediction, _KnownMode):
            if not (prior.contains(start)[0] and self._values(start)[0].log_density > -np.inf):
                return
            target = self._target
            has_rest = target.hidden_likelihoods or target.context.posterior.prior.external
            rest = self._hidden_chi2 if has_rest else None
            search = Search.of_residuals(
                target.prior, self._gaussian, self._residuals, self._size, rest, start[0]
            )
            fit = search.run(start[0], precise=True)
            self._stop_if_known(fit.mean, 2 * depth(d, 0.1))
            self._note(fit.given(self._bounds), self._values(fit.mean[None])[0].log_density)

    def _note(self, gaussian: GaussianApproximation, log_density: float) -> None:
        """Of two maxima with no valley between them, only the higher is a mode."""
        unbounded = (gaussian.errors == np.inf) & self._prior.are(None)
        self.unconstrained = list(compress(gaussian.names, unbounded))
        if log_density == -np.inf or self.unconstrained:
            return
        square = GaussianApproximation(gaussian.names, gaussian.mean, np.linalg.qr(gaussian.root).R)
        mode = _Mode(square, log_density)
        for number, other in enumerate(self._found):
            between = square.mean + np.outer([1 / 3, 2 / 3], other.gaussian.mean - square.mean)
            valley = min(each.log_density for each in self._evaluated(between))
            if valley > min(log_density, other.log_density) - _VALLEY:
                self._found[number] = max(other, mode, key=lambda each: each.log_density)
                return
        self._found.append(mode)

    def _residuals(self, points: Array) -> Array:
        return np.array([values.residuals for values in self._values(points)])

    def _hidden_chi2(self, points: Array) -> Array:
        """External priors alone take no call of a theory."""
        if self._target.hidden_likelihoods:
            return np.array([[each.hidden_chi2] for each in self._values(points)])
        prior = self._target.context.posterior.prior
        parameters = self._target.coordinates.parameters(points)
        return np.sum(
            [term.chi2_at(parameters, prior.names) for term in prior.external.values()], 0
        )[:, None]

    def _values(self, points: Array) -> list["_Values"]:
        """Unless that would spend calls within the bulk of a mode that is known."""
        if not self._evaluated.knows(points):
            self._stop_if_known(points[0], len(points[0]))
        return self._evaluated(points)

    def _evaluate(self, points: Array) -> Iterator["_Values"]:
        found = self._target.evaluate(points)
        log_densities = found.log_posterior(self._target.prior)
        return map(_Values, found.residuals, found.hidden_chi2, log_densities)

    def _stop_if_known(self, point: Array, chi2: float) -> None:
        periods = self._target.coordinates.periods
        for mode, _ in self._found:
            turns = np.round((point - mode.mean) / np.where(periods > 0, periods, np.inf))
            if mode.chi2(point - turns * periods) < chi2:
                raise _KnownMode


class _Values(NamedTuple):
    residuals: Array
    hidden_chi2: float
    log_density: float
