"""What `cite` says is what the analysis does, and it cites just what it says."""

import json
import pickle
import re
import shutil
from pathlib import Path

import cobaya
import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl
from hartlap_like.bibliography import references
from hartlap_like.stats.corrections import CORRECTIONS

from helpers import EMCEE, LIKE, TOP, command, report, write_config


def keys(result):
    """Return the keys of the BibTeX, which must be those that the text cites."""
    entries = re.findall(r"^@\w+\{([^,]+),", result["bibtex"], re.MULTILINE)
    cited = ",".join(re.findall(r"\\citep\{(.*?)\}", result["text"])).split(",")
    assert sorted(entries) == sorted(set(cited))
    return set(entries) - {"hartlap_like"}


def cited(subject, **options):
    return hl.cite(subject, **options).as_dict()


@pytest.mark.parametrize(
    ("correction", "papers"),
    [
        ("none", set()),
        ("hartlap", {"Hartlap:2006kj"}),
        ("sellentin_heavens", {"Sellentin2016"}),
        ("dodelson_schneider", {"Hartlap:2006kj", "Dodelson2013"}),
        ("percival2014", {"Hartlap:2006kj", "Percival2014"}),
        ("percival2022_gaussian", {"Percival2022"}),
        ("percival2022", {"Percival2022"}),
        ("matched", set()),
    ],
)
def test_the_formula_in_the_text_gives_the_likelihood(line, correction, papers):
    experiment = line.experiment(correction=correction, bin_range=[0, 10])
    result = cited(experiment)
    chi2 = line.chi2(keep=slice(10))
    text = result["text"]
    assert keys(result) == papers
    assert all(phrase in text for phrase in ("$n = 40$", "$p = 10$", "$k = 2$", hl.__version__))
    student_t = re.search(r"\\chi\^2/(\d+)\)\$ with \$m = ([\d.]+)\$", text)
    if student_t:
        said = -float(student_t[2]) / 2 * np.log1p(chi2 / int(student_t[1]))
    else:
        factor = re.search(r"inverse covariance by \$([\d.]+)\$", text)
        said = -chi2 / 2 * (float(factor[1]) if factor else 1)
    assert said == pytest.approx(experiment.log_like(a=2, b=1), rel=5e-4)


def test_every_correction_has_its_references():
    assert {key for correction in CORRECTIONS.values() for key in correction.references} <= set(
        references()
    )


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"known_mean": np.ones(12)}, ["$n = 40$", "known mean", "/40)", "$m = 32$", "- 1 + 1$"]),
        ({"region_dims": 2}, ["$m = 30$", "2k - 2$", "regions of 2 parameters"]),
        ({"covariance_scale": 2e-5}, [r"factor of $2 \times 10^{-5}$"]),
        ({"resampling": "jackknife"}, ["40$ delete-one jackknife", "is approximate"]),
        (
            {"n_params": 1.25},
            ["2 fitted parameters with an effective number of $k = 1.25$", "by simulation only"],
        ),
        (
            {"extra_covariance": np.ones(12)},
            ["effective number of $k = 1", "started from", "scale mixture"],
        ),
        ({"marginalise": {"c": {"template": np.arange(12) ** 2}}}, ["$k = 3$", "one linear"]),
        ({"projection": np.eye(12)[:, :3]}, ["12 bins were projected linearly on $p = 3$"]),
        ({"exclude_sims": [0, 1], "n_sims": 30}, ["$n = 30$"]),
    ],
)
def test_options_that_change_the_method_are_said(line, options, phrases):
    result = cited(line.experiment(correction="matched", **options))
    assert [phrase for phrase in phrases if phrase not in result["text"]] == []
    assert keys(result) == ({"Heavens2026"} if "extra_covariance" in options else set())


def test_an_exact_covariance_has_no_simulations(line):
    result = cited(line.experiment(simulations=None, covariance=line.sigma, correction="none"))
    assert "taken as exact" in result["text"]
    assert "simulations" not in result["text"]


