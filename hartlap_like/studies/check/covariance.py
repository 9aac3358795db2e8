"""The tests that `check` makes of a covariance, and of the simulations behind it.

Each test gives a `Verdict`, which counts as a fault if it has advice. `FALSE_ALARM_RATE` is the
probability with which a test may flag sound simulations. An array `simulations` has the shape
(n, p), for n simulations of p bins after any cuts and projection.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...io.dataset import Dataset
from ...stats import diagnostics
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.screening import sparse_bins
from .result import SimulationTests, Verdict

# With a larger condition number, the inverse loses over half of the digits of a float.
_MAX_CONDITION_NUMBER = 1e8
# The figure shows the correlation between simulations up to this far apart. Only the first counts.
_MAX_LAG = 20
# A verdict names only this many pairs of copies, to stay short.
_MAX_COPIES_LISTED = 3
# A verdict names only this many outliers, to stay short.
_MAX_OUTLIERS_LISTED = 6


class ConditioningCheck(NamedTuple):
    """The correlation matrix's condition number, or None if it is singular, and the verdict."""

    condition_number: float | None
    verdict: Verdict


class SimulationsCheck(NamedTuple):
    """The numbers behind the tests of the simulations, if any could be made, and the verdicts."""

    tests: SimulationTests | None
    verdicts: list[Verdict]


def examine_conditioning(dataset: Dataset, eigenvalues: Array) -> ConditioningCheck:
    """Test whether the covariance can be inverted safely.

    The `eigenvalues` are the p of the correlation matrix, with the largest first.
    """
    topic = "conditioning"
    # This is the covariance's degrees of freedom plus one, or None if it is taken as exact.
    n = dataset.n_effective
    p = len(eigenvalues)
    if n is not None and n <= p:
        text = f"Singular, as it must be: rank {n - 1} at most, for {p} bins."
        return ConditioningCheck(None, Verdict(topic, text, tested=False))
    try:
        _ = dataset.covariance.whiten  # This factorises the matrix, and refuses a singular one.
    except InputError as error:
        advice = "Repair the covariance: it has no inverse."
        return ConditioningCheck(None, Verdict(topic, str(error), advice))

    condition_number = float(eigenvalues[0] / eigenvalues[-1])
    text = f"The correlation matrix has condition number {condition_number:.3g}."
    advice = ""
    if condition_number > _MAX_CONDITION_NUMBER:
        advice = "Some bins are nearly redundant, so rounding may matter: cut or merge them."
    return ConditioningCheck(condition_number, Verdict(topic, text, advice))


