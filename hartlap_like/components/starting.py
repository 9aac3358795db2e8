"""Where the walkers start."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from emcee import walkers_independent
from scipy import special

from ..arrays import Array
from ..errors import InputError
from ..sampling.coordinates import Coordinates
from ..sampling.guide import Guide
from ..sampling.moves import Mixture
from ..sampling.priors import QuickPriors
from ..sampling.run import Run
from ..sampling.sharing import Map
from ..sampling.surrogate import Mode
from ..sampling.training import Training, laplace_draws
from .climbing import find_modes
from .ledger import Ledger
from .parameters import hidden_error, reference_distributions

_TRIES_A_WALKER = 1000
_FAILURES_A_PARAMETER = 20  # with no success at all, before a failing code is given up


def coordinates_of(model: Any) -> Coordinates:
    """Logarithms under log-uniform priors, and angles for periodic parameters."""
    priors, entries = model.prior.pdf, model.parameterization.sampled_params_info().values()
    low, high = np.transpose([prior.support() for prior in priors]).astype(float)
    periodic = np.array([bool(entry.get("periodic")) for entry in entries])
    logarithmic = ~periodic & [prior.dist.name in ("loguniform", "reciprocal") for prior in priors]
    origins = np.where(periodic, low, [prior.kwds.get("loc", 0) for prior in priors] * logarithmic)
    return Coordinates(logarithmic, origins, np.where(periodic, high - low, 0), origins * periodic)


@dataclass
class PeakStart:
    """Starts a slow run from its modes, with a surrogate if it is given the `ess` to learn for."""

    model: Any
    ledger: Ledger
    rng: np.random.Generator
    log: logging.Logger
    spread: Map

    def run(self, n_walkers: int, mixture: Mixture, ess: int | None) -> Run:
        """A run at step 0."""
        ledger, seed = self.ledger, self.rng.integers(2**32, size=4)
        ledger.coordinates = coordinates_of(self.model)
        modes, masses = find_modes(self.model, ledger, self.rng, self.log)
        if not modes:
            drawn = starting_rows(self.model, ledger.rows, n_walkers, self.rng)
            self.log.warning(
                "No climb reached a peak, so the plain moves start from `ref` or the prior."
            )
            return Run.start(drawn, ledger.coordinates, mixture, seed, self.log)
        ledger.coordinates = ledger.coordinates.around(np.array([mode.point for mode in modes]))
        modes = [Mode(ledger.coordinates.wrapped(mode.point), mode.rows) for mode in modes]
        guide, rows = self._learnt(modes, n_walkers, ess) if ess else (None, None)
        if rows is None:
            rows = self._near(modes, masses, n_walkers)
        run = Run.start(rows, ledger.coordinates, mixture, seed, self.log)
        run.start_at_peak(modes, special.softmax(masses), guide)
        return run

    def again(self, run: Run, ess: int | None) -> None:
        """Set a run's rows aside, and learn from all evaluations; without `ess`, go on unguided."""
        assert run.guide is not None
        self.log.warning(
            "The surrogate does badly: its proposals are worth %.0f%% of their number. The rows so "
            "far are set aside, and the run %s.",
            *(
                100 * run.guide.efficiency,
                "learns it again" if ess else "goes on with the plain moves",
            ),
        )
        guide, rows = (
            self._learnt(run.guide.surrogate.modes, len(run.rows), ess) if ess else (None, None)
        )
        run.restart(run.rows if rows is None else rows, guide)

    def _learnt(
        self, modes: Sequence[Mode], n_walkers: int, ess: int
    ) -> tuple[Guide | None, Array | None]:
        priors = QuickPriors(self.model.prior.pdf, self.ledger.coordinates)
        training = Training(self.ledger, priors, modes, self.rng, self.log, self.spread)
        try:
            if training.run(ess) and training.surrogate:
                guide, points = Guide.of(
                    training.surrogate, training.clouds, 8 * n_walkers, self.rng, self.spread
                )
                heights, rows = self._until_finite(points, n_walkers)
                if np.count_nonzero(finite := heights > -np.inf) == n_walkers:
                    guide.expect(points[: len(heights)], heights)
                    return guide, rows[finite]
        except np.linalg.LinAlgError:  # its points have collapsed, which is said below
            pass
        self.log.warning(
            "The surrogate does badly on this posterior, so the run goes on with the plain moves."
        )
        return None, None

    def _near(self, modes: Sequence[Mode], masses: Array, n_walkers: int) -> Array:
        """Walkers from the modes' curvature, closer in wherever that fails."""
        priors = QuickPriors(self.model.prior.pdf, self.ledger.coordinates)
        shares = special.softmax(masses)
        counts = np.maximum(np.round(shares * n_walkers), 1).astype(int)
        counts[shares.argmax()] += n_walkers - counts.sum()
        found = []
        for mode, count in zip(modes, counts, strict=True):
            points = laplace_draws(mode, max(count, 0), 0.8, priors, self.rng)
            peak, *_ = self._heights(mode.point[None])[0]
            heights, rows = self._heights(points)
            for _ in range(30):
                if not (low := ~(heights > peak - 10 - 1.5 * len(mode.point))).any():
                    break
                points[low] = (points[low] + mode.point) / 2
                heights[low], rows[low] = self._heights(points[low])
            found.append(rows)
        rows = np.vstack(found)[:n_walkers]
        if not np.isfinite(rows[:, 1]).all():
            return starting_rows(self.model, self.ledger.rows, n_walkers, self.rng)
        return self.rng.permutation(rows)

    def _heights(self, points: Array) -> tuple[Array, Array]:
        coordinates = self.ledger.coordinates
        rows = self.ledger.rows(coordinates.parameters(points))
        return coordinates.log_volume(points) - rows[:, 1], rows

    def _until_finite(self, points: Array, count: int) -> tuple[Array, Array]:
        """`_heights` of the first points, until the posterior is not zero at so many."""
        heights, rows = self._heights(points[:count])
        while len(heights) < len(points) and (lacking := count - np.sum(heights > -np.inf)):
            more = self._heights(points[len(heights) :][:lacking])
            heights, rows = np.r_[heights, more[0]], np.vstack([rows, more[1]])
        return heights, rows


