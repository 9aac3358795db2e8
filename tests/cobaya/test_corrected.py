import pickle
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood, LikelihoodInterface
from cobaya.log import LoggedError
from cobaya.theory import Theory
from scipy import stats

from hartlap_like import CorrectedLikelihood

from helpers import EMCEE, LIKE, assert_moments, load_chain

WRAPPER = "hartlap_like.CorrectedLikelihood"
COV = np.array([[0.04, 0.01], [0.01, 0.09]])
WIDE = {"prior": {"min": -9, "max": 9}}


def gaussian(**options):
    inner = {"gaussian": {"mean": [1, 2], "cov": COV.tolist(), "input_params": ["u", "v"]}}
    given = {"likelihood": inner, "n_sims": 10, "n_bins": 2, "correction": "sellentin_heavens"}
    given |= {"already_applied": "none", "log_normalisation": "log_norm"}
    params = {"u": WIDE, "v": WIDE, "raw_chi2": None}
    return {"likelihood": {WRAPPER: given | options}, "params": params}


@pytest.mark.parametrize(
    "constant", ["log_norm", stats.multivariate_normal(cov=COV).logpdf([0, 0])]
)
def test_cobayas_gaussian_loses_its_normalisation(constant):
    residual = np.array([0.3, -0.2])
    chi2 = residual @ np.linalg.solve(COV, residual)
    value, (raw,) = cobaya.get_model(gaussian(log_normalisation=constant)).loglike([1.3, 1.8])
    assert (value, raw) == pytest.approx((-5 * np.log1p(chi2 / 9), chi2))


class Hubble(Theory):
    def get_requirements(self):
        return ["h"]

    def get_can_provide_params(self):
        return ["H0"]

    def calculate(self, state, want_derived=True, **params):
        state["derived"] = {"H0": 100 * params["h"]}


def test_a_shipped_likelihood_keeps_its_requirements_defaults_and_type():
    def model(likelihood):
        params = {"h": {"prior": {"min": 0, "max": 1}}}
        return cobaya.get_model(
            {"likelihood": likelihood, "theory": {"t": Hubble}, "params": params}
        )

    options = {"likelihood": "H0.riess2020", "n_sims": 20, "n_bins": 1}
    options |= {"already_applied": "none", "log_normalisation": 0}
    uncorrected = model({"H0.riess2020": None}).loglike([0.7])[0]
    values, derived = model({WRAPPER: options}).loglikes([0.7], as_dict=True)
    assert values[WRAPPER] == pytest.approx(uncorrected * 17 / 19)
    assert derived["chi2__H0"] == pytest.approx(-2 * uncorrected * 17 / 19)


class Survey(Likelihood):
    """Has a nuisance parameter, a prior, a derived parameter and a Hartlap factor of its own."""

    params = {"gain": {"prior": {"min": 0, "max": 2}}, "u": None, "twice": {"derived": True}}  # noqa: RUF012
    prior = {"calibration": "lambda gain: -0.5 * (gain - 1) ** 2"}  # noqa: RUF012
    apply_hartlap = True

    def logp(self, _derived=None, **params):
        if _derived is not None:
            _derived["twice"] = 2 * params["u"]
        return -0.5 * (43 / 49) * 5 * (params["gain"] * params["u"]) ** 2


