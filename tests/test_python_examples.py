"""Each Python example in the docs prints the numbers that plain algebra or quadrature gives.

The data in yaml/data have p = 30 bins and n = 60 simulations.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from helpers import TOP

HARTLAP = (60 - 30 - 2) / (60 - 1)
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d*(?:e-?\d+)?")

pytestmark = pytest.mark.usefixtures("examples")


def blocks_of(page):
    return BLOCK.findall((TOP / "docs/guides" / page).read_text(encoding="utf-8"))


@pytest.fixture
def run(capsys):
    """A function that runs one block of a guide, and returns what it printed and its variables."""

    def run_block(page, index):
        variables = {"__name__": "helpers"}
        exec(blocks_of(page)[index], variables)
        return capsys.readouterr().out, variables

    return run_block


def numbers_in(text):
    return [float(number) for number in NUMBER.findall(text)]


def last_number(text):
    return numbers_in(text)[-1]


def numbers_in_row(text, label):
    """Return the numbers in the first printed line that starts with this label."""
    return numbers_in(re.search(rf"^{label} (.*)", text, re.MULTILINE)[1])


class ExampleData:
    """The data of one example in yaml/data, and a straight line's fit to them."""

    def __init__(self, model="line"):
        self.x, self.data = np.loadtxt(f"yaml/data/{model}/data.txt").T
        self.simulations = np.loadtxt(f"yaml/data/{model}/simulations.txt")
        self.precision = np.linalg.inv(np.cov(self.simulations.T))
        self.design = np.column_stack([self.x, np.ones(30)])
        self.raw_covariance = np.linalg.inv(self.design.T @ self.precision @ self.design)
        self.best = self.raw_covariance @ self.design.T @ self.precision @ self.data

    def chi2(self, prediction):
        residual = self.data - prediction
        return residual @ self.precision @ residual


def log_marginal(chi2_of_amplitude, hartlap, prior_sd):
    """Return ln ∫ exp(−hartlap χ²/2) over an amplitude with a Gaussian prior about zero."""
    amplitudes = prior_sd * np.linspace(-8, 8, 4001)
    chi2 = np.array([chi2_of_amplitude(amplitude) for amplitude in amplitudes])
    density = np.exp(-hartlap * chi2 / 2) * stats.norm(0, prior_sd).pdf(amplitudes)
    return np.log(integrate.trapezoid(density, amplitudes))


def log_like_with_the_counterterm():
    example = ExampleData("power_law")
    x = example.x
    return log_marginal(lambda c: example.chi2(2 * x**1.5 + c * 2 * x**3.5), HARTLAP, 0.05)


def test_the_guides_variants_shift_by_chance_alone(run):
    _, variables = run("shifts.md", 0)
    assert variables["result"]["p_value"] > 0.01


def test_the_consensus_of_two_slopes_lies_near_the_truth(run):
    _, variables = run("shifts.md", 1)
    assert variables["slope"]["mean"] == pytest.approx(2, abs=3 * variables["slope"]["sd"])


def test_the_guides_profile_is_centred_on_its_posterior(run):
    _, variables = run("profiles.md", 0)
    assert abs(variables["result"].as_dict()["params"]["a"]["posterior"]["offset"]) < 0.05


@pytest.mark.long
def test_the_pieces_of_a_report_are_those_of_a_fitted_parabola(run):
    _, variables = run("reports.md", 0)
    example = ExampleData()
    design = np.vander(example.x, 3)
    weighted = design.T @ example.precision
    best = np.linalg.solve(weighted @ design, weighted @ example.data)
    np.testing.assert_allclose(variables["best_model"], design @ best, rtol=1e-5)
    draws = variables["samples"]["c"]
    assert draws.mean() == pytest.approx(best[0], abs=4 * draws.std() / np.sqrt(10_000))
    assert Path("report.html").is_file()


def test_every_python_example_is_run_here():
    pages = [TOP / "README.md", *TOP.glob("docs/**/*.md")]
    written = {
        (page.name, str(index))
        for page in pages
        for index in range(len(BLOCK.findall(page.read_text(encoding="utf-8"))))
    }
    this_file = Path(__file__).read_text(encoding="utf-8")
    assert set(re.findall(r'run\("([\w.-]+)", (\d+)\)', this_file)) == written


def test_the_first_examples_stay_short():
    triangle, _, task, statistics_alone = blocks_of("python.md")
    assert len(triangle.splitlines()) < 10
    assert len(task.splitlines()) <= 15
    assert len([line for line in statistics_alone.splitlines() if line]) == 5


def test_the_triangle_example_prints_the_moments_of_a_student_t(run):
    printed, _ = run("python.md", 0)
    example = ExampleData()
    dof = 31
    least_chi2 = example.chi2(example.design @ example.best)
    sds = np.sqrt(example.raw_covariance.diagonal() * (59 + least_chi2) / (dof - 2))
    for name, mean, sd in zip("ab", example.best, sds, strict=True):
        tolerance = 0.005 + 4 * sd / np.sqrt(10_000)  # rounding, and the Monte Carlo error
        assert numbers_in_row(printed, name)[:2] == pytest.approx([mean, sd], abs=tolerance)


