"""The errors that an analysis can expect under `matched`."""

import numpy as np

from ...arrays import Array
from ...experiment.directions import parameter_errors
from ...experiment.peak import Peak
from ...stats.corrections import Counts
from ...stats.effective import Information, typical_weight, with_extra_modes
from ...stats.forecast import fisher_width_ratio, honest_width_ratio


def expected_errors(peak: Peak, *, bounds: bool) -> Array:
    """With the bias of S⁻¹ taken out of their scale. Flat priors count only with `bounds`."""
    priors = peak.priors_near(peak.fit.point)
    rows = [_weighted(part, peak.n_params[name]) for name, part in peak.information.items()]
    rows += [np.diag(np.sqrt(priors.precision * (priors.shaped | bounds))), peak.exact_likelihoods]
    return parameter_errors(np.vstack(rows).T)


def _weighted(part: Information, n_params: float) -> Array:
    n, p = part.n, part.p
    if part.variances is None:
        counts = Counts(n, p, n_params)
        return part.rows * fisher_width_ratio(counts) / honest_width_ratio(counts)
    # There is no closed form, so take the typical curvature.
    weight = typical_weight(n, p, with_extra_modes(n_params, n, p, part.variances))
    return part.rows / np.sqrt(1 / weight + part.variances)[:, None]