@pytest.mark.parametrize("estimator", ["auto", "ledoit_wolf"])
def test_compression_is_described_alike_from_python_and_from_its_files(line, estimator):
    small = hl.compress(line.experiment(), rough_estimator=estimator)
    command("compress", line.write(), "--rough-estimator", estimator, "--output", "small")
    direct = cited(small.experiment)
    stored = report("cite", "small/compressed.yaml")
    assert direct["text"].partition("The analysis used")[0] in stored["text"]
    assert all(
        phrase in direct["text"] for phrase in ("12 bins", "$p = 2$", "20 simulations were set")
    )
    shrinkage = {"Ledoit2004"} if estimator == "ledoit_wolf" else set()
    assert keys(direct) == {"Heavens2000", "Alsing2018"} | shrinkage


@pytest.mark.parametrize("estimator", ["auto", "ledoit_wolf"])
def test_a_projection_of_an_earlier_release_is_described_without_its_origin(line, estimator):
    command("compress", line.write(), "--rough-estimator", estimator, "--output", "small")
    path = Path("small/projection.txt")  # as earlier releases wrote it
    path.write_text(re.sub(r"# \d+ simulations.*\n", "", path.read_text()))
    earlier = report("cite", "small/compressed.yaml")
    assert "approximate covariance" not in earlier["text"]
    assert "Heavens2000" in keys(earlier)


@pytest.mark.parametrize(
    ("sampler", "papers"),
    [
        (None, set()),
        ({"evaluate": None}, set()),
        ({EMCEE: None}, {"ForemanMackey:2012ig", "terBraak2006"}),
        ({EMCEE: {"moves": "stretch"}}, {"ForemanMackey:2012ig", "Goodman2010"}),
        ({EMCEE: {"surrogate": True}}, {"ForemanMackey:2012ig", "Liu2001", "Christen2005"}),
        ({"mcmc": None}, {"Lewis:2002ah", "Lewis:2013hha"}),
    ],
)
def test_only_the_sampler_that_runs_is_cited(line, sampler, papers):
    result = cited(line.info() | ({"sampler": sampler} if sampler else {}))
    assert keys(result) == {"Hartlap:2006kj", "Torrado:2020dgo"} | papers


def test_the_result_of_sample_adds_its_sampler(line):
    function = line.experiment(model=lambda x, a, b: a * x + b)
    plain = {"Hartlap:2006kj", "ForemanMackey:2012ig", "terBraak2006", "Lewis:2019xzd", "Meng1996"}
    result = pickle.loads(pickle.dumps(hl.sample(function, ess=200, seed=1, output="run")))
    assert keys(cited(result)) == plain
    assert keys(cited(hl.sample(line.info(), ess=200, seed=1))) == plain | {"Torrado:2020dgo"}


def test_the_root_of_a_run_from_python_is_refused(line):
    hl.sample(line.experiment(model=lambda x, a, b: a * x + b), ess=200, seed=1, output="run")
    assert "sampled from Python" in command("cite", "run", status=1)


def test_several_likelihoods_are_named_and_other_peoples_references_kept(line):
    wrapped = {"likelihood": "H0.riess2020", "n_sims": 25, "n_bins": 1, "log_normalisation": 0}
    wrapped |= {"class": "hartlap_like.CorrectedLikelihood", "already_applied": "none"}
    info = line.info(correction="matched")
    info["likelihood"] = {
        r"50%_of {b}\input": {"class": LIKE, **info["likelihood"][LIKE]},
        "ladder": wrapped | {"correction": "sellentin_heavens"},
    }
    info["params"] = info["params"] | {"H0": {"prior": [50, 90]}}
    result = cited(info)
    assert r"\texttt{50\%\_of \{b\}\textbackslash{}input}, the covariance" in result["text"]
    assert r"\texttt{ladder}, the covariance of the $p = 1$ bin was" in result["text"]
    assert keys(result) == {"Sellentin2016", "Torrado:2020dgo", "Riess:2020fzl"}


def test_a_counted_k_that_priors_spoil_is_not_passed_in_silence(line):
    priors = {"a": (-20, 20), "b": stats.norm(1, 0.01)}
    experiment = line.experiment(correction="matched", priors=priors, n_sims=16)
    assert "was counted" in cited(experiment)["warnings"][0]


