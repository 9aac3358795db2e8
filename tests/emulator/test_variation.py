"""Noise that varies over the suite, and the coverage in each part of the prior."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks import lensing
from hartlap_like.emulator.terms import RegressionTerms

from helpers import long
from suites import Suite

ENDS = np.array([[-0.8, 0], [0.8, 0]])


def relative_sd(points):
    return 3 ** (points[:, :1] / 2)


def growing(rng, n=400, noise=1):
    suite = Suite(rng, n=n, noise=noise)
    suite.vectors = suite.model(suite.nodes) + noise**0.5 * relative_sd(suite.nodes) * suite.draw(n)
    return suite


def noise_over_truth(experiment, covariances):
    """The sd that the likelihood gives to each summary at the two ends, over the true one."""
    emulator = experiment.model.emulator
    weights = emulator.weights
    claimed = [emulator.covariance_at(point[None]).diagonal() for point in ENDS]
    return np.sqrt(
        claimed / np.array([np.diag(weights.T @ true @ weights) for true in covariances])
    )


@pytest.mark.parametrize("true_a", [(-0.85, -0.65), long((0.45, 0.65))])
def test_intervals_hold_at_each_end(true_a):
    ours, _ = lensing.growing_noise(8, true_a)
    assert ours.coverage[0] == pytest.approx(0.683, abs=3.5 * 0.465 / np.sqrt(8 * 40))


@pytest.mark.parametrize("source", ["suite", "simulations", "quiet nodes", "realisations"])
def test_the_noise_is_learnt_from_any_suite(rng, source):
    suite = growing(rng, noise=0.25 if source == "quiet nodes" else 1)
    options = {}
    if source == "realisations":
        suite = Suite(rng, n=30)
        noise = relative_sd(suite.nodes)[..., None] * [suite.draw(15) for _ in range(30)]
        suite.vectors = suite.model(suite.nodes)[:, None] + noise
    elif source != "suite":
        options["simulations"] = 3**0.35 * suite.draw(400)  # They are at a = 0.7.
    covariances = relative_sd(ENDS)[..., None] ** 2 * suite.sigma
    # 400 nodes give ln sd at an end to about 0.05.
    np.testing.assert_allclose(noise_over_truth(suite.experiment(**options), covariances), 1, 0.18)


def test_noise_that_grows_along_one_parameter_leaves_the_other(rng):
    suite = Suite(rng, n=800)
    shape = suite.errors[0] * suite.x
    amplitudes = 1.5 * (1 + suite.nodes[:, :1]) * rng.normal(size=(800, 1))
    suite.vectors += amplitudes * shape
    experiment = suite.experiment()
    emulator = experiment.model.emulator
    slopes = np.array([suite.x, np.cos(2 * suite.x)]) @ emulator.weights
    for point in ENDS:
        fisher = slopes @ np.linalg.solve(emulator.covariance_at(point[None]), slopes.T)
        expected = suite.errors * [np.hypot(1, 1.5 * (1 + point[0])), 1]
        np.testing.assert_allclose(np.linalg.inv(fisher).diagonal() ** 0.5, expected, rtol=0.2)


def test_constant_noise_is_left_alone(rng):
    """The three tests together raise a false alarm in about 1% of suites."""
    emulators = [Suite(rng, n=40, p=8).experiment().model.emulator for _ in range(20)]
    assert sum(emulator.variation is not None for emulator in emulators) <= 1


def test_ln_l_is_a_student_t_with_the_local_covariance(rng):
    experiment = growing(rng).experiment(normalised=True)
    emulator = experiment.model.emulator
    form = emulator.predictive.form
    dof = form.exponent - experiment.p
    for point in ENDS:
        scale = emulator.covariance_at(point[None]) * form.dof / dof
        density = stats.multivariate_t(emulator.predict(point[None])[0][0], scale, dof)
        assert experiment.log_like(point) == pytest.approx(density.logpdf(emulator.data_summaries))
    assert "Harvey1976" in hl.cite(experiment).text


@pytest.mark.long
def test_coverage_gives_the_rate_in_each_third_of_the_prior(rng):
    result = hl.coverage(growing(rng).experiment(derived={"sum": lambda a, b: a + b}))
    assert "mean here" in str(result)
    assert "crowded" not in str(result)
    params = result.as_dict()["corrections"]["emulator"]["params"]
    assert [part["high"] for part in params["a"]["parts"]] == pytest.approx([-1 / 3, 1 / 3, 1])
    for entry in params.values():
        assert [part["trials"] for part in entry["parts"]] == pytest.approx([133] * 3, abs=2)
        for part in entry["parts_by_mean"]:
            assert part["coverage68"] == pytest.approx(0.683, abs=3.5 * part["coverage68_error"])


@pytest.mark.parametrize("n_crowded", [1, 2])
def test_coverage_says_when_the_nodes_crowd_the_centre(rng, n_crowded):
    suite = Suite(rng)
    suite.nodes[:, :n_crowded] **= 3
    suite.vectors = suite.model(suite.nodes) + suite.draw(60)
    assert "[crowded-nodes]" in hl.coverage(suite.experiment(), trials=1).as_dict()["warnings"][0]


def test_among_many_parameters_the_steepest_get_their_products(rng):
    variables = rng.normal(size=(200, 50))
    slopes = np.where(np.arange(50) < 15, 0.01, 1)
    terms = RegressionTerms.from_nodes(variables, (variables * slopes) @ rng.normal(size=(50, 9)))
    products = terms.exponents[(terms.exponents == 1).sum(axis=1) == 2]
    assert np.flatnonzero(products.any(axis=0)).tolist() == list(range(15, 50))
    expected = np.prod(variables[:3, None] ** terms.exponents, axis=2)
    np.testing.assert_allclose(terms(variables[:3]).T, expected)
