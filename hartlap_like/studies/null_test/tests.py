"""Compute the p-values of each null test, and one for the worst of several tests.

A test has up to three p-values for the χ² of its data about the expected vector:

- The *exact* one is from the F distribution, which holds for Gaussian simulations (Hotelling 1931).
- The *usual* one is from Hartlap's factor and the χ² distribution.
- The *rank* of the data among the simulations does not assume that they are Gaussian.

What is ranked is a *score*: the nominal p-value of one vector's χ² under the covariance of all the
other vectors. The data and each simulation have one, and a smaller score is a worse fit.

A `Hypothesis` is a data set and its `expected` vector, for which None means the simulations' mean.
The data's covariance is S + E, where S is `covariance_scale` times the simulations' covariance, and
E is any known *extra covariance*. S also holds any `model_noise`. `noise.metric(c)` is the function
that whitens by S/c + E, with c = 1 by default. The data set's simulations are cut already, and
`reduction.project` applies any compression to them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from ...arrays import Array
from ...errors import InputError, error_prefix
from ...io.dataset import Dataset
from ...model.likelihood import Hypothesis
from ...stats.corrections import Counts
from ...stats.p_values import PValue, count_contradicts, goodness_of_fit, goodness_of_fit_with_extra
from ...stats.ranks import contrasts, count_as_extreme, leave_one_out_scores, rank_p_value

# A rank is taken among no fewer simulations than this.
_MIN_SIMS_TO_RANK = 3

# The simulations' mean is not the expected vector if its χ² about that vector reaches this many
# times the largest χ² of a simulation.
_MAX_MEAN_CHI2_RATIO = 2

# Data with a larger χ² are scaled down to this one before ranking. They rank first anyway, and
# would otherwise swamp the digits of the simulations.
_MAX_RANKED_CHI2 = 1e10

# The simulations have heavy tails if Gaussian ones would hold so far an outlier with a smaller
# chance than this.
_OUTLIER_CHANCE = 1e-3

# Heavy tails count only if the data are in the tail too, where fewer than this many Gaussian
# simulations would lie beyond them.
_MAX_SIMS_IN_TAIL = 10

# A p-value is raised to this floor, so that its logarithm is finite.
_MIN_P_VALUE = 1e-300


@dataclass(frozen=True, eq=False)
class NullTestOutcome:
    """The statistic and the p-values of one null test.

    Attributes
    ----------
    n_sims : int or None
        The number of simulations, or None if the covariance is exact.
    n_bins : int
        The number of bins after the cuts.
    chi2 : float or None
        The χ² with no correction, or None if the sample covariance has no inverse.
    exact : PValue or None
        The p-value from the F distribution, or from χ² for an exact covariance. It is None if
        `chi2` is.
    usual : PValue or None
        The p-value from Hartlap's factor and the χ² distribution. It is None if `chi2` is, or if
        that factor is not positive.
    is_approximate : bool
        Whether the F distribution holds only approximately. That is so for a noisy model, for
        resamples, and with an extra covariance beside the simulated one.
    scores : ndarray or None
        The score of the data and then those of the simulations, or None if there is no rank.
    """

    n_sims: int | None
    n_bins: int
    chi2: float | None = None
    exact: PValue | None = None
    usual: PValue | None = None
    is_approximate: bool = False
    scores: Array | None = None

    @property
    def rank(self) -> PValue | None:
        """The p-value from the data's rank among the simulations, or None without scores."""
        return None if self.scores is None else rank_p_value([self.scores])

    @property
    def is_non_gaussian(self) -> bool:
        """Whether the simulations themselves contradict the F distribution.

        They do if they have a far outlier while the data are in the tail too, or if too many or
        too few of them score worse than the data. It is False where that cannot be tested.
        """
        if self.scores is None or self.exact is None or self.n_bins >= len(self.scores) - 1:
            return False
        data_p_value = PValue(np.log(max(self.scores[0], _MIN_P_VALUE)))
        sim_scores = self.scores[1:]
        n_sims = len(sim_scores)
        has_outlier = sim_scores.min() * n_sims < _OUTLIER_CHANCE
        if has_outlier and data_p_value.value < _MAX_SIMS_IN_TAIL / n_sims:
            return True
        return bool(count_contradicts(count_as_extreme([self.scores]), n_sims, data_p_value))

    @property
    def trusted(self) -> PValue:
        """The p-value to quote: the exact one, or the rank if that is missing or contradicted."""
        p_value = self.rank if self.is_non_gaussian or self.exact is None else self.exact
        assert p_value is not None
        return p_value


