"""The surrogate transition method (Liu 2001), also known as delayed acceptance.

Each walker takes many reversible "inner steps" on a cheap density q, which is mostly the surrogate
of the posterior P. The point where it ends is accepted with the probability

    min[1, P(new) q(old) / (P(old) q(new))].

That is exact whatever q is (Liu 2001, section 9.4; Christen & Fox 2005). The importance weights
P / q of all proposals show whether q can be trusted. ESS is their effective sample size. The
"waste" counts the calls of the theory that a better surrogate would have saved, and decides when
the surrogate is fitted again. Points are in the walkers' coordinates, (n_points, n_params).

The inner steps are either local, or independent draws from the "inner mixture" of Student-t
components. A "row" holds the chain's columns for one walker at one step. A "wall" is a place where
the surrogate falls far below P. The "depth" of a point is how far its ln P lies below the highest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..mcmc.convergence import log_post_drop
from ..mcmc.ensemble import Evaluate, log_densities
from ..mcmc.state import ChainState
from ..parallel import ParallelMap
from ..stats.weights import WeightSums
from .metropolis import MovedPoints
from .particles import Particles
from .proposal import SURROGATE_FRACTION, Proposal, build_proposal
from .surrogate import Surrogate

# A proposal takes at least this many independent inner steps, which are cheap beside a call, and
# at most this many, which bounds their time.
_LEAST_STEPS = 64
_MAX_STEPS = 1024
_STEPS_PER_LOCAL_STEP = 8  # Local steps cost more, since they cannot be evaluated in batches.
# After this many times their longest stay at a point, the inner steps have forgotten their start.
_STAY_FACTOR = 3
_STAY_QUANTILE = 0.998  # This quantile stands for the longest stay, so that no one draw sets it.
# Points that are draws already take fewer inner steps to become new draws: this many local ones,
# and n_steps / _REDRAW_STEP_DIVISOR independent ones.
_REDRAW_LOCAL_STEPS = 8
_REDRAW_STEP_DIVISOR = 4
# The inner steps may be doubled once the autocorrelation time is this far above the expected one.
_TIME_EXCESS = 1.25
_MAX_INNER_COMPONENTS = 128  # The inner mixture stops growing here, so that its adaptation ends.

# If ESS / proposals is below this, walkers stick for so long that starting again is quicker.
_LEAST_EFFICIENCY = 0.2
_PROPOSALS_TO_JUDGE = 150  # With fewer proposals, that fraction is too noisy to judge by.
# At this ln of a weight, a short chain sees a region too rarely to weigh it.
_LACKING_LOG_WEIGHT = 2.5
_MAX_LOG_WEIGHT = 700  # An infinite ln of a weight becomes this, whose exponential is finite.

# A refit would hardly improve on this ESS for each proposal, or on this fraction of refusals.
_GOOD_EFFICIENCY = 0.8
_GOOD_REJECTION = 0.09
_CALLS_PER_REFUSAL = 2.5  # A refusal costs its own call, and the correlation of a repeated row.
_USUAL_REFUSALS = 2  # This many refusals in a row happen by chance.
_FIRST_WASTE = 50  # This many calls are lost before the first refit, which takes about as many.
# A wall calls for a refit down to the depth beyond which a Gaussian has this mass.
_TESTED_TAIL = 1e-3
_LEAST_VARIANCE = 1e-300  # This avoids a division by zero if the walkers coincide.

_FORGOTTEN_DISTANCE = 0.005  # Rows are recorded once the walkers are this close to the posterior.
_MAX_REJECTION = 0.9  # This cap on the expected rejection keeps the burn-in finite.


class TransitionStep(NamedTuple):
    """The chain after one step, and the transition with that step in its tallies."""

    chain: ChainState
    transition: "SurrogateTransition"


@dataclass(frozen=True, eq=False)
class SurrogateTransition:
    """The kernel of the chain, and how it has fared.

    Attributes
    ----------
    proposal
        The density q.
    n_steps
        The number of independent inner steps for each proposal.
    rejection
        The expected fraction of proposals that are refused.
    ready_at
        The step of the chain at which the walkers have forgotten their start.
    weights
        The sums of the weights P / q of this surrogate's proposals.
    n_earlier_proposals
        The number of proposals that earlier surrogates made for the same rows.
    waste
        The calls that this surrogate has cost beyond those of a good one.
    n_refits
        How often the chain has gone on after a refit of the surrogate.
    first_row
        The first recorded step that this surrogate has not learnt from.
    """

    proposal: Proposal
    n_steps: int
    rejection: float = 0.0
    ready_at: int = 0
    weights: WeightSums = field(default_factory=WeightSums)
    n_earlier_proposals: float = 0
    waste: float = 0.0
    n_refits: int = 0
    first_row: int = 0

    def step(
        self, chain: ChainState, evaluate: Evaluate, parallel_map: ParallelMap
    ) -> TransitionStep:
        """Move all walkers at once, since none depends on another.

        `evaluate` gives the chain's rows at rows of parameters, by the true posterior.
        """
        random = np.random.RandomState(0)
        random.set_state(chain.random_state)
        q = self.proposal
        points, log_q = self.draw_from(q, chain.points, random, parallel_map)
        log_posterior, rows = log_densities(chain.coordinates, evaluate, points)

        old_log_weights = chain.log_densities - q(chain.points)
        with np.errstate(invalid="ignore"):
            new_log_weights = np.nan_to_num(
                log_posterior - log_q, nan=-np.inf, posinf=_MAX_LOG_WEIGHT, neginf=-np.inf
            )
            # Minus an exponential variate is ln of a uniform one.
            log_uniforms = -random.standard_exponential(len(points))
            is_accepted = new_log_weights - old_log_weights > log_uniforms
        new_rows = np.where(is_accepted[:, None], rows, chain.rows)
        new_chain = chain.after_step(new_rows, random.get_state())

        weights = self._add_weights(new_log_weights, old_log_weights)
        ess_gain = weights.effective_sample_size - self.weights.effective_sample_size
        waste = self.waste + _waste_of_step(is_accepted, ess_gain) + _waste_of_sticking(new_chain)
        seen_points = np.vstack([chain.points, points])
        seen_log_posterior = np.concatenate([chain.log_densities, log_posterior])
        if _shows_a_wall(q.surrogate, seen_points, seen_log_posterior):
            waste += _FIRST_WASTE
        return TransitionStep(new_chain, replace(self, weights=weights, waste=max(waste, 0.0)))

    def redraw(self, draws: Array, rng: np.random.Generator, parallel_map: ParallelMap) -> Array:
        """Return new draws from the surrogate itself, by inner steps from earlier ones."""
        q = self.proposal
        n_steps = (_REDRAW_LOCAL_STEPS, self.n_steps // _REDRAW_STEP_DIVISOR)
        return q.move(q.surrogate, draws, n_steps, rng, parallel_map).points

    def draw_from(
        self, q: Proposal, starts: Array, random: Any, parallel_map: ParallelMap
    ) -> MovedPoints:
        """Take all the inner steps on a density q, and return where they end, with ln q there."""
        n_steps = (self.n_steps // _STEPS_PER_LOCAL_STEP, self.n_steps)
        return q.move(q, starts, n_steps, random, parallel_map)

    def take_over_from(
        self, earlier: "SurrogateTransition", first_row: int
    ) -> "SurrogateTransition":
        """Return this kernel as an earlier one's successor, in a chain that keeps its rows.

        The weights and the waste start again, but the expected rejection and the burn-in are kept.
        """
        return replace(
            earlier,
            proposal=self.proposal,
            n_steps=self.n_steps,
            weights=WeightSums(),
            waste=0.0,
            n_earlier_proposals=earlier.n_earlier_proposals + earlier.weights.count,
            n_refits=earlier.n_refits + 1,
            first_row=first_row,
        )

    def mass_missed_by(self, earlier: "SurrogateTransition", draws: Array) -> float:
        """Return the mass that an earlier q all but lacked, from draws of the present surrogate."""
        log_ratios = self.proposal(draws) - earlier.proposal(draws)
        return float(np.mean(log_ratios > _LACKING_LOG_WEIGHT))

    def needs_learning(self) -> bool:
        """Return whether the surrogate has failed, or a refit would probably save calls.

        Each refit waits for twice the waste of the last, so the adaptation dies away.
        """
        return self.has_failed or self.waste > _FIRST_WASTE * 2**self.n_refits

    def with_expected_rejection(
        self, draws: Array, log_posterior: Array, step: int
    ) -> "SurrogateTransition":
        """Return the kernel with the rejection and the burn-in that are to be expected.

        Parameters
        ----------
        draws, log_posterior
            Draws from the surrogate, and the true ln P there.
        step
            The step of the chain at which the walkers start from such draws.
        """
        is_finite = log_posterior > -np.inf
        log_weights = (log_posterior - self.proposal.surrogate(draws))[is_finite]
        # The draws' distance from the posterior is taken as the mean probability of a refusal
        # between two of them, 1 − mean(min(1, wᵢ / wⱼ)), with w = P / surrogate.
        distance = 1 - np.exp(np.minimum(log_weights[:, None] - log_weights, 0)).mean()
        acceptance = SURROGATE_FRACTION * (1 - distance) * is_finite.mean()
        rejection = float(min(1 - acceptance, _MAX_REJECTION))
        # Each step multiplies that distance by the rejection.
        shrinkage = _FORGOTTEN_DISTANCE / max(distance, _FORGOTTEN_DISTANCE)
        n_burn_in_steps = math.ceil(math.log(shrinkage, rejection))
        return replace(self, rejection=rejection, ready_at=step + max(n_burn_in_steps - 1, 0))

    def with_tails_covered(self, points: Array, rng: np.random.Generator) -> "SurrogateTransition":
        """Return the kernel with inner draws for any thin tail of q that holds one of some points.

        The inner steps would otherwise seldom enter such a tail, and a walker in it would stay for
        many rows. q is unchanged, and so are the weights.
        """
        q = self.proposal
        # `steps_to_leave` is q / inner mixture, about the independent steps to leave a point.
        stuck_points = points[q.steps_to_leave(points) > self.n_steps]
        if not len(stuck_points) or len(q.inner_moments) >= _MAX_INNER_COMPONENTS:
            return self
        try:
            proposal = q.with_tail_component(stuck_points, self.n_steps / _STAY_FACTOR, rng)
        except np.linalg.LinAlgError:  # The points could not move at all.
            return self
        return replace(self, proposal=proposal)

    def with_more_steps(
        self, autocorrelation_time: float, recent_points: Array
    ) -> "SurrogateTransition | None":
        """Return the kernel with twice the inner steps, or None if that would not help.

        It helps if the chain is more correlated than expected, and the inner steps stick at one of
        its recent points.
        """
        if autocorrelation_time <= _TIME_EXCESS * self.expected_time or self.n_steps >= _MAX_STEPS:
            return None
        if _STAY_FACTOR * self.proposal.steps_to_leave(recent_points).max() < self.n_steps:
            return None
        return replace(self, n_steps=min(2 * self.n_steps, _MAX_STEPS))

    @property
    def expected_time(self) -> float:
        """The autocorrelation time, in steps, if accepted proposals are independent."""
        return (1 + self.rejection) / (1 - self.rejection)

    @property
    def efficiency(self) -> float:
        """The ESS of the proposals' weights over their number, or 1 before the first proposal."""
        n_proposals = self.weights.count
        return self.weights.effective_sample_size / n_proposals if n_proposals else 1.0

    @property
    def max_ess(self) -> float:
        """The largest ESS that the weights allow the chain to claim."""
        return self.n_earlier_proposals + self.weights.effective_sample_size

    @property
    def has_failed(self) -> bool:
        """Whether a few proposals hold the weight, as when the posterior has mass that q lacks."""
        can_judge = self.weights.count >= _PROPOSALS_TO_JUDGE
        return bool(can_judge and self.efficiency < _LEAST_EFFICIENCY)

    def _add_weights(self, proposed_log_weights: Array, walker_log_weights: Array) -> WeightSums:
        """Return the sums of the weights with those of one more step.

        Zeros do not count, since mass that the posterior lacks hides nothing. The heaviest walker
        does count if its weight exceeds e √(Σw²) of the earlier proposals. It has found, by a local
        move on the true posterior, what q lacks.
        """
        log_weights = proposed_log_weights[proposed_log_weights > -np.inf]
        sums = self.weights
        if sums.count and walker_log_weights.max() > sums.log_sum_of_squares / 2 + 1:
            log_weights = np.append(log_weights, walker_log_weights.max())
        return sums.plus(log_weights)


