from pathlib import Path

import cobaya
import numpy as np
import pytest

import hartlap_like as hl

from helpers import EMCEE, LIKE

WIDE = {"prior": {"min": -20, "max": 20}}
SAMPLER = {"sampler": {EMCEE: {"ess": 1500, "seed": 1}}}


@pytest.mark.long
def test_a_tempered_chain_is_cooled(line):
    best, covariance = line.solution()
    options = {"temperature": 3, "max_samples": 8000, "Rminus1_stop": 0, "seed": 1}
    options |= {"covmat": covariance, "covmat_params": ["a", "b"]}
    params = {name: WIDE | {"ref": value} for name, value in zip("ab", best.tolist(), strict=True)}
    cobaya.run(
        line.info(params, correction="none") | {"sampler": {"mcmc": options}, "output": "hot"}
    )
    result = hl.compare(chains="hot").as_dict()
    chain = result["chains"]["hot"]
    sd = np.sqrt(covariance[0, 0])
    assert chain["params"]["a"]["sd"] == pytest.approx(sd, rel=4 / np.sqrt(2 * chain["ess"]))
    assert "temperature 3, and was cooled" in result["warnings"][-1]


@pytest.mark.parametrize("root", ["c/run/", "c/run", Path("c/run"), "c/run/."])
def test_a_run_into_a_folder_is_found_by_every_spelling_of_its_root(line, root):
    sample = cobaya.run(line.info() | SAMPLER | {"output": "c/run/"})[1].samples()
    chain = hl.compare(chains=[root]).as_dict()["chains"]["run"]
    assert chain["params"]["a"]["mean"] == pytest.approx(sample["a"].mean())
    assert chain["expected_area68_ratio"] == pytest.approx(28 / 26)


def test_a_chain_that_is_being_written(line):
    cobaya.run(line.info() | SAMPLER | {"output": "run"})
    texts = {path: path.read_text() for path in Path().glob("run.?.txt")}
    for path, text in texts.items():
        path.write_text(text[:-30])
    rows = sum(text.count("\n") - 2 for text in texts.values())
    assert hl.compare(chains="run").chains["run"].samples.numrows == rows
    for length in (400, 150, 0, None):
        for path, text in texts.items():
            path.unlink() if length is None else path.write_text(text[:length])
        with pytest.raises(hl.InputError, match="too few rows yet"):
            hl.compare(chains="run")


@pytest.mark.filterwarnings("ignore:invalid value")
def test_derived_columns_that_are_not_finite(line):
    mean = line.solution()[0][0]
    derived = {"some": f"lambda a: np.sqrt(a - {mean})", "every": "lambda a: np.nan"}
    params = {"a": WIDE, "b": WIDE} | {name: {"derived": f} for name, f in derived.items()}
    sample = cobaya.run(line.info(params) | SAMPLER | {"output": "run"})[1].samples()
    assert hl.compare(chains="run", output="out").as_dict()["chains"]["run"]["area68"] > 0
    count = np.sum(sample["a"] < mean)
    for name, message in (("some", f"not finite in {count} of"), ("every", "not finite in all")):
        with pytest.raises(hl.InputError, match=f"{name} is {message}"):
            hl.compare(chains="run", params=["a", name])


def test_a_run_with_a_spaced_name_and_a_loguniform_prior_is_read_and_reweighted(line):
    info = line.info({"a": {"prior": {"dist": "loguniform", "a": 0.1, "b": 10}}, "b": WIDE})
    info["likelihood"] = {"my like": {"class": LIKE, **info["likelihood"][LIKE]}}
    sample = cobaya.run(info | SAMPLER | {"output": "run"})[1].samples()
    samples = hl.compare(chains="run").chains["run"].samples
    assert samples.mean("a") == pytest.approx(sample["a"].mean())
    assert (samples.ranges.getLower("a"), samples.ranges.getUpper("a")) == (0.1, 10)
    result = hl.reweight("run", correction="none", output="new").as_dict()
    assert result["likelihoods"]["my like"]["n_params"] == pytest.approx(2, abs=0.05)
    assert hl.compare(chains=result["root"]).as_dict()["chains"]