class OverallPValue(NamedTuple):
    """The chance that any of several null tests does as badly as the worst one did."""

    p_value: PValue  # It allows for the number of tests.
    method: str  # This is "one test", "rank" or "bonferroni".


def run_tests(hypotheses: Mapping[str, Hypothesis]) -> dict[str, NullTestOutcome]:
    """Return the outcome of each null test, by its name.

    All tests are ranked among the same simulations. So if one of them must be ranked among
    contrasts of the simulations (see `_compute_scores`), all of them are.
    """
    ranked_names = [
        name for name, hypothesis in hypotheses.items() if _can_rank(hypothesis.dataset)
    ]
    use_contrasts = not all(_data_are_like_simulations(hypotheses[name]) for name in ranked_names)
    outcomes = {}
    for name, hypothesis in hypotheses.items():
        with error_prefix(f"test {name}"):
            outcome = _parametric_outcome(hypothesis, needs_inverse=name not in ranked_names)
        if name in ranked_names:
            test_scores = _compute_scores(hypothesis, outcome, use_contrasts=use_contrasts)
            outcome = replace(outcome, scores=test_scores)
        outcomes[name] = outcome
    return outcomes


def overall_p_value(
    outcomes: Mapping[str, NullTestOutcome], paired_outcomes: Mapping[str, NullTestOutcome] | None
) -> OverallPValue:
    """Return the chance that any test does as badly as the worst, and how that was found.

    It is the rank of the data's worst score among each simulation's worst score, which allows for
    correlations between the tests. Bonferroni's bound replaces that where there is no such rank,
    or where the data lie beyond all simulations and the bound is both smaller and trustworthy.

    Parameters
    ----------
    outcomes : mapping
        The outcome of each test, with all of its simulations.
    paired_outcomes : mapping or None
        The outcomes with the same simulations in every test, or None if they cannot be paired.
    """
    smallest = min(outcome.trusted for outcome in outcomes.values())
    n_tests = len(outcomes)
    if n_tests == 1:
        return OverallPValue(smallest, "one test")
    bonferroni = OverallPValue(smallest.bonferroni(n_tests), "bonferroni")
    if paired_outcomes is None:
        return bonferroni
    paired_scores = [test.scores for test in paired_outcomes.values() if test.scores is not None]
    if len(paired_scores) < n_tests:
        return bonferroni

    rank = rank_p_value(paired_scores)
    is_non_gaussian = any(outcome.is_non_gaussian for outcome in outcomes.values())
    # No simulation has a worst score as low as the data's.
    is_beyond_simulations = count_as_extreme(paired_scores) == 0
    if is_beyond_simulations and not is_non_gaussian and bonferroni.p_value < rank:
        return bonferroni
    return OverallPValue(rank, "rank")


def _can_rank(dataset: Dataset) -> bool:
    """Return whether there are enough independent simulations, and no extra covariance."""
    has_enough = (dataset.n_sims or 0) >= _MIN_SIMS_TO_RANK
    return dataset.has_independent_sims and dataset.cut_extra_covariance is None and has_enough


class _NullResiduals(NamedTuple):
    """The data less their expected vector, and how noisy that difference is."""

    residuals: Array  # The shape is (n_bins,).
    variance_ratio: float  # This is the variance of the residuals over that of the data.


def _null_residuals(hypothesis: Hypothesis) -> _NullResiduals:
    """Return the residuals of the data about the expected vector, with their relative variance.

    That is 1 for a known vector. The noise of a mean of n simulations raises it to 1 + 1/(n s),
    where s is the data's covariance over that of one simulation.
    """
    dataset = hypothesis.dataset
    if hypothesis.expected is not None:
        return _NullResiduals(dataset.data - hypothesis.expected, 1.0)
    assert dataset.simulations is not None
    mean = dataset.reduction.project(dataset.simulations.mean(axis=0))
    variance_ratio = 1 + dataset.variance_of_mean(len(dataset.simulations))
    return _NullResiduals(dataset.data - mean, variance_ratio)


