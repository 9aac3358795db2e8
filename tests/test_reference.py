"""The docstrings, from which the reference is made, are complete and true to the code."""

import inspect
import re
import shutil
from importlib import import_module

import pytest
from cobaya.yaml import yaml_load

import hartlap_like as hl
from hartlap_like.bibliography import references
from hartlap_like.cli.parser import build_parser
from hartlap_like.io.loading import OPTIONS

from helpers import TOP, long, report
from suites import Suite

COMPONENTS = ["HartlapLikelihood", "CorrectedLikelihood", "Emcee"]
REFERENCE = "".join(
    (TOP / f"docs/reference/{page}.md").read_text() for page in ("python", "results")
)


def in_the_reference():
    """The name and the object of everything that it lists."""
    pattern = r"\.\. auto\w+:: ([\w.]+)(?:\(\))?\n(?: +:members: (.*))?"
    for path, members in re.findall(pattern, REFERENCE):
        module, _, name = path.rpartition(".")
        owner = getattr(import_module(module or "hartlap_like"), name)
        yield name, owner
        yield from ((f"{name}.{m}", getattr(owner, m)) for m in re.findall(r"\w+", members))


LISTED = dict(in_the_reference())
CALLED = [n for n, member in LISTED.items() if inspect.isroutine(member)] + [
    "Experiment",
    "LogLikelihood",
]


def section(documented, title):
    match = re.search(
        rf"^{title}\n-+\n(.*?)(?=\n\n\w[\w ]*\n-+\n|\Z)", inspect.getdoc(documented), re.M | re.S
    )
    return match[1] if match else ""


def test_the_reference_lists_every_public_name_and_every_result():
    commands = build_parser().format_help().partition("COMMAND\n")[2]
    results = {
        f"{name.title().replace('-', '')}Result"
        for name in re.findall(r"^    ([\w-]+)\s", commands, re.M)
    }
    assert len(results) > 10
    assert set(hl.__all__) | results <= set(LISTED)


@pytest.mark.parametrize("name", CALLED)
def test_parameters_and_returns_are_described(name):
    documented = LISTED[name]
    parameters = [p for n, p in inspect.signature(documented).parameters.items() if n != "self"]
    described = re.findall(r"^\**(\w+) : \S.*\n {4}\S", section(documented, "Parameters"), re.M)
    assert described == [parameter.name for parameter in parameters]
    assert all(parameter.annotation is not parameter.empty for parameter in parameters)
    assert inspect.isclass(documented) or section(documented, "Returns")
    if "." not in name:
        assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters)
        assert ">>> " in section(documented, "Examples")


def test_an_experiment_names_every_option():
    assert set(OPTIONS) <= set(inspect.signature(hl.Experiment).parameters)


@pytest.mark.parametrize("name", COMPONENTS)
def test_cobaya_doc_prints_every_option_with_its_default(name):
    component = getattr(hl, name)
    defaults = yaml_load(component.get_associated_file_content(".yaml"))
    options = {*defaults, *vars(component)["__annotations__"]}
    options -= {"as_run", "sampler_type", "supports_periodic_params"}
    printed = yaml_load(component.get_defaults(return_yaml=True, yaml_expand_defaults=False))
    assert set(printed) - {"python_path"} == options
    assert printed == {option: defaults.get(option) for option in printed}
    for option, (kind, _) in component.documented_options().items():
        if defaults.get(option) is not None:
            assert yaml_load(f"it: {kind.partition('default ')[2]}")["it"] == defaults[option]


