"""The study `profile`: its curves, its intervals, and what it notices."""

from pathlib import Path

import numpy as np
import pytest
from cobaya import Likelihood, Theory
from scipy import optimize, stats

import hartlap_like as hl
from hartlap_like.studies.profile.tracing import ProfileTracer

from helpers import LIKE, command, report

LEVELS = {"68": 0.682689492, "95": 0.95}
ENDS = ["low68", "high68", "low95", "high95"]


def entry(subject, name, **options):
    return hl.profile(subject, name, **options).as_dict()["params"][name]


def codes(result):
    return {text[1:].partition("]")[0] for text in result.as_dict()["warnings"]}


def ends(found):
    return [found[key] for key in ENDS]


def exact(data, model, priors, variance=1.0):
    """An experiment with a known, diagonal covariance."""
    data = np.atleast_1d(data).astype(float)
    covariance = np.full(len(data), variance)
    return hl.Experiment(
        data=data, covariance=covariance, correction="none", model=model, priors=priors
    )


def black_box(chi2_text, params, **blocks):
    """A Cobaya input with one likelihood that gives only its value."""
    function = f"lambda {', '.join(name for name in params if 'prior' in params[name])}"
    return {"likelihood": {"box": f"{function}: -0.5 * ({chi2_text})"}, "params": params, **blocks}


def flat(low, high, **more):
    return {"prior": {"min": low, "max": high}, **more}


def gaussian_ends(best, error):
    return best + error * np.array([-1, 1, -1.959964, 1.959964])


# Linear models have a closed form.


def test_a_linear_models_intervals_are_those_of_the_f_distribution(line):
    best, covariance = line.solution()
    dof = line.n - line.p + 2 - 1
    scale = np.sqrt(covariance[0, 0] * (line.n - 1 + line.chi2(*best)) / dof)
    found = entry(line.experiment(), "a")
    assert found["method"] == "F"
    assert found["best"] == pytest.approx(best[0], abs=1e-4 * scale)
    for key, level in LEVELS.items():
        expected = stats.t.interval(level, dof, best[0], scale)
        assert [found[f"low{key}"], found[f"high{key}"]] == pytest.approx(
            expected, abs=1e-3 * scale
        )


def test_a_linear_models_curve_is_a_parabola_with_the_others_on_a_line(line):
    best, covariance = line.solution()
    found = entry(line.experiment(), "a")
    offsets = np.array(found["values"]) - best[0]
    np.testing.assert_allclose(found["delta_chi2"], offsets**2 / covariance[0, 0], atol=1e-4)
    ridge = best[1] + offsets * covariance[0, 1] / covariance[0, 0]
    np.testing.assert_allclose(found["others"]["b"], ridge, atol=1e-3)


def test_the_usual_interval_has_hartlaps_factor(line):
    best, covariance = line.solution()
    error = np.sqrt(covariance[0, 0] / line.hartlap)
    found = entry(line.experiment(correction="matched"), "a")["usual"]
    assert ends(found) == pytest.approx(gaussian_ends(best[0], error), abs=1e-3 * error)


def test_an_end_of_an_interval_is_where_significance_starts_to_reject(line):
    end = entry(line.experiment(), "b")["high95"]
    tested = hl.significance(line.experiment(), {"b": end}).as_dict()
    assert tested["p_value"] == pytest.approx(0.05, rel=1e-3)


def test_a_marginalised_amplitude_is_minimised_with_no_determinant():
    """The template's size depends on the parameter, so a determinant would move the best fit."""
    x = np.linspace(1, 2, 8)
    data = 2 * x**2 + 0.1 * np.cos(5 * x)
    options = {"x": x, "data": data, "covariance": np.full(8, 0.25), "correction": "none"}
    marginalised = hl.Experiment(
        **options,
        model=lambda x, index: 0 * x * index,
        priors={"index": (-3, 8)},
        marginalise={"size": {"template": lambda x, index: x**index}},
    )
    sampled = hl.Experiment(
        **options,
        model=lambda x, index, size: size * x**index,
        priors={"index": (-3, 8), "size": (-50, 50)},
    )
    assert ends(entry(marginalised, "index")) == pytest.approx(ends(entry(sampled, "index")), 1e-3)


