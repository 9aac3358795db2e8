from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.theory import Theory
from scipy import stats

import hartlap_like as hl

from helpers import LIKE, LineFit, command, report

WRAPPER = "hartlap_like.CorrectedLikelihood"
WIDE = {"prior": [-2000, 2000], "ref": 1.5, "proposal": 0.1}
SD = 0.4


def by_the_formula(fishers, counts, precision):
    """k_i = tr(c_i F_i C), with plain inverses."""
    ks = np.full(len(fishers), 2.0)
    for _ in range(100):
        weighted = [
            f * ((n - p + k - 1) / (n - 1)) ** 2
            for f, (n, p), k in zip(fishers, counts, ks, strict=True)
        ]
        ks = [np.trace(np.linalg.solve(precision + sum(weighted), f)) for f in weighted]
    return ks


def fisher(line):
    return np.linalg.inv(line.solution()[1])


def n_params(source, **options):
    likelihoods = hl.calibrate(source, **options).as_dict()["likelihoods"]
    return [entry["n_params"] for entry in likelihoods.values()]


def test_every_way_to_know_of_a_parameter_gives_the_same_k(line):
    expected = by_the_formula([fisher(line)], [(40, 12)], np.diag([0, SD**-2]))
    assert 1.1 < expected[0] < 1.9
    plain = line.info({"a": WIDE, "b": WIDE}, correction="matched")
    normal = {"prior": {"dist": "norm", "loc": 1, "scale": SD}}
    cost = f"-0.5 * ((b - 1) / {SD}) ** 2"
    exact = {"class": LIKE, "data": [1], "covariance": [[SD**2]], "correction": "none"}
    others = [
        f"lambda b: {cost} + 1000",
        {"class": "gaussian", "mean": [1], "cov": [[SD**2]], "input_params": ["b"]},
        exact | {"model": {"templates": {"b": [1]}}},
    ]
    amplitude = {"b": {"template": np.ones(12), "prior": [1, SD]}}
    through_u = {"u": WIDE}, f"lambda b, u: -((b - u) ** 2 + (u - 1) ** 2) / {SD}**2"
    sources = [
        line.info({"a": WIDE, "b": normal}),
        line.info({"a": WIDE, "b": {"prior": [1 - SD * 3**0.5, 1 + SD * 3**0.5]}}),
        line.info({"a": WIDE}, model={"templates": {"a": line.x}}, marginalise=amplitude),
        line.experiment(priors={"a": None, "b": stats.norm(1, SD)}),
        plain | {"prior": {"known": f"lambda b: {cost}"}},
        *(plain | {"likelihood": plain["likelihood"] | {"other": other}} for other in others),
        line.info(plain["params"] | through_u[0]) | {"prior": {"chain": through_u[1]}},
    ]
    for source in sources:
        assert n_params(source) == pytest.approx(expected, abs=0.0051)
    assert n_params(plain) == [2]


def test_k_is_shared_between_likelihoods_of_unequal_n_one_of_them_wrapped(rng):
    lines = [LineFit(rng, p=12, n=18), LineFit(rng, p=20, n=200)]
    expected = by_the_formula(list(map(fisher, lines)), [(18, 12), (200, 20)], np.zeros((2, 2)))
    first, second = (line.info()["likelihood"][LIKE] | {"class": LIKE} for line in lines)
    wrapped = {"class": WRAPPER, "n_sims": 200, "n_bins": 20, "log_normalisation": 3}
    wrapped["already_applied"] = "sellentin_heavens"
    wrapped["likelihood"] = {"t": lambda a, b: 3 - 100 * np.log1p(lines[1].chi2(a, b) / 199)}
    for other in (second, wrapped):
        info = lines[0].info() | {"likelihood": {"first": first, "second": other}}
        assert n_params(info) == pytest.approx(expected, abs=0.0051)
        assert n_params(info, likelihood="second") == pytest.approx(expected[1:], abs=0.0051)
    assert n_params(info | {"likelihood": {"alone": wrapped}}) == [2]


