"""The fit, the amplitudes and the LaTeX table of a chain."""

import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

from helpers import LineFit, assert_moments, long
from suites import Suite


def sampled(subject, ess=1000, **options):
    return hl.sample(subject, ess=ess, seed=1, **options)


def in_two_blocks(rng, n=60, offset=0.0, **options):
    x = np.tile(np.linspace(0.5, 3, 8), 2)
    data, *mocks = 2 * x + 1 + rng.normal(0, 0.3, (n + 1, 16))
    data[8:] += offset * (-1) ** np.arange(8)
    given = {"x": x, "data": data, "simulations": mocks, "model": "line", "correction": "matched"}
    return hl.Experiment(**given | options), data, np.cov(np.transpose(mocks))


def test_the_fit_and_its_band_are_those_of_linear_algebra(line):
    best, covariance = line.solution()
    design = np.column_stack([line.x, np.ones(line.p)])
    fit = sampled(line.experiment(), 4000).fit
    np.testing.assert_allclose(fit.prediction["experiment"], design @ best, rtol=1e-6)
    entry = fit.as_dict()["likelihoods"]["experiment"]
    assert entry["chi2"] == pytest.approx(line.chi2(*best))
    ratio = entry["chi2"] / (line.n - 1) * (line.n - line.p + 2) / (line.p - 2)
    assert entry["p_value"] == pytest.approx(stats.f.sf(ratio, line.p - 2, line.n - line.p + 2))
    np.testing.assert_allclose(entry["errors"], np.sqrt(line.s.diagonal()))
    sd = np.sqrt((design @ covariance @ design.T).diagonal() / line.hartlap)
    # Half the distance of two quantiles of 2000 rows is uncertain by 2.2%.
    np.testing.assert_allclose(np.diff(entry["band"], axis=0)[0] / 2, sd, rtol=0.1)


def test_a_block_that_the_model_misses_is_named(rng):
    experiment, data, covariance = in_two_blocks(rng, 400, offset=1.0)
    fit = sampled(experiment).fit
    blocks = fit.as_dict()["likelihoods"]["experiment"]["blocks"]
    residual = (data - fit.prediction["experiment"])[8:]
    assert blocks["block 1"]["chi2"] == pytest.approx(
        residual @ np.linalg.solve(covariance[8:, 8:], residual)
    )
    assert blocks["block 1"]["p_value"] < 1e-3 < blocks["block 0"]["p_value"]
    assert "[poor-fit] the model misses the data (block 1" in " ".join(fit.warnings)
    assert len(fit.figure().axes) == 4


@pytest.mark.parametrize("offset", [0, 1.5])
@pytest.mark.parametrize(("n", "method"), [(60, "refit"), (14, "rank")])
def test_a_compressed_fit_is_shown_and_tested_in_its_bins(n, method, offset, rng):
    x = np.tile(np.linspace(0.5, 3, 8), 2)
    projection = np.column_stack([x, np.ones(16)])
    experiment, data, _ = in_two_blocks(rng, n, offset, projection=projection)
    fit = sampled(experiment).fit
    np.testing.assert_allclose(
        fit.prediction["experiment"], np.polyval(np.polyfit(x, data, 1), x), rtol=1e-4
    )
    assert fit.as_dict()["likelihoods"]["experiment"]["method"] == method
    assert ("[poor-fit]" in str(fit)) == bool(offset)


def test_the_blocks_of_data_with_an_extra_covariance_are_refitted(rng):
    experiment, data, covariance = in_two_blocks(rng, extra_covariance=np.full(16, 0.05))
    block = sampled(experiment).fit.as_dict()["likelihoods"]["experiment"]["blocks"]["block 0"]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[:8, :8] + 0.05 * np.eye(8)))
    design = np.vander(np.linspace(0.5, 3, 8), 2)
    assert block["chi2"] == pytest.approx(np.linalg.lstsq(whiten @ design, whiten @ data[:8])[1][0])


def bend(x, a):
    return x**2 * (1 + 0.1 * a)


@pytest.mark.parametrize(
    ("template", "prior", "options"),
    [
        ("fixed", None, {"correction": "matched"}),
        long("fixed", (0.1, 0.05), {"correction": "hartlap"}),
        long("varying", (0.1, 0.05), {"correction": "matched"}),
        long("fixed", None, {"correction": "matched", "extra_covariance": np.full(12, 0.02)}),
    ],
)
def test_drawn_amplitudes_are_those_of_a_chain_that_samples_them(template, prior, options, rng):
    line = LineFit(rng, n=20)

    def shape(a):
        return bend(line.x, a) if template == "varying" else line.x**2

    def full(x, a, b, c):
        return a * x + b + c * shape(a)

    marginalise = {"c": {"template": bend if template == "varying" else shape(0), "prior": prior}}
    drawn = sampled(line.experiment(marginalise=marginalise, **options), 3000).with_amplitudes()
    priors = {"a": (-20, 20), "b": (-20, 20), "c": stats.norm(*prior) if prior else (-20, 20)}
    direct = sampled(line.experiment(model=full, priors=priors, **options), 6000).samples
    # The second column tests the correlation with the other parameters.
    ours, theirs = (
        np.column_stack([rows["c"], 3.5 * rows["c"] + rows["a"]]) for rows in (drawn, direct)
    )
    assert_moments(ours, theirs.mean(axis=0), theirs.std(axis=0), 2000, kurtosis=4.5)