def test_a_subclass_keeps_its_own_description_and_references(tmp_path, monkeypatch):
    (tmp_path / "survey").mkdir()
    (tmp_path / "survey/__init__.py").write_text(
        "from hartlap_like import HartlapLikelihood as Base\n"
        "class Cited(Base):\n    'Our survey.'\n    bibtex_file = 'ours.bibtex'\n"
        "class Plain(Base):\n    pass\n"
    )
    (tmp_path / "survey/ours.bibtex").write_text("@misc{ours,\n year = 1\n}")
    monkeypatch.syspath_prepend(tmp_path)
    survey = import_module("survey")
    assert (survey.Cited.get_desc(), survey.Cited.get_bibtex()[:11]) == (
        "Our survey.",
        "@misc{ours,",
    )
    assert survey.Plain.get_bibtex() == references()["Hartlap:2006kj"]
    options = {"external": survey.Cited, "data": [1], "covariance": [1], "n_sims": 9}
    options |= {"model": {"templates": {"a": [1]}}}
    citation = hl.cite({"likelihood": {"survey": options}, "params": {"a": {"prior": [0, 2]}}})
    assert r"\texttt{survey} \citep{ours}" in citation.text
    assert "@misc{ours," in citation.bibtex


def paths_in(value, above=()):
    if not (isinstance(value, dict) and value):
        return [above]
    return [path for key, item in value.items() for path in paths_in(item, (*above, key))]


def assert_keys_are_documented(result, found):
    """Each key once, and none that is not there."""
    terms = re.findall(r"^`.*", section(LISTED[result], "Notes"), re.M)
    keys = ["format_version", "warnings", *re.findall(r"`([\w.]+)`", " ".join(terms))]
    assert len(keys) == len(set(keys))

    def matches(key, path):
        pairs = zip(key.split("."), path, strict=False)
        return all(part in (step, "NAME", "PARAM") for part, step in pairs)

    paths = paths_in(found)
    assert [path for path in paths if not any(matches(key, path) for key in keys)] == []
    assert [key for key in keys if not any(matches(key, path) for path in paths)] == []


@pytest.mark.parametrize(
    "line",
    [
        "plan --n-bins 30 --n-params 2 --n-sims 33",
        "simulate",
        "forecast yaml/line_hartlap.yaml",
        "cite yaml/line_hartlap.yaml",
        "check yaml/line_hartlap.yaml",
        "coverage yaml/line_hartlap.yaml --trials 20",
        "null-test --data {'file':'yaml/data/line/data.txt','columns':'data'} "
        "--simulations yaml/data/line/simulations.txt",
        "significance yaml/line_hartlap.yaml --null b=1 --trials 5",
        "calibrate yaml/line_with_priors.yaml",
        "compress yaml/line_hartlap.yaml",
        long("report chains/line_hartlap"),
        "compare --chains chains/line_hartlap",
        "reweight chains/line_hartlap --correction none",
    ],
)
def test_the_json_of_a_command_is_documented(line, examples):
    shutil.copytree(TOP / "tests/stored/format_1", "chains")
    name, *flags = line.split()
    assert_keys_are_documented(f"{name.title().replace('-', '')}Result", report(name, *flags))


def test_the_json_of_the_other_results_is_documented(line, rng):
    emulated = Suite(rng).experiment()
    assert_keys_are_documented("EmulatorCheckResult", hl.check(emulated).as_dict())
    assert_keys_are_documented("HeldOutResult", hl.coverage(emulated, trials=2).as_dict())
    result = hl.sample(line.experiment(), ess=200)
    assert_keys_are_documented("SampleResult", result.as_dict())
    assert_keys_are_documented("FitResult", result.fit.as_dict())
    assert_keys_are_documented(
        "CheckResults", hl.check([line.experiment(), line.experiment()]).as_dict()
    )


def test_every_reference_is_cited_somewhere():
    sources = [*TOP.glob("docs/**/*.md"), *TOP.glob("hartlap_like/**/*.py")]
    text = "".join(path.read_text(encoding="utf-8") for path in sources)
    assert [key for key in references() if key not in text] == []


def test_the_citation_file_agrees_with_the_package():
    citation = yaml_load((TOP / "CITATION.cff").read_text())
    assert citation["version"] == hl.__version__
    assert citation["title"] in references()["hartlap_like"].replace("\\", "")
