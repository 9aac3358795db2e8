"""The emulator's likelihood, against closed forms and against the truth."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks.emulator import PatchySuites, camels
from hartlap_like.emulator.regression import PolynomialRegression
from hartlap_like.stats.polynomials import monomials

from helpers import long
from suites import Suite


def test_the_regression_is_a_gaussian_process_with_that_kernel(rng):
    """The priors are recovered from the posterior covariance, and put into the kernel's form."""
    nodes = rng.uniform(-2, 2, (40, 2))
    points = rng.uniform(-3, 3, (7, 2))
    values = np.sin(nodes @ rng.normal(size=(2, 3))) + 0.1 * rng.normal(size=(40, 3))
    fit = PolynomialRegression.from_nodes(nodes, values, 0)
    seen, new = ((monomials(e.T, 2, 300)[fit.terms] - fit.offsets).T for e in (nodes, points))
    prior = np.diag(1 / np.diag(np.linalg.inv(fit.root.T @ fit.root) - seen.T @ seen))
    kernel = 1e6 + seen @ prior @ seen.T + np.eye(40)  # the constant has a flat prior
    across = 1e6 + new @ prior @ seen.T
    means, h = fit.predict(points)
    np.testing.assert_allclose(means, across @ np.linalg.solve(kernel, values), atol=1e-5)
    posterior = 1e6 + new @ prior @ new.T - across @ np.linalg.solve(kernel, across.T)
    np.testing.assert_allclose(h, posterior.diagonal(), rtol=1e-4)
    np.testing.assert_allclose(35 * fit.scatter, values.T @ np.linalg.solve(kernel, values), 1e-4)


def test_ln_l_is_the_density_of_a_student_t_that_widens_away_from_the_nodes(rng):
    experiment = Suite(rng).experiment(normalised=True)
    emulator = experiment.model.emulator
    points = np.array([[0, 0], [0.5, -0.9], [3, 3], [6, 6]])
    means, h = emulator.predict(points)
    assert np.all(np.diff(h) > 0)
    dof = 55 - experiment.p + 1
    expected = [
        stats.multivariate_t(mean, (1 + inflation) * emulator.regression.scatter * 55 / dof, dof)
        for mean, inflation in zip(means, h, strict=True)
    ]
    expected = [distribution.logpdf(emulator.data_summaries) for distribution in expected]
    np.testing.assert_allclose(experiment.log_like(points), expected)
    assert experiment.log_like(a=0.5, b=-0.9) == pytest.approx(expected[1])


def pulls(rng, suites, **options):
    """Return how far the truth lies from each of 30 fits, and the error over the ideal one."""
    given = {name: options.pop(name) for name in ("n", "p", "noise") if name in options}
    levels = []
    ratios = []
    for _ in range(suites):
        suite = Suite(rng, **given)
        suite_options = {name: value(suite) for name, value in options.items()}
        emulator = suite.experiment(**suite_options).model.emulator
        truths = rng.uniform(-0.7, 0.7, (30, 2))
        data = suite.model(truths) + suite.draw(30)
        at, h = emulator.predict(truths)
        slopes = np.stack([emulator.predict(truths + 1e-5 * e)[0] - at for e in np.eye(2)], -1)
        sd = np.sqrt(emulator.predictive.variances(h))
        estimators = np.linalg.pinv(slopes / 1e-5 / sd[..., None])
        misses = (estimators @ ((data @ emulator.weights - at) / sd)[..., None])[..., 0]
        dof = getattr(emulator.predictive.form, "dof", np.inf)
        levels.append(2 * stats.t.cdf(np.abs(misses) / np.linalg.norm(estimators, axis=2), dof) - 1)
        ratios.append(misses / suite.errors)
    return np.array(levels), np.sqrt(np.mean(np.square(ratios)))


def with_simulations(suite):
    return suite.draw(110)


@pytest.mark.parametrize(
    ("options", "widest"),
    [
        ({"n": 60, "p": 100}, 1.6),
        ({"n": 30, "noise": 0, "simulations": with_simulations}, 1.15),
        long({"n": 30, "noise": 0.25, "simulations": with_simulations}, 1.25),
        long({"n": 30, "p": 100, "simulations": with_simulations}, 1.4),
        long({"n": 200, "noise": 4, "simulations": with_simulations}, 1.3),
        ({"n": 30, "noise": 0.25, "covariance": lambda suite: suite.sigma}, 1.2),
        long(
            {"noise": 0, "covariance": lambda s: np.cov(s.draw(50).T), "n_sims": lambda s: 50},
            1.5,
        ),
    ],
)
def test_the_intervals_of_an_emulator_hold_the_truth(rng, options, widest):
    levels, error = pulls(rng, 30, **options)
    held = np.mean(levels < 0.6827, axis=(1, 2))
    assert held.mean() == pytest.approx(0.6827, abs=3.5 * held.std() / np.sqrt(len(held)))
    assert 0.9 < error < widest


@pytest.mark.parametrize("n", [10, long(20)])
def test_a_small_suite_is_not_overconfident(rng, n):
    grid = np.linspace(-1, 1, 400)[:, None]
    held = []
    for _ in range(100):
        values = rng.uniform(-1, 1, (n + 20, 1))
        vectors = 2 * values + rng.normal(size=(n + 20, 30))
        suite = {"params": {"a": values[:n, 0]}, "vectors": vectors[:n]}
        emulator = hl.Experiment(data=vectors[n], model={"emulator": suite}).model.emulator
        means, h = emulator.predict(grid)
        weights = np.exp(
            [emulator.predictive(t - means, h)[0] for t in vectors[n:] @ emulator.weights]
        )
        below = np.sum(weights * (values[n:] > grid.T), axis=1) / weights.sum(axis=1)
        held.append(np.mean(np.abs(2 * below - 1) < 0.6827))
    assert -3 < (np.mean(held) - 0.6827) / (np.std(held) / 10) < 5


