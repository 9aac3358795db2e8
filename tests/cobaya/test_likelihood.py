import logging
import subprocess
import sys
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theory import Theory
from scipy import stats

from hartlap_like import HartlapLikelihood
from hartlap_like.cobaya.likelihood import experiment_of

from helpers import BIN, LIKE

POINT = {"a": 2.0, "b": 1.0}
WIDE = {"prior": {"min": -20, "max": 20}}


def log_like(model, point=POINT):
    return model.loglike(point, return_derived=False)


def test_the_default_correction_is_hartlaps(line):
    model = line.model({"a": WIDE, "b": WIDE, "raw_chi2": None})
    value, (raw,) = model.loglike(POINT)
    assert raw == pytest.approx(line.chi2(), rel=1e-10)
    assert value == pytest.approx(-0.5 * line.hartlap * line.chi2(), rel=1e-10)


def test_the_correction_and_its_counts_are_logged(line, caplog):
    caplog.set_level(logging.INFO)
    line.model()
    assert (
        f"n = 40, p = 12, correction 'hartlap': Gaussian with chi2 times the factor {26 / 39:.6g}"
        in caplog.text
    )
    assert "k = 2 fitted parameters: a, b" in caplog.text


@pytest.mark.parametrize(
    ("options", "warnings"),
    [
        ({}, 1),
        ({"correction": "matched"}, 0),
        ({"bin_range": [0, 3]}, 0),
        ({"correction": "none"}, 1),
    ],
)
def test_poor_coverage_is_announced_once(line, caplog, options, warnings):
    line.model(**options).add_requirements({})
    assert caplog.text.count("`correction: matched` makes it 68.3%") == warnings


@pytest.mark.parametrize(
    ("cuts", "keep"),
    [
        ({"bin_range": [2, 9]}, range(2, 9)),
        ({"x_range": [0.5, 1.5]}, range(5)),
        ({"x_range": [1, 3], "bin_range": [0, 11], "mask": [1, 0] * 6}, [4, 6, 8, 10]),
    ],
)
def test_cuts_come_before_the_inverse_and_set_p(line, cuts, keep):
    factor = (40 - len(keep) - 2) / 39
    assert log_like(line.model(**cuts)) == pytest.approx(-0.5 * factor * line.chi2(keep=list(keep)))


def test_x_range_includes_ends_that_rounding_has_moved(line):
    for x in (0.1 * np.arange(1, 13), np.float32(0.1 * np.arange(1, 13))):
        assert experiment_of(line.model(x=x, x_range=[0.3, 0.7]).likelihood[LIKE]).p == 5


def test_blocks_repeat_x_and_take_one_range_each(line):
    x = line.x[:6]
    np.savetxt("d.txt", np.column_stack([x, line.data.reshape(2, 6).T]), header="k P0 P2")
    model = line.model(
        x={"file": "d.txt", "columns": "k"},
        data={"file": "d.txt", "columns": ["P0", "P2"]},
        x_range=[[0, x[3]], [x[4], 9]],
        correction="none",
    )
    line.x = np.tile(x, 2)
    assert log_like(model) == pytest.approx(-0.5 * line.chi2(keep=[0, 1, 2, 3, 10, 11]))


def test_bad_values_in_cut_bins_are_harmless(line):
    expected = -0.5 * line.chi2(keep=slice(1, None))
    line.data[0] = line.simulations[3, 0] = line.s[0, 5] = np.nan
    line.x[0] = np.inf
    options = {"bin_range": [1, 12], "correction": "none"}
    assert log_like(line.model(**options)) == pytest.approx(expected)
    model = line.model(simulations=None, covariance=line.s, **options)
    assert log_like(model) == pytest.approx(expected)


def test_a_matrix_with_n_sims_equals_its_simulations(line):
    default = log_like(line.model())
    assert log_like(line.model(simulations=None, covariance=line.s, n_sims=40)) == pytest.approx(
        default
    )


