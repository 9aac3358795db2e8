"""A likelihood or a prior that gives only its value."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..stats.counting import ParameterCount
from ..stats.gaussian import GaussianApproximation
from .cost import Cost
from .description import CorrectedDescription
from .record import AsRun
from .settings import Settings

_NO_COUNT = ParameterCount(None, 0, 0)


@dataclass(frozen=True, eq=False)
class ExternalTerm:
    """The `Likelihood` of someone else, or a prior that is a function of several parameters.

    Attributes:
        params: the sampled parameters that it depends on.
        chi2: −2 ln of it at a point of those; infinite where it is zero, as beyond a hard cut.
            For a likelihood that we correct, it is the uncorrected χ².
        count, settings: those of such a likelihood. The `count` of any other has no n.
        shaped: the parameters whose priors are not flat.
        chi2_of_rows: the same as `chi2` for many points, if there is a quicker way than a loop.
        gaussian: all of it, if it is known to be one. A fit then needs no call of it.
    """

    params: Sequence[str]
    chi2: Callable[[Array], Any]
    cost: Cost = Cost.FUNCTION
    count: ParameterCount = _NO_COUNT
    settings: Settings = field(default_factory=Settings)
    shaped: Sequence[str] = ()
    chi2_of_rows: Callable[[Array], Array] | None = None
    gaussian: GaussianApproximation | None = None
    set_up_findings: Sequence[Finding] = ()

    @classmethod
    def of_gaussian(cls, gaussian: GaussianApproximation) -> "ExternalTerm":
        """Return a term that is known to be this Gaussian."""
        return cls(gaussian.names, gaussian.chi2, Cost.VECTORISED, gaussian=gaussian)

    def chi2_at(self, points: Array, names: list[str]) -> Array:
        """Return `chi2` at rows whose columns have these names."""
        own = points[:, [*map(names.index, self.params)]]
        return self.chi2_of_rows(own) if self.chi2_of_rows else np.array([*map(self.chi2, own)])

    def weight(self, n_params: float | None = None) -> float:
        """Return the factor on `chi2` that gives calibrated errors, for a k or the counted one."""
        return self.count.at(n_params).weight()

    def findings(self) -> list[Finding]:
        """Return what its set-up has found."""
        return list(self.set_up_findings)

    def on_counted_k(self, others: Mapping[str, Collection[str]]) -> list[Finding]:
        """Return a finding if priors, or other terms on these parameters, spoil the counted k."""
        terms = {"priors": self.shaped, **others}
        return self.settings.on_counted_k(self.count, self.params, terms)

    def on_coverage(self) -> list[Finding]:
        """Return a finding if its correction gives too little coverage."""
        return self.settings.on_coverage(self.count)

    def describe(self) -> CorrectedDescription | None:
        """Return the description of our correction, or None if there is none."""
        count = self.count
        settings = self.settings
        if count.n is None:
            return None
        return CorrectedDescription(
            as_run=AsRun(settings.correction, count.n, count.p, count.k(), settings.region_dims),
            settings=settings,
            count=count,
            form=settings.form(count),
            n_sims=round(count.n),
            n_bins=count.p,
            k=count.k(),
            fitted=self.params,
        )
