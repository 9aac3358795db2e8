"""A linear model whose slopes are finite differences of simulations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import listing
from ..findings import Finding
from ..io.dataset import Dataset
from ..io.differences import Differences, read_differences
from ..io.loading import Loader
from ..stats.covariance import Covariance
from ..stats.rough import ledoit_wolf
from ..stats.seeds import Seeds, noise_shares

NOTICEABLE = 0.1  # of the information, which is a twentieth of an error


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The `differences`; and in the bins, their usual Fisher matrix and the noise's part of it.

    `n_averaged` is the number of simulations whose mean is the centre, if theirs is.
    """

    differences: Differences
    fisher: Array
    noise: Array
    n_averaged: int | None

    @classmethod
    def read(cls, option: Any, dataset: Dataset, loader: Loader) -> "Derivatives":
        """After `compress` they are still those of all the simulations, and of the bins."""
        if dataset.reduction.projection is not None:
            options, origin = loader.options | {"projection": None}, dataset.reduction.compression
            if origin and origin.n_aside and dataset.n_sims:
                options["n_sims"] = dataset.n_sims + origin.n_aside
            dataset = (loader := Loader(options)).dataset()
        found = read_differences(option, dataset, loader)
        seeds = Seeds.of(found.values, found.present, _some_covariance(dataset).whiten)
        return cls(found, seeds.mean @ seeds.mean.T, seeds.noise, dataset.n_averaged)

    @property
    def names(self) -> Sequence[str]:
        """Of its parameters."""
        return self.differences.names

    def function(self, dataset: Dataset) -> Any:
        """The prediction, for numbers or columns by name. The bins that are cut have zeros."""
        own, reduction = self.differences, dataset.reduction
        rows = np.zeros((1 + len(self.names), reduction.length))
        rows[:, reduction.keep] = np.vstack([own.centre, own.slopes])
        return partial(
            _linear,
            rows[0],
            dict(zip(self.names, zip(own.fiducial, rows[1:], strict=True), strict=True)),
        )

    def doubt(self, precisions: Mapping[str, float]) -> Finding | None:
        """A warning, given what the priors know of each parameter that is free."""
        if not (free := [*map(self.names.index, precisions)]):
            return None
        block = np.ix_(free, free)
        total = self.fisher[block] + np.diag(list(precisions.values()))
        shares, directions = noise_shares(
            total + 1e-12 * np.diag(total.diagonal()), self.noise[block]
        )
        if shares[-1] < NOTICEABLE:
            return None
        parts = directions[:, -1] ** 2 * self.noise[block].diagonal()
        noisy = np.array(list(precisions))[parts > 0.1 * parts.sum()]
        return Finding(
            "noisy-derivatives",
            f"The noise of the derivatives of {listing(noisy)} makes up to "
            f"{min(shares[-1], 1):.0%} of the information, so errors will be too small.",
        )


def _some_covariance(dataset: Dataset) -> Covariance:
    """That of the bins, or a rough one if the simulations are too few for an inverse."""
    if dataset.can_split and (dataset.n_sims or 0) <= dataset.reduction.n_out + 2:
        assert dataset.scaled_simulations is not None
        return ledoit_wolf(dataset.scaled_simulations, dataset.reduction.bins)
    return dataset.factorised_covariance()


def _linear(centre: Array, slopes: Mapping[str, tuple[float, Array]], /, **params: Any) -> Any:
    return centre + sum((params[name] - start) * row for name, (start, row) in slopes.items())
