"""A stored run is what its own files say, and a resume never mixes two posteriors."""

import logging
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theory import Theory

import hartlap_like as hl

from helpers import EMCEE, LIKE, TOP, chain_bytes, command, load_chain

WIDE = {"prior": [-9, 9]}
CODE = SimpleNamespace()  # how the functions below behave now


@pytest.fixture(autouse=True)
def _as_at_first():
    vars(CODE).update(cut=lambda u, v: False, sign=1, calls_left=np.inf, broken=False)


def run(info, ess=300, resume=False, **options):
    sampler = {EMCEE: {"ess": ess, "seed": 1} | options}
    return cobaya.run(info | {"sampler": sampler, "output": "run"}, resume=resume)[1]


def allowed(u, v):
    return -np.inf if CODE.cut(u, v) else 0.0


def round_under_cut(block, speed):
    like = {"external": "lambda u, v: -(u**2 + v**2) / 2", "speed": speed}
    info = {
        "likelihood": {"round": like},
        "params": {name: WIDE | {"ref": [0, 1]} for name in "uv"},
    }
    return info | {block: info.get(block, {}) | {"cut": allowed}}


@pytest.mark.parametrize("block", ["prior", "likelihood"])
@pytest.mark.parametrize("speed", [-1, 1])
def test_a_new_cut_is_refused(block, speed):
    info = round_under_cut(block, speed)
    run(info, surrogate=False)
    stored = chain_bytes("run")
    cuts = [lambda u, v: u > 2, lambda u, v: v < -2]
    if block == "prior":
        cuts.append(lambda u, v: u**2 + v**2 < 0.05)
    for CODE.cut in cuts:
        with pytest.raises(LoggedError, match=r"posterior has changed.* was \d.* and is inf"):
            run(info, 900, resume=True, surrogate=False)
    assert chain_bytes("run") == stored


@pytest.mark.long
@pytest.mark.parametrize("block", ["prior", "likelihood"])
@pytest.mark.parametrize("speed", [-1, 1])
def test_a_lifted_cut_is_refused(block, speed):
    CODE.cut = lambda u, v: u > 1
    info = round_under_cut(block, speed)
    run(info)
    assert run(info, 400, resume=True).converged
    CODE.cut = lambda u, v: False
    with pytest.raises(LoggedError, match=r"was inf and is \d.*delete .*run\.forbidden"):
        run(info, 500, resume=True)
    Path("run.forbidden").unlink()
    assert run(info, 500, resume=True).converged


class Derives(Theory):
    params = {"u": None, "v": None, "mix": {"derived": True}, "lot": {"derived": True}}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        lot = np.random.default_rng().random()  # its value is never looked at
        state["derived"] = {"mix": params["u"] + CODE.sign * params["v"], "lot": lot}


def test_a_new_definition_of_a_derived_parameter_is_refused_and_a_random_one_is_not():
    info = round_under_cut("prior", -1) | {"theory": {"derives": Derives}}
    run(info)
    assert run(info, 400, resume=True).converged
    CODE.sign = 1.1
    with pytest.raises(LoggedError, match=r"derived parameter has changed.* mix was"):
        run(info, 500, resume=True)


def test_a_refusal_shows_the_digits_that_changed():
    def like(u):
        return -(u**2) - 1e9 - CODE.sign

    info = {"likelihood": {"offset": like}, "params": {"u": WIDE}}
    run(info)
    assert run(info, 400, resume=True).converged
    CODE.sign = 1.25
    with pytest.raises(LoggedError, match="minuslogpost was") as refusal:
        run(info, 500, resume=True)
    words = str(refusal.value).split()
    old, new = (float(words[words.index(word) + 1].rstrip(".")) for word in ("was", "is"))
    assert new - old == pytest.approx(0.25, abs=0.1)


def two_modes(u, v):
    CODE.calls_left -= 1
    if CODE.calls_left < 0:
        raise KeyboardInterrupt
    if CODE.broken and u < 0:
        raise RuntimeError("a table is missing")
    return -10 * (u**2 - 2) ** 2 - v**2


TWO_MODES = {
    "likelihood": {"modes": {"external": two_modes, "speed": 1, "stop_at_error": False}},
    "params": {"u": {"prior": [-3, 3]}, "v": {"prior": [-3, 3]}},
}


def killed(calls, resume=False):
    CODE.calls_left = calls
    with pytest.raises(KeyboardInterrupt):
        run(TWO_MODES, resume=resume)
    CODE.calls_left = np.inf


