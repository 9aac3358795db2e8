"""Where the posterior is not zero: inside the prior's hard cuts, and where no code fails.

A "cut" is an external prior (a user's own function of the parameters) that is zero somewhere. Cuts
are cheap, so the surrogate, a fast approximation of the posterior, applies them exactly. Where a
theory or a likelihood fails is learnt from the failures. An "edge" is a plane that approximates
either kind of boundary. Points are in the walkers' coordinates (the parameters, with a logarithm
where the prior is log-uniform), and have the shape (n_points, n_params).
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from ..mcmc.coordinates import Coordinates
from ..model.posterior import Posterior
from ..model.prior import Prior
from ..optimize.walls import Wall
from .monomials import Monomials

_MAX_TERMS = 60  # The classifier's polynomial has this many terms, so that its boundary can curve.
# The prior sd of its linear coefficients is wide, so that the boundary can be sharp.
_LINEAR_PRIOR_SD = 30
_PRIOR_DECAY = 0.2  # The prior sd falls by this factor with each degree, for a smooth boundary.
# The boundary matters only near the posterior. So a point's weight is
# 1 / (1 + (d / _HALF_WEIGHT_DISTANCE)^_WEIGHT_POWER), with d its rms whitened offset per parameter.
_HALF_WEIGHT_DISTANCE = 3
_WEIGHT_POWER = 6
# A plane that misplaces this many points for each forbidden one is not their boundary.
_MAX_MISPLACED_FRACTION = 0.2
# This is added to the log-odds, since a failure costs one call and a region left out costs a tail.
_LOG_ODDS_MARGIN = 2


@dataclass(frozen=True, eq=False)
class Cuts:
    """The external priors of a posterior that have been seen to be zero somewhere, by `names`."""

    posterior: Posterior
    coordinates: Coordinates
    names: Sequence[str] = ()

    def with_cuts_at(self, points: Array) -> "Cuts":
        """Return these cuts, and also every external prior that forbids one of the points."""
        prior = self.posterior.prior
        parameters = self.coordinates.to_parameters(points)
        parameters = parameters[prior.contains(parameters)]
        names = [
            name
            for name in prior.external
            if name in self.names or not self._is_allowed_by(name, parameters).all()
        ]
        return Cuts(self.posterior, self.coordinates, names)

    def allows(self, points: Array) -> Mask:
        """Return which points pass every cut. All must lie within the prior's bounds."""
        is_allowed = np.ones(len(points), dtype=bool)
        for name in self.names:
            parameters = self.coordinates.to_parameters(points[is_allowed])
            is_allowed[is_allowed] = self._is_allowed_by(name, parameters)
        return is_allowed

    def _is_allowed_by(self, name: str, parameters: Array) -> Mask:
        """Return the rows of parameters at which one external prior is not zero, as a mask."""
        prior = self.posterior.prior
        return prior.external[name].chi2_at(parameters, prior.names) < np.inf


@dataclass(frozen=True, eq=False)
class WorkingRegion:
    """The region in which no theory or likelihood fails, as logistic regression has learnt it.

    The `coefficients` (1, n_terms) of the `monomials` give the log-odds that a point works.
    """

    monomials: Monomials
    coefficients: Array

    @classmethod
    def fit(cls, working_points: Array, weights: Array, failed_points: Array) -> Self:
        """Learn the region. The weights of the working points say where its boundary matters."""
        return cls(*_fit_log_odds(working_points, weights, failed_points, _MAX_TERMS))

    def __call__(self, points: Array) -> Array:
        """Return ln of the probability that each point works, erring towards a wider region."""
        return special.log_expit(self._log_odds(points) + _LOG_ODDS_MARGIN)

    def contains(self, points: Array) -> Mask:
        """Return which points are more likely to work than to fail."""
        return self._log_odds(points) > 0

    def _log_odds(self, points: Array) -> Array:
        """Return ln of the odds that each point works."""
        return self.monomials.sums(self.coefficients, points)[0]

    def arrays(self) -> dict[str, Any]:
        """Return what a checkpoint stores of the region, under names that never change."""
        return {"coefficients": self.coefficients} | self.monomials.arrays()

    @classmethod
    def from_arrays(cls, saved: Mapping[str, Any], coordinates: Coordinates) -> Self:
        """Rebuild the region from a checkpoint. Only other stored parts need the coordinates."""
        return cls(Monomials.from_arrays(saved), saved["coefficients"])


