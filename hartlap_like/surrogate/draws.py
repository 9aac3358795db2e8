"""Draw a chain's rows straight from a surrogate Q, and choose the points at which to test Q.

Q is a cheap approximation of the posterior, and the test compares the two. The "pool" is the first
ten thousand draws. It is made before the test, so that the test can aim at the draws that weigh
most in a mean or a width. The "transition" is the kernel that moves the draws. It proposes from a
mixture that is fitted to "particles", which are rough draws near each mode.

Points are in the walkers' coordinates (the parameters, with a logarithm where the prior is
log-uniform), and have the shape (n_points, n_params).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..mcmc.clustering import fit_mixture_of_size
from ..mcmc.mixtures import TMixture
from ..parallel import ParallelMap
from .metropolis import MetropolisKernel
from .particles import Particles, max_components, outermost_indices
from .parts import map_over_parts
from .surrogate import Surrogate, nearest_mode
from .transition import SurrogateTransition, build_transition

# This many draws move at once. They measure the correlation of successive moves to about 0.02.
_N_MOVING = 2500
_N_POOL_MOVES = 4  # The pool holds the draws after each of this many moves.
_MAX_THINNING = 4  # A long tail takes up to this many times as many moves.

# Draws that fill Q do not spread under further local steps. After `_SPREADING_STEPS`, the chance
# that more than `_MAX_BEYOND_END` lie beyond one end of their former range is 0.0002.
_SPREADING_STEPS = 64
_MAX_BEYOND_END = 12
_MAX_ADDED_TAILS = 3  # A tail that curves takes more than one component of the mixture.
_MAX_ATTEMPTS = 5  # If the draws still spread after this many new mixtures, Q cannot be sampled.

_POOL_FRACTION = 0.5  # This fraction of a test's points comes from the pool.
# The pool's draws are preferred by these powers of their distance from the mean. The square is a
# draw's part in a width, and the fourth power picks out a few draws that lie far beyond the rest.
_PREFERRED_POWERS = (0, 2, 4)
# The other points come from three densities in these fractions: Q, Q at a higher temperature, and
# a wide Student-t mixture. Those are the three parts of a transition's `proposal`.
_WIDER_FRACTIONS = (1e-6, 0.5, 0.5)


@dataclass(frozen=True, eq=False)
class DrawPool:
    """Draws from a surrogate.

    Attributes
    ----------
    points
        The draws. Any first part of them is a fair sample too.
    row_time
        The autocorrelation time of the worst parameter, in moves.
    """

    points: Array
    row_time: float

    @property
    def outermost(self) -> Array:
        """The few lowest and the few highest distinct draws in each parameter."""
        points = np.unique(self.points, axis=0)
        return points[np.unique(outermost_indices(points))]

    def more_draws(
        self,
        transition: SurrogateTransition,
        n_draws: int,
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> Array:
        """Return further draws. They stay within the pool's range, which is what was tested."""
        low = self.points.min(axis=0)
        high = self.points.max(axis=0)
        points = self.points[-_N_MOVING:]
        batches = [points[:0]]
        for _ in range(0, n_draws, _N_MOVING):
            moved = transition.redraw(points, rng, parallel_map)
            is_inside = np.all((moved >= low) & (moved <= high), axis=1)
            points = np.where(is_inside[:, None], moved, points)
            batches.append(points)
        return np.vstack(batches)[:n_draws]


class TransitionWithPool(NamedTuple):
    """A transition, and the pool that it has drawn."""

    transition: SurrogateTransition
    pool: DrawPool


