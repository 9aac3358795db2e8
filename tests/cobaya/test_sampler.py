"""The sampler inside Cobaya."""

import logging
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.grid_tools.batchjob import JobItem
from cobaya.log import LoggedError
from cobaya.theory import Theory
from scipy import stats

from hartlap_like import HartlapLikelihood, InputError, cite
from hartlap_like.mcmc.files import RunFiles
from hartlap_like.model.predictor import Predictor
from hartlap_like.sampler import progress
from hartlap_like.sampler.journal import Journal
from hartlap_like.surrogate import learning

from helpers import EMCEE, LIKE, TOP, assert_moments, chain_bytes, load_chain

WIDE = {"prior": {"min": -20, "max": 20}}


class Subclassed(HartlapLikelihood):
    def predict(self, a, b):
        return a * self.x + b


def run(info, root="c/run", flags=None, **options):
    settings = {"sampler": {EMCEE: {"ess": 2000, "seed": 1} | options}, "output": root}
    return cobaya.run(info | settings, **(flags or {}))[1]


def assert_line_posterior(line, points, ess):
    best, covariance = line.solution()
    assert_moments(points, best, np.sqrt(np.diag(covariance) / line.hartlap), ess)


@pytest.mark.parametrize(
    ("extra", "options", "path"),
    [
        ({}, {}, "batched path"),
        ({}, {"model": lambda x, a, b: a * x + b}, "batched path"),
        ({"sum": {"derived": "lambda a, b: a + b"}}, {}, "batched path"),
        ({"sum": {"derived": "lambda a, b: a + b"}}, {"external": Subclassed}, "general path"),
    ],
)
def test_both_paths_give_the_exact_posterior(line, caplog, extra, options, path):
    caplog.set_level(logging.INFO)
    sampler = run(
        line.info({"a": WIDE, "b": WIDE, "raw_chi2": None} | extra, **options), ess=20_000
    )
    chain = load_chain("c/run")
    assert path in caplog.text
    assert sampler.products()["converged"]
    assert_line_posterior(line, chain.samples[:, :2], 20_000)
    assert chain["raw_chi2"][0] == pytest.approx(line.chi2(*chain.samples[0, :2]), rel=1e-5)
    assert chain.getGelmanRubin() < 0.002
    assert not extra or chain["sum"] == pytest.approx(chain["a"] + chain["b"], abs=1e-6)
    np.testing.assert_allclose(sampler.samples(to_getdist=True)["a"], chain["a"], rtol=1e-7)
    assert len(sampler.products()["sample"]) == len(cobaya.load_samples("c/run", combined=True))


def test_an_extra_covariance_holds_on_the_batched_path_and_through_a_resume(line, caplog):
    caplog.set_level(logging.INFO)
    info = line.info(extra_covariance=(line.x / 20).tolist())
    run(info, max_steps=60)
    sample = run(info, flags={"resume": True}, max_steps=10_000).samples()
    assert "batched path" in caplog.text
    best, covariance = line.solution(line.s / line.hartlap + np.diag(line.x / 20))
    assert_moments(sample[["a", "b"]], best, np.sqrt(np.diag(covariance)), 2000)


