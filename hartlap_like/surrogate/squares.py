"""The part of a surrogate for a black box, whose χ² is fitted as a sum of squared polynomials.

A surrogate is a cheap approximation of the posterior. The "black box" is all the likelihoods and
external priors that give only a value, and hide their residuals. A polynomial fitted to the χ²
itself dives to false peaks between and beyond its points. A sum of squares cannot go below its
constant, and curves as a χ² does. Its polynomials are a guess at the hidden residuals.

This file chooses the points, the variables and the start of a fit. The optimisers are in
`squares_optimisers.py`. Points have the shape (n_points, n_params). A point's weight is 1 at the
peak and falls with its χ², and high powers of the weights pick out the posterior's bulk.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Array, Indices
from ..mcmc.coordinates import Coordinates
from ..parallel import ParallelMap
from .monomials import Monomials
from .squares_optimisers import (
    LEAST_NOISE_SD,
    SquaresMisfit,
    fit_by_evidence,
    fit_by_gradients,
    starting_unknowns,
)
from .training_set import TrainingSet, chi2_scale

# Up to these sizes, Newton's steps are quick.
_MAX_NEWTON_UNKNOWNS = 1100
_MAX_NEWTON_POINTS = 3000
# A precise fit has up to this many unknowns, and takes no smaller error of χ² for noise.
_MAX_PRECISE_UNKNOWNS = 1600
_PRECISE_NOISE_SD = 0.005
# Up to these sizes, a fit by gradients takes seconds.
_MAX_GRADIENT_UNKNOWNS = 7000
_MAX_GRADIENT_POINTS = 20_000
# Polynomials that lack some quadratic terms follow a χ² of many parameters no better than to about
# 1. So a fit by gradients may have this many unknowns, if that completes the quadratic.
_MAX_QUADRATIC_UNKNOWNS = 25_000
# A fit by gradients has a fixed prior, so it needs clearly more points than Newton's has unknowns.
_LEAST_GRADIENT_POINTS = 1.4 * _MAX_NEWTON_UNKNOWNS
_UNKNOWNS_PER_POINT = 2  # The priors allow for more unknowns than points, up to this ratio.
_SPARE_POLYNOMIALS = 2  # There is one for each parameter, and this many more for the curvature.
# Points of less weight than this hardly affect a fit, and are left out. But the best
# _KEPT_POINTS_FACTOR × n_params² points always stay.
_LEAST_WEIGHT = 0.03
_KEPT_POINTS_FACTOR = 10

_NOISE_PEAKS = 2.5  # The largest error of a perfect fit is about this many sd of the noise.
_GOOD_ERROR = 0.05  # Other variables would hardly improve on this mean error of χ².
_EARLY_SLOW_CALLS = 300  # After this many slow calls, it is clear whether logarithms help.
_QUICK_FIT_POINTS = 2000  # With this many points, a second fit takes too long.


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """The `SurrogateKind` whose χ² is `floor` + |`coefficients` @ `monomials`|².

    The coefficients have the shape (n_polynomials, n_monomials).
    """

    monomials: Monomials
    coefficients: Array
    floor: float

    @classmethod
    def fit(
        cls,
        training: TrainingSet,
        last_fit: "SumOfSquares | None",
        rng: np.random.Generator,
        parallel_map: ParallelMap,
    ) -> "SumOfSquares | None":
        """Fit the black box's χ², or return None if that is a constant.

        The fit starts from the last one, or else from the mode's Gaussian. Early on, it is tried
        both with and without logarithms.
        """
        evaluations = training.evaluations
        if not evaluations.has_black_box:
            return None
        points = evaluations.points
        if last_fit:
            guess = last_fit.residuals(points)
            use_logarithms = bool(last_fit.monomials.log_scales.any())
        else:
            guess = training.mode.residuals(points).T
            use_logarithms = False
        fits = [_fit_and_score(training, guess, use_logarithms, rng, parallel_map)]

        is_quick = len(points) < _QUICK_FIT_POINTS
        # Points in one group share one call of the slow theory.
        is_early = len(np.unique(evaluations.groups)) < _EARLY_SLOW_CALLS
        if fits[0].error > _GOOD_ERROR and is_early and is_quick and training.allows_logarithms:
            fits.append(_fit_and_score(training, guess, not use_logarithms, rng, parallel_map))
        return min(fits, key=lambda fit: fit.error).squares

    def __call__(self, points: Array) -> Array:
        """Return this part of ln L, which is −χ² / 2, at the points."""
        return -self.chi2(points) / 2

    def chi2(self, points: Array) -> Array:
        """Return the fitted χ² at the points."""
        return self.floor + np.sum(self.residuals(points) ** 2, axis=0)

    def residuals(self, points: Array) -> Array:
        """Return the guess at the hidden residuals, (n_polynomials, n_points)."""
        return self.monomials.sums(self.coefficients, points)

    def mean_error(self, points: Array, chi2: Array, weights: Array) -> float:
        """Return the mean absolute error of the fitted χ², over the points in the bulk."""
        errors = np.abs(self.chi2(points) - chi2).clip(max=chi2_scale(points.shape[1]))
        return float(np.average(errors, weights=weights**4))

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the fit, under names that never change."""
        return {"coefficients": self.coefficients, "floor": self.floor} | self.monomials.arrays()

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the fit from a checkpoint. Only other stored parts need the coordinates."""
        return cls(Monomials.from_arrays(saved), saved["coefficients"], saved["floor"])


class _ScoredSquares(NamedTuple):
    """A fit, and an error of its χ² at the training points."""

    squares: SumOfSquares
    error: float


def _fit_and_score(
    training: TrainingSet,
    guess: Array,
    use_logarithms: bool,
    rng: np.random.Generator,
    parallel_map: ParallelMap,
) -> _ScoredSquares:
    """Fit the training set from a guess at the hidden residuals, and measure the fit's error."""
    points = training.evaluations.points
    chi2 = training.evaluations.black_box_chi2
    weights = training.weights
    slow_columns = np.flatnonzero(training.target.is_slow)
    edges = training.edges
    squares = fit_squares(
        points, chi2, weights, slow_columns, guess, rng, use_logarithms, edges, parallel_map
    )
    # `chi2_scale` is the 99.9% quantile of χ² with n_params degrees of freedom.
    return _ScoredSquares(squares, squares.mean_error(points, chi2, weights))