@pytest.mark.long
def test_an_emulator_has_its_bins_and_its_amplitudes(rng):
    suite = Suite(rng)
    n_bins = len(suite.experiment().predict(suite.experiment().prior.start))
    experiment = suite.experiment(marginalise={"c": {"template": np.cos(5 * np.arange(n_bins))}})
    result = sampled(experiment)
    fit = result.fit
    best = [fit.params[name] for name in experiment.params]
    np.testing.assert_allclose(fit.prediction["experiment"], experiment.predict(best), atol=1e-8)
    draws = result.with_amplitudes(500)["c"]
    assert len(draws) == 500
    assert abs(draws.mean()) < 4 * draws.std()
    assert fit.amplitudes["c"].best == pytest.approx(draws.mean(), abs=draws.std())


def test_a_slow_model_has_a_linear_band_and_draws_only_on_request(line):
    calls = []

    def model(x, a, b):
        calls.append(a)
        return a * x + b

    marginalise = {"c": {"template": line.x**2}}
    experiment = line.experiment(model=model, marginalise=marginalise, correction="matched")
    result = sampled(experiment, 300, surrogate=True)
    calls.clear()
    fit = result.fit.as_dict()
    assert fit["linearised"]
    assert len(calls) < 30
    design = np.vander(line.x, 3)
    weight = ((line.n - line.p + 2) / (line.n - 1)) ** 2
    covariance = np.linalg.inv(weight * design.T @ np.linalg.solve(line.s, design))
    assert fit["amplitudes"]["c"]["sd"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    half_width = np.diff(fit["likelihoods"]["experiment"]["band"], axis=0)[0] / 2
    np.testing.assert_allclose(
        half_width**2, (design @ covariance @ design.T).diagonal(), rtol=1e-3
    )
    with pytest.raises(hl.InputError, match="Give `n_rows`"):
        result.with_amplitudes()


def test_a_result_can_be_pickled_without_its_model(line):
    experiment = line.experiment(model=lambda x, a, b: a * x + b)
    copy = pickle.loads(pickle.dumps(sampled(experiment, 300)))
    assert r"\pm" in copy.latex or "^{" in copy.latex
    with pytest.raises(hl.InputError, match="as after it was pickled"):
        _ = copy.fit
    assert hl.report(experiment, chain=copy).fit.params.keys() == {"a", "b"}


AWKWARD = ["a_b_c", "50% & #1", r"\input{x}", "$x^2$ <|>", "Ω_m é 中", "chi2x", "[3pt]"]


def test_names_and_unsafe_labels_stay_text_in_latex(line):
    templates = dict(zip(AWKWARD, np.eye(line.p), strict=False))
    latex = sampled(line.experiment(model={"templates": templates}, priors=None), 200).latex
    for text in (r"a\_b\_c", r"50\% \& \#1", r"\textbackslash{}input\{x\}", r"\ensuremath{\Omega}"):
        assert text in latex
    params = {
        "a": {"prior": [-9, 9], "latex": r"\Omega_\mathrm{m}"},
        "b": {"prior": [-9, 9], "latex": r"\input{secret}"},
        "c_1": {"derived": lambda a, b: a + b, "latex": "5% & x"},
    }
    labelled = sampled(line.info(params), 200).latex
    assert r"$\Omega_\mathrm{m}" in labelled
    assert r"\mbox{c\_1}" in labelled
    assert "secret" not in labelled
    if shutil.which("pdflatex"):
        Path("t.tex").write_text(
            rf"\documentclass{{article}}\begin{{document}}{latex}{labelled}\end{{document}}",
            "utf-8",
        )
        assert (
            subprocess.run(
                ["pdflatex", "-halt-on-error", "t"], input=b"", capture_output=True
            ).returncode
            == 0
        )


def test_compare_gives_the_difference_in_chi2_of_the_same_data(line):
    priors = {"a": (-9, 9), "b": 0.0}
    sampled(line.experiment(correction="matched"), output="free")
    sampled(line.experiment(correction="matched", priors=priors), output="fixed")
    sampled(line.experiment(bin_range=[0, 9]), output="cut")
    sampled(line.experiment(priors=None), output="unbounded")
    result = hl.compare(chains=["fixed", "free", "cut", "unbounded"])
    chains = result.as_dict()["chains"]
    best, covariance = line.solution()
    gain = best[1] ** 2 / covariance[1, 1]
    assert chains["free"]["delta_raw_chi2"] == pytest.approx(-gain, abs=0.05)
    weight = ((line.n - line.p + 1) / (line.n - 1)) ** 2
    assert chains["free"]["delta_chi2"] == pytest.approx(-weight * gain, abs=0.05)
    assert chains["cut"]["delta_chi2"] is None
    text = " ".join(str(result).split())
    assert "no delta chi2 for cut, since it and fixed differ in their cuts" in text
    assert "no ln B for unbounded, since it has no evidence, as when a prior is unbounded" in text