def draw_pool(
    surrogate: Surrogate,
    particles: Sequence[Particles],
    known_points: Array,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> TransitionWithPool | None:
    """Draw the pool, or return None if the draws cannot be brought to the surrogate's ends.

    A mixture may miss the end of a curved ridge, and a test would miss it too. So it is extended
    to any of the `known_points` that it lacks, which learning has chosen for being far out. The
    draws also take local steps that owe nothing to it. If they spread, it is fitted anew.
    """
    for _ in range(_MAX_ATTEMPTS):
        transition, draws = build_transition(surrogate, particles, _N_MOVING, rng, parallel_map)
        for _ in range(_MAX_ADDED_TAILS):
            transition = transition.with_tails_covered(known_points, rng)
        starts = transition.redraw(draws[:_N_MOVING], rng, parallel_map)
        ends = _take_local_steps(surrogate, starts, rng, parallel_map)
        n_below = np.sum(ends < starts.min(axis=0), axis=0)
        n_above = np.sum(ends > starts.max(axis=0), axis=0)
        if max(n_below.max(), n_above.max()) <= _MAX_BEYOND_END:
            return TransitionWithPool(transition, _pool_from(ends, transition, rng, parallel_map))
        mode_indices = nearest_mode(surrogate.modes, ends)
        particles = [
            replace(mode, points=np.vstack([ends[mode_indices == index], mode.points[:_N_MOVING]]))
            for index, mode in enumerate(particles)
        ]
    return None


def _take_local_steps(
    surrogate: Surrogate, points: Array, rng: np.random.Generator, parallel_map: ParallelMap
) -> Array:
    """Move draws by Metropolis steps that have the shape of their neighbourhood."""
    n_components = max(max_components(*points.shape), 1)
    mixture = TMixture(fit_mixture_of_size(points, n_components))
    kernel = MetropolisKernel(surrogate, mixture, _SPREADING_STEPS)
    ends, _ = map_over_parts(parallel_map, kernel, rng, points)
    return ends


def _pool_from(
    starts: Array,
    transition: SurrogateTransition,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> DrawPool:
    """Move some draws again and again, and measure the autocorrelation time of the moves.

    A long tail makes a width noisy, with a variance that is (kurtosis − 1) / 2 times a Gaussian's.
    The pool is then a stratified sample of so many times as many draws.
    """
    moves = [starts]
    for _ in range(_N_POOL_MOVES):
        moves.append(transition.redraw(moves[-1], rng, parallel_map))
    points = np.vstack(moves)
    scores = (points - points.mean(axis=0)) / points.std(axis=0)
    correlations = np.mean(scores[:-_N_MOVING] * scores[_N_MOVING:], axis=0)
    correlation = max(correlations.max(), 0)
    row_time = float((1 + correlation) / (1 - correlation))

    kurtosis = np.mean(scores**4, axis=0).max()
    factor = int(np.clip((kurtosis - 1) / 2, 1, _MAX_THINNING))
    for _ in range((factor - 1) * _N_POOL_MOVES):
        moves.append(transition.redraw(moves[-1], rng, parallel_map))
    return DrawPool(_thinned_by_distance(np.vstack(moves[1:]), factor, rng), row_time)


def _thinned_by_distance(points: Array, factor: int, rng: np.random.Generator) -> Array:
    """Return one in so many points, at even steps of their distance from the mean, shuffled."""
    if factor == 1:
        return points
    distances = np.abs((points - points.mean(axis=0)) / points.std(axis=0)).max(axis=1)
    return rng.permutation(points[np.argsort(distances)[rng.integers(factor) :: factor]])


class DrawsToTest(NamedTuple):
    """The points of a test, and ln of the density q from which they are drawn."""

    points: Array
    log_q: Array


def choose_test_points(
    transition: SurrogateTransition,
    pool: DrawPool,
    n_points: int,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> DrawsToTest:
    """Draw the points of a test from a mixture q of two parts.

    One part is the pool, with a preference for its outer draws. That finds a false peak of Q, even
    one that has few draws. The other is wider than Q, and finds mass that Q lacks.
    """
    proposal = transition.proposal
    mean = pool.points.mean(axis=0)
    sd = pool.points.std(axis=0)

    def distance_powers(points: Array) -> Array:
        """Return the powers of each point's largest distance from a parameter's mean, in its sd."""
        distances = np.abs((points - mean) / sd).max(axis=1)
        return distances[:, None] ** np.array(_PREFERRED_POWERS)

    mean_powers = distance_powers(pool.points).mean(axis=0)

    def preference(points: Array) -> Array:
        """Return a factor whose mean over the pool is 1, and to which all powers add alike."""
        return np.mean(distance_powers(points) / mean_powers, axis=1)

    n_from_pool = round(_POOL_FRACTION * n_points)
    from_pool = pool.points[_sample_systematically(preference(pool.points), n_from_pool, rng)]
    wider = replace(proposal, fractions=_WIDER_FRACTIONS)
    starts = rng.choice(pool.points, n_points - n_from_pool)
    from_wider = transition.draw_from(wider, starts, rng, parallel_map).points

    points = np.vstack([from_pool, from_wider])
    # `log_norms[0]` is ln of the integral of Q. Calling `wider` gives its normalised log-density.
    log_pool = proposal.surrogate(points) - proposal.log_norms[0] + np.log(preference(points))
    log_q = np.logaddexp(
        np.log(_POOL_FRACTION) + log_pool, np.log(1 - _POOL_FRACTION) + wider(points)
    )
    return DrawsToTest(points, log_q)


def _sample_systematically(weights: Array, n_chosen: int, rng: np.random.Generator) -> Indices:
    """Choose indices in proportion to the weights, at even steps of their sorted sum.

    So the highest weights are never missed if they hold over 1 / `n_chosen` of the total.
    """
    order = np.argsort(weights)
    cumulative = weights[order].cumsum()
    steps = (np.arange(n_chosen) + rng.random()) / n_chosen
    return order[np.searchsorted(cumulative, steps * cumulative[-1])]