def test_covariance_scale_divides_chi2(line):
    default = log_like(line.model())
    assert log_like(line.model(covariance_scale=4)) == pytest.approx(default / 4)


def test_a_bootstrap_keeps_the_size_of_the_covariance(line):
    default = log_like(line.model())
    assert log_like(line.model(resampling="bootstrap")) == pytest.approx(default)


def test_a_jackknife_inflates_the_covariance(line):
    default = log_like(line.model())
    assert log_like(line.model(resampling="jackknife")) == pytest.approx(default * 40 / 39**2)


def test_n_sims_takes_the_first_simulations(line):
    first = line.chi2(s=np.cov(line.simulations[:25].T))
    assert log_like(line.model(n_sims=25)) == pytest.approx(-0.5 * 11 / 24 * first)


def test_a_known_mean_gains_a_degree_of_freedom(line):
    mean = 2 * line.x + 1
    about_mean = (line.simulations - mean).T @ (line.simulations - mean) / 40
    expected = -0.5 * (41 - 12 - 2) / 40 * line.chi2(s=about_mean)
    assert log_like(line.model(known_mean=mean)) == pytest.approx(expected)


def test_the_mean_of_the_simulations_can_be_the_data(line):
    from_mean = log_like(line.model(data="mean"))
    line.data = line.simulations.mean(axis=0)
    assert from_mean == pytest.approx(-0.5 * line.hartlap * line.chi2())


def test_the_normalised_likelihood_is_scipys_student_t(line):
    oracle = stats.multivariate_t(2 * line.x + 1, line.s * 39 / 28, df=28).logpdf(line.data)
    model = line.model(correction="sellentin_heavens", normalised=True)
    assert log_like(model) == pytest.approx(oracle)


def test_projection_sets_p_and_allows_fewer_simulations_than_bins(line, rng):
    weights = rng.normal(size=(10, 3))
    residual = (line.data - 2 * line.x - 1)[2:] @ weights
    chi2 = residual @ np.linalg.solve(np.cov((line.simulations[:8, 2:] @ weights).T), residual)
    options = {"projection": weights, "bin_range": [2, 12], "n_sims": 8}
    assert log_like(line.model(**options)) == pytest.approx(-0.5 * 3 / 7 * chi2)
    singular = np.cov(line.simulations[:8].T)
    model = line.model(simulations=None, covariance=singular, **options)
    assert log_like(model) == pytest.approx(-0.5 * 3 / 7 * chi2)


def test_power_law_ignores_x_in_cut_bins(line):
    line.x[0] = 0
    residual = line.data[1:] - 3 * line.x[1:] ** 0.7
    expected = -0.5 * residual @ np.linalg.solve(line.s[1:, 1:], residual)
    model = line.model(model="power_law", x_range=[0.1, 9], correction="none")
    assert log_like(model, {"a": 3, "b": 0.7}) == pytest.approx(expected)


class LineTheory(Theory):
    x = None

    def get_requirements(self):
        return ["a"]

    def must_provide(self, **requirements):
        return ["b"]  # conditionally, which Cobaya's public count misses

    def get_can_provide(self):
        return ["points"]

    def calculate(self, state, want_derived=True, **params):
        state["points"] = params["a"] * np.array(self.x) + self.provider.get_param("b")


class LineSubclass(HartlapLikelihood):
    def get_requirements(self):
        return {"a": None, "b": None}

    def predict(self, a, b):
        return a * self.x + b


def test_every_kind_of_model_agrees_and_counts_two_parameters(line, monkeypatch):
    expected = -0.5 * (40 - 12 + 4 - 1) * np.log1p(line.chi2() / 39)
    Path("theories").mkdir()
    Path("theories/my_line.py").write_text("def f(x, a, b, c=0):\n    return a * x + b + c\n")
    infos = [
        line.info(model="my_line:f", python_path="theories"),
        line.info(model=lambda x, a, b: a * x + b),
        line.info(model={"templates": {"a": line.x, "b": np.ones(12)}}, x=None),
        line.info(model={"theory": "points"})
        | {"theory": {"t": {"external": LineTheory, "x": line.x}}},
        line.info(model=None, external=LineSubclass),
    ]
    for info in infos:
        info["likelihood"][LIKE]["correction"] = "matched"
        assert log_like(cobaya.get_model(info)) == pytest.approx(expected)
    sys.modules.pop("my_line")