def test_a_calibrated_k_is_described_without_a_warning(line):
    priors = {"a": (-20, 20), "b": stats.norm(1, 0.01)}
    experiment = line.experiment(correction="matched", priors=priors, n_sims=16)
    calibrated = cited(hl.calibrate(experiment).experiment)
    assert calibrated["warnings"] == []
    assert "effective number of $k = 1" in calibrated["text"]


def test_a_finished_run_is_described_as_it_ran(line):
    np.savetxt("mocks.txt", line.simulations[:30])
    run = {"sampler": {EMCEE: {"ess": 2000, "seed": 1}}, "output": "chains/run"}
    cobaya.run(line.write(simulations="mocks.txt", correction="matched", extra=run))
    assert "$n = 30$" in report("cite", "chains/run")["text"]
    command("reweight", "chains/run", "--correction", "hartlap")
    assert "Hartlap:2006kj" in keys(report("cite", "chains/run.post.hartlap"))
    np.savetxt("mocks.txt", line.simulations)
    assert "the run had n = 30" in command("cite", "chains/run", status=1)


def test_a_stored_run_has_its_own_version_and_sampler(examples):
    shutil.copytree(TOP / "tests/stored/format_1", "chains")
    path = Path("chains/line_hartlap.updated.yaml")
    path.write_text(path.read_text().replace("    moves:", "    surrogate: true\n    moves:"))
    text = report("cite", "chains/line_hartlap")["text"]
    assert "version 0.1.0 of" in text
    assert "differential-evolution" in text
    assert "surrogate" not in text


def test_an_input_without_our_likelihoods_is_sent_to_cobaya_bib():
    foreign = {"likelihood": {"one": None}, "params": {"a": {"prior": [0, 1]}}}
    assert "cobaya-bib" in command("cite", write_config(foreign), status=1)


def test_an_analysis_that_cannot_run_is_not_described(line):
    with pytest.raises(hl.InputError, match="too few simulations"):
        hl.cite(line.experiment(n_sims=10))


def test_the_command_prints_the_text_and_then_the_bibtex(line):
    text, first, *_ = command("cite", line.write()).split("\n\n")
    assert " ".join(text.split()) == report("cite", "run.yaml")["text"]
    assert first == references()["Hartlap:2006kj"]


def lacking(text, *phrases):
    return [phrase for phrase in phrases if phrase not in text]


def test_what_likelihoods_share_is_said_once(line):
    options = [{"n_sims": 30}, {"covariance_scale": 0.5}, {"covariance_scale": 0.5}]
    text = hl.cite([line.experiment(correction="matched", **changes) for changes in options]).text
    for shared in ("frequentist coverage", "exact for a linear model", "$n = 40$", "rescaled"):
        assert text.count(shared) == 1
    alone, _, pair = text.partition(r"In each of the likelihoods \texttt{experiment\_1} and")
    assert not lacking(alone, r"\texttt{experiment\_0}", "$n = 30$")
    assert not lacking(pair, "$n = 40$", "The covariance was rescaled")


def emulated(rng, noise, **options):
    x = np.linspace(0, 2, 12)
    a, b = rng.uniform(0, 3, (2, 60))
    vectors = np.outer(a, x) + b[:, None] + np.sqrt(noise) * rng.normal(size=(60, 12))
    suite = {"params": {"a": a, "b": b}, "vectors": vectors, "noise": noise}
    priors = dict.fromkeys("ab", (0.5, 2.5))
    return hl.Experiment(data=2 * x + 1, model={"emulator": suite}, priors=priors, **options)


def test_an_emulators_resamples_scale_and_extra_covariance_are_said(rng):
    resamples = rng.normal(size=(50, 12))[rng.integers(50, size=(200, 50))].mean(axis=1)
    options = {"resampling": "bootstrap", "n_regions": 50, "covariance_scale": 0.5}
    experiment = emulated(rng, 0, simulations=resamples, extra_covariance=np.ones(12), **options)
    phrases = "$200$ bootstrap", "$N = 50$ regions", "factor of $0.5$", "further covariance"
    assert not lacking(hl.cite(experiment).text, "free of noise", *phrases)


def test_simulations_that_only_chose_an_emulators_summaries_are_told_apart(rng):
    experiment = emulated(rng, 1, simulations=rng.normal(size=(90, 12)))
    used = len(experiment.model.emulator.noise.dataset.simulations)
    assert used < 90
    assert not lacking(hl.cite(experiment).text, f"$n = {used}$ further", f"Another {90 - used} ")