def fit_squares(
    points: Array,
    chi2: Array,
    weights: Array,
    slow_columns: Indices,
    guess: Array,
    rng: np.random.Generator,
    use_logarithms: bool = False,
    edges: Array | None = None,
    parallel_map: ParallelMap = map,
    *,
    precise: bool = False,
) -> SumOfSquares:
    """Fit a sum of squared polynomials to a χ².

    Quadratic polynomials are kept if they fit every point. Points of little weight are left out. A
    problem is large if cubic polynomials have too many unknowns for Newton's steps, and there are
    points enough for more. It is then fitted by gradients.

    Parameters
    ----------
    points, chi2, weights
        The points, and the χ² and the weight of each.
    slow_columns
        The indices of the parameters whose change needs a call of an expensive theory. Their
        monomials are preferred.
    guess
        A guess at the hidden residuals, (n_guessed, n_points), from which the fit starts.
    rng
        The source of the choice of points, and of the start of polynomials that have no guess.
    use_logarithms
        Whether the parameters that keep one sign enter by their logarithms.
    edges
        Planes beyond which the posterior is zero. The inverse distance to each is one more
        variable.
    parallel_map
        The built-in `map`, or a function like it that uses several processes.
    precise
        Whether to take several times as long, for the last hundredths of χ². A profile needs those,
        and a chain does not.
    """
    n_params = points.shape[1]
    n_polynomials = n_params + _SPARE_POLYNOMIALS
    largest_weights = np.sort(weights)[::-1][: _KEPT_POINTS_FACTOR * n_params**2]
    usable = np.flatnonzero(weights >= min(_LEAST_WEIGHT, largest_weights[-1]))
    n_cubic_unknowns = n_polynomials * math.comb(n_params + 3, 3)
    is_large = n_cubic_unknowns > _MAX_NEWTON_UNKNOWNS and len(usable) > _LEAST_GRADIENT_POINTS
    max_unknowns = _MAX_PRECISE_UNKNOWNS if precise else _MAX_NEWTON_UNKNOWNS
    least_noise_sd = _PRECISE_NOISE_SD if precise else LEAST_NOISE_SD
    max_points = _MAX_NEWTON_POINTS
    if is_large:
        n_quadratic_unknowns = n_polynomials * math.comb(n_params + 2, 2)
        max_unknowns = max(
            _MAX_GRADIENT_UNKNOWNS, min(n_quadratic_unknowns, _MAX_QUADRATIC_UNKNOWNS)
        )
        max_points = _MAX_GRADIENT_POINTS

    # If there are too many points, a random choice favours those of high weight.
    order = np.argsort(rng.random(len(usable)) / weights[usable])
    chosen = np.sort(usable[order[:max_points]])
    points = points[chosen]
    chi2 = chi2[chosen]
    weights = weights[chosen]

    max_monomials = min(max_unknowns, _UNKNOWNS_PER_POINT * len(points)) // n_polynomials
    basis = Monomials.from_points(
        points, weights**4, slow_columns, max_monomials, use_logarithms, edges
    )
    guess = guess[:, chosen]

    def fit_in(basis: Monomials) -> _ScoredSquares:
        """Fit polynomials in a basis, and return them with their largest error at any point."""
        # A size is at most 1, and is small for the powers of a variable that runs across a thin
        # ridge. With this scaling, the optimisers' priors expect such terms to be small.
        design = basis(points) * basis.sizes[:, None]
        misfit = SquaresMisfit(design, basis.degrees, chi2 - chi2.min(), chi2_scale(n_params))
        # The unknowns are the coefficients and then the floor. `fit_by_evidence` is the fit by
        # Newton's steps, with priors whose widths maximise the evidence.
        start = starting_unknowns(misfit, guess, weights, n_polynomials, rng)
        unknowns = (
            fit_by_gradients(misfit, start, parallel_map)
            if is_large
            else fit_by_evidence(misfit, start, least_noise_sd)
        )
        coefficients = misfit.coefficients(unknowns) * basis.sizes
        squares = SumOfSquares(basis, coefficients, floor=unknowns[-1] + chi2.min())
        return _ScoredSquares(squares, np.abs(misfit(unknowns).errors).max())

    # Along a thin ridge, a fit hardly ever sheds higher terms that it does not need.
    if not is_large and basis.degrees.max() > 2:
        quadratic = fit_in(replace(basis, max_terms=int(np.sum(basis.degrees <= 2))))
        if quadratic.error < _NOISE_PEAKS * least_noise_sd:
            return quadratic.squares
    return fit_in(basis).squares
