"""Seeded results keep the numbers that release 0.3 gave, unless those were wrong.

A case is named "study-model-variant". Only the stored keys are compared, so results may gain keys.
After a deliberate change, `python tests/test_pinned.py NAME...` stores the named cases again, and
with no name it stores all of them.
"""

import json
import sys
from functools import partial

import cobaya
import numpy as np
import pytest
from cobaya.theory import Theory
from scipy import stats

import hartlap_like as hl

from helpers import EMCEE, TOP, LineFit, long
from suites import Suite

PINNED = TOP / "tests/stored/release_0_3/pinned.json"
RELATIVE_TOLERANCE = 1e-5  # allows for another BLAS
ABSOLUTE_TOLERANCE = 1e-9  # for numbers that are zero but for rounding
PROSE = {"warnings", "recommendation", "figure", "bibtex", "inexact"}
CALL_COUNTS = {"calls", "calls_by_component"}  # rounding decides the last steps of a fit

X = np.linspace(0.5, 3, 12)
TEMPLATES = {
    "wave": {"template": np.cos(4 * X)},
    "bend": {"template": X**2, "prior": [0, 0.1]},
}


# The models. Each returns an analysis, and passes its keywords on to the likelihood.


def line_fit(seed=1, **sizes):
    return LineFit(np.random.default_rng(seed), **sizes)


def line(**options):
    return line_fit().experiment(**options)


def power_law(**options):
    fit = line_fit()
    shift = 2 * X**1.5 - (2 * X + 1)
    given = {
        "data": fit.data + shift,
        "simulations": fit.simulations + shift,
        "model": "power_law",
        "priors": {"a": (0, 10), "b": (-2, 6)},
    }
    return fit.experiment(**given | options)


def marginalised(**options):
    return line(marginalise=TEMPLATES, **options)


class PowerLaw(Theory):
    params = dict.fromkeys("ab")
    stop_at_error = True

    def calculate(self, state, want_derived=True, **params):
        state["points"] = params["a"] * X ** params["b"]

    def get_points(self):
        return self.current_state["points"]


def theory(**options):
    fit = line_fit()
    shift = 2 * X**1.5 - (2 * X + 1)
    params = {"a": {"prior": [0, 10], "ref": 2}, "b": {"prior": [-2, 6], "ref": 1.5}}
    vectors = {"data": fit.data + shift, "simulations": fit.simulations + shift}
    info = fit.info(params, model={"theory": "points"}, **vectors | options)
    return info | {"theory": {"power_law": PowerLaw}, "sampler": {EMCEE: {"seed": 1}}}


def derivatives(**options):
    fit = line_fit()
    rng = np.random.default_rng(2)
    seeds = fit.simulations[:20]
    step = 0.1
    sides = {}
    for name, slope, fiducial in (("a", X, 2), ("b", np.ones(12), 1)):
        plus = seeds + step * slope + rng.normal(0, 0.02, seeds.shape)
        minus = seeds - step * slope + rng.normal(0, 0.02, seeds.shape)
        sides[name] = {"plus": plus, "minus": minus, "step": step, "fiducial": fiducial}
    return fit.experiment(model={"derivatives": sides}, **options)


def mean_template(**options):
    return line(model={"templates": {"a": "mean", "b": np.cos(4 * X)}}, **options)


def emulator(**options):
    return Suite(np.random.default_rng(1), n=40, p=8).experiment(**options)


def emulator_with_simulations():
    suite = Suite(np.random.default_rng(1), n=40, p=8, noise=0.1)
    return suite.experiment(simulations=suite.draw(50))


def peak():
    """A peak of no height has no place, so that null hides a parameter."""

    def model(x, height, place):
        return 2 * x + 1 + height * np.exp(-2 * (x - place) ** 2)

    data = line_fit().data + 0.5 * np.exp(-2 * (X - 1.7) ** 2)
    return line(data=data, model=model, priors={"height": (-5, 5), "place": (1, 2.5)})


# The variants of the line that are more than one option.


def gaussian_prior(model=line):
    return model(priors={"a": (0, 10), "b": stats.norm(1.2, 0.2)}, correction="matched")


def shaped_priors():
    return line(priors={"a": stats.loguniform(0.5, 8), "b": stats.laplace(1, 0.2)})


def extra_covariance():
    return line(extra_covariance=0.02 * np.outer(X, X) + 0.01 * np.eye(12), correction="matched")


def bootstrap():
    regions = line_fit().simulations
    picks = np.random.default_rng(2).integers(40, size=(200, 40))
    resamples = regions[picks].mean(axis=1)
    return line(simulations=resamples, resampling="bootstrap", n_regions=40, covariance_scale=40)


