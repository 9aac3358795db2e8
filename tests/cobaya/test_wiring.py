"""No model is silently another than the user wrote, in a run, in `post` or in a pool."""

import logging
import multiprocessing
import pickle
from operator import methodcaller
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.theory import Theory

from hartlap_like import HartlapLikelihood

from helpers import EMCEE, LIKE

WIDE = {"prior": {"min": -20, "max": 20}}


class Doubles(Theory):
    def get_requirements(self):
        return ["u"]

    def get_can_provide_params(self):
        return ["a"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"a": 2 * params["u"]}


class Halves(Theory):
    """Stands before `Doubles`."""

    def get_can_provide_params(self):
        return ["u"]

    def must_provide(self, **requirements):
        return ["w"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"u": self.provider.get_param("w") / 2}


class ForgetsSlope(HartlapLikelihood):
    def get_requirements(self):
        return ["b"]

    def predict(self, b, a=2.0):
        return a * self.x + b


def with_default(x, b, a=2.0):
    return a * x + b


@pytest.mark.parametrize(
    ("params", "theory", "options", "message"),
    [
        ({"a": None}, Doubles, {}, "a is computed by t, .* Remove the default"),
        ({"u": WIDE, "twice": {"derived": "lambda a: 2 * a"}}, Doubles, {}, "a is computed by t"),
        ({"a": {"derived": "lambda b: 2 * b"}}, None, {}, "`derived` function.*`value:`"),
        (
            {"a": WIDE},
            None,
            {"model": None, "external": ForgetsSlope},
            "a is a parameter of the run",
        ),
    ],
)
def test_a_default_that_would_hide_a_parameter_is_refused(line, params, theory, options, message):
    info = line.info({"b": WIDE, "u": WIDE} | params, **{"model": with_default} | options)
    info["likelihood"]["one"] = None
    with pytest.raises(LoggedError, match=message):
        cobaya.get_model(info | {"theory": {"t": theory} if theory else {}})


def test_the_cures_give_the_computed_value(line):
    expected = pytest.approx(-line.hartlap / 2 * line.chi2(3, 1))
    from_theory = line.info({"b": WIDE, "u": WIDE}) | {"theory": {"t": Doubles}}
    assert cobaya.get_model(from_theory).loglike([1, 1.5])[0] == expected
    by_value = {"b": WIDE, "a": {"value": "lambda b: 3 * b"}}
    assert line.model(by_value, model=with_default).loglike([1])[0] == expected


class Leftovers(Theory):
    """Takes the parameters that nothing else claims, and has a default for each."""

    renames: dict = {}  # noqa: RUF012

    def get_allow_agnostic(self):
        return True

    def calculate(self, state, want_derived=True, **params):
        state["line"] = [params.get(name, 0) for name in self.names]

    def get_line(self):
        return self.current_state["line"]

    names = ("a", "b")


class Spelt(Leftovers):
    def calculate(self, state, want_derived=True, **params):
        state["line"] = params.get("a", 0), params.get("b", 0)


class ClaimsSlope(HartlapLikelihood):
    def get_requirements(self):
        return {"line": None, "a": None}

    def predict(self, a):
        return np.polyval(self.provider.get_line(), self.x)


class OwnsSlope(ClaimsSlope):
    params = {"a": None}  # noqa: RUF012


def test_a_parameter_that_is_kept_from_a_theory(line, caplog):
    def model(theory, like=ClaimsSlope, **options):
        info = line.info(model=None, external=like)
        return cobaya.get_model(info | {"theory": {"t": {"external": theory} | options}})

    for theory, options in ((Spelt, {}), (Leftovers, {"renames": {"slope": "a"}})):
        with pytest.raises(LoggedError, match=r"never gets a .*`requires: \[a\]`"):
            model(theory, **options)
    cured = model(Spelt, requires=["a"]).loglike([2, 1])[0]
    assert cured == pytest.approx(-line.hartlap / 2 * line.chi2())
    caplog.clear()
    model(Leftovers, OwnsSlope)
    assert "never gets" not in caplog.text
    model(Leftovers)
    assert "t takes only the parameters that nothing else claims" in caplog.text


