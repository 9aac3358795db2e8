"""Compress a data vector to one summary a parameter."""

from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError, blaming
from ...experiment.directions import principal_directions
from ...inputs.dataset import Dataset
from ...inputs.loading import load_covariance
from ...inputs.sources import Source
from ...stats.covariance import Covariance


def projection_for(derivatives: Array, rough: Covariance) -> Array:
    """Columns that span C⁻¹J, scaled so that the summaries have unit covariance under C.

    Nothing is lost if the rough covariance C is the true one. If it is not, errors only widen,
    provided that C is independent of the simulations which then give the summaries' covariance.
    """
    directions, _ = principal_directions(rough.whiten(derivatives))
    return (directions @ rough.whiten.matrix).T


def with_extra(rough: Covariance, extra: Array | None, scale: float = 1.0) -> Covariance:
    """The rough covariance of the data, from one of the simulations and a known extra one."""
    return rough if extra is None else Covariance(scale * rough.matrix + extra, None, rough.bins)


def n_for_covariance(n_sims: int) -> int:
    """How many simulations, the first ones, stay for S when the rest give the rough covariance."""
    return (n_sims + 1) // 2


def ledoit_wolf(simulations: Array, bins: Indices | None = None) -> Covariance:
    """A rough covariance: the correlation matrix, shrunk towards the identity.

    The weight is Ledoit and Wolf's (2004). Used in a likelihood, this matrix would be
    overconfident, so it only serves to choose summaries.
    """
    n, p = simulations.shape
    sd = (simulations - simulations[0]).std(axis=0)
    standard = (simulations - simulations.mean(axis=0)) / np.where(sd > 0, sd, 1)
    correlation = standard.T @ standard / n
    total = np.sum(correlation**2)
    noise = (np.mean(np.sum(standard**2, axis=1) ** 2) - total) / n
    distance = total - p  # from the identity
    weight = noise / distance if noise < distance else 1.0
    shrunk = (1 - weight) * correlation + weight * np.eye(p)
    return Covariance(shrunk * np.outer(sd, sd), None, np.arange(p) if bins is None else bins)


def read_rough_covariance(option: Any, dataset: Dataset) -> Covariance | None:
    """The matrix of --rough-covariance, cut like the data and known to have an inverse."""
    if option is None:
        return None
    source = Source.parse("--rough-covariance", option)
    rough = load_covariance(source, dataset.reduction, None)
    with blaming(str(source)):
        _ = rough.whiten
    return rough


def require_compressible(dataset: Dataset, n_sims: int | None, rough: Covariance | None) -> None:
    """Refuse a second compression, and too few simulations to split."""
    if dataset.reduction.projection is not None:
        raise InputError("CONFIG has a projection already. Start from the uncompressed file.")
    if rough is None and (n_sims or 0) < 8:
        raise InputError("splitting takes at least 8 simulations. Give --rough-covariance.")