def test_a_gaussian_prior_is_a_penalty_for_the_others_and_none_for_its_own(line):
    options = {"simulations": None, "covariance": line.sigma, "correction": "none"}
    priors = {"a": (-20, 20), "b": stats.norm(0.5, 0.1)}
    found = hl.profile(line.experiment(**options, priors=priors)).as_dict()["params"]
    best, covariance = line.solution(line.sigma)
    precision = np.linalg.inv(covariance)
    joint = np.linalg.inv(precision + np.diag([0, 100]))
    centre = joint @ (precision @ best + [0, 50])
    assert ends(found["a"]) == pytest.approx(gaussian_ends(centre[0], joint[0, 0] ** 0.5), abs=1e-3)
    assert ends(found["b"]) == pytest.approx(
        gaussian_ends(best[1], covariance[1, 1] ** 0.5), abs=1e-3
    )


def test_a_derived_parameter_has_the_interval_of_its_own_function():
    params = {
        "a": flat(-9, 9),
        "b": flat(-9, 9),
        "grown": {"derived": "lambda a, b: np.exp(a + b)"},
    }
    found = entry(black_box("(a / 0.3) ** 2 + (b / 0.4) ** 2", params), "grown")
    assert ends(found) == pytest.approx(np.exp(gaussian_ends(0, 0.5)), rel=1e-3)


def test_two_parameters_get_the_ellipses_of_two_degrees_of_freedom(line):
    options = {"simulations": None, "covariance": line.sigma, "correction": "none"}
    contour = hl.profile(line.experiment(**options), ["a", "b"]).as_dict()["contour"]
    best, covariance = line.solution(line.sigma)
    for key, level in LEVELS.items():
        (corners,) = contour[f"outlines{key}"]
        offsets = corners - best
        chi2 = np.sum(offsets * np.linalg.solve(covariance, offsets.T).T, axis=1)
        np.testing.assert_allclose(chi2, stats.chi2.ppf(level, 2), rtol=0.01)


# Bounds, cuts, angles and branches.

# Table X of Feldman and Cousins (1998): the measurement, and the 68.27% and 95% intervals.
FELDMAN_COUSINS = {
    -2: [0, 0.07, 0, 0.62],
    -1: [0, 0.27, 0, 1.10],
    0: [0, 1.00, 0, 1.96],
    0.5: [0.02, 1.50, 0, 2.46],
    1.5: [0.56, 2.50, 0, 3.46],
    3: [2.00, 4.00, 1.14, 4.96],
}


@pytest.mark.parametrize("measured", FELDMAN_COUSINS)
def test_a_mean_that_cannot_be_negative_has_the_published_intervals(measured):
    found = entry(exact(measured, {"templates": {"mean": [1]}}, {"mean": (0, 50)}), "mean")
    assert ends(found) == pytest.approx(FELDMAN_COUSINS[measured], abs=0.015)


def test_an_end_at_a_bound_is_marked():
    found = entry(exact(-1, {"templates": {"mean": [1]}}, {"mean": (0, 50)}), "mean")
    assert (found["method"], found["at_bound"]) == ("feldman_cousins", ["low68", "low95"])


@pytest.mark.long
def test_a_hard_cut_is_a_bound_like_any_other():
    params = {"a": flat(-9, 9), "b": flat(-9, 9), "total": {"derived": "lambda a, b: a + b"}}
    cut = {"positive": "lambda a, b: 0 if a + b > 0 else -np.inf"}
    info = black_box("2 * (a + 0.5) ** 2 + 2 * (b + 0.5) ** 2", params, prior=cut)
    assert ends(entry(info, "total")) == pytest.approx(FELDMAN_COUSINS[-1], abs=0.015)


def test_a_curve_slides_along_a_hard_cut():
    cut = {"below": "lambda a, b: 0 if a + b < 1 else -np.inf"}
    found = entry(black_box("a**2 + b**2", {"a": flat(-9, 9), "b": flat(-9, 9)}, prior=cut), "a")
    a = np.array(found["values"])
    np.testing.assert_allclose(found["delta_chi2"], a**2 + np.minimum(1 - a, 0) ** 2, atol=1e-3)


