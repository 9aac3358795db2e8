"""What someone else's likelihood shows of its constant, its n, its p and its Hartlap factor.

Names are only hints, so what they suggest is a warning and never a refusal.
"""

import math
import re
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import InputError, is_number, listing, one_of
from ..findings import Finding
from ..stats.forms import Form, Gaussian

_DEPTH = 4
_MOST_ENTRIES = 500  # of a mapping; a larger one is data
_COBAYAS_OWN = {"provider", "log", "params", "timer", "_states", "_helpers"}

_N = re.compile(r"_?(n|num)_?(cov)?_?(sims?|simulations|mocks?|reali[sz]ations)(_\w+)?", re.I)
_P = re.compile(r"_?(n|num)_?(bins?|data|points)(_?tot(al)?)?", re.I)
_COVARIANCE = re.compile(r"_?cov(mat|ariance)?", re.I)
_INVERSE = re.compile(r"_?(inv(erse)?_?cov(mat|ariance)?|cov(mat)?_?inv|cinv|icov|precision)", re.I)


def require_normalisation(option: Any) -> None:
    """Refuse a `log_normalisation` that is neither a number nor a name."""
    if not (isinstance(option, str) or (is_number(option) and math.isfinite(option))):
        raise InputError(
            "log_normalisation is required, so that no constant is taken for chi2. Give the "
            "wrapped ln L at a perfect fit (often 0), or the attribute that holds it."
        )


def normalisation(likelihood: Any, option: float | str) -> float:
    """The number, or that at a dotted path of attributes and keys, perhaps after a minus."""
    if not isinstance(option, str):
        return option
    path, found = option.removeprefix("-"), likelihood
    for name in path.split("."):
        found = found.get(name) if isinstance(found, Mapping) else getattr(found, name, None)
    if (value := _number(found)) is None or not math.isfinite(value):
        floats = [n for n, v in _contents(likelihood) if (_number(v) or 0) % 1 > 0]
        one_of("log_normalisation attribute", path, floats)
    assert value is not None
    return -value if option.startswith("-") else value


def contradictions(likelihood: Any, n: int, p: int, applied: Form) -> Iterator[Finding]:
    """Yield a finding for each setting that the object seems to contradict."""
    contents = dict(_contents(likelihood))

    def matching(pattern: re.Pattern) -> dict[str, Any]:
        return {path: v for path, v in contents.items() if pattern.fullmatch(path.split(".")[-1])}

    covariances, inverses = (
        {path: v for path, v in matching(pattern).items() if _is_square(v)}
        for pattern in (_COVARIANCE, _INVERSE)
    )
    sizes = {f"the size of {path}": len(v) for path, v in (covariances | inverses).items()}
    for option, given, shown in (("n_sims", n, matching(_N)), ("n_bins", p, matching(_P) | sizes)):
        counts = {path: count for path, v in shown.items() if (count := _number(v) or 0) > 0}
        if counts and given not in counts.values():
            found = listing(f"{path} = {count:g}" for path, count in counts.items())
            yield Finding(
                "wrapped-disagrees",
                f"{option} is {given}, but the wrapped likelihood has {found}.",
                f"With a wrong {option} the correction is wrong: check it.",
            )

    said = applied.factor if isinstance(applied, Gaussian) else 1.0
    factors = {path: v for path, v in contents.items() if "hartlap" in path.split(".")[-1].lower()}
    signs = [path for path, value in factors.items() if _contradicts(value, said)]
    signs += [
        f"{inverse} to {factor:.6g} times the inverse of {covariance}"
        for covariance, matrix in covariances.items()
        for inverse, other in inverses.items()
        if (factor := _factor_between(matrix, other)) < 1 - 1e-4 and abs(factor - said) > 1e-4
    ]
    if signs:
        yield Finding(
            "wrapped-disagrees",
            f"already_applied means a factor of {said:.6g} on the inverse covariance, but the "
            f"wrapped likelihood has set {listing(signs)}.",
            "Say `already_applied: hartlap` if it applies Hartlap's factor and `none` if not, or "
            "it is corrected twice or too little.",
        )


def _contradicts(value: Any, said: float) -> bool:
    """Whether a switch, a table of settings or a factor with Hartlap's name denies the user's."""
    if isinstance(value, bool | np.bool_ | Mapping):
        return bool(value) != (said != 1)
    factor = _number(value)
    return bool(factor and min(abs(factor - said), abs(1 / factor - said)) > 1e-4 and factor < 10)


def _factor_between(covariance: Any, inverse: Any) -> float:
    """f, if the second matrix is f times the inverse of the first; else NaN."""
    if covariance.shape != inverse.shape:
        return math.nan
    diagonal = np.einsum("ij,ji->i", np.asarray(covariance), np.asarray(inverse))
    return float(diagonal.mean()) if np.ptp(diagonal) < 1e-3 * diagonal.mean() else math.nan


def _contents(thing: Any, depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    """Dotted paths and their values. No property is evaluated, so none of its code runs."""
    if isinstance(thing, Mapping):
        entries = thing if len(thing) <= _MOST_ENTRIES else {}
    elif isinstance(thing, type | ModuleType):
        entries = {}
    else:
        entries = vars(type(thing)) | getattr(thing, "__dict__", {})
    for name, value in entries.items():
        if isinstance(name, str) and name not in _COBAYAS_OWN and not name.startswith("__"):
            yield name, value
            if depth > 1 and (isinstance(value, Mapping) or hasattr(value, "__dict__")):
                yield from ((f"{name}.{path}", v) for path, v in _contents(value, depth - 1))


def _number(value: Any) -> float | None:
    """Of a real number, or of a numpy or JAX array without dimensions."""
    scalar = getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "") in "fiu"
    return float(value) if is_number(value) or scalar else None


def _is_square(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2 and shape[0] == shape[1]