def test_a_curved_likelihood_is_expanded_at_the_joint_peak_and_a_hard_cut_is_survived(line):
    far = {"a": WIDE | {"ref": 9}, "b": WIDE | {"ref": 3}}
    info = line.info(far) | {"prior": {"cut": "lambda a: 0 if a > 1 else -np.inf"}}
    info["likelihood"]["curved"] = "lambda b: -0.5 * (np.log(b) / 0.03) ** 2"
    result = hl.calibrate(info).as_dict()
    precision = np.diag([0, (0.03 * result["best_fit"]["b"]) ** -2])
    assert result["best_fit"]["b"] == pytest.approx(1, abs=0.03)
    expected = by_the_formula([fisher(line)], [(40, 12)], precision)
    assert n_params(info) == pytest.approx(expected, abs=0.015)


def test_k_under_an_extra_covariance_solves_its_equation(line):
    extra = np.diag(line.x) / 30
    design = np.column_stack([line.x, np.ones(12)])
    k = 2
    for _ in range(100):
        scaled = line.s * (39 / (40 - 12 + k - 1)) ** 2
        inverse = np.linalg.inv(scaled + extra)
        covariance = np.linalg.inv(design.T @ inverse @ design)
        of_parameters = np.trace(design.T @ inverse @ scaled @ inverse @ design @ covariance)
        k = of_parameters + np.trace(extra @ inverse)
    result = hl.calibrate(line.experiment(extra_covariance=extra, correction="matched"))
    (entry,) = result.as_dict()["likelihoods"].values()
    assert (entry["n_params"], entry["k"], entry["counted"]) == pytest.approx(
        (of_parameters, k, 2), abs=0.01
    )
    assert result.experiment.density.form.exponent == pytest.approx(28 + 2 * k - 1, abs=0.02)


class Slow(Theory):
    params = {"a": None, "b": None, "unused": None}  # noqa: RUF012
    calls = 0

    def calculate(self, state, want_derived=True, **params):
        type(self).calls += 1
        state["points"] = params["a"] * np.linspace(0.5, 3, 12) + params["b"]

    def get_points(self):
        return self.current_state["points"]


def test_a_slow_theory_is_shared_and_an_idle_parameter_counts_for_nothing(line):
    options = line.info(model={"theory": "points"})["likelihood"][LIKE] | {"class": LIKE}
    info = {"likelihood": {"one_half": options, "other_half": options, "fast": "lambda u: -u**2"}}
    info |= {"theory": {"slow": Slow}, "params": dict.fromkeys(["a", "b", "unused", "u"], WIDE)}
    Slow.calls = 0
    assert n_params(info) == [1, 1]
    assert Slow.calls <= 4 * (3 + 1)


def test_the_config_that_it_writes_has_the_effective_k(line, caplog):
    params = {"a": WIDE, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}}}
    config = line.write(params=params, correction="matched", region_dims=2)
    result = report("calibrate", config, "--output", "out")
    k = result["likelihoods"][LIKE]["n_params"]
    assert (round(k), result["likelihoods"][LIKE]["counted"], result["warnings"]) == (1, 2, [])
    value = cobaya.get_model(result["config"]).loglike([2, 1])[0]
    assert value == pytest.approx(-(28 + 2 * k - 2) / 2 * np.log1p(line.chi2() / 39))
    assert "calibrate" not in caplog.text


def test_check_reports_the_same_effective_k(line):
    params = {"a": WIDE, "b": {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}}}
    config = line.write(params=params, correction="matched", region_dims=2)
    result = report("calibrate", config, "--output", "out")
    k = result["likelihoods"][LIKE]["n_params"]
    assert report("check", config)["effective_n_params"] == k


def test_its_output_is_not_overwritten(line):
    config = line.write(correction="matched")
    command("calibrate", config, "--output", "out")
    assert "exists" in command("calibrate", config, "--output", "out", status=1)


