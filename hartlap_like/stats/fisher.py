"""Errors from Fisher matrices whose covariance and derivatives are noisy, with their intervals.

docs/methods/forecasts.md derives the formulas, and has the figures that test them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from .corrections import Counts
from .counting import ParameterCount
from .directions import principal_directions
from .effective_k import Information, effective_n_params
from .expectations import information_bias, scatter_ratio
from .noise import Metric, Noise, projector
from .seeds import Seeds, noise_shares

MOSTLY_NOISE = 0.4  # a share of the information, beyond which the jackknife's interval fails
_TAILS = np.array([0.025, 0.975])
_FEWEST_TO_JACKKNIFE = 4


@dataclass(frozen=True, eq=False)
class Part:
    """One experiment's derivatives, in the basis of its `Noise`.

    Attributes:
        exact: with one row for each parameter of the analysis. The `seeds` add to them.
        mixing: the derivative of each of the seeds' parameters (columns) by each of those.
        own_rows: which of the seeds' parameters take a side from the covariance's simulations.
    """

    exact: Array
    count: ParameterCount
    mixing: Array
    variances: Array | None = None
    seeds: Seeds | None = None
    own_rows: Mask | bool = False

    @cached_property
    def rows(self) -> Array:
        """The mean derivatives."""
        return self.exact if self.seeds is None else self.exact + self.mixing @ self.seeds.mean

    def roots(self, factor: float) -> Array:
        """Of the precision along each column, for this factor on χ²."""
        return np.sqrt(Noise(np.asarray, self.variances).precisions(factor))

    def fisher(self, factor: float) -> Array:
        """Of the mean derivatives."""
        return (white := self.rows * self.roots(factor)) @ white.T

    def among(self, chosen: Mask) -> "Part":
        """With only some of the seeds."""
        return self if self.seeds is None else replace(self, seeds=self.seeds.among(chosen))

    def projected(self, weights: Array) -> "Part":
        """Of the summaries that these rows give. Its count stays, since S has not changed."""
        matrix = (self.roots(1.0) * principal_directions(weights)[0]).T
        return replace(self.mapped(projector(matrix)), variances=None)

    def mapped(self, metric: Metric) -> "Part":
        """In another basis."""
        seeds = self.seeds and self.seeds.mapped(metric)
        return replace(self, exact=metric(self.exact), seeds=seeds)

    def halves(self) -> "tuple[Part, Part] | None":
        """Those of alternate seeds; None if they are too few."""
        if self.seeds is None:
            return self, self
        first = np.arange(len(self.seeds.present))[:, None] % 2 == 0
        fewest = np.min([np.sum(self.seeds.present & half, axis=0) for half in (first, ~first)])
        return (self.among(first), self.among(~first)) if fewest >= _FEWEST_TO_JACKKNIFE else None


@dataclass(frozen=True, eq=False)
class _Weighted:
    """A part with the `factor` on χ² that makes its information unbiased."""

    part: Part
    counts: Counts | None

    @property
    def factor(self) -> float:
        return 1 / information_bias(self.counts) if self.counts else 1.0

    @cached_property
    def seeds(self) -> Seeds | None:
        return self.part.seeds and self.part.seeds.mapped(self.part.roots(self.factor).__mul__)

    @cached_property
    def fisher(self) -> Array:
        return self.part.fisher(self.factor)

    @cached_property
    def noise(self) -> Array:
        return self.mixed(self.seeds.noise) if self.seeds else 0 * self.fisher

    def mixed(self, matrices: Array) -> Array:
        return self.part.mixing @ matrices @ self.part.mixing.T

    @cached_property
    def jackknife(self) -> tuple[Array, Array]:
        """How `fisher` and `noise` change, for each seed that is left out."""
        assert self.seeds is not None
        shifts, noises = self.seeds.without_each()
        cross = self.part.mixing @ (shifts @ (self.part.rows * self.part.roots(self.factor)).T)
        return cross + cross.mT + self.mixed(shifts @ shifts.mT), self.mixed(noises) - self.noise


@dataclass(frozen=True, eq=False)
class Fisher:
    """The parts of an analysis. `known` has rows R with RᵀR the precision from all else."""

    parts: Sequence[Part]
    known: Array

    def in_basis(self, basis: Array) -> "Fisher":
        """Return the same for the parameters φ, where those of this one are θ = `basis` φ."""
        parts = [
            replace(part, exact=basis.T @ part.exact, mixing=basis.T @ part.mixing)
            for part in self.parts
        ]
        return Fisher(parts, self.known @ basis)

    @cached_property
    def usual(self) -> Array:
        """The covariance with Hartlap's factor, and with the mean derivatives taken as exact."""
        factors = (each.counts.hartlap if each.counts else 1.0 for each in self._weighted)
        matrix = self.known.T @ self.known + sum(map(Part.fisher, self.parts, factors))
        return _solved(matrix, np.eye(len(matrix)))

    @cached_property
    def shares(self) -> tuple[Array, Array]:
        """`noise_shares`."""
        return noise_shares(self._total, self._noise)

    @property
    def is_mostly_noise(self) -> bool:
        """Along any direction."""
        return bool(self.shares[0][-1] > MOSTLY_NOISE)

    @property
    def touched_by_noise(self) -> Mask:
        """The parameters whose error owes anything to noisy derivatives."""
        shares, directions = self.shares
        return directions**2 @ shares > 1e-9 * np.sum(directions**2, axis=1)

    @cached_property
    def signals(self) -> Array:
        """What is not noise along those directions, and at least as much as can be told from it."""
        shares, directions = self.shares
        changes = [np.sum(directions * ((a - b) @ directions), axis=1) for a, b in self._jackknives]
        unresolved = np.sqrt(sum((len(e) - 1) * e.var(axis=0) for e in changes))
        return np.where(
            shares > MOSTLY_NOISE,
            np.maximum(1 - shares, np.minimum(unresolved, 1 - MOSTLY_NOISE)),
            1 - shares,
        )

    @cached_property
    def covariance(self) -> Array:
        """That which the true covariances and derivatives would give."""
        plain = self.shares[1] / self.signals @ self.shares[1].T
        if self.is_mostly_noise:
            return plain
        scale = np.sqrt(1 / (plain.diagonal() * self._interval(debiased=True)[0]))
        return plain * scale * scale[:, None]

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest errors, at 95%.

        Where the information is mostly noise, the usual error bounds them from below, and that of
        `compressed` from above (Coulton & Wandelt 2023).
        """
        if not self.is_mostly_noise:
            _, least, most = self._interval(debiased=True)
        else:
            most, least = self._interval(debiased=False)[2], np.zeros(len(self._total))
            if self.compressed:  # whose information is the square of a nearly Gaussian response
                own, lower, _ = self.compressed._interval(debiased=False)
                least = (own + lower).clip(min=0) ** 2 / (4 * own)
            least = np.where(self.touched_by_noise, least, self._interval(debiased=False)[1])
        with np.errstate(divide="ignore"):
            return np.array([most, least]).clip(min=0) ** -0.5

    @cached_property
    def compressed(self) -> "Fisher | None":
        """With weights from one half of the seeds, and the derivatives of the other half."""
        parts = []
        for part in self.parts:
            if part.rows.shape[1] <= part.count.counted:  # it is compressed already
                parts.append(part)
            elif halves := part.halves():
                parts.append(halves[1].projected(halves[0].rows * part.roots(1.0)))
            else:
                return None
        return Fisher(parts, self.known)

    def attained(self, n_sims: Sequence[float | None]) -> Array:
        """The scatter of a fit that has these weights, if each part's S has so many simulations."""
        own = (self.is_mostly_noise and self.compressed) or self
        debias = not own.is_mostly_noise  # if it still is, it has no bins whose noise adds up
        ideal = attained = self.known.T @ self.known
        for each, k, n in zip(own._weighted, own._ks, n_sims, strict=True):
            part, signal = each.part, each.fisher - debias * each.noise
            # Noise in the weights costs nothing as far as it only mixes the summaries.
            beside = max(1 - k / part.rows.shape[1], 0)
            mean = signal @ _solved(signal + debias * beside * each.noise, signal)
            growth = 1.0 if n is None else scatter_ratio(Counts(n, part.count.p, k)) ** 2
            kept, whole = (
                np.trace(_solved(each.fisher, part.fisher(each.factor / by))) for by in (growth, 1)
            )
            ideal, attained = ideal + signal, attained + mean * kept / (whole or 1)
        jackknifed = own.covariance.diagonal() / _variances(ideal) if debias else 1
        return np.sqrt(jackknifed * _variances(attained))

    @cached_property
    def _ks(self) -> list[float]:
        """The effective k of each part."""
        noisy = [Information(p.rows.T, p.count, p.variances) for p in self.parts if p.count.n]
        others = ((p.rows * p.roots(1.0)).T for p in self.parts if not p.count.n)
        found = iter(effective_n_params(noisy, np.vstack([self.known, *others])))
        return [
            max(p.count.at(next(found)).k(p.variances), 1) if p.count.n else p.count.counted
            for p in self.parts
        ]

    @cached_property
    def _weighted(self) -> list[_Weighted]:
        return [
            _Weighted(part, Counts(part.count.n, part.count.p, k) if part.count.n else None)
            for part, k in zip(self.parts, self._ks, strict=True)
        ]

    @cached_property
    def _total(self) -> Array:
        return self.known.T @ self.known + sum(each.fisher for each in self._weighted)

    @cached_property
    def _noise(self) -> Array:
        return np.sum([each.noise for each in self._weighted], axis=0)

    @property
    def _jackknives(self) -> list[tuple[Array, Array]]:
        return [each.jackknife for each in self._weighted if each.seeds]

    def _interval(self, *, debiased: bool) -> tuple[Array, Array, Array]:
        """Each parameter's marginal information, and its 95% limits.

        The distances to those from each source of noise add in quadrature.
        """
        matrix = self._total - debiased * self._noise
        covariance = _solved(matrix, np.eye(len(matrix)))
        information = plain = 1 / covariance.diagonal()
        estimators, below, above, bias = covariance * plain, 0 * plain, 0 * plain, 0 * plain
        for each in self._weighted:
            if each.seeds:
                fishers, noises = each.jackknife
                left_out, m = 1 / _variances(matrix + fishers - debiased * noises), len(fishers)
                information = information - debiased * (m - 1) * (left_out.mean(axis=0) - plain)
                quantile = special.stdtrit(each.seeds.counts.min() - 1, _TAILS[1])
                square = quantile**2 * (m - 1) * left_out.var(axis=0)
                below, above = below + square, above + square
            if counts := each.counts:
                own = np.sum(estimators * ((each.fisher - debiased * each.noise) @ estimators), 0)
                dof = counts.nu - counts.p + counts.k
                low, high = special.chdtri(dof, _TAILS[::-1]) / (dof - 2) - 1
                below, above = below + (own * low) ** 2, above + (own * high) ** 2
                bias += _own_rows_bias(each, counts, estimators)
        information = np.where(information > 0, information, plain)
        return information, information - np.sqrt(below) - bias, information + np.sqrt(above)


def _own_rows_bias(each: _Weighted, counts: Counts, estimators: Array) -> Array | float:
    """The most that differences add by sharing their noise with S, through its own simulations."""
    if not (each.seeds and np.any(each.part.own_rows)):
        return 0.0
    own = np.sqrt(
        each.part.own_rows * each.seeds.counts * counts.p / (counts.n * (counts.n - counts.p))
    )
    return np.sum(estimators * (each.mixed(each.seeds.noise * own * own[:, None]) @ estimators), 0)


def _variances(matrices: Array) -> Array:
    """The diagonal of each one's inverse."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, 0, -2, -1)))
    unit = matrices / sizes[..., None] / sizes[..., None, :]
    return np.diagonal(np.linalg.inv(unit), 0, -2, -1) / sizes**2


def _solved(matrix: Array, right: Array) -> Array:
    """By least squares, since one part need not measure every direction."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    return np.linalg.lstsq(matrix / sizes / sizes.T, right / sizes, 1e-13)[0] / sizes
