"""Bootstrap resamples, which are worth no more than the regions behind them."""

import cobaya
import numpy as np
import pytest

import hartlap_like as hl

from helpers import EMCEE, LIKE, report, write_config


def options(n_regions, n_resamples, p, rng):
    regions = 1 + rng.normal(size=(n_regions, p))
    resamples = regions[rng.integers(n_regions, size=(n_resamples, n_regions))].mean(axis=1)
    given = {"data": regions.mean(axis=0), "simulations": resamples, "resampling": "bootstrap"}
    return given | {
        "model": {"templates": {"a": np.ones(p)}},
        "correction": "matched",
        "n_regions": n_regions,
    }


@pytest.mark.parametrize("cut", [None, [0, 10]])
def test_the_likelihood_has_the_product_of_two_hartlap_factors(cut, rng):
    given = options(50, 300, 30, rng) | {"correction": "hartlap", "bin_range": cut}
    p = 10 if cut else 30
    residual = given["data"][:p] - 1
    s = np.cov(given["simulations"][:, :p].T) * 50 / 49
    factor = (48 - p) / 49 * (298 - p) / 299
    expected = -factor * residual @ np.linalg.solve(s, residual) / 2
    assert hl.Experiment(**given).log_like(a=1) == pytest.approx(expected)


@pytest.mark.long
@pytest.mark.parametrize(
    "sizes",
    [(50, 1000, 30), (100, 100, 30), (100, 300, 60), (200, 60, 30), (30, 500, 10)],
)
def test_matched_covers_under_a_bootstrap(sizes, rng):
    result = hl.coverage(hl.Experiment(**options(*sizes, rng)), trials=1000, corrections="matched")
    held = result.as_dict()["corrections"]["matched"]["params"]["a"]["coverage68"]
    assert held == pytest.approx(0.69, abs=0.03 + 2 * np.sqrt(0.69 * 0.31 / 1000))


def test_check_and_coverage_agree_on_hartlaps_coverage(rng):
    experiment = hl.Experiment(**options(50, 300, 30, rng) | {"correction": "hartlap"})
    result = hl.coverage(experiment, trials=1000, corrections="hartlap").as_dict()
    held = result["corrections"]["hartlap"]["params"]["a"]["coverage68"]
    assert hl.check(experiment).as_dict()["predicted_coverage68"] == pytest.approx(
        held, abs=4 * 0.5 / np.sqrt(1000)
    )
    assert held < 0.55


def test_without_n_regions_a_bootstrap_counts_as_independent_simulations(rng):
    given = options(50, 300, 30, rng) | {"n_regions": None}
    experiment = hl.Experiment(**given)
    plain = hl.Experiment(**given | {"resampling": None})
    assert experiment.log_like(a=1) == plain.log_like(a=1)


def test_a_bootstrap_without_n_regions_is_warned_of(rng, caplog):
    given = options(50, 300, 30, rng) | {"n_regions": None}
    experiment = hl.Experiment(**given)
    assert "Give n_regions" in caplog.text
    assert "Give n_regions" in str(hl.check(experiment))
    assert "without n_regions" in str(hl.coverage(experiment, trials=5))


@pytest.mark.long
def test_a_run_is_reweighted_and_cited(rng):
    info = {"likelihood": {LIKE: options(50, 300, 30, rng)}, "params": {"a": {"prior": [-9, 9]}}}
    write_config(info | {"sampler": {EMCEE: {"ess": 2000, "seed": 1}}, "output": "c/run"})
    cobaya.run("run.yaml")
    assert report("reweight", "c/run", "--correction", "hartlap")["ess"] > 500
    assert "$N = 50$ regions" in hl.cite("c/run").text


@pytest.mark.parametrize(
    ("change", "message"),
    [({"n_regions": 32}, "needs over 32 regions"), ({"resampling": None}, "n_regions goes with")],
)
def test_a_bad_n_regions_is_refused(change, message, rng):
    with pytest.raises(hl.InputError, match=message):
        hl.Experiment(**options(50, 300, 30, rng) | change).log_like(a=1)
