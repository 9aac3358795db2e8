"""The surrogate transition method (Liu 2001), also known as delayed acceptance.

Each walker takes many reversible steps on a cheap density q, and where it ends is accepted with the
probability P(new) q(old) / [P(old) q(new)]. That is exact whatever q is (Liu 2001, section 9.4;
Christen & Fox 2005). A tail that the surrogate lacks would only be found too rarely, so q is a
defensive mixture (Hesterberg 1995) in which two wider densities probe beyond it. The importance
weights P/q of all proposals then show whether q can be trusted.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..mcmc.convergence import depth
from ..mcmc.ensemble import Evaluate, log_densities
from ..mcmc.mixtures import TMixture
from ..mcmc.state import ChainState
from ..parallel import Map
from ..stats.weights import WeightSums
from .metropolis import Density, MetropolisKernel, explore, regular_component
from .particles import Particles, population
from .parts import in_parts
from .straightening import Straightening
from .surrogate import Surrogate

_SHARES = np.array(
    [0.93, 0.04, 0.03]
)  # of the surrogate, its tempered form, and a mixture like that
_WIDE_DRAWS = 0.15  # the share of the inner draws from that mixture: twice what q has beyond
_LEAST_MODE_SHARE = 0.02  # of the inner draws, since a mode's mass is only an estimate
_FEWEST_STEPS, _MOST_STEPS = 64, 1024  # independent ones on q, for each proposal
_ADDED_SHARE = 0.02  # of the inner draws, for a tail that they lacked
_MOST_DRAWN = 128  # components of those draws, so that their adaptation ends
_LOCAL_STEPS = 8  # one short step for so many of those
_LEAST_EFFICIENCY = 0.2  # below it, walkers stick for so long that starting again is quicker
_LACKING = 2.5  # ln of a weight at which a short chain sees a region too rarely to weigh it
_GOOD_EFFICIENCY, _GOOD_REJECTION = 0.8, 0.09  # which a refit would hardly improve on
_COST_OF_REFUSAL = 2.5  # in calls: its own, and the correlation of a repeated row
_STAYS = 3  # times the longest stay, after which the inner steps have forgotten their start
_TESTED_TAIL = 1e-3  # of the posterior: the depth down to which a wall calls for a refit
_USUAL_STAY = 2  # refusals in a row, which happen by chance
_WASTE = 50  # calls that are lost before the first refit, which itself takes about as many
_ENOUGH_TO_JUDGE = 150  # proposals
_FORGOTTEN = 0.005  # the distance from the posterior at which rows begin


@dataclass(frozen=True, eq=False)
class Proposal:
    """The density q.

    Attributes:
        log_norms: of the surrogate and of its tempered form.
        draws, wide: the moments of the inner steps' independent draws, and of the mixture in q.
            Both are in the variables of the `straightening`.
    """

    surrogate: Surrogate
    temperature: float
    log_norms: Array
    draws: Array
    wide: Array
    straightening: Straightening

    def __call__(self, points: Array) -> Array:
        """ln q."""
        tempered, fixed = self.surrogate.log_parts(points)
        if not (inside := np.isfinite(tempered)).all():
            inside[~inside] = self.surrogate.allows(points[~inside])
        terms = (
            tempered + fixed - self.log_norms[0],
            tempered / self.temperature + fixed - self.log_norms[1],
            np.where(inside, self.straightening.undone(self._wide.log_density, points), -np.inf),
        )
        return np.logaddexp.reduce(np.array(terms) + np.log(_SHARES)[:, None])

    def moved(
        self, density: Density, points: Array, steps: tuple[int, int], random: Any, spread: Map
    ) -> tuple[Array, Array]:
        """Points after so many local and independent steps on a density like q, and ln of that."""
        ridge = self.straightening
        kernel = MetropolisKernel(ridge.density(density), self.mixture, *steps)
        start = ridge.straight(points)
        ends, log_densities = in_parts(spread, kernel, random, start)
        stayed = np.all(ends == start, axis=1)[:, None]  # to the last digit, for the cache
        points = np.where(stayed, points, ridge.curved(ends))
        return points, log_densities + ridge.log_jacobian(points)

    def stays(self, points: Array) -> Array:
        """How many independent steps it takes to leave each point, which is about its weight."""
        return np.exp(self(points) - self.straightening.undone(self.mixture.log_density, points))

    def covering(self, points: Array, stay: float, rng: np.random.Generator) -> "Proposal":
        """With draws of the part of q, around these points, that takes so many steps to leave."""
        ridge, d = self.straightening, points.shape[1]
        whole, least = ridge.density(self), math.log(stay)

        def neglected(straight: Array) -> Array:
            log_q = whole(straight)
            return np.where(log_q - self.mixture.log_density(straight) > least, log_q, -np.inf)

        starts = np.resize(ridge.straight(points), (population(d), d))
        starts = MetropolisKernel(neglected, self.mixture, _FEWEST_STEPS)(starts, rng)[0]
        found = regular_component(explore(neglected, starts, rng, 2)[0])
        shares = np.array([1 - _ADDED_SHARE, _ADDED_SHARE])
        return replace(self, draws=_joined([self.draws, found], shares))

    @cached_property
    def mixture(self) -> TMixture:
        """Of the `draws`."""
        return TMixture(self.draws)

    @cached_property
    def _wide(self) -> TMixture:
        return TMixture(self.wide)


@dataclass(frozen=True, eq=False)
class SurrogateTransition:
    """The kernel, and how it has fared.

    Attributes:
        n_steps: the independent steps on q for each proposal.
        rejection: the expected share of proposals that are refused.
        ready_at: the step of the chain at which the walkers have forgotten their start.
        weights: those of its proposals so far. The `earlier_proposals` were of other surrogates.
        waste: the calls that this surrogate has cost beyond those of a good one.
        refits: how often the chain has gone on with a new surrogate.
        first_row: the first recorded step that this one has not learnt from.
    """

    proposal: Proposal
    n_steps: int
    rejection: float = 0.0
    ready_at: int = 0
    weights: WeightSums = field(default_factory=WeightSums)
    earlier_proposals: float = 0
    waste: float = 0.0
    refits: int = 0
    first_row: int = 0

    def step(
        self, state: ChainState, evaluate: Evaluate, spread: Map
    ) -> tuple[ChainState, "SurrogateTransition"]:
        """Move all walkers at once, since none depends on another."""
        random, q = np.random.RandomState(0), self.proposal
        random.set_state(state.random_state)
        steps = self.n_steps // _LOCAL_STEPS, self.n_steps
        points, log_q = q.moved(q, state.points, steps, random, spread)
        log_p, rows = log_densities(state.coordinates, evaluate, points)
        before = state.log_densities - q(state.points)
        with np.errstate(invalid="ignore"):
            after = np.nan_to_num(log_p - log_q, nan=-np.inf, posinf=700, neginf=-np.inf)
            accepted = after - before > -random.standard_exponential(len(points))
        moved = state.moved(np.where(accepted[:, None], rows, state.rows), random.get_state())
        weights = self._weights_with(after, before)
        gained = weights.effective_sample_size - self.weights.effective_sample_size
        refused = np.count_nonzero(~accepted) - _GOOD_REJECTION * len(points)
        uneven = _GOOD_EFFICIENCY * len(points) - gained
        waste = self.waste + max(_COST_OF_REFUSAL * refused, uneven) + _cost_of_sticking(moved)
        seen = np.vstack([state.points, points]), np.r_[state.log_densities, log_p]
        waste += _WASTE * _shows_a_wall(q.surrogate, *seen)
        return moved, replace(self, weights=weights, waste=max(waste, 0.0))

    def after(self, earlier: "SurrogateTransition", first_row: int) -> "SurrogateTransition":
        """To take over a chain whose rows are sound."""
        return replace(
            earlier,
            proposal=self.proposal,
            n_steps=self.n_steps,
            weights=WeightSums(),
            waste=0.0,
            earlier_proposals=earlier.earlier_proposals + earlier.weights.count,
            refits=earlier.refits + 1,
            first_row=first_row,
        )

    def missed_by(self, earlier: "SurrogateTransition", draws: Array) -> float:
        """The mass that the earlier one all but lacked, from draws of this one's surrogate."""
        log_ratios = self.proposal(draws) - earlier.proposal(draws)
        return float(np.mean(log_ratios > _LACKING))

    def needs_learning(self) -> bool:
        """Whether it has failed, or a refit to the chain's calls would probably save some.

        Each refit waits for twice the waste of the last, so the adaptation dies away.
        """
        return self.has_failed or self.waste > _WASTE * 2**self.refits

    def expecting(self, points: Array, log_p: Array, step: int) -> "SurrogateTransition":
        """With the rejection and the burn-in that the truth at some surrogate draws foretells."""
        finite = log_p > -np.inf
        log_weights = (log_p - self.proposal.surrogate(points))[finite]
        misfit = 1 - np.exp(np.minimum(log_weights[:, None] - log_weights, 0)).mean()
        rejection = float(min(1 - _SHARES[0] * (1 - misfit) * finite.mean(), 0.9))
        # Each step shrinks the distance from the posterior by the rejection.
        steps = math.ceil(math.log(_FORGOTTEN / max(misfit, _FORGOTTEN), rejection))
        return replace(self, rejection=rejection, ready_at=step + max(steps - 1, 0))

    def freeing(self, state: ChainState) -> "SurrogateTransition":
        """With inner draws of any thin tail that a walker has found, and that they lack.

        It would otherwise stay for many rows. q is unchanged, and so are the weights.
        """
        q = self.proposal
        stuck = state.points[q.stays(state.points) > self.n_steps]
        if not len(stuck) or len(q.draws) >= _MOST_DRAWN:
            return self
        with suppress(np.linalg.LinAlgError):  # they could not move at all
            return replace(
                self, proposal=q.covering(stuck, self.n_steps / _STAYS, state.generator())
            )
        return self

    def lengthened(self, time: float, points: Array) -> "SurrogateTransition | None":
        """With twice the inner steps, if the chain is correlated because those stick at a point."""
        if time <= 1.25 * self.expected_time or self.n_steps >= _MOST_STEPS:
            return None
        if _STAYS * self.proposal.stays(points).max() < self.n_steps:
            return None
        return replace(self, n_steps=min(2 * self.n_steps, _MOST_STEPS))

    @property
    def expected_time(self) -> float:
        """The autocorrelation time, in steps, if accepted proposals are independent."""
        return (1 + self.rejection) / (1 - self.rejection)

    @property
    def efficiency(self) -> float:
        """The effective sample size of the proposals' weights, over their number."""
        count = self.weights.count
        return self.weights.effective_sample_size / count if count else 1.0

    @property
    def most_ess(self) -> float:
        """What the weights allow a chain to claim."""
        return self.earlier_proposals + self.weights.effective_sample_size

    @property
    def has_failed(self) -> bool:
        """Whether a few proposals hold the weight, as when the posterior has mass that q lacks."""
        return bool(self.weights.count >= _ENOUGH_TO_JUDGE and self.efficiency < _LEAST_EFFICIENCY)

    def _weights_with(self, proposed: Array, present: Array) -> WeightSums:
        """A walker that outweighs all proposals has found, by a local step, what q lacks.

        It counts too. Zeros do not, since mass that the posterior lacks hides nothing.
        """
        proposed, sums = proposed[proposed > -np.inf], self.weights
        if sums.count and present.max() > sums.log_sum_of_squares / 2 + 1:
            proposed = np.append(proposed, present.max())
        return sums.plus(proposed)


