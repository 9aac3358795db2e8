"""The errors that an analysis can expect under `matched`."""

import numpy as np

from ...arrays import Array
from ...optimize.laplace import PosteriorFit
from ...stats.directions import parameter_errors
from ...stats.effective_k import Information
from ...stats.expectations import calibrated_width_ratio, fisher_width_ratio


def expected_errors(best: PosteriorFit, *, bounds: bool) -> Array:
    """With the bias of S⁻¹ taken out of their scale. Flat priors count only with `bounds`."""
    rows = [_weighted(part, best.n_params[name]) for name, part in best.information.items()]
    rows += [best.prior.information(best.prior.shaped | bounds).root, best.exact_likelihoods]
    return parameter_errors(np.vstack(rows).T)


def _weighted(part: Information, n_params: float) -> Array:
    if part.variances is None:
        counts = part.counts(n_params)
        return part.rows * fisher_width_ratio(counts) / calibrated_width_ratio(counts)
    # There is no closed form, so take the typical curvature.
    weight = part.count.at(n_params).weight(part.variances)
    return part.rows / np.sqrt(1 / weight + part.variances)[:, None]
