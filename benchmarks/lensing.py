"""Coverage on suites like those of peak counts: `python -m benchmarks.lensing`.

Each row repeats a whole analysis with many suites and many data, and integrates the posteriors on a
Sobol sequence. The exact analysis knows the true model and the true covariance.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats
from threadpoolctl import threadpool_limits

import hartlap_like as hl
from hartlap_like.arrays import Array

_LEVELS = np.array([0.6827, 0.95])
_N_DATA = 40
_BIAS = stats.norm(0, 0.02)
_PRIORS = {"a": (-1, 1), "b": (-1, 1)}


class Scores(NamedTuple):
    """What each suite gave, averaged over its data.

    Attributes
    ----------
    held
        How often the 68.3% and the 95% intervals held the truth, (n_suites, 2, n_params).
    squared_errors, widths
        The squared error of the posterior mean and the posterior's sd, (n_suites, n_params).
    """

    held: Array
    squared_errors: Array
    widths: Array

    @property
    def coverage(self) -> Array:
        """The coverage at both levels, over all suites and parameters."""
        return self.held.mean(axis=(0, 2))

    @property
    def coverage_error(self) -> Array:
        """The standard error of `coverage`, from the scatter among the suites."""
        return stats.sem(self.held.mean(axis=2))

    def cells(self, exact: "Scores") -> str:
        """Return the coverages, and the worst parameter's rms error and width over the exact."""
        errors = np.sqrt(self.squared_errors.mean(axis=0) / exact.squared_errors.mean(axis=0))
        widths = self.widths.mean(axis=0) / exact.widths.mean(axis=0)
        held68, held95 = 100 * self.coverage
        held = f"{held68:.1f} ± {100 * self.coverage_error[0]:.1f}, {held95:.1f}"
        return f"{held} | {errors.max():.2f} | {widths.max():.2f}"


@dataclass(frozen=True)
class Peaks:
    """Counts of peaks in bins of their height, for a and b from −1 to 1, with correlated noise.

    Attributes
    ----------
    curvature
        How strongly the counts bend with the parameters.
    growth
        The factor by which the noise's sd grows from a = −1 to a = 1.
    """

    curvature: float = 0.0
    growth: float = 1.0
    n_bins: int = 20
    sd: float = 8.0

    def model(self, points: Array) -> Array:
        """Return the counts at rows of a and b, and of any multiplicative bias."""
        heights = np.linspace(-1, 3, self.n_bins)
        a, b, *bias = points.T[..., None]
        bend = self.curvature * np.sin(3 * a + 2 * b) * np.cos(2 * heights)
        counts = 400 * np.exp(0.15 * a - heights**2 / (6 + 2 * b)) + 50 * bend
        return counts * (1 + sum(bias))

    @property
    def root(self) -> Array:
        """The upper Cholesky factor of the covariance at a = 0."""
        lags = np.abs(np.subtract.outer(range(self.n_bins), range(self.n_bins)))
        return self.sd * np.linalg.cholesky(0.3**lags).T

    def relative_sd(self, points: Array) -> Array:
        """Return the noise at rows of points over that at a = 0, as a column."""
        return self.growth ** (points[:, :1] / 2)

    def noise(self, points: Array, rng: np.random.Generator) -> Array:
        return self.relative_sd(points) * rng.normal(size=(len(points), self.n_bins)) @ self.root

    def simulate(self, points: Array, rng: np.random.Generator) -> Array:
        return self.model(points) + self.noise(points, rng)

    def exact_log_likes(self, data: Array, grid: Array) -> Array:
        whiten = np.linalg.inv(self.root)
        white_data = data @ whiten
        white = self.model(grid) @ whiten
        squares = np.sum(white_data**2, axis=1)[:, None] - 2 * white_data @ white.T
        sd = self.relative_sd(grid)[:, 0]
        return -(squares + np.sum(white**2, axis=1)) / (2 * sd**2) - self.n_bins * np.log(sd)


def biased(prediction: Array, m: float) -> Array:
    return (1 + m) * prediction


def scores(
    peaks: Peaks,
    n_nodes: int,
    options_of: Callable[[Array, np.random.Generator], dict[str, Any]],
    n_suites: int,
    *,
    true_a: tuple[float, float] = (-1, 1),
    has_bias: bool = False,
) -> tuple[Scores, Scores]:
    """Return the scores of the emulator and of the exact analysis.

    `options_of` gives the emulator's fields for some nodes, and any `simulations` beside them.
    """
    priors = _PRIORS | ({"m": _BIAS} if has_bias else {})

    def from_unit_cube(cube: Array) -> Array:
        return np.column_stack([2 * cube[:, :2] - 1, _BIAS.ppf(cube[:, 2:])])

    grid = from_unit_cube(stats.qmc.Sobol(len(priors), seed=0).random(2 ** (13 + 2 * has_bias)))
    rows: tuple[list, list] = ([], [])
    for seed in range(n_suites):
        rng = np.random.default_rng(seed)
        nodes = 2 * stats.qmc.LatinHypercube(2, seed=rng).random(n_nodes) - 1
        fields = {"params": dict(zip("ab", nodes.T, strict=True)), **options_of(nodes, rng)}
        simulations = fields.pop("simulations", None)
        truths = from_unit_cube(rng.random((_N_DATA, len(priors))))
        truths[:, 0] = rng.uniform(*true_a, _N_DATA)
        data = peaks.simulate(truths, rng)
        model = {"emulator": fields | {"apply": biased if has_bias else None}}
        experiment = hl.Experiment(
            data=data[0], simulations=simulations, model=model, priors=priors
        )
        emulator = experiment.model.emulator
        means, errors = emulator.emulate(grid)
        ours = [emulator.evaluate(row - means, errors)[0] for row in data @ emulator.weights]
        for results, log_likes in zip(rows, (ours, peaks.exact_log_likes(data, grid)), strict=True):
            results.append(_integrate(np.asarray(log_likes), grid, truths))
    ours_scores, exact_scores = (Scores(*map(np.array, zip(*row, strict=True))) for row in rows)
    return ours_scores, exact_scores


