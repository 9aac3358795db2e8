"""What has been learnt of a posterior P so far, and the refit that follows each round of calls.

The surrogate is a cheap approximation of P. It is learnt in rounds. Each round calls the slow
theory at some points, and adds its error there to the state. `refit` then follows. The words are:

- The *target* is the true posterior, which remembers all of its evaluations.
- *Points* have the shape (n_points, n_params). They are the parameters, or the logarithms of those
  with log-uniform priors.
- The *depth* of a point is how far its ln P lies below the highest.
- A *form* is one kind of regression for ln P near a mode: polynomials, a Gaussian process, or both.
  All are fitted as *rivals*, and the one that predicts new points best is used.
- A *black box* is a likelihood that gives only ln L, and not its residuals, data − model.
- *Particles* are draws from the surrogate near one mode at a temperature T, that is from P^(1/T).
  The next round's points are chosen among them. They come with a mixture of Student-t components
  that resembles them, and with ln of the integral of their density.
- P is zero beyond the *bounds* of single parameters, beyond *cuts*, which are external priors that
  forbid a region, and at *failed points*, where a code gave no result. An *edge* is a plane that
  is fitted to the border of a cut or of the failed points.
- A *wall* is no such border, but a fault of the surrogate: a place where it falls far below P, and
  so may hide a tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..mcmc.convergence import log_post_drop
from ..model.prior import Prior
from ..parallel import ParallelMap
from ..stats.gaussian import GaussianApproximation
from .metropolis import regular_component
from .particles import Particles, Support, population_size
from .region import Cuts, edges_near
from .selection import TEMPERATURE, RivalForms, mass_weights, mean_error
from .surrogate import Surrogate, nearest_mode
from .training_set import Evaluations, Target, TrainingSet

WALL_ERROR = 1.5  # A surrogate whose ln P is too low by this much may lack a tail.
_FALSE_PEAK_HEIGHT = 3  # The search for the modes seldom ends this far below a peak of ln P.
_TESTED_TAIL = 1e-4  # The surrogate is tested down to where a Gaussian has this mass left.
# Points whose depth is under this fraction of that one count as high.
_HIGH_FRACTION = 0.6
# If a round finds this fraction of the posterior behind a wall, more may lie there.
_NOTABLE_MASS = 1e-3
_CLEAR_GAIN = 0.9  # An error below this fraction of the least so far is a gain beyond its noise.

# This many draws are made for each first particle, since the cuts may forbid most of them.
_DRAWS_PER_PARTICLE = 10
_DRAWS_PER_POINT = 20  # Likewise, the prior's bounds may forbid most draws from a mode's Gaussian.
_N_FORBIDDEN_POINTS = 8  # This many points beyond the cuts are evaluated, which costs no slow call.
_SPARE_POINTS = 3  # A mode needs this many points more than there are parameters, to be fitted.
_N_COMPARED = 1500  # This many particles of each set are enough to compare two surrogates.


@dataclass(frozen=True, eq=False)
class LearningState:
    """The surrogate so far, and how the rounds of learning have gone.

    Attributes
    ----------
    modes
        The Laplace approximation of each mode.
    cuts
        The external priors that have been seen to be zero somewhere.
    particles
        The tempered particles near each mode.
    rivals
        For each mode, the rival forms from which its surrogate was chosen.
    surrogate, previous_surrogate
        The latest surrogate, and that of the round before.
    points, log_densities
        All the points that had been evaluated at the latest fit, and the true ln P there.
    edges
        For each mode, the edges near it, (n_edges, n_params + 1): a normal and an offset each.
    has_black_box
        Whether a part of ln P is a black box.
    errors
        For each round, the mean error of ln P of the surrogate that chose its points. It is
        measured at those points or against the refitted surrogate, whichever gives more.
    found_walls
        For each round, whether one of its points showed a wall.
    has_gained_mass
        Whether the latest surrogate has mass that the one before had ruled out.
    n_slow_calls
        The number of calls of the slow theory that the rounds have asked for.
    support, support_grew
        The bounding box of the points whose depth is under `high_depth`, and whether the latest
        round enlarged it.
    n_idle_rounds
        The number of rounds since that box last grew, or the error reached a clear new low.
    """

    modes: Sequence[GaussianApproximation]
    cuts: Cuts
    particles: Sequence[Particles]
    rivals: Sequence[RivalForms]
    surrogate: Surrogate | None = None
    previous_surrogate: Surrogate | None = None
    points: Array = field(default_factory=lambda: np.empty(0))
    log_densities: Array = field(default_factory=lambda: np.empty(0))
    edges: Sequence[Array] = ()
    has_black_box: bool = False
    errors: Sequence[float] = ()
    found_walls: Sequence[bool] = ()
    has_gained_mass: bool = False
    n_slow_calls: int = 0
    support: Support = field(default_factory=Support)
    support_grew: bool = False
    n_idle_rounds: int = 0

    @property
    def tested_depth(self) -> float:
        """The depth down to which the surrogate is tested, which is half a quantile of χ²."""
        return log_post_drop(len(self.modes[0].mean), _TESTED_TAIL)

    @property
    def high_depth(self) -> float:
        """The greatest depth of the high points, which mark the posterior's known extent."""
        return _HIGH_FRACTION * self.tested_depth


