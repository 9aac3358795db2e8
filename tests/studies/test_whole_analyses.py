"""Priors, other likelihoods and extra covariance: what `check` predicts, and `calibrate` mends."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks.calibration import analyses

from helpers import LIKE, LineFit

TRIALS = 3000
ERRORS = np.sqrt([0.683 * 0.317 / TRIALS, 0.95 * 0.05 / TRIALS])


def held(result, row="matched", param="c0"):
    entries = result["known_covariance"] if row == "known" else result["corrections"][row]
    return np.array([entries["params"][param][key] for key in ("coverage68", "coverage95")])


def assert_calibrated(found):
    np.testing.assert_array_less(np.abs(found - [0.6827, 0.95]), 3.5 * ERRORS)


def analysis(words):
    return next((info, n) for text, info, n in analyses(seed=3) if words in text)


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "counted"),
    [
        ("60, 48, 10: 8 tight priors", 0.499),
        ("four such likelihoods", 0.592),
        ("other data", 0.551),
        ("E = 0.1 I", 0.689),
    ],
)
def test_published_rows_are_reproduced_before_and_after_calibration(words, counted):
    info, _ = analysis(words)
    before = hl.coverage(info, trials=TRIALS, corrections=["matched", "hartlap"]).as_dict()
    assert held(before)[0] == pytest.approx(counted, abs=3.5 * np.hypot(ERRORS[0], 0.009))
    assert_calibrated(held(before, "known"))
    ours = [options for options in info["likelihood"].values() if "correction" in options]
    for correction in ("hartlap", "matched"):
        for options in ours:
            options["correction"] = correction
        predicted = hl.check(info, likelihood="like0").as_dict()["predicted_coverage68_by_param"]
        assert predicted["c0"] == pytest.approx(held(before, correction)[0], abs=0.03)
    for name, entry in hl.calibrate(info).as_dict()["likelihoods"].items():
        info["likelihood"][name]["n_params"] = entry["n_params"]
    assert_calibrated(held(hl.coverage(info, trials=TRIALS, corrections="matched").as_dict()))


@pytest.mark.long
def test_the_patchy_mocks_cover_with_tight_priors(public_data):
    info, n = analysis("Patchy")
    like = info["likelihood"]["like0"]
    few = info | {"likelihood": {"like0": like | {"n_sims": n}}}
    like["n_params"] = hl.calibrate(few).as_dict()["likelihoods"]["like0"]["n_params"]
    result = hl.coverage(info, trials=TRIALS, corrections="matched", n_sims=n).as_dict()
    assert result["source"] == "mocks"
    assert held(result)[0] == pytest.approx(0.683, abs=0.025)


@pytest.mark.long
@pytest.mark.parametrize("prior", [stats.norm(1.3, 0.02), stats.expon(1, 0.02), (0.97, 1.03)])
def test_a_parameter_that_its_prior_decides_is_covered_as_claimed(line, prior):
    """One truth and one prior in every trial would hold the parameter always or never."""
    experiment = line.experiment(priors={"a": (-20, 20), "b": prior}, n_params=1)
    result = hl.coverage(experiment, trials=TRIALS, corrections="matched", truth={"a": 5}).as_dict()
    assert result["truth"]["a"] == 5
    is_gaussian = hasattr(prior, "dist") and prior.dist.name == "norm"
    assert result["drawn"] == ([] if is_gaussian else ["b"])
    for row in ("matched", "known"):
        assert_calibrated(held(result, row, "b"))


@pytest.mark.long
def test_the_known_covariance_shows_a_models_own_miscoverage(line):
    """The truth is where the model is flat, so even the true covariance overcovers."""
    experiment = line.experiment(model=lambda x, a: a**2 * x, priors={"a": (-3, 3)})
    result = hl.coverage(experiment, trials=300, corrections="matched", truth={"a": 0}).as_dict()
    assert held(result, "known", "a")[0] > 0.95


def test_coverage_of_several_likelihoods_names_those_that_it_approximates(line):
    options = line.info()["likelihood"][LIKE] | {"class": LIKE}
    exact = options | {"simulations": None, "covariance": line.sigma, "correction": "none"}
    blocks = {"few": options | {"correction": "matched"}, "many": options, "exact": exact}
    info = line.info() | {"likelihood": blocks | {"box": "lambda a: -(a - 2) ** 2"}}
    everything = hl.coverage(info, trials=5)
    assert list(everything.as_dict()["corrections"])[-1] == "as_configured"
    assert everything.as_dict()["approximated"] == ["box"]


def test_the_flags_apply_to_the_chosen_likelihood_and_the_output_names_the_rest(line):
    options = line.info()["likelihood"][LIKE] | {"class": LIKE}
    exact = options | {"simulations": None, "covariance": line.sigma, "correction": "none"}
    blocks = {"few": options | {"correction": "matched"}, "many": options, "exact": exact}
    info = line.info() | {"likelihood": blocks | {"box": "lambda a: -(a - 2) ** 2"}}
    text = " ".join(
        str(hl.coverage(info, trials=5, likelihood="few", n_sims=20, compress=True)).split()
    )
    for words in ("few has 20 simulations of 12 bins, compressed", "many has 40", "exact gets new"):
        assert words in text
    assert "box cannot be drawn anew, and enters by its Gaussian approximation" in text


def test_compression_weighs_the_extra_covariance(line):
    extra = np.outer(line.x**2, line.x**2) / 20
    experiment = line.experiment(extra_covariance=extra, correction="matched")
    weights = hl.compress(
        experiment, rough_covariance=line.sigma
    ).experiment.dataset.reduction.projection
    design = np.column_stack([line.x, np.ones(12)])
    assert np.linalg.matrix_rank(np.hstack([(line.sigma + extra) @ weights, design]), 1e-8) == 2


@pytest.mark.long
def test_compression_with_an_extra_covariance_stays_calibrated(line):
    extra = np.outer(line.x**2, line.x**2) / 20
    experiment = line.experiment(extra_covariance=extra, correction="matched")
    options = {"compress": True, "rough_estimator": "ledoit_wolf"}
    result = hl.coverage(experiment, trials=TRIALS, corrections="matched", **options).as_dict()
    assert_calibrated(held(result, param="a"))


@pytest.mark.long
def test_a_wrapped_likelihood_counts_with_its_own_correction(rng):
    weak = LineFit(rng, p=12, n=400)
    strong = LineFit(rng, p=40, n=60)
    first = weak.info(correction="matched", covariance_scale=30)["likelihood"][LIKE]
    plain = strong.info()["likelihood"][LIKE] | {"class": LIKE}
    wrapped = {"class": "hartlap_like.CorrectedLikelihood", "n_sims": 60, "n_bins": 40}
    wrapped |= {"already_applied": "none", "log_normalisation": 0, "prefix": "w"}
    wrapped["likelihood"] = {"t": lambda a, b: -strong.chi2(a, b) / 2}
    infos = [weak.info() | {"likelihood": {LIKE: first, "other": o}} for o in (plain, wrapped)]
    predicted = [hl.check(i, likelihood=LIKE).as_dict()["predicted_coverage68"] for i in infos]
    assert predicted[1] == pytest.approx(predicted[0], abs=0.002)
    assert predicted[0] < 0.55
    result = hl.coverage(infos[1], trials=TRIALS, corrections="matched").as_dict()
    assert held(result, param="a")[0] == pytest.approx(predicted[0], abs=0.03)
