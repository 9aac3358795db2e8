"""The studies read an input as Cobaya does, and write one that it reads back."""

import shlex
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.theory import Theory
from cobaya.yaml import yaml_load

import hartlap_like as hl
from hartlap_like.cobaya.writing import as_yaml

from helpers import EMCEE, LIKE, command, write_config

WIDE = {"prior": {"min": -20, "max": 20}}


class Slope(Theory):
    params = {"u": None, "a": {"derived": True}}  # noqa: RUF012
    fault: str = ""

    def calculate(self, state, want_derived=True, **params):
        if self.fault:
            raise RuntimeError(self.fault)
        state["derived"] = {"a": params["u"] + 1}


def survey(line, **defaults):
    options = {key: np.asarray(v).tolist() for key, v in line.info()["likelihood"][LIKE].items()}
    return type("Survey", (hl.HartlapLikelihood,), options | defaults | {"__module__": __name__})


def test_every_spelling_of_an_input_gives_the_same_fit(line):
    class SetsItsOwn(hl.HartlapLikelihood):
        def initialize(self):
            vars(self).update(line.info()["likelihood"][LIKE])
            super().initialize()

    plain = line.info()
    (a, b) = line.solution()[0]
    cobaya.run(plain | {"sampler": {"evaluate": None}, "output": "c/run"})
    with_slope = line.info({"u": WIDE, "b": WIDE}) | {"theory": {"t": Slope}}
    dropped = line.info({"u": WIDE | {"drop": True}, "b": WIDE, "a": "lambda u: u + 1"})
    zero_elsewhere = {"likelihood": plain["likelihood"] | {"no": "lambda a: -np.inf"}}
    sources = [plain, Path(line.write("my run.yml")), Path("my run.yml").read_text(), "c/run"]
    sources += [plain | {"likelihood": {"s": kind}} for kind in (survey(line), SetsItsOwn)]
    sources += [plain | {"likelihood": {"s": {"external": survey(line)()}}}, plain | zero_elsewhere]
    for source in sources:
        assert hl.check(source).as_dict()["fit"]["params"] == pytest.approx({"a": a, "b": b})
    for source in (with_slope, dropped):
        expected = {"u": a - 1, "b": b, "a": a}
        assert hl.check(source).as_dict()["fit"]["params"] == pytest.approx(expected)
        new = hl.compress(source).experiment
        assert new.log_like(u=1, b=1) == pytest.approx(
            hl.compress(plain).experiment.log_like([2, 1])
        )
    assert not Path("hartlap_output").exists()


@pytest.mark.long
def test_compare_changes_the_correction_of_every_subclass(line):
    info = line.info() | {"sampler": {EMCEE: {"ess": 5000, "seed": 1}}}
    info["likelihood"]["survey"] = survey(line, correction="percival2014")
    chains = hl.compare(info).as_dict()["chains"]
    assert list(chains) == ["none", "hartlap", "matched", "percival2014"]
    sd = np.sqrt(line.solution()[1][0, 0] / 2)
    assert chains["none"]["params"]["a"]["sd"] == pytest.approx(sd, rel=4 / 10_000**0.5)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize(("own", "kept"), [({}, "matched"), ({"correction": "hartlap"}, "hartlap")])
def test_compress_keeps_a_correction_that_a_class_chose(line, own, kept):
    info = line.info() | {"likelihood": {"s": survey(line, **own)}}
    assert hl.compress(info).experiment.settings.correction == kept


@pytest.mark.parametrize("study", [hl.check, hl.coverage, hl.compress])
def test_a_theorys_error_is_shown(line, study):
    theory = {"theory": {"t": {"external": Slope, "fault": "no weights"}}}
    info = line.info({"u": WIDE, "b": WIDE}) | theory
    with pytest.raises(RuntimeError, match="no weights"):
        study(info | {"stop_at_error": True})
    try:
        message = " ".join(str(study(info)).split())
    except hl.InputError as error:
        message = str(error)
    assert "raises RuntimeError: no weights" in message


