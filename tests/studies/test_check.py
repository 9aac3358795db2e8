from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from hartlap_like.stats import diagnostics

from helpers import LIKE, LineFit, command, report, said, write_config


@pytest.mark.long
@pytest.mark.parametrize(
    ("n", "p", "correlated"), [(100, 10, False), (60, 30, True), (20, 40, False)]
)
def test_false_alarms_come_at_the_stated_rate(n, p, correlated, rng):
    trials = 2500
    alarms = np.zeros(3)
    root = np.linalg.cholesky(1 / (1 + 0.05 * np.abs(np.subtract.outer(range(p), range(p)))))
    for trial in range(trials):
        rows = rng.normal(size=(n, p)) @ root.T if correlated else rng.normal(size=(n, p))
        alarms[0] += bool(diagnostics.find_outliers(rows).flagged)
        assert not diagnostics.find_near_copies(rows)
        _, significance = diagnostics.serial_correlation(rows)
        alarms[1] += diagnostics.serial_p_value(significance) < diagnostics.FALSE_ALARM_RATE
        # Five bins keep this, the slowest test, quick.
        alarms[2] += bool(diagnostics.find_non_gaussian(rows[:, trial % 5 :: p // 5]).flagged)
    low, high = stats.binom(trials, diagnostics.FALSE_ALARM_RATE).interval(0.999)
    assert np.all((low <= alarms) & (alarms <= high))


def test_the_serial_statistic_is_standard_over_permutations(rng):
    rows = np.exp(rng.normal(size=(12, 5)))
    z = np.array([diagnostics.serial_correlation(rng.permutation(rows), 3)[1] for _ in range(8000)])
    assert np.all(np.abs(z.mean(axis=0)) < 4 * stats.sem(z))
    assert np.all(np.abs(np.mean(z**2, axis=0) - 1) < 4 * stats.sem(z**2))


def test_a_clean_analysis_passes_with_the_p_value_of_the_f_test(rng):
    line = LineFit(rng, n=1000)
    result = report("check", line.write())
    chi2 = line.chi2(*line.solution()[0])
    assert (result["n_sims"], result["n_bins"], result["outliers"]) == (1000, 12, [])
    assert result["fit"]["raw_chi2"] == pytest.approx(chi2)
    assert result["fit"]["p_value"] == pytest.approx(stats.f(10, 990).sf(chi2 * 990 / (10 * 999)))
    assert result["recommendation"].startswith("Nothing found")
    assert Path(result["figure"]).stat().st_size > 10_000


def test_every_fault_at_once_fits_on_one_screen(rng):
    line = LineFit(rng, n=400)
    rows = line.simulations
    rows[1:] = 0.7 * rows[1:] + 0.3 * rows[:-1]
    rows[:, 4] = 5 + np.sign(rng.normal(size=400)) + 0.1 * rng.normal(size=400)
    rows[[50, 7], [2, 9]] += [3, 9]
    for number, row in enumerate(rows):
        np.savetxt(f"mock{number + 1}.txt", row)
    config = line.write(simulations="mock*.txt", data=line.data + line.x**3, bin_range=[1, 12])
    result = report("check", config)
    assert result["outlier_names"] == ["row 7 (mock8.txt)", "row 50 (mock51.txt)"]
    assert result["non_gaussian_bins"] == [4]
    assert result["serial"]["p_value"] < 1e-6 > result["fit"]["p_value"]
    lines = command("check", config).splitlines()
    assert len(lines) <= 24
    assert sum(text.startswith("!!") for text in lines) == 4


def test_fewer_simulations_than_bins_are_screened_but_not_fitted(rng):
    line = LineFit(rng, p=60, n=30)
    line.simulations[11, 40] += 10
    result = report("check", line.write())
    assert result["outliers"] == [11]
    assert result["fit"] == {"raw_chi2": None, "p_value": None}
    assert "hartlap-like compress" in result["recommendation"]


def test_a_covariance_matrix_gives_the_fit_of_its_simulations(line):
    expected = report("check", line.write())
    result = report("check", line.write(simulations=None, covariance=line.s, n_sims=40))
    assert result["fit"]["p_value"] == pytest.approx(expected["fit"]["p_value"])
    assert not result["simulations_tested"]
    assert "correction: matched" in result["recommendation"]


def test_an_exact_covariance_gives_the_p_value_of_chi2(line):
    exact = report("check", line.write(simulations=None, covariance=line.s, correction="none"))
    assert exact["fit"]["p_value"] == pytest.approx(stats.chi2(10).sf(exact["fit"]["raw_chi2"]))


def test_copies_at_another_precision_and_the_mean_are_found(line):
    rows = np.vstack([line.simulations, line.simulations[3].round(4)])
    config = line.write(simulations=np.vstack([rows, rows.mean(axis=0).round(5)]))
    expected = [["row 3", "row 40"], ["row 41", "the mean of all"]]
    assert report("check", config)["near_copies"] == expected


def test_dependent_bins_are_a_finding(line):
    line.simulations[:, 3] = line.simulations[:, 1]
    assert "bins 1, 3 are linearly dependent" in said("check", line.write())


def test_it_finds_the_bad_boss_mock(public_data):
    mocks = {"file": str(public_data / "boss_xi/mocks_postrecon.npy"), "columns": 1}
    options = {"data": "mean", "simulations": mocks, "x": np.load(mocks["file"])[0, :, 0].tolist()}
    params = {"a": {"prior": {"min": 0, "max": 1000}}, "b": {"prior": {"min": -4, "max": 0}}}
    info = {"likelihood": {LIKE: options | {"model": "power_law"}}, "params": params}
    assert report("check", write_config(info))["outliers"][0] == 594


def test_the_shortcuts_for_many_bins_find_the_same_faults(rng):
    noise = rng.normal(size=(1900, 821))
    rows = noise[:, 1:] + 0.5 * noise[:, :-1]
    rows[[5, 77]] *= [[1.3], [3]]
    rows[:, 400] = rng.exponential(size=1900)
    experiment = hl.Experiment(
        data=rows[0], simulations=rows[1:], model={"templates": {"a": np.ones(820)}}
    )
    result = hl.check(experiment).as_dict()
    assert (result["outliers"], result["non_gaussian_bins"]) == ([76, 4], [400])
    expected = np.linalg.cond(np.corrcoef(rows[1:].T))
    assert result["condition_number"] == pytest.approx(expected, rel=0.02)
