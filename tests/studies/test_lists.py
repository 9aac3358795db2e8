"""Every study takes a list of experiments, and gives what it gives for the same Cobaya input."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import LIKE, LineFit, assert_moments


@pytest.fixture
def fits(rng):
    return LineFit(rng), LineFit(rng, p=8, n=30)


@pytest.fixture
def both(fits):
    """The list, and the Cobaya input."""
    likelihoods = {
        f"experiment_{number}": fit.info(correction="matched")["likelihood"][LIKE] | {"class": LIKE}
        for number, fit in enumerate(fits)
    }
    info = fits[0].info() | {"likelihood": likelihoods}
    return [fit.experiment(correction="matched") for fit in fits], info


def test_sample_gives_the_product_and_counts_a_prior_once(fits):
    priors = {"a": None, "b": stats.norm(1, 0.1)}
    result = hl.sample([fit.experiment(priors=priors) for fit in fits], ess=2000, seed=1)
    precision = np.diag([0, 100.0])
    pull = np.array([0, 100.0])
    for fit in fits:
        best, covariance = fit.solution()
        precision += fit.hartlap * np.linalg.inv(covariance)
        pull += fit.hartlap * np.linalg.solve(covariance, best)
    covariance = np.linalg.inv(precision)
    points = result.samples.samples[:, :2]
    assert_moments(points, covariance @ pull, np.sqrt(np.diag(covariance)), 2000)


def test_calibrate_gives_a_list_the_k_of_its_cobaya_input(both):
    ours, theirs = (hl.calibrate(subject) for subject in both)
    counts = [entry["n_params"] for entry in theirs.as_dict()["likelihoods"].values()]
    assert [experiment.k for experiment in ours.experiments] == pytest.approx(counts)


def test_compress_gives_a_list_the_fit_of_its_cobaya_input(both):
    ours, theirs = (hl.compress(subject) for subject in both)
    assert [experiment.p for experiment in ours.experiments] == [2, 2]
    assert ours.as_dict()["best_fit"] == pytest.approx(theirs.as_dict()["best_fit"], rel=1e-4)
    assert hl.sample(ours.experiments, ess=200, seed=1).converged


def test_check_gives_a_list_the_p_value_of_its_cobaya_input(both):
    experiments, info = both
    second = hl.check(info, likelihood="experiment_1").as_dict()["fit"]
    assert hl.check(experiments, likelihood=1).as_dict()["fit"]["p_value"] == pytest.approx(
        second["p_value"], rel=1e-3
    )
    assert list(hl.check(experiments).as_dict()["likelihoods"]) == list(info["likelihood"])


def test_coverage_gives_a_list_the_figures_of_its_cobaya_input(both):
    ours, theirs = (
        hl.coverage(subject, trials=40, corrections="matched", truth={"a": 2, "b": 1}).as_dict()
        for subject in both
    )
    for name, figures in theirs["corrections"]["matched"]["params"].items():
        assert ours["corrections"]["matched"]["params"][name] == pytest.approx(figures, rel=1e-3)


def test_compare_gives_an_experiment_the_widths_of_the_closed_form(fits):
    chains = hl.compare(fits[0].experiment(), true_covariance=fits[0].sigma, corrections="none")
    widths = [chain["params"]["a"]["sd"] for chain in chains.as_dict()["chains"].values()]
    expected = [np.sqrt(fits[0].solution(s)[1][0, 0]) for s in (fits[0].sigma, None)]
    assert widths == pytest.approx(expected, rel=4 / np.sqrt(2 * 10_000))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (
            {"a": (0, 5), "b": None},
            "a is uniform from -20 to 20 in experiment_0, and uniform from 0",
        ),
        ({"a": None, "b": 1}, "b is uniform .* and fixed at 1 in experiment_1"),
    ],
)
def test_one_parameter_has_one_prior(fits, priors, message):
    with pytest.raises(hl.InputError, match=message):
        hl.sample([fits[0].experiment(), fits[1].experiment(priors=priors)])


def test_what_is_no_list_of_experiments(line):
    experiment = line.experiment()
    for given, message in [([], "empty"), ([experiment] * 2, "count twice"), (["a.yaml"], "a str")]:
        with pytest.raises(hl.InputError, match=message):
            hl.check(given)