def test_it_works_outside_a_model(line):
    like = HartlapLikelihood(line.info(correction="matched")["likelihood"][LIKE])
    assert like.logp(**POINT) == pytest.approx(-15.5 * np.log1p(line.chi2() / 39))


@pytest.mark.parametrize(
    ("params", "options", "k"),
    [
        ({"a": WIDE, "b": 1}, {}, 1),
        ({"a": WIDE, "b": 1}, {"n_params": 5}, 5),
        ({"u": WIDE | {"drop": True}, "a": "lambda u: u", "b": "lambda u: u / 2"}, {}, 1),
    ],
)
def test_k_counts_what_is_sampled(line, params, options, k):
    model = line.model(params, correction="matched", **options)
    expected = -0.5 * (40 - 12 + 2 * k - 1) * np.log1p(line.chi2() / 39)
    assert log_like(model, [2.0]) == pytest.approx(expected)


def test_two_instances_keep_their_parameters_apart_by_prefix(line):
    options = line.info(correction="matched")["likelihood"][LIKE] | {"class": LIKE}
    model = cobaya.get_model(
        {
            "likelihood": {
                "north": options | {"prefix": "n_"},
                "south": options | {"prefix": "s_"},
            },
            "params": dict.fromkeys(["n_a", "n_b", "s_a", "s_b"], WIDE)
            | {"n_raw_chi2": None, "s_raw_chi2": None},
        }
    )
    values, raw = model.loglikes([2, 1, 3, 0])
    assert raw == pytest.approx([line.chi2(), line.chi2(3, 0)])
    assert values == pytest.approx(-15.5 * np.log1p(np.array(raw) / 39))


def test_templates_may_depend_on_parameters(line):
    class Varying(HartlapLikelihood):
        def nuisance_templates(self, a, b):
            return {"c": a * self.x**2}

    options = {"correction": "matched", "bin_range": [1, 12]}
    varying = line.model(external=Varying, marginalise={"c": {"prior": [0.1, 0.5]}}, **options)
    for a in (1.0, 3.0):
        fixed = {"c": {"template": a * line.x**2, "prior": [0.1, 0.5]}}
        expected = log_like(line.model(marginalise=fixed, n_params=3, **options), [a, 1])
        assert log_like(varying, [a, 1]) == pytest.approx(expected)


def with_value(array, index, value):
    array = array.copy()
    array[index] = value
    return array


