import numpy as np
import pytest

from hartlap_like import Covariance, InputError, LogLikelihood
from hartlap_like.model import toy

FORMATS = ["%.2e", "%.4e", "%.6e", "%.6g", "%.8e", "%.7f", "single", "single as text"]


def stored(values, style):
    if style.startswith("single"):
        single = values.astype(np.float32)
        return single if style == "single" else stored(single, "%.9e")
    return np.char.mod(style, values).astype(float)


def with_a_fixed_sum(rng, n, p):
    noise = rng.normal(size=(n, p)) * np.logspace(0, 1, p)
    return noise - noise.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("style", FORMATS)
@pytest.mark.parametrize("p", [8, 60])
def test_a_singular_matrix_is_refused_however_it_rounds(style, p, rng):
    for _ in range(25):
        matrix = stored(np.cov(with_a_fixed_sum(rng, 200, p).T), style)
        covariance = Covariance.from_matrix(matrix, n_sims=200).scaled(1e-7)
        with pytest.raises(InputError, match=r"linearly dependent.*Cut 1 of them"):
            LogLikelihood(np.zeros(p), covariance)
        assert np.isfinite(covariance.cut(range(p - 1)).whiten.log_det)


@pytest.mark.parametrize("style", ["%.4e", "%.6g", "%.2f", "single"])
def test_so_are_rounded_simulations_of_bins_that_depend_on_each_other(style, rng):
    for n in (20, 500):
        simulations = stored(3000 + with_a_fixed_sum(rng, n, 12), style)
        with pytest.raises(InputError, match="linearly dependent"):
            LogLikelihood(np.zeros(12), Covariance.from_simulations(simulations))


@pytest.mark.parametrize("style", FORMATS)
def test_strong_correlations_that_the_digits_resolve_are_accepted(style):
    matrix = toy.true_covariance("correlated", 40)
    covariance = Covariance.from_matrix(stored(matrix, style), n_sims=None)
    assert covariance.whiten.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=0.3)


def test_typed_matrices_and_full_precision_are_not_taken_for_rounding(rng):
    basis = np.linalg.qr(rng.normal(size=(9, 9)))[0]
    for matrix in ([[1, 0.999999], [0.999999, 1]], basis * np.logspace(-9, 0, 9) @ basis.T):
        log_det = Covariance.from_matrix(matrix, n_sims=None).whiten.log_det
        assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)


def test_counts_of_any_size_are_not_taken_for_rounding(rng):
    counts = rng.poisson([0.05, 3, 400, 9000], size=(300, 4))
    assert np.isfinite(Covariance.from_simulations(counts).whiten.log_det)


def test_matrices_from_formulas_are_not_taken_for_rounding():
    steps = np.arange(1, 201)
    for matrix in (
        np.diag([0.01, 0.02, 0.03, 0.02]) + 25,
        (np.diag(steps[:30]) / 100 + 4).round(2),
        np.minimum.outer(steps, steps) * 7 + 1000,
    ):
        log_det = Covariance.from_matrix(matrix, n_sims=None).whiten.log_det
        assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_coarse_counts_are_not_taken_for_rounding(rng):
    counts = rng.binomial(1000, np.linspace(0.9, 0.99995, 20), size=(500, 20))
    for table in (counts, counts / 1000):
        log_det = Covariance.from_simulations(table).whiten.log_det
        assert log_det == pytest.approx(np.linalg.slogdet(np.cov(table.T))[1])


def test_a_singular_matrix_of_whole_numbers_is_refused(rng):
    for _ in range(25):
        bins = 100 * rng.normal(size=(200, 20))
        matrix = np.cov(np.column_stack([bins, bins.sum(axis=1)]).T).round()
        with pytest.raises(InputError, match="linearly dependent"):
            _ = Covariance.from_matrix(matrix, n_sims=200).whiten