def test_two_subclasses_from_modules_of_one_name_are_refused(line):
    blocks = {}
    for folder, slope in (("north", 1), ("south", 2)):
        Path(folder).mkdir()
        Path(folder, "twin.py").write_text(
            "from hartlap_like import HartlapLikelihood\nclass Like(HartlapLikelihood):\n"
            f"    def predict(self, a, b): return {slope} * a * self.x + b\n"
        )
        blocks[folder] = line.info()["likelihood"][LIKE] | {
            "class": "twin.Like",
            "python_path": folder,
        }
    with pytest.raises(LoggedError, match=r"south should come from .*south/twin\.py.*Rename"):
        cobaya.get_model(line.info() | {"likelihood": blocks})


@pytest.mark.parametrize("saved", [{}, {"a": None}, {"a": None, "u": None}])
def test_post_counts_k_as_the_run_did_and_refreshes_raw_chi2(line, saved, caplog):
    info = line.info({"w": WIDE, "b": WIDE, "raw_chi2": None} | saved)
    info |= {"theory": {"first": Halves, "second": Doubles}, "output": "c/run"}
    cobaya.run(info | {"sampler": {EMCEE: {"ess": 200, "seed": 1}}})
    add = {"likelihood": line.info(correction="matched", bin_range=[0, 9])["likelihood"]}
    post = {"suffix": "cut", "remove": {"likelihood": [LIKE]}, "add": add}
    rows = cobaya.run({"output": "c/run", "post": post})[1].samples(combined=True).data
    chi2 = np.array([line.chi2(w, b, slice(9)) for w, b in zip(rows.w, rows.b, strict=True)])
    np.testing.assert_allclose(rows.raw_chi2, chi2, rtol=1e-5)
    np.testing.assert_allclose(rows.chi2, (40 - 9 + 2 * 2 - 1) * np.log1p(chi2 / 39), rtol=1e-5)


def test_a_likelihood_added_beside_the_old_one_leaves_its_raw_chi2(line, caplog):
    info = line.info({"a": WIDE, "b": WIDE, "raw_chi2": None})
    cobaya.run(info | {"output": "c/run", "sampler": {EMCEE: {"ess": 200, "seed": 1}}})
    more = line.info(bin_range=[0, 5])["likelihood"][LIKE] | {"class": LIKE}
    post = {"suffix": "more", "add": {"likelihood": {"more": more}}}
    caplog.set_level(logging.WARNING)
    row = cobaya.run({"output": "c/run", "post": post})[1].samples(combined=True).data.iloc[0]
    assert row.raw_chi2 == pytest.approx(line.chi2(row.a, row.b), rel=1e-5)
    assert caplog.text.count("raw_chi2 keeps the values of the old run") == 1


def test_models_can_be_pickled_for_a_pool(line):
    Path("models").mkdir()
    Path("models/statistics.py").write_text("def f(x, a, b):\n    return a * x + b\n")
    kinds = [
        {"model": "statistics:f", "python_path": "models"},
        {"model": "power_law", "marginalise": {"c": {"template": line.x**2}}},
        {"model": {"templates": {"a": line.x, "b": np.ones(12)}}, "correction": "matched"},
    ]
    models = [line.model(**options) for options in kinds]
    evaluate = methodcaller("logpost", [2, 1])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(evaluate, models) == pytest.approx(list(map(evaluate, models)))
    info = line.info({"u": WIDE, "b": WIDE}, external=OwnsNothing) | {"theory": {"t": Doubles}}
    copy = pickle.loads(pickle.dumps(cobaya.get_model(info)))
    assert copy.loglike([1, 1])[0] == pytest.approx(-line.hartlap / 2 * line.chi2())


class OwnsNothing(HartlapLikelihood):
    def predict(self, **params):
        return super().predict(**params)
