"""A data vector, with the simulations or the matrix that describe its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from ..arrays import Array
from ..errors import blaming
from ..stats.covariance import Covariance, estimate_covariance
from ..stats.screening import row_name
from .cuts import Reduction


@dataclass(frozen=True, eq=False)
class Dataset:
    """All but `x` and `full_data` is cut, and nothing is projected or scaled yet.

    Exactly one of `simulations` and `given_covariance` is set; `origin` names it in messages.
    """

    x: Array | None
    full_data: Array
    reduction: Reduction
    simulations: Array | None = None
    given_covariance: Covariance | None = None
    known_mean: Array | None = None
    resampling: str | None = None
    scale: float = 1.0
    data_is_mean: bool = False
    origin: str = "covariance"
    name_of: Callable[[int], str] = row_name

    @property
    def data(self) -> Array:
        """The data, cut and projected."""
        return self.reduction(self.full_data)

    @property
    def n_sims(self) -> int | None:
        """How many simulations are behind the covariance; None if it is exact."""
        if self.given_covariance is not None:
            return self.given_covariance.n_effective
        assert self.simulations is not None
        return len(self.simulations)

    @property
    def n_effective(self) -> int | None:
        """The n of every formula, to which a known mean adds one."""
        return None if self.n_sims is None else self.n_sims + (self.known_mean is not None)

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of `data`."""
        projection = self.reduction.projection
        if (given := self.given_covariance) is not None:
            return (given if projection is None else given.projected(projection)).scaled(self.scale)
        assert self.simulations is not None
        project = self.reduction.project
        return estimate_covariance(
            project(self.simulations),
            known_mean=None if self.known_mean is None else project(self.known_mean),
            resampling=self.resampling,
            bins=self.reduction.keep if projection is None else None,
        ).scaled(self.scale)

    def factorised_covariance(self) -> Covariance:
        """`covariance`, once it is known to have an inverse."""
        projected = "" if self.reduction.projection is None else ", after the projection"
        with blaming(self.origin + projected):
            _ = self.covariance.whiten
        return self.covariance
