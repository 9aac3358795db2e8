"""How walkers move. Each move updates one half of the ensemble at a time, given the other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import emcee
import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError, one_of, positive_number
from .clustering import fit_mixture
from .mixtures import TMixture, single_component

NAMES = ("de", "stretch", "student_t", "learned_t")
_DE, _LEARNED = 0, 3
_MOST_FAST_STEPS = 10
_LOCAL = np.array([True, True, False, False])
# The least weights under tuning. Only differential evolution can leave a poor start or a tail.
_FLOORS = np.array([0.05, 0.0, 0.03, 0.03])


class _HalfAtOnce(emcee.moves.RedBlueMove):
    """emcee's red-blue update without its loops over walkers, and with a tally of progress."""

    tally: Array  # calls, and the sum of their mean squared jumps
    fixed_halves = False

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Any]:
        before = state.coords.copy(order="F")
        self.setup(before)
        order = (
            np.arange(len(before)) if self.fixed_halves else model.random.permutation(len(before))
        )
        halves = order[: len(order) // 2], order[len(order) // 2 :]
        accepted = np.zeros(len(order), dtype=bool)
        # On rows as short as these, `take` is many times quicker than an index.
        for moving, others in (halves, halves[::-1]):
            points, log_ratio = self.get_proposal(
                state.coords.take(moving, 0), [state.coords.take(others, 0)], model.random
            )
            log_prob, rows = model.compute_log_prob_fn(points)
            log_ratio += log_prob - state.log_prob[moving]
            won = np.flatnonzero(log_ratio > -model.random.standard_exponential(len(moving)))
            moved = moving[won]
            state.coords[moved], state.log_prob[moved] = points.take(won, 0), log_prob[won]
            state.blobs[moved], accepted[moved] = rows.take(won, 0), True
        jumps = np.subtract(state.coords, before, order="F") ** 2 / before.var(axis=0)
        self.tally += 1, jumps.mean()
        return state, accepted


class Stretch(_HalfAtOnce, emcee.moves.StretchMove):
    """Goodman and Weare's move along the line to another walker."""


class DifferentialEvolution(_HalfAtOnce):
    """A step along the difference of two other walkers (ter Braak 2006).

    Its scale is the best for a Gaussian, spread so that curved ridges get short steps. One step in
    twenty takes the whole difference, which carries a walker between modes. It alone may
    cross the cut of an angle.
    """

    def __init__(self, wrap: Callable[[Array], Array] = np.asarray) -> None:
        super().__init__()
        self._wrap = wrap

    def get_proposal(self, s: Array, c: list[Array], random: Any) -> tuple[Array, Array]:
        n, (others, d) = len(s), self._directions(c[0])
        first = random.randint(len(others), size=n)
        second = (first + random.randint(1, len(others), size=n)) % len(others)
        scale = 2.38 / np.sqrt(2 * d) * np.exp(0.4 * random.standard_normal(n) - 0.1)
        scale[random.random_sample(n) < 0.05] = 1
        return self._wrap(
            s + scale[:, None] * (others.take(first, 0) - others.take(second, 0))
        ), np.zeros(n)

    def _directions(self, others: Array) -> tuple[Array, int]:
        """Points whose differences are the steps, and the dimension that they span."""
        return others, others.shape[1]


class InBlock(DifferentialEvolution):
    """A step of the `fast` parameters alone; or of the slow ones, which take the fast ones along.

    The other walkers tell how the fast ones follow the slow ones.
    """

    def __init__(self, wrap: Callable[[Array], Array], fast: Mask, *, alone: bool) -> None:
        super().__init__(wrap)
        self._fast, self._alone = fast, alone

    def _directions(self, others: Array) -> tuple[Array, int]:
        centred = others - others.mean(axis=0)
        basis = np.linalg.qr(centred[:, ~self._fast])[0]
        own = (centred - basis @ (basis.T @ centred)) * self._fast
        return (own, self._fast.sum()) if self._alone else (centred - own, (~self._fast).sum())


class ThenFast(emcee.moves.Move):
    """A move, and after it some steps of the fast parameters, which find the theory in its cache.

    The halves are fixed, so that each walker stays on one rank.
    """

    def __init__(self, move: _HalfAtOnce, wrap: Callable[[Array], Array], fast: Mask) -> None:
        quick = InBlock(wrap, fast, alone=True)
        quick.tally = np.zeros(2)
        self._moves = [move, *[quick] * min(2 * int(fast.sum()), _MOST_FAST_STEPS)]
        move.fixed_halves = quick.fixed_halves = True

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Any]:
        return state, [move.propose(model, state)[1] for move in self._moves][0]  # noqa: RUF015


