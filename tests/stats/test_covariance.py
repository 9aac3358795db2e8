import numpy as np
import pytest
from scipy import stats

from hartlap_like import Covariance, InputError, LogLikelihood
from hartlap_like.stats.corrections import Counts
from hartlap_like.stats.covariance import sample_covariance


def test_cutting_scaling_and_projecting_match_numpy_and_keep_the_degrees_of_freedom(rng):
    simulations = rng.normal(size=(30, 6))
    weights = rng.normal(size=(4, 2))
    covariance = Covariance.from_simulations(simulations).cut([0, 2, 3, 5]).scaled(3)
    covariance = covariance.projected(weights)
    expected = 3 * np.cov((simulations[:, [0, 2, 3, 5]] @ weights).T)
    np.testing.assert_allclose(covariance.matrix, expected, rtol=1e-12)
    assert covariance.dof == 29


def test_units_that_differ_by_forty_orders_lose_nothing(rng):
    simulations = rng.normal(size=(50, 20)) @ rng.normal(size=(20, 20))
    data = rng.normal(size=20)
    units = np.logspace(-20, 20, 20)
    chi2 = LogLikelihood(data * units, Covariance.from_simulations(simulations * units)).evaluate(
        np.zeros(20)
    )[1]
    assert chi2 == pytest.approx(data @ np.linalg.solve(np.cov(simulations.T), data), rel=1e-9)


def test_the_jackknife_of_a_mean_gives_the_covariance_of_the_mean(rng):
    regions = rng.normal(size=(25, 3))
    left_out = (regions.sum(axis=0) - regions) / 24
    covariance = Covariance.from_simulations(left_out, resampling="jackknife")
    np.testing.assert_allclose(covariance.matrix, np.cov(regions.T) / 25, rtol=1e-10)


@pytest.mark.parametrize(("known", "rank"), [(True, 8), (False, 7)])
def test_the_rank_is_the_degrees_of_freedom_for_a_known_and_an_estimated_mean(known, rank, rng):
    mean = np.zeros(12) if known else None
    covariance = Covariance.from_simulations(rng.normal(size=(8, 12)), known_mean=mean)
    assert np.linalg.matrix_rank(covariance.matrix) == covariance.dof == rank
    assert np.isfinite(covariance.cut(range(rank)).whiten.log_det)
    with pytest.raises(InputError, match="singular"):
        covariance.cut(range(rank + 1)).whiten(np.ones(rank + 1))


@pytest.mark.parametrize("known", [True, False])
def test_the_corrected_precision_is_unbiased(known, rng):
    n = 20
    p = 4
    trials = 40_000
    sigma = 1 / (1 + 0.5 * np.abs(np.subtract.outer(range(p), range(p))))
    simulations = rng.multivariate_normal(np.ones(p), sigma, (trials, n))
    mean = np.ones(p) if known else None
    n_effective = Covariance.from_simulations(simulations[0], known_mean=mean).n_effective
    precision = np.linalg.inv(sample_covariance(simulations, mean))
    precision *= Counts(n_effective, p, 1).hartlap
    pull = (precision.mean(axis=0) - np.linalg.inv(sigma)) / stats.sem(precision)
    assert np.abs(pull).max() < 4


def test_mean_and_covariance_are_independent_only_for_gaussian_noise(rng):
    def p_value(simulations):
        pair = simulations.mean(axis=1)[:, 0], sample_covariance(simulations)[:, 0, 1]
        quartiles = [np.searchsorted(np.quantile(v, [0.25, 0.5, 0.75]), v) for v in pair]
        return stats.chi2_contingency(stats.contingency.crosstab(*quartiles).count).pvalue

    gaussian = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (40_000, 6))
    assert p_value(gaussian) > 1e-3
    assert p_value(np.exp(gaussian)) < 1e-12


def test_dependent_and_constant_bins_are_named_by_their_number_before_the_cut(rng):
    simulations = 10 + rng.normal(size=(60, 9))
    simulations[:, 7] = simulations[:, 2] - 2 * simulations[:, 4]
    simulations[:, 8] = 0.1
    covariance = Covariance.from_simulations(simulations.astype(np.float32))
    with pytest.raises(InputError, match="bins 8 are constant"):
        LogLikelihood(np.ones(8), covariance.cut(range(1, 9)))
    with pytest.raises(InputError, match="bins 2, 4, 7 are linearly dependent"):
        LogLikelihood(np.ones(7), covariance.cut(range(1, 8)))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.4, 1]], r"asymmetric: element \(0, 1\) is 0.5"),
        ([[1e-30, 5e-31], [4e-31, 1e-30]], "asymmetric"),
        ([[1, 2], [2, 1]], "not positive definite.*eigenvalue -1"),
        ([[1, 0], [0, -1]], "bins 1 have a negative variance"),
        ([[1, np.nan], [0, 1]], "row 0, bin 1 is NaN"),
        ([1, 2], "square"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        LogLikelihood([0, 0], Covariance.from_matrix(matrix, n_sims=10))


def test_chance_repeats_of_counts_are_not_refused(rng):
    counts = rng.poisson(5, size=(300, 2))
    assert len(np.unique(counts, axis=0)) < 300
    assert Covariance.from_simulations(counts).dof == 299


def test_a_copied_simulation_is_refused(rng):
    simulations = rng.normal(size=(300, 2))
    simulations[17] = simulations[4]
    with pytest.raises(InputError, match="duplicate simulations: row 4 = row 17"):
        Covariance.from_simulations(simulations)