@pytest.mark.parametrize("applied", ["hartlap", 43 / 49, "none"])
def test_a_correction_that_was_already_applied_is_not_applied_twice(applied, caplog):
    options = {"likelihood": {"survey": {"external": Survey}}, "n_sims": 50, "n_bins": 5}
    options |= {"already_applied": applied, "log_normalisation": 0, "correction": "matched"}
    model = cobaya.get_model({"likelihood": {WRAPPER: options}, "params": {"u": WIDE}})
    result = model.logposterior({"gain": 1.5, "u": 2.0}, as_dict=True)
    assert result["logpriors"]["calibration"] == -0.125
    assert result["derived"] == {"twice": 4.0}
    if applied == "none":
        assert "has set apply_hartlap" in caplog.text
    else:
        assert result["loglikes"][WRAPPER] == pytest.approx(-(45 + 4 - 1) / 2 * np.log1p(45 / 49))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"already_applied": None}, "already_applied is required"),
        ({"already_applied": False}, "give none, hartlap or a factor"),
        ({"already_applied": 1.2}, "below 1. Give its reciprocal"),
        ({"already_applied": "yes"}, "unknown already_applied 'yes'.*none, hartlap"),
        ({"log_normalisation": None}, "log_normalisation is required"),
        ({"log_normalisation": "norm"}, "unknown log_normalisation attribute 'norm'.*log_norm"),
        ({"log_normalisation": 0}, "chi2 would be negative"),
        ({"n_sims": 2}, "too few simulations"),
        ({"n_bins": None}, "n_bins must be a whole number"),
        ({"likelihood": None}, "must name the one likelihood"),
        ({"likelihood": {"gaussian": {"men": 1}}}, "does not recognize"),
    ],
)
def test_bad_options_of_the_wrapper_are_refused(options, message):
    with pytest.raises(LoggedError, match=message):
        cobaya.get_model(gaussian(**options)).loglike([1, 2])


class TheoryAsLikelihood(Theory, LikelihoodInterface):
    def get_requirements(self):
        return ["u", "v"]

    def calculate(self, state, want_derived=True, **params):
        state["logp"] = -0.5 * (params["u"] ** 2 + params["v"] ** 2)


@pytest.mark.parametrize("external", [TheoryAsLikelihood, "lambda u, v: -0.5 * (u**2 + v**2)"])
def test_a_theory_or_a_lambda_can_be_wrapped(external):
    info = gaussian(likelihood={"inner": {"external": external}}, log_normalisation=0)
    assert cobaya.get_model(info).loglike([3, 4])[0] == pytest.approx(-5 * np.log1p(25 / 9))


class Holder(Likelihood):
    """Keeps its numbers in an object or a dictionary, as published likelihoods do."""

    params = {"u": None, "v": None}  # noqa: RUF012
    form: str = "plain"
    shows: dict

    def initialize(self):
        self.data = SimpleNamespace(table={"norm": np.array(1.5)}, **vars(self).pop("shows"))

    def logp(self, u, v, _derived=None):
        chi2 = u**2 + v**2
        return -1.5 - (5 * np.log1p(chi2 / 9) if self.form == "student" else chi2 / 2)


def holding(form="plain", shows=None, **options):
    inner = {"holder": {"external": Holder, "form": form, "shows": shows or {}}}
    options = {"log_normalisation": "-data.table.norm", "correction": "hartlap"} | options
    return cobaya.get_model(gaussian(likelihood=inner, **options))


@pytest.mark.parametrize(("form", "applied"), [("plain", 1), ("student", "sellentin_heavens")])
def test_a_dotted_constant_and_a_student_t_are_undone_by_logp_too(form, applied, caplog):
    model = pickle.loads(pickle.dumps(holding(form, already_applied=applied)))
    wrapper = model.likelihood[WRAPPER]
    derived = {}
    assert model.loglike([3, 4]) == (pytest.approx(-25 / 2 * 6 / 9), [pytest.approx(25)])
    assert wrapper.logp(u=1, v=1, _derived=derived) == pytest.approx(-6 / 9)
    assert derived == pytest.approx({"raw_chi2": 2})
    assert type(wrapper) is CorrectedLikelihood
    assert wrapper.form == form
    assert "wrapped likelihood" not in caplog.text