@pytest.mark.parametrize(
    ("options", "papers"),
    [
        ({"correction": "none"}, {"Meng1996"}),
        ({"correction": "matched"}, {"Meng1996", "Sellentin2016"}),
        ({"correction": "matched", "priors": None}, set()),  # which gives no evidence
    ],
)
def test_an_evidence_is_described_if_there_is_one(line, options, papers):
    result = cited(hl.sample(line.experiment(**options), ess=200, seed=1))
    assert keys(result) & {"Meng1996", "Sellentin2016"} == papers


@pytest.mark.long
def test_cite_describes_the_evidence_of_a_root_and_the_bayes_factors_of_compare(line):
    for root in ("first", "second"):
        hl.sample(line.info(), ess=300, seed=1, output=root)
    assert "Meng1996" in keys(report("cite", "first"))
    assert not lacking(hl.cite(hl.compare(chains=["first", "second"])).text, "Bayes factor is")
    Path("first.logZ").unlink()
    assert "evidence" not in report("cite", "first")["text"]


@pytest.mark.parametrize(
    ("options", "flags", "phrase", "papers"),
    [
        ({}, {}, "$F$ distribution", {"Hotelling1931"}),
        (
            {"simulations": None, "covariance": np.ones(12), "correction": "none"},
            {},
            r"$\chi^2$ distribution with one degree",
            set(),
        ),
        ({"extra_covariance": np.ones(12)}, {}, "approximate here", {"Bartlett1938"}),
        (
            {"extra_covariance": np.ones(12)},
            {"trials": 5, "linearise": True},
            "simulations and a model that was linearised",
            {"Bartlett1938", "Phipson2010"},
        ),
    ],
)
def test_a_detection_is_described_by_the_p_value_that_it_quotes(
    line, options, flags, phrase, papers
):
    result = cited(hl.significance(line.experiment(**options), {"a": 0}, **flags))
    assert not lacking(result["text"], phrase, "$p = 12$")
    assert keys(result) == papers


def test_null_tests_are_described_each_by_its_own_p_value(rng):
    rows = {"few": rng.normal(size=(21, 3)), "many": rng.normal(size=(21, 30))}
    data = {name: table[0] for name, table in rows.items()}
    simulations = {name: table[1:] for name, table in rows.items()}
    result = cited(hl.null_test(data=data, simulations=simulations))
    few = r"\texttt{few}, the $p$-value is from the $F$ distribution"
    assert not lacking(result["text"], few, r"\texttt{many}, the $p$-value is the rank", "$p = 30$")
    assert keys(result) == {"Hotelling1931", "Phipson2010", "Westfall1993"}


@pytest.mark.parametrize(
    ("step", "papers"), [(1, {"Hoeffding1948"}), (0.03, {"Hoeffding1948", "Coulton2023"})]
)
def test_a_forecast_cites_the_bound_only_if_it_needs_it(rng, step, papers):
    noise = rng.normal(size=(160, 20))
    sides = {"plus": noise[:30] + step, "minus": noise[30:60] - step, "step": step}
    experiment = hl.Experiment(simulations=noise[60:], model={"derivatives": {"a": sides}})
    result = cited(hl.forecast(experiment))
    assert not lacking(result["text"], "Fisher matrix", "$n = 100$", "30 seeds")
    assert keys(result) == papers


def test_the_command_describes_stored_results_as_python_does(line):
    results = [hl.significance(line.write(), {"a": 0}), hl.forecast("run.yaml")]
    for number, result in enumerate(results):
        result.save(Path(f"{number}.json"))
    both = report("cite", "run.yaml", "--results", "0.json", "1.json")
    assert both == cited(results[0], results=results[1])
    assert not lacking(both["text"], "$n = 40$", "null hypothesis", "Fisher matrix")
    assert keys(report("cite", "0.json")) == {"Hotelling1931"}


def test_a_result_of_another_study_is_refused():
    Path("plan.json").write_text(json.dumps(hl.plan(n_bins=9, n_params=2).as_dict()))
    assert "plan.json is no result of `significance`" in command("cite", "plan.json", status=1)
