"""Check and use the distribution that a user gives as a prior, in Python or in Cobaya.

A `distribution` is always a frozen one of `scipy.stats`, such as `norm(1, 0.1)`, and `name` is the
name of the parameter whose prior it is.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array
from ..errors import InputError, format_point
from ..findings import Finding, report


def arguments_of(distribution: Any) -> dict[str, Any]:
    """Return the shape parameters, `loc` and `scale` of a distribution, by name."""
    shape_names = (distribution.dist.shapes or "").replace(",", " ").split()
    positional = dict(zip([*shape_names, "loc", "scale"], distribution.args, strict=False))
    return {"loc": 0, "scale": 1} | positional | distribution.kwds


def central_interval(distribution: Any) -> Array:
    """Return the two ends of the equal-tailed interval that holds 68.3% of a distribution."""
    return distribution.ppf(special.ndtr([-1, 1]))


def require_density(name: str, distribution: Any) -> None:
    """Refuse a distribution that is not a valid, continuous density of one number.

    scipy freezes any arguments, and then answers every question about invalid ones with NaN.
    """
    kind = distribution.dist.name
    if not isinstance(distribution.dist, stats.rv_continuous):
        raise InputError(
            f"the prior of '{name}' is {kind}, which is discrete. Give a continuous distribution, "
            "or fix the parameter at each of its values in turn."
        )
    arguments = arguments_of(distribution)
    if any(np.ndim(value) for value in arguments.values()):
        raise InputError(
            f"the prior of '{name}' is {kind} with an array as an argument. Give each argument "
            "as one number."
        )
    try:
        with np.errstate(all="ignore"):
            low, high = central_interval(distribution)
    except TypeError:
        raise InputError(
            f"the prior of '{name}' is {kind} with {arguments}. Give each argument as a number."
        ) from None
    if not (np.isfinite([low, high]).all() and low < high):
        raise InputError(
            f"the prior of '{name}' is {kind} with {format_point(arguments)}, which scipy rejects. "
            "Give a finite scale or width above zero, and shapes that this distribution allows. "
            "To fix the parameter, give a number in place of the prior."
        )


def repeats_for_ever(distribution: Any) -> bool:
    """Return whether a prior is scipy's unbounded `vonmises`, which has a peak in every period."""
    if distribution is None or not _is_von_mises(distribution):
        return False
    return not np.isfinite(distribution.support()).all()


def one_period_of(name: str, distribution: Any) -> Any:
    """Return a `vonmises` distribution cut to the period about its centre, and warn of the cut."""
    bounded = stats.vonmises_line(**arguments_of(distribution))
    low, high = bounded.support()
    text = (
        f"The prior of '{name}' is vonmises, which repeats for ever. hartlap_like takes one "
        f"period of it, from {low:.6g} to {high:.6g}."
    )
    report(Finding("repeating-prior", text))
    return bounded


def draw_from(distribution: Any, n_draws: int, rng: np.random.Generator) -> Array:
    """Return random values from a distribution."""
    if _is_von_mises(distribution):
        # scipy's own draws would lie within ±π, wherever the centre is.
        return distribution.ppf(rng.random(n_draws))
    return distribution.rvs(n_draws, random_state=rng)


def _is_von_mises(distribution: Any) -> bool:
    """Return whether a distribution is scipy's `vonmises` or `vonmises_line`."""
    return isinstance(distribution.dist, type(stats.vonmises))
