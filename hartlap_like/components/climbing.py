"""Find the modes of a slow posterior, with the one fitter."""

import logging
import math
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Array
from ..experiment.curvature import Expander
from ..experiment.fitting import Fitter, NoPrediction
from ..experiment.peak import climb
from ..experiment.priors import Priors, Pull, centre_within
from ..experiment.problem import Parts, Problem
from ..sampling.priors import QuickPriors
from ..sampling.surrogate import Mode, log_posterior
from .ledger import Ledger
from .parameters import reference_distributions

_STARTS, _MOST_BATCHES = 8, 16
_NEGLIGIBLE = 9  # in ln of a mode's mass. Its estimate is rough, so this is generous


class _Arrived(Exception):
    """A climb has come to a mode that is known."""


def find_modes(
    model: Any, ledger: Ledger, rng: np.random.Generator, log: logging.Logger
) -> tuple[list[Mode], Array]:
    """Those that matter, and a rough ln of the mass of each; none if no climb gets anywhere.

    Parameters with neither a `ref` nor a Gaussian prior start from several points. Where there
    are several modes there may be more, so the starts grow as the square of their number.
    """
    priors, references = model.prior.pdf, reference_distributions(model)
    centre = np.array(list(map(centre_within, references, priors)))
    loose = [
        i
        for i, (ref, prior) in enumerate(zip(references, priors, strict=True))
        if ref is prior and "norm" not in prior.dist.name
    ]
    climber = _Climber(model, ledger)
    if not loose:
        climber.from_point(centre)
    varied, starts = loose or list(range(len(priors))), 0
    while starts < _STARTS * _batches(int(climber.matter().sum()), bool(loose)):
        starts += _STARTS
        for quantiles in stats.qmc.LatinHypercube(len(varied), seed=rng).random(_STARTS):
            start = centre.copy()
            start[varied] = [
                references[i].ppf(0.05 + 0.9 * q) for i, q in zip(varied, quantiles, strict=True)
            ]
            if loose or not climber.modes:
                climber.from_point(start)
    kept = climber.matter()
    modes, masses = list(compress(climber.modes, kept)), np.array(climber.masses)[kept]
    if len(modes) > 1:
        log.warning(
            "The climbs found %d modes from %d starts. One with a small basin may be missed: "
            "compare seeds.",
            len(modes),
            starts,
        )
    elif modes:
        log.info("The climb found one mode.")
    return modes, masses


def _batches(n_modes: int, loose: bool) -> int:
    """Of starts, once so many modes are known."""
    return min(math.ceil(0.75 * n_modes**2), _MOST_BATCHES) * loose if n_modes else 3


