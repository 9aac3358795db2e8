"""Effective samples per second, and per call."""

from collections.abc import Iterator
from typing import Any

import cobaya
import emcee
import numpy as np

from hartlap_like.arrays import Array
from hartlap_like.model import toy

from .common import EMCEE, LIKE, QUIET, Row, checked_ess, read_walkers, timed

P, N = 30, 60
HARTLAP = (N - P - 2) / (N - 1)


class Fit:
    """30 points with the covariance of 60 simulations, as a Cobaya input and as plain numpy."""

    def __init__(self, model: str, seed: int) -> None:
        self.model = model
        self.x = toy.bin_centres(P)
        rng = np.random.default_rng(seed)
        mean = toy.true_mean(model, self.x)
        sigma = toy.true_covariance("correlated", P)
        self.data, *simulations = rng.multivariate_normal(mean, sigma, N + 1)
        self.precision = HARTLAP * np.linalg.inv(np.cov(np.transpose(simulations)))
        self.options: dict[str, Any] = {"x": self.x, "data": self.data, "model": model}
        self.options["simulations"] = np.array(simulations)
        np.savez("fit.npz", **{k: v for k, v in self.options.items() if k != "model"})
        for name in ("x", "data", "simulations"):
            self.options[name] = {"file": "fit.npz", "key": name}

        grid = np.stack(np.meshgrid(np.linspace(0, 5, 400), np.linspace(-2, 5, 400)), -1).reshape(
            -1, 2
        )
        residuals = self.data - self.predict(*grid.T[..., None])
        weights = np.exp(-0.5 * np.sum(residuals @ self.precision * residuals, axis=1))
        self.mean = np.average(grid, 0, weights)
        self.sd = np.sqrt(np.average((grid - self.mean) ** 2, 0, weights))

    def predict(self, a: Any, b: Any) -> Array:
        return a * self.x + b if self.model == "line" else a * self.x**b

    def log_posterior(self, point: Array) -> float:
        if not (0 < point[0] < 5 and -2 < point[1] < 5):
            return -np.inf
        residual = self.data - self.predict(*point)
        return -0.5 * residual @ self.precision @ residual

    @property
    def info(self) -> dict[str, Any]:
        params = {"a": {"prior": [0, 5]}, "b": {"prior": [-2, 5]}}
        for entry, mean, sd in zip(params.values(), self.mean, self.sd, strict=True):
            entry |= {"ref": [mean, sd], "proposal": sd / 2}
        return {"likelihood": {LIKE: self.options}, "params": params}


def ours(info: dict, seed: int, mean: Array, sd: Array, **options: Any) -> tuple[float, float]:
    """Effective samples, and seconds from the input to the written files."""
    info = info | {"sampler": {EMCEE: {"seed": seed, **options}}, "output": "ours"}
    seconds, (_, sampler) = timed(lambda: cobaya.run(info, force=True, debug=QUIET))
    return checked_ess(read_walkers("ours", sampler.n_walkers, len(mean)), mean, sd), seconds


def cobayas(info: dict, seed: int, mean: Array, sd: Array, accepted: int) -> tuple[float, float]:
    """Measure Cobaya's mcmc, which learns its proposal. Only 5% is dropped as burn-in."""
    options = {"seed": seed, "max_samples": accepted, "Rminus1_stop": 0}
    info = info | {"sampler": {"mcmc": options}, "output": "theirs"}
    seconds, _ = timed(lambda: cobaya.run(info, force=True, debug=QUIET))
    table = np.loadtxt("theirs.1.txt")
    steps = np.repeat(table[:, 2 : 2 + len(mean)], table[:, 0].astype(int), axis=0)
    return checked_ess(steps[len(steps) // 20 :, None], mean, sd), seconds


def emcees(fit: Fit, seed: int) -> tuple[float, float]:
    """Measure emcee's defaults, started in equilibrium and writing nothing."""
    random = np.random.RandomState(seed)
    start = emcee.State(
        fit.mean + fit.sd * random.randn(32, 2) / 2, random_state=random.get_state()
    )
    sampler = emcee.EnsembleSampler(32, 2, fit.log_posterior)
    seconds, _ = timed(lambda: sampler.run_mcmc(start, 6000))
    return checked_ess(sampler.get_chain(discard=100), fit.mean, fit.sd), seconds


def per_call(d: int, seed: int) -> tuple[float, float]:
    """Effective samples a likelihood call, on a correlated Gaussian, for both samplers.

    Both get a `ref` one error off, and the conditional errors as `proposal`.
    """
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(d, 2 * d + 2)))
    precision = np.linalg.inv(covariance)
    sd = np.sqrt(np.diag(covariance))
    calls = [0]
    names = [f"p{i}" for i in range(d)]

    def log_like(**params: float) -> float:
        calls[0] += 1
        point = np.array([params[name] for name in names])
        return -0.5 * point @ precision @ point

    params = {
        name: {"prior": [-20 * s, 20 * s], "ref": [s, s], "proposal": curvature**-0.5}
        for name, s, curvature in zip(names, sd, np.diag(precision), strict=True)
    }
    info = {
        "likelihood": {"gauss": {"external": log_like, "input_params": names}},
        "params": params,
    }
    our_rate = ours(info, seed, 0 * sd, sd, ess=10_000)[0] / calls[0]
    calls[0] = 0
    # So many accepted points give about the same 10,000 effective samples.
    return our_rate, cobayas(info, seed, 0 * sd, sd, 10_000 * (1 + d))[0] / calls[0]


def measure(seeds: range) -> Iterator[Row]:
    for model in toy.TRUTH:
        rates = []
        for seed in seeds:
            fit = Fit(model, seed)
            runs = [
                ours(fit.info, seed, fit.mean, fit.sd),
                ours(fit.info, seed, fit.mean, fit.sd, ess=200_000),
                cobayas(fit.info, seed, fit.mean, fit.sd, 20_000),
                emcees(fit, seed),
            ]
            rates.append([ess / seconds for ess, seconds in runs])
        work = f"Effective samples per second, {model.replace('_', ' ')}"
        table = np.array(rates)
        usual = f"{work}, default `ess`"
        long = f"{work}, `ess: 200000`"
        yield Row(usual, "Cobaya's `mcmc`", "/s", table[:, [0, 2]].tolist(), 10, 30)
        yield Row(long, "Cobaya's `mcmc`", "/s", table[:, [1, 2]].tolist(), 20, 100)
        yield Row(long, "emcee's defaults", "/s", table[:, [1, 3]].tolist(), 10, 50)
    for d in (2, 10):
        pairs = [per_call(d, seed) for seed in seeds]
        yield Row(
            f"Effective samples per call, {d} parameters", "Cobaya's `mcmc`", "", pairs, 1.5, 4
        )
