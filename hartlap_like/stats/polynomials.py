"""The terms of a polynomial in many variables, in the order of their degrees."""

import math
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from ..arrays import Array, Indices

_HIGHEST = 6  # degree: higher ones only swing between the points


def monomials(variables: Array, n_slow: int, most: int) -> Array:
    """One row per monomial, from one row per variable. Those of degree 0 and 1 are always there.

    >>> monomials(np.array([[2.0], [3.0]]), 2, 6).ravel()
    array([1., 2., 3., 4., 6., 9.])
    """
    plan = _plan(len(variables), n_slow, most)
    rows = np.empty((1 + sum(len(last) for _, last in plan), variables.shape[1]))
    rows[0], start, end = 1, 0, 1
    for parents, last in plan:
        np.multiply(rows[start + parents], variables[last], out=rows[end : end + len(last)])
        start, end = end, end + len(last)
    return rows


def exponents(d: int, n_slow: int, most: int) -> Indices:
    """Of each of the d variables, with one row per monomial."""
    return np.log2(monomials(1 + np.eye(d), n_slow, most)).astype(np.intp)


@cache
def _plan(d: int, n_slow: int, most: int) -> list[tuple[Indices, Indices]]:
    """For each degree: the monomial of the degree before, and the variable, that make each one.

    The first `n_slow` variables come first: monomials with equally many of the others are all taken
    or all left, the fewest first.
    """
    before: dict[tuple[int, ...], int] = {(): 0}
    plan, count = [], 1
    for degree in range(1, _HIGHEST + 1):
        taken: list[tuple[int, ...]] = []
        for n_fast in range(degree + 1 if d > n_slow else 1):
            sizes = (
                math.comb(n_slow + degree - n_fast - 1, degree - n_fast),
                math.comb(max(d - n_slow + n_fast - 1, 0), n_fast),
            )
            if degree > 1 and count + len(taken) + math.prod(sizes) > most:
                break
            parts = (
                combinations_with_replacement(range(n_slow), degree - n_fast),
                combinations_with_replacement(range(n_slow, d), n_fast),
            )
            taken += [slow + fast for slow, fast in product(*parts) if (slow + fast)[:-1] in before]
        if not taken:
            break
        plan.append((np.array([before[m[:-1]] for m in taken]), np.array([m[-1] for m in taken])))
        before = {monomial: index for index, monomial in enumerate(taken)}
        count += len(taken)
    return plan