class StudentT(_HalfAtOnce):
    """An independent draw from a `TMixture`.

    That has the given `moments`, or else those of the other half of the ensemble.
    """

    def __init__(self, moments: Array | None = None) -> None:
        super().__init__()
        self._fixed = None if moments is None else _density(moments)

    def get_proposal(self, s: Array, c: list[Array], random: Any) -> tuple[Array, Array]:
        density = self._fixed or _density(single_component(c[0]))
        if density is None:  # staying put is a valid move, since only the others decide on it
            return s, np.full(len(s), -np.inf)
        points = density.draw(len(s), random)
        old, new = density.log_density(np.concatenate([s, points])).reshape(2, -1)
        return points, old - new


def _density(moments: Array) -> TMixture | None:
    try:
        return TMixture(moments)
    except np.linalg.LinAlgError:
        return None


@dataclass
class Mixture:
    """The moves' weights, in the order of `NAMES`, and what they have learnt.

    Attributes:
        tuned: whether tuning may change the weights.
        moments: those of `learned_t`; empty at first, when it acts as `student_t`.
        tallies: for each move, its calls and jumps since the last tuning.
        jumps: for each move, its last known mean squared jump, in units of the variance.
    """

    weights: Array
    tuned: bool
    moments: Array = field(default_factory=lambda: np.empty(0))
    tallies: Array = field(default_factory=lambda: np.zeros((len(NAMES), 2)))
    jumps: Array = field(default_factory=lambda: np.zeros(len(NAMES)))

    @classmethod
    def parse(cls, option: Any) -> "Mixture":
        """Interpret the option `moves`."""
        if option is None:
            return cls(np.array([0.5, 0.0, 0.25, 0.25]), tuned=True)
        if not isinstance(option, Mapping):
            names = option if isinstance(option, list | tuple) else [option]
            option = {str(name): 1 for name in names}
        weights = np.zeros(len(NAMES))
        for name, weight in option.items():
            if "snooker" in str(name).lower():
                raise InputError("moves: emcee's snooker move samples a wrong posterior. Use de.")
            index = NAMES.index(one_of("move", name, NAMES))
            weights[index] = positive_number(f"moves: the weight of {name}", weight)
        if not weights[_LOCAL].any():
            raise InputError(
                "moves: Student-t moves alone never leave a poor start. Add de or stretch."
            )
        return cls(weights / weights.sum(), tuned=False)

    def __str__(self) -> str:
        return ", ".join(f"{n} {w:.0%}" for n, w in zip(NAMES, self.weights, strict=True) if w)

    @property
    def learns(self) -> bool:
        """Whether `learned_t` is among the moves."""
        return bool(self.weights[_LEARNED])

    def local(self) -> "Mixture":
        """Without the independent draws, and with no effect on tuning."""
        return Mixture(self.weights * _LOCAL, tuned=False)

    def moves(
        self, wrap: Callable[[Array], Array] = np.asarray, fast: Mask | None = None
    ) -> list[tuple[emcee.moves.Move, float]]:
        """The moves with their weights, as emcee takes them."""
        blocked = fast is not None and fast.any()
        step = (
            InBlock(wrap, fast, alone=False)
            if blocked and fast is not None
            else DifferentialEvolution(wrap)
        )
        moves = [step, Stretch(), StudentT(), StudentT(self.moments if self.moments.size else None)]
        for move, tally in zip(moves, self.tallies, strict=True):
            move.tally = tally
        whole = [
            ThenFast(move, wrap, fast) if blocked and fast is not None else move for move in moves
        ]
        return [(move, w) for move, w in zip(whole, self.weights, strict=True) if w]

    def retuned(self, chain: Array) -> tuple["Mixture", float]:
        """The mixture that suits a chain of −ln P and points, and how much faster it should be."""
        calls, total = self.tallies.T
        jumps = np.where(calls > 0, total / np.maximum(calls, 1), self.jumps)
        weights, gain = self.weights, 1.0
        if self.tuned and jumps.any():
            merit = (jumps / jumps.max()) ** 4
            # Independent draws that are always accepted jump by 2. The further they fall short,
            # the likelier are places where they stick.
            floors = _FLOORS.copy()
            floors[_DE] = np.clip(0.5 - 0.35 * jumps.max(), _FLOORS[_DE], None)
            weights = floors + (1 - floors.sum()) * merit / merit.sum()
            gain = float(weights @ jumps / (self.weights @ jumps))
        moments = fit_mixture(chain[:, :, 1:], chain[:, :, 0]) if self.learns else self.moments
        return Mixture(weights, self.tuned, moments, jumps=jumps), gain