def first_state(
    target: Target,
    modes: Sequence[GaussianApproximation],
    earlier_surrogate: Surrogate | None,
    rng: np.random.Generator,
) -> LearningState:
    """Return the state before the first round, which goes on from any earlier surrogate.

    The particles are drawn from the modes' Gaussians, inside the cuts as far as those allow. Every
    external prior that forbids one of the draws joins the cuts, and the target is evaluated at a
    few such draws. An earlier surrogate must have the same modes.
    """
    n_particles = population_size(target.n_params)
    evaluations = target.all_evaluations()
    n_draws = _DRAWS_PER_PARTICLE * n_particles
    draws = [draw_from_mode(mode, n_draws, TEMPERATURE**0.5, target.prior, rng) for mode in modes]
    cuts = earlier_surrogate.cuts if earlier_surrogate else target.cuts
    cuts = cuts.with_cuts_at(np.vstack([points[:n_particles] for points in draws]))
    # The allowed draws of each mode come first.
    draws = [points[np.argsort(~cuts.allows(points), kind="stable")] for points in draws]
    if cuts.names:
        # A resume tries again the points at which P was zero, and so notices a cut that the user
        # has lifted. No later point will cross the cuts, so such points are made here.
        forbidden = [points[~cuts.allows(points)][:_N_FORBIDDEN_POINTS] for points in draws]
        target.evaluate(np.vstack(forbidden))

    if earlier_surrogate:
        rivals = list(map(RivalForms.from_earlier, earlier_surrogate.local_surrogates))
    else:
        rivals = [RivalForms()] * len(modes)
    starts = [points[:n_particles] for points in draws]
    # Their mixture is at first one component with their covariance, and their integral is unused.
    particles = [Particles(points, regular_component(points), log_norm=0) for points in starts]
    return LearningState(
        modes=modes,
        cuts=cuts,
        particles=particles,
        rivals=rivals,
        surrogate=earlier_surrogate,
        has_black_box=evaluations.select(np.isfinite(evaluations.log_like)).has_black_box,
    )


def refit(
    state: LearningState, target: Target, rng: np.random.Generator, parallel_map: ParallelMap
) -> LearningState | None:
    """Fit the surrogate to all evaluations, draw new particles, and note the progress.

    The result is None if some mode has too few points at which the posterior is not zero, or if its
    particles have found no point at which the surrogate is not zero.
    """
    evaluations = target.all_evaluations()
    log_densities = evaluations.log_posterior(target.prior)
    is_finite = np.isfinite(log_densities)
    usable = evaluations.select(is_finite)
    mode_indices = nearest_mode(state.modes, usable.points)
    n_points_by_mode = np.bincount(mode_indices, minlength=len(state.modes))
    if n_points_by_mode.min() < target.n_params + _SPARE_POINTS:
        return None

    zero_points = evaluations.points[~is_finite & target.prior.contains(evaluations.points)]
    cuts = state.cuts.with_cuts_at(zero_points)
    failed_points = zero_points[cuts.allows(zero_points)]  # No cut explains these zeros.
    fits = []
    for index in range(len(state.modes)):
        nearby = usable.select(mode_indices == index)
        fits.append(
            _refit_mode(state, index, target, cuts, nearby, failed_points, rng, parallel_map)
        )
    rivals = [fit.rivals for fit in fits]
    surrogate = Surrogate(target.prior, cuts, state.modes, [forms.best for forms in rivals])
    particles = _draw_particles(surrogate, state.particles, rng, parallel_map)
    if _has_false_peak(surrogate, particles, log_densities.max()):
        rivals = [forms.with_polynomials_best() for forms in rivals]
        surrogate = replace(surrogate, local_surrogates=[forms.best for forms in rivals])
        particles = _draw_particles(surrogate, state.particles, rng, parallel_map)
    if not all(np.isfinite(surrogate(mode.points)).any() for mode in particles):
        return None

    new_state = replace(
        state,
        cuts=cuts,
        particles=particles,
        rivals=rivals,
        surrogate=surrogate,
        previous_surrogate=state.surrogate,
        edges=[fit.edges for fit in fits],
        points=evaluations.points,
        log_densities=log_densities,
        has_black_box=usable.has_black_box,
    )
    return _note_progress(_compare_with_previous(new_state, state.particles))


