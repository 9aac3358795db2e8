"""Where the walkers start."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from emcee import walkers_independent
from scipy import stats

from ..arrays import Array
from ..errors import InputError
from ..experiment.priors import centre_and_spread

_TRIES_A_WALKER = 1000


def reference_distributions(model: Any) -> list[Any]:
    """For each sampled parameter: its `ref`, or its prior if it has none.

    A `ref` that is one number gets the width `proposal`, or else 1% of the prior's, since walkers
    that share a value can never leave it.
    """
    proposals = model.parameterization.get_sampled_params_proposals().values()
    distributions = []
    for ref, prior, proposal in zip(model.prior.ref_pdf, model.prior.pdf, proposals, strict=True):
        if not isinstance(ref, Real):
            distributions.append(ref)
        elif np.isnan(float(ref)):
            distributions.append(prior)
        else:
            distributions.append(stats.norm(ref, proposal or 0.01 * centre_and_spread(prior)[1]))
    return distributions


def starting_rows(
    model: Any, evaluate: Callable[[Array], Array], n_walkers: int, rng: np.random.Generator
) -> Array:
    """Rows of the chain for walkers drawn from `ref`, each with a finite posterior."""
    distributions = reference_distributions(model)
    found: list[Array] = []
    for _ in range(_TRIES_A_WALKER):
        size = max(n_walkers - len(found), n_walkers // 4)
        rows = evaluate(np.column_stack([d.rvs(size, random_state=rng) for d in distributions]))
        found += list(rows[np.isfinite(rows[:, 1])])
        if len(found) >= n_walkers:
            break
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
