"""A function's result is its command's table, JSON and figure."""

import dataclasses
import inspect
import json
import logging
import math
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import hartlap_like as hl
from hartlap_like.cli.parser import build_parser
from hartlap_like.stats.p_values import PValue
from hartlap_like.studies.blocks import p_value_text

from helpers import EMCEE, LIKE, command, report

CALLS = {
    "check": ("run.yaml", {}),
    "coverage": (
        "run.yaml --trials 20 --corrections matched",
        {"trials": 20, "corrections": "matched"},
    ),
    "compress": ("run.yaml --fiducial a=2", {"fiducial": {"a": 2}}),
    "fit-mocks": ("run.yaml --truth a=2 --n-mocks 9", {"truth": {"a": 2}, "n_mocks": 9}),
    "shifts": ("run.yaml --x-max 2 2.5", {"x_max": [2, 2.5]}),
    "profile": ("run.yaml --params a b", {"params": ["a", "b"]}),
    "calibrate": ("run.yaml", {}),
    "compare": ("run.yaml --corrections none", {"corrections": ["none"]}),
    "report": ("run.yaml --params a", {"params": ["a"]}),
    "plan": ("--n-bins 9 --n-params 2", {"n_bins": 9, "n_params": 2}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_function_writes_nothing_and_gives_a_frozen_result_in_every_form(name, line):
    line.write(extra={"sampler": {EMCEE: {"ess": 1200, "seed": 1}}})
    _, keywords = CALLS[name]
    study = getattr(hl, name.replace("-", "_"))
    handlers = list(logging.root.handlers)
    config = [] if name == "plan" else ["run.yaml"]
    result = study(*config, **keywords)
    assert [path.name for path in Path().iterdir()] == ["run.yaml"]
    assert logging.root.handlers == handlers
    assert "<table>" in result._repr_html_()
    assert json.loads(json.dumps(result.as_dict())) == result.as_dict()
    assert name in ("plan", "compress", "calibrate") or isinstance(result.figure(), Figure)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_sims = 3


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_command_gives_what_its_function_gives(name, line):
    line.write(extra={"sampler": {EMCEE: {"ess": 1200, "seed": 1}}})
    flags, keywords = CALLS[name]
    study = getattr(hl, name.replace("-", "_"))
    config, folder = (
        (["run.yaml"], {"output": "out", "force": True}) if name != "plan" else ([], {})
    )
    words = [name, *flags.split()]
    if folder:
        words += ["--output", "out", "--force"]
    written = study(*config, **keywords, **folder)
    assert report(*words) == written.as_dict()
    assert command(*words) == f"{written}\n"
    parsed = set(vars(build_parser().parse_args(words))) - {"command", "json"}
    assert parsed == set(inspect.signature(study).parameters)


def test_an_experiment_and_a_cobaya_input_give_the_same_results(line):
    for study in (hl.check, hl.compress, lambda source: hl.coverage(source, trials=30)):
        plain, named = (
            repr(study(subject).as_dict()) for subject in (line.experiment(), line.info())
        )
        assert plain == named.replace(LIKE, "experiment")


def test_users_text_is_escaped_in_a_notebook(line):
    result = hl.check(line.experiment(marginalise={"<b>": {"template": line.x**2}}))
    assert "&lt;b&gt; = " in result._repr_html_()


def test_a_tiny_p_value_that_rounds_up_to_ten_carries_into_its_exponent():
    assert p_value_text(PValue(math.log(9.99) - 400 * math.log(10))) == "1.0e-399"


def test_compare_takes_an_experiments_derived_parameter(line):
    experiment = line.experiment(derived={"total": lambda a, b: a + b})
    chains = hl.compare(experiment, corrections="none", params=["a", "total"]).as_dict()["chains"]
    total = chains["none"]["params"]["total"]
    assert total["mean"] == pytest.approx(line.solution()[0].sum(), abs=0.1 * total["sd"])
