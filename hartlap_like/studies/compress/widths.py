"""The errors that an analysis can expect under `matched`."""

import numpy as np

from ...arrays import Array
from ...optimize.laplace import PosteriorFit
from ...stats.directions import basis_with, column_lengths, parameter_errors
from ...stats.effective_k import Information
from ...stats.expectations import calibrated_width_ratio, fisher_width_ratio


def expected_errors(best: PosteriorFit, gradients: Array, *, bounds: bool) -> Array:
    """Return the errors of the parameters, and then of derived ones that have these `gradients`.

    The bias of S⁻¹ is taken out of their scale. Flat priors count only with `bounds`.
    """
    rows = [_weighted(part, best.n_params[name]) for name, part in best.information.items()]
    rows += [best.prior.information(best.prior.shaped | bounds).root, best.exact_likelihoods]
    root = np.vstack(rows)
    errors = list(parameter_errors(root.T))
    for gradient in gradients:
        if np.isfinite(gradient).all() and gradient.any():
            basis, place = basis_with(gradient, 1 / column_lengths(root))
            errors.append(parameter_errors((root @ basis).T)[place])
        else:
            errors.append(np.nan)
    return np.array(errors)


def _weighted(part: Information, n_params: float) -> Array:
    if part.variances is None:
        counts = part.counts(n_params)
        return part.rows * fisher_width_ratio(counts) / calibrated_width_ratio(counts)
    # There is no closed form, so take the typical curvature.
    weight = part.count.at(n_params).weight(part.variances)
    return part.rows / np.sqrt(1 / weight + part.variances)[:, None]
