"""Ways to choose where the true posterior is evaluated next, while a surrogate is learnt.

The surrogate is a cheap approximation of the posterior, and "particles" are draws from it. New
points should teach it most, and test it hard. A change of a "slow" parameter needs a call of an
expensive theory, and a change of a "fast" one does not. A "false wall" is a place where the
surrogate falls far below the posterior. All arrays of points have the shape (n_points, n_params).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Array, Indices, Mask
from ..mcmc.mixtures import TMixture
from .metropolis import LogDensity, MetropolisKernel, regular_component
from .monomials import Monomials
from .particles import tail_mass

# A polynomial of this many terms stands for the surrogate. More would not change the choice.
_MAX_TERMS = 130
# The prior sd of its coefficients falls by this factor with each degree, as for a smooth function.
_PRIOR_DECAY = 0.2
_LINEAR_PRIOR_SD = 10  # The constant and the linear terms are all but free.
_NOISE_SD = 0.01  # The evaluations are nearly exact, in the units of those priors.

# A tail that holds less than this fraction of the particles is favoured no further.
_LEAST_TAIL_MASS = 0.005

_LEAST_HIGH_POINTS = 10  # Fewer points do not show which way a ridge runs.
_N_OUTERMOST = 3  # A step starts from one of this many last points, so that the steps differ.
_SPARE_NEIGHBOURS = 3  # A point has 2 n_params neighbours, plus this many.
# A step's length is in this range, in units of the distance from the neighbours. So it reaches new
# ground, and yet stays near the ridge.
_SHORTEST_STEP = 0.3
_LONGEST_STEP = 1.2

# A slow point gets two draws for each fast parameter, up to this many, to keep the fits quick.
_MAX_FAST_DRAWS = 15
_MAX_FAST_TEMPERATURE = 2  # Fast draws are tempered up to this, so that the tails are learnt too.
_LEAST_SD = 1e-300  # This avoids a division by zero for a constant column.


def choose_least_certain(
    candidates: Array,
    importance: Array,
    evaluated_points: Array,
    evaluated_weights: Array,
    n_chosen: int,
) -> Indices:
    """Choose, one by one, the candidates at which a polynomial regression is least certain.

    This is greedy maximum-variance design (MacKay 1992, Neural Computation 4, 590). The variance of
    a regression depends only on where its points lie, so each choice can count as evaluated for the
    next one.

    Parameters
    ----------
    candidates
        The points to choose from.
    importance
        How much an error matters at each candidate, (n_candidates,).
    evaluated_points, evaluated_weights
        The points that the regression has already, and the weight of each.
    n_chosen
        The number of candidates to choose.

    Returns
    -------
    Indices
        The indices of the chosen candidates.
    """
    basis = Monomials.from_points(
        candidates, importance**4, np.arange(candidates.shape[1]), _MAX_TERMS
    )
    # `sizes` is at most 1, and is small for the powers of a variable that runs across a thin ridge.
    # The basis gives arrays of the shape (n_terms, n_points).
    prior_sd = (basis.sizes * _PRIOR_DECAY ** (basis.degrees - 1.0).clip(0))[:, None]
    prior_sd[basis.degrees < 2] = _LINEAR_PRIOR_SD
    evaluated_design = basis(evaluated_points) * prior_sd * evaluated_weights
    candidate_design = basis(candidates) * prior_sd * importance

    # With RᵀR the coefficients' precision, the variance at a column x of the design is |R⁻ᵀx|².
    prior_rows = _NOISE_SD * np.eye(len(evaluated_design))
    triangle = np.linalg.qr(np.vstack([evaluated_design.T, prior_rows]), "r")
    whitened = linalg.solve_triangular(triangle, candidate_design, trans="T")
    chosen: list[int] = []
    for _ in range(min(n_chosen, len(candidates))):
        variances = np.einsum("ij,ij->j", whitened, whitened)
        variances[chosen] = -1
        best = int(variances.argmax())
        chosen.append(best)
        # This update of rank one whitens the columns for the precision with the new point in it.
        column = whitened[:, best]
        total_variance = 1 + variances[best]
        shrinkage = column / (total_variance + np.sqrt(total_variance))
        whitened = whitened - np.outer(shrinkage, column @ whitened)
    return np.array(chosen, dtype=np.intp)


def choose_in_tails(
    particles: Array, preferences: Array, n_chosen: int, rng: np.random.Generator
) -> Indices:
    """Return the indices of distinct particles in the tails of single parameters.

    An error there moves an interval most. Each decade of a tail's mass is equally likely to be
    chosen, apart from the factors `preferences`, (n_particles,).
    """
    equal_weights = np.full(len(particles), 1 / len(particles))
    # `tail_mass` is the fraction of the particles at least as far out, in the thinnest such tail.
    scores = preferences / (tail_mass(particles, equal_weights) + _LEAST_TAIL_MASS)
    _, distinct = np.unique(particles, axis=0, return_index=True)
    # The order of these keys is a draw without replacement, in proportion to the scores.
    keys = rng.standard_exponential(len(distinct)) / scores[distinct]
    return distinct[np.argsort(keys)[:n_chosen]]


def step_outwards(high_points: Array, n_steps: int, rng: np.random.Generator) -> Array:
    """Return points beyond the outermost ones at which the true posterior is high.

    Each step picks a parameter or a random direction, and one of the last points along it. It then
    goes on from that point, away from two of its neighbours, and so follows their ridge. The steps
    owe nothing to the surrogate, so they cross any false wall that it has. If there are too few
    high points, there are no steps.
    """
    if len(high_points) < _LEAST_HIGH_POINTS:
        return high_points[:0]
    n_params = high_points.shape[1]
    standardised, whitened = _standardise_and_whiten(high_points)
    new_points = []
    for _ in range(n_steps):
        if rng.random() < 0.5:
            projections = standardised[:, rng.integers(n_params)]
        else:
            projections = whitened @ rng.normal(size=whitened.shape[1])
        sign = rng.choice([-1, 1])
        new_points.append(_step_beyond(high_points, whitened, projections * sign, rng))
    return np.reshape(new_points, (n_steps, n_params))


def probe_each_end(points: Array, is_slow: Mask, rng: np.random.Generator) -> Array:
    """Return the last few points at each end of each slow parameter's range, and one beyond.

    A step beyond crosses a sharp false wall, but may fall off a thin, curved ridge. The last points
    are on the ridge, and lie well up a gentle wall. The fast parameters need neither, since their
    many draws cost nothing.
    """
    _, whitened = _standardise_and_whiten(points)
    projections = np.vstack([points.T[is_slow], -points.T[is_slow]])
    last_points = points[np.unique(np.argsort(projections)[:, -_N_OUTERMOST:])]
    beyond = [_step_beyond(points, whitened, row, rng) for row in projections]
    return np.vstack([last_points, beyond])


def _standardise_and_whiten(points: Array) -> tuple[Array, Array]:
    """Return the points in units of each parameter's sd, and then also made uncorrelated."""
    standardised = (points - points.mean(axis=0)) / (points.std(axis=0) + _LEAST_SD)
    return standardised, np.linalg.qr(standardised).Q