def test_batches_that_disagree_are_not_used(line, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    right = Predictor.predict_full_length
    monkeypatch.setattr(Predictor, "predict_full_length", lambda *args: 1.1 * right(*args))
    sample = run(line.info(), root=None).samples()
    assert "general path, since batches disagree" in caplog.text
    assert_line_posterior(line, sample[["a", "b"]], 2000)


def test_any_cobaya_model_is_sampled_with_a_scalar_ref_and_an_external_prior():
    info = {
        "likelihood": {"gauss": "lambda u: -0.5 * u**2"},
        "params": {"u": WIDE | {"ref": 15}},
        "prior": {"positive": "lambda u: 0 if u > 0 else -np.inf"},
    }
    sample = run(info, root=None, ess=5000).samples()
    assert_moments(sample[["u"]], stats.halfnorm.mean(), stats.halfnorm.std(), 5000, kurtosis=3.9)


def test_a_sharp_parameter_keeps_its_digits():
    epoch = {"prior": {"min": 2459000, "max": 2459000.2}}
    run(
        {
            "likelihood": {"g": "lambda t: -0.5 * ((t - 2459000.1) / 1e-4) ** 2"},
            "params": {"t": epoch},
        }
    )
    assert_moments(np.loadtxt("c/run.1.txt")[:, 2:3], 2459000.1, 1e-4, 500)


@pytest.mark.parametrize("moves", [None, "de"])
def test_getdists_effective_sample_size_is_right_within_a_factor_of_two(line, moves):
    """The truth comes from the scatter of the walkers' means, which knows no correlation time."""
    run(line.info(), ess=6000, n_walkers=200, moves=moves)
    steps = np.hstack([np.loadtxt(f"c/run.{i}.txt")[:, 2].reshape(-1, 50) for i in (1, 2, 3, 4)])
    true = 200 * steps.var() / steps.mean(axis=0).var(ddof=1)
    assert 0.5 < load_chain("c/run").getEffectiveSamples(0) / true < 2
    assert true > 6000 * (1 - 4 * np.sqrt(2 / 200))


@pytest.mark.long
def test_a_seed_fixes_the_chain_however_often_it_is_saved_or_resumed(line, monkeypatch, caplog):
    run(line.info(), "c/straight")
    run(line.info(), "c/other", seed=2)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    for max_steps in (7, 40, 53, 130, 131):
        assert not run(line.info(), flags={"resume": True}, max_steps=max_steps).converged
    assert "Burn-in had not ended" in caplog.text
    assert "NOT CONVERGED: max_steps = 131 came first. The chain has ESS" in caplog.text
    assert run(line.info(), flags={"resume": True}).converged
    assert chain_bytes("c/run") == chain_bytes("c/straight") != chain_bytes("c/other")


@pytest.mark.long
def test_an_existing_chain_is_not_overwritten_unasked(line):
    run(line.info())
    with pytest.raises(LoggedError, match="Delete the previous output"):
        run(line.info())


@pytest.mark.long
def test_a_resume_with_other_walkers_is_refused(line):
    run(line.info())
    with pytest.raises(LoggedError, match="not compatible"):
        run(line.info(), flags={"resume": True}, n_walkers=64)


@pytest.mark.long
def test_resuming_a_finished_run_changes_no_row(line):
    run(line.info())
    first = chain_bytes("c/run")
    run(line.info(), flags={"resume": True})
    assert chain_bytes("c/run") == first


@pytest.mark.long
def test_a_resume_with_a_larger_ess_adds_rows(line):
    run(line.info())
    first = chain_bytes("c/run")
    assert_line_posterior(
        line, run(line.info(), flags={"resume": True}, ess=9000).samples()[["a", "b"]], 9000
    )
    assert all(new.startswith(old) for new, old in zip(chain_bytes("c/run"), first, strict=True))


@pytest.mark.long
def test_force_starts_the_chain_again(line):
    run(line.info())
    first = chain_bytes("c/run")
    run(line.info(), flags={"resume": True}, ess=4000)
    run(line.info(), flags={"force": True})
    assert chain_bytes("c/run") == first


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:-9], lambda text: text + text[-300:-40], lambda text: text + b"\0" * 50],
)
def test_a_torn_last_line_is_mended(line, damage):
    run(line.info(), "c/straight")
    run(line.info(), max_steps=130)
    Path("c/run.2.txt").write_bytes(damage(Path("c/run.2.txt").read_bytes()))
    run(line.info(), flags={"resume": True})
    assert chain_bytes("c/run") == chain_bytes("c/straight")


@pytest.mark.long
def test_a_file_that_a_reader_cuts_during_the_run_is_mended(line, monkeypatch):
    """Cobaya's loader deletes a last row that holds a NaN, as a derived parameter may."""
    run(line.info(), "c/straight")
    save = RunFiles.save
    chain = Path("c/run.2.txt")

    def cut_and_save(*arguments):
        if chain.exists():
            chain.write_bytes(b"".join(chain.read_bytes().splitlines(keepends=True)[:-1]))
        save(*arguments)

    monkeypatch.setattr(progress, "INTERVAL", 0)
    monkeypatch.setattr(RunFiles, "save", cut_and_save)
    run(line.info(), max_steps=np.inf)
    assert chain_bytes("c/run") == chain_bytes("c/straight")


@pytest.mark.long
def test_sigkill_at_any_moment_loses_nothing(line, rng):
    sampler = {"sampler": {EMCEE: {"ess": 15_000, "seed": 1, "n_walkers": 32}}}
    cobaya.run(line.info() | sampler | {"output": "c/straight"})
    config = line.write(extra=sampler | {"output": "c/run"})
    script = (
        "import cobaya, hartlap_like.sampler.progress as s; s.INTERVAL = 0; "
        f"cobaya.run('{config}', resume=True)"
    )
    chain = Path("c/run.1.txt")
    for size in (1, 60_000, 200_000):
        with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and (not chain.exists() or chain.stat().st_size < size):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.01))
            process.kill()
        assert process.returncode == -9
    cobaya.run(config, resume=True)
    assert chain_bytes("c/run") == chain_bytes("c/straight")
    assert_line_posterior(line, load_chain("c/run").samples[:, :2], 15_000)


