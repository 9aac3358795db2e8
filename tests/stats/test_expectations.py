import numpy as np
import pytest
from scipy import integrate, stats

from hartlap_like import Covariance, LogLikelihood, predicted_coverage, simulations_needed
from hartlap_like.stats import expectations
from hartlap_like.stats.corrections import CORRECTIONS, Counts
from hartlap_like.stats.p_values import goodness_of_fit

# Per cent, in the order of CORRECTIONS.
COVERAGE = {
    (60, 30, 2): [39.8, 54.9, 53.4, 71.5, 69.0, 69.1, 67.9, 68.3],
    (60, 48, 2): [17.3, 40.2, 35.9, 79.2, 72.5, 73.6, 69.6, 68.3],
    (60, 48, 10): [27.6, 60.4, 48.0, 93.6, 79.8, 81.4, 78.4, 68.3],
    (1000, 400, 10): [45.8, 56.9, 56.7, 68.9, 68.4, 68.4, 68.4, 68.3],
}


@pytest.mark.parametrize(("counts", "expected"), COVERAGE.items())
def test_the_closed_forms_give_the_coverage_table(counts, expected):
    n, p, k = counts
    percentages = [
        100 * predicted_coverage(name, n_sims=n, n_bins=p, n_params=k) for name in CORRECTIONS
    ]
    assert percentages == pytest.approx(expected, abs=0.051)


@pytest.mark.long
@pytest.mark.parametrize(("counts", "expected"), COVERAGE.items())
def test_trials_through_the_likelihood_give_the_coverage_table(counts, expected, rng):
    """The posterior of the first parameter is integrated on a grid, the others analytically."""
    n, p, k = counts
    trials = 1500 if p < 100 else 250
    design = rng.normal(size=(k, p))
    others = {str(i): {"template": design[i]} for i in range(1, k)}
    held = np.zeros(len(CORRECTIONS))
    for _ in range(trials):
        covariance = Covariance.from_simulations(rng.normal(size=(n, p)))
        data = rng.normal(size=p)
        grid = np.sinh(np.linspace(-4, 4, 161)) / np.sqrt(p)  # the truth, 0, is in the middle
        for i, name in enumerate(CORRECTIONS):
            log_like = LogLikelihood(
                data, covariance, correction=name, n_params=k, marginalise=others
            )(np.outer(grid, design[0]))
            mass = integrate.cumulative_simpson(np.exp(log_like - log_like.max()), x=grid)
            held[i] += abs(2 * mass[79] / mass[-1] - 1) < 0.6827
    expected = np.array(expected) / 100
    error = np.sqrt(expected * (1 - expected) / trials)
    assert np.all(np.abs(held / trials - expected) < 3.5 * error)


@pytest.mark.parametrize("name", ["none", "hartlap", "matched"])
@pytest.mark.parametrize("data_variance", [1, 1 / 40])
def test_widths_areas_and_contours_agree_with_direct_simulation(name, data_variance, rng):
    n = 40
    p = 16
    k = 3
    trials = 6000
    counts = Counts(n, p, k, q=2)
    form = CORRECTIONS[name].form(counts)
    precision = np.linalg.inv(stats.wishart(n - 1, np.eye(p) / (n - 1)).rvs(trials, rng))
    data = rng.normal(size=(trials, p, 1)) * np.sqrt(data_variance)
    errors = np.linalg.inv(precision[:, :k, :k])  # the design is the first k unit vectors
    best = errors @ precision[:, :k] @ data
    chi2 = (data.mT @ precision @ data - best.mT @ precision[:, :k, :k] @ best).ravel()
    level = expectations.ONE_SIGMA
    if name == "matched":
        dof = form.exponent - k
        edges = [q * stats.f(q, dof).ppf(level) * (n - 1 + chi2) / dof for q in (1, 2)]
    else:
        edges = [stats.chi2(q).ppf(level) / form.factor for q in (1, 2)]

    def agrees(sample, expected):
        return abs(sample.mean() - expected) < 4 * stats.sem(sample)

    areas = np.sqrt(np.linalg.det(errors[:, :2, :2])) * edges[1] / stats.chi2(2).ppf(level)
    mean, sd = expectations.area_ratio(form, counts, data_variance)
    assert agrees(areas, mean)
    assert agrees((areas - mean) ** 2, sd**2)
    if data_variance == 1:
        distance = (best[:, :2].mT @ np.linalg.solve(errors[:, :2, :2], best[:, :2])).ravel()
        assert agrees(1.0 * (distance < edges[1]), expectations.coverage(form, counts))
        assert agrees(np.sqrt(errors[:, 0, 0] * edges[0]), expectations.width_ratio(form, counts))
        assert agrees(best[:, 0, 0] ** 2, expectations.scatter_ratio(counts) ** 2)
        p_values = [goodness_of_fit(value, n, p, k).value for value in chi2]
        assert stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("p", "k", "tolerance"), [(100, 10, 0.05), (48, 2, 0.1), (23, 2, 0.1)])
def test_simulations_needed_is_the_smallest_n_that_will_do(p, k, tolerance):
    n = simulations_needed(n_bins=p, n_params=k, tolerance=tolerance)
    assert (n - 2) / (n - p + k - 2) <= (1 + tolerance) ** 2 < (n - 3) / (n - p + k - 3)
