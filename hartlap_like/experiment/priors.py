"""Independent one-dimensional priors, evaluated on many points at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from ..errors import InputError


class Pull(NamedTuple):
    """A Gaussian term on the parameters θ, whose χ² is |rows θ − target|²."""

    rows: Array
    target: Array

    def chi2(self, points: Array) -> Array:
        """At each row."""
        return np.sum((points @ self.rows.T - self.target) ** 2, axis=1)

    @classmethod
    def joined(cls, pulls: Sequence["Pull"]) -> "Pull":
        """Their sum."""
        return cls(np.vstack([p.rows for p in pulls]), np.concatenate([p.target for p in pulls]))


class Priors:
    """One frozen scipy distribution a parameter, or None for a flat prior without bounds."""

    def __init__(self, distributions: Sequence[Any]) -> None:
        self.distributions = list(distributions)
        supports = [(-np.inf, np.inf) if d is None else d.support() for d in distributions]
        self.low, self.high = np.array(supports, dtype=float).reshape(-1, 2).T
        proper = [(i, d) for i, d in enumerate(distributions) if d is not None]
        # scipy's logpdf is slow, and a uniform prior needs only its bounds.
        self._shaped = [(i, d) for i, d in proper if d.dist.name != "uniform"]
        uniform = [i for i, d in proper if d.dist.name == "uniform"]
        self._log_height = -float(np.log(self.high[uniform] - self.low[uniform]).sum())

    @property
    def all_flat(self) -> bool:
        """Whether the density is the same everywhere inside the bounds."""
        return not self._shaped

    @cached_property
    def as_gaussians(self) -> tuple[Array, Array]:
        """The centre and the precision of a Gaussian that resembles each prior."""
        centres, spreads = np.reshape([centre_and_spread(d) for d in self.distributions], (-1, 2)).T
        return centres, spreads**-2.0

    def near(self, point: Array, errors: Array) -> "Priors":
        """The same priors, as they look from where the data, with these errors, put the fit.

        A prior over many decades has most of its mass in a sliver of its range. That says nothing
        of what it knows where the data are, if they are far from that sliver.
        """
        centres, precision = (values.copy() for values in self.as_gaussians)
        for index, distribution in self._shaped:
            low, high = distribution.ppf(special.ndtr([-1, 1]))
            far = not low - 3 * errors[index] < point[index] < high + 3 * errors[index]
            if far and not self.is_gaussian[index]:
                reach = min(max(point[index], low), high) - point[index]
                inward = point[index] + np.copysign(errors[index], reach)  # off any edge
                if (local := _local_precision(distribution, inward)) < precision[index]:
                    weak = local * errors[index] ** 2 < 0.1  # or else it still pulls to its centre
                    centres[index], precision[index] = (
                        point[index] if weak else centres[index],
                        local,
                    )
        seen = Priors(self.distributions)
        seen.as_gaussians = centres, precision
        return seen

    @property
    def shaped(self) -> Mask:
        """Which priors are not flat."""
        return np.isin(np.arange(len(self.low)), [index for index, _ in self._shaped])

    @cached_property
    def precision(self) -> Array:
        """What each prior knows. A flat one of width w has that of its variance, 12/w²."""
        return np.where(self.shaped, self.as_gaussians[1], 12 / (self.high - self.low) ** 2)

    @cached_property
    def sure_precision(self) -> Array:
        """The same, but less where heavy tails leave the data something to cut."""
        reaches = [
            np.ptp(d.ppf(special.ndtr([-3, 3]))) / 6 if d else np.inf for d in self.distributions
        ]
        return np.minimum(self.precision, np.array(reaches) ** -2.0)

    def shaped_pull(self, errors: Array) -> Pull:
        """Gaussians like the priors of other shapes that matter beside these errors."""
        centres, precision = self.as_gaussians
        with np.errstate(invalid="ignore"):
            rows = np.diag(np.sqrt(precision))[
                self.shaped & ~self.is_gaussian & (precision * errors**2 > 0.1)
            ]
        return Pull(rows, rows @ centres)

    @cached_property
    def pull(self) -> Pull:
        """The Gaussian priors."""
        centres, precision = self.as_gaussians
        rows = np.diag(np.sqrt(precision))[self.is_gaussian]
        return Pull(rows, rows @ centres)

    def without_gaussians(self) -> "Priors":
        """All but the `pull`."""
        gone, (centres, precision) = self.is_gaussian, self.as_gaussians
        rest = Priors([None if g else d for d, g in zip(self.distributions, gone, strict=True)])
        rest.as_gaussians = centres * ~gone, precision * ~gone
        return rest

    @property
    def is_gaussian(self) -> Mask:
        """Which priors are Gaussian."""
        return np.array([d is not None and d.dist.name == "norm" for d in self.distributions], bool)

    def contain(self, points: Array) -> Mask:
        """Which rows lie inside the bounds."""
        points = np.asfortranarray(points)  # far quicker, for few parameters
        return ((points >= self.low) & (points <= self.high)).all(axis=1)

    def log_density(self, points: Array) -> Array:
        """ln of the prior at rows that lie inside the bounds."""
        total = np.full(len(points), self._log_height)
        for index, distribution in self._shaped:
            total += distribution.logpdf(points[:, index])
        return total


def centre_and_spread(distribution: Any) -> tuple[float, float]:
    """The median and half the 68% range, which exist even where mean and variance do not."""
    if distribution is None:
        return 0.0, np.inf
    low, median, high = distribution.ppf(special.ndtr([-1, 0, 1]))
    return float(median), float(high - low) / 2


def starting_points(references: Sequence[Any], priors: Priors, draws: int) -> Array:
    """The centre of the references, and then those of so many draws that the priors allow.

    Parameters after the last reference stay at the centres of their priors.
    """
    points = np.tile(priors.as_gaussians[0], (1 + draws, 1))
    rng = np.random.default_rng(0)
    for column, reference, prior in zip(points.T, references, priors.distributions, strict=False):
        if reference is not None:
            column[:] = [centre_within(reference, prior), *reference.rvs(draws, random_state=rng)]
    return points[priors.contain(points)]


def centre_within(reference: Any, prior: Any) -> float:
    """The centre of a reference; if that is outside the prior, the centre of the part inside."""
    centre = centre_and_spread(reference)[0]
    low, high = (-np.inf, np.inf) if prior is None else prior.support()
    if not low <= centre <= high:
        centre = float(reference.ppf(np.mean(reference.cdf([low, high]))))
    if not low <= centre <= high:
        raise InputError("a `ref` lies outside its prior. Move it inside.")
    return centre


def _local_precision(distribution: Any, value: float) -> float:
    """The squared slope of the map from this distribution's quantiles to a unit Gaussian's."""
    with np.errstate(all="ignore"):
        z = special.ndtri_exp(min(distribution.logcdf(value), distribution.logsf(value)))
        return float(2 * np.pi * np.exp(2 * distribution.logpdf(value) + z**2))
