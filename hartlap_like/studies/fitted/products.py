"""The base of the results that hold a chain, which gives each its fit, amplitudes and table."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, one_of, whole_number
from ...model.columns import getdist_name
from ..common import as_names, study
from ..result import Result
from .bins import BinnedFit
from .chain import SampledAnalysis
from .result import FitResult
from .table import LimitsTable, MarginalSummary, users_label

if TYPE_CHECKING:
    from getdist import MCSamples

    from ...plots import Figure


@dataclass(frozen=True, eq=False)
class Unpicklable:
    """A `value` that a pickle leaves out, since a user's model may not survive one."""

    value: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle an empty holder in place of this one."""
        return Unpicklable, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Unpicklable":
        """Return this holder itself, since `deepcopy` would empty it by way of `__reduce__`."""
        return self

    def require(self) -> Any:
        """Return the value, and refuse a result that has lost it."""
        if self.value is None:
            raise InputError(
                "the result does not hold its analysis, as after it was pickled. Give `report` the "
                "analysis, and this result as --chain."
            )
        return self.value


class ChainResult(Result):
    """What the results of `sample` and `report` have in common.

    Attributes
    ----------
    fit : FitResult
        The best fit against the data: the prediction, the marginalised amplitudes, and χ² for each
        block. Its `figure` draws them. It is worked out on first use.
    latex : str
        getdist's table of the parameters' 68.3% limits, as a LaTeX `tabular`. Sampled parameters
        are bold. getdist takes the ends at equal density, and gives one limit where a prior's bound
        sets the other.
    """

    samples: "MCSamples | None"
    sampled: Sequence[str]
    params: Mapping[str, MarginalSummary]

    @abstractmethod
    def sampled_analysis(self) -> SampledAnalysis:
        """Return the chain with its analysis, and refuse if that cannot be had."""

    @property
    def rows(self) -> Any:
        """The chain, which is refused if there is none yet."""
        if self.samples is None:
            raise InputError("burn-in has not ended, so there is no chain. Raise max_steps.")
        return self.samples

    @cached_property
    @study
    def fit(self) -> FitResult:
        """The best fit against the data."""
        analysis = self.sampled_analysis()
        if not analysis.posterior.experiments:
            raise InputError("no likelihood shows its data. Only a HartlapLikelihood does.")
        return FitResult.from_analysis(analysis)

    @cached_property
    def limits(self) -> LimitsTable:
        """The table that getdist makes of the parameters that have a value in every row."""
        names = [name for name, marginal in self.params.items() if np.isfinite(marginal.mean)]
        return LimitsTable.from_samples(self.rows, names)

    @property
    def latex(self) -> str:
        """The table of the parameters in LaTeX."""
        return self.limits.latex

    @study
    def with_amplitudes(self, n_rows: int | None = None, seed: int = 1) -> "MCSamples":
        """Draw the marginalised amplitudes from their posterior, at each row of the chain.

        Parameters
        ----------
        n_rows : int, optional
            Thin the chain to so many rows of equal weight. Each row takes one call of the model, so
            a slow model needs this.
        seed : int, default 1
            The seed of the draws.

        Returns
        -------
        getdist.MCSamples
            A copy of the chain, with the amplitudes as derived parameters.
        """
        analysis = self.sampled_analysis()
        fits = [BinnedFit(analysis, name) for name in analysis.posterior.experiments]
        fits = [fit for fit in fits if fit.amplitude_names]
        if fits and n_rows is None and analysis.is_slow:
            raise InputError("the model is slow, and each row takes a call of it. Give `n_rows`.")
        samples = self.rows.copy()
        rows = np.arange(samples.numrows)
        if n_rows is not None:
            rows = analysis.draw_rows(whole_number("n_rows", n_rows))
            samples.setSamples(samples.samples[rows], np.ones(len(rows)), samples.loglikes[rows])
            samples.chain_offsets = None
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        for fit in fits:
            if not fit.can_draw_amplitudes:
                raise InputError(
                    f"the bins of {fit.name} have no inverse covariance, so its amplitudes have no "
                    "known posterior. Add simulations, or sample the amplitudes."
                )
            amplitudes, _ = fit.draw(rows, rng)
            for name, column in zip(fit.amplitude_names, amplitudes.T, strict=True):
                samples.addDerived(column, getdist_name(name), label=name)
        samples.updateBaseStatistics()
        return samples

    def figure(self, params: Sequence[str] | None = None) -> "Figure":
        """Draw the triangle plot.

        Parameters
        ----------
        params : list of str, optional
            The parameters to show. The default is those that were sampled.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.labels import upright_label
        from ...plots.triangle import triangle_figure

        samples = self.rows.copy()
        requested = as_names(params) or self.sampled
        names = [one_of("parameter", name, self.params) for name in requested]
        for name in names:
            if len(name) > 1 and users_label(samples, name) is None:
                samples.paramNames.parWithName(getdist_name(name)).label = upright_label(name)
        return triangle_figure({"": samples}, [getdist_name(name) for name in names], None)
