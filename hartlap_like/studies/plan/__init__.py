"""How many simulations are needed, and what do n of them give?"""

import math

from ...errors import real_number, whole_number
from ...stats import expectations
from ...stats.corrections import CORRECTIONS, Correction, Counts
from ...stats.forms import Gaussian
from ..common import study
from .result import Forecast, PlanResult


@study
def plan(
    *, n_bins: int, n_params: float, n_sims: int | None = None, tolerance: float = 0.05
) -> PlanResult:
    """Compute how many simulations an analysis needs, and what a given number of them gives.

    The results are closed forms, which hold for a linear model, flat priors and Gaussian,
    independent simulations.

    Parameters
    ----------
    n_bins : int
        The number p of bins, after any cuts.
    n_params : float
        The number k of fitted parameters, or their effective number.
    n_sims : int, optional
        A number n of simulations at which to compare the corrections.
    tolerance : float, default 0.05
        The fraction by which the scatter of the best fit may exceed that under the true covariance.

    Returns
    -------
    PlanResult
        The number of simulations needed and, with `n_sims`, each correction's coverage and width.

    Examples
    --------
    >>> import hartlap_like as hl
    >>> hl.plan(n_bins=100, n_params=10).as_dict()["n_sims_needed"]
    971
    """
    p, k = whole_number("n_bins", n_bins), real_number("n_params", n_params)
    needed = expectations.simulations_needed(n_bins=p, n_params=k, tolerance=tolerance)
    if n_sims is None:
        return PlanResult(p, k, tolerance, needed, None, {}, {}, None)
    n = whole_number("n_sims", n_sims)
    usable = {
        name: _forecast(c, Counts(n, p, k)) for name, c in CORRECTIONS.items() if c.allows(n, p)
    }
    unavailable = {name: c.fewest(p) for name, c in CORRECTIONS.items() if name not in usable}
    summaries = max(math.ceil(k), 1)
    compressed = (
        expectations.calibrated_width_ratio(Counts(n, summaries, k)) if n > summaries else None
    )
    return PlanResult(p, k, tolerance, needed, n, usable, unavailable, compressed)


def _forecast(correction: Correction, counts: Counts) -> Forecast:
    form = correction.form(counts)
    return Forecast(
        factor=form.factor if isinstance(form, Gaussian) else None,
        exponent=None if isinstance(form, Gaussian) else form.exponent,
        coverage68=expectations.coverage(form, counts),
        coverage95=expectations.coverage(form, counts, 0.95),
        width_ratio=expectations.width_ratio(form, counts),
    )