def follow(text):
    """The words of a command's last line."""
    return shlex.split(text.splitlines()[-1].removeprefix("Next: "))


@pytest.mark.parametrize("name", ["my toy", "a'b $HOME #1", "-1e3"])
def test_what_we_write_survives_odd_names_and_a_move(name, monkeypatch):
    Path("here").mkdir()
    monkeypatch.chdir("here")
    compare = follow(command("simulate", f"--output={name}"))
    run = follow(command("compress", compare[2], f"--output={name}/small one"))
    before = cobaya.get_model(run[2]).loglike([2, 1])[0]
    monkeypatch.chdir(Path.cwd().rename(Path.cwd().with_name("there")))
    assert cobaya.run(run[2], override={"sampler": {EMCEE: {"ess": 200}}})[1].converged
    assert Path(name, "small one/chains/compressed.1.txt").exists()
    assert cobaya.get_model(run[2]).loglike([2, 1])[0] == before
    assert Path(compare[4]).exists()


def test_an_environment_variable_is_written_unexpanded(line, monkeypatch):
    Path("store").mkdir()
    np.savetxt("store/sims.txt", line.simulations)
    text = Path(line.write(path="HERE", simulations="sims.txt")).read_text()
    Path("run.yaml").write_text(text.replace("HERE", "${STORE}/."))
    monkeypatch.setenv("STORE", str(Path("store").resolve()))
    result = hl.compress("run.yaml", output="out")
    monkeypatch.setenv("STORE", str(Path("store").rename("far").resolve()))
    value = cobaya.get_model("out/compressed.yaml").loglike([2, 1])[0]
    assert value == pytest.approx(result.experiment.log_like([2, 1]))


def test_text_that_looks_like_other_yaml_is_read_back_as_text():
    texts = ["1e3", "${HOME}/a", "true", "a: b", r"\Omega_m", "~", "lambda a: a # b", "σ₈"]
    info = {"list": texts, **{f"key {i}": text for i, text in enumerate(texts)}, "number": 1e-9}
    assert yaml_load(as_yaml(info)) == info


def test_an_input_that_yaml_cannot_hold_writes_nothing(line):
    with pytest.raises(hl.InputError, match="`model` holds a Python object"):
        hl.compress(line.info(model=lambda x, a, b: a * x + b), output="out")
    assert not Path("out").exists()


def test_an_input_of_post_is_refused_with_the_file_to_give():
    with pytest.raises(hl.InputError, match=r"the \.updated\.yaml that `post` wrote"):
        hl.check(write_config({"post": {"suffix": "new"}}))


class Late(hl.HartlapLikelihood):
    def initialize(self):
        super().initialize()
        self.correction = "matched"
        self.n_params = 1


class Constructed(hl.HartlapLikelihood):
    def __init__(self, info, name, timing, packages_path, standalone):
        super().__init__(info, name, timing, packages_path, standalone=standalone)
        self.slope = self.x.copy()

    def predict(self, a, b):
        return a * self.slope + b


class Penalised(hl.HartlapLikelihood):
    def logp(self, **params):
        return super().logp(**params) - params["b"] ** 2


def test_a_subclass_may_set_its_correction_after_loading(line):
    info = line.info(external=Late)
    value = cobaya.get_model(info).loglike([2, 1])[0]
    assert value == pytest.approx(-29 / 2 * np.log1p(line.chi2() / 39))
    assert hl.check(info).as_dict()["correction"] == "matched"


def test_a_subclass_may_have_a_constructor_of_its_own(line):
    assert hl.check(line.info(external=Constructed)).as_dict()["simulations_tested"]


def test_studies_say_that_they_cannot_see_a_subclasss_logp(line, caplog):
    hl.calibrate(line.info(external=Penalised))
    assert "has a logp or calculate of its own" in caplog.text
