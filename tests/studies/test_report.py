"""The page of `report`, and a verdict that never reassures wrongly."""

import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.theory import Theory

import hartlap_like as hl
from hartlap_like.findings import catalogue
from hartlap_like.studies.report import verdict

from helpers import EMCEE, TOP, LineFit, command, report

SAMPLER = {"sampler": {EMCEE: {"ess": 1500, "seed": 1}}}


@pytest.fixture
def sound():
    """A line whose simulations pass every test."""
    return LineFit(np.random.default_rng(1), n=300)


def sampled(subject, **options):
    return hl.sample(subject, **{"ess": 1500, "seed": 1} | options)


def run(line, extra=None, **options):
    config = line.write(
        extra=SAMPLER | {"output": "c/run"} | (extra or {}), **{"correction": "matched"} | options
    )
    cobaya.run(config)
    return config


def outcome(*arguments, **options):
    """The verdict's status, and the codes of its reasons."""
    result = hl.report(*arguments, **options).as_dict()
    return result["verdict"]["status"], [
        re.match(r"\[(.*?)\]", text)[1] for text in result["warnings"]
    ]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.addresses = []
        self.text = ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.long
def test_a_finished_run_gives_a_page_and_keeps_its_files(sound):
    config = run(sound)
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path("c").iterdir()}
    result = report("report", "c/run")
    assert result["verdict"] | {"text": ""} == {
        "status": "passed",
        "text": "",
        "next": "hartlap-like coverage c/run",
    }
    page = Page(result["file"])
    assert sum(address.startswith("data:image/png") for address in page.addresses) == 3
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    parts = ["can be trusted", result["latex"], "The best fit", "Gaussianity", "@article{"]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert Path(result["file"]).with_name("parameters.tex").read_text() == result["latex"] + "\n"
    assert result["methods"]["text"].startswith(
        hl.cite("c/run").text.partition(" The analysis used")[0]
    )
    for subject in (config, "c/run.updated.yaml", "c/run.input.yaml"):
        assert hl.report(subject).as_dict()["params"] == result["params"]
    assert before == {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path("c").iterdir()
    }
    assert "exists" in command("report", "c/run", "--output", result["file"], status=1)


def test_a_sound_analysis_passes_even_if_its_errors_could_be_tighter(sound):
    assert outcome(sampled(sound.experiment(correction="matched"))) == ("passed", [])
    few = sound.experiment(correction="matched", n_sims=25)
    assert outcome(sampled(few)) == ("passed", ["failed-check"])


@pytest.mark.long
def test_a_correction_that_covers_too_little_fails(sound):
    run(sound, correction="hartlap", n_sims=25)
    result = hl.report("c/run").as_dict()["verdict"]
    assert result["status"] == "failed"
    assert result["next"] == "hartlap-like reweight c/run --correction matched"
    hl.reweight("c/run", correction="matched", output="c")
    assert "changed-analysis" not in outcome("c/run.post.matched")[1]


@pytest.mark.long
def test_the_command_that_comes_next_mends_a_short_chain(sound):
    params = {"a": {"prior": [-9, 9]}, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 9}}}
    run(sound, {"sampler": {EMCEE: {"ess": 300, "seed": 1}}}, params=params)
    program, _, *words = hl.report("c/run").as_dict()["verdict"]["next"].split()
    assert (program, words) == ("cobaya", ["c/run.input.yaml", "-r", "-o", "c/run"])
    Path(words[0]).write_text(Path(words[0]).read_text().replace("ess: 300", "ess: 1500"))
    cobaya.run(words[0], resume=True, output="c/run")
    assert outcome("c/run") == ("passed", [])
    assert outcome(sound.info(params, correction="matched")) == ("passed", [])


def test_a_compressed_analysis_is_judged_by_its_bins(sound):
    for size, expected in ((0, ("passed", [])), (0.5, ("failed", ["poor-fit"]))):
        data = sound.data + size * np.cos(9 * sound.x)
        compressed = hl.compress(sound.experiment(data=data, correction="matched")).experiment
        assert outcome(sampled(compressed)) == expected


