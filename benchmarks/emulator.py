"""The emulator's coverage and errors: `python -m benchmarks.emulator`. `measure` times it."""

import logging
import os
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import interpolate, special, stats
from threadpoolctl import threadpool_limits

import hartlap_like as hl
from hartlap_like.arrays import Array
from hartlap_like.stats.polynomials import monomials

from .calibration import patchy_templates
from .common import Row, in_turns, timed

CAMELS_PRIORS = {
    "Omega_m": (0.1, 0.5),
    "sigma_8": (0.6, 1.0),
    **dict.fromkeys(["A_SN1", "A_AGN1"], stats.loguniform(0.25, 4)),
    **dict.fromkeys(["A_SN2", "A_AGN2"], stats.loguniform(0.5, 2)),
}
_HALF_RANGES = np.array([0.08, 0.04, 0.025])  # of ln amplitude, tilt and dilation

LogLikes = Callable[[Array, Array], Array]  # one row for each of some data, one column per point


def camels(folder: Path) -> hl.Experiment:
    """The first simulation is the data, and the others are the suite."""
    spectra = "pk_galaxies_IllustrisTNG_LH.npy"
    suite = {"params": "CosmoAstroSeed_IllustrisTNG_L25n256_LH.txt", "vectors": spectra}
    return hl.Experiment(
        path=folder / "camels",
        data={"file": spectra, "rows": [0, 1]},
        exclude_sims=0,
        model={"emulator": suite | {"log": True}},
        priors=CAMELS_PRIORS,
    )


@dataclass(frozen=True)
class PatchySuites:
    """The mocks' mean multipoles, scaled, tilted and dilated by parameters from −1 to 1."""

    k: Array
    mean: Array
    noise: Array

    @classmethod
    def read(cls, folder: Path) -> "PatchySuites":
        k, mocks, _ = patchy_templates(folder)
        return cls(k, mocks.mean(axis=0), mocks - mocks.mean(axis=0))

    def model(self, points: Array) -> Array:
        k = np.unique(self.k)
        (amplitude, tilt, dilation) = (points * _HALF_RANGES).T[..., None]
        spline = interpolate.CubicSpline(k, self.mean.reshape(3, -1).T)
        factors = np.exp(amplitude) * (k / 0.1) ** tilt
        return (spline(k * (1 + dilation)) * factors[..., None]).mT.reshape(len(points), -1)

    def scores(self, n_nodes: int, noise: float, suites: int) -> dict[str, Array]:
        """Return each analysis' coverage at 68.3% and 95%, and its rms error over the ideal.

        Each suite has 300 other mocks for the covariance, and 100 more as data. Posteriors are
        integrated on a Sobol sequence.
        """
        grid = 2 * stats.qmc.Sobol(3, seed=0).random(2**13) - 1
        scores_by_method: dict[str, list] = {}
        for seed in range(suites):
            rng = np.random.default_rng(seed)
            node_noise, simulations, others = np.split(
                rng.permutation(self.noise), [n_nodes, -1000]
            )
            nodes = 2 * stats.qmc.LatinHypercube(3, seed=seed).random(n_nodes) - 1
            suite = nodes, self.model(nodes) + np.sqrt(noise) * node_noise, simulations[:300]
            truths = rng.uniform(-1, 1, (100, 3))
            data = self.model(truths) + others[:100]
            analyses = {
                "ideal": _gaussian(self.model, np.cov(self.noise.T)),
                "usual": _usual(*suite),
                "split": _split(*suite, noise),
                "ours": self._ours(*suite, noise, data[0]),
            }
            for name, log_likes in analyses.items():
                weights = special.softmax(log_likes(data, grid), axis=1)
                below = np.einsum("ij,kij->ik", weights, grid.T[:, None] < truths.T[..., None])
                held = [np.abs(2 * below - 1) < level for level in (0.6827, 0.95)]
                scores_by_method.setdefault(name, []).append(
                    [*held, (weights @ grid - truths) ** 2]
                )
        means = {name: np.mean(rows, axis=(0, 2)) for name, rows in scores_by_method.items()}
        return {
            name: np.mean([*rows[:2], np.sqrt(rows[2] / means["ideal"][2])], axis=1)
            for name, rows in means.items()
        }

    def _ours(
        self, nodes: Array, vectors: Array, simulations: Array, noise: float, data: Array
    ) -> LogLikes:
        suite = {"params": dict(zip("abc", nodes.T, strict=True)), "vectors": vectors}
        model = {"emulator": suite | {"noise": noise}}
        emulator = hl.Experiment(
            x=self.k, data=data, simulations=simulations, model=model
        ).model.emulator

        def log_likes(data: Array, points: Array) -> Array:
            means, errors = emulator.emulate(points)
            summaries = data @ emulator.weights
            return np.array([emulator.evaluate(row - means, errors)[0] for row in summaries])

        return log_likes


def _terms(points: Array) -> Array:
    return monomials(points.T, 3, 10).T


def _gaussian(model: Callable[[Array], Array], covariance: Array) -> LogLikes:
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T

    def log_likes(data: Array, points: Array) -> Array:
        white = model(points) @ whiten
        return data @ whiten @ white.T - np.sum(white**2, axis=1) / 2

    return log_likes


def _usual(nodes: Array, vectors: Array, simulations: Array) -> LogLikes:
    """A quadratic for every bin, and Hartlap's factor."""
    (n, p) = simulations.shape
    coefficients = np.linalg.lstsq(_terms(nodes), vectors)[0]
    covariance = np.cov(simulations.T) * (n - 1) / (n - p - 2)
    return _gaussian(lambda points: _terms(points) @ coefficients, covariance)