def transition_for(
    surrogate: Surrogate,
    near: Sequence[Particles],
    count: int,
    rng: np.random.Generator,
    spread: Map,
) -> tuple[SurrogateTransition, Array]:
    """From particles near each mode. Also gives draws from the surrogate, of which at least the
    first `count` are independent.
    """
    d = near[0].points.shape[1]
    temperature = 1 + 3 / math.sqrt(max(d, 2))  # which moves ln P by about twice its scatter

    def drawn(temperature: float, ridge: Straightening | None) -> list[Particles]:
        densities = (surrogate.near_mode(number, temperature) for number in range(len(near)))
        return [
            Particles.of(density, each.points, rng, len(each.moments), spread, ridge)
            for density, each in zip(densities, near, strict=True)
        ]

    hot = drawn(temperature, Straightening.none() if len(near) > 1 else None)
    cold = drawn(1, ridge := hot[0].straightening)
    log_norms = np.array([special.logsumexp([p.log_norm for p in each]) for each in (cold, hot)])
    shares = np.exp([each.log_norm - log_norms[0] for each in cold])
    wide = _joined([each.moments for each in hot], np.ones(len(hot)))
    own = (1 - _WIDE_DRAWS) * (shares + _LEAST_MODE_SHARE)
    draws = _joined([*(each.moments for each in cold), wide], np.r_[own, _WIDE_DRAWS])
    q = Proposal(surrogate, temperature, log_norms, draws, wide, ridge)
    counts = rng.multinomial(min(len(each.points) for each in cold), shares / shares.sum())
    points = rng.permutation(np.vstack([p.points[:n] for p, n in zip(cold, counts, strict=True)]))
    # In many dimensions the stickiest places are too rare to be among the points.
    needed = max(_STAYS * np.quantile(q.stays(points), 0.998), d * d / 2)
    n_steps = int(np.clip(needed, _FEWEST_STEPS, _MOST_STEPS))
    steps = _LOCAL_STEPS, n_steps // 4
    starts = q.moved(surrogate, np.resize(points, (count, d)), steps, rng, spread)[0]
    return SurrogateTransition(q, n_steps), np.vstack([starts, points[count:]])


def _shows_a_wall(surrogate: Surrogate, points: Array, log_p: Array) -> bool:
    """Whether it all but rules out one of these points, which is not far below the best."""
    high = log_p > log_p.max() - depth(points.shape[1], _TESTED_TAIL)
    ratios = log_p[high] - surrogate(points[high])
    return bool(ratios.max() > np.median(ratios) + _LACKING)


def _cost_of_sticking(state: ChainState) -> float:
    """The rows that it takes to make up for walkers which have been refused for some steps.

    Each repeat is correlated with all the earlier ones, and weighs more the further out it lies.
    """
    squares = (state.points - state.points.mean(axis=0)) ** 2 / (state.points.var(axis=0) + 1e-300)
    return float(np.max(2 * (state.still - _USUAL_STAY).clip(min=0) @ squares))


def _joined(mixtures: Sequence[Array], weights: Array) -> Array:
    """The moments of a mixture of mixtures."""
    moments = np.concatenate(mixtures)
    moments[:, 0] *= np.repeat(weights / weights.sum(), [*map(len, mixtures)])[:, None]
    return moments
