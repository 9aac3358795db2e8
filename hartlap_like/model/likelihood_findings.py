"""The findings, or warnings, that a likelihood gives about its correction.

The covariance comes from n simulations of p bins, and k parameters are fitted. A `ParameterCount`
holds these three numbers, and its n is None for an exact covariance. The *coverage* of an interval
is how often it holds the truth. Each function that looks for a fault returns a
list of one finding, or an empty list.

A *correction* allows for the noise of the covariance, by choosing the *form* of ln L as a function
of χ². The correction "matched" has the right coverage by construction. `settings.counts_k` is true
if the correction needs k and the user gave none, so that k is the *counted* number of parameters.
An *extra covariance* is known exactly, and is added to the simulations' one.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ..arrays import Array
from ..errors import InputError, listing
from ..findings import Finding
from ..stats.counting import ParameterCount
from ..stats.expectations import ONE_SIGMA, TOLERABLE_MISS, coverage
from .settings import CorrectionSettings

# A smaller change of coverage than half a percentage point is not worth a warning.
_NOTICEABLE_COVERAGE_CHANGE = 0.005


def counted_k_findings(
    settings: CorrectionSettings,
    parameter_count: ParameterCount,
    fitted: Sequence[str],
    params_by_term: Mapping[str, Collection[str]],
) -> list[Finding]:
    """Return a finding if the counted k may be too large, since other terms share its parameters.

    A parameter that a prior or another likelihood pins down must not count in k. We take the worst
    case, in which every shared parameter is pinned, and see how far the coverage then moves.

    Parameters
    ----------
    settings, parameter_count
        The likelihood's correction, and its n, p and k.
    fitted
        The names of its free parameters and marginalised amplitudes.
    params_by_term
        The parameters of each other term of the posterior, by the name of the term.
    """
    sharing_terms = [name for name, params in params_by_term.items() if set(params) & set(fitted)]
    if parameter_count.n is None or not settings.counts_k or not sharing_terms:
        return []
    constrained_elsewhere = set[str]().union(*params_by_term.values())
    pinned = [name for name in fitted if name in constrained_elsewhere]
    count_if_pinned = replace(parameter_count, n_fitted=len(fitted) - len(pinned))
    try:
        form = settings.form(parameter_count)
    except InputError:  # There is no likelihood at all, which is reported elsewhere.
        return []
    coverage_as_counted = coverage(form, parameter_count.counts())
    coverage_if_pinned = coverage(form, count_if_pinned.counts())
    if abs(coverage_as_counted - coverage_if_pinned) < _NOTICEABLE_COVERAGE_CHANGE:
        return []
    text = (
        f"k = {parameter_count.n_counted} was counted, but {listing(sharing_terms, 6)} may also "
        f"constrain {listing(pinned, 6)}. What is pinned down must not count in k, or the 68.3% "
        f"intervals of '{settings.correction}' may hold the truth only {coverage_if_pinned:.1%} "
        "of the time."
    )
    return [Finding("counted-k", text)]


def coverage_findings(
    settings: CorrectionSettings, parameter_count: ParameterCount, variances: Array | None = None
) -> list[Finding]:
    """Return a finding if the predicted coverage of a correction's 68.3% intervals is far off.

    `variances` are the eigenvalues of any extra covariance, in units of the simulations' one.
    """
    if parameter_count.n is None or settings.correction == "matched":
        return []
    counts = parameter_count.counts(variances)
    if counts.k == 0:
        return []
    predicted = coverage(settings.form(parameter_count, variances), counts)
    if abs(predicted - ONE_SIGMA) <= TOLERABLE_MISS:
        return []
    text = (
        f"With n = {int(counts.n)}, p = {counts.p} and k = {counts.k:.3g}, the predicted "
        f"coverage of '{settings.correction}' is {predicted:.1%}: that is how often its 68.3% "
        "intervals hold the truth."
    )
    return [Finding("low-coverage", text)]
