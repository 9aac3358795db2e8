"""What version 0.1 offered and wrote still works. tests/stored holds both, as it left them."""

import shutil
from functools import reduce
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from scipy import linalg

import hartlap_like

from helpers import EMCEE, TOP, command, report

STORED = TOP / "tests/stored/release_0_1"
RELEASED = yaml_load_file(str(STORED / "interface.yaml"))


def test_names_and_defaults():
    assert all(callable(getattr(hartlap_like, name)) for name in RELEASED["names"])
    for component, options in RELEASED["options"].items():
        assert options.items() <= getattr(hartlap_like, component).get_defaults().items()


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_flags(name, capsys):
    with pytest.raises(SystemExit):
        hartlap_like.commands.main([name, "--help"])
    words = capsys.readouterr().out.split()
    assert [flag for flag in RELEASED["flags"][name] if flag not in words] == []


@pytest.mark.parametrize("line", RELEASED["json_keys"])
def test_json_keys(line, examples):
    result = report(*line.split())
    for path in RELEASED["json_keys"][line]:
        *above, key = path.split("/")
        assert key in reduce(dict.get, above, result)
    assert result["format_version"] == 1


def test_a_stored_projection_gives_its_likelihood_and_can_be_made_again(examples, monkeypatch):
    shutil.copytree(STORED, "small")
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
