"""The effective k: how many parameters a likelihood's own data fit.

A parameter that a prior or another likelihood pins down is not fitted by these data. What counts is
the trace of the fit's hat matrix. For likelihood i, with Π the precision from priors and from
likelihoods whose covariance is exact,

    c_i = [(n_i − p_i + k_i − 1)/ν_i]²      C = (Π + Σ c_i F̂_i)⁻¹      k_i = tr(c_i F̂_i C)

which is iterated. The modes of an extra covariance act as parameters with priors, and count too.
This is an approximation, checked by simulation only; docs/methods/effective-k.md has the figures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from .corrections import Counts
from .counting import ParameterCount, fitted_modes
from .directions import column_lengths
from .expectations import coverage
from .forms import Form, Gaussian

_MOST_ROUNDS = 200  # of a fixed-point iteration that usually takes ten


@dataclass(frozen=True, eq=False)
class Information:
    """The Fisher information of one likelihood with a simulated covariance.

    Attributes:
        rows: R with RᵀR = F̂ = JᵀS⁻¹J, one column per parameter of the whole analysis.
        variances: of an extra covariance, along each of the rows.
        unseen: flat amplitudes that it has integrated out, and that have no column.
    """

    rows: Array
    count: ParameterCount
    variances: Array | None = None
    unseen: int = 0

    def counts(self, k: float) -> Counts:
        """Its n and p, with this k."""
        return self.count.at(k).counts()


def variance_ratio(form: Form, counts: Counts) -> float:
    """The variance that a likelihood alone claims, over the true one."""
    return float(special.ndtri((1 + coverage(form, counts)) / 2) ** 2)


def effective_n_params(parts: Sequence[Information], exact: Array) -> list[float]:
    """Each likelihood's `n_params`: its k, less the modes that it adds itself.

    `exact` has rows R with RᵀR = Π.
    """
    _, weights = _settled(parts, exact, lambda i, k: parts[i].count.at(k).weight())
    return _shares(parts, weights, exact)


def coverage_by_parameter(
    parts: Sequence[Information], forms: Sequence[Form], exact: Array
) -> Array:
    """How often each parameter's 68.3% interval holds the truth, in the linearised model.

    At its effective k, the closed form tells how far each likelihood alone misstates its errors.
    The posterior's true scatter then follows as a sandwich of those variances.
    """

    def weight(i: int, k: float) -> float:
        form, part = forms[i], parts[i]
        if isinstance(form, Gaussian):
            return form.factor
        return part.count.at(k).weight() / variance_ratio(form, part.counts(k))

    ks, weights = _settled(parts, exact, weight)
    excess = [
        np.ones(len(part.rows))
        + (1 / variance_ratio(form, part.counts(k)) - 1) * _own_share(c, part)
        for part, form, k, c in zip(parts, forms, ks, weights, strict=True)
    ]
    left, values, right = _decomposed(parts, weights, exact)
    response = (left / values @ right) ** 2  # of each parameter to each datum
    claimed, true = response.sum(axis=0), np.concatenate([*excess, np.ones(len(exact))]) @ response
    return special.erf(np.sqrt(np.divide(claimed, true, np.ones_like(true), where=true > 0) / 2))


def _settled(
    parts: Sequence[Information], exact: Array, weight: Callable[[int, float], float]
) -> tuple[list[float], list[float]]:
    """Each k with its modes, and each weight, where the two agree."""
    ks = [float(part.count.counted) for part in parts]
    for _ in range(_MOST_ROUNDS):
        last, weights = ks, [weight(i, k) for i, k in enumerate(ks)]
        ks = [
            min(part.count.p, share + fitted_modes(c, part.variances))
            for part, c, share in zip(parts, weights, _shares(parts, weights, exact), strict=True)
        ]
        if np.allclose(ks, last, rtol=0, atol=1e-5):
            break
    return ks, weights


def _shares(parts: Sequence[Information], weights: Sequence[float], exact: Array) -> list[float]:
    leverages = np.sum(_decomposed(parts, weights, exact)[0] ** 2, axis=1)
    pieces = np.split(leverages, np.cumsum([len(part.rows) for part in parts]))
    return [
        part.unseen + float(np.sum(piece * _own_share(c, part)))
        for part, c, piece in zip(parts, weights, pieces, strict=False)
    ]


def _decomposed(
    parts: Sequence[Information], weights: Sequence[float], exact: Array
) -> tuple[Array, Array, Array]:
    """The SVD of all weighted rows, without the directions that nothing constrains."""
    rows = [
        part.rows * np.sqrt(np.reshape(c * _own_share(c, part), (-1, 1)))
        for part, c in zip(parts, weights, strict=True)
    ]
    stacked = np.vstack([*rows, exact])
    left, values, right = np.linalg.svd(stacked / column_lengths(stacked), False)
    kept = values > 1e-6
    return left[:, kept], values[kept], right[kept]


def _own_share(weight: float, part: Information) -> Array | float:
    """How much of each row's variance is the simulations'."""
    return 1.0 if part.variances is None else 1 / (1 + weight * part.variances)
