"""Jackknives as they come, and advice that works for the covariance at hand."""

import re

import numpy as np
import pytest

import hartlap_like as hl

from suites import Suite

P = 6
MODEL = {"templates": {"a": np.ones(P)}}


def jackknife(rng, n_regions=30, n_empty=0):
    """Return the options for the mean of some regions, and the covariance of that mean."""
    regions = 1 + rng.normal(size=(n_regions, P))
    data = regions.mean(axis=0)
    vectors = (regions.sum(axis=0) - regions) / (n_regions - 1)
    vectors = np.vstack([np.tile(data, (n_empty, 1)), vectors])
    options = {"data": data, "simulations": vectors, "resampling": "jackknife", "model": MODEL}
    return options, np.cov(regions.T) / n_regions


def bootstrap(rng, n_regions, n_resamples):
    regions = 1 + rng.normal(size=(n_regions, P))
    resamples = regions[rng.integers(n_regions, size=(n_resamples, n_regions))].mean(axis=1)
    options = {"data": regions.mean(axis=0), "simulations": resamples, "model": MODEL}
    return options | {"resampling": "bootstrap", "n_regions": n_regions}


@pytest.mark.parametrize(("n_empty", "excluded"), [(1, None), (9, None), (2, [0, 1]), (2, [0])])
def test_empty_regions_do_not_change_a_jackknife(rng, n_empty, excluded):
    options, covariance = jackknife(rng, n_empty=n_empty)
    residual = options["data"] - 1
    expected = -(30 - P - 2) / 29 * residual @ np.linalg.solve(covariance, residual) / 2
    assert hl.Experiment(**options, exclude_sims=excluded).log_like(a=1) == pytest.approx(expected)


def test_empty_regions_are_seen_without_the_data(rng):
    options, covariance = jackknife(rng, n_empty=3)
    actual = hl.Covariance.from_simulations(options["simulations"], resampling="jackknife")
    np.testing.assert_allclose(actual.matrix, covariance)
    assert actual.dof == 29


def test_a_copy_of_a_full_region_is_still_refused(rng):
    options, _ = jackknife(rng)
    options["simulations"][5] = options["simulations"][4]
    with pytest.raises(hl.InputError, match="row 4 = row 5"):
        hl.Experiment(**options)


def test_a_failed_region_is_refused_with_advice_to_exclude_it(rng):
    options, _ = jackknife(rng)
    options["simulations"][7] = np.nan
    with pytest.raises(hl.InputError, match=r"row 7.*name it in exclude_sims"):
        hl.Experiment(**options)


def test_an_excluded_region_still_counts_in_the_size(rng, caplog):
    options, _ = jackknife(rng)
    options["simulations"][7] = np.nan
    covariance = hl.Experiment(**options, exclude_sims=7).dataset.covariance
    others = np.delete(options["simulations"], 7, axis=0)
    np.testing.assert_allclose(covariance.matrix, 29**2 / 30 * np.cov(others.T))
    assert covariance.dof == 28
    assert "[excluded-regions]" in caplog.text


def test_a_weighted_jackknife_that_is_not_declared_is_noticed(rng, caplog):
    weights = rng.uniform(0.5, 1.5, (40, 1))
    sums = weights * rng.normal(size=(40, P))
    vectors = (sums.sum(axis=0) - sums) / (weights.sum() - weights)
    hl.Experiment(data=sums.sum(axis=0) / weights.sum(), simulations=vectors, model=MODEL)
    assert "`resampling: jackknife`" in caplog.text


def test_a_bootstrap_that_is_not_declared_is_noticed_by_its_name(rng, caplog):
    options = bootstrap(rng, 50, 100)
    np.save("xi_bootstrap.npy", options["simulations"])
    hl.Experiment(data=options["data"], simulations="xi_bootstrap.npy", model=MODEL)
    assert "[undeclared-resamples]" in caplog.text


def test_simulations_are_not_taken_for_resamples(rng, caplog):
    simulations = rng.normal(size=(40, P))
    for data in (rng.normal(size=P), np.zeros(P), "mean"):
        hl.Experiment(data=data, simulations=simulations, model=MODEL)
    mean = simulations.mean(axis=0)
    hl.Experiment(data=mean, simulations=simulations, covariance_scale=1 / 40, model=MODEL)
    assert not caplog.text


def published(rng):
    covariance = np.cov(rng.normal(size=(8, P)).T)
    return {"data": np.ones(P), "covariance": covariance, "n_sims": 8, "model": MODEL}


@pytest.mark.parametrize(
    ("make", "blamed"),
    [
        (lambda rng: jackknife(rng, 8)[0], "jackknife regions"),
        (lambda rng: bootstrap(rng, 5, 300), "regions"),
        (lambda rng: bootstrap(rng, 9, 300), "regions"),
        (lambda rng: bootstrap(rng, 100, 8), "resamples"),
        (published, "simulations"),
    ],
)
def test_too_few_blames_what_limits_and_both_of_its_cures_work(rng, make, blamed):
    options = make(rng) | {"priors": {"a": (-5, 5)}}
    with pytest.raises(hl.InputError, match=f"too few {blamed}:.*`rough_covariance`") as refusal:
        hl.Experiment(**options).log_like(a=1)
    n_bins = int(re.search(r"at most (\d+) bins", str(refusal.value))[1])
    assert np.isfinite(hl.Experiment(**options, bin_range=[0, n_bins]).log_like(a=1))
    compressed = hl.compress(hl.Experiment(**options), rough_covariance=np.eye(P)).experiment
    assert np.isfinite(compressed.log_like(a=1))


def test_a_forecast_blames_the_regions_of_a_bootstrap(rng):
    with pytest.raises(hl.InputError, match=r"of 9 regions are too few.*Use more regions"):
        hl.forecast(hl.Experiment(**bootstrap(rng, 9, 300)))


def test_coverage_counts_the_regions_that_a_correction_lacks(rng):
    options = bootstrap(rng, 10, 300) | {"priors": {"a": (-5, 5)}, "correction": "percival2014"}
    needed = hl.coverage(hl.Experiment(**options), trials=2).as_dict()["unavailable"]
    options |= bootstrap(rng, needed["percival2014"], 300)
    assert options["n_regions"] == 12
    assert np.isfinite(hl.Experiment(**options).log_like(a=1))


def test_a_joined_matrix_is_not_told_to_give_the_n_sims_that_it_refuses():
    experiment = hl.Experiment(data=np.ones(P), covariance={"join": [np.eye(3)] * 2}, model=MODEL)
    with pytest.raises(hl.InputError, match="Use correction 'none'"):
        experiment.log_like(a=1)


def test_a_failed_node_beside_a_covariance_is_sent_to_the_emulators_own_option(rng):
    suite = Suite(rng, n=24, p=P)
    suite.vectors[5] = np.nan
    with pytest.raises(hl.InputError, match="name it in the emulator's own exclude_sims"):
        suite.experiment(covariance=suite.sigma)
    assert suite.experiment({"exclude_sims": 5}, covariance=suite.sigma).params == ("a", "b")
