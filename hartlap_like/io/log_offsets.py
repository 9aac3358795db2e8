"""Give the logarithms of simulations the mean that those of the data would have.

The logarithm of a noisy value is low on average, by an *offset* of about half its variance. So
simulations that are noisier or quieter than the data have another offset than those. `noise` is the
variance of one simulation over the data's. A *node* is a point in parameter space with one or more
simulations, its *realisations*, and a *deviation* is one of their logarithms less the node's mean.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from .dataset import Dataset
from .realisations import Realisations


def excess_offset(dataset: Dataset, noise: float) -> Array:
    """Return a simulation's offset less the data's, from the data's covariance in logarithms."""
    return (noise - 1) * dataset.covariance.sd**2 / 2


def excess_offsets_of_nodes(realisations: Realisations) -> Array:
    """Return a realisation's offset less the data's at each node, (n_nodes, n_bins).

    The logarithm of the mean of n realisations keeps 1/n of their offset. So it exceeds the mean of
    their logarithms by the rest. A node of one realisation gets the average offset of the others.
    """
    counts = realisations.counts
    gaps = np.array([np.log(np.exp(rows).mean(axis=0)) for rows in realisations.deviations])
    is_repeated = counts > 1
    offsets = np.empty_like(gaps)
    offsets[is_repeated] = gaps[is_repeated] / (1 - 1 / counts[is_repeated, None])
    offsets[~is_repeated] = offsets[is_repeated].mean(axis=0)
    return (1 - 1 / realisations.noise) * offsets


def with_scatter_of_data(realisations: Realisations) -> Realisations:
    """Return realisations whose deviations are as little curved by the logarithm as the data's.

    Data that are the mean of many realisations scatter as those do before their logarithm. Box and
    Cox's (1964) transform with the power 1 − 1/noise leads from one case to the other.
    """
    if realisations.noise <= 1:
        return realisations
    deviations = []
    for rows in realisations.deviations:
        ratios = np.exp(rows) / np.exp(rows).mean(axis=0)
        transformed = special.boxcox(ratios, 1 - 1 / realisations.noise)
        deviations.append(transformed - transformed.mean(axis=0))
    return replace(realisations, deviations=deviations)