def test_it_says_when_the_correction_takes_no_k(line):
    assert "takes no k" in command("calibrate", line.write())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sims": 12}, "too few simulations.*compress"),
        ({"simulations": None, "covariance": np.eye(12), "correction": "none"}, "Give n_sims"),
    ],
)
def test_a_refusal_writes_nothing(line, options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.calibrate(line.info(**options), output="out")
    assert not Path("out").exists()


@pytest.mark.parametrize("lowest", [1e-3, 1e-10, 1e-20])
def test_a_prior_over_many_decades_pins_nothing(line, lowest):
    experiment = line.experiment(priors={"a": stats.loguniform(lowest, 30), "b": (-20, 20)})
    assert n_params(experiment) == pytest.approx([2], abs=0.02)
    result = hl.coverage(experiment, trials=300, corrections="matched").as_dict()
    held = result["corrections"]["matched"]["params"]["a"]["coverage68"]
    assert held == pytest.approx(0.683, abs=3.5 * np.sqrt(0.683 * 0.317 / 300))


def test_a_black_box_with_a_kink_pins_its_parameter(line):
    info = line.info({"a": WIDE, "b": WIDE | {"ref": -0.5}})
    kink = hl.calibrate(info | {"prior": {"kink": "lambda b: -abs(b) / 0.001"}}).as_dict()
    assert kink["best_fit"]["b"] == pytest.approx(0, abs=0.002)
    assert kink["likelihoods"][LIKE]["n_params"] == pytest.approx(1, abs=0.02)


def test_a_black_box_with_a_slope_shifts_the_fit(line):
    best, covariance = line.solution()
    info = line.info({"a": WIDE, "b": WIDE | {"ref": -0.5}})
    slope = hl.calibrate(info | {"prior": {"slope": "lambda b: -5 * b"}}).as_dict()
    shift = 5 * covariance[1, 1] * (39 / 29) ** 2
    assert slope["best_fit"]["b"] == pytest.approx(best[1] - shift, abs=0.01)


def test_a_black_box_in_huge_units_pins_its_parameter(line):
    params = {"a": WIDE, "mass": {"prior": [0, 1e15]}}
    heavy = line.info(params, model=lambda x, a, mass: a * x + mass / 1e14)
    heavy["likelihood"]["lensing"] = "lambda mass: -((mass / 1e14 - 1) / 0.001) ** 2 / 2"
    assert n_params(heavy) == pytest.approx([1], abs=0.02)


@pytest.mark.parametrize("ref", [-3, 0])
def test_a_fit_stops_at_a_hard_cut(line, ref):
    best, covariance = line.solution()
    info = line.info({"a": WIDE, "b": WIDE | {"ref": ref}})
    info["prior"] = {"wall": "lambda b: 0 if b < 0.1 else -np.inf"}
    along = best[0] + covariance[0, 1] / covariance[1, 1] * (0.1 - best[1])
    assert hl.calibrate(info).as_dict()["best_fit"] == pytest.approx(
        {"a": along, "b": 0.1}, abs=0.02
    )


@pytest.mark.parametrize("ref", [-3, 0])
def test_coverage_warns_of_a_fit_at_a_hard_cut(line, ref):
    info = line.info({"a": WIDE, "b": WIDE | {"ref": ref}})
    info["prior"] = {"wall": "lambda b: 0 if b < 0.1 else -np.inf"}
    assert "a hard cut of prior wall" in hl.coverage(info, trials=2).as_dict()["warnings"][-1]


@pytest.mark.parametrize("ref", [-3, 0])
def test_a_truth_behind_a_hard_cut_is_refused(line, ref):
    info = line.info({"a": WIDE, "b": WIDE | {"ref": ref}})
    info["prior"] = {"wall": "lambda b: 0 if b < 0.1 else -np.inf"}
    with pytest.raises(hl.InputError, match="prior wall is zero at the truth"):
        hl.coverage(info, truth={"b": 5})
