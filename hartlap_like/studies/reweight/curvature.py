"""Read each likelihood's curvature off a chain, and from that its effective k."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Array
from ...cobaya.stored import StoredRun
from ...errors import InputError
from ...stats.effective_k import Information, effective_n_params
from ...stats.forms import StudentT
from .likelihoods import StoredLikelihood, corrected_as

_MOST_ROWS = 20_000  # for a regression
_ROWS_A_TERM = 5
_MOST_UNEXPLAINED = 0.1  # of a cost's variance


def effective_k(run: StoredRun, targets: Mapping[str, StoredLikelihood]) -> dict[str, float]:
    """As `calibrate` finds them, but with every curvature read off the chain."""
    points = run.points(run.tables)
    others = 2 * run.column("minuslogpost") - sum(target.stored for target in targets.values())
    costs = np.column_stack([*(target.chi2 for target in targets.values()), others])
    if (curvatures := _curvature_rows(points, run.column("weight"), costs)) is None:
        return _from_scatter(run, targets, others)
    *rows, exact = curvatures
    parts = [
        Information(own, target.count(len(run.sampled)), unseen=target.old.n_flat)
        for own, target in zip(rows, targets.values(), strict=True)
    ]
    bounds = np.diag(np.sqrt(12) / run.files.widths(run.sampled))
    found = effective_n_params(parts, np.vstack([exact, bounds]))
    return {
        name: min(round(k, 2), part.count.p)
        for name, k, part in zip(targets, found, parts, strict=True)
    }


def _from_scatter(
    run: StoredRun, targets: Mapping[str, StoredLikelihood], others: Array
) -> dict[str, float]:
    """k = 2 Cov(ln L, ln P) under `matched`. It is noisier, but holds on curved posteriors."""
    most = {n: t.count(len(run.sampled)).counted for n, t in targets.items()}
    ks, stored = {n: float(k) for n, k in most.items()}, sum(t.stored for t in targets.values())
    for _ in range(10):
        forms = {n: corrected_as(t.old, "matched", ks[n]).shape()[0] for n, t in targets.items()}
        costs = {n: -2 * forms[n].log_like(t.chi2) for n, t in targets.items()}
        total = sum(costs.values(), np.zeros(1))
        change = total - stored
        weights = run.column("weight") * np.exp((change.min() - change) / 2)
        for name, form in forms.items():
            raw = max(np.cov(costs[name], total + others, aweights=weights)[0, 1] / 2, 0)
            own = raw / (1 + raw / form.exponent) if isinstance(form, StudentT) else raw
            ks[name] = round(float(min(own + targets[name].old.n_flat, most[name])), 2)
    return ks


def _curvature_rows(points: Array, weights: Array, costs: Array) -> list[Array] | None:
    """For each column of χ²-like costs: rows R, where RᵀR is its mean curvature over the chain.

    That is the quadratic term of a regression on the parameters, and is exact for a linear model.
    None if the costs are far from quadratic.
    """
    d = points.shape[1]
    pairs = np.array(list(combinations_with_replacement(range(d), 2)))
    needed = _ROWS_A_TERM * (len(pairs) + d + 1)
    if len(points) < needed:
        raise InputError(
            f"k cannot be read off {len(points)} rows of {d} parameters, which takes {needed}. "
            "Give --n-params."
        )
    stride = max(len(points) // max(_MOST_ROWS, needed), 1)
    points, weights, costs = points[::stride], weights[::stride], costs[::stride]
    spread = np.atleast_2d(np.cov(points.T, aweights=weights))
    whiten = np.linalg.inv(np.linalg.cholesky(spread))
    white = (points - np.average(points, 0, weights)) @ whiten.T
    terms = np.column_stack(
        [white[:, pairs[:, 0]] * white[:, pairs[:, 1]], white, np.ones(len(white))]
    )
    root = np.sqrt(weights)[:, None]
    costs = (costs - np.average(costs, 0, weights)) * root
    fitted, found = np.linalg.lstsq(terms * root, costs)[0], []
    left, whole = (
        np.sum(each**2, 0) / weights.sum() for each in (costs - terms * root @ fitted, costs)
    )
    if np.any(left > _MOST_UNEXPLAINED * whole + 1e-3):
        return None
    for coefficients in fitted[: len(pairs)].T:
        curvature = np.zeros((d, d))
        curvature[tuple(pairs.T)] = coefficients
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        found.append(np.sqrt(values.clip(0))[:, None] * vectors.T @ whiten)
    return found
