import pickle
import subprocess
import sys

import emcee
import numpy as np
import pytest
from scipy import optimize, stats

import hartlap_like as hl

from helpers import assert_moments

WIDE = {"a": (-20, 20), "b": (-20, 20)}


def test_every_way_to_give_the_model_and_the_point(line):
    expected = -31 / 2 * np.log1p(line.chi2() / 39)
    for options in (
        {"model": lambda a, b: a * line.x + b, "x": None},
        {"model": lambda a, b: a * line.x + b},
        {"model": lambda x, a, b, c=0: a * x + b + c},
        {"model": lambda k, a, b: a * k + b},
        {"model": lambda x, a, b, c: a * x + b + c, "priors": WIDE | {"c": 0}},
        {"model": {"templates": {"a": line.x, "b": np.ones(12)}}, "priors": None},
        {"model": "line"},
    ):
        like = line.experiment(correction="matched", **options).log_like
        values = like(a=2, b=1), like({"b": 1, "a": 2}), like([2, 1]), *like([[2, 1]] * 2)
        assert (*values, *like(a=np.full(2, 2), b=1)) == pytest.approx([expected] * 7)


def test_it_gives_the_cobaya_likelihoods_value_under_every_option(line, rng):
    options = {"bin_range": [1, 12], "projection": rng.normal(size=(11, 6)), "n_sims": 30}
    options |= {"marginalise": {"c": {"template": line.x**2, "prior": [0, 0.2]}}}
    options |= {"correction": "percival2022", "covariance_scale": 2, "known_mean": 2 * line.x + 1}
    copy = pickle.loads(pickle.dumps(line.experiment(**options)))
    assert copy.log_like(a=2, b=1) == pytest.approx(line.model(**options).loglike([2, 1])[0])


def test_scipy_minimises_log_like_directly(line):
    best, _ = line.solution()
    experiment = line.experiment(priors={"a": (-20, 20), "b": stats.norm(0, 100)})
    assert optimize.minimize(lambda v: -experiment.log_like(v), [0, 0]).x == pytest.approx(
        best, 1e-4
    )


def test_log_posterior_adds_the_normalised_priors(line):
    experiment = line.experiment(priors={"a": (-20, 20), "b": stats.norm(0, 100)})
    assert experiment.log_posterior([21, 0]) == -np.inf
    prior = stats.norm(0, 100).logpdf(1) - np.log(40)
    assert experiment.log_posterior([2, 1]) == pytest.approx(experiment.log_like([2, 1]) + prior)


def test_emcee_samples_log_posterior_directly(line):
    best, covariance = line.solution()
    experiment = line.experiment(priors={"a": (-20, 20), "b": stats.norm(0, 100)})
    random = np.random.RandomState(1)
    sampler = emcee.EnsembleSampler(32, 2, experiment.log_posterior, vectorize=True)
    sampler.run_mcmc(
        emcee.State(best + 0.1 * random.randn(32, 2), random_state=random.get_state()), 2000
    )
    ess = 32 * 1800 / sampler.get_autocorr_time(discard=200, tol=0).max()
    sd = np.sqrt(np.diag(covariance) / line.hartlap)
    assert_moments(sampler.get_chain(discard=200, flat=True), best, sd, ess)


def test_the_studies_need_no_cobaya():
    script = (
        "import sys, numpy as np, hartlap_like as hl; x = np.arange(9.0); "
        "mocks = x + np.random.default_rng(0).normal(size=(31, 9)); "
        "e = hl.Experiment(data=mocks[0], simulations=mocks[1:], model=lambda a: a * x); "
        "hl.check(e), hl.coverage(hl.compress(e).experiment, trials=5); "
        "print([name for name in ('cobaya', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"a": (0, 1)}}, "priors lacks b"),
        ({"priors": WIDE | {"c": (0, 1)}}, "priors names c, but the model takes a, b"),
        ({"priors": WIDE | {"a": (1, 0)}}, r"prior of 'a' must be \(min, max\)"),
        ({"priors": WIDE | {"a": stats.norm}}, "frozen distribution"),
        ({"simulation": 1}, "unknown option 'simulation'.*simulations"),
        ({"model": None}, "model is missing"),
        ({"model": {"theory": "points"}}, "needs Cobaya"),
        ({"model": lambda x, a, b: a * x, "x": None}, "the model takes x"),
        ({"marginalise": {"a": {"template": [1] * 12}}}, "both marginalised and sampled"),
        ({"n_sims": 12}, "too few simulations"),
        ({"model": lambda x, a, b: x + 0j}, "type complex128"),
        ({"model": lambda x, a, b: x[:, None]}, r"shape \(12, 1\)"),
        ({"model": lambda x, a, b: [x[:5], x[5:]]}, "type object"),
        ({"model": lambda x, a, b: np.ma.log(x - 0.8)}, "At a = 2, b = 1: .* masked bins 0, 1"),
    ],
)
def test_a_bad_experiment_is_refused(line, options, message):
    with pytest.raises(hl.InputError, match=message):
        line.experiment(**options).log_like(a=2, b=1)


def test_a_masked_bin_of_the_prediction_may_be_cut(line):
    def masked(values):
        return np.ma.masked_where(np.arange(12) == 0, values)

    cut = line.experiment(model=lambda x, a, b: masked(a * x + b), bin_range=[1, 12])
    assert cut.log_like([2, 1]) == pytest.approx(-27 / 39 / 2 * line.chi2(keep=slice(1, None)))


def test_masks_and_imaginary_parts_are_never_dropped(line):
    def masked(values):
        return np.ma.masked_where(np.arange(12) == 0, values)

    covariance = hl.Covariance.from_simulations(line.simulations)
    for attempt in (
        lambda: line.experiment(simulations=[masked(row) for row in line.simulations]),
        lambda: hl.Covariance.from_simulations([masked(row) for row in line.simulations]),
        lambda: hl.Covariance.from_matrix(line.s + 0j, n_sims=40),
        lambda: hl.LogLikelihood(masked(line.data), covariance),
        lambda: hl.LogLikelihood(line.data, covariance)(masked(line.x)),
        lambda: hl.LogLikelihood(line.data, covariance)(line.x + 1j),
    ):
        with pytest.raises(hl.InputError, match=r"bin 0 is NaN|complex|masked bins"):
            attempt()


def test_it_keeps_its_own_copy_of_the_arrays(line):
    expected = -line.hartlap * line.chi2() / 2
    experiment = line.experiment()
    for array in (line.data, line.simulations, line.x):
        array *= 2
    assert experiment.log_like(a=2, b=1) == pytest.approx(expected)


def test_a_grid_of_values_keeps_its_shape(line):
    a, b = np.meshgrid([1, 2, 3], [0, 1])
    expected = -line.hartlap * np.vectorize(line.chi2)(a, b) / 2
    np.testing.assert_allclose(line.experiment().log_like(a=a, b=b), expected)
    np.testing.assert_allclose(line.experiment().log_posterior(a=a, b=b), expected - np.log(1600))
