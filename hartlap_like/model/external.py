"""A likelihood or a prior that gives only its value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..stats.counting import ParameterCount
from .cost import Cost
from .settings import Settings


@dataclass(frozen=True, eq=False)
class ExternalTerm:
    """Someone else's likelihood, or a prior that is a function of several parameters.

    Attributes:
        names: the sampled parameters that it depends on.
        chi2: −2 ln of it at a point of those; infinite where it is zero, as beyond a hard cut.
            For a likelihood that we correct, it is the uncorrected χ².
        count, settings: those of such a likelihood. Any other has no `count`.
        chi2_of_rows: the same as `chi2` for many points, if there is a quicker way than a loop.
    """

    names: Sequence[str]
    chi2: Callable[[Array], Any]
    cost: Cost = Cost.FUNCTION
    count: ParameterCount | None = None
    settings: Settings = field(default_factory=Settings)
    chi2_of_rows: Callable[[Array], Array] | None = None
    set_up_findings: Sequence[Finding] = ()

    def findings(self) -> list[Finding]:
        """Return what its user should be told."""
        return list(self.set_up_findings)

    def on_coverage(self) -> list[Finding]:
        """Return a finding if its correction gives too little coverage."""
        return self.settings.on_coverage(self.count) if self.count else []

    def chi2_at(self, points: Array, names: list[str]) -> Array:
        """At rows whose columns have these names."""
        own = points[:, [*map(names.index, self.names)]]
        return self.chi2_of_rows(own) if self.chi2_of_rows else np.array([*map(self.chi2, own)])

    def weight(self, n_params: float | None = None) -> float:
        """The factor on `chi2` that gives calibrated errors, for this k or the counted one."""
        return 1.0 if self.count is None else self.count.at(n_params).weight()