def test_a_poor_fit_fails(sound):
    data = sound.data + 0.5 * np.cos(9 * sound.x)
    assert outcome(sampled(sound.experiment(data=data, correction="matched"))) == (
        "failed",
        ["failed-check"],
    )


@pytest.mark.long
def test_an_unconverged_or_short_chain_shows(sound):
    experiment = sound.experiment(correction="matched")
    stopped = sampled(experiment, ess=10**6, max_steps=600, output="stopped")
    assert outcome(stopped) == ("failed", ["not-converged"])
    assert outcome(experiment, chain="stopped") == ("failed", ["not-converged"])
    Path("stopped.checkpoint").unlink()
    assert outcome(experiment, chain="stopped") == ("doubtful", ["unknown-convergence"])
    assert outcome(sampled(experiment, ess=200)) == ("doubtful", ["short-chain"])


def test_a_check_that_cannot_be_made_shows(sound):
    matrix = {"simulations": None, "covariance": sound.s, "n_sims": sound.n}
    assert outcome(sampled(sound.experiment(**matrix))) == ("incomplete", ["unchecked"])
    info = sound.info(correction="matched")
    info["likelihood"]["theirs"] = lambda a: -0.5 * (a - 2) ** 2
    result = hl.report(sampled(info)).as_dict()
    assert result["verdict"]["status"] != "passed"
    assert any("theirs shows no data" in text for text in result["warnings"])


@pytest.mark.parametrize("change", ["data", "model", "priors", "correction", "names"])
def test_a_chain_of_another_analysis_fails(change, line):
    options = {
        "data": {"data": line.data + 0.05},
        "model": {"model": "power_law"},
        "priors": {"priors": {"a": (-30, 30), "b": (-20, 20)}},
        "correction": {"correction": "none"},
        "names": {"priors": {"a": (-20, 20), "b": 1.0}},
    }
    result = hl.report(
        line.experiment(**options[change]), chain=sampled(line.experiment(), ess=300)
    )
    entries = result.as_dict()
    assert entries["warnings"][0].startswith("[changed-analysis]")
    assert (entries["verdict"]["status"], entries["fit"], entries["methods"]) == (
        "failed",
        None,
        None,
    )


@pytest.mark.long
def test_a_run_without_its_analysis_still_gives_a_page(sound):
    sampled(sound.experiment(correction="matched"), output="run")
    result = report("report", "run", "--output", "page.html")
    assert result["verdict"]["status"] == "doubtful"
    assert "No check could be made" in Page("page.html").text
    assert result["params"]["a"]["mean"] == pytest.approx(sound.solution()[0][0], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("stop", "status"), [(0.005, "passed"), (0.9, "failed")])
def test_a_run_of_cobayas_mcmc(stop, status, sound):
    params = {
        name: {"prior": [-9, 9], "ref": value, "proposal": 0.1}
        for name, value in (("a", 2), ("b", 1))
    }
    options = {"Rminus1_stop": stop, "Rminus1_cl_stop": 0.9, "seed": 1}
    if status == "passed":
        options |= {"learn_every": "4000d"}
    run(sound, {"sampler": {"mcmc": options}, "output": "folder/"}, params=params)
    result = hl.report("folder/").as_dict()
    assert result["verdict"]["status"] == status, result["warnings"]
    assert r"\texttt{mcmc}" in result["methods"]["text"]


@pytest.mark.parametrize("folder", ["format_1", "format_3"])
def test_a_run_of_an_earlier_release_is_recognised(folder, examples):
    shutil.copytree(TOP / "tests/stored" / folder, "chains")
    result = hl.report("chains/line_hartlap").as_dict()
    assert result["fit"]["params"] == pytest.approx(
        hl.check("yaml/line_hartlap.yaml").as_dict()["fit"]["params"]
    )


