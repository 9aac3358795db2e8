"""The χ² of a likelihood's bins at the best fit, in all and for each block, with their p-values.

A *block* is a group of bins such as one multipole. A χ² is *raw*: it has no correction for the
noise of the covariance, for which its p-value allows. The covariance comes from n simulations.

A `method` says how a test was made. "joint" takes χ² at the best fit of the whole analysis. Where
its distribution there is unknown, "refit" takes the least χ² of the linearised model in those bins
alone. "rank" does so too, under a rough covariance, and ranks it among simulations.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Indices
from ...io.cuts import Reduction
from ...io.dataset import Dataset
from ...model.forward import Tangent
from ...stats.block_chi2 import block_p_value
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.directions import principal_directions
from ...stats.rough import ledoit_wolf
from ..compress.goodness import uncompressed_test
from .bins import BinnedFit

# A rank needs so many simulations, of which half give the rough covariance.
_MIN_SIMS_TO_RANK = 8


class Chi2Test(NamedTuple):
    """The raw χ² of some bins and the probability of a larger one, which may both be None."""

    n_bins: int
    chi2: float | None
    p_value: float | None
    method: str
    is_poor: bool = False


def examine_all_bins(fit: BinnedFit) -> Chi2Test:
    """Test all the bins of a likelihood. If it compares them, this is the test of `check`."""
    n_bins = len(fit.tangent.prediction)
    if not fit.compares_bins:
        return _test_by_refit(fit, np.arange(n_bins), FALSE_ALARM_RATE)
    run_fit = fit.analysis.run_fit
    p_value = run_fit.goodness_of(fit.name).p_value
    is_poor = p_value is not None and p_value < FALSE_ALARM_RATE
    return Chi2Test(n_bins, run_fit.raw_chi2_of(fit.name), p_value, "joint", is_poor)


def examine_block(fit: BinnedFit, bins: Indices, n_blocks: int) -> Chi2Test:
    """Test some of the kept bins. To be poor, their p-value must allow for the number of blocks."""
    level = FALSE_ALARM_RATE / n_blocks
    dataset = fit.binned.likelihood.dataset
    if not fit.compares_bins or dataset.cut_extra_covariance is not None:
        return _test_by_refit(fit, bins, level)
    run_fit = fit.analysis.run_fit
    is_free = ~run_fit.is_at_edge
    derivatives = run_fit.best.derivatives(fit.name)[is_free]
    whiten = dataset.covariance.cut(bins).whiten
    chi2 = float(np.sum(whiten(run_fit.residuals_of(fit.name)[bins]) ** 2))
    directions, _ = principal_directions(dataset.covariance.whiten(derivatives))
    p_value = block_p_value(
        chi2,
        dataset.n_effective,
        whiten(derivatives[:, bins]),
        fit.experiment.p - len(directions),
        run_fit.best.fit.root[:, is_free],
        fit.experiment.chi2_weight(),
    )
    return Chi2Test(len(bins), chi2, p_value, "joint", p_value is not None and p_value < level)


def _test_by_refit(fit: BinnedFit, bins: Indices, level: float) -> Chi2Test:
    """Test what the linearised model leaves in some bins, once it is fitted to those alone."""
    dataset = fit.binned.likelihood.dataset.restricted(bins)
    tangent = fit.tangent.mapped(lambda vectors: vectors[..., bins])
    errors = fit.binned.typical_errors
    if errors is not None:
        all_bins = Reduction(len(bins), np.arange(len(bins)))
        return _test_by_rank(Dataset(None, dataset.data, all_bins, errors[:, bins]), tangent)
    if (dataset.n_effective or np.inf) <= len(bins) + 2:
        return _test_by_rank(dataset, tangent)
    test = uncompressed_test(dataset.without_simulations(), tangent, dataset.covariance)
    is_poor = test.p_value is not None and test.p_value < level
    return Chi2Test(len(bins), test.chi2, test.p_value, "refit", is_poor)


def _test_by_rank(dataset: Dataset, tangent: Tangent) -> Chi2Test:
    """Rank the data's χ² among half of the simulations, under a covariance from the others."""
    n_bins = len(tangent.prediction)
    simulations = dataset.scaled_simulations
    if simulations is None or dataset.resampling or len(simulations) < _MIN_SIMS_TO_RANK:
        return Chi2Test(n_bins, None, None, "rank")
    n_ranked = len(simulations) // 2
    rough_covariance = ledoit_wolf(simulations[n_ranked:])
    test = uncompressed_test(dataset.with_first_simulations(n_ranked), tangent, rough_covariance)
    return Chi2Test(n_bins, test.chi2, test.p_value, "rank", test.is_poor)
