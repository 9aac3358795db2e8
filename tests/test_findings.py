"""There is one kind of warning. It reaches the log and every result, in its reader's words."""

import ast
import re

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from hartlap_like.audience import FLAGS, word_for_audience
from hartlap_like.findings import catalogue

from helpers import EMCEE, TOP, command, long, report, said

SOURCES = {
    path.relative_to(TOP / "hartlap_like").as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in (TOP / "hartlap_like").rglob("*.py")
}
# The keywords of each study, and its flags.
STUDIES = {
    "sample": ({"ess": 300, "seed": 1}, None),
    "check": ({}, ""),
    "coverage": ({"trials": 5}, "--trials 5"),
    "fit_mocks": ({"n_mocks": 5}, "--n-mocks 5"),
    "shifts": ({"x_max": 2}, "--x-max 2"),
    "profile": ({"params": "a"}, "--params a"),
    "calibrate": ({}, ""),
    "compress": ({}, ""),
    "forecast": ({}, ""),
    "significance": ({"null": {"a": 0}}, "--null a=0"),
    "cite": ({}, ""),
    "report": ({}, ""),
    "compare": ({"corrections": "matched"}, "--corrections matched"),
}
SAMPLING = ("compare", "report")


def calls_of(name):
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and re.search(rf"{name}$", ast.unparse(node.func)):
                yield path, node


def test_the_catalogue_has_exactly_the_codes_that_are_used():
    # A call without arguments by position reads back a finding that a chain has stored.
    used = {call.args[0].value for _, call in calls_of("Finding") if call.args}
    assert used == set(catalogue())


def test_nothing_else_logs_a_warning():
    assert {path for path, _ in calls_of("(warning|warn)")} == {"findings.py"}


def test_every_flag_that_a_message_names_is_known():
    texts = [entry.advice for entry in catalogue().values()]
    for path, tree in SOURCES.items():
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        constants = {node for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        if not path.startswith("cli/"):
            texts += [str(node.value) for node in constants - docstrings]
    named = set(re.findall(r"(?<![\w-])--([a-z][a-z-]*[a-z])", " ".join(texts)))
    assert named == set(FLAGS)


@pytest.mark.parametrize("name", ["mocks--force.txt", "./--output", "--truth.txt", "--truthful"])
def test_a_users_file_name_stays_as_it_is(name):
    assert word_for_audience(f"there is no file {name}") == f"there is no file {name}"


@pytest.mark.parametrize("study", [long(name) if name in SAMPLING else name for name in STUDIES])
@pytest.mark.parametrize("front_end", ["experiment", "info"])
def test_a_failed_mock_is_logged_and_in_every_result(study, front_end, line, caplog):
    line.simulations[3] *= 30
    subject = getattr(line, front_end)(correction="matched")
    result = getattr(hl, study)(subject, **STUDIES[study][0])
    (warning,) = [text for text in result.as_dict()["warnings"] if "[failed-simulation]" in text]
    assert warning.startswith("[failed-simulation] Simulation row 3 is")
    assert "[failed-simulation]" in str(result)
    assert warning in caplog.text


@pytest.mark.parametrize(
    "study", [long(name) if name == "report" else name for name in STUDIES if name != "sample"]
)
def test_a_failed_mock_is_in_the_json_of_every_command(study, line):
    line.simulations[3] *= 30
    config = line.write(extra={"sampler": {EMCEE: {"ess": 300, "seed": 1}}})
    warnings = report(study.replace("_", "-"), config, *STUDIES[study][1].split())["warnings"]
    assert sum(text.startswith("[failed-simulation] Simulation row 3 is") for text in warnings) == 1


@pytest.mark.parametrize("front_end", ["experiment", "info"])
def test_a_chain_keeps_what_its_set_up_found(front_end, line):
    line.simulations[3] *= 30
    subject = getattr(line, front_end)(correction="matched")
    hl.sample(subject, ess=200, seed=1, output="run")
    hl.sample(subject, ess=400, seed=1, output="run", resume=True)
    reweighted = hl.reweight("run", correction="hartlap", output=".")
    assert reweighted.as_dict()["warnings"][0].startswith("[failed-simulation] Simulation row 3")
    warnings = hl.compare(chains=["run", "run.post.hartlap"]).as_dict()["warnings"]
    assert sum("Simulation row 3" in text for text in warnings) == 2


def test_a_finding_names_its_likelihood_among_several(line):
    failed = line.simulations * np.where(np.arange(line.n) == 3, 30, 1)[:, None]
    both = [line.experiment(), line.experiment(simulations=failed)]
    (warning,) = hl.forecast(both).as_dict()["warnings"]
    assert warning.startswith("[failed-simulation] experiment_1: Simulation row 3 is")


def test_check_does_not_say_use_it_beside_a_warning(line):
    experiment = line.experiment(data=line.simulations[0], correction="matched", bin_range=[0, 4])
    result = hl.check(experiment).as_dict()
    assert "[data-among-simulations]" in result["warnings"][0]
    assert "use it" not in result["recommendation"]


@pytest.mark.parametrize("front_end", ["experiment", "info"])
def test_a_sample_says_that_its_correction_covers_too_little(front_end, line):
    result = hl.sample(getattr(line, front_end)(), ess=300, seed=1)
    (warning,) = result.as_dict()["warnings"]
    held = hl.predicted_coverage("hartlap", n_sims=line.n, n_bins=line.p, n_params=2)
    assert f"is {held:.1%}" in warning


def test_python_is_told_of_keywords_and_the_shell_of_flags(line):
    with pytest.raises(hl.InputError, match=r"^`truth` a = 99 is outside"):
        hl.coverage(line.info(), truth={"a": 99})
    assert "--truth a = 99 is outside" in command(
        "coverage", line.write(), "--truth", "a=99", status=1
    )


def test_python_is_told_of_functions_and_the_shell_of_commands(line):
    experiment = line.experiment(priors={"a": stats.norm(2, 1), "b": None}, correction="matched")
    assert "`hartlap_like.calibrate`" in hl.cite(experiment).as_dict()["warnings"][0]
    params = {"a": {"prior": {"dist": "norm", "loc": 2, "scale": 1}}, "b": {"prior": [-9, 9]}}
    assert "`hartlap-like calibrate`" in said(
        "cite", line.write(params=params, correction="matched")
    )