@pytest.mark.long
def test_given_studies_count_as_results_and_as_files(sound):
    config = run(sound)
    truth = {"a": 2, "b": 1}
    results = [
        hl.coverage(config, trials=300, output="coverage"),
        hl.fit_mocks(config, truth=truth, output="mocks"),
        hl.shifts(config, x_max=2, output="shifts"),
        hl.profile(config, output="profile"),
    ]
    result = report(
        "report", "c/run", "--results", "coverage", "mocks", "shifts/shifts.json", "profile"
    )
    assert (result["verdict"]["status"], result["verdict"]["next"]) == ("passed", None)
    assert sum(address.startswith("data:") for address in Page(result["file"]).addresses) == 7
    assert "each of 300 mocks" in result["methods"]["text"]
    assert outcome("c/run", results=results) == ("passed", [])


def test_a_failed_study_fails(sound):
    experiment = sound.experiment(correction="matched")
    chain = sampled(experiment)
    biased = hl.fit_mocks(experiment, truth={"a": 2.1, "b": 1}).as_dict()
    assert outcome(chain, results=biased) == ("failed", ["biased-fits"])
    coverage = hl.coverage(experiment, trials=200, corrections="matched").as_dict()
    coverage["corrections"]["matched"]["params"]["b"]["coverage68"] = 0.5
    assert outcome(chain, results=coverage) == ("failed", ["failed-study"])
    shifts = hl.shifts(experiment, x_max=2).as_dict() | {"p_value": 0.001}
    assert outcome(chain, results=shifts) == ("failed", ["failed-study"])


def test_a_result_that_is_weak_or_of_another_analysis_confirms_nothing(sound):
    def straight(x, a, b):
        return a * x + b

    def curved(x, a, b):
        return a * x + b + 0.01 * x**2

    experiment = sound.experiment(correction="matched", model=straight)
    chain = sampled(experiment)
    for options in (
        {"model": curved},
        {"n_sims": 200},
        {"data": sound.data + 0.1},
        {"correction": "none"},
    ):
        other = sound.experiment(**{"correction": "matched", "model": straight} | options)
        result = hl.fit_mocks(other, n_mocks=5).as_dict()
        assert outcome(chain, results=result) == ("doubtful", ["other-analysis"])
    fewer = hl.coverage(experiment, trials=5, n_sims=50).as_dict()
    assert outcome(chain, results=fewer) == ("doubtful", ["other-analysis"])
    short = hl.coverage(experiment, trials=20, corrections="matched").as_dict()
    assert outcome(chain, results=short) == ("incomplete", ["unchecked"])
    del short["analysis"]
    assert outcome(chain, results=short)[0] == "doubtful"
    untested = hl.coverage(experiment, trials=100, corrections="none").as_dict()
    assert outcome(chain, results=untested) == ("incomplete", ["unchecked"])


def test_a_study_of_another_kind_is_refused(line):
    Path("plan.json").write_text(json.dumps(hl.plan(n_bins=9, n_params=2).as_dict()))
    with pytest.raises(hl.InputError, match="is no result of `coverage`"):
        hl.report(line.experiment(), results="plan.json")


@pytest.mark.long
def test_a_slow_theory_is_called_no_more_than_for_a_best_fit(line):
    calls = []

    class Slow(Theory):
        params = {"a": None, "b": None}  # noqa: RUF012
        speed = 1

        def calculate(self, state, want_derived=True, **params):
            calls.append(params)
            state["curve"] = params["a"] * line.x ** params["b"] + 1

        def get_curve(self):
            return self.current_state["curve"]

    params = {"a": {"prior": [0, 9], "ref": 2}, "b": {"prior": [0, 3], "ref": 1}}
    info = line.info(params, model={"theory": "curve"}) | {"theory": {"slow": Slow}}
    with pytest.raises(hl.InputError, match="Sample it first"):
        hl.report(info)
    assert not calls
    hl.check(info)
    n_for_fit = len(calls)
    for exact in (True, False):
        chain = sampled(info, ess=300, exact=exact)
        calls.clear()
        assert hl.report(chain, output="page.html", force=True).as_dict()["fit"]["linearised"]
        assert len(calls) <= n_for_fit