def edges_near(
    particles: Array, cuts: Cuts, prior: Prior, working_points: Array, failed_points: Array
) -> Array:
    """Return planes along the failures, and along each cut that the particles come near.

    Parameters
    ----------
    particles
        Draws from the surrogate, in random order.
    cuts, prior
        The cuts, and the prior of the coordinates.
    working_points, failed_points
        The points at which the posterior was evaluated, and at which a code failed.

    Returns
    -------
    Array
        The edges, (n_edges, n_params + 1). Each row has a normal and then an offset, such that
        point @ normal + offset is the distance in sd of the particles, positive where allowed.
    """
    n_params = particles.shape[1]
    edges = []
    if min(len(working_points), len(failed_points)) > n_params:
        plane = _plane_between(working_points, failed_points)
        edges.append(_as_edge(plane, working_points, failed_points, particles))

    # A step by the difference of two other particles takes some of them across a nearby cut.
    probes = particles + (np.roll(particles, 1, axis=0) - np.roll(particles, 2, axis=0))
    probes = probes[prior.contains(probes)]
    for name in cuts.names:
        test = replace(cuts, names=[name]).allows
        is_allowed = test(probes)
        inside = probes[is_allowed]
        outside = probes[~is_allowed]
        if min(len(inside), len(outside)) > n_params:
            # A cliff can be far thinner than the error of a plane that only parts the points.
            plane = Wall(test, inside[0], prior.low, prior.high).fit_plane(outside)
            edges.append(_as_edge(plane, inside, outside, particles))
    return np.reshape([edge for edge in edges if edge is not None], (-1, n_params + 1))


def _plane_between(inside: Array, outside: Array) -> Array:
    """Return the normal and the offset of a plane that parts two sets of points."""
    basis, coefficients = _fit_log_odds(inside, np.ones(len(inside)), outside, max_terms=0)
    normal = basis.whitening @ coefficients[0, 1:]
    return np.append(normal, coefficients[0, 0] - basis.centre @ normal)


def _as_edge(plane: Array, inside: Array, outside: Array, particles: Array) -> Array | None:
    """Return a plane in units of the particles' sd, or None if it does not part two sets well."""
    normal = plane[:-1]
    offset = plane[-1]
    n_misplaced = np.sum(inside @ normal < -offset) + np.sum(outside @ normal > -offset)
    sd = np.std(particles @ normal)
    if n_misplaced < _MAX_MISPLACED_FRACTION * len(outside) and sd != 0:
        return plane / sd
    return None


class _LogOdds(NamedTuple):
    """A polynomial for the log-odds of being inside a region, with coefficients (1, n_terms)."""

    monomials: Monomials
    coefficients: Array


def _fit_log_odds(inside: Array, weights: Array, outside: Array, max_terms: int) -> _LogOdds:
    """Fit the log-odds of being inside, by logistic regression on monomials.

    The variables are whitened for the points inside, with their `weights`. The constant and the
    linear terms are always there, so `max_terms=0` gives a plane.
    """
    from sklearn.linear_model import LogisticRegression

    basis = Monomials.from_points(inside, weights**2, np.arange(inside.shape[1]), max_terms)
    points = np.vstack([inside, outside])
    is_inside = np.arange(len(points)) < len(inside)
    distances = np.linalg.norm(basis.whitened(points), axis=1) / np.sqrt(points.shape[1])
    # scikit-learn puts a unit Gaussian prior on every coefficient, so the terms are scaled.
    prior_sd = _LINEAR_PRIOR_SD * _PRIOR_DECAY ** (basis.degrees - 1.0)
    regression = LogisticRegression(fit_intercept=False, solver="newton-cholesky")
    # A fit that has not converged gives a rough boundary, which serves.
    with warnings.catch_warnings(action="ignore"):
        point_weights = 1 / (1 + (distances / _HALF_WEIGHT_DISTANCE) ** _WEIGHT_POWER)
        regression.fit(basis(points).T * prior_sd, is_inside, point_weights)
    return _LogOdds(basis, regression.coef_ * prior_sd)
