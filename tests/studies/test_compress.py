import sys
from functools import cache
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from scipy import linalg, stats

import hartlap_like as hl
from benchmarks.calibration import Toy
from benchmarks.compression import Case, cases
from hartlap_like.stats.rough import ledoit_wolf

from helpers import (
    EMCEE,
    LIKE,
    LineFit,
    assert_moments,
    command,
    load_chain,
    report,
    said,
    write_config,
)

RELEASED = ("--rough-estimator", "ledoit_wolf")
all_cases = cache(lambda: list(cases()))
THEORY = """
import numpy as np
from cobaya.theory import Theory

class Line(Theory):
    params = {"a": None, "b": None}

    def calculate(self, state, want_derived=True, **params):
        state["points"] = params["a"] * np.linspace(0.5, 3, 12) + params["b"]

    def get_points(self):
        return self.current_state["points"]
"""


def assert_same_span(path, expected):
    assert linalg.subspace_angles(np.loadtxt(path), expected).max() < 1e-5


@pytest.mark.parametrize("shape", [(30, 48), (200, 5)])
def test_ledoit_wolf_is_scikit_learns(shape, rng):
    rows = rng.normal(size=shape).cumsum(axis=1) * np.logspace(-9, 9, shape[1])
    sd = rows.std(axis=0)
    expected, _ = pytest.importorskip("sklearn.covariance").ledoit_wolf(rows / sd)
    np.testing.assert_allclose(ledoit_wolf(rows).matrix / np.outer(sd, sd), expected, atol=1e-12)


def test_the_new_config_moves_with_its_folder_and_keeps_the_halves_apart(rng, monkeypatch):
    line = LineFit(rng, p=60, n=40)
    Path("project").mkdir()
    monkeypatch.chdir("project")
    np.savetxt("sims.txt", line.simulations)
    config = line.write(simulations="sims.txt", extra={"sampler": {EMCEE: {"seed": 1}}})
    result = report("compress", config, "--output", "out", *RELEASED)
    design = np.column_stack([line.x, np.ones(60)])
    weights = np.linalg.solve(ledoit_wolf(line.simulations[20:]).matrix, design)
    assert_same_span(result["projection"], weights)
    assert result["widths"]["a"]["before"] is None

    new = result["config"]
    monkeypatch.chdir(Path.cwd().rename(Path.cwd().with_name("on the cluster")))
    cobaya.run(new)
    estimator = np.linalg.solve(weights.T @ design, weights.T)
    scale = (line.simulations[:20] @ estimator.T).std(axis=0, ddof=1)  # of a t with 19 dof
    points = load_chain("out/chains/compressed").samples[:, :2]
    assert_moments(points, estimator @ line.data, scale * np.sqrt(19 / 17), 10_000, 3.4)
    assert result["widths"]["a"]["after"] == pytest.approx(scale[0] * 1.027, rel=1e-3)
    assert "The compressed fit has no goodness of fit left" in said("check", new)
    assert "projection already" in command("compress", new, status=1)


def test_a_rough_covariance_keeps_every_simulation_and_a_theory_works(line):
    Path("line_theory.py").write_text(THEORY)
    np.savetxt("rough.txt", line.sigma)
    extra = {"theory": {"line_theory.Line": {"python_path": "."}}}
    nuisances = {"c": {"template": line.x**2}}
    config = line.write(
        model={"theory": "points"}, bin_range=[2, 12], marginalise=nuisances, extra=extra
    )
    result = report("compress", config, "--rough-covariance", "rough.txt")
    assert_same_span(
        result["projection"], np.linalg.solve(line.sigma[2:, 2:], np.vander(line.x[2:], 3))
    )
    assert yaml_load_file(result["config"])["likelihood"][LIKE]["n_sims"] == 40
    assert np.isfinite(cobaya.get_model(result["config"]).loglike([2, 1])[0])
    assert not result["warnings"]
    sys.modules.pop("line_theory")


