"""`check` tests the fit that is run: with its priors, its cuts and its other likelihoods."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from hartlap_like.model.combining import posterior_of_experiments
from hartlap_like.studies.check.priors import examine_priors
from hartlap_like.studies.check.run_fit import RunFit

from helpers import LIKE
from suites import Suite

X = np.linspace(0, 2, 20)
SD = 0.1
DESIGN = np.column_stack([X, X**0])
ERRORS = SD * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
WIDE = {"prior": [-9, 9]}


def options(data=2 * X + 1):
    """Noiseless data of a line with an exact covariance, so that every pull has a closed form."""
    exact = {"covariance": np.full(len(X), SD**2), "correction": "none"}
    return {"x": X, "data": data, "model": "line", **exact}


def faults(result):
    """The text of each row that is marked `!!`, by its topic."""
    return {row.topic: row.text for row in result.checklist if row.advice and row.tested}


def chi2_with_offset(offset):
    """The least chi2 if the offset is held so far from its true value."""
    return (offset / ERRORS[1]) ** 2


@pytest.mark.parametrize(
    "prior",
    [stats.norm(0, 1e-4), (-1e-4, 1e-4), stats.truncnorm(-3, 3, 0, 1e-4), stats.halfnorm(0, 1e-4)],
)
def test_the_fit_has_the_chi2_that_a_prior_forces_on_it(prior):
    result = hl.check(hl.Experiment(**options(), priors={"a": (-9, 9), "b": prior}))
    assert result.as_dict()["fit"]["raw_chi2"] == pytest.approx(chi2_with_offset(1), rel=1e-3)
    assert "against the prior of b" in faults(result)["prior pulls"]
    assert "fit" in faults(result)


@pytest.mark.parametrize("extra", [{}, {"extra_covariance": np.full(len(X), SD**2)}])
def test_a_marginalised_amplitude_is_tested_with_its_prior(rng, extra):
    noise = SD * rng.normal(size=(201, len(X)))
    experiment = hl.Experiment(
        data=2 * X + 1 + noise[0],
        simulations=noise[1:],
        model={"templates": {"a": X}},
        marginalise={"shot": {"template": X**0, "prior": [0, 0.01]}},
        **extra,
    )
    result = hl.check(experiment)
    assert result.as_dict()["fit"]["p_value"] < 1e-10
    assert "against the prior of shot" in faults(result)["prior pulls"]


def test_a_pull_on_a_wide_prior_shows_although_the_data_are_fitted():
    result = hl.check(hl.Experiment(**options(), priors={"a": (-9, 9), "b": stats.norm(-1, 0.4)}))
    pulls = result.as_dict()["fit"]["prior_pulls"]
    assert pulls == pytest.approx({"a": 0, "b": 2 / np.hypot(0.4, ERRORS[1])}, abs=1e-3)
    assert list(faults(result)) == ["prior pulls"]


def test_a_pull_on_an_external_prior_is_named():
    info = {"likelihood": {LIKE: options()}, "params": {"a": WIDE, "b": WIDE}}
    result = hl.check(info | {"prior": {"mine": "lambda b: -0.5 * ((b + 1) / 0.4)**2"}})
    pull = result.as_dict()["fit"]["prior_pulls"]["prior mine"]
    assert pull == pytest.approx(2 / np.hypot(0.4, ERRORS[1]), abs=1e-3)
    assert "against the prior mine of b" in faults(result)["prior pulls"]


def test_a_gentle_external_prior_is_no_fault():
    """The prior's slope is large beside its curvature, so a like Gaussian would lie far away."""
    info = {"likelihood": {LIKE: options()}, "params": {"a": WIDE, "b": {"prior": [0, 9]}}}
    assert not faults(hl.check(info | {"prior": {"mine": "lambda b: -b - 1e-4 * b**2"}}))


def test_the_pull_on_an_edge_is_the_distance_beyond_it():
    priors = {"a": (-9, 9), "b": (1 + 4 * ERRORS[1], 9)}
    fit = hl.check(hl.Experiment(**options(), priors=priors)).as_dict()["fit"]
    assert fit["prior_pulls"]["b"] == pytest.approx(-4)
    assert fit["p_value"] == pytest.approx(stats.chi2(19).sf(16))


@pytest.mark.parametrize("prior", [stats.loguniform(1e-6, 1.2), (0.999, 1e3)])
def test_the_end_of_a_wide_prior_is_no_fault(prior):
    assert not faults(hl.check(hl.Experiment(**options(), priors={"a": (-9, 9), "b": prior})))


def test_experiments_that_contradict_each_other_both_fail():
    both = [hl.Experiment(**options(2 * X + offset)) for offset in (1, 2)]
    for result in hl.check(both).as_dict()["likelihoods"].values():
        assert result["fit"]["raw_chi2"] == pytest.approx(len(X) * (0.5 / SD) ** 2)
        assert "The fit is poor" in result["recommendation"]


