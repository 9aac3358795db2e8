import numpy as np
import pytest
from scipy import stats

from hartlap_like import Covariance, InputError, LogLikelihood
from hartlap_like.stats.corrections import CORRECTIONS, Counts


def test_factors_equal_those_published_by_other_codes():
    assert Counts(1000, 50, 10).hartlap == pytest.approx(0.948948948948949, rel=1e-14)  # lsstypes
    assert Counts(1000, 50, 10).m1 == pytest.approx(1.0302691965504787, rel=1e-14)
    assert Counts(1000, 36, 5).m1 == pytest.approx(1.0259, abs=5e-5)  # desilike
    assert Counts(999, 78, 4).m1 == pytest.approx(1.0748, abs=5e-5)


def test_the_student_t_equals_that_of_firecrown():
    firecrown = CORRECTIONS["sellentin_heavens"].form(Counts(5, 2, 1)).log_like(2.0)
    assert firecrown == pytest.approx(-1.013662770270411, rel=1e-14)


@pytest.mark.parametrize(
    ("counts", "exponent", "covariance_factor"),
    [
        ((60, 30, 2), 33.4343302990897, 3.88217677761615),
        ((60, 48, 10), 23.9059829059829, 14.9415584415584),
        ((1000, 400, 10), 616.652159180243, 2.71201432082311),
    ],
)
def test_percival_2022_equals_public_implementations(counts, exponent, covariance_factor):
    """The exponent is that of cloe-org/CLOE (c3a2269b, euclike.py) and seshnadathur/victor
    (0a4c47fe, ccf_fit.py). The factor is that of epaillas/acm (158eb662, utils/covariance.py).
    """
    student = CORRECTIONS["percival2022"].form(Counts(*counts))
    gaussian = CORRECTIONS["percival2022_gaussian"].form(Counts(*counts))
    assert (student.exponent, student.dof) == pytest.approx((exponent, counts[0] - 1), rel=1e-13)
    assert 1 / gaussian.factor == pytest.approx(covariance_factor, rel=1e-13)


@pytest.mark.parametrize(
    ("name", "fewest"),
    [
        ("none", 11),
        ("hartlap", 13),
        ("sellentin_heavens", 11),
        ("dodelson_schneider", 15),
        ("percival2014", 15),
        ("percival2022_gaussian", 15),
        ("percival2022", 15),
        ("matched", 11),
    ],
)
def test_each_correction_refuses_too_few_simulations(name, fewest):
    def log_like(n):
        covariance = Covariance.from_matrix(np.eye(10), n_sims=n)
        return LogLikelihood(np.ones(10), covariance, correction=name, n_params=2)(np.zeros(10))

    assert -np.inf < log_like(fewest) < 0
    with pytest.raises(InputError, match=f"at least {fewest} .*at most 9 bins.*compress"):
        log_like(fewest - 1)


@pytest.mark.parametrize("name", CORRECTIONS)
def test_normalised_likelihoods_are_scipys_densities(name, rng):
    n, p, k = 40, 6, 2
    simulations = rng.normal(size=(n, p))
    data = rng.normal(size=p)
    model = rng.normal(size=p)
    s = np.cov(simulations.T)
    form = CORRECTIONS[name].form(Counts(n, p, k))
    if hasattr(form, "factor"):
        oracle = stats.multivariate_normal(model, s / form.factor)
    else:
        dof = form.exponent - p
        oracle = stats.multivariate_t(model, s * (n - 1) / dof, df=dof)
    log_like = LogLikelihood(
        data, Covariance.from_simulations(simulations), correction=name, n_params=k, normalised=True
    )
    assert log_like(model) == pytest.approx(oracle.logpdf(data), rel=1e-12)
    assert log_like([model, model]) == pytest.approx(oracle.logpdf(data), rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "Hartlap"}, "unknown correction 'Hartlap'.*none, hartlap.*matched"),
        ({"correction": "matched"}, "needs n_params"),
        ({"correction": "matched", "n_params": 49}, "48 bins constrain at most"),
        ({"correction": "matched", "n_params": 2, "normalised": True}, "m = 15 .*p = 48"),
    ],
)
def test_a_correction_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        LogLikelihood(np.ones(48), Covariance.from_matrix(np.eye(48), n_sims=60), **options)


def test_a_prediction_of_the_wrong_length_is_not_broadcast():
    log_like = LogLikelihood(np.ones(4), Covariance.from_matrix(np.eye(4), n_sims=60))
    with pytest.raises(InputError, match="4 bins"):
        log_like([1.0])
