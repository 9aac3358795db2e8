"""A data vector, with the simulations or the matrix that describe its noise.

A vector passes through two steps, which together are the reduction. The cuts keep n_kept of its
n_bins bins. An optional projection then turns those into p summaries; without one, p = n_kept.
The covariance is estimated from n simulations, or from jackknife or bootstrap resamples of the
survey's regions, or it is given as a matrix. A covariance is *exact* if it has no sampling noise. A
*correction* changes ln L to allow for that noise.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError
from ..stats.corrections import Correction
from ..stats.covariance import Covariance, bootstrap_n, estimate_covariance
from ..stats.noise import Noise
from ..stats.rough import ledoit_wolf
from ..stats.rounding import simulations_resolution
from ..stats.screening import row_name
from . import too_few
from .cuts import Reduction
from .mistaken_inverse import report_inverse_beside_sd
from .projections import ScoreCompression
from .published import read_exact_covariance
from .row_ids import RowIds
from .selection import blocks_of
from .sources import Source
from .vectors import Vector
from .windows import Window


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data of one likelihood, their cuts, and the description of their noise.

    One of `simulations`, `input_covariance` and `reduced_covariance` describes the noise.

    Attributes
    ----------
    x
        The coordinate of each bin, of shape (n_bins,).
    full_data
        The data before any cut, of shape (n_bins,).
    reduction
        The cuts and the projection.
    simulations
        Of shape (n, n_kept): cut, but not projected or scaled.
    input_covariance
        A user's matrix: cut, but not projected or scaled.
    reduced_covariance
        A covariance of shape (p, p), which is cut, projected and scaled already.
    reduced_data
        Data of shape (p,), which take the place of `full_data`.
    cut_extra_covariance
        A known covariance that adds to the other, of shape (n_kept, n_kept).
    layout
        The blocks, labels and units of all bins.
    window
        The matrix that takes a model from its own points to the bins.
    full_mean
        The simulations' mean, of shape (n_bins,).
    ids
        What identifies each simulation, so that it can be paired with those of another set.
    known_mean
        The true mean of the simulations, of shape (n_kept,), if the user knows it.
    resampling
        "jackknife" or "bootstrap", if the simulations are resamples of the data.
    n_regions
        The number of regions that a bootstrap has resampled.
    n_dropped
        The number of simulations, once they have been dropped to save memory.
    covariance_scale
        The factor that takes the simulations' or the user's covariance to that of the data.
    model_noise
        The variance of a model that comes from simulations, over that of the data.
    data_is_mean
        Whether the user has asked for the simulations' mean as the data.
    has_data
        Whether there are any data. If not, `full_data` only stands in, which serves a forecast.
    is_joined
        Whether the user's covariance is block-diagonal, because it was joined from several.
    origin
        What a message calls the source of the simulations or the matrix.
    name_of
        A function from a simulation's row to what a message calls that simulation.
    """

    x: Array | None
    full_data: Array
    reduction: Reduction
    simulations: Array | None = None
    input_covariance: Covariance | None = None
    reduced_covariance: Covariance | None = None
    reduced_data: Array | None = None
    cut_extra_covariance: Array | None = None
    layout: Vector | None = None
    window: Window | None = None
    full_mean: Array | None = None
    ids: RowIds | None = None
    known_mean: Array | None = None
    resampling: str | None = None
    n_regions: int | None = None
    n_dropped: int | None = None
    covariance_scale: float = 1.0
    model_noise: float = 0.0
    data_is_mean: bool = False
    has_data: bool = True
    is_joined: bool = False
    origin: str = "covariance"
    name_of: Callable[[int], str] = row_name

    @classmethod
    def from_vector(cls, data: Array, covariance: Covariance) -> "Dataset":
        """Return the data set of a vector that has no cuts, and whose covariance is at hand."""
        reduction = Reduction(len(data), np.arange(len(data)))
        return cls(None, data, reduction, reduced_covariance=covariance)

    @property
    def data(self) -> Array:
        """The data, cut and projected, of shape (p,)."""
        if self.reduced_data is not None:
            return self.reduced_data
        if not self.has_data:
            raise missing_data_error()
        return self.reduction(self.full_data)

    @property
    def source_rows(self) -> Indices | None:
        """The row of each simulation in its source, counted before any was excluded."""
        return None if self.ids is None else np.array(self.ids.positions)

    @property
    def model_x(self) -> Array | None:
        """The x at which the model is evaluated: the window's, or else the data's."""
        return self.x if self.window is None else self.window.x

    @property
    def block_indices(self) -> Indices:
        """The index of each kept bin's block, such as its multipole."""
        layout = self.layout or Vector(self.full_data)
        return blocks_of(layout, self.x)[self.reduction.kept_indices]

    @property
    def n_sims(self) -> int | None:
        """The number of simulations behind the covariance, or None if that is exact."""
        if self.simulations is not None:
            return len(self.simulations)
        n = (self.input_covariance or self.covariance).n_effective
        if self.n_dropped:
            return self.n_dropped
        return None if n is None else round(n)

    @property
    def n_effective(self) -> float | None:
        """The n that the corrections use, or None if the covariance is exact."""
        return (
            None
            if self.n_sims is None
            else self.n_effective_for(self.n_sims, self.reduction.reduced_length)
        )

    def n_effective_for(self, n_sims: int, p: int) -> float:
        """Return the n that the corrections would use for `n_sims` such simulations of p bins.

        A known mean adds one. Bootstrap resamples count for fewer than their number.
        """
        if self.n_regions:
            return bootstrap_n(self.n_regions, n_sims, p)
        return n_sims if self.known_mean is None else n_sims + 1

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of `data` about the model, (p, p), without the extra covariance."""
        return self._data_covariance.scaled(1 + self.model_noise)

    @cached_property
    def _data_covariance(self) -> Covariance:
        """The covariance of `data` alone, of shape (p, p)."""
        if self.reduced_covariance is not None:
            return self.reduced_covariance
        projection = self.reduction.projection
        if self.input_covariance is not None:
            covariance = self.input_covariance
            if projection is not None:
                covariance = covariance.projected(projection)
            return covariance.scaled(self.covariance_scale)

        assert self.simulations is not None
        project = self.reduction.project
        # How finely the simulations were rounded is known only for bins, and not for summaries.
        resolution = simulations_resolution(self.simulations) if projection is None else None
        covariance = estimate_covariance(
            project(self.simulations),
            known_mean=None if self.known_mean is None else project(self.known_mean),
            resampling=self.resampling,
            n_regions=self.n_regions,
            bins=self.reduction.bin_names if projection is None else None,
            resolution=resolution,
        )
        return covariance.scaled(self.covariance_scale)

    @property
    def extra_covariance(self) -> Array | None:
        """The extra covariance of `data`, of shape (p, p). It is projected, but never scaled."""
        if self.cut_extra_covariance is None:
            return None
        project = self.reduction.project
        return project(project(self.cut_extra_covariance).T)

    @property
    def sd(self) -> Array:
        """The standard deviation of each element of `data`, including the extra covariance."""
        extra = self.extra_covariance
        variance = self.covariance.sd**2
        if extra is not None:
            variance = variance + np.diagonal(extra).clip(0)
        return np.sqrt(variance)

    @cached_property
    def noise(self) -> Noise:
        """The covariance and the extra covariance, in the basis that makes both diagonal."""
        return Noise.from_whitening(self.factorised_covariance().whiten, self.extra_covariance)

    @property
    def sample_description(self) -> str:
        """What the covariance is estimated from, for a message, such as "60 simulations"."""
        return too_few.describe_sample(self)

    @property
    def sample_noun(self) -> str:
        """The word for what there are too few of, such as "simulations" or "regions"."""
        return too_few.sample_noun(self)

    @property
    def compression_advice(self) -> str:
        """The sentence that advises how to compress these data, or "" if they are compressed."""
        return too_few.advise_compression(self)

    def require_enough(self, correction: Correction) -> None:
        """Refuse too few simulations, regions or resamples for a correction."""
        too_few.require_enough_for_correction(self, correction)

    def factorised_covariance(self) -> Covariance:
        """Return `covariance` with its factorisation done, and refuse one that has no inverse."""
        too_few.require_enough_for_inverse(self)
        try:
            _ = self.covariance.whiten  # This factorises the matrix, and keeps the factor.
        except InputError as error:
            stage = "" if self.reduction.projection is None else ", after the projection"
            message = f"{self.origin}{stage}: {error}"
            if self.resampling == "bootstrap" and not self.n_regions:
                message += " A bootstrap of too few regions is singular too: give n_regions."
            raise type(error)(message) from None
        return self.covariance

    def invertible_covariance(self) -> Covariance:
        """Return `covariance`, or a shrunk one if there are n ≤ p + 2 independent simulations.

        The shrunk one is Ledoit and Wolf's estimate for the kept bins.
        """
        if self.has_independent_sims and (self.n_sims or 0) <= self.reduction.reduced_length + 2:
            assert self.scaled_simulations is not None
            return ledoit_wolf(self.scaled_simulations, self.reduction.bin_names)
        return self.factorised_covariance()

    @property
    def has_independent_sims(self) -> bool:
        """Whether it has simulations that are independent of each other, unlike resamples."""
        return self.simulations is not None and not self.resampling

    @property
    def n_averaged(self) -> int | None:
        """The number of independent simulations in `full_mean`, or None if there are none."""
        return self.n_sims if self.has_independent_sims else None

    def variance_of_mean(self, n_averaged: float) -> float:
        """Return the variance of a mean of this many of the simulations, over that of the data."""
        return 1 / (n_averaged * self.covariance_scale)

    @property
    def scaled_simulations(self) -> Array | None:
        """The simulations times √covariance_scale, so that they scatter as the data do."""
        return (
            None if self.simulations is None else self.simulations * np.sqrt(self.covariance_scale)
        )

    def read_covariance(self, role: str, option: Any) -> Covariance:
        """Read another covariance of these data, for the option called `role`.

        It is cut and taken as exact, but it is not scaled or projected. Where there are
        simulations, a matrix that looks like an inverse covariance earns a warning.
        """
        source = Source.parse(role, option)
        covariance = read_exact_covariance(source, self.reduction, self.layout)
        if self.simulations is not None:
            report_inverse_beside_sd(source, covariance.matrix, self.simulations.std(axis=0))
        return covariance

    def with_data(self, data: Array) -> "Dataset":
        """Return the data set with other data, of shape (p,). Nothing is factorised again."""
        dataset = copy.copy(self)  # Unlike `replace`, a copy keeps the cached properties.
        vars(dataset).update(reduced_data=data, has_data=True, data_is_mean=False)
        return dataset

    def with_model_noise(self, model_noise: float) -> "Dataset":
        """Return the data set with another `model_noise`. The data's covariance is kept."""
        if model_noise == self.model_noise:
            return self
        dataset = copy.copy(self)
        for cached_name in ("covariance", "noise"):
            vars(dataset).pop(cached_name, None)
        vars(dataset).update(model_noise=model_noise)
        return dataset

    def with_first_simulations(self, n: int | None) -> "Dataset":
        """Return the data set with only its first n simulations, or with all if n is None."""
        if self.simulations is None:
            return self
        ids = replace(self.ids, positions=self.ids.positions[:n]) if self.ids else self.ids
        return replace(self, simulations=self.simulations[:n], ids=ids)

    def with_exact_covariance(self, covariance: Covariance) -> "Dataset":
        """Return the same data and cuts, with all their noise described by a (p, p) covariance."""
        return Dataset(
            self.x,
            self.full_data,
            self.reduction,
            reduced_covariance=covariance,
            reduced_data=self.reduced_data,
            model_noise=self.model_noise,
            has_data=self.has_data,
        )

    def projected(
        self, projection: Array, compression: ScoreCompression | None = None
    ) -> "Dataset":
        """Return the data set with a projection of shape (n_kept, p). It must have none yet.

        `compression` says how `compress` chose the projection, if it did.
        """
        covariance = self.reduced_covariance
        if covariance is not None:
            covariance = covariance.projected(projection)
        reduction = replace(self.reduction, projection=projection, compression=compression)
        data = None if self.reduced_data is None else self.reduced_data @ projection
        return replace(self, reduction=reduction, reduced_covariance=covariance, reduced_data=data)

    def unprojected(self) -> "Dataset":
        """Return the data set without its projection, and refuse one that has lost its bins."""
        if self.simulations is None and self.input_covariance is None:
            raise InputError(
                "only the covariance of the summaries is left, and not that of the bins."
            )
        reduction = replace(self.reduction, projection=None, compression=None)
        return replace(self, reduction=reduction, reduced_covariance=None, reduced_data=None)

    def restricted(self, places: Indices) -> "Dataset":
        """Return the data set of some of the kept bins, by their places. It has no projection."""
        kept_indices = self.reduction.kept_indices[places]
        changes: dict[str, Any] = {"reduction": replace(self.reduction, kept_indices=kept_indices)}
        for name in ("simulations", "reduced_data", "known_mean"):
            if getattr(self, name) is not None:
                changes[name] = getattr(self, name)[..., places]
        for name in ("input_covariance", "reduced_covariance"):
            if getattr(self, name) is not None:
                changes[name] = getattr(self, name).cut(places)
        if self.cut_extra_covariance is not None:
            changes["cut_extra_covariance"] = self.cut_extra_covariance[np.ix_(places, places)]
        return replace(self, **changes)

    def without_simulations(self) -> "Dataset":
        """Return the same data and covariance without the simulations, to save their memory."""
        return replace(
            self,
            simulations=None,
            n_dropped=self.n_sims,
            input_covariance=None,
            reduced_covariance=self._data_covariance,
            name_of=row_name,
            ids=None,
        )


def missing_data_error() -> InputError:
    """Return the error for a missing option `data`, which only a forecast can do without."""
    return InputError("data is missing. Give a source, or `mean` for the simulations' mean.")