def _split(nodes: Array, vectors: Array, simulations: Array, noise: float) -> LogLikes:
    """A third of the nodes give the weights, and the others a quadratic with its exact error.

    Its rough covariance is that of `compress`, as is ours.
    """
    first = len(nodes) // 3
    slopes = np.linalg.lstsq(_terms(nodes[:first])[:, :4], vectors[:first])[0][1:]
    model = {"templates": dict(zip("abc", slopes, strict=True))}
    linear = hl.Experiment(
        data="mean", simulations=simulations, x=np.tile(range(38), 3), model=model
    )
    compressed = hl.compress(linear).experiment.dataset
    weights = compressed.reduction.projection
    terms = _terms(nodes[first:])
    summaries = vectors[first:] @ weights
    coefficients = np.linalg.lstsq(terms, summaries)[0]
    dof = len(terms) - terms.shape[1]
    scatter = np.cov((summaries - terms @ coefficients).T) * (len(terms) - 1) / dof
    known = (1 - noise) * compressed.covariance.matrix
    share = np.trace(np.linalg.solve(scatter + known, scatter)) / len(scatter)
    dof = 1 / (share**2 / dof + (1 - share) ** 2 / compressed.covariance.dof)

    def log_likes(data: Array, points: Array) -> Array:
        at = _terms(points)
        h = np.sum(at @ np.linalg.inv(terms.T @ terms) * at, axis=1)
        roots = np.linalg.cholesky((1 + h[:, None, None]) * scatter + known)
        white = np.linalg.inv(roots) @ ((data @ weights).T - (at @ coefficients)[..., None])
        log_dets = np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
        return -log_dets - (dof + 1) / 2 * np.log1p(np.sum(white**2, axis=1).T / dof)

    return log_likes


def _large(n_nodes: int, seed: int, k: int = 10) -> tuple[Callable[[], hl.Experiment], Array]:
    """Curved in k parameters, with 500 bins."""
    rng = np.random.default_rng(seed)
    nodes = rng.uniform(-1, 1, (n_nodes + 1, k))
    vectors = 5 * np.sin(nodes @ rng.normal(0, 0.3 * np.sqrt(10 / k), (k, 500))) + rng.normal(
        size=(n_nodes + 1, 500)
    )
    params = {f"p{i}": column for i, column in enumerate(nodes[1:].T)}
    options = {"model": {"emulator": {"params": params, "vectors": vectors[1:]}}}
    options["priors"] = dict.fromkeys(params, (-1, 1))
    return lambda: hl.Experiment(data=vectors[0], **options), vectors[1:]


def _peak_memory(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(seeds: range) -> Iterator[Row]:
    training = []
    calls = []
    growth = []
    memory = []
    with_parameters = []
    for seed in seeds:
        (train, vectors) = _large(2000, seed)
        (larger, _) = _large(8000, seed)
        seconds, experiment = timed(train)
        training.append([seconds, timed(lambda v=vectors: np.linalg.svd(v, False))[0]])
        growth.append([timed(larger)[0], seconds])
        with_parameters.append([timed(_large(500, seed, k)[0])[0] for k in (100, 35)])
        memory.append([*map(_peak_memory, (larger, train))])
        line = hl.Experiment(data=vectors[0], simulations=vectors[1:], x=range(500), model="line")
        batches = [(subject, np.zeros((32, len(subject.params)))) for subject in (experiment, line)]
        works = (lambda pair=pair: pair[0].log_like(pair[1]) for pair in batches)
        calls.append([1e6 * subject / 32 for subject in in_turns(*works, rounds=300)])
    work = "an emulator of 2000 nodes, 500 bins and 10 parameters"
    yield Row(f"Training {work}", "one SVD", "s", training, 20, 10, False)
    yield Row("A point of it in a batch of 32", "the line model", "µs", calls, 10, 2, False)
    yield Row("Training it on 8000 nodes", "2000", "s", growth, 4, None, False)
    yield Row("Peak memory of that", "2000", "MB", memory, 4, None, False)
    yield Row(
        "Training on 500 nodes of 100 parameters", "35", "s", with_parameters, 8.2, None, False
    )


def main() -> None:
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    folder = Path(os.environ["HARTLAP_LIKE_DATA"])
    experiment = camels(folder)
    suites = PatchySuites.read(folder)
    for n_nodes in (60, 130, 300, 800):
        suite_scores = hl.coverage(experiment, n_sims=n_nodes).as_dict()
        cells = []
        for method in (suite_scores["usual"], suite_scores["corrections"]["emulator"]):
            params = method["params"] if method else {}
            held = (np.mean([e[f"coverage{n}"] for e in params.values()]) for n in (68, 95))
            error = params and params["Omega_m"]["rms_error"] / (0.4 / np.sqrt(12))
            cells += (
                [", ".join(f"{100 * e:.1f}" for e in held), f"{error:.2f}"] if method else ["-"] * 2
            )
        print(f"| {n_nodes} | {' | '.join(cells)} |", flush=True)
    for n_nodes, noise in ((40, 0), (40, 0.25), (40, 1), (100, 1)):
        suite_scores = suites.scores(n_nodes, noise, 20)
        cells = (
            f"{100 * a:.0f}, {100 * b:.0f} | {c:.2f}" for a, b, c in list(suite_scores.values())[1:]
        )
        print(f"| {n_nodes}, {noise:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