REFUSALS = {
    "at least 15 simulations for 12 bins, and there are 14.*most 11 bins.*compress": lambda f: {
        "n_sims": 14
    },
    "at least 15 simulations for 12 bins, and there are 12": lambda f: {
        "simulations": f.simulations[:12]
    },
    "simulations: row 7, bin 4 is NaN": lambda f: {
        "simulations": with_value(f.simulations, (7, 4), np.nan),
        "bin_range": [2, 12],
    },
    "data: bin 3 is infinite": lambda f: {"data": with_value(f.data, 3, np.inf)},
    "x: bin 3 is NaN": lambda f: {"x": with_value(f.x, 3, np.nan), "x_range": [0, 9]},
    "length 12, and the data have length 11": lambda f: {"data": f.data[:11]},
    "x: it has length 6, and the data have length 12": lambda f: {"x": f.x[:6]},
    "mask: it has length 2": lambda f: {"mask": [1, 1]},
    "mask must hold 1 .* bin 0 has 2": lambda f: {"mask": [2] * 12},
    "bins 5 are constant": lambda f: {
        "simulations": with_value(f.simulations, np.s_[:, 5], 0.1),
        "bin_range": [2, 12],
    },
    "bins 3, 8 are linearly dependent": lambda f: {
        "simulations": with_value(f.simulations, np.s_[:, 8], 3 * f.simulations[:, 3])
    },
    "duplicate simulations: row 2 = row 30": lambda f: {
        "simulations": with_value(f.simulations, 30, f.simulations[2])
    },
    "asymmetric": lambda f: {"simulations": None, "covariance": f.s + np.tril(f.s), "n_sims": 40},
    "not positive definite": lambda f: {
        "simulations": None,
        "covariance": f.s - 0.05 * np.eye(12),
        "n_sims": 40,
    },
    "covers 11 bins": lambda f: {"simulations": None, "covariance": f.s[1:, 1:], "n_sims": 40},
    "needs n_sims": lambda f: {"simulations": None, "covariance": f.s},
    "exactly one of simulations and covariance": lambda f: {"covariance": f.s},
    "data: mean needs simulations": lambda f: {
        "simulations": None,
        "covariance": f.s,
        "data": "mean",
    },
    "n_sims is 41, but there are only 40": lambda f: {"n_sims": 41},
    "n_sims must be a whole number": lambda f: {"n_sims": 30.5},
    "jackknife needs all of its 40": lambda f: {"n_sims": 30, "resampling": "jackknife"},
    "unknown resampling 'jk'.*jackknife, bootstrap": lambda f: {"resampling": "jk"},
    "leave no bins: of 12, bin_range keeps 2, x_range keeps 5": lambda f: {
        "x_range": [2, 3],
        "bin_range": [0, 2],
    },
    "bin_range must be .*12 bins": lambda f: {"bin_range": [0, 13]},
    "x_range has 2 pairs, and the data have 1 blocks": lambda f: {"x_range": [[0, 1], [0, 2]]},
    "unknown correction 'hartlab'.*hartlap": lambda f: {"correction": "hartlab"},
    "unknown model 'cubic'.*line, power_law": lambda f: {"model": "cubic"},
    "no module 'nowhere'": lambda f: {"model": "nowhere:f"},
    "has no function 'nothing'": lambda f: {"model": "json:nothing"},
    "model line needs x": lambda f: {"x": None},
    "needs x > 0, and bins 0 have x <= 0": lambda f: {"model": "power_law", "x": f.x - 0.5},
    "covariance_scale must be a number above zero": lambda f: {"covariance_scale": 0},
    "unknown field 'column'.*columns": lambda f: {"data": {"file": "d.txt", "column": 1}},
    r"data \(d.txt\): there is no such file": lambda f: {"data": "d.txt"},
    "no file matches": lambda f: {"simulations": "mock*.txt"},
    "one row for each of the 12": lambda f: {"projection": np.ones((2, 12))},
    "a is both marginalised and sampled": lambda f: {"marginalise": {"a": {"template": f.x}}},
    r"prior of 'c' must be \[mean, sd\]": lambda f: {
        "marginalise": {"c": {"template": f.x, "prior": [0, 0]}}
    },
    "'c' has no template": lambda f: {"marginalise": {"c": None}},
    "have no named blocks": lambda f: {"blocks": ["xi"]},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_options_are_refused_at_set_up(line, message):
    with pytest.raises(LoggedError, match=message):
        line.model(**REFUSALS[message](line))


NORMAL = {"prior": {"dist": "norm", "loc": 1, "scale": 0.1}}


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"params": {"a": WIDE, "b": NORMAL}}, {}, "priors may also constrain b"),
        ({"prior": {"bbn": "lambda b: -b**2"}}, {}, "the prior bbn may also constrain b"),
        ({"likelihood": {"cmb": "lambda a: -a**2"}}, {}, "cmb may also constrain a"),
        (
            {},
            {"marginalise": {"c": {"template": [1] * 12, "prior": [0, 1]}}},
            "may also constrain c",
        ),
        ({}, {}, None),
        (
            {"likelihood": {"cmb": "lambda u: -u**2", "one": None}, "params": {"u": NORMAL}},
            {},
            None,
        ),
        ({"params": {"b": NORMAL}}, {"n_params": 1.2}, None),
        ({"params": {"b": NORMAL}}, {"correction": "hartlap"}, None),
        (
            {"params": {"b": NORMAL}},
            {"simulations": None, "covariance": np.eye(12), "n_sims": 999},
            None,
        ),
    ],
)
def test_a_counted_k_that_may_mislead_is_announced_with_no_call(
    line, caplog, changes, options, cause
):
    info = line.info(**{"model": lambda x, a, b: 1 / 0, "correction": "matched"} | options)
    cobaya.get_model(info | {key: info.get(key, {}) | block for key, block in changes.items()})
    warnings = [text for text in caplog.messages if "`hartlap-like calibrate`" in text]
    assert [cause in text for text in warnings] == ([True] if cause else [])