def test_a_fiducial_point_that_is_far_off_is_warned_of_with_a_cure_that_works(line):
    np.savetxt("rough.txt", line.sigma)
    params = {
        "a": {"prior": {"min": 0, "max": 6}},
        "b": {"prior": {"min": -9, "max": 9}, "ref": [4, 0.1]},
    }
    words = (
        "compress",
        line.write(params=params, model="power_law"),
        "--rough-covariance",
        "rough.txt",
    )
    far = report(*words, *RELEASED)
    assert far["fiducial"] == pytest.approx({"a": 3, "b": 4})
    design = np.column_stack([line.x**4, line.x**4 * np.log(line.x)])
    assert_same_span(far["projection"], np.linalg.solve(line.sigma, design))
    (warning,) = far["warnings"]
    assert not report(*words)["warnings"]
    assert not report(*words, *RELEASED, *warning[warning.index("--fiducial") :].split())[
        "warnings"
    ]


def test_parameters_that_cannot_be_told_apart_are_named(line):
    templates = {"u": line.x, "v": np.ones(12), "w": -3 * line.x}
    params = dict.fromkeys(templates, {"prior": {"min": -9, "max": 9}})  # noqa: RUF024
    result = report("compress", line.write(params=params, model={"templates": templates}))
    assert (result["degenerate"], result["n_summaries"]) == (["u", "w"], 2)
    assert "cannot tell apart or do not constrain: u, w" in result["warnings"][0]
    assert result["widths"]["u"]["after"] is None
    assert result["widths"]["v"]["after"] > 0


def test_a_covariance_alone_cannot_be_split(line):
    info = line.info(simulations=None, covariance=line.s, n_sims=40)
    assert "--rough-covariance" in command("compress", write_config(info), status=1)


def test_a_rough_covariance_from_the_same_simulations_is_caught(rng):
    line = LineFit(rng, p=48, n=60)
    words = "compress", line.write(), "--rough-covariance", "rough.txt"
    np.savetxt("rough.txt", 3 * line.s, fmt="%.6g")
    assert "CONFIG's own simulations" in command(*words, status=1)
    np.savetxt("rough.txt", np.cov(line.simulations[1:].T))
    assert "smaller than the true covariance could give" in said(*words)


def test_a_constant_bin_is_named(line):
    line.simulations[:, 9] = 0
    assert "bins 9 are constant" in command("compress", line.write(), status=1)


@pytest.mark.parametrize("options", [{}, {"model": "power_law"}, {"extra_covariance": [0.01] * 60}])
def test_the_simulations_that_give_s_never_touch_the_projection(rng, options):
    line = LineFit(rng, p=60, n=54)
    priors = {"a": (0, 9), "b": stats.norm(1, 0.3)}

    def compressed():
        return hl.compress(line.experiment(priors=priors, **options)).experiment.dataset

    first = compressed()
    line.simulations[: first.n_sims] = rng.normal(size=(first.n_sims, 60))
    # Only the steps of the derivatives know of them.
    angles = linalg.subspace_angles(compressed().reduction.projection, first.reduction.projection)
    assert angles.max() < (1e-8 if "model" not in options else 1e-3)
    line.simulations[first.n_sims] += rng.normal(size=60)
    angles = linalg.subspace_angles(compressed().reduction.projection, first.reduction.projection)
    assert angles.max() > 0.01


@pytest.mark.long
@pytest.mark.parametrize(
    ("words", "limits"),
    [
        ("2 amplitudes", (1.04, 1.07)),
        ("Patchy, 8 templates", (1.04, 1.07)),
        ("tight priors", (1.05, 1.09)),
        ("Line", (1.07, 1.09)),
    ],
)
def test_compression_keeps_the_widths_with_60_and_with_30_simulations(
    words, limits, public_data, rng
):
    case = next(case for text, case in all_cases() if words in text)
    for n, limit in zip((60, 30), limits, strict=True):
        widths = np.mean([case.widths(n, rng) for _ in range(20)], axis=0)
        assert 0.99 < widths.mean() <= limit