@pytest.mark.long
@pytest.mark.parametrize(("n_nodes", "noise", "most"), [(40, 0, 1.1), (40, 1, 1.6)])
def test_intervals_cover_with_the_noise_of_real_mocks(public_data, n_nodes, noise, most):
    method_scores = PatchySuites.read(public_data).scores(n_nodes, noise, 5)
    # A suite's 300 intervals share its nodes, so its coverage scatters by about 0.05.
    assert method_scores["ours"][0] == pytest.approx(0.683, abs=3 * 0.05 / np.sqrt(5))
    assert method_scores["ours"][2] < min(
        most, method_scores["split"][2], method_scores["usual"][2]
    )


@pytest.mark.long
def test_camels_with_130_nodes_covers_where_the_usual_method_does_not(public_data):
    result = hl.coverage(camels(public_data), n_sims=130, trials=100).as_dict()
    ours, usual = (
        np.mean([entry["coverage68"] for entry in method["params"].values()])
        for method in (result["corrections"]["emulator"], result["usual"])
    )
    assert (ours, usual) == pytest.approx((0.68, 0.33), abs=3.5 * 0.47 / np.sqrt(400))


def test_many_nodes_give_the_posterior_of_the_true_model(rng):
    suite = Suite(rng, n=80, noise=0)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 150)] * 2), -1).reshape(-1, 2)
    exact = stats.multivariate_normal(suite.data, suite.sigma).pdf(suite.model(grid))
    mean = np.average(grid, 0, exact)
    sd = np.sqrt(np.average((grid - mean) ** 2, 0, exact))
    result = hl.sample(suite.experiment(covariance=suite.sigma), ess=4000, seed=1).as_dict()
    for index, entry in enumerate(result["params"].values()):
        assert entry["mean"] == pytest.approx(mean[index], abs=4 * sd[index] / np.sqrt(4000))
        assert entry["sd"] == pytest.approx(sd[index], rel=4 / np.sqrt(8000))


def test_no_correction_is_stacked_on_top(rng, caplog):
    suite = Suite(rng)
    values = {
        suite.experiment(correction=c).log_like([0.1, 0.2]) for c in (None, "matched", "none")
    }
    assert len(values) == 1
    assert "`correction` has no effect" in caplog.text


def test_a_log_uniform_prior_is_learnt_in_its_logarithm(rng):
    suite = Suite(rng)
    params = {"a": 10 ** suite.nodes[:, 0], "b": suite.nodes[:, 1]}
    priors = {"a": stats.loguniform(0.1, 10), "b": (-1, 1)}
    plain = suite.experiment().log_like([0.3, 0.2])
    log_like = suite.experiment({"params": params}, priors=priors).log_like([10**0.3, 0.2])
    assert log_like == pytest.approx(plain, abs=1e-6)
    fixed = suite.experiment({"params": params}, priors=priors | {"a": 10**0.3})
    assert fixed.log_like([0.2]) == pytest.approx(plain, abs=1e-6)


def test_cuts_and_logarithms_apply_to_all(rng):
    suite = Suite(rng, noise=0.25)
    simulations = suite.model(np.zeros((1, 2))) + suite.draw(50)
    keep = slice(3, 15)
    cut = {"data": suite.data[keep], "simulations": simulations[:, keep], "x": suite.x[keep]}
    # The logarithms of the data are lower than those of nodes with a quarter of their variance.
    lowered = suite.vectors - 0.75 * simulations.var(axis=0, ddof=1) / 2
    expected = suite.experiment({"vectors": lowered[:, keep]}, **cut).log_like([0.1, 0.2])
    vectors = np.exp(suite.vectors)
    vectors[:, 0] = -1  # in a bin that is cut
    whole = {"data": np.exp(suite.data), "simulations": np.exp(simulations), "bin_range": [3, 15]}
    in_logarithms = suite.experiment({"vectors": vectors, "log": True}, **whole)
    assert in_logarithms.log_like([0.1, 0.2]) == pytest.approx(expected, abs=1e-6)


def test_a_shift_along_a_marginalised_template_changes_nothing(rng):
    suite = Suite(rng)
    points = rng.uniform(-1, 1, (5, 2))
    template = suite.x**2

    def log_like(shift, **options):
        return suite.experiment(data=suite.data + shift * template, **options).log_like(points)

    flat = {"marginalise": {"c": {"template": template}}}
    np.testing.assert_allclose(log_like(0, **flat), log_like(7, **flat), atol=1e-6)


def test_a_gaussian_prior_on_an_amplitude_equals_an_extra_covariance(rng):
    suite = Suite(rng)
    points = rng.uniform(-1, 1, (5, 2))
    template = suite.x**2

    def log_like(shift, **options):
        return suite.experiment(data=suite.data + shift * template, **options).log_like(points)

    gaussian = log_like(2, marginalise={"c": {"template": template, "prior": [2, 0.3]}})
    extra = log_like(0, extra_covariance=0.09 * np.outer(template, template))
    np.testing.assert_allclose(gaussian, extra, atol=1e-6)
    assert np.ptp(extra) < np.ptp(log_like(0))