@pytest.mark.parametrize(
    ("shows", "applied", "warning"),
    [
        (
            {"ncovsims": 200},
            "none",
            "n_sims is 10, but the wrapped likelihood has data.ncovsims = 200",
        ),
        ({"nsims_act": 792.0, "nsims_planck": 10.0}, "none", None),
        ({"like": {"N_bins_total": np.array(7)}}, "none", "data.like.N_bins_total = 7"),
        ({"cov": np.eye(3)}, "none", "n_bins is 2, but .* the size of data.cov = 3"),
        ({"hartlap_factor": 6 / 9}, "none", "has set data.hartlap_factor"),
        ({"hartlap_factor": 6 / 9}, "hartlap", None),
        ({"hartlap_factor": 0.9}, "hartlap", "has set data.hartlap_factor"),
        ({"hartlap_factor": 1.0, "ncovsims": None}, "none", None),
        ({"apply_hartlap": False}, "hartlap", "has set data.apply_hartlap"),
        ({"hartlap_correction": {"N_sims": 10}}, "none", "has set data.hartlap_correction"),
        ({"cov": COV, "inv_cov": np.linalg.inv(COV) * 6 / 9}, "none", "0.666667 times the inverse"),
        ({"cov": COV, "cinv": np.linalg.inv(COV) * 6 / 9}, "hartlap", None),
    ],
)
def test_settings_that_the_wrapped_object_contradicts_draw_a_warning(
    shows, applied, warning, caplog
):
    holding(shows=shows, already_applied=applied)
    messages = [text for text in caplog.messages if "wrapped likelihood" in text]
    assert [bool(re.search(warning, text)) for text in messages] == ([True] if warning else [])


def test_a_perfect_fit_in_single_precision_has_no_negative_chi2():
    inner = {"single": {"external": "lambda u, v: np.float32(0.1 - u**2 - v**2)"}}
    model = cobaya.get_model(gaussian(likelihood=inner, log_normalisation=0.1))
    assert model.loglike([0, 0]) == (0, [0])


class Producer(Likelihood):
    params = {"u": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        state["logp"] = -(params["u"] ** 2) / 2
        state["square"] = params["u"] ** 2

    def get_square(self):
        return self.current_state["square"]


def test_its_products_follow_the_cache():
    info = gaussian(likelihood={"inner": Producer}, log_normalisation=0)
    user = lambda _self, v: -v * _self.provider.get_square()  # noqa: E731
    info["likelihood"]["user"] = {"external": user, "requires": {"square": None}}
    model = cobaya.get_model(info)
    assert [model.loglikes([u, v])[0][1] for u, v in [(2, 1), (3, 1), (2, 2)]] == [-4, -9, -8]


def test_our_own_likelihood_is_not_wrapped(line):
    inner = {LIKE: line.info()["likelihood"][LIKE]}
    with pytest.raises(LoggedError, match="corrections never stack"):
        cobaya.get_model(gaussian(likelihood=inner))


@pytest.mark.long
def test_the_example_samples_a_student_t_and_resumes_from_its_root(examples):
    cobaya.run("yaml/wrapped_gaussian.yaml", override={"sampler": {EMCEE: {"ess": 3000}}})
    shorter = Path("chains/wrapped_gaussian.1.txt").read_bytes()
    cobaya.run(
        "chains/wrapped_gaussian.updated.yaml",
        resume=True,
        override={"sampler": {EMCEE: {"ess": 10000}}},
    )
    assert Path("chains/wrapped_gaussian.1.txt").read_bytes().startswith(shorter)
    sd = np.sqrt(np.array([0.0004, 0.0009]) * 9 / 7)  # m = 11, so 9 degrees of freedom
    points = load_chain("chains/wrapped_gaussian").samples[:, :2]
    assert_moments(points, [0.3, 0.8], sd, 10_000, kurtosis=3 + 6 / 5)


def test_two_wrapped_modules_of_one_name_are_refused(monkeypatch):
    blocks = {}
    for folder, mean in (("A", 1), ("B", 2)):
        Path(folder).mkdir()
        Path(folder, "twin.py").write_text(
            "from cobaya.likelihood import Likelihood\n"
            "class G(Likelihood):\n"
            "    params = {'a': None}\n"
            f"    def logp(self, a, _derived=None): return -(a - {mean}) ** 2 / 2\n"
        )
        blocks[folder] = {"class": "hartlap_like.CorrectedLikelihood", "prefix": folder}
        blocks[folder] |= {"likelihood": {"twin.G": {"python_path": folder}}, "n_sims": 50}
        blocks[folder] |= {"n_bins": 1, "already_applied": "none", "log_normalisation": 0}
    with pytest.raises(LoggedError, match="Rename one of the two modules"):
        cobaya.get_model({"likelihood": blocks, "params": {"a": {"prior": [-5, 5]}}})
    sys.modules.pop("twin")