@pytest.mark.long
def test_intervals_cover_when_each_trial_moves_its_fiducial_point(line):
    n = 24
    trials = 300
    experiment = line.experiment(model="power_law", priors={"a": (0, 9), "b": (-3, 3)})
    result = hl.coverage(experiment, n_sims=n, trials=trials, compress=True, corrections="matched")
    for entry in result.as_dict()["corrections"]["matched"]["params"].values():
        assert entry["coverage68"] == pytest.approx(
            0.683, abs=3.5 * (0.683 * 0.317 / trials) ** 0.5
        )


def test_directions_that_priors_or_other_data_pin_down_get_no_summary(rng):
    toy = Toy(48, 10, rng)
    info = toy.info(30, widths=[0.1] * 8)
    other = {"mean": np.zeros(8), "cov": np.diag(toy.errors[2:] / 10) ** 2}
    with_data = toy.info(30)
    with_data["likelihood"]["gaussian"] = other | {"input_params": toy.names[2:]}
    for number, source in enumerate((info, with_data)):
        result = hl.compress(source, output=f"out{number}").as_dict()
        assert (result["n_summaries"], result["n_pinned"]) == (2, 8)
        written = yaml_load_file(result["config"])["likelihood"]["like0"]["n_params"]
        calibrated = hl.calibrate(result["config"]).as_dict()["likelihoods"]["like0"]["n_params"]
        assert 1.8 < written == pytest.approx(calibrated, abs=0.011)
        assert result["widths"]["c9"]["after"] == pytest.approx(toy.errors[9] / 10, rel=0.03)


def test_several_likelihoods_are_each_compressed_together_or_in_turn(rng):
    info = Toy(48, 3, rng).info(30, 40)
    result = hl.compress(info, output="both").as_dict()
    rows = result["likelihoods"].values()
    assert [(row["n_sims"], row["n_summaries"]) for row in rows] == [(15, 3), (20, 3)]
    assert sum(row["n_params"] for row in rows) == pytest.approx(3, abs=0.011)
    first = hl.compress(info, likelihood="like0", output="first").as_dict()["config"]
    second = hl.compress(first, output="second").as_dict()
    assert list(second["likelihoods"]) == ["like1"]
    for config in (result["config"], second["config"]):
        assert np.isfinite(cobaya.get_model(config).loglike([0, 0, 0])[0])


def test_an_analytic_covariance_may_compete(rng):
    basis = rng.normal(size=(40, 40))
    sigma = basis @ basis.T + np.eye(40)
    design = rng.normal(size=(2, 40))
    case = Case(design, sigma)
    experiment = case.experiment(simulations=case.draw(36, rng))
    good, bad = (
        hl.compress(experiment, rough_covariance=rough, rough_estimator="auto").as_dict()
        for rough in (3 * sigma, np.linalg.inv(sigma))
    )
    assert good["rough_covariance"] == pytest.approx({"the matrix given": 1}, abs=0.01)
    assert "the matrix given" not in bad["rough_covariance"]


def test_a_bend_gets_a_summary_and_a_false_mode_a_warning(rng):
    x = np.linspace(0, 3, 40)

    def compressed(noise, prior):
        data, *simulations = np.sin(4 * x) + noise * rng.normal(size=(61, 40))
        options = {"model": lambda x, w: np.sin(w * x), "priors": {"w": prior}}
        return hl.compress(
            hl.Experiment(x=x, data=data, simulations=simulations, **options)
        ).as_dict()

    faint = compressed(0.5, (3, 5))
    sharp = compressed(0.01, (3.8, 4.2))
    wide = compressed(0.01, (0, 8))
    assert (faint["n_summaries"], faint["n_bends"]) == (2, 1)
    assert (sharp["n_summaries"], sharp["warnings"]) == (1, [])
    assert sharp["fiducial"] == sharp["best_fit"] == pytest.approx({"w": 4}, abs=0.01)
    assert "false mode at w = " in wide["warnings"][0]


