"""One round of learning: the points that it evaluates, and what they show of the surrogate.

The surrogate is a cheap approximation of the posterior P, and "particles" are tempered draws from
it. A round chooses "slow points", each of which costs one call of the slow theory. Each is followed
by a few points that differ only in the fast parameters. The "depth" of a point is how far its ln P
lies below the highest. Points have the shape (n_points, n_params).

The `target` is P, and remembers every point that it evaluates, for the next fit. A "form" is one
kind of regression for ln P near a mode: polynomials, a Gaussian process, or both. All are fitted as
"rivals", and the surrogate uses the best. A "black box" is a likelihood that gives only its χ², and
not its residuals. The surrogate is tested down to the state's `tested_depth`.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from .acquisition import choose_in_tails, choose_least_certain, step_outwards, with_fast_draws
from .learning_state import WALL_ERROR, LearningState
from .metropolis import explore
from .monomials import inverse_distances
from .particles import LEAST_POPULATION
from .selection import TEMPERATURE, capped_errors, mass_weights, mean_error
from .surrogate import Surrogate, nearest_mode
from .training_set import Evaluations, Target

# These fractions of a round's slow points are chosen to teach. The others are ordinary particles,
# which give a fair measure of the error.
_UNCERTAIN_FRACTION = 0.3  # These lie where a polynomial is least certain.
_TAIL_FRACTION = 0.35  # These lie in the tails of single parameters.
_OUTWARD_FRACTION = 0.1  # These lie beyond the outermost points at which P is high.

_N_CANDIDATES = 1500  # The uncertain points are chosen among this many particles, to save time.
# Further candidates are drawn at a temperature that is higher by this / √n_params. In more
# dimensions, a smaller rise takes them as far beyond the bulk.
_EXTRA_TEMPERATURE = 10
_HOT_STAGES = 2  # These stages of Metropolis steps take particles to that temperature.
# This is added to the forms' disagreement in ln P, since all of them may share an error.
_LEAST_DISAGREEMENT = 0.05


def run_round(
    state: LearningState, target: Target, n_per_mode: int, rng: np.random.Generator
) -> LearningState:
    """Evaluate this many slow points for each mode, and return the state with their errors."""
    evaluations = target.evaluate(_choose_points(state, target, n_per_mode, rng))
    if state.surrogate is None:
        return state
    return _test_surrogate(state, state.surrogate, target, evaluations, n_per_mode)


def _choose_points(
    state: LearningState, target: Target, n_per_mode: int, rng: np.random.Generator
) -> Array:
    """Return the round's points, mode by mode. Each slow point is followed by its fast draws."""
    points = []
    for index, particles in enumerate(state.particles):
        slow_points = _choose_slow_points(state, target.is_slow, index, n_per_mode, rng)
        points.append(add_fast_draws(slow_points, particles.points, state, target, rng))
    return np.vstack(points)


def add_fast_draws(
    slow_points: Array,
    draws: Array,
    state: LearningState,
    target: Target,
    rng: np.random.Generator,
) -> Array:
    """Follow each slow point by points whose fast parameters scatter as those of some draws do.

    All are brought within the prior's bounds.
    """
    # Residuals teach as much beside a ridge as on it, but a black box's bare χ² does not. So only
    # for a black box are the fast draws moved onto the surrogate.
    log_density = state.surrogate if state.has_black_box else None
    points = with_fast_draws(slow_points, draws, target.is_slow, rng, log_density)
    return target.prior.reflected(points)


def _choose_slow_points(
    state: LearningState, is_slow: Mask, mode_index: int, n_points: int, rng: np.random.Generator
) -> Array:
    """Return one mode's slow points: the uncertain, tail and outward ones, and then particles.

    Before there is a surrogate, all of them are particles.
    """
    particles = state.particles[mode_index].points
    surrogate = state.surrogate
    if surrogate is None:
        return particles[:n_points]
    is_near = nearest_mode(state.modes, state.points) == mode_index
    evaluated = state.points[is_near]
    depths = state.log_densities[is_near].max() - state.log_densities[is_near]

    def slow_variables(points: Array) -> Array:
        """Return the slow parameters, and the inverse distances to the planes that bound P."""
        return np.hstack([points[:, is_slow], inverse_distances(points, state.edges[mode_index])])

    hot_draws = _draw_hotter(state, surrogate, mode_index, rng)
    candidates = np.vstack([particles[:_N_CANDIDATES], hot_draws])
    predicted = surrogate(candidates)
    # A point at which P is zero gets the full weight, since the answer there is known too.
    finite_depths = np.where(depths < np.inf, depths, 0)
    uncertain = choose_least_certain(
        candidates=slow_variables(candidates),
        importance=(1 + (predicted.max() - predicted) / state.tested_depth) ** -2,
        evaluated_points=slow_variables(evaluated),
        evaluated_weights=(1 + finite_depths / state.tested_depth) ** -2,
        n_chosen=int(_UNCERTAIN_FRACTION * n_points),
    )
    high_points = evaluated[depths < state.high_depth]
    outward = step_outwards(high_points, int(_OUTWARD_FRACTION * n_points), rng)
    disagreement = _disagreement(state, surrogate, mode_index)
    in_tails = choose_in_tails(particles, disagreement, int(_TAIL_FRACTION * n_points), rng)
    # The ordinary particles are taken from the end, since the first ones were candidates.
    chosen = np.vstack([candidates[uncertain], particles[in_tails], outward, particles[::-1]])
    return chosen[:n_points]


