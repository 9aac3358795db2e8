"""A function on top of the emulated bins, and what else adds to them."""

from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy import stats

import hartlap_like as hl
from benchmarks import lensing
from hartlap_like import InputError

from helpers import EMCEE, LIKE, chain_bytes, load_chain, long, report, write_config
from suites import Suite

LEVEL = 10
BOX = {"a": (-1, 1), "b": (-1, 1)}
BIAS = {"m": stats.norm(0, 0.02)}


@pytest.fixture
def suite(rng):
    return raised(Suite(rng))


@pytest.fixture
def quiet(rng):
    """Nodes without noise, so that the exact analysis is the right answer."""
    return raised(Suite(rng, noise=0))


def raised(suite):
    suite.vectors += LEVEL
    suite.data += LEVEL
    return suite


def biased(prediction, m):
    return (1 + m) * prediction


def moments(log_likes, points):
    weights = np.exp(log_likes - log_likes.max())
    mean = np.average(points, 0, weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, weights))


def prior_points(*further):
    cube = stats.qmc.Sobol(2 + len(further), seed=0).random(2**13)
    columns = [prior.ppf(column) for prior, column in zip(further, cube.T[2:], strict=True)]
    return np.column_stack([0.2 + cube[:, 0] - 0.5, cube[:, 1] - 0.6, *columns])


def assert_same_posterior(first, second, points, tolerance=0.1):
    """The tolerance is in units of the errors."""
    (mean, sd), (other_mean, other_sd) = moments(first, points), moments(second, points)
    assert np.all(np.abs(mean - other_mean) < tolerance * other_sd)
    np.testing.assert_allclose(sd, other_sd, rtol=tolerance)


@pytest.mark.parametrize(
    ("function", "prior"),
    [
        (lambda prediction, m: (1 + m) * prediction, stats.norm(0, 0.02)),
        (
            lambda prediction, x, m: prediction * (1 - 0.05 / (1 + (m / x) ** 2)),
            stats.uniform(1, 2),
        ),
        (lambda prediction, m, a, x: prediction + m * (1 + a) * x**2, stats.uniform(-0.1, 0.2)),
    ],
)
def test_the_posterior_is_that_of_the_true_model_under_the_function(quiet, function, prior):
    def true_model(x, a, b, m):
        known = {"x": x, "a": a, "m": m}
        names = function.__code__.co_varnames[1:]
        return function(LEVEL + quiet.model(np.array([a, b])), **{n: known[n] for n in names})

    data = true_model(quiet.x, 0.2, -0.1, prior.ppf(0.7)) + quiet.draw(1)[0]
    options = {"data": data, "covariance": quiet.sigma, "priors": BOX | {"m": prior}}
    ours = quiet.experiment({"apply": function}, **options)
    exact = hl.Experiment(x=quiet.x, model=true_model, correction="none", **options)
    points = prior_points(prior)
    assert_same_posterior(ours.log_like(points), exact.log_like(points), points)
    np.testing.assert_allclose(ours.predict(points[:5]), exact.predict(points[:5]), atol=1e-3)


@pytest.mark.parametrize("noise", [0.1, long(1)])
def test_intervals_hold_under_a_multiplicative_bias(noise):
    ours, exact = lensing.multiplicative_bias(4 if noise < 1 else 12, noise)
    # The exact analysis has the same data, whose luck is most of the error.
    differences = (ours.held - exact.held)[:, 0].mean(axis=1)
    assert differences.mean() == pytest.approx(0, abs=max(3.5 * stats.sem(differences), 0.03))
    assert np.all(ours.squared_errors.mean(axis=0) < 1.15**2 * exact.squared_errors.mean(axis=0))


def test_a_large_factor_scales_the_summaries_and_their_error(suite):
    emulator = suite.experiment({"apply": biased}, priors=BOX | {"m": (0, 3)}).model.emulator
    points = np.array([[0.3, -0.5, 2.0]])
    plain, h = emulator.predict(points)
    means, errors = emulator.emulate(points)
    np.testing.assert_allclose(means, 3 * plain)
    np.testing.assert_allclose(errors.h, 9 * h)


def test_it_gets_all_bins_before_the_cuts_and_the_logarithm(suite):
    def shifted(prediction, m):
        prediction[1:] = (1 + m) * prediction[:-1]  # It works in place, and reads a cut bin.
        return prediction

    suite.vectors[:, -1] = np.nan
    options = {"bin_range": [2, 15], "priors": BOX | BIAS}
    ours = suite.experiment({"apply": shifted, "log": True}, **options)
    plain = suite.experiment({"log": True}, bin_range=[2, 15]).predict(a=0.3, b=0.1)
    predicted = ours.predict(a=0.3, b=0.1, m=0.5)
    np.testing.assert_allclose(predicted[1:], 1.5 * plain[:-1])
    assert predicted[0] == pytest.approx(1.5 * (LEVEL + suite.model(np.array([0.3, 0.1]))[1]), 0.03)


