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

from helpers import EMCEE, TOP, assert_moments, chain_bytes, command, load_chain, report

FIRST, SECOND = (TOP / f"tests/stored/release_0_{minor}" for minor in (1, 2))
RELEASES = [yaml_load_file(str(folder / "interface.yaml")) for folder in (FIRST, SECOND)]


def released(part):
    return [item for release in RELEASES for item in release.get(part, {}).items()]


def test_names_and_defaults():
    assert all(callable(getattr(hartlap_like, n)) for each in RELEASES for n in each["names"])
    for component, options in released("options"):
        assert options.items() <= getattr(hartlap_like, component).get_defaults().items()
    for component, names in released("options_without_default"):
        assert set(names) <= set(getattr(hartlap_like, component).get_annotations())


@pytest.mark.parametrize(("name", "keywords"), released("keywords"))
def test_keywords_and_their_order(name, keywords):
    function = reduce(getattr, name.split("."), hartlap_like)
    assert [key for key in inspect.signature(function).parameters if key in keywords] == keywords


@pytest.mark.parametrize(("name", "flags"), released("flags"))
def test_flags(name, flags, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(flags) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(("line", "paths"), released("json_keys"))
def test_json_keys(line, paths, examples):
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


def test_files_that_name_a_class_by_its_module(examples):
    shutil.copytree(SECOND, ".", dirs_exist_ok=True)
    longer = {"sampler": {EMCEE: {"max_steps": 10_000}}}
    assert cobaya.run("calibrated.yaml", override=longer)[1].converged
    # Cobaya resumes an `external` class only with `allow_changes`, as it did then.
    flags = {"resume": True, "allow_changes": True, "override": longer}
    resumed = cobaya.run("runs/by_class.input.yaml", output="runs/by_class", **flags)
    assert resumed[1].converged
    assert report("reweight", "runs/by_class", "--correction", "none")["ess"] > 100


def test_a_stored_projection_gives_its_likelihood_and_can_be_made_again(examples, monkeypatch):
    shutil.copytree(FIRST, "small")
    monkeypatch.setenv("FOLDER", str(Path.cwd()))
    model = cobaya.get_model("small/compressed.yaml")
    assert model.loglike([1.9, 1.4])[0] == pytest.approx(-4.210451579928826, rel=1e-12)
    flags = "--fiducial", "a=2", "b=1.5", "--rough-estimator", "ledoit_wolf"
    command("compress", "yaml/power_law_hartlap.yaml", *flags, "--output", "new")
    old, new = (np.loadtxt(f"{folder}/projection.txt") for folder in ("small", "new"))
    assert linalg.subspace_angles(old, new).max() < 1e-4


def test_the_stored_state_keeps_its_names(examples):
    cobaya.run("yaml/line_hartlap.yaml", override={"sampler": {EMCEE: {"ess": 300}}})
    stored = np.load(TOP / "tests/stored/format_1/line_hartlap.state.npz")
    assert set(stored) <= set(np.load("chains/line_hartlap.state.npz"))