def test_an_angles_interval_crosses_the_seam():
    params = {"phi": flat(0, 2 * np.pi, periodic=True)}
    found = entry(black_box("(2 * np.sin((phi - 0.1) / 2) / 0.3) ** 2", params), "phi")
    offsets = np.array(ends(found)) - found["best"]
    assert found["best"] == pytest.approx(0.1, abs=1e-3)
    assert offsets == pytest.approx(2 * np.arcsin(gaussian_ends(0, 0.15)), abs=1e-3)


def test_a_second_branch_gives_a_second_piece_and_a_warning():
    chi2 = "min((a - 2) ** 2 / 0.04 + b**2, 2 + (a + 2) ** 2 / 0.04 + (b - 3) ** 2)"
    result = hl.profile(black_box(chi2, {"a": flat(-4, 4), "b": flat(-9, 9)}), "a")
    found = result.as_dict()["params"]["a"]
    half_width = 0.2 * np.sqrt(3.8415 - 2)
    expected = [[-2 - half_width, -2 + half_width], gaussian_ends(2, 0.2)[2:]]
    np.testing.assert_allclose(found["pieces95"], expected, atol=2e-3)
    assert codes(result) == {"profile-branches"}


def test_a_lower_minimum_than_the_starts_is_found():
    params = {"a": flat(-4, 4, ref=-2)}
    found = entry(black_box("min((a - 2) ** 2 / 0.04, 20 + (a + 2) ** 2 / 0.04)", params), "a")
    assert ends(found) == pytest.approx(gaussian_ends(2, 0.2), abs=1e-3)


def test_a_curve_leaves_a_ridge_that_has_become_a_saddle():
    """Above b = 5/12, the best a is no longer zero, and chi2 is (b - 5/12)/0.3 + 25/36."""
    info = black_box("a**2 + (b - 0.3 * a**2) ** 2 / 0.25", {"a": flat(-9, 9), "b": flat(-9, 9)})
    assert entry(info, "b")["high95"] == pytest.approx(5 / 12 + 0.3 * (3.8415 - 25 / 36), abs=1e-3)


def test_a_parameter_that_the_data_ignore_has_its_bounds_and_a_warning():
    result = hl.profile(black_box("a**2 + 0 * b", {"a": flat(-9, 9), "b": flat(1, 3)}), "b")
    found = result.as_dict()["params"]["b"]
    assert (ends(found), found["at_bound"]) == (pytest.approx([1, 3, 1, 3]), ENDS)
    assert "flat-profile" in codes(result)


def test_a_curved_models_curve_is_the_least_chi2_at_each_value():
    x = np.linspace(0.5, 3, 6)
    data = 2 * np.exp(-0.8 * x) + 0.1 * np.sin(7 * x)
    priors = {"size": (0, 100), "rate": (-2, 9)}
    found = entry(exact(data, lambda size, rate: size * np.exp(-rate * x), priors, 0.04), "size")

    def least_chi2(size):
        def chi2(rate):
            return np.sum((data - size * np.exp(-rate * x)) ** 2) / 0.04

        return optimize.minimize_scalar(chi2, bounds=priors["rate"]).fun

    expected = np.array([least_chi2(size) for size in found["values"]]) - least_chi2(found["best"])
    np.testing.assert_allclose(found["delta_chi2"], expected, atol=2e-3)


def test_a_bound_that_only_the_linear_model_finds_near_changes_no_interval():
    found = entry(exact(0, lambda a: np.log([a]), {"a": (1e-8, 1e6)}), "a")
    assert ends(found) == pytest.approx(np.exp(gaussian_ends(0, 1)), rel=1e-3)


def test_a_weak_signals_position_is_not_localised():
    x = np.linspace(0, 10, 30)

    def bump(size, place):
        return size * np.exp(-2 * (x - place) ** 2)

    # The signal gains a chi2 of 3.2 over no signal, which the 95% threshold must not exclude.
    data = bump(1, 3) * np.sqrt(3.2) / np.linalg.norm(bump(1, 3)) - 0.01
    result = hl.profile(exact(data, bump, {"size": (0, 9), "place": (0, 10)}), "place")
    np.testing.assert_allclose(
        result.as_dict()["params"]["place"]["pieces95"], [[0, 10]], atol=1e-3
    )
    assert "hidden-in-profile" in codes(result)