def test_a_function_that_changes_nothing_leaves_the_likelihood(suite):
    same = suite.experiment({"apply": lambda prediction, m=0: biased(prediction, m)})
    assert same.log_like([0.1, 0.2]) == pytest.approx(suite.experiment().log_like([0.1, 0.2]))


def test_keywords_take_all_further_parameters(suite):
    named = suite.experiment({"apply": biased}, priors=BOX | BIAS)
    any_name = suite.experiment({"apply": lambda p, **rest: biased(p, **rest)}, priors=BOX | BIAS)
    assert any_name.log_like([0.1, 0.2, 0.01]) == named.log_like([0.1, 0.2, 0.01])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("prior", [[0.5, 0.2], None])
def test_a_marginalised_template_is_the_linear_case(quiet, log, prior):
    """The amplitude is a third of the largest bin, so its logarithm is no straight line."""
    template = quiet.x**2
    scatter = LEVEL * np.exp(quiet.draw(300) / LEVEL)
    options = {"data": quiet.data + 0.4 * template, "simulations": scatter}
    marginalised = quiet.experiment(
        {"log": log}, marginalise={"c": {"template": template, "prior": prior}}, **options
    )
    sampled = quiet.experiment(
        {"log": log, "apply": lambda prediction, c: prediction + c * template},
        priors=BOX | {"c": stats.norm(*prior) if prior else (0, 1)},
        **options,
    )
    points = prior_points(stats.uniform(0.1, 0.6))
    joint = sampled.log_posterior(points)
    assert_same_posterior(marginalised.log_like(points[:, :2]), joint, points[:, :2], 0.15)
    fitted = marginalised.predict(a=0.2, b=-0.1)
    assert np.abs(fitted - options["data"]).max() < 4 * quiet.sigma[0, 0] ** 0.5


def test_with_log_an_extra_covariance_is_one_of_the_bins(quiet):
    extra = 0.2 * np.exp(-np.abs(np.subtract.outer(quiet.x, quiet.x)))
    options = {"simulations": LEVEL + quiet.draw(2000), "extra_covariance": extra}
    ours = quiet.experiment({"log": True}, **options)
    points = prior_points()
    exact = stats.multivariate_normal(quiet.data - LEVEL, quiet.sigma + extra)
    assert_same_posterior(ours.log_like(points), exact.logpdf(quiet.model(points)), points, 0.15)


@pytest.mark.parametrize("log", [False, True])
def test_a_window_follows_the_function(suite, log):
    window = np.kron(np.eye(10), [0.3, 0.7])
    options = {"data": window @ suite.data, "x": None}
    by_hand = suite.experiment({"vectors": suite.vectors @ window.T, "log": log}, **options)
    options |= {"window": window, "model_x": suite.x}
    assert suite.experiment({"log": log}, **options).log_like([0.1, 0.2]) == pytest.approx(
        by_hand.log_like([0.1, 0.2])
    )
    fields = {"log": log, "apply": lambda prediction, x, m: prediction + m * x}
    ours = suite.experiment(fields, priors=BOX | BIAS, **options)
    change = ours.predict(a=0, b=0, m=0.05) - ours.predict(a=0, b=0, m=0)
    np.testing.assert_allclose(change, 0.05 * window @ suite.x, rtol=0.02)


@pytest.mark.parametrize(
    ("function", "priors", "message"),
    [
        (lambda prediction, m: prediction[1:], BIAS, r"apply at m = .* shape \(19,\).* length 20"),
        (lambda prediction, m: None, BIAS, "apply returned None"),
        (lambda prediction, m: prediction * np.nan, BIAS, "apply at m = .* gave NaN in bin 0"),
        (biased, {}, "apply: it takes m, which has no prior"),
        (biased, BIAS | {"q": (0, 1)}, "no parameter q, and apply does not take it"),
        (3, {}, "apply: give a function"),
        (lambda x, prediction: prediction, {}, "takes the prediction first"),
    ],
)
def test_a_bad_function_is_refused_at_set_up(suite, function, priors, message):
    with pytest.raises(InputError, match=message):
        suite.experiment({"apply": function}, priors=BOX | priors)


def test_a_nan_far_in_a_tail_is_refused_where_it_arises(suite):
    def function(prediction, m):
        return prediction * (1 + m if m < 0.1 else np.nan)

    experiment = suite.experiment({"apply": function}, priors=BOX | BIAS)
    with pytest.raises(InputError, match=r"apply at m = 0\.2 gave NaN"):
        experiment.log_like([0, 0, 0.2])