class TransitionWithDraws(NamedTuple):
    """A new transition, and draws from its surrogate, (n_draws, n_params)."""

    transition: SurrogateTransition
    draws: Array


def build_transition(
    surrogate: Surrogate,
    particles: Sequence[Particles],
    n_independent: int,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> TransitionWithDraws:
    """Build the transition for a surrogate, given some draws near each of its modes.

    The first `n_independent` of the draws that come with it take inner steps on the surrogate. So
    they are independent, and walkers can start from them.
    """
    proposal, draws = build_proposal(surrogate, particles, rng, parallel_map)
    n_params = draws.shape[1]
    longest_stay = np.quantile(proposal.steps_to_leave(draws), _STAY_QUANTILE)
    # In many dimensions the stickiest places are too rare to be among the draws.
    needed_steps = max(_STAY_FACTOR * longest_stay, n_params**2 / 2)
    n_steps = int(np.clip(needed_steps, _LEAST_STEPS, _MAX_STEPS))
    transition = SurrogateTransition(proposal, n_steps)

    starts = np.resize(draws, (n_independent, n_params))
    independent = transition.redraw(starts, rng, parallel_map)
    return TransitionWithDraws(transition, np.vstack([independent, draws[n_independent:]]))


def _shows_a_wall(surrogate: Surrogate, points: Array, log_posterior: Array) -> bool:
    """Return whether the surrogate all but rules out a point that is not far below the best."""
    is_high = log_posterior > log_posterior.max() - log_post_drop(points.shape[1], _TESTED_TAIL)
    log_weights = log_posterior[is_high] - surrogate(points[is_high])
    return bool(log_weights.max() > np.median(log_weights) + _LACKING_LOG_WEIGHT)


def _waste_of_step(is_accepted: Mask, ess_gain: float) -> float:
    """Return the calls that one step has lost by refusals or by uneven weights, whichever is more.

    The result is negative for a step that did better than a good surrogate would.
    """
    n_walkers = len(is_accepted)
    excess_refusals = np.count_nonzero(~is_accepted) - _GOOD_REJECTION * n_walkers
    missing_ess = _GOOD_EFFICIENCY * n_walkers - ess_gain
    return max(_CALLS_PER_REFUSAL * excess_refusals, missing_ess)


def _waste_of_sticking(chain: ChainState) -> float:
    """Return the rows that it takes to make up for walkers which have not moved for some steps.

    Each repeat is correlated with all the earlier ones, and weighs more the further out it lies.
    The result is 2 Σ (excess repeats) z² over the walkers, for the worst parameter, where z is a
    walker's offset from the mean in sd.
    """
    points = chain.points
    squared_offsets = (points - points.mean(axis=0)) ** 2 / (points.var(axis=0) + _LEAST_VARIANCE)
    n_steps_unmoved = chain.steps_since_move
    excess_repeats = (n_steps_unmoved - _USUAL_REFUSALS).clip(min=0)
    return float(np.max(2 * excess_repeats @ squared_offsets))