def test_the_prediction_example_prints_the_residuals_and_a_derived_error(run):
    printed, _ = run("python.md", 1)
    example = ExampleData()
    *residuals, attained_sd = numbers_in(printed)
    np.testing.assert_allclose(residuals, example.data - 2 * example.x - 1, atol=1e-8)
    true_variance = example.raw_covariance.sum() * 59 / 29  # of a + b, with its bias removed
    assert attained_sd == pytest.approx(np.sqrt(true_variance * 58 / 30))


def test_the_example_of_a_whole_task_prints_its_fits_and_a_nominal_coverage(run):
    printed, variables = run("python.md", 2)
    example = ExampleData()

    def prior_chi2(point):
        return ((point[1] - 1) / 0.1) ** 2

    def full_cost(point):
        calibrated_weight = (31 / 59) ** 2
        return calibrated_weight * example.chi2(example.design @ point) + prior_chi2(point)

    checked_fit = numbers_in(re.search(r"At a = \S+ b = \S+", printed)[0])
    assert checked_fit == pytest.approx(optimize.minimize(full_cost, [2, 1]).x, abs=2e-3)

    coverage68 = numbers_in_row(printed, "matched")[0] / 100
    assert coverage68 == pytest.approx(0.683, abs=4 * np.sqrt(0.683 * 0.317 / 500))

    small = variables["small"]
    weights = small.dataset.reduction.projection
    precision = np.linalg.inv(np.cov((example.simulations[:30] @ weights).T))
    exponent = 30 - 2 + 2 * small.k - 1

    def compressed_cost(point):
        residual = (example.data - example.design @ point) @ weights
        return exponent * np.log1p(residual @ precision @ residual / 29) + prior_chi2(point)

    expected = optimize.minimize(compressed_cost, [2, 1]).x
    assert numbers_in(printed)[-2:] == pytest.approx(expected, abs=1e-4)


def test_the_five_line_example_prints_the_student_t(run):
    printed, _ = run("python.md", 3)
    example = ExampleData()
    expected = -33 / 2 * np.log1p(example.chi2(2 * example.x + 1) / 59)
    assert float(printed) == pytest.approx(expected)


def test_the_example_of_a_template_function_prints_the_marginal(run):
    printed, _ = run("marginalising.md", 0)
    assert float(printed) == pytest.approx(log_like_with_the_counterterm())


def test_the_example_of_a_subclass_with_templates_prints_the_posterior(run):
    printed, _ = run("marginalising.md", 1)
    log_prior = -np.log(10 * 8)
    assert last_number(printed) == pytest.approx(log_like_with_the_counterterm() + log_prior)


def test_the_example_of_multipoles_prints_the_marginal(run):
    printed, variables = run("models.md", 0)
    residual = variables["data"] - variables["multipoles"](variables["x"], 400, 0.5)
    precision = np.linalg.inv(np.cov(np.transpose(variables["mocks"])))

    def chi2(shot_noise):
        shifted = residual - shot_noise * np.repeat([1, 0], 10)
        return shifted @ precision @ shifted

    assert float(printed) == pytest.approx(log_marginal(chi2, (100 - 20 - 2) / 99, 100))


def test_the_example_of_a_theory_prints_the_posterior(run):
    printed, _ = run("models.md", 1)
    example = ExampleData()
    expected = -HARTLAP * example.chi2(2 * example.x + 1) / 2 - np.log(20 * 20)
    assert last_number(printed) == pytest.approx(expected)


def test_the_example_of_null_tests_prints_the_p_values_of_hotellings_test(run):
    printed, variables = run("null-tests.md", 0)
    for name, (data, *mocks) in zip(("B modes", "north - south"), variables["noise"], strict=True):
        chi2 = data @ np.linalg.solve(np.cov(np.transpose(mocks)), data)
        p_value = stats.f(30, 70).sf(chi2 * 70 / (30 * 99))
        assert numbers_in_row(printed, name)[:2] == [round(chi2, 1), round(p_value, 2)]


def test_the_example_of_a_ridge_prints_its_mean(run):
    printed, _ = run("sampling.md", 0)
    mean = numbers_in_row(printed, "v =")[0]
    assert mean == pytest.approx(1, abs=4 * 1.5 / np.sqrt(2000))  # v has the sd 1.5


def test_the_example_of_a_citation_prints_hartlaps_factor(run):
    printed, _ = run("citing.md", 0)
    assert f"inverse covariance by ${HARTLAP:.4f}$" in printed
    assert "{Hartlap:2006kj," in Path("methods.bib").read_text()


def test_the_example_of_a_cited_detection_describes_the_f_test(run):
    printed, variables = run("citing.md", 1)
    assert printed.count("$p = 30$ bins was estimated from $n = 60$") == 2
    example = ExampleData()
    least_chi2 = example.chi2(example.design @ example.best)
    delta_chi2 = example.best[0] ** 2 / example.raw_covariance[0, 0]
    expected = stats.f(1, 31).sf(31 * delta_chi2 / (59 + least_chi2))
    assert variables["detection"].as_dict()["p_value"] == pytest.approx(expected, rel=1e-4)