def cobaya_input(suite, **options):
    Path("shear.py").write_text("def biased(prediction, m):\n    return (1 + m) * prediction\n")
    info = suite.info({"apply": "shear:biased"}, **options)
    info["params"]["m"] = {"prior": {"dist": "norm", "loc": 0, "scale": 0.02}}
    return info


def test_cobaya_passes_its_parameters_directly_or_through_a_function(suite):
    expected = suite.experiment({"apply": biased}, priors=BOX | BIAS).log_like([0.1, 0.2, 0.01])
    info = cobaya_input(suite)
    assert cobaya.get_model(info).loglike([0.1, 0.2, 0.01])[0] == pytest.approx(expected)
    percent = {"prior": {"dist": "norm", "loc": 0, "scale": 2}, "drop": True}
    info["params"] |= {"m": "lambda percent: percent / 100", "percent": percent}
    assert cobaya.get_model(info).loglike([0.1, 0.2, 1])[0] == pytest.approx(expected, abs=1e-3)
    assert list(hl.check(info).as_dict()["emulator_share"]) == ["a", "b", "m"]
    info["params"] = suite.info()["params"]
    with pytest.raises(LoggedError, match=r"\bm\b"):
        cobaya.get_model(info)


@pytest.mark.long
def test_a_run_resumes_and_is_cited_and_post_processed(suite):
    info = cobaya_input(suite) | {"output": "run"}
    cobaya.run(write_config(info | {"sampler": {EMCEE: {"seed": 1, "ess": 300}}}))
    before = chain_bytes("run")
    cobaya.run(write_config(info | {"sampler": {EMCEE: {"seed": 1, "ess": 1000}}}), resume=True)
    assert all(map(bytes.startswith, chain_bytes("run"), before))
    points = prior_points(BIAS["m"])
    experiment = suite.experiment({"apply": biased}, priors=BOX | BIAS)
    chain = load_chain("run")
    for name, mean, sd in zip("abm", *moments(experiment.log_like(points), points), strict=True):
        assert chain.mean(name) == pytest.approx(mean, abs=4 * sd / np.sqrt(500))
    assert "changed the emulated bins" in " ".join(hl.cite("run").text.split())

    like = cobaya_input(suite, bin_range=[0, 15])["likelihood"]
    post = {"suffix": "cut", "remove": {"likelihood": {LIKE: None}}, "add": {"likelihood": like}}
    rows = cobaya.run({"output": "run", "post": post})[1].samples(combined=True)[:5]
    cut = suite.experiment({"apply": biased}, priors=BOX | BIAS, bin_range=[0, 15])
    expected = cut.log_like(rows[["a", "b", "m"]].to_numpy())
    np.testing.assert_allclose(rows[f"chi2__{LIKE}"], -2 * expected, atol=1e-3)


@pytest.mark.long
def test_held_out_nodes_go_through_the_function(rng):
    suite = raised(Suite(rng, n=200))
    result = report("coverage", write_config(cobaya_input(suite)))
    params = result["corrections"]["emulator"]["params"]
    assert list(params) == ["a", "b", "m"]
    for entry in params.values():
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])
    assert params["m"]["rms_error"] < 0.02


def test_check_knows_that_the_function_explains_the_data(suite):
    options = {"data": 1.3 * suite.data - 0.3 * (suite.data - LEVEL)}
    assert "unlike" in hl.check(suite.experiment(**options)).recommendation
    explained = suite.experiment({"apply": biased}, priors=BOX | {"m": (-0.5, 0.5)}, **options)
    result = hl.check(explained).as_dict()
    assert min(result["data_p_value"], result["fit"]["bins_p_value"]) > 0.01
    assert result["fit"]["params"]["m"] == pytest.approx(0.3, abs=0.1)


def test_with_log_a_flat_amplitude_is_a_wide_one_beside_apply(rng):
    suite = raised(Suite(rng))
    bump = np.exp(-((suite.x - 2) ** 2) / 0.1)
    fields = {"log": True, "apply": lambda prediction, c: prediction + c * bump}
    points = [[0.2, -0.1, c] for c in (-2, -1, 0, 1, 2)]
    curves = []
    for prior in (None, [0, 3], [0, 300]):
        amplitude = {"t": {"template": np.sin(5 * suite.x), "prior": prior}}
        options = {"priors": BOX | {"c": (-3, 3)}, "marginalise": amplitude}
        log_likes = suite.experiment(fields, **options).log_like(points)
        curves.append(log_likes - log_likes[2])
    np.testing.assert_allclose(curves, [curves[1]] * 3, rtol=0.03)


def test_under_cobaya_a_keyword_without_a_prior_is_explained(suite, caplog):
    caplog.set_level("INFO")
    with pytest.raises(LoggedError, match="Requirement m"):
        cobaya.get_model(suite.info({"apply": biased}))
    assert "The model takes m, with no prior or value" in caplog.text
