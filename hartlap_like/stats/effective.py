"""The effective k: how many parameters a likelihood's own data fit.

A parameter that a prior or another likelihood pins down is not fitted by these data. What counts is
the trace of the fit's hat matrix. For likelihood i, with Π the precision from priors and from
likelihoods whose covariance is exact,

    c_i = [(n_i − p_i + k_i − 1)/ν_i]²      C = (Π + Σ c_i F̂_i)⁻¹      k_i = tr(c_i F̂_i C)

which is iterated. The modes of an extra covariance act as parameters with priors, and count too.
This is an approximation, checked by simulation only; docs/real-analyses.md has the figures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array
from .corrections import Counts
from .forecast import coverage
from .forms import Form, Gaussian

_MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Information:
    """What one likelihood with a simulated covariance knows of the parameters.

    Attributes:
        rows: R with RᵀR = F̂ = JᵀS⁻¹J, one column a parameter of the whole analysis.
        variances: of an extra covariance, along each of the rows.
        unseen: flat amplitudes that it has integrated out, and that have no column.
    """

    rows: Array
    n: int
    p: int
    counted: float
    variances: Array | None = None
    unseen: int = 0


def typical_weight(n: int, p: int, k: float) -> float:
    """c: the curvature of `matched` at a typical χ², over F̂."""
    return (max(n - p + k - 1, 0.5) / (n - 1)) ** 2


def honesty(form: Form, counts: Counts) -> float:
    """The variance that a likelihood alone claims, over the true one."""
    return float(special.ndtri((1 + coverage(form, counts)) / 2) ** 2)


def with_extra_modes(n_params: float, n: int, p: int, variances: Array | None) -> float:
    """k: `n_params`, and the share of an extra covariance's modes that the data fit."""
    if variances is None or n_params > p:
        return n_params
    k = n_params
    for _ in range(_MOST_ROUNDS):
        last, k = k, min(p, n_params + _modes(typical_weight(n, p, k), variances))
        if k - last < 1e-10:
            break
    return k


def effective_n_params(parts: Sequence[Information], exact: Array) -> list[float]:
    """Each likelihood's `n_params`: its k, less the modes that it adds itself.

    `exact` has rows R with RᵀR = Π.
    """
    _, weights = _settled(parts, exact, lambda i, k: typical_weight(parts[i].n, parts[i].p, k))
    return _shares(parts, weights, exact)


def coverage_by_parameter(
    parts: Sequence[Information], forms: Sequence[Form], exact: Array
) -> Array:
    """How often each parameter's 68.3% interval holds the truth, in the linearised model.

    At its effective k, the closed form tells how far each likelihood alone misstates its errors.
    The posterior's true scatter then follows as a sandwich of those variances.
    """

    def weight(i: int, k: float) -> float:
        form, n, p = forms[i], parts[i].n, parts[i].p
        if isinstance(form, Gaussian):
            return form.factor
        return typical_weight(n, p, k) / honesty(form, Counts(n, p, k))

    ks, weights = _settled(parts, exact, weight)
    excess = [
        np.ones(len(part.rows))
        + (1 / honesty(form, Counts(part.n, part.p, k)) - 1) * _own_share(c, part)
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
    ks = [float(part.counted) for part in parts]
    for _ in range(_MOST_ROUNDS):
        last, weights = ks, [weight(i, k) for i, k in enumerate(ks)]
        ks = [
            min(part.p, share + _modes(c, part.variances))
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
    lengths = np.linalg.norm(stacked, axis=0)
    left, values, right = np.linalg.svd(stacked / np.where(lengths > 0, lengths, 1), False)
    kept = values > 1e-6
    return left[:, kept], values[kept], right[kept]


def _own_share(weight: float, part: Information) -> Array | float:
    """How much of each row's variance is the simulations'."""
    return 1.0 if part.variances is None else 1 / (1 + weight * part.variances)


def _modes(weight: float, variances: Array | None) -> float:
    return 0.0 if variances is None else float(np.sum(variances / (1 / weight + variances)))