def starting_rows(
    model: Any, evaluate: Callable[[Array], Array], n_walkers: int, rng: np.random.Generator
) -> Array:
    """Rows of the chain for walkers drawn from `ref`, each with a finite posterior."""
    distributions = reference_distributions(model)
    found: list[Array] = []
    failed: list[Array] = []
    patience = _FAILURES_A_PARAMETER * len(distributions)
    for _ in range(_TRIES_A_WALKER):
        size = max(n_walkers - len(found), n_walkers // 4)
        if not found and 0 < len(failed) < patience:
            size = min(size, max(patience - len(failed), n_walkers // 4))
        points = np.column_stack([d.rvs(size, random_state=rng) for d in distributions])
        rows = evaluate(points)
        found += list(rows[np.isfinite(rows[:, 1])])
        if len(found) >= n_walkers:
            break
        if not found and len(failed) < patience:
            failed += [point for point in points if model.logprior(point) > -np.inf]
            if len(failed) >= patience:
                _give_up_on_a_failing_code(model, failed)
    else:
        raise InputError(
            f"only {len(found)} of {n_walkers} walkers found a point with a finite posterior. Set "
            "each `ref` inside the prior, where the likelihood is not zero; `stop_at_error: true` "
            "shows any error that a theory code hides."
        )
    rows = np.array(found[:n_walkers])
    if not walkers_independent(coordinates_of(model).of(rows[:, 2 : 2 + len(distributions)])):
        raise InputError("the walkers all start on one line or value. Give each `ref` a width.")
    return rows


def _give_up_on_a_failing_code(model: Any, failed: list[Array]) -> None:
    """Only a likelihood that returns zero by itself, with no theory to wait for, is tried on."""
    cause = hidden_error(model, failed[-1])
    if cause or model.theory:
        raise InputError(
            f"the likelihood is zero at all {len(failed)} points tried"
            + (f", at the last one since {cause}" if cause else "")
            + ". Repair that, or set each `ref` where the model works; `stop_at_error: true` shows "
            "a traceback."
        )