def test_a_resume_with_other_data_is_refused(line):
    np.savetxt("data.txt", line.data)
    info = line.info(data="data.txt")
    run(info, max_steps=160)
    before = chain_bytes("c/run")
    np.savetxt("data.txt", line.data + 0.3)
    with pytest.raises(LoggedError, match="posterior has changed"):
        run(info, flags={"resume": True})
    assert chain_bytes("c/run") == before


def test_a_resume_of_a_truncated_chain_is_refused(line):
    info = line.info()
    run(info, max_steps=160)
    before = chain_bytes("c/run")
    Path("c/run.3.txt").write_bytes(before[2][:500])
    with pytest.raises(LoggedError, match=r"run.3.txt has 500 bytes"):
        run(info, flags={"resume": True})


def test_a_resume_without_its_state_is_refused(line):
    info = line.info()
    run(info, max_steps=160)
    Path("c/run.state.npz").unlink()
    with pytest.raises(LoggedError, match="cannot resume without"):
        run(info, flags={"resume": True})


@pytest.mark.parametrize("n_bytes", [0, 3, 500])
def test_a_damaged_state_is_named_and_the_run_is_left_as_it_was(line, n_bytes):
    info = line.info()
    run(info, max_steps=160)
    state = Path("c/run.state.npz")
    state.write_bytes(state.read_bytes()[:n_bytes])
    record = Path("c/run.updated.yaml").read_text()
    with pytest.raises(LoggedError, match=r"cannot resume without c/run.state.npz"):
        run(info, flags={"resume": True}, ess=3000)
    assert Path("c/run.updated.yaml").read_text() == record
    with pytest.raises(InputError, match=r"run.state.npz .* Restore it"):
        cite("c/run")


@pytest.mark.parametrize("folder", ["format_1", "format_2", "format_3"])
def test_a_run_stored_by_an_earlier_release_resumes(examples, folder):
    shutil.copytree(TOP / "tests/stored" / folder, "chains")
    stored = chain_bytes("chains/line_hartlap")
    more = {"sampler": {EMCEE: {"n_walkers": 8, "ess": 2000}}}
    if folder != "format_1":
        more["sampler"][EMCEE] |= {"ess": 200, "surrogate": True}
    sampler = cobaya.run("yaml/line_hartlap.yaml", resume=True, override=more)[1]
    assert sampler.converged
    for new, old in zip(chain_bytes("chains/line_hartlap"), stored, strict=True):
        assert new.startswith(old)


def test_the_journal_of_an_earlier_release_is_learnt_from(examples, monkeypatch):
    """That release asked for other points, and was stopped before its first checkpoint."""
    unsaved = shutil.ignore_patterns("*.txt", "*.npz", "*.checkpoint")
    shutil.copytree(TOP / "tests/stored/format_2", "chains", ignore=unsaved)
    stored = np.vstack([entry.table for entry in Journal("chains/line_hartlap.").entries()])
    seen = []
    fit = learning.refit
    monkeypatch.setattr(learning, "refit", lambda *a: seen.append(fit(*a)) or seen[-1])
    more = {"sampler": {EMCEE: {"n_walkers": 8, "ess": 40, "surrogate": True}}}
    assert cobaya.run("yaml/line_hartlap.yaml", resume=True, override=more)[1].converged
    assert np.isin(stored[:, 2], seen[-1].points[:, 0]).all()


@pytest.mark.long
def test_a_chain_that_proves_to_be_burn_in_is_set_aside(monkeypatch, caplog):
    monkeypatch.setattr(progress, "INTERVAL", 0)
    calls = iter(range(10**9))
    moving = {"external": lambda u: -0.5 * (u - 3 * (next(calls) > 5000)) ** 2}
    sampler = run({"likelihood": {"moving": moving}, "params": {"u": WIDE}}, ess=6000)
    assert "that was still burn-in" in caplog.text
    assert Path("c/run.1.burn_in_1").exists()
    assert sampler.converged
    assert_moments(load_chain("c/run").samples[:, :1], 3, 1, 6000)


def test_minimize_starts_from_the_chain_and_leaves_it_alone(line):
    run(line.info())
    before = chain_bytes("c/run")
    result = run(line.info(), flags={"minimize": True}).products()["minimum"]
    best, covariance = line.solution()
    assert np.all(np.abs([result["a"], result["b"]] - best) < 0.05 * np.sqrt(np.diag(covariance)))
    assert chain_bytes("c/run") == before