def _parametric_outcome(hypothesis: Hypothesis, *, needs_inverse: bool) -> NullTestOutcome:
    """Return a test's outcome with its χ² and its exact and usual p-values, but no scores.

    If there are too few simulations for an inverse covariance, the outcome has only the counts.
    With `needs_inverse` that raises an `InputError` instead.
    """
    dataset = hypothesis.dataset
    # This is the n of the formulas, or None for an exact covariance. A known mean adds one to it,
    # and bootstrap resamples of `n_regions` regions count for fewer than their number.
    n = dataset.n_effective
    p = dataset.reduction.reduced_length
    if n is not None and n <= p and not dataset.n_regions:
        if needs_inverse:
            raise InputError(
                f"{dataset.sample_description} give no inverse covariance of {p} bins, and these "
                "cannot be ranked. Give independent simulations themselves, or cut bins."
            )
        return NullTestOutcome(dataset.n_sims, p)

    residuals, variance_ratio = _null_residuals(hypothesis)
    noise = dataset.noise
    whiten = noise.metric()
    chi2 = float(np.sum(whiten(residuals) ** 2))
    exact = goodness_of_fit(chi2 / variance_ratio, n, p, 0)
    if n is not None and noise.variances is not None:
        # An extra covariance has these variances in the basis that whitens the simulated one.
        p_value = goodness_of_fit_with_extra(noise.rotate(residuals) ** 2, noise.variances, n)
        exact = PValue(np.log(max(p_value, _MIN_P_VALUE)))

    hartlap_factor = 1 if dataset.n_sims is None else Counts(dataset.n_sims, p, 0).hartlap
    usual = None
    if hartlap_factor > 0:
        whiten_with_hartlap = noise.metric(hartlap_factor)
        usual = PValue.from_tail(stats.chi2, np.sum(whiten_with_hartlap(residuals) ** 2), p)

    has_extra = n is not None and dataset.cut_extra_covariance is not None
    is_approximate = hypothesis.is_approximate or bool(dataset.resampling) or has_extra
    return NullTestOutcome(dataset.n_sims, p, chi2, exact, usual, is_approximate)


def _data_are_like_simulations(hypothesis: Hypothesis) -> bool:
    """Return whether, under the null, the data are just one more simulation.

    A test against the simulations' mean needs the data to have their covariance, unscaled. A test
    against a vector needs the simulations to scatter about that vector, or to have a known mean
    that can be removed. Their mean is compared with the vector by a χ² that ignores correlations.
    """
    dataset = hypothesis.dataset
    expected = hypothesis.expected
    if expected is None:
        return dataset.covariance_scale == 1
    if dataset.model_noise:
        return False
    if dataset.known_mean is not None:
        return True
    assert dataset.simulations is not None
    simulations = dataset.reduction.project(dataset.simulations)
    mean = simulations.mean(axis=0)
    squares = simulations - mean
    squares *= squares
    variances = squares.mean(axis=0)
    weights = 1 / np.where(variances > 0, variances, np.inf)
    # The mean of n simulations, times √n, scatters as one of them does.
    mean_chi2 = len(simulations) * (mean - expected) ** 2 @ weights
    return bool(mean_chi2 < _MAX_MEAN_CHI2_RATIO * np.max(squares @ weights))


def _compute_scores(
    hypothesis: Hypothesis, outcome: NullTestOutcome, *, use_contrasts: bool
) -> Array:
    """Return the score of the data, followed by the scores of the simulations.

    Parameters
    ----------
    hypothesis : Hypothesis
        The test, whose data set must have independent simulations.
    outcome : NullTestOutcome
        The same test's result from `_parametric_outcome`.
    use_contrasts : bool
        Replace the n simulations by n - 1 contrasts. Those are linear combinations with the same
        covariance and a mean of zero, so they serve whatever the simulations' mean is.

    Returns
    -------
    ndarray, shape (n_sims + 1,), or (n_sims,) with contrasts
    """
    dataset = hypothesis.dataset
    expected = hypothesis.expected
    assert dataset.simulations is not None
    simulations = dataset.reduction.project(dataset.simulations)

    # Bring the data's residuals to the noise level of one simulation, and cap their χ².
    residuals, variance_ratio = _null_residuals(hypothesis)
    chi2_excess = max((outcome.chi2 or 0) / _MAX_RANKED_CHI2, 1)
    residuals = residuals / np.sqrt(
        chi2_excess * dataset.covariance_scale * (1 + dataset.model_noise)
    )

    if use_contrasts:
        sim_residuals = contrasts(simulations)
        residuals = residuals / np.sqrt(variance_ratio)
    elif expected is None:
        sim_residuals = simulations - simulations.mean(axis=0)
    elif dataset.known_mean is None:
        sim_residuals = simulations - expected
    else:
        sim_residuals = simulations - dataset.reduction.project(dataset.known_mean)

    # Without an inverse, the covariance of the other vectors is shrunk towards its diagonal.
    is_centred = not use_contrasts and expected is None
    dof = len(sim_residuals) - 1 if is_centred else len(sim_residuals)
    needs_shrinkage = outcome.exact is None or dof < outcome.n_bins
    return leave_one_out_scores(
        np.vstack([residuals, sim_residuals]), centred=is_centred, shrunk=needs_shrinkage
    )
