"""The goodness of a fit."""

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..io.dataset import Dataset
from ..model.forward import Tangent
from ..stats.directions import principal_directions
from ..stats.p_values import goodness_of_fit, goodness_with_extra


def goodness(
    dataset: Dataset, fit: Tangent, chi2: float, prior_root: Array | None = None
) -> tuple[float, float | None]:
    """How many parameters the data fitted, and the chance of a worse fit, if any bins are left.

    Given the root of any Gaussian priors, the data fit only their share of each parameter.
    """
    noise, n, p = dataset.noise, dataset.n_effective, dataset.reduction.n_out
    white = noise.rotate(fit.derivatives)
    directions = principal_directions(white)[0]
    if n is not None and noise.variances is not None and len(directions) < p:
        left = linalg.null_space(directions)
        variances, basis = np.linalg.eigh(left.T * noise.variances @ left)
        residual = noise.rotate(dataset.data - fit.prediction) @ left @ basis
        return len(directions), goodness_with_extra(residual**2, variances.clip(0), n)
    k = float(len(directions))
    if prior_root is not None:
        weighted = np.hstack([noise.metric()(fit.derivatives), prior_root.T])
        k = float(np.sum(principal_directions(weighted)[0][:, :p] ** 2))
    return k, goodness_of_fit(chi2, n, p, k).value if p - k > 0.5 else None