def many_bins():
    return line_fit(p=210, n=260).experiment()


def few_simulations():
    return line_fit(p=30, n=25).experiment()


def external():
    info = line_fit().info(correction="matched")
    info["likelihood"]["other"] = "lambda b: -0.5 * ((b - 1.1) / 0.2) ** 2"
    return info


def two_experiments(**options):
    return [line(**options), line_fit(seed=2, p=8).experiment(**options)]


# The studies that need more than one call.


def log_like(analysis):
    points = [[0.2, -0.1], [0.9, 0.4], [2, 1], [2.1, 1.5]]
    if isinstance(analysis, dict):
        model = cobaya.get_model(analysis)
        return {"log_like": [model.loglike(point, return_derived=False) for point in points]}
    return {
        "log_like": [analysis.log_like(point) for point in points],
        "log_posterior": [analysis.log_posterior(point) for point in points],
    }


def sample(analysis):
    return hl.sample(analysis, ess=100, n_walkers=8, seed=1, surrogate=False)


def coverage(analysis, **options):
    return hl.coverage(analysis, **{"trials": 8, "corrections": ["hartlap", "matched"]} | options)


def sample_without_best_fit():
    """Beside an external likelihood, rounding decides where the search for the best fit ends."""
    report = sample(external()).as_dict()
    del report["best_fit"]
    return report


def several_null_tests():
    first = line_fit()
    second = line_fit(seed=2, p=8)
    return hl.null_test(
        data={"first": first.data, "second": second.data},
        simulations={"first": first.simulations, "second": second.simulations},
        expected="mean",
    )


MODELS = {
    "line": line,
    "power_law": power_law,
    "marginalised": marginalised,
    "theory": theory,
    "derivatives": derivatives,
    "mean": mean_template,
}
LINE_VARIANTS = {
    "gaussian_prior": gaussian_prior,
    "shaped_priors": shaped_priors,
    "extra_covariance": extra_covariance,
    "bootstrap": bootstrap,
    "many_bins": many_bins,
    "external": external,
    "list": two_experiments,
}
STUDIES = {
    "log_like": log_like,
    "sample": sample,
    "check": hl.check,
    "coverage": coverage,
    "calibrate": hl.calibrate,
    "compress": hl.compress,
    "forecast": hl.forecast,
    "significance": partial(hl.significance, null={"b": 1.3}),
    "cite": hl.cite,
}
CORRECTIONS = [
    "none",
    "sellentin_heavens",
    "dodelson_schneider",
    "percival2014",
    "percival2022_gaussian",
    "percival2022",
    "matched",
]
# A list has no log_like, and resamples cannot be split for compression.
UNSUPPORTED = {"log_like-line-list", "compress-line-bootstrap"}
# How the names begin of the cases that only `pytest -m long` runs.
LONG = (
    "sample-power_law",
    "sample-derivatives",
    "sample-mean",
    "sample-line-bootstrap",
    "sample-line-extra_covariance",
    "sample-line-gaussian_prior",
    "sample-line-many_bins",
    "sample-line-shaped_priors",
    "sample-emulator-simulations",
    "coverage-theory-compress",
    "coverage-theory-own_mocks",
    "coverage-emulator-simulations",
    "check-emulator-simulations",
    "significance-theory-trials",
)

CASES = {}


def add(name, study, build, **options):
    if name not in UNSUPPORTED:
        CASES[name] = lambda: study(build(), **options)


for study_name, study in STUDIES.items():
    for model_name, build in MODELS.items():
        add(f"{study_name}-{model_name}-plain", study, build)
    for variant, build in LINE_VARIANTS.items():
        add(f"{study_name}-line-{variant}", study, build)

for model_name, build in MODELS.items():
    add(f"log_like-{model_name}-matched", log_like, partial(build, correction="matched"))
    add(f"coverage-{model_name}-own_mocks", coverage, build, n_sims=25)
    add(f"coverage-{model_name}-compress", coverage, build, compress=True)
    add(f"significance-{model_name}-trials", STUDIES["significance"], build, trials=30)

for model_name, build in (("power_law", power_law), ("theory", theory)):
    add(f"coverage-{model_name}-linearise", coverage, build, linearise=True)
    add(
        f"significance-{model_name}-linearise",
        STUDIES["significance"],
        build,
        trials=30,
        linearise=True,
    )
    add(f"forecast-{model_name}-fiducial", hl.forecast, build, fiducial={"a": 2, "b": 1.4})

for variant in ("gaussian_prior", "extra_covariance", "external", "list"):
    build = LINE_VARIANTS[variant]
    add(f"significance-line-{variant}_trials", STUDIES["significance"], build, trials=30)

