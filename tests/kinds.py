"""One analysis of a x + b with each kind of model, for Python and for Cobaya."""

import numpy as np
from cobaya.theory import Theory
from scipy import stats

from hartlap_like import Experiment

from helpers import LIKE

X = np.linspace(0.5, 3, 8)
SD = 0.3
N_SIMS = 200
TRUTH = {"a": 2.0, "b": 1.0}
PRIORS = {"a": (1.0, 3.0), "b": (-1.0, 3.0)}
MEAN = 2 * X + 1
DESIGN = np.column_stack([X, np.ones(len(X))])
ERRORS = SD * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())  # with the true covariance


def noise(seed, *shape):
    return SD * np.random.default_rng(seed).normal(size=(*shape, len(X)))


DATA = MEAN + noise(1)
SIMULATIONS = MEAN + noise(2, N_SIMS)
GAUSSIAN = {"x": X, "data": DATA, "simulations": SIMULATIONS, "correction": "matched"}


def total(a, b):
    return a + b


def line(x, a, b):
    return a * x + b


def ripple(x, a):
    """A template that the line cannot mimic, so that its amplitude hardly changes a and b."""
    shape = np.cos(5 * x)
    return a * (shape - DESIGN @ np.linalg.lstsq(DESIGN, shape)[0])


class LineTheory(Theory):
    params = {"a": None, "b": None}  # noqa: RUF012

    def calculate(self, state, want_derived=True, **params):
        state["line"] = line(X, **params)

    def get_line(self):
        return self.current_state["line"]


def derivatives():
    def sides(slope, fiducial, seed):
        shared = MEAN + noise(seed, 20)
        plus = shared + 0.1 * slope + 0.01 * noise(seed + 1, 20)
        return {"plus": plus, "minus": shared - 0.1 * slope, "step": 0.1, "fiducial": fiducial}

    return GAUSSIAN | {"model": {"derivatives": {"a": sides(X, 2, 3), "b": sides(1, 1, 5)}}}


def emulator():
    corners = np.transpose(list(PRIORS.values()))
    nodes = stats.qmc.scale(stats.qmc.LatinHypercube(2, seed=7).random(80), *corners)
    params = dict(zip(PRIORS, nodes.T, strict=True))
    suite = {"params": params, "vectors": nodes @ DESIGN.T + noise(8, 80)}
    return {"x": X, "data": DATA, "model": {"emulator": suite}}


def offset(prediction, x, b, c=0.0):
    return prediction + c * b * x


def lensing_suite():
    """Realisations, and a function that takes one of the suite's parameters."""
    options = emulator()
    suite = options["model"]["emulator"]
    nodes = np.column_stack(list(suite["params"].values()))
    vectors = (nodes @ DESIGN.T)[:, None] + noise(9, 80, 4)
    return options | {"model": {"emulator": suite | {"vectors": vectors, "apply": offset}}}


def someone_elses():
    """A wrapped likelihood, whose own code takes the sample covariance as it is."""
    precision = np.linalg.inv(np.cov(SIMULATIONS.T))

    def log_like(a, b):
        residual = DATA - line(X, a, b)
        return -residual @ precision @ residual / 2

    return {
        "likelihood": {"theirs": {"external": log_like}},
        "n_sims": N_SIMS,
        "n_bins": len(X),
        "already_applied": "none",
        "log_normalisation": 0,
        "correction": "matched",
    }


# The options of each kind's likelihood.
KINDS = {
    "function": GAUSSIAN | {"model": line},
    "templates": GAUSSIAN | {"model": {"templates": {"a": X, "b": np.ones(len(X))}}},
    "varying_template": GAUSSIAN
    | {"model": "line", "marginalise": {"c": {"template": ripple, "prior": [0, 0.01]}}},
    "theory": GAUSSIAN | {"model": {"theory": "line"}},
    "derivatives": derivatives(),
    "emulator": emulator(),
    "realisations": lensing_suite(),
    "someone_elses": someone_elses(),
}
ONLY_IN_COBAYA = ("theory", "someone_elses")


def experiment(kind, fixed=False):
    """The analysis in Python, with its parameters free or else fixed at the truth."""
    return Experiment(**KINDS[kind], priors=TRUTH if fixed else PRIORS, derived={"total": total})


def cobaya_input(kind, fixed=False):
    """The analysis as a Cobaya input, with its parameters free or else fixed at the truth."""
    name = "hartlap_like.CorrectedLikelihood" if kind == "someone_elses" else LIKE
    params = TRUTH if fixed else {name: {"prior": list(pair)} for name, pair in PRIORS.items()}
    info = {"likelihood": {name: KINDS[kind]}, "params": params | {"total": {"derived": total}}}
    return info | ({"theory": {"line": LineTheory}} if kind == "theory" else {})