def test_a_tension_shows_although_many_bins_dilute_it():
    offset = 5 * np.sqrt(2) * SD / np.sqrt(len(X))
    both = [hl.Experiment(**options(2 * X + 1 + shift)) for shift in (0, offset)]
    result = hl.check(both, likelihood=0)
    sigma = stats.norm.isf(stats.chi2(2).sf(25) / 2)
    assert list(faults(result)) == ["tension"]
    assert f"experiment_1 of a, b by {sigma:.1f} sigma" in faults(result)["tension"]


def test_an_analysis_that_is_zero_everywhere_is_a_fault():
    likelihoods = {LIKE: options(), "never": "lambda a: -np.inf"}
    result = hl.check({"likelihood": likelihoods, "params": {"a": WIDE, "b": WIDE}})
    assert "The whole analysis has no fit: never is zero" in result.recommendation


def test_a_poor_fit_at_the_simulations_mean_suggests_resamples(rng):
    data = 2 * X + 1 + SD * rng.normal(size=len(X))
    vectors = data + SD / 10 * (0.1 + rng.normal(size=(100, len(X))))
    result = hl.check(hl.Experiment(x=X, data=data, simulations=vectors, model="line"))
    assert "set `resampling`" in result.recommendation


@pytest.mark.parametrize(
    "block",
    [
        {"likelihood": {"other": "lambda b: -0.5 * (b / 1e-3)**2"}},
        {"prior": {"other": "lambda b: -0.5 * (b / 1e-3)**2"}},
        {"prior": {"cut": "lambda b: 0 if b < 0 else -np.inf"}},
    ],
)
def test_other_terms_of_a_cobaya_input_take_part(block):
    info = {"likelihood": {}, "params": {"a": WIDE, "b": WIDE | {"ref": -1}}} | block
    info["likelihood"] = {LIKE: options(), **info["likelihood"]}
    result = hl.check(info)
    assert result.as_dict()["fit"]["raw_chi2"] == pytest.approx(chi2_with_offset(1), rel=0.01)
    assert "fit" in faults(result)


def test_the_recommendation_names_a_fit_that_was_not_tested(rng):
    noise = rng.normal(size=(2001, 2))
    model = {"templates": {"a": [1, 0], "b": [0, 1]}}
    result = hl.check(hl.Experiment(data=noise[0], simulations=noise[1:], model=model))
    assert result.recommendation.endswith("Not tested: fit.")


@pytest.mark.long
@pytest.mark.parametrize(("width", "extra"), [(0.1, None), (0.1, 0.09)])
def test_sound_analyses_with_priors_get_uniform_p_values(rng, width, extra):
    trials = 200
    p_values = []
    n_pulled = 0
    for _ in range(trials):
        noise = 0.3 * rng.normal(size=(41, len(X)))
        data = 2 * X + 1 + noise[0] + np.sqrt(extra or 0) * rng.normal(size=len(X))
        centres = np.array([2, 1]) + width * rng.normal(size=2)
        experiment = hl.Experiment(
            x=X,
            data=data,
            simulations=noise[1:],
            model="line",
            priors={"a": stats.norm(centres[0], width), "b": stats.norm(centres[1], width)},
            extra_covariance=extra and np.full(len(X), extra),
        )
        posterior = posterior_of_experiments(experiment)
        (name,) = posterior.experiments
        run = RunFit.from_posterior(posterior, None)
        p_values.append(run.goodness_of(name).p_value)
        n_pulled += bool(examine_priors(run, name)[1][0].advice)
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert n_pulled <= stats.binom(trials, 0.01).ppf(0.999)


@pytest.mark.parametrize("noise", [0, pytest.param(1, marks=pytest.mark.long)])
def test_an_emulator_fails_on_ripples_that_no_node_has(rng, noise):
    suite = Suite(rng, n=40, noise=noise)
    ripples = 2 * np.sqrt(suite.sigma.diagonal()) * (-1) ** np.arange(len(suite.x))
    given = {} if noise else {"simulations": suite.draw(300)}
    result = hl.check(suite.experiment(data=suite.data + ripples, **given))
    assert result.as_dict()["fit"]["bins_p_value"] < 1e-3
    assert "fit in bins" in faults(result)


@pytest.mark.long
def test_an_emulator_is_tested_at_the_fit_with_other_likelihoods(rng):
    other = hl.Experiment(
        data=[-0.7],
        covariance=[1e-6],
        correction="none",
        model={"templates": {"a": [1.0]}},
        priors={"a": (-1, 1)},
    )
    experiment = Suite(rng).experiment(priors={"a": (-1, 1), "b": (-1, 1)})
    result = hl.check([experiment, other], likelihood=0)
    assert "At a = -0.7," in faults(result)["fit as run"]