def test_an_extra_covariance_is_cut_and_projected_but_not_scaled(line, rng):
    weights = rng.normal(size=(10, 4))
    extra = 0.3 * line.sigma[::-1, ::-1] + np.diag(line.x) / 50
    residual = (line.data - 2 * line.x - 1)[2:] @ weights
    total = weights.T @ (4 * line.s * 39 / 34 + extra)[2:, 2:] @ weights
    extra[0] = np.nan
    np.savetxt("extra.txt", extra)
    options = {"projection": weights, "bin_range": [2, 12], "covariance_scale": 4}
    expected = -residual @ np.linalg.solve(total, residual) / 2
    assert log_like(line.model(extra_covariance="extra.txt", **options)) == pytest.approx(expected)


def test_a_wild_value_is_pointed_out(line, caplog):
    line.model()
    assert "sigma from the others" not in caplog.text
    line.simulations[6, 4] = -999
    line.model(bin_range=[2, 12])
    others = np.delete(line.simulations[:, 4], 6)
    distance = (others.mean() + 999) / (others.std(ddof=1) * np.sqrt(1 + 1 / 39))
    assert f"row 6 is {distance:.3g} sigma from the others in bin 4" in caplog.text


def test_data_among_the_simulations_is_pointed_out(line, caplog):
    line.model(data=line.simulations[5])
    assert "also among the simulations, as row 5" in caplog.text


@pytest.mark.parametrize("sampler", ["hartlap_like.Emcee", "mcmc"])
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda x, a, b: int("bug"), ValueError, "bug"),
        (lambda x, a, b: x * np.nan, LoggedError, "At a = .* not finite.*bin 0 is NaN"),
        (lambda x, a, b: x[1:], LoggedError, r"shape \(11,\).*length 12"),
        (lambda x, a, b: a, LoggedError, r"shape \(\)"),
        (lambda x, a, b: None, LoggedError, "type object"),
        (lambda x, a, b: x.__imul__(a), ValueError, "read-only"),
    ],
)
def test_a_bug_in_the_model_stops_the_run(line, sampler, function, error, message):
    with pytest.raises(error, match=message):
        cobaya.run(line.info(model=function) | {"sampler": {sampler: None}})


@pytest.mark.long
@pytest.mark.parametrize(
    ("tool", "name", "expected"),
    [
        ("cobaya-doc", "HartlapLikelihood", "correction: hartlap"),
        ("cobaya-doc", "Emcee", "# Stop at this many effective samples"),
        ("cobaya-bib", "HartlapLikelihood", "astro-ph/0608064"),
        ("cobaya-bib", "Emcee", "MCMC Hammer"),
    ],
)
def test_cobayas_own_tools_describe_our_components(tool, name, expected):
    assert expected in subprocess.check_output([BIN / tool, f"hartlap_like.{name}"], text=True)


def test_a_subclass_that_skips_the_set_up_is_told(line):
    class Forgetful(HartlapLikelihood):
        def initialize(self):
            pass

    with pytest.raises(LoggedError, match=r"call super\(\).initialize\(\)"):
        Forgetful(line.info()["likelihood"][LIKE])