for correction in CORRECTIONS:
    add(f"log_like-line-{correction}", log_like, partial(line, correction=correction))

for variant, build in (("plain", emulator), ("simulations", emulator_with_simulations)):
    for study_name in ("log_like", "sample", "check", "forecast", "cite"):
        add(f"{study_name}-emulator-{variant}", STUDIES[study_name], build)
    add(f"coverage-emulator-{variant}", hl.coverage, build, trials=8)

for study_name in ("check", "compress", "forecast"):
    add(f"{study_name}-line-few_simulations", STUDIES[study_name], few_simulations)

add("log_like-line-normalised", log_like, partial(line, normalised=True))
add("log_like-marginalised-normalised", log_like, partial(marginalised, normalised=True))
add("log_like-line-cuts", log_like, partial(line, x_range=[0.7, 2.8], exclude_sims=[3]))
add("log_like-line-compressed", log_like, lambda: hl.compress(line()).experiment)
add("coverage-line-all_corrections", coverage, line, corrections=None)
add("coverage-power_law-gaussian_prior", coverage, partial(gaussian_prior, power_law))
add("compress-line-ledoit_wolf", hl.compress, line, rough_estimator="ledoit_wolf")
add("compress-line-rough_covariance", hl.compress, line, rough_covariance=np.full(12, 0.09))
add("forecast-line-n_sims", hl.forecast, line, n_sims=100)
add("significance-line-gaussian_trials", STUDIES["significance"], line, trials=50)
add("significance-marginalised-amplitude", hl.significance, marginalised, null={"wave": 0})
add(
    "significance-marginalised-amplitude_trials",
    hl.significance,
    marginalised,
    null={"wave": 0},
    trials=30,
)
add("significance-peak-hidden", hl.significance, peak, null={"height": 0})
add("significance-peak-hidden_trials", hl.significance, peak, null={"height": 0}, trials=30)
add("null_test-line-fixed", hl.null_test, partial(line, priors={"a": 2, "b": 1}))
add("null_test-line-list", hl.null_test, partial(two_experiments, priors={"a": 2, "b": 1}))
add("null_test-power_law-fixed", hl.null_test, partial(power_law, priors={"a": 2, "b": 1.5}))
add("null_test-theory-fixed", hl.null_test, lambda: theory() | {"params": {"a": 2, "b": 1.5}})
add("null_test-derivatives-fixed", hl.null_test, partial(derivatives, priors={"a": 2, "b": 1}))
add("null_test-mean-fixed", hl.null_test, partial(mean_template, priors={"a": 1, "b": 0}))
add("cite-line-sampled", hl.cite, lambda: sample(line()))
add("cite-line-compressed", hl.cite, lambda: hl.compress(line()).experiment)
CASES["null_test-arrays-several"] = several_null_tests
CASES["sample-line-external"] = sample_without_best_fit


def flattened(value, path=""):
    """Each number, flag and word of a result under its path, without prose or call counts."""
    if isinstance(value, list):
        yield f"{path}length", len(value)
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield path.rstrip("/"), value
        return
    for key, item in value.items():
        if key not in PROSE | CALL_COUNTS:
            yield from flattened(item, f"{path}{key}/")


def values_of(name):
    result = CASES[name]()
    report = result if isinstance(result, dict) else result.as_dict()
    return dict(flattened(json.loads(json.dumps(report))))


def within_tolerance(value):
    if isinstance(value, float):
        return pytest.approx(value, rel=RELATIVE_TOLERANCE, abs=ABSOLUTE_TOLERANCE)
    return value


def read_pinned():
    return json.loads(PINNED.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def pinned():
    return read_pinned()


@pytest.mark.parametrize("name", [long(name) if name.startswith(LONG) else name for name in CASES])
def test_a_result_keeps_its_values(name, pinned):
    expected = pinned[name]
    actual = {path: value for path, value in values_of(name).items() if path in expected}
    if "text" in actual:
        actual["text"] = actual["text"].replace(f"version {hl.__version__}", "version 0.3.0")
    assert actual == {path: within_tolerance(value) for path, value in expected.items()}


def test_every_stored_case_is_run(pinned):
    assert set(pinned) == set(CASES)


def store(names):
    unknown = set(names) - set(CASES)
    if unknown:
        sys.exit(f"No such case: {', '.join(sorted(unknown))}")
    stored = read_pinned() if names else {}
    for name in names or CASES:
        stored[name] = values_of(name)
    PINNED.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n", encoding="utf-8")


if __name__ == "__main__":
    store(sys.argv[1:])