@pytest.mark.parametrize("correction", ["hartlap", "matched"])
def test_marginalising_equals_sampling_the_amplitudes(line, correction):
    templates = {"a": line.x, "b": np.ones(12), "c": line.x**2}
    c = {"prior": {"dist": "norm", "loc": 0.1, "scale": 0.05}}
    everything = line.info({"a": WIDE, "b": WIDE, "c": c}, model={"templates": templates})
    nuisances = {
        "b": {"template": templates["b"]},
        "c": {"template": templates["c"], "prior": [0.1, 0.05]},
    }
    only_a = line.info({"a": WIDE}, model={"templates": {"a": line.x}}, marginalise=nuisances)
    for info in (everything, only_a):
        info["likelihood"][LIKE]["correction"] = correction
    sampled, marginal = (
        run(i, None, ess=40_000).samples()[["a"]].to_numpy() for i in (everything, only_a)
    )
    assert_moments(marginal, sampled.mean(), sampled.std(), 20_000, kurtosis=3.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": "snooker"}, "snooker move samples a wrong posterior"),
        ({"moves": ["student_t"]}, "alone never leave a poor start"),
        ({"moves": {"walk": 1}}, "unknown move 'walk'.*de, stretch"),
        ({"n_walkers": 4}, "n_walkers, for 2 parameters, must be a whole number, 6 or more"),
        ({"ess": 0}, "ess must be"),
    ],
)
def test_bad_options_of_the_sampler_are_refused(line, options, message):
    with pytest.raises(LoggedError, match=message):
        run(line.info(), **options)


def test_a_nan_likelihood_stops_the_run():
    with pytest.raises(LoggedError, match=r"At u = .* the log-posterior is nan"):
        run({"likelihood": {"g": "lambda u: np.nan"}, "params": {"u": WIDE}}, None)


def test_a_start_outside_the_prior_stops_the_run(line):
    with pytest.raises(LoggedError, match="only 0 of 32 walkers"):
        run(line.info({"a": WIDE | {"ref": [50, 1]}, "b": WIDE}), None)


def test_a_theory_that_always_fails_is_given_up_early_with_its_error(line):
    class Failing(Theory):
        params = {"a": None, "b": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            calls.append(params)
            raise OSError("no such table")

        def get_can_provide(self):
            return ["points"]

    calls = []
    with pytest.raises(LoggedError, match=r"zero at all 40 points.*OSError: no such table"):
        run(line.info(model={"theory": "points"}) | {"theory": {"t": Failing}}, None)
    assert len(calls) == 41


def test_a_cheap_likelihood_that_is_zero_almost_everywhere_still_starts():
    info = {"likelihood": {"g": "lambda u: 0 if abs(u) < 0.1 else -np.inf"}, "params": {"u": WIDE}}
    assert_moments(run(info, None).samples()[["u"]], 0, 0.1 / 3**0.5, 2000, kurtosis=1.8)


def test_cobayas_grid_tools_see_a_finished_run(line):
    job = JobItem("grid/", [], "line")
    cobaya.run(
        line.info()
        | {
            "sampler": {"mcmc": {"max_samples": 50, "max_tries": 10_000, "seed": 1}},
            "output": job.chainRoot,
        }
    )
    run(line.info(), job.chainRoot, {"force": True}, max_steps=5)
    assert not list(Path().rglob("*.covmat")) + list(Path().rglob("*.progress"))
    assert not job.chainFinished()
    run(line.info(), job.chainRoot, {"resume": True}, max_steps=10_000)
    chain = load_chain(job.chainRoot)
    assert job.chainFinished()
    assert job.convergeStat() == (pytest.approx(chain.getGelmanRubin(2), rel=0.02), True)
    names, covariance = load_covmat(f"{job.chainRoot}.covmat")
    assert names == ["a", "b"]
    np.testing.assert_allclose(covariance, chain.cov(names), rtol=0.01)


def load_covmat(file):
    return Path(file).read_text().splitlines()[0].split()[1:], np.loadtxt(file)


@pytest.mark.long
@pytest.mark.parametrize("parts", [[np.log(40) + 0.3], [1e4, 0.3 - 1e4]])
def test_cobaya_reads_rows_whose_parts_cancel(parts):
    """Either ln P or the sum of the chi2 passes through zero."""
    likes = {f"g{i}": f"lambda u: {part} - u**2" for i, part in enumerate(parts)}
    sampler = run({"likelihood": likes, "params": {"u": WIDE}}, ess=20_000)
    loaded = cobaya.load_samples("c/run", combined=True)
    assert (len(loaded), loaded.temperature) == (len(sampler.samples()), 1)


def test_a_derived_array_is_named():
    params = {"u": WIDE, "pair": {"derived": "lambda u: np.array([u, u])"}}
    with pytest.raises(LoggedError, match="The derived pair is an array"):
        run({"likelihood": {"g": "lambda u: -u**2"}, "params": params}, None)