def _integrate(log_likes: Array, grid: Array, truths: Array) -> tuple[Array, Array, Array]:
    """Return one row of `Scores`, from each data's ln L at draws from the prior."""
    weights = special.softmax(log_likes, axis=1)
    below = np.einsum("ij,ijk->ik", weights, grid < truths[:, None])
    held = np.abs(2 * below - 1) < _LEVELS[:, None, None]
    means = weights @ grid
    widths = np.sqrt(weights @ grid**2 - means**2)
    return held.mean(axis=1), np.mean((means - truths) ** 2, axis=0), widths.mean(axis=0)


def multiplicative_bias(n_suites: int, noise: float = 1) -> tuple[Scores, Scores]:
    """A bias with a prior of 2%, on 60 nodes. Quieter ones than the data have 200 `simulations`."""
    peaks = Peaks()

    def options_of(nodes: Array, rng: np.random.Generator) -> dict[str, Any]:
        vectors = peaks.model(nodes) + np.sqrt(noise) * peaks.noise(nodes, rng)
        simulations = None if noise == 1 else peaks.simulate(np.zeros((200, 2)), rng)
        return {"vectors": vectors, "noise": noise, "simulations": simulations}

    return scores(peaks, 60, options_of, n_suites, has_bias=True)


def realisations(n_suites: int, *, as_means: bool = False) -> tuple[Scores, Scores]:
    """Ten at each of 25 nodes of a strongly curved model, or their means and 225 `simulations`."""
    peaks = Peaks(curvature=1, sd=16)

    def options_of(nodes: Array, rng: np.random.Generator) -> dict[str, Any]:
        vectors = np.stack([peaks.simulate(nodes, rng) for _ in range(10)], axis=1)
        simulations = peaks.simulate(np.zeros((225, 2)), rng)
        if as_means:
            return {"vectors": vectors.mean(axis=1), "noise": 0.1, "simulations": simulations}
        return {"vectors": vectors}

    return scores(peaks, 25, options_of, n_suites)


def growing_noise(
    n_suites: int, true_a: tuple[float, float], growth: float = 3
) -> tuple[Scores, Scores]:
    """The noise's sd grows across 400 nodes, and the truths lie in a range of a."""
    peaks = Peaks(growth=growth)

    def options_of(nodes: Array, rng: np.random.Generator) -> dict[str, Any]:
        return {"vectors": peaks.simulate(nodes, rng)}

    return scores(peaks, 400, options_of, n_suites, true_a=true_a)


def noisy_derivatives(
    n_analyses: int, *, k: int = 1, n_bins: int = 30, n_seeds: int = 20, distance: float = 4
) -> Scores:
    """A third of the slopes' information is noise, and each truth is `distance` errors from 0.

    The errors are those of the exact analysis, and are 1. There are 300 `simulations`.
    """
    names = "abcdef"[:k]
    # A slope has unit length, and its noise has half of that information.
    seed_sd = np.sqrt(n_seeds / n_bins)
    slopes = np.linalg.qr(np.random.default_rng(0).normal(size=(n_bins, k))).Q.T
    truth = np.full((1, k), distance / np.sqrt(k))
    offsets = 10 * stats.qmc.Sobol(k, seed=0).random(2 ** (7 + 2 * k)) - 5
    rows = []
    for seed in range(n_analyses):
        rng = np.random.default_rng(seed)
        sides = {}
        for name, slope in zip(names, slopes, strict=True):
            plus, minus = seed_sd * rng.normal(size=(2, n_seeds, n_bins))
            sides[name] = {"plus": plus + slope, "minus": minus - slope, "step": 1}
        experiment = hl.Experiment(
            data=truth[0] @ slopes + rng.normal(size=n_bins),
            simulations=rng.normal(size=(300, n_bins)),
            model={"derivatives": sides},
            correction="matched",
        )
        # The grid spans five errors each way, about the best fit.
        fit = optimize.minimize(lambda point, e=experiment: -e.log_like(point), truth[0])
        grid = fit.x + offsets @ np.linalg.cholesky(fit.hess_inv).T
        rows.append(_integrate(experiment.log_like(grid)[None], grid, truth))
    return Scores(*map(np.array, zip(*rows, strict=True)))


def main() -> None:
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    cases: dict[str, Callable[[], tuple[Scores, Scores]]] = {
        "bias": lambda: multiplicative_bias(50),
        "bias, noise 0.1": lambda: multiplicative_bias(50, 0.1),
        "realisations": lambda: realisations(50),
        "their means": lambda: realisations(50, as_means=True),
        "quiet end": lambda: growing_noise(50, (-0.85, -0.65)),
        "noisy end": lambda: growing_noise(50, (0.45, 0.65)),
        "constant noise": lambda: growing_noise(50, (-1, 1), growth=1),
    }
    for name, case in cases.items():
        ours, exact = case()
        print(f"| {name} | {ours.cells(exact)} | {100 * exact.coverage[0]:.1f} |", flush=True)
    for k in (1, 3):
        ours = noisy_derivatives(1000, k=k)
        ones = np.ones((1, k))
        print(f"| derivatives, k = {k} | {ours.cells(Scores(ones, ones, ones))} | 68.3 |")


if __name__ == "__main__":
    main()