@pytest.mark.long
def test_a_wall_in_the_model_is_a_bound_like_any_other():
    experiment = exact(1.5, lambda a: np.array([a if a > 0 else np.nan]), {"a": (-5, 9)})
    assert ends(entry(experiment, "a")) == pytest.approx(FELDMAN_COUSINS[1.5], abs=0.015)


def test_a_prior_with_a_pole_is_only_a_bound():
    priors = {"a": (-20, 20), "b": stats.gamma(0.5)}
    found = entry(exact(3, {"templates": {"a": [1], "b": [1]}}, priors), "a")
    assert found["high68"] > 3.5


@pytest.mark.long
def test_the_region_beyond_a_forbidden_band_is_kept():
    cut = {"band": "lambda a: -np.inf if 1 < a < 1.3 else 0"}
    assert entry(black_box("(a - 0.5) ** 2", {"a": flat(-9, 9)}, prior=cut), "a")["high95"] > 2


@pytest.mark.long
def test_a_ratio_whose_denominator_may_be_zero_has_two_open_pieces():
    """Fieller's interval holds the r with (5 - 1.5 r)^2 < 1 + r^2."""
    params = {"a": flat(-99, 99), "b": flat(-99, 99), "r": {"derived": "lambda a, b: a / b"}}
    found = entry(black_box("(a - 5) ** 2 + (b - 1.5) ** 2", params), "r")
    assert ends(found)[:2] == pytest.approx(sorted(np.roots([1.25, -15, 24])), rel=1e-3)
    low, high = sorted(np.roots([1.5**2 - 3.8415, -15, 25 - 3.8415]))
    assert found["pieces95"] == [
        [None, pytest.approx(low, 1e-3)],
        [pytest.approx(high, 1e-3), None],
    ]


