"""What each release offered and wrote still works. tests/stored holds both, as it left them."""

import inspect
import shutil
from functools import reduce
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from scipy import linalg, stats

import hartlap_like
from hartlap_like.cli import main

from helpers import EMCEE, LIKE, TOP, assert_moments, chain_bytes, command, load_chain, report

FIRST, SECOND, THIRD = (TOP / f"tests/stored/release_0_{minor}" for minor in (1, 2, 3))
RELEASES = [yaml_load_file(str(folder / "interface.yaml")) for folder in (FIRST, SECOND, THIRD)]


def released(part):
    return [item for release in RELEASES for item in release.get(part, {}).items()]


def test_released_names_still_exist():
    assert all(callable(getattr(hartlap_like, n)) for release in RELEASES for n in release["names"])


def test_released_options_keep_their_defaults():
    for component, options in released("options"):
        assert options.items() <= getattr(hartlap_like, component).get_defaults().items()
    for component, names in released("options_without_default"):
        assert set(names) <= set(getattr(hartlap_like, component).get_annotations())


@pytest.mark.parametrize(("name", "keywords"), released("keywords"))
def test_released_keywords_keep_their_order(name, keywords):
    function = reduce(getattr, name.split("."), hartlap_like)
    assert [key for key in inspect.signature(function).parameters if key in keywords] == keywords


@pytest.mark.parametrize(("name", "flags"), released("flags"))
def test_released_flags_still_exist(name, flags, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.split())


@pytest.fixture
def third_release():
    """The inputs, data and runs of release 0.3, in the working folder."""
    shutil.copytree(THIRD, ".", dirs_exist_ok=True)
    shutil.copy(SECOND / "ripple.py", ".")


@pytest.mark.long
@pytest.mark.parametrize(("line", "paths"), released("json_keys"))
def test_released_json_keys_still_exist(line, paths, examples, third_release):
    if "chains/line_hartlap" in line:
        shutil.copytree(TOP / "tests/stored/format_1", "chains")
    result = report(*line.split())
    for path in paths:
        *above, key = path.split("/")
        assert key in reduce(dict.get, above, result)
    assert result["format_version"] == 1


def ripple_by_quadrature():
    """The mean and sd of size and level in slow.yaml."""
    size, angle = np.meshgrid(np.linspace(1, 3, 300), np.linspace(-1, 1, 300))
    model = size[..., None] * np.sin(np.linspace(0, 5, 6) + angle[..., None])
    chi2 = np.sum((model - [0.2, 1.7, 1.7, 0.1, -1.6, -1.8]) ** 2, axis=-1) / 0.09
    density = (1 + chi2 / 39) ** -20 / size * stats.norm.pdf(size, 2, np.sqrt(1.25))
    mean = np.average(size, weights=density)
    variance = np.average((size - mean) ** 2, weights=density)
    return [mean, 0.8 * mean + 0.4], np.sqrt([variance, 0.64 * variance + 0.2])


@pytest.mark.long
@pytest.mark.parametrize("stage", ["maximising", "learning", "sampling", "finished"])
def test_a_slow_run_that_was_killed_at_any_stage_resumes(stage):
    shutil.copytree(SECOND, ".", dirs_exist_ok=True)
    root = f"runs/{stage}"
    stored = chain_bytes(root) if stage == "finished" else [b""] * 4
    changes = {"sampler": {EMCEE: {"ess": 300}}}
    products = cobaya.run("slow.yaml", output=root, resume=True, override=changes)[1].products()
    assert products["converged"]
    assert products["calls"]["ripple.Ripple"] < 3 * 300
    assert all(map(bytes.startswith, chain_bytes(root), stored))
    chain = load_chain(root)
    assert_moments(np.transpose([chain["size"], chain["level"]]), *ripple_by_quadrature(), 300)


def test_files_that_name_a_class_by_its_module_still_run(examples):
    shutil.copytree(SECOND, ".", dirs_exist_ok=True)
    longer = {"sampler": {EMCEE: {"max_steps": 10_000}}}
    assert cobaya.run("calibrated.yaml", override=longer)[1].converged
    # Cobaya resumes an `external` class only with `allow_changes`, as it did then.
    flags = {"resume": True, "allow_changes": True, "override": longer}
    resumed = cobaya.run("runs/by_class.input.yaml", output="runs/by_class", **flags)
    assert resumed[1].converged
    assert report("reweight", "runs/by_class", "--correction", "none")["ess"] > 100


def test_a_stored_projection_gives_its_likelihood(examples, monkeypatch):
    shutil.copytree(FIRST, "small")
    monkeypatch.setenv("FOLDER", str(Path.cwd()))
    model = cobaya.get_model("small/compressed.yaml")
    assert model.loglike([1.9, 1.4])[0] == pytest.approx(-4.210451579928826, rel=1e-12)


def test_a_stored_projection_can_be_made_again(examples):
    shutil.copytree(FIRST, "small")
    flags = "--fiducial", "a=2", "b=1.5", "--rough-estimator", "ledoit_wolf"
    command("compress", "yaml/power_law_hartlap.yaml", *flags, "--output", "new")
    old, new = (np.loadtxt(f"{folder}/projection.txt") for folder in ("small", "new"))
    assert linalg.subspace_angles(old, new).max() < 1e-4


