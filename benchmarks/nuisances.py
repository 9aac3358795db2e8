"""Two costs that real analyses meet: templates that depend on the parameters, and derived ones."""

from collections.abc import Callable, Iterator
from functools import partial

import cobaya
import numpy as np
from cobaya.likelihood import Likelihood

import hartlap_like as hl

from .common import EMCEE, LIKE, QUIET, Row, in_turns

N_BINS = 114
N_SIMS = 1000
N_TEMPLATES = 8
X = np.linspace(0.1, 2, N_BINS)
SHAPES = np.cos(np.outer(np.arange(1, N_TEMPLATES + 1), X))
PARAMS = {"a": {"prior": [0.5, 4]}, "b": {"prior": [0, 3]}}


def _model(x: np.ndarray, a: float, b: float) -> np.ndarray:
    return a * x**b


def _template(shape: np.ndarray, a: float, b: float) -> np.ndarray:
    return (a + b) * shape


TEMPLATES = {f"c{index}": partial(_template, shape) for index, shape in enumerate(SHAPES)}


class Subclass(hl.HartlapLikelihood):
    def nuisance_templates(self, a: float, b: float) -> dict[str, np.ndarray]:
        return {name: template(a, b) for name, template in TEMPLATES.items()}


class ByHand(Likelihood):
    """Hartlap's factor and unit priors, by the normal equations, as EFT likelihoods have it."""

    params = dict.fromkeys(PARAMS)
    data: np.ndarray
    precision: np.ndarray

    def logp(self, a: float, b: float, **_: object) -> float:
        residual = self.data - _model(X, a, b)
        templates = np.array([template(a, b) for template in TEMPLATES.values()])
        weighted = templates @ self.precision
        curvature = weighted @ templates.T + np.eye(N_TEMPLATES)
        slope = weighted @ residual
        chi2 = residual @ self.precision @ residual - slope @ np.linalg.solve(curvature, slope)
        return -(chi2 + np.linalg.slogdet(curvature)[1]) / 2


class StudentByHand(ByHand):
    """The marginal under `matched`, as a mixture of Gaussians over a factor on the precision."""

    def initialize(self) -> None:
        exponent = N_SIMS - N_BINS + 2 * (N_TEMPLATES + len(PARAMS)) - 1
        self.factors = exponent / (N_SIMS - 1) * np.exp(np.linspace(-0.6, 0.4, 32))
        self.log_weights = (exponent * np.log(self.factors) - (N_SIMS - 1) * self.factors) / 2

    def logp(self, a: float, b: float, **_: object) -> float:
        residual = self.data - _model(X, a, b)
        templates = np.array([template(a, b) for template in TEMPLATES.values()])
        weighted = templates @ self.precision
        variances, basis = np.linalg.eigh(weighted @ templates.T)
        slopes = weighted @ residual @ basis
        damping = 1 + np.outer(self.factors, variances)
        chi2 = residual @ self.precision @ residual - self.factors * (slopes**2 / damping).sum(1)
        terms = self.log_weights - (self.factors * chi2 + np.log(damping).sum(1)) / 2
        return np.logaddexp.reduce(terms)


def _each(model: cobaya.model.Model, points: np.ndarray) -> None:
    for point in points:
        model.logposterior(point)


def _calls(seed: int) -> dict[str, list[float]]:
    """Return the microseconds of our call and of the hand-written one, for each way to give it."""
    rng = np.random.default_rng(seed)
    data, *simulations = _model(X, 2, 1.5) + 0.3 * rng.normal(size=(1 + N_SIMS, N_BINS))
    hartlap = (N_SIMS - N_BINS - 2) / (N_SIMS - 1)
    precision = np.linalg.inv(np.cov(np.transpose(simulations)))
    options = {"x": X, "data": data, "simulations": np.array(simulations), "model": _model}
    functions = {
        name: {"template": template, "prior": [0, 1]} for name, template in TEMPLATES.items()
    }
    priors = {name: {"prior": [0, 1]} for name in TEMPLATES}
    by_hand = {"external": ByHand, "data": data, "precision": hartlap * precision}
    student = {"external": StudentByHand, "data": data, "precision": precision}
    ours = options | {"external": hl.HartlapLikelihood, "marginalise": functions}
    pairs = {
        "functions": (ours, by_hand),
        "a subclass": (options | {"external": Subclass, "marginalise": priors}, by_hand),
        "functions, under `matched`": (ours | {"correction": "matched"}, student),
    }
    points = [2, 1.5] + 0.02 * rng.normal(size=(32, 2))
    times = {}
    for name, blocks in pairs.items():
        infos = [{"likelihood": {"it": block}, "params": PARAMS} for block in blocks]
        models = [cobaya.get_model(info, debug=QUIET) for info in infos]
        changes = [model.loglike(points[0])[0] - model.loglike(points[1])[0] for model in models]
        np.testing.assert_allclose(*changes, rtol=1e-6)
        seconds = in_turns(*(partial(_each, model, points) for model in models), rounds=200)
        times[name] = [1e6 * template / len(points) for template in seconds]
    return times


def _runs(seed: int) -> dict[str, list[float]]:
    """Return the seconds of a batched run with one derived parameter, and with none."""
    x = np.linspace(0.1, 2, 30)
    data, *simulations = 2 * x + 1 + 0.3 * np.random.default_rng(seed).normal(size=(61, 30))
    options = {"x": x, "data": data, "simulations": np.array(simulations), "model": "line"}
    sampler = {"ess": 50_000, "seed": seed}

    def in_cobaya(derived: dict[str, str]) -> Callable[[], object]:
        params = PARAMS | {name: {"derived": text} for name, text in derived.items()}
        info = {"likelihood": {LIKE: options}, "params": params, "sampler": {EMCEE: sampler}}
        return partial(cobaya.run, info, debug=QUIET)

    def in_python(derived: dict[str, Callable[..., float]]) -> Callable[[], object]:
        priors = {name: entry["prior"] for name, entry in PARAMS.items()}
        return partial(
            hl.sample, hl.Experiment(**options, priors=priors, derived=derived), **sampler
        )

    return {
        "Cobaya": in_turns(
            in_cobaya({"s": "lambda a, b: a * (b / 0.3) ** 0.5"}), in_cobaya({}), rounds=5
        ),
        "Python": in_turns(
            in_python({"s": lambda a, b: a * (b / 0.3) ** 0.5}), in_python({}), rounds=5
        ),
    }


def measure(seeds: range) -> Iterator[Row]:
    calls = [*map(_calls, seeds)]
    for name in calls[0]:
        work = f"One call with 8 varying templates, p = {N_BINS}: {name}"
        yield Row(
            work, "a hand-written one", "µs", [timings[name] for timings in calls], 1.5, 1.2, False
        )
    runs = [*map(_runs, seeds)]
    for name in runs[0]:
        work = f"A batched run with a derived parameter, in {name}"
        yield Row(work, "one without", "s", [timings[name] for timings in runs], 1.2, 1.1, False)