def _draw_hotter(
    state: LearningState, surrogate: Surrogate, mode_index: int, rng: np.random.Generator
) -> Array:
    """Return points well beyond a mode's particles, since a surrogate may end a tail too soon."""
    particles = state.particles[mode_index]
    temperature = TEMPERATURE + _EXTRA_TEMPERATURE / np.sqrt(particles.points.shape[1])
    # The steps are taken in variables in which a curved ridge is straight. `straight` maps points
    # to them, `curved` maps them back, and `density` transforms a density to them.
    straightening = particles.straightening
    log_density = straightening.density(surrogate.log_density_near(mode_index, temperature))
    starts = straightening.straight(particles.points[:LEAST_POPULATION])
    return straightening.curved(explore(log_density, starts, rng, _HOT_STAGES).points)


def _disagreement(state: LearningState, surrogate: Surrogate, mode_index: int) -> Array:
    """Return how far the rival forms and the previous surrogate differ from it, at each particle.

    This is query by committee (Seung, Opper & Sompolinsky 1992). Deep particles count for less.
    """
    points = state.particles[mode_index].points
    predicted = surrogate(points)
    # A form gives ln of the likelihood times the Gaussian priors, so the other priors are added.
    log_gaussian_priors, log_other_priors = surrogate.prior.log_kernels(points)
    forms = state.rivals[mode_index].forms.values()
    with np.errstate(over="ignore", invalid="ignore"):
        rival_values = [form(points, log_gaussian_priors) + log_other_priors for form in forms]
    if state.previous_surrogate:
        rival_values.append(state.previous_surrogate(points))
    differences = capped_errors(predicted, np.array(rival_values)).mean(axis=0)
    return (differences + _LEAST_DISAGREEMENT) * np.sqrt(mass_weights(predicted, predicted.max()))


def _test_surrogate(
    state: LearningState,
    surrogate: Surrogate,
    target: Target,
    evaluations: Evaluations,
    n_per_mode: int,
) -> LearningState:
    """Return the state with the errors at a round's slow points, and whether they showed a wall.

    The surrogate's error is measured at the ordinary particles alone. A wall is a high point at
    which the surrogate is far too low.
    """
    points_per_call = len(evaluations.points) // (n_per_mode * len(state.modes))
    slow_indices = np.arange(0, len(evaluations.points), points_per_call)
    # Points beyond the prior's bounds or its known hard cuts test nothing, and are left out.
    is_allowed = surrogate.allows(evaluations.points[slow_indices])
    fractions = (_UNCERTAIN_FRACTION, _TAIL_FRACTION, _OUTWARD_FRACTION)
    n_teaching = sum(int(fraction * n_per_mode) for fraction in fractions)
    is_ordinary = (np.arange(len(slow_indices)) % n_per_mode >= n_teaching)[is_allowed]

    tested = evaluations.select(slow_indices[is_allowed])
    true = tested.log_posterior(target.prior)
    predicted = surrogate(tested.points)
    peak = state.log_densities.max()
    error = mean_error(true[is_ordinary], predicted[is_ordinary], peak)
    is_behind_wall = true > np.maximum(predicted + WALL_ERROR, peak - state.tested_depth)
    return replace(
        with_forms_tested(state, target, tested),
        errors=[*state.errors, error],
        found_walls=[*state.found_walls, bool(is_behind_wall.any())],
    )


def with_forms_tested(state: LearningState, target: Target, new: Evaluations) -> LearningState:
    """Return the state with the errors of each mode's forms, at the new points that lie near it."""
    assert state.surrogate is not None
    new = new.select(state.surrogate.allows(new.points))
    points = new.points
    # The forms leave out the priors that are not Gaussian, so the true values must do so too.
    log_gaussian_priors, log_other_priors = target.prior.log_kernels(points)
    best_index = state.log_densities.argmax()
    _, log_other_priors_at_best = target.prior.log_kernels(state.points[best_index][None])
    peak = state.log_densities[best_index] - log_other_priors_at_best[0]
    log_densities = new.log_posterior(target.prior) - log_other_priors

    mode_indices = nearest_mode(state.modes, points)
    tested = []
    for index, rivals in enumerate(state.rivals):
        is_near = mode_indices == index
        tested.append(
            rivals.with_errors_at(
                points[is_near], log_densities[is_near], log_gaussian_priors[is_near], peak
            )
        )
    return replace(state, rivals=tested)