def test_failures_of_a_repaired_theory_are_not_replayed():
    CODE.broken = True
    killed(60)
    CODE.broken = False
    killed(40, resume=True)
    share = np.mean(run(TWO_MODES, resume=True).samples()["u"] < 0)
    assert share == pytest.approx(0.5, abs=4 * 0.5 / 300**0.5)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_killing_and_resuming_changes_nothing_beside_failures(seed):
    CODE.broken = True
    total = run(TWO_MODES).products()["calls"]["modes"]
    whole = chain_bytes("run")
    for path in Path().glob("run.*"):
        path.unlink()
    for number, calls in enumerate(np.random.default_rng(seed).integers(30, total // 2, 2)):
        killed(calls, resume=number > 0)
    run(TWO_MODES, resume=True)
    assert chain_bytes("run") == whole


def means(root):
    chain = hl.compare(chains=[root], labels=["it"]).as_dict()["chains"]["it"]["params"]
    new = hl.reweight(root, correction="none", output="new", force=True).as_dict()
    again = load_chain(new["root"])
    return [[entries[name]["mean"] for name in "ab"] for entries in (chain, new["params"])] + [
        [again.mean(name) for name in "ab"]
    ]


@pytest.mark.long
def test_names_follow_the_header_after_a_resume_in_another_order(line):
    run(line.info(), 1000)
    before = means("run")
    with pytest.raises(LoggedError, match="Restore the parameters and their order"):
        run(line.info({name: {"prior": {"min": -20, "max": 20}} for name in "ba"}), resume=True)
    assert means("run") == before
    assert load_chain("run").mean("a") == pytest.approx(before[0][0])
    Path("run.as_run.yaml").unlink()  # as beside a chain of another sampler
    info = cobaya.yaml.yaml_load_file("run.updated.yaml")
    info["params"] = dict(reversed(info["params"].items()))
    Path("run.updated.yaml").write_text(cobaya.yaml.yaml_dump(info, sort_keys=False))
    assert means("run") == before
    info["params"]["c"] = info["params"].pop("a")
    Path("run.updated.yaml").write_text(cobaya.yaml.yaml_dump(info, sort_keys=False))
    assert "rewritten for another run" in command("compare", "--chains", "run", status=1)


@pytest.mark.parametrize("flags", [{}, {"test": True}])
def test_n_is_the_runs_own_after_the_simulations_have_grown(line, flags):
    np.savetxt("mocks.txt", line.simulations[:20])
    info = line.info(simulations="mocks.txt")
    run(info, 1000)
    before = hl.reweight("run", correction="none").as_dict()
    np.savetxt("mocks.txt", line.simulations)
    with suppress(LoggedError):
        run(info | flags, resume=True)
    assert hl.reweight("run", correction="none").as_dict() == before
    assert before["likelihoods"][LIKE]["n_sims"] == 20


def test_a_refused_resume_leaves_a_run_of_an_earlier_release_as_it_was(examples):
    shutil.copytree(TOP / "tests/stored/format_1", "chains")
    before = hl.reweight("chains/line_hartlap", correction="none", n_sims=60, n_bins=30).as_dict()
    path = Path("yaml/data/line/simulations.txt")
    np.savetxt(path, np.loadtxt(path)[:50])
    with pytest.raises(LoggedError, match="posterior has changed"):
        cobaya.run("chains/line_hartlap.input.yaml", output="chains/line_hartlap", resume=True)
    after = hl.reweight("chains/line_hartlap", correction="none", n_sims=60, n_bins=30).as_dict()
    assert after == before


def mcmc(line, info, **options):
    proposal = {"covmat": line.solution()[1], "covmat_params": ["a", "b"], "learn_proposal": False}
    sampler = {"mcmc": {"seed": 1, "Rminus1_stop": 0, "max_samples": 600, **proposal}}
    return cobaya.run(info | {"sampler": sampler, "output": "run"}, **options)


def test_raw_chi2_shows_that_another_samplers_input_was_rewritten(line):
    np.savetxt("mocks.txt", line.simulations[:20])
    info = line.info({"a": WIDE, "b": WIDE, "raw_chi2": None}, simulations="mocks.txt")
    mcmc(line, info)
    np.savetxt("mocks.txt", line.simulations)
    mcmc(line, info, resume=True, test=True)
    with pytest.raises(hl.InputError, match=r"disagree: 'hartlap' with n = 40"):
        hl.reweight("run", correction="none")


def test_burn_in_is_followed_back_through_post(line):
    mcmc(line, line.info({"a": WIDE, "b": WIDE}))

    def post(root, name, **options):
        add = {"params": {name: {"derived": "lambda a, b: a + b"}}}
        cobaya.run({"output": root, "post": {"suffix": name, "add": add, **options}})
        return f"{root}.post.{name}"

    def burn_in(root):
        report = hl.compare(chains=[root], labels=["it"]).as_dict()
        return report["chains"]["it"]["burn_in"], "burn-in" in str(report["warnings"])

    twice, skipped = (post(post("run", n, **o), "e") for n, o in (("c", {}), ("d", {"skip": 0.3})))
    assert [burn_in(twice), burn_in(skipped)] == [(0.3, False), (0, False)]
    assert hl.reweight(twice, correction="none").as_dict()["burn_in"] == 0.3
    for path in Path().glob("run.post.c.*.yaml"):
        if ".e." not in path.name:
            path.unlink()
    assert burn_in(twice) == (0, True)


def test_no_call_changes_the_callers_logging(line):
    def state():
        root = logging.root
        return (
            root.level,
            root.manager.disable,
            [(h, h.level) for h in root.handlers],
            sys.excepthook,
        )

    handlers, logging.root.handlers = logging.root.handlers, []  # so getdist would add its own
    logging.disable(logging.INFO)
    try:
        before = state()
        info = line.info()
        results = [hl.sample(info, ess=300, seed=1, output="run"), hl.check(info)]
        results += [hl.compare(chains=["run"]), hl.reweight("run", correction="none")]
        for result in results:
            result.figure()
        command("calibrate", line.write())
        assert state() == before
    finally:
        logging.disable(logging.NOTSET)
        logging.root.handlers = handlers
