"""Every study against every kind of model, from Python and from a Cobaya input."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

import kinds
from helpers import EMCEE, TOP, long
from kinds import DATA, DESIGN, ERRORS, KINDS, MEAN, ONLY_IN_COBAYA, SD, SIMULATIONS, TRUTH

# The answers with the true covariance. Those with 200 simulations differ by about a quarter of an
# error, and those of the emulator by less than a half.
BEST = np.linalg.lstsq(DESIGN, DATA)[0]
CLOSE = 0.75 * ERRORS
TOTAL_ERROR = SD * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).sum())

# The words of each refusal, which the guide to models explains.
NO_COVARIANCE = "has no sample covariance"
NO_DATA = "has no hartlap_like.HartlapLikelihood"
REFUSED = {
    ("calibrate", "emulator"): NO_COVARIANCE,
    ("compare", "emulator"): NO_COVARIANCE,
    ("compress", "emulator"): NO_COVARIANCE,
    ("reweight", "emulator"): "there is no n to correct for",
    ("check", "someone_elses"): NO_DATA,
    ("compress", "someone_elses"): NO_DATA,
    ("coverage", "someone_elses"): NO_DATA,
    ("forecast", "someone_elses"): NO_DATA,
    ("fit_mocks", "someone_elses"): NO_DATA,
    ("shifts", "someone_elses"): NO_DATA,
    ("null_test", "someone_elses"): "shows no data",
    ("null_test", "varying_template"): "a null test has no free parameter",
    ("reweight", "varying_template"): "marginalises with Gaussian priors",
}
REFUSED |= {
    (study, "realisations"): why for (study, kind), why in REFUSED.items() if kind == "emulator"
}


def assert_near_the_best_fit(values):
    np.testing.assert_array_less(np.abs([values["a"], values["b"]] - BEST), CLOSE)
    assert values["total"] == pytest.approx(values["a"] + values["b"], rel=1e-6)


def assert_errors(values):
    expected = [*ERRORS, TOTAL_ERROR]
    np.testing.assert_allclose([values[name] for name in ("a", "b", "total")], expected, rtol=0.3)


def column(params, key):
    return {name: entry[key] for name, entry in params.items()}


def assert_posterior(params):
    assert_near_the_best_fit(column(params, "mean"))
    assert_errors(column(params, "sd"))


def sample(subject):
    params = hl.sample(subject(), ess=400, seed=1).as_dict()["params"]
    assert_posterior(params)
    return {name: params[name] for name in ("a", "b", "total")}


def sample_inexactly(subject):
    result = hl.sample(subject(), ess=400, seed=1, exact=False).as_dict()
    assert result["surrogate_error"] < 0.03
    assert_posterior(result["params"])


def check(subject):
    fit = hl.check(subject()).as_dict()["fit"]
    assert_near_the_best_fit(fit["params"])
    assert fit["p_value"] > 0.01
    return fit


def coverage(subject, **options):
    trials = 30
    rows = hl.coverage(subject(), trials=trials, **options).as_dict()["corrections"]
    params = rows.get("matched", [*rows.values()][-1])["params"]
    for name in ("a", "b", "total"):
        assert params[name]["coverage68"] == pytest.approx(0.683, abs=3.5 * 0.465 / trials**0.5)
    return params


def fit_mocks(subject, **options):
    """The emulator has no simulations at one point, so every kind is given the same mocks."""
    n = 25
    result = hl.fit_mocks(subject(), truth=TRUTH, mocks=SIMULATIONS[:n], **options)
    params = result.as_dict()["params"]
    assert_errors(column(params, "mean_sd"))
    best = np.linalg.lstsq(DESIGN, SIMULATIONS[:n].T)[0].T
    assert np.all(np.std(result.fits[["a", "b"]].to_numpy() - best, axis=0) < CLOSE)
    for name in ("a", "b", "total"):
        assert abs(params[name]["bias"]) < 3.5 * params[name]["bias_error"]
    return {name: params[name] for name in ("a", "b", "total")}


def shifts(subject, **options):
    """With the true covariance, a nested shift has the difference of the two variances."""
    n = 25
    cut = {"cut": {"bin_range": [0, 5]}}
    result = hl.shifts(subject(), cut, mocks=SIMULATIONS[:n], **options).as_dict()
    variant = result["variants"]["cut"]
    variances = SD**2 * np.linalg.inv(DESIGN[:5].T @ DESIGN[:5]).diagonal()
    sd = np.sqrt(variances - ERRORS**2)
    shift = np.linalg.lstsq(DESIGN[:5], DATA[:5])[0] - BEST
    for index, name in enumerate("ab"):
        assert variant["params"][name]["sd"] == pytest.approx(sd[index], rel=3.5 / (2 * n) ** 0.5)
        assert variant["params"][name]["shift"] == pytest.approx(shift[index], abs=0.75 * sd[index])
    return variant


def profile(subject, **options):
    params = hl.profile(subject(), ["a", "b", "total"], **options).as_dict()["params"]
    assert_errors({name: (entry["high68"] - entry["low68"]) / 2 for name, entry in params.items()})
    best = column(params, "best")
    np.testing.assert_array_less(np.abs([best["a"], best["b"]] - BEST), CLOSE)
    return {name: [round(entry["low95"], 3), entry["method"]] for name, entry in params.items()}


def calibrate(subject):
    result = hl.calibrate(subject()).as_dict()
    assert_near_the_best_fit(result["best_fit"])
    (likelihood,) = result["likelihoods"].values()
    assert likelihood["n_params"] == pytest.approx(2, abs=0.15)
    return likelihood


def compress(subject):
    result = hl.compress(subject()).as_dict()
    assert_near_the_best_fit(result["best_fit"])
    assert_errors(column(result["widths"], "after"))
    return result["widths"]


def forecast(subject):
    params = hl.forecast(subject()).as_dict()["params"]
    assert_errors(column(params, "attained_sd"))
    return params


def significance(subject, **options):
    """The null lies three errors from the best fit, which no trial should reach."""
    result = hl.significance(
        subject(), {"b": BEST[1] - 3 * ERRORS[1]}, trials=5, **options
    ).as_dict()
    assert_near_the_best_fit(result["best_fit"])
    assert result["linear"]["sigma"] == pytest.approx(3, abs=1)
    assert result["simulated"]["is_bound"]
    return {"delta_chi2": result["delta_chi2"], "linear": result["linear"]}


def null_test(subject):
    (test,) = hl.null_test(subject(fixed=True)).as_dict()["tests"].values()
    expected = stats.chi2.sf(np.sum((DATA - MEAN) ** 2) / SD**2, len(DATA))
    assert test["p_value"] == pytest.approx(expected, abs=0.2)
    return test


def cite(subject):
    text = hl.cite(subject()).text
    assert "$n = 200$ simulations" in text or "from 80 simulations" in text
    return text.partition("The analysis used")[0]


def compare(subject):
    given = subject()
    if isinstance(given, dict):
        given |= {"sampler": {EMCEE: {"ess": 400, "seed": 1}}}
    assert_posterior(hl.compare(given, corrections="none").as_dict()["chains"]["none"]["params"])


def reweight(subject):
    hl.sample(subject(), ess=1200, seed=1, output="run", force=True)
    assert_posterior(hl.reweight("run", correction="hartlap").as_dict()["params"])


def report(subject):
    result = hl.report(
        hl.sample(subject(), ess=1200, seed=1), output="page.html", force=True
    ).as_dict()
    assert_posterior(result["params"])
    assert result["verdict"]["status"] == ("passed" if result["fit"] else "incomplete")
    for fit in result["fit"]["likelihoods"].values() if result["fit"] else ():
        np.testing.assert_allclose(fit["data"], DATA)
        np.testing.assert_allclose(fit["errors"], SD, rtol=0.3)
        np.testing.assert_allclose(fit["prediction"], DESIGN @ BEST, atol=0.5 * SD)
        assert fit["p_value"] > 0.01


STUDIES = {
    study.__name__: study
    for study in (
        *(sample, check, coverage, calibrate, compress, forecast, significance, null_test, cite),
        *(compare, reweight, fit_mocks, shifts, profile, report),
    )
}


def cells():
    for study in STUDIES:
        for kind in KINDS:
            is_slow = study in ("sample", "compare", "reweight") and kind != "templates"
            is_slow |= study == "report" or kind == "realisations"
            is_slow |= study in ("coverage", "fit_mocks", "shifts") and kind in (
                "theory",
                "varying_template",
            )
            yield long(study, kind) if is_slow else (study, kind)


def leaves(value):
    if isinstance(value, dict):
        return [leaf for key in sorted(value) for leaf in leaves(value[key])]
    return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list) else [value]


@pytest.mark.parametrize(("study", "kind"), list(cells()))
def test_a_study_is_right_and_the_same_in_both_front_ends_or_is_refused(study, kind):
    front_ends = [kinds.cobaya_input] + ([] if kind in ONLY_IN_COBAYA else [kinds.experiment])
    results = []
    for front_end in front_ends:

        def subject(fixed=False, front_end=front_end):
            return front_end(kind, fixed)

        if (study, kind) in REFUSED:
            with pytest.raises(hl.InputError, match=REFUSED[study, kind]):
                STUDIES[study](subject)
        else:
            results.append(leaves(STUDIES[study](subject)))
    if len(results) == 2:
        close = [
            pytest.approx(leaf, rel=1e-5) if type(leaf) is float else leaf for leaf in results[1]
        ]
        assert results[0] == close


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_right_on_a_surrogate(kind):
    subject = partial(kinds.cobaya_input, kind)
    sample_inexactly(subject)
    significance(subject, surrogate=True)
    if ("coverage", kind) not in REFUSED:
        coverage(subject, surrogate=True)
        fit_mocks(subject, surrogate=True)
        shifts(subject, surrogate=True)
    profile(subject, surrogate=True)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ONLY_IN_COBAYA])
def test_every_kind_predicts_the_bins(kind):
    np.testing.assert_allclose(kinds.experiment(kind).predict(TRUTH), MEAN, atol=0.5 * SD)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ONLY_IN_COBAYA])
def test_the_density_of_every_kind_is_the_one_that_is_sampled(kind):
    experiment = kinds.experiment(kind)
    prediction = experiment.predictor.predict_one({"a": 2.9, "b": 2.9})
    log_like, _ = experiment.density.evaluate(prediction)
    assert log_like == pytest.approx(experiment.log_like(a=2.9, b=2.9), rel=1e-12)


def test_every_study_of_an_analysis_is_here():
    functions = {name for name in hl.__all__ if (TOP / "hartlap_like/studies" / name).is_dir()}
    assert functions - {"plan"} == set(STUDIES)


@pytest.mark.parametrize("study", sorted({study for study, _ in REFUSED}))
def test_the_manual_explains_each_refusal(study):
    guide = (TOP / "docs/guides/models.md").read_text(encoding="utf-8")
    assert f"`{study}`" in guide.partition("## Which study takes which model")[2]


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_trials_of_its_profile(kind):
    """With 40 trials, an end of the 68% interval is uncertain by 0.15 errors."""
    entry = hl.profile(kinds.cobaya_input(kind), "a", trials=40).as_dict()["params"]["a"]
    assert (entry["high68"] - entry["low68"]) / 2 == pytest.approx(ERRORS[0], rel=0.55)