def _draw_particles(
    surrogate: Surrogate,
    last_particles: Sequence[Particles],
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> list[Particles]:
    """Return tempered draws near each mode, by moves that start from the last ones."""
    particles = []
    for index, last in enumerate(last_particles):
        log_density = surrogate.log_density_near(index, TEMPERATURE)
        # `moments` has one entry for each component of the particles' mixture.
        n_components = len(last.moments)
        particles.append(
            Particles.from_density(log_density, last.points, rng, n_components, parallel_map)
        )
    return particles


def _has_false_peak(surrogate: Surrogate, particles: Sequence[Particles], peak: float) -> bool:
    """Return whether a Gaussian process has led the particles far above the highest true ln P.

    A process can swing beyond its points. A whole round would then be spent on a false peak.
    """
    return any(
        local.process and surrogate(mode.points).max() > peak + _FALSE_PEAK_HEIGHT
        for local, mode in zip(surrogate.local_surrogates, particles, strict=True)
    )


class _ModeFit(NamedTuple):
    """One mode's refitted forms of surrogate, and the planes near it that bound the posterior."""

    rivals: RivalForms
    edges: Array


def _refit_mode(
    state: LearningState,
    mode_index: int,
    target: Target,
    cuts: Cuts,
    nearby: Evaluations,
    failed_points: Array,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> _ModeFit:
    """Fit one mode's forms to the evaluations near it, and to its part of the failed points.

    The last surrogate serves to give more weight to the points at which it had a false peak.
    """
    failures = failed_points[nearest_mode(state.modes, failed_points) == mode_index]
    particles = state.particles[mode_index].points
    edges = edges_near(particles, cuts, target.prior, nearby.points, failures)
    mode = state.modes[mode_index]
    training = TrainingSet.from_evaluations(target, mode, nearby, state.surrogate, edges)
    rivals = state.rivals[mode_index].refit(training, failures, rng, parallel_map)
    return _ModeFit(rivals, edges)


def _compare_with_previous(
    state: LearningState, previous_particles: Sequence[Particles]
) -> LearningState:
    """Judge the previous surrogate by the new one, which knows more and costs no call.

    Their difference at the particles of both may raise the latest error. It also shows whether the
    previous one lacked mass. The particles are weighted by (P / peak)^(1 − 1/T) to stand for P.
    """
    if not (state.errors and state.surrogate and state.previous_surrogate):
        return replace(state, has_gained_mass=False)
    all_particles = [*previous_particles, *state.particles]
    points = np.vstack([particles.points[:_N_COMPARED] for particles in all_particles])
    new_values = state.surrogate(points)
    old_values = state.previous_surrogate(points)
    peak = state.log_densities.max()
    error = max(state.errors[-1], mean_error(new_values, old_values, peak))
    weights = mass_weights(new_values, peak)
    mass_behind_walls = weights @ (new_values > old_values + WALL_ERROR)
    has_gained_mass = bool(mass_behind_walls > _NOTABLE_MASS * weights.sum())
    return replace(state, errors=[*state.errors[:-1], error], has_gained_mass=has_gained_mass)


def _note_progress(state: LearningState) -> LearningState:
    """Extend the support by the high points, and count the round as idle if it gained nothing."""
    is_high = state.log_densities > state.log_densities.max() - state.high_depth
    support, has_grown = state.support.extend(state.points[is_high])
    latest_error = state.errors[-1] if state.errors else 0
    has_improved = latest_error < _CLEAR_GAIN * min(state.errors[:-1], default=np.inf)
    n_idle_rounds = 0 if has_grown or has_improved else state.n_idle_rounds + 1
    return replace(state, support=support, support_grew=has_grown, n_idle_rounds=n_idle_rounds)


def draw_from_mode(
    mode: GaussianApproximation,
    n_points: int,
    sd_factor: float,
    prior: Prior,
    rng: np.random.Generator,
) -> Array:
    """Draw points within the prior's bounds from a mode's Gaussian, widened by a factor.

    If too few of the draws lie within the bounds, others are reflected into them.
    """
    points = mode.draw(_DRAWS_PER_POINT * n_points, rng, sd_factor)
    inside_first = np.argsort(~prior.contains(points), kind="stable")
    return prior.reflected(points[inside_first[:n_points]])
