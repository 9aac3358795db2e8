"""A known covariance beside the simulations' one."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from hartlap_like import Covariance, InputError, LogLikelihood
from hartlap_like.stats.corrections import CORRECTIONS, Counts
from hartlap_like.stats.p_values import goodness_of_fit, goodness_of_fit_with_extra


def setting(rng, n, p, rank, size):
    units = np.logspace(-2, 2, p)
    s = np.cov((rng.normal(size=(n, p)) * units).T)
    modes = rng.normal(size=(rank, p)) * units
    return s, size * modes.T @ modes / rank, rng.normal(size=p) * units


def total_k(n_params, n, p, s, extra):
    variances = np.linalg.eigvals(np.linalg.solve(s, extra)).real.clip(0)
    k = n_params
    for _ in range(500):
        k = min(p, n_params + np.sum(variances / (((n - 1) / (n - p + k - 1)) ** 2 + variances)))
    return k


def by_quadrature(residual, s, extra, m, nu):
    """ln of the integral over τ of the normal density, by scipy, with whole matrices."""

    def log_term(log_tau):
        covariance = nu * s / np.exp(log_tau) + extra
        form = residual @ np.linalg.solve(covariance, residual) + np.linalg.slogdet(covariance)[1]
        return (m - len(s)) / 2 * log_tau - np.exp(log_tau) / 2 - form / 2

    grid = np.linspace(-40, 9, 500)
    peak = max(map(log_term, grid))
    inside = grid[[log_term(t) > peak - 60 for t in grid]]
    ends = inside[0] - 0.2, inside[-1] + 0.2
    area = integrate.quad(lambda t: np.exp(log_term(t) - peak), *ends, epsrel=1e-10, limit=300)[0]
    return peak + np.log(area)


@pytest.mark.parametrize("correction", ["matched", "sellentin_heavens", "percival2022"])
@pytest.mark.parametrize(("n", "p", "rank"), [(17, 12, 12), (17, 12, 2), (900, 20, 20)])
@pytest.mark.parametrize("size", [1e-3, 1, 1e4])
def test_the_t_form_agrees_with_direct_quadrature(correction, n, p, rank, size, rng):
    s, extra, data = setting(rng, n, p, rank, size)
    covariance = Covariance.from_matrix(s, n_sims=n)
    like = LogLikelihood(
        data, covariance, correction=correction, n_params=1.5, extra_covariance=extra
    )
    m = CORRECTIONS[correction].form(Counts(n, p, total_k(1.5, n, p, s, extra))).exponent
    scales = [1, 10, 3000]
    expected = [by_quadrature(f * data, s, extra, m, n - 1) for f in scales]
    expected -= by_quadrature(0 * data, s, extra, m, n - 1)
    predictions = [(1 - f) * data for f in scales]
    np.testing.assert_allclose(like(predictions), expected, rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose([like(row) for row in predictions], expected, rtol=1e-9, atol=1e-6)
    assert like.evaluate(0 * data)[1] == pytest.approx(data @ np.linalg.solve(s + extra, data))


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_an_extra_covariance_of_zero_changes_nothing(correction, rng):
    s, _, data = setting(rng, 30, 8, 20, 1)
    covariance = Covariance.from_matrix(s, n_sims=30)
    options = {"correction": correction, "n_params": 2}
    plain = LogLikelihood(data, covariance, **options)(0 * data)
    assert LogLikelihood(data, covariance, extra_covariance=0 * s, **options)(
        0 * data
    ) == pytest.approx(plain, abs=1e-8)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_an_extra_covariance_that_dominates_gives_its_gaussian(correction, rng):
    s, extra, data = setting(rng, 30, 8, 20, 1)
    covariance = Covariance.from_matrix(s, n_sims=30)
    options = {"correction": correction, "n_params": 2}
    alone = LogLikelihood(data, covariance.scaled(1e-10), extra_covariance=extra, **options)
    assert alone(0 * data) == pytest.approx(-data @ np.linalg.solve(extra, data) / 2, abs=1e-6)


def test_a_gaussian_form_corrects_the_simulations_alone(rng):
    s, _, data = setting(rng, 30, 8, 1, 1)
    variances = np.diag(s) * np.arange(8)
    covariance = Covariance.from_matrix(s, n_sims=30)
    oracle = stats.multivariate_normal(0 * data, s * 29 / 20 + np.diag(variances))
    for normalised, constant in ((True, 0), (False, oracle.logpdf(0 * data))):
        like = LogLikelihood(data, covariance, extra_covariance=variances, normalised=normalised)
        assert like(0 * data) == pytest.approx(oracle.logpdf(data) - constant)


def test_the_normalised_t_is_a_density():
    covariance = Covariance.from_matrix([[2.0]], n_sims=9)
    grid = np.sinh(np.linspace(-7, 7, 2001))
    like = LogLikelihood(
        [0], covariance, correction="sellentin_heavens", normalised=True, extra_covariance=[3]
    )
    assert integrate.simpson(np.exp(like(grid[:, None])), x=grid) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("correction", ["hartlap", "matched"])
@pytest.mark.parametrize("rank", [1, 8])
def test_marginalised_templates_with_an_extra_covariance_agree_with_quadrature(
    correction, rank, rng
):
    s, extra, data = setting(rng, 20, 8, rank, 0.5)
    templates = rng.normal(size=(2, 8)) * np.sqrt(np.diag(s))
    options = {"correction": correction, "n_params": 3, "extra_covariance": extra}
    covariance = Covariance.from_matrix(s, n_sims=20)
    t = np.linspace(-5, 5, 301)
    axis = np.sinh(t)
    log_weights = np.log(np.cosh(t) * (t[1] - t[0]))
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = np.add.outer(log_weights, log_weights + stats.norm(0.3, 0.7).logpdf(axis)).ravel()
    plain = LogLikelihood(data, covariance, **options)(grid @ templates)
    nuisances = {
        "u": {"template": templates[0]},
        "v": {"template": templates[1], "prior": (0.3, 0.7)},
    }
    value, chi2 = LogLikelihood(data, covariance, marginalise=nuisances, **options).evaluate(
        0 * data
    )
    assert value == pytest.approx(special.logsumexp(plain + weights), abs=1e-6)

    weighted = np.linalg.solve(s + extra, templates.T).T
    prior = np.diag([0, 0.7**-2])
    best = np.linalg.solve(weighted @ templates.T + prior, weighted @ data + prior @ [0, 0.3])
    left = data - best @ templates
    assert chi2 == pytest.approx(left @ np.linalg.solve(s + extra, left))


def test_a_matrix_of_low_rank_survives_rounding(rng):
    s, extra, data = setting(rng, 200, 60, 2, 1)
    covariance = Covariance.from_matrix(s, n_sims=200)
    exact, rounded = (
        LogLikelihood(data, covariance, extra_covariance=matrix)(0 * data)
        for matrix in (extra, np.char.mod("%.5e", extra).astype(float))
    )
    assert rounded == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([1, -1], "not positive semi-definite: bins 1 have a negative variance"),
        ([[1, 1.01], [1.01, 1]], "not positive semi-definite.*eigenvalue -0.01"),
        ([[0, 1], [1, 0]], "not positive semi-definite"),
        ([[1, 0.5], [0, 1]], "asymmetric"),
        ([1, np.nan], "NaN"),
        ([1, 1, 1], r"shape \(3,\), and there are 2 bins"),
    ],
)
def test_a_bad_extra_covariance_is_refused(extra, message):
    with pytest.raises(InputError, match=f"extra_covariance: .*{message}"):
        LogLikelihood([0, 0], Covariance.from_matrix(np.eye(2), n_sims=9), extra_covariance=extra)


@pytest.mark.parametrize("size", [0.02, 0.5])
def test_goodness_of_fit_is_uniform_between_them(size, rng):
    p_values = []
    for _ in range(1000):
        variances, basis = linalg.eigh(size * np.eye(24), np.cov(rng.normal(size=(24, 30))))
        residual = rng.normal(size=24) * np.sqrt(1 + size)
        p_values.append(goodness_of_fit_with_extra((residual @ basis) ** 2, variances, 30))
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_goodness_of_fit_is_exact_in_both_limits(rng):
    squares = 3 * rng.normal(size=10) ** 2
    exact = goodness_of_fit(squares.sum(), 20, 12, 2).value
    assert goodness_of_fit_with_extra(squares, np.zeros(10), 20) == pytest.approx(exact, rel=1e-4)
    limit = stats.chi2(10).sf(squares.sum())
    assert goodness_of_fit_with_extra(1e9 * squares, np.full(10, 1e9), 20) == pytest.approx(
        limit, rel=1e-4
    )