class _Climber:
    """Works in the sampler's coordinates, where an angle has no bounds."""

    def __init__(self, model: Any, ledger: Ledger) -> None:
        self._ledger, coordinates = ledger, ledger.coordinates
        self._quick = quick = QuickPriors(model.prior.pdf, coordinates)
        distributions = [
            stats.uniform(low - 20 * period, high - low + 40 * period) if period or log else prior
            for prior, low, high, period, log in zip(
                model.prior.pdf,
                quick.low,
                quick.high,
                coordinates.periods,
                coordinates.logarithmic,
                strict=True,
            )
        ]
        self._priors = Priors(distributions)
        centres, precision = self._priors.as_gaussians
        precision = np.where(coordinates.periods > 0, 12 / (quick.high - quick.low) ** 2, precision)
        self._priors.as_gaussians = centres, precision
        # A prior of another shape pulls as the Gaussian that resembles it.
        gaussian = quick.precision > 0
        rows = np.diag(
            np.sqrt(np.where(gaussian, quick.precision, precision * self._priors.shaped))
        )
        self._pull = Pull(rows, rows @ np.where(gaussian, quick.centres, centres))
        self._bounds = np.diag(np.sqrt(precision * ~self._priors.shaped))
        self._known: dict[bytes, tuple[Array, float, float]] = {}
        self.modes: list[Mode] = []
        self.masses: list[float] = []

    def matter(self) -> np.ndarray:
        """Which modes do."""
        return np.array(self.masses) > max(self.masses, default=0) - _NEGLIGIBLE

    def from_point(self, parameters: Array) -> None:
        """Climb, and note the mode if it is new."""
        ledger, d = self._ledger, len(parameters)
        with np.errstate(invalid="ignore", divide="ignore"):
            start = ledger.coordinates.of(parameters[None])
        size = sum(shape.size for shape in ledger.shapes)
        names = [f"parameter {index}" for index in range(d)]
        problem = Problem(
            names, d, self._parts, self._priors, start, False, True, lambda point: None, shared=True
        )
        fitter = Fitter(problem, np.ones(size))
        with suppress(NoPrediction, _Arrived):
            if not (self._priors.contain(start)[0] and self._values(start)[0][2] > -np.inf):
                return
            if ledger.hides:
                expand = Expander(
                    [self._hidden_cost],
                    [np.arange(d)],
                    self._priors,
                    lambda count: None,
                    self._values,
                )
                fit, expansions = climb(
                    fitter,
                    start[0],
                    np.zeros(size),
                    np.asarray,
                    self._pull,
                    expand,
                    np.ones(1),
                    slow=True,
                    thorough=True,
                )
            else:
                fit, expansions = fitter.fit(np.zeros(size), np.asarray, self._pull), []
            rows = np.vstack(
                [fit.derivatives.T, self._pull.rows, self._bounds, *(q.rows() for q in expansions)]
            )
            self._stop_if_known(fit.point, d + 4)
            height = self._values(fit.point[None])[0][2]
            if height > -np.inf:
                self._note(Mode(fit.point, np.linalg.qr(rows).R), height)

    def _note(self, mode: Mode, height: float) -> None:
        """Of two peaks with no valley between them, only the higher is a mode."""
        mass = height - np.log(np.abs(mode.rows.diagonal())).sum()
        for number, other in enumerate(self.modes):
            between = mode.point + np.outer([0.35, 0.65], other.point - mode.point)
            *valley, top = (each[2] for each in self._evaluated(np.vstack([between, other.point])))
            if min(valley) > min(height, top) - 1:
                if height > top:
                    self.modes[number], self.masses[number] = mode, mass
                return
        self.modes.append(mode)
        self.masses.append(mass)

    def _parts(self, points: Array) -> Parts:
        size = sum(shape.size for shape in self._ledger.shapes)
        residuals = np.array([each[0] for each in self._values(points)]) if size else points[:, :0]
        return residuals, residuals[:0]

    def _hidden_cost(self, point: Array) -> float:
        return self._values(point[None])[0][1]

    def _values(self, points: Array) -> list[tuple[Array, float, float]]:
        """`_evaluated`, unless that would spend calls at a mode that is known."""
        if any(point.tobytes() not in self._known for point in points):
            self._stop_if_known(points[0], len(points[0]))
        return self._evaluated(points)

    def _evaluated(self, points: Array) -> list[tuple[Array, float, float]]:
        """At each row: the residuals, the hidden cost and ln P."""
        if new := {p.tobytes(): p for p in points if p.tobytes() not in self._known}:
            found = self._ledger.parts(np.array(list(new.values())))
            heights = log_posterior(
                found.at(self._ledger.coordinates.wrapped(found.points)), self._quick
            )
            self._known |= zip(
                new, zip(found.residuals, found.hidden_cost, heights, strict=True), strict=True
            )
        return [self._known[point.tobytes()] for point in points]

    def _stop_if_known(self, point: Array, within: float) -> None:
        periods = self._ledger.coordinates.periods
        for mode in self.modes:
            turns = np.round((point - mode.point) / np.where(periods > 0, periods, np.inf))
            if mode.distances((point - turns * periods)[None])[0] < within:
                raise _Arrived
