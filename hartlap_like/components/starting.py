"""Where the walkers start."""

from collections.abc import Callable
from typing import Any

import numpy as np
from emcee import walkers_independent

from ..arrays import Array
from ..errors import InputError
from .parameters import hidden_error, reference_distributions

_TRIES_A_WALKER = 1000
_FAILURES_A_PARAMETER = 20  # with no success at all, before a failing code is given up


def starting_rows(
    model: Any, evaluate: Callable[[Array], Array], n_walkers: int, rng: np.random.Generator
) -> Array:
    """Rows of the chain for walkers drawn from `ref`, each with a finite posterior."""
    distributions = reference_distributions(model)
    found: list[Array] = []
    failed: list[Array] = []
    patience = _FAILURES_A_PARAMETER * len(distributions)
    for _ in range(_TRIES_A_WALKER):
        size = max(n_walkers - len(found), n_walkers // 4)
        if not found and 0 < len(failed) < patience:
            size = min(size, max(patience - len(failed), n_walkers // 4))
        points = np.column_stack([d.rvs(size, random_state=rng) for d in distributions])
        rows = evaluate(points)
        found += list(rows[np.isfinite(rows[:, 1])])
        if len(found) >= n_walkers:
            break
        if not found and len(failed) < patience:
            failed += [point for point in points if model.logprior(point) > -np.inf]
            if len(failed) >= patience:
                _give_up_on_a_failing_code(model, failed)
    else:
        raise InputError(
            f"only {len(found)} of {n_walkers} walkers found a point with a finite posterior. Set "
            "each `ref` inside the prior, where the likelihood is not zero; `stop_at_error: true` "
            "shows any error that a theory code hides."
        )
    rows = np.array(found[:n_walkers])
    if not walkers_independent(rows[:, 2 : 2 + len(distributions)]):
        raise InputError("the walkers all start on one line or value. Give each `ref` a width.")
    return rows


def _give_up_on_a_failing_code(model: Any, failed: list[Array]) -> None:
    """Only a likelihood that returns zero by itself, with no theory to wait for, is tried on."""
    cause = hidden_error(model, failed[-1])
    if cause or model.theory:
        raise InputError(
            f"the likelihood is zero at all {len(failed)} points tried"
            + (f", at the last one since {cause}" if cause else "")
            + ". Repair that, or set each `ref` where the model works; `stop_at_error: true` shows "
            "a traceback."
        )
