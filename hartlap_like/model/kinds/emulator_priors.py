"""The priors of an emulator's parameters, against the range of its nodes."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ...arrays import Array
from ...emulator.emulator import Emulator
from ...errors import listing
from ...findings import Finding
from ..parameters import Parameters
from ..prior import Prior

_BEYOND = 0.1  # of a prior's mass: the gaps between few nodes may leave nearly as much


def own_parameters(emulator: Emulator, parameters: Parameters) -> Parameters:
    """Its arguments as the parameters. One that has no prior is uniform over the nodes' range."""
    given, design = (
        dict(zip(parameters.names, parameters.prior.distributions, strict=True)),
        emulator.design,
    )
    free, prefix = {}, parameters.prefix
    for name, log, (low, high) in zip(
        design.names, design.logarithms, design.limits.T, strict=True
    ):
        if prefix + name not in parameters.fixed:
            uniform = stats.loguniform(low, high) if log else stats.uniform(low, high - low)
            free[prefix + name] = given.get(prefix + name) or uniform
    return Parameters(Prior.of(free), parameters.fixed, prefix)


def beyond_the_nodes(
    emulator: Emulator, parameters: Parameters, computed: Array | None = None
) -> Iterator[Finding]:
    """A warning, if priors or fixed values lie where the emulator must extrapolate.

    `computed` has its arguments at draws from the priors, for those that have no prior themselves.
    """
    priors = dict(zip(parameters.names, parameters.prior.distributions, strict=True))
    found = []
    for index, name in enumerate(emulator.design.names):
        low, high = limits = emulator.design.limits[:, index]
        if (full_name := parameters.prefix + name) in parameters.fixed:
            inside = float(low <= parameters.fixed[full_name] <= high)
        elif full_name in priors:
            inside = np.ptp(priors[full_name].cdf(limits)) if priors[full_name] else 0
        elif computed is not None:
            inside = np.mean((low <= computed[:, index]) & (computed[:, index] <= high))
        else:
            continue
        if inside < 1 - _BEYOND:
            found.append(f"{name} ({low:.3g} to {high:.3g})")
    if found:
        yield Finding(
            "beyond-nodes",
            "For the emulator, the priors reach beyond the range of the nodes in "
            f"{listing(found)}, where its error cannot be tested.",
        )