@pytest.mark.long
def test_users_text_stays_text_on_the_page(line):
    name = "<script>alert(1)</script>{{7*7}}"
    templates = {name: line.x, "$b_&": np.ones(line.p)}
    experiment = line.experiment(
        model={"templates": templates},
        priors=None,
        marginalise={"<img src=x>": {"template": line.x**2}},
    )
    variants = hl.shifts(experiment, {"<iframe>": {"bin_range": [0, 9]}})
    hl.report(sampled(experiment, output="<i>"), results=variants, output="page.html")
    page = Page("page.html")
    assert not page.tags & {"script", "iframe", "i"}
    assert "x" not in page.addresses
    assert all(text in page.text for text in (name, "<img src=x>", "<iframe>"))


def test_the_verdict_names_only_known_codes():
    assert {*verdict.FAULT_CODES, *verdict.REMARK_CODES, *verdict.STEPS_BY_CODE} <= set(catalogue())


def test_a_finished_run_keeps_its_samplers_warnings_through_a_resume():
    info = {
        "likelihood": {"box": "lambda a: -((a**2 - 4) ** 2) / 0.5"},
        "params": {"a": {"prior": {"min": -4, "max": 4}}},
        "sampler": {EMCEE: {"ess": 300, "seed": 1, "surrogate": True}},
        "output": "c/two",
    }
    cobaya.run(info)
    assert "several-modes" in outcome("c/two")[1]
    cobaya.run(info, resume=True)
    assert "several-modes" in outcome("c/two")[1]


def test_models_that_are_given_by_name_are_told_apart(sound):
    Path("named.py").write_text(
        "def right(x, a, b):\n    return a * x + b\n\n"
        "def biased(x, a, b):\n    return a * x + b + 0.3\n"
    )
    right, biased = (
        sound.experiment(correction="matched", model=f"named:{name}")
        for name in ("right", "biased")
    )
    result = hl.fit_mocks(right, n_mocks=5).as_dict()
    assert outcome(sampled(biased), results=result) == ("doubtful", ["other-analysis"])


def test_a_derived_parameter_that_was_edited_after_the_run_fails(sound):
    params = {
        "a": {"prior": [-9, 9]},
        "b": {"prior": [-9, 9]},
        "s": {"derived": "lambda a, b: a + b"},
    }
    config = Path(run(sound, params=params))
    assert outcome(config) == ("passed", [])
    config.write_text(config.read_text().replace("a + b", "a + 2 * b"))
    assert outcome(config) == ("failed", ["changed-analysis"])


def test_several_likelihoods_are_not_taken_as_independent_unseen(sound):
    halves = [
        sound.experiment(correction="matched", x_range=limits)
        for limits in ([-1, np.median(sound.x)], [np.median(sound.x), 99])
    ]
    entries = hl.report(sampled(halves)).as_dict()
    assert any("to be independent" in text for text in entries["warnings"])
    assert entries["verdict"]["status"] != "passed"


def test_a_mean_between_two_peaks_is_in_doubt(sound):
    experiment = sound.experiment(
        correction="matched",
        model=lambda x, a, b: a**2 * x + b,
        priors={"a": (-3, 3), "b": (-9, 9)},
    )
    status, codes = outcome(sampled(experiment))
    assert (status, codes[0]) == ("doubtful", "several-modes")


def test_a_bound_on_a_parameter_that_is_not_shown_is_pointed_out(sound):
    priors = {"a": (sound.solution()[0][0], 20), "b": (-20, 20)}
    chain = sampled(sound.experiment(correction="matched", priors=priors))
    assert hl.report(chain, params="b").as_dict()["bounded"] == ["a"]
