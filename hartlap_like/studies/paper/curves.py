"""Run all experiments, and turn their averages into the curves of the three figures."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...arrays import Array
from ...model import toy
from ...parallel import Pool
from ...stats.corrections import Counts
from . import lensing, marginals, traces
from .monte_carlo import Repeated, Trial, average
from .result import Curve

# Repetitions: the paper's, and those of a quick run. It gives none for the last two.
REPETITIONS = {
    "traces": (10_000, 300),
    "marginals": (30_000, 1000),
    "bootstrap": (20_000, 160),
    "log-normal": (10_000, 600),
    "pair counts": (2000, 200),
}


def run_experiments(pool: Pool[None], *, quick: bool, seed: int) -> list[Curve]:
    """All curves of all figures."""

    def run(name: str, trial: Trial, batch: int) -> tuple[Array, Array]:
        result = average(pool, seed, Repeated(name, trial, REPETITIONS[name][quick], batch))
        return result.mean, result.error

    gaussian = run("traces", traces.gaussian_trial, 50)
    marginal = run("marginals", marginals.trial, 100)
    log_normal = run("log-normal", traces.log_normal_trial, 100)
    pairs, _ = run("pair counts", lensing.pair_count_trial, 50)
    bootstrap = run("bootstrap", partial(lensing.bootstrap_trial, pairs), 20)

    curves = []
    for noise, mean, error in zip(toy.NOISE_MODELS, *gaussian, strict=True):
        curves += _trace_curves(1, noise, traces.N_SIMS, traces.BIN_COUNTS, mean, error)
    for model, means, errors in zip(toy.TRUTH, *marginal, strict=True):
        curves += _marginal_curves(model, means, errors)
    curves += _trace_curves(3, "bootstrap", lensing.N_RESAMPLES, lensing.BIN_COUNTS, *bootstrap)
    for case, mean, error in zip(("log-normal", "log-normal, rebinned"), *log_normal, strict=True):
        curves += _trace_curves(3, case, traces.N_SIMS, traces.INVERTIBLE_COUNTS, mean, error)
    return curves


def _trace_curves(
    figure: int, case: str, n: int, bin_counts: Sequence[int], mean: Array, error: Array
) -> list[Curve]:
    """The true trace over the mean estimated one, as the paper plots it."""
    p, ratio, error = np.array(bin_counts), 1 / mean, error / mean**2
    hartlap = np.array([Counts(n, count, 0).hartlap for count in bin_counts])
    regular = hartlap > 0
    gaussian = np.full(len(p), 1.0 if figure == 1 else np.nan)
    # For Σ ∝ I, the nonzero eigenvalues of S are those of a Wishart matrix with p and ν swapped.
    pseudo = np.where((case == "constant") & (p > n), p * (p - n) / (n - 1) ** 2, np.nan)
    return [
        Curve(figure, case, quantity, n, *(values[where] for values in (p, *columns)))
        for quantity, where, *columns in (
            ("uncorrected", regular, ratio, error, gaussian * hartlap),
            ("corrected", regular, ratio / _nonzero(hartlap), error / _nonzero(hartlap), gaussian),
            ("pseudo-inverse", ~regular, ratio, error, pseudo),
        )
        if where.any()
    ]


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _marginal_curves(model: str, means: Array, errors: Array) -> list[Curve]:
    n, p = traces.N_SIMS, np.array(marginals.BIN_COUNTS)
    # The first is the ratio of curvatures, and so holds only for a linear model.
    curvature = (n - p - 2) / (n - p - 1) * (1 if model == "line" else np.nan)
    closed_forms = {"marginalised ln L": curvature, "sqrt det F^-1": (n - p) / (n - p - 2)}
    return [
        Curve(2, model, quantity, n, p, mean, error, closed_form)
        for (quantity, closed_form), mean, error in zip(
            closed_forms.items(), means, errors, strict=True
        )
    ]