def test_a_radius_may_reach_zero():
    experiment = hl.Experiment(
        data=[0.3, 0.4],
        covariance=[1, 1],
        correction="none",
        model=lambda a, b: np.array([a, b]),
        derived={"radius": lambda a, b: np.hypot(a, b)},
    )
    assert ends(entry(experiment, "radius")) == pytest.approx([0, 1.5, 0, 2.46], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_parameter_without_bounds_may_have_any_unit(unit):
    found = entry(exact(3, lambda a: np.array([a / unit]), {"a": None}), "a")
    assert np.array(ends(found)) / unit == pytest.approx(gaussian_ends(3, 1), rel=1e-3)


def test_an_end_that_nothing_sets_is_none():
    found = entry(exact(0.5, lambda a: np.tanh([a]), {"a": None}, variance=0.2), "a")
    assert (found["high95"], found["low95"] is None) == (None, False)


# Coverage, and trials.


@pytest.mark.long
@pytest.mark.parametrize("truth", [0, 0.15])
def test_the_intervals_cover_at_and_near_a_bound(truth):
    """There are 60 simulations of 30 bins, and the error is about 0.26."""
    n_trials = 400
    rng = np.random.default_rng(35)
    templates = {"mean": np.ones(30), "slope": np.linspace(-1, 1.2, 30)}
    options = {"model": {"templates": templates}, "priors": {"mean": (0, 9), "slope": (-9, 9)}}
    hits = []
    for _ in range(n_trials):
        data, *simulations = truth + rng.standard_normal((61, 30))
        found = entry(hl.Experiment(data=data, simulations=simulations, **options), "mean")
        hits.append([found[f"low{key}"] <= truth + 1e-9 <= found[f"high{key}"] for key in LEVELS])
    levels = np.array(list(LEVELS.values()))
    errors = np.sqrt(levels * (1 - levels) / n_trials)
    np.testing.assert_array_less(np.abs(np.mean(hits, axis=0) - levels), 3 * errors)


def test_trials_of_a_linear_model_confirm_the_f_distribution(line):
    """A 68% quantile of n trials moves an end by 0.96/sqrt(n) of the half width."""
    n_trials = 300
    formula = entry(line.experiment(), "a")
    found = entry(line.experiment(), "a", trials=n_trials)
    half_width = formula["high68"] - formula["best"]
    assert found["method"] == "trials"
    assert ends(found)[:2] == pytest.approx(ends(formula)[:2], abs=3.5 * half_width / n_trials**0.5)


@pytest.mark.long
def test_trials_find_a_bound_that_the_model_hides():
    """The mean is the square of the parameter, so its intervals are Feldman and Cousins'."""
    experiment = exact(-1, lambda root: np.array([root**2]), {"root": (0, 5)})
    found = entry(experiment, "root", trials=1000)
    assert np.square(ends(found)) == pytest.approx(FELDMAN_COUSINS[-1], abs=0.15)


# A slow theory.


class Decay:
    """A model that counts its calls, and may have numerical noise."""

    x = np.linspace(0.5, 3, 10)
    n_calls = 0  # The class counts them, since Cobaya copies the object.

    def __init__(self, noise=0.0):
        self.noise = noise

    def __call__(self, x, size, rate):
        Decay.n_calls += 1
        jitter = self.noise * np.sin(1e7 * (size + np.pi * rate) * self.x)
        return size * np.exp(-rate * self.x) + jitter

    def info(self, **options):
        data = 2 * np.exp(-0.8 * self.x) + 0.05 * np.sin(7 * self.x)
        like = {
            "x": self.x,
            "data": data,
            "covariance": np.full(10, 0.01),
            "correction": "none",
            "model": self,
        }
        params = {"size": flat(0, 10, ref=1.5), "rate": flat(0, 4, ref=1)}
        return {"likelihood": {LIKE: like | options}, "params": params}


def assert_same_ends(found, expected, tolerance):
    for name, reference in expected["params"].items():
        error = reference["high68"] - reference["best"]
        assert ends(found["params"][name]) == pytest.approx(ends(reference), abs=tolerance * error)


def test_a_slow_theory_is_learnt_and_its_calls_are_counted():
    Decay.n_calls = 0
    found = hl.profile(Decay().info(speed=1)).as_dict()
    assert found["calls"] == pytest.approx(Decay.n_calls, rel=0.1)
    assert_same_ends(found, hl.profile(Decay().info()).as_dict(), 0.02)
    assert found["surrogate_error"] < 0.025
    assert found["calls"] < 250


def test_a_change_of_fast_parameters_is_no_call():
    class Slow(Theory):
        speed = 1
        params = {"a": None, "square": {"derived": True}}  # noqa: RUF012
        n_calls = 0

        def calculate(self, state, want_derived=True, **params):
            Slow.n_calls += 1
            state["derived"] = {"square": params["a"] ** 2}

    class Box(Likelihood):
        speed = 1000
        params = {"b": None, "c": None}  # noqa: RUF012

        def get_requirements(self):
            return ["square"]

        def logp(self, b, c, **_):
            return -((self.provider.get_param("square") - 25 + b) ** 2 + b**2 + (c - b) ** 2) / 2

    params = {"a": flat(3, 7, ref=4.8), "b": flat(-9, 9, ref=1), "c": flat(-9, 9, ref=1)}
    info = {"theory": {"slow": Slow}, "likelihood": {"box": Box}, "params": params}
    found = hl.profile(info, "a").as_dict()
    assert ends(found["params"]["a"]) == pytest.approx(gaussian_ends(25, 2**0.5) ** 0.5, abs=3e-3)
    assert found["calls"] == pytest.approx(Slow.n_calls, abs=3)


def test_numerical_noise_does_not_make_the_curve_jagged():
    found = hl.profile(Decay(noise=1e-3).info(speed=1)).as_dict()
    assert_same_ends(found, hl.profile(Decay().info()).as_dict(), 0.05)
    for param in found["params"].values():
        assert np.count_nonzero(np.diff(np.sign(np.diff(param["delta_chi2"])))) == 1


def test_a_slow_theorys_second_branch_is_found_if_there_is_no_ref():
    model = {"model": lambda x, a: a**2 + 0.01 * a * x, "x": np.arange(3.0), "speed": 1}
    like = model | {"data": np.full(3, 4.0), "covariance": np.full(3, 0.1), "correction": "none"}
    result = hl.profile({"likelihood": {LIKE: like}, "params": {"a": flat(-3, 4)}})
    centres = np.mean(result.as_dict()["params"]["a"]["pieces68"], axis=1)
    assert centres == pytest.approx([-2, 2], abs=0.02)


def test_a_ref_beyond_a_hard_cut_is_no_obstacle(line):
    params = {"a": flat(-9, 9, ref=8), "b": flat(-9, 9, ref=8)}
    info = line.info(params) | {"prior": {"cut": "lambda a, b: 0 if a + b < 7 else -np.inf"}}
    assert entry(info, "a")["best"] == pytest.approx(line.solution()[0][0], abs=1e-3)


@pytest.mark.long
def test_jobs_share_the_calls_of_a_slow_theory_and_change_no_number():
    options = {"params": "rate", "trials": 20}
    alone = hl.profile(Decay().info(speed=1), **options).as_dict()
    assert_same_ends(hl.profile(Decay().info(speed=1), jobs=2, **options).as_dict(), alone, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("is_black_box", [False, True])
def test_a_finished_runs_calls_are_reused(is_black_box):
    info = black_box("a**2 + (b - 0.3 * a) ** 2 / 0.25", {"a": flat(-9, 9), "b": flat(-9, 9)})
    if not is_black_box:
        like = {"x": [0, 1], "data": [0, 0], "covariance": [1, 1], "correction": "none"}
        Path("scalar.py").write_text("def line(x, a, b):\n    return float(a) * x + b")
        info["likelihood"] = {LIKE: like | {"model": "scalar:line"}}
    hl.sample(info, surrogate=True, ess=300, seed=1, output="run")
    result = hl.profile("run", surrogate=True)
    assert "of the run's" in " ".join(str(result).split())
    assert_same_ends(result.as_dict(), hl.profile(info).as_dict(), 0.02)


def test_a_slow_black_box_is_learnt():
    info = black_box("a**2 + (b - 0.3 * a**2) ** 2 / 0.25", {"a": flat(-9, 9), "b": flat(-9, 9)})
    found = hl.profile(info, surrogate=True).as_dict()
    assert_same_ends(found, hl.profile(info).as_dict(), 0.02)


def test_the_curves_that_are_reported_are_those_that_were_tested(monkeypatch):
    """Other steps could land in a false valley of the learnt model, which no call has seen."""
    traced_values = []
    trace = ProfileTracer.trace

    def recording_trace(tracer, names):
        traced = trace(tracer, names)
        traced_values.append([node.point for node in traced["rate"].nodes])
        return traced

    monkeypatch.setattr(ProfileTracer, "trace", recording_trace)
    hl.profile(Decay().info(speed=1), "rate")
    np.testing.assert_array_equal(traced_values[-1], traced_values[-2])


# Beside a chain.


def test_a_posterior_that_the_priors_volume_has_moved_is_pointed_out():
    """Integrating over b weights the posterior by exp(a), which moves its mean by one sd."""
    info = black_box("a**2 + (b * np.exp(-a)) ** 2", {"a": flat(-5, 6), "b": flat(-900, 900)})
    result = hl.profile(info, "a", chain=hl.sample(info, ess=1000, seed=1))
    posterior = result.as_dict()["params"]["a"]["posterior"]
    assert posterior["offset"] == pytest.approx(1, abs=0.2)
    assert "profile-unlike-posterior" in codes(result)


def test_a_finished_run_is_its_own_chain(line):
    hl.sample(line.write(correction="matched"), ess=1500, seed=1, output="chains/line")
    entries = report("profile", "chains/line", "--params", "a", "b", "--output", "out")
    assert not entries["params"]["a"]["posterior"]["disagrees"]
    assert Path(entries["figure"]).stat().st_size > 10_000


# Bad input.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": "c"}, "parameter.*c"),
        ({"params": "b"}, "b is fixed"),
        ({"trials": 5}, "too few for a 95% interval"),
        ({"chain": 3}, "must be a run's root"),
    ],
)
def test_bad_input_is_refused(line, options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.profile(line.experiment(priors={"a": (-20, 20), "b": 1}), **options)


def test_a_fixed_parameter_of_a_cobaya_input_is_refused(line):
    config = line.write(params={"a": flat(-9, 9), "b": 1})
    assert "b is fixed" in command("profile", config, "--params", "b", status=1)


def test_cite_names_the_method(line):
    assert "$F$ distribution" in hl.cite(hl.profile(line.experiment(), "a")).text