@pytest.mark.long
def test_the_p_value_of_the_uncompressed_data_is_uniform(rng):
    def fit(bump, **options):
        line = LineFit(rng, p=30, n=18)
        line.data[::2] += bump
        return hl.compress(line.experiment(**options), rough_estimator="ledoit_wolf").as_dict()

    ranks = [round(10 * fit(0)["fit"]["p_value"]) for _ in range(300)]
    assert stats.chisquare(np.bincount(ranks, minlength=11)[1:]).pvalue > 1e-3


def test_a_poor_fit_to_the_uncompressed_data_is_warned_of(rng):
    def fit(bump, **options):
        line = LineFit(rng, p=30, n=18)
        line.data[::2] += bump
        return hl.compress(line.experiment(**options), rough_estimator="ledoit_wolf").as_dict()

    bad = fit(1.0)
    assert bad["fit"] == {"p_value": 0.1, "resolution": 0.1}
    assert "fits the uncompressed data of experiment poorly" in bad["warnings"][0]
    assert not fit(1.0, extra_covariance=np.ones(30))["warnings"]


def test_without_simulations_the_p_value_is_checks(line):
    experiment = line.experiment(simulations=None, covariance=line.s, n_sims=40)
    p_value = hl.compress(experiment, rough_covariance=line.sigma).as_dict()["fit"]["p_value"]
    assert p_value == pytest.approx(hl.check(experiment).as_dict()["fit"]["p_value"])


def test_many_likelihoods_do_not_all_leave_a_parameter_to_each_other(rng):
    blocks = {}
    for number in range(8):
        line = LineFit(rng, p=20, n=30)
        nuisances = {f"t{i}": {"template": np.cos(5 * i * line.x)} for i in (1, 2, 3)}
        blocks[f"like{number}"] = line.info(marginalise=nuisances)["likelihood"][LIKE] | {
            "class": LIKE
        }
    result = hl.compress(line.info() | {"likelihood": blocks}).as_dict()
    assert [row["n_summaries"] for row in result["likelihoods"].values()] == [5] * 8


def test_a_prior_of_any_shape_holds_the_fiducial_point_and_a_conflict_shows(line):
    def compressed(prior, **options):
        return hl.compress(line.experiment(priors={"a": (0, 9), "b": prior}, **options)).as_dict()

    weak = compressed(stats.lognorm(0.01, scale=1.5), model="power_law", covariance_scale=900)
    assert weak["fiducial"]["b"] == pytest.approx(1.5, abs=0.02)
    assert "poorly" in compressed(stats.norm(4, 0.001))["warnings"][0]
    assert compressed(stats.cauchy(1, 0.01))["n_summaries"] == 2


@pytest.mark.long
def test_the_fiducial_point_is_not_a_local_minimum_that_fits_well_enough(rng):
    x = np.linspace(0, 2, 100)

    def bump(x, a, m):
        return a * np.exp(-(((x - m) / 0.1) ** 2))

    for _ in range(4):
        data, *simulations = bump(x, 0.6, 0.3) + 0.25 * rng.normal(size=(41, 100))
        options = {"model": bump, "priors": {"a": (-2, 2), "m": (0, 2)}}
        result = hl.compress(hl.Experiment(x=x, data=data, simulations=simulations, **options))
        assert result.as_dict()["fiducial"]["m"] == pytest.approx(0.3, abs=0.1)


def test_nine_simulations_are_compressed_with_ledoit_wolf(line):
    result = hl.compress(line.experiment(n_sims=9, correction="hartlap")).as_dict()
    assert (result["n_sims"], result["rough_covariance"]) == (5, {"Ledoit-Wolf": 1})


def test_coverage_warns_that_a_noisy_truth_overstates_widths(line):
    result = hl.coverage(line.experiment(), compress=True, trials=2).as_dict()
    assert "widths are overstated" in result["warnings"][0]
