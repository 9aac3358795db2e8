"""Split the priors into parts, and see whether the nodes of an emulator's suite fill them.

A node is one point of the suite. `coverage` takes the nodes as the truths of its trials, so its
rates are averages over the nodes, and not over the priors.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ...arrays import Array
from ...findings import Finding
from ...model.experiment import Experiment
from ...model.prior import Prior

_N_PARTS = 3
# The nodes crowd the centre if more than this fraction lies in the central half of the prior, and
# if chance would do that with at most this probability.
_MAX_CENTRAL_FRACTION = 0.65
_FALSE_ALARM_RATE = 0.01


def part_edges(prior: Prior, truths: Array) -> Array:
    """Return the ends of each parameter's equally probable parts, (n_params, n_parts + 1).

    `truths` has a column for each of the prior's parameters, and then for the derived ones. Their
    quantiles serve where there is no prior, and their extremes where it has no bound.
    """
    probabilities = np.linspace(0, 1, _N_PARTS + 1)
    edges = np.nanquantile(truths, probabilities, axis=0).T
    for row, distribution in zip(edges, prior.distributions, strict=False):
        if distribution is not None:
            quantiles = distribution.ppf(probabilities)
            row[:] = np.where(np.isfinite(quantiles), quantiles, row)
            row[0] = min(row[:2])
            row[-1] = max(row[-2:])
    return edges


def crowding_findings(experiment: Experiment, names: Sequence[str], nodes: Array) -> list[Finding]:
    """Return a finding if the nodes crowd the centre of the priors, in one parameter or in all.

    `nodes` has a column for each of the suite's parameters, whose `names` have no prefix.
    """
    distances = {}  # These run from 0 at a prior's median to 1 at its ends.
    is_inside = np.ones(len(nodes), dtype=bool)
    priors = dict(zip(experiment.params, experiment.prior.distributions, strict=True))
    for name, values in zip(names, nodes.T, strict=True):
        full_name = experiment.parameters.prefix + name
        if full_name in priors:
            low, high = priors[full_name].support()
            is_inside &= (low <= values) & (values <= high)
            distances[f"the prior of {full_name}"] = np.abs(2 * priors[full_name].cdf(values) - 1)
    if not distances:
        return []
    # A box that reaches to the distance d in each of k parameters holds dᵏ of the prior.
    distances["the priors' volume"] = np.max(list(distances.values()), axis=0) ** len(distances)

    fractions = {name: np.mean(values[is_inside] < 0.5) for name, values in distances.items()}
    name = max(fractions, key=lambda name: fractions[name])
    n_nodes = np.count_nonzero(is_inside)
    chance = stats.binom.sf(round(fractions[name] * n_nodes) - 1, n_nodes, 0.5) * len(fractions)
    if fractions[name] <= _MAX_CENTRAL_FRACTION or chance > _FALSE_ALARM_RATE:
        return []
    text = (
        f"The nodes crowd the centre: {fractions[name]:.0%} of them lie in the central half of "
        f"{name}. So the overall rates are those near the centre, and may be too high."
    )
    return [Finding("crowded-nodes", text)]