def test_the_stored_state_keeps_its_names(examples):
    cobaya.run("yaml/line_hartlap.yaml", override={"sampler": {EMCEE: {"ess": 300}}})
    stored = np.load(TOP / "tests/stored/format_1/line_hartlap.state.npz")
    assert set(stored) <= set(np.load("chains/line_hartlap.state.npz"))


def stored_rows(root):
    return np.vstack([np.loadtxt(f"{root}.{number}.txt") for number in range(1, 5)])


def checkpoint(root):
    return yaml_load_file(f"{root}.checkpoint")["sampler"][EMCEE]


def assert_continued(root, old_bytes, ess):
    """The run has reached that ESS by adding rows to those that it had."""
    assert checkpoint(root)["converged"]
    assert checkpoint(root)["ess"] >= ess
    for new, old in zip(chain_bytes(root), old_bytes, strict=True):
        assert new.startswith(old)
        assert len(new) > len(old) > 0


def resume(name, ess=500):
    """Resume a Cobaya run of release 0.3, and return the sampler's products."""
    root = f"runs/{name}"
    old_bytes = chain_bytes(root)
    longer = {"sampler": {EMCEE: {"ess": ess}}}
    _, sampler = cobaya.run(f"{name}.yaml", output=root, resume=True, override=longer)
    assert_continued(root, old_bytes, ess)
    return sampler.products()


def test_a_finished_run_resumes_and_renews_its_evidence(third_release):
    old = yaml_load_file("runs/plain.logZ")
    resume("plain")
    new = yaml_load_file("runs/plain.logZ")
    assert new["logZ"] != old["logZ"]
    assert new["logZ"] == pytest.approx(old["logZ"], abs=4 * old["logZstd"])
    best_fit = load_chain("runs/plain").getBestFit()
    assert best_fit.logLike == pytest.approx(16.2614, abs=1e-3)


def test_a_run_with_a_derived_function_resumes(third_release):
    resume("derived")
    chain = load_chain("runs/derived")
    np.testing.assert_allclose(chain["total"], chain["a"] + chain["b"], atol=1e-6)


def test_a_run_with_a_wall_resumes(third_release):
    resume("wall")
    assert load_chain("runs/wall")["a"].max() <= 2.1


def test_a_killed_run_with_marginalised_amplitudes_resumes(third_release):
    assert not checkpoint("runs/killed")["converged"]
    journal = Path("runs/killed.calls.0").read_bytes()
    products = resume("killed", ess=200)
    assert products["calls"]["ripple.Ripple"] < 3 * 200
    assert Path("runs/killed.calls.0").read_bytes().startswith(journal)


def test_an_emulator_under_a_surrogate_resumes(third_release):
    journal = Path("runs/emulator.calls.0").read_bytes()
    products = resume("emulator", ess=200)
    assert products["calls"][LIKE] < 3 * 200
    assert Path("runs/emulator.calls.0").read_bytes().startswith(journal)


def test_a_run_of_experiments_resumes(third_release):
    x, data = np.loadtxt("data/line.txt", unpack=True)
    shared = {
        "x": x,
        "data": data,
        "simulations": "data/simulations.txt",
        "model": "line",
        "priors": dict.fromkeys("ab", (-10, 10)),
    }
    halves = [hartlap_like.Experiment(**shared, bin_range=bins) for bins in ((0, 6), (6, 12))]
    root = "runs/experiments"
    old_bytes = chain_bytes(root)
    hartlap_like.sample(halves, ess=400, n_walkers=8, seed=1, output=root, resume=True)
    assert_continued(root, old_bytes, 400)


@pytest.mark.parametrize("name", ["plain", "derived", "wall", "killed", "emulator", "experiments"])
def test_compare_reads_a_stored_run(name, third_release):
    root = f"runs/{name}"
    rows = stored_rows(root)
    params = hartlap_like.compare(chains=root).as_dict()["chains"][name]["params"]
    means = [param["mean"] for param in params.values()]
    columns = rows[:, [2, 3, 5]] if name == "derived" else rows[:, 2:4]
    assert means == pytest.approx(np.average(columns, weights=rows[:, 0], axis=0))


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("plain", "$p = 12$"),
        ("derived", "$p = 12$"),
        ("wall", "$p = 12$"),
        ("killed", "$p = 6$"),
        ("emulator", "8 bins"),
    ],
)
def test_cite_reads_a_stored_run(name, phrase, third_release):
    assert phrase in hartlap_like.cite(f"runs/{name}").text


@pytest.mark.parametrize("name", ["plain", "derived", "wall", "experiments"])
def test_reweight_reads_a_stored_run(name, third_release):
    root = f"runs/{name}"
    rows = stored_rows(root)
    result = hartlap_like.reweight(root, correction="sellentin_heavens").as_dict()
    slope = result["params"]["a"]
    assert slope["old_mean"] == pytest.approx(np.average(rows[:, 2], weights=rows[:, 0]))
    assert slope["mean"] == pytest.approx(slope["old_mean"], abs=0.2 * slope["old_sd"])
    assert slope["sd"] != slope["old_sd"]


def test_the_output_of_compress_gives_its_likelihood_and_can_be_sampled(third_release):
    config = "compressed/compressed.yaml"
    model = cobaya.get_model(config)
    assert model.loglike([1.9, 1.2])[0] == pytest.approx(-2.543580853460818, rel=1e-10)
    assert "$p = 2$ summaries" in hartlap_like.cite(config).text
    assert cobaya.run(config)[1].converged
