import sys
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from scipy import linalg

from hartlap_like.studies.methods.summaries import ledoit_wolf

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
    result = report("compress", config, "--output", "out")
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


def test_the_fiducial_point_and_the_warning_when_it_is_far_off(line):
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
    far = report(*words)
    assert far["fiducial"] == pytest.approx({"a": 3, "b": 4})
    design = np.column_stack([line.x**4, line.x**4 * np.log(line.x)])
    assert_same_span(far["projection"], np.linalg.solve(line.sigma, design))
    (warning,) = far["warnings"]
    assert not report(*words, *warning[warning.index("--fiducial") :].split())["warnings"]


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