def _step_beyond(
    points: Array, whitened: Array, projections: Array, rng: np.random.Generator
) -> Array:
    """Go on from a point with one of the highest projections, away from two of its neighbours."""
    n_neighbours = _SPARE_NEIGHBOURS + 2 * points.shape[1]
    outer_index = rng.choice(np.argsort(projections)[-_N_OUTERMOST:])
    squared_distances = np.sum((whitened - whitened[outer_index]) ** 2, axis=1)
    neighbours = np.argsort(squared_distances)[1 : 1 + n_neighbours]
    outer = points[outer_index]
    inner = points[rng.choice(neighbours, 2)].mean(axis=0)
    return outer + rng.uniform(_SHORTEST_STEP, _LONGEST_STEP) * (outer - inner)


def with_fast_draws(
    slow_points: Array,
    particles: Array,
    is_slow: Mask,
    rng: np.random.Generator,
    log_density: LogDensity | None,
) -> Array:
    """Follow each point by others with the same slow values, which cost no further slow call.

    Parameters
    ----------
    slow_points
        The points, each of which will cost one slow call.
    particles
        The new fast values scatter as those of the particles do, at given slow values.
    is_slow
        Which parameters are slow, (n_params,).
    rng
        The source of random numbers.
    log_density
        If there is one, the draws are twice as many, and Metropolis steps move their fast values
        onto this density, each at a random temperature.

    Returns
    -------
    Array
        Each slow point followed by its draws, (n_slow_points * (1 + n_draws), n_params).
    """
    n_params = len(is_slow)
    n_fast = int(np.count_nonzero(~is_slow))
    n_draws = min(2 * n_fast, _MAX_FAST_DRAWS)
    if log_density is not None:
        n_draws *= 2
    points = slow_points.repeat(n_draws, axis=0)
    fast_means, residuals = _regress_fast_on_slow(particles, is_slow, points)
    offsets = residuals[rng.integers(len(residuals), size=len(points))]
    temperatures = rng.uniform(1, _MAX_FAST_TEMPERATURE, len(points))

    def points_at(fast_offsets: Array) -> Array:
        """Return whole points, for one offset of each point's fast values or several such sets."""
        whole_points = np.resize(points, (len(fast_offsets), n_params))
        whole_points[:, ~is_slow] = np.resize(fast_means, fast_offsets.shape) + fast_offsets
        return whole_points

    if log_density is not None and n_draws:

        def tempered_log_density(fast_offsets: Array) -> Array:
            """Return the log-density at the offsets, over each point's own temperature."""
            return log_density(points_at(fast_offsets)) / np.resize(temperatures, len(fast_offsets))

        # The proposals have the covariance of the residuals. The kernel takes 2 n_fast + 2
        # random-walk steps, and n_fast steps that propose independent draws.
        mixture = TMixture(regular_component(residuals))
        kernel = MetropolisKernel(tempered_log_density, mixture, 2 * n_fast + 2, n_fast)
        offsets = kernel(offsets, rng).points
    draws = points_at(offsets).reshape(len(slow_points), n_draws, n_params)
    return np.hstack([slow_points[:, None], draws]).reshape(-1, n_params)


class _FastRegression(NamedTuple):
    """A linear regression of the particles' fast values on their slow ones.

    Attributes
    ----------
    predictions
        The fast values that it predicts at some other points, (n_points, n_fast).
    residuals
        The particles' fast values less their predictions, (n_particles, n_fast).
    """

    predictions: Array
    residuals: Array


def _regress_fast_on_slow(particles: Array, is_slow: Mask, points: Array) -> _FastRegression:
    """Regress the particles' fast values on their slow ones, and predict those of the points."""
    mean = particles.mean(axis=0)
    slow_sd = particles[:, is_slow].std(axis=0) + _LEAST_SD
    deviations = particles - mean
    standardised = deviations[:, is_slow] / slow_sd
    coefficients = np.linalg.lstsq(standardised, deviations[:, ~is_slow])[0]
    residuals = deviations[:, ~is_slow] - standardised @ coefficients
    predictions = mean[~is_slow] + ((points - mean)[:, is_slow] / slow_sd) @ coefficients
    return _FastRegression(predictions, residuals)
