"""Faults in an ensemble of simulations that would give a wrong covariance."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..arrays import Array, Indices
from ..errors import InputError, listing


class NotFiniteError(InputError):
    """A NaN or an infinity where a number is needed."""


def row_name(row: int) -> str:
    """What a message calls a simulation that has no file of its own."""
    return f"row {row}"


def require_finite(
    values: Array, bins: Indices, name: Callable[[int], str] = row_name, option: str | None = None
) -> None:
    """Refuse NaN and infinity in a vector or a table, whose last axis holds these bins.

    The `option` is the one that leaves out a row.
    """
    finite = np.isfinite(values)
    if finite.all():
        return
    first = np.unravel_index(np.argmin(finite), values.shape)
    row = f"{name(int(first[0]))}, " if values.ndim == 2 else ""
    others = finite.size - np.count_nonzero(finite) - 1
    raise NotFiniteError(
        f"{row}bin {bins[first[-1]]} is {'NaN' if np.isnan(values[first]) else 'infinite'}"
        + (f", and {others} more values are not finite" if others else "")
        + " (counting from 0). Repair the value, or cut the bin with mask."
        + (_if_failed(option) if option else "")
    )


def _if_failed(option: str) -> str:
    return f" If that simulation failed, name it in {option}."


def require_sound(
    vectors: Array, bins: Indices, name: Callable[[int], str], option: str, *, noisy: bool = True
) -> None:
    """Refuse a simulation that has failed, and left NaN or one value in all of its bins.

    Without noise such a value may be right, if it lies among the others.
    """
    require_finite(vectors, bins, name, option)
    flat = np.flatnonzero(np.ptp(vectors, axis=1) == 0)
    if vectors.shape[1] > 3 and 0 < len(flat) < len(vectors) / 4:
        others, first = np.delete(vectors, flat, axis=0), vectors[flat[0]]
        if not noisy and np.all((others.min(axis=0) <= first) & (first <= others.max(axis=0))):
            return
        raise InputError(f"{name(flat[0])} has {first[0]:g} in every bin.{_if_failed(option)}")


def require_distinct(simulations: Array, name: Callable[[int], str] = row_name) -> None:
    """Refuse repeated simulations, which make n look larger than it is.

    A few bins of small counts repeat by chance, so as many repeats as chance explains are let by.
    """
    if simulations.size and len(np.unique(simulations[:, 0])) == len(simulations):
        return
    first_seen: dict[int, int] = {}
    repeats = []
    for row, values in enumerate(simulations):
        first = first_seen.setdefault(hash(values.tobytes()), row)
        if first != row and np.array_equal(values, simulations[first]):
            repeats.append((first, row))
    if not repeats:
        return
    expected = _chance_pairs(simulations[list(first_seen.values())], len(simulations))
    if special.pdtrc(len(repeats) - 1, expected) < 1e-4:
        pairs = listing((f"{name(first)} = {name(row)}" for first, row in repeats), 4)
        raise InputError(
            f"duplicate simulations: {pairs}. Copies add no information and would overstate n. "
            "Remove them."
        )


def _chance_pairs(distinct: Array, n_sims: int) -> float:
    """How many equal pairs are expected if the bins take their values independently."""
    pairs = n_sims * (n_sims - 1) / 2
    for column in distinct.T:
        _, counts = np.unique(column, return_counts=True)
        pairs *= (counts * (counts - 1)).sum() / max(len(column) * (len(column) - 1), 1)
        if pairs == 0:
            break
    return pairs


def wildest_value(simulations: Array) -> tuple[int, int, float] | None:
    """The row and column of a value beyond all chance, such as −999, and its distance in σ.

    The distance is from the other values of its bin, so that a wild value cannot hide itself.
    """
    n = len(simulations)
    mean, variance = simulations.mean(axis=0), simulations.var(axis=0)
    reach = np.maximum(simulations.max(axis=0) - mean, mean - simulations.min(axis=0))
    share = np.divide(reach**2, (n - 1) * variance, out=np.zeros_like(mean), where=variance > 0)
    column = int(np.argmax(share))
    distance = float(np.sqrt((n - 2) * share[column] / max(1 - share[column], 1e-12)))
    if n < 4 or distance < 10 or special.stdtr(n - 2, -distance) * simulations.size > 1e-4:
        return None
    return int(np.argmax(np.abs(simulations[:, column] - mean[column]))), column, distance