def examine_simulations(dataset: Dataset, correlation: Array) -> SimulationsCheck:
    """Test the simulations for copies, outliers, Gaussianity and independence.

    `correlation` is the (p, p) correlation matrix of the data set's covariance. It only saves time,
    and is used where it equals the sample correlation matrix of the simulations under test.
    """
    if dataset.simulations is None or len(dataset.simulations) < diagnostics.MIN_SIMULATIONS:
        needed = (
            "the simulations themselves" if dataset.simulations is None else "at least 8 of them"
        )
        text = f"The tests of outliers, Gaussianity and independence need {needed}."
        return SimulationsCheck(None, [Verdict("simulations", text, tested=False)])
    simulations = dataset.reduction.project(dataset.simulations)
    # These are the simulations' rows in their source, counted before any was excluded.
    row_indices = (
        np.arange(len(simulations)) if dataset.source_rows is None else dataset.source_rows
    )
    # With a known mean, the covariance was taken about that, and not about the sample mean.
    sample_correlation = correlation if dataset.known_mean is None else None
    verdicts = []

    copies = _name_near_copies(dataset, simulations)
    if copies and dataset.resampling != "bootstrap":  # Bootstrap resamples may repeat by chance.
        verdicts.append(_copies_verdict(copies))

    outliers = _find_outliers(simulations, sample_correlation)
    outlier_names = [dataset.name_of(row) for row in outliers.flagged]
    verdicts.append(_outliers_verdict(outlier_names))
    if outlier_names:
        sample_correlation = None
        if len(simulations) - len(outlier_names) >= diagnostics.MIN_SIMULATIONS:
            # The other tests go without the outliers, so that one fault raises only one alarm.
            simulations = np.delete(simulations, outliers.flagged, axis=0)

    gaussianity = diagnostics.find_non_gaussian(simulations)
    verdicts.append(_gaussianity_verdict(dataset, gaussianity.flagged))

    max_lag = min(_MAX_LAG, len(simulations) // 2)
    correlation_by_lag, significance_by_lag = diagnostics.serial_correlation(
        simulations, max_lag, sample_correlation
    )
    serial_p_value = diagnostics.serial_p_value(significance_by_lag)
    verdicts.append(_independence_verdict(dataset, correlation_by_lag[0], serial_p_value))

    tests = SimulationTests(
        row_indices=row_indices,
        outliers=outliers,
        outlier_names=outlier_names,
        near_copies=copies,
        gaussianity=gaussianity,
        serial_correlation=correlation_by_lag[0],
        serial_p_value=serial_p_value,
        significance_by_lag=significance_by_lag,
    )
    return SimulationsCheck(tests, verdicts)


def _name_near_copies(dataset: Dataset, simulations: Array) -> list[list[str]]:
    """Return the names of each pair of simulations that are equal up to rounding.

    A simulation may also equal the mean of all, for which the index after the last row stands.
    """
    n = len(simulations)
    copies = []
    for pair in diagnostics.find_near_copies(simulations):
        copies.append([dataset.name_of(row) if row < n else "the mean of all" for row in pair])
    return copies


def _find_outliers(simulations: Array, correlation: Array | None) -> diagnostics.FlaggedItems:
    """Return a p-value for each simulation, their threshold, and the outliers, worst first.

    Bins of sparse counts are left out, since any event lies far out in them. Other counts are
    skewed too, so they are tested by Anscombe's (1948) transform, √(count + 3/8).
    """
    n = len(simulations)
    is_sparse = sparse_bins(simulations)
    are_counts = np.all(simulations >= 0) and np.array_equal(simulations, np.rint(simulations))
    if are_counts:
        simulations = np.sqrt(simulations + 3 / 8)
        correlation = None
    if is_sparse.all():
        return diagnostics.FlaggedItems(np.ones(n), FALSE_ALARM_RATE / n, [])
    if is_sparse.any():
        return diagnostics.find_outliers(simulations[:, ~is_sparse])
    return diagnostics.find_outliers(simulations, correlation)


def _copies_verdict(copies: list[list[str]]) -> Verdict:
    """Return the verdict on these pairs of equal simulations, of which there is at least one."""
    equations = [" = ".join(pair) for pair in copies]
    text = f"Up to rounding, {listing(equations, _MAX_COPIES_LISTED)}."
    return Verdict("copies", text, "Remove the copies: they overstate n.")


def _outliers_verdict(outlier_names: list[str]) -> Verdict:
    """Return the verdict on the outlying simulations, of which there may be none."""
    topic = "outliers"
    if not outlier_names:
        return Verdict(topic, "None.")
    text = f"{len(outlier_names)}, worst first: {listing(outlier_names, _MAX_OUTLIERS_LISTED)}."
    advice = "Look at the outlying simulations, and name any that are faulty in exclude_sims."
    return Verdict(topic, text, advice)


def _gaussianity_verdict(dataset: Dataset, flagged_columns: list[int]) -> Verdict:
    """Return the verdict on the columns of the simulations that are not Gaussian, if any."""
    topic = "Gaussianity"
    bins = dataset.covariance.bins[flagged_columns].tolist()  # These count from before the cuts.
    if not bins:
        return Verdict(topic, "No bin departs from it.")
    remedy = "cut those bins."
    if dataset.has_independent_sims:
        remedy = (
            f"measure the effect with `hartlap-like coverage` and a lower --n-sims, or {remedy}"
        )
    text = f"Not Gaussian, worst first: bins {listing(bins)}."
    return Verdict(topic, text, f"The corrections assume Gaussian bins: {remedy}")


def _independence_verdict(dataset: Dataset, serial_correlation: float, p_value: float) -> Verdict:
    """Return the verdict on the mean correlation between each simulation and the next."""
    text = f"Successive simulations correlate by {serial_correlation:+.3f} (p = {p_value:.2g})."
    is_correlated = p_value < FALSE_ALARM_RATE
    if not is_correlated:
        advice = ""
    elif dataset.resampling == "jackknife":
        advice = (
            "Neighbouring regions are correlated, so the errors are too small: use larger ones."
        )
    else:
        advice = "Dependent simulations count for less than n: keep only independent ones."
    return Verdict("independence", text, advice)
