"""Compare the priors of an emulator's parameters with the range of its nodes.

The *nodes* are the simulations from which the emulator was learnt, and its `design` holds their
range in each parameter. `parameters` are always those of the likelihood, whose names may have a
prefix. In Cobaya, a parameter of the emulator may be computed from others, and so have no prior.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ...arrays import Array
from ...emulator.emulator import Emulator
from ...errors import InputError, listing
from ...findings import Finding
from ..parameters import Parameters
from ..prior import Prior

# This much of a prior's mass may lie outside the nodes' range, since the gaps between few nodes may
# leave nearly as much.
_MAX_MASS_OUTSIDE = 0.1


def emulator_parameters(emulator: Emulator, parameters: Parameters) -> Parameters:
    """Return the emulator's own parameters, each sampled directly unless it is fixed.

    One that has no prior gets a uniform one over the nodes' range, or a log-uniform one if the
    emulator was learnt in its logarithm. For a parameter of `apply` that is computed from others,
    the range is that of its draws from their priors.
    """
    user_priors = dict(zip(parameters.names, parameters.prior.distributions, strict=True))
    design = emulator.design
    distributions = {}
    for name, is_logarithmic, (low, high) in zip(
        design.names, design.is_log, design.limits.T, strict=True
    ):
        full_name = parameters.prefix + name
        if full_name in parameters.fixed:
            continue
        default = stats.loguniform(low, high) if is_logarithmic else stats.uniform(low, high - low)
        distributions[full_name] = user_priors.get(full_name) or default

    fixed = dict(parameters.fixed)
    applied = emulator.applied
    for index, name in enumerate(applied.own_names if applied else ()):
        assert applied is not None
        full_name = parameters.prefix + name
        draws = applied.draws[:, index]
        if full_name in user_priors:
            distributions[full_name] = user_priors[full_name]
        elif full_name in fixed:
            continue
        elif not len(draws):
            raise InputError(
                "a theory code computes a parameter of apply, so this study cannot tell its range. "
                f"Give {listing(applied.own_names)} priors of their own for it."
            )
        elif np.ptp(draws):
            distributions[full_name] = stats.uniform(draws.min(), np.ptp(draws))
        else:
            fixed[full_name] = draws[0]
    return Parameters(Prior.from_distributions(distributions), fixed, parameters.prefix)


def extrapolation_findings(
    emulator: Emulator, parameters: Parameters, prior_draws: Array | None = None
) -> Iterator[Finding]:
    """Yield one warning if priors or fixed values lie where the emulator must extrapolate.

    `prior_draws` has the emulator's parameters at random draws from the priors, with the shape
    (n_draws, n_emulator_params). Without it, the parameters that are computed are not tested.
    """
    distributions = dict(zip(parameters.names, parameters.prior.distributions, strict=True))
    exceeded_ranges = []
    for index, name in enumerate(emulator.design.names):
        limits = emulator.design.limits[:, index]
        low, high = limits
        full_name = parameters.prefix + name
        if full_name in parameters.fixed:
            mass_inside = float(low <= parameters.fixed[full_name] <= high)
        elif full_name in distributions:
            distribution = distributions[full_name]  # It is None for a flat prior without bounds.
            mass_inside = np.ptp(distribution.cdf(limits)) if distribution else 0
        elif prior_draws is not None:
            values = prior_draws[:, index]
            mass_inside = np.mean((low <= values) & (values <= high))
        else:
            continue
        if mass_inside < 1 - _MAX_MASS_OUTSIDE:
            exceeded_ranges.append(f"{name} ({low:.3g} to {high:.3g})")
    if exceeded_ranges:
        yield Finding(
            "beyond-nodes",
            "For the emulator, the priors reach beyond the range of the nodes in "
            f"{listing(exceeded_ranges)}, where its error cannot be tested.",
        )
