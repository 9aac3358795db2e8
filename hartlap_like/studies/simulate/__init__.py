"""The study `simulate`: write a toy experiment on which to try the package.

The toys are those of Hartlap, Simon & Schneider (2007): the line y = a x + b or the power law
y = a x^b, with Gaussian noise of a known covariance.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from ...cobaya.writing import as_yaml
from ...io.limits import require_bins, require_memory, require_simulations
from ...model import toy
from ..common import claim_folder
from .result import SimulateResult

# The name of each file that is written, by the key under which the result lists it.
FILES = {
    "data": "data.txt",
    "simulations": "simulations.txt",
    "true_covariance": "true_covariance.txt",
    "config": "run.yaml",
    "true_config": "true.yaml",
}
_N_COPIES = 4  # The covariance and the draws are in memory about this many times.
_ESS = 40_000  # The inputs ask for this many effective samples, which give smooth contours.


def simulate(
    *,
    output: str | os.PathLike,
    model: str = "line",
    covariance: str = "correlated",
    n_bins: int = 30,
    n_sims: int = 60,
    sigma: float = toy.SIGMA,
    epsilon: float = toy.EPSILON,
    seed: int = 1,
    force: bool = False,
) -> SimulateResult:
    """Write toy data, simulations, their true covariance, and two Cobaya inputs.

    One input estimates the covariance from the simulations, and the other uses the true one.

    Parameters
    ----------
    output : str or path
        The folder in which to write the `FILES`.
    model : {"line", "power_law"}
        The mean of the data.
    covariance : {"correlated", "constant", "linear"}
        The true covariance: σ²/(1 + ε |i - j|) between bins i and j, or a diagonal one whose
        variance is σ² or falls linearly from σ² towards 0.
    n_bins, n_sims : int
        The numbers of bins and of simulations. The data are one more draw.
    sigma, epsilon : float
        The σ and ε of the covariance. Only the correlated one depends on ε.
    seed : int
        The seed of the noise, which the inputs also give to the sampler.
    force : bool
        Overwrite earlier files in the folder.

    Returns
    -------
    SimulateResult
        The true parameters, and the paths of the files.
    """
    # This only checks that no file would be lost. Nothing is written until all input has passed.
    folder = claim_folder(output, FILES.values(), force) or Path()
    require_bins(n_bins)
    require_simulations(n_sims)
    require_memory(_N_COPIES * n_bins * (n_bins + n_sims), "simulating")
    x = toy.bin_centres(n_bins)
    true_covariance = toy.true_covariance(covariance, n_bins, sigma, epsilon)
    mean = toy.true_mean(model, x)
    model_index = list(toy.TRUTH).index(model)  # This gives each model noise of its own.
    rng = np.random.default_rng([seed, model_index])
    upper_factor = linalg.cholesky(true_covariance, lower=False)
    draws = mean + rng.standard_normal((n_sims + 1, n_bins)) @ upper_factor

    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / file for name, file in FILES.items()}
    truth = toy.TRUTH[model]
    origin = f"{model} with a = {truth['a']} and b = {truth['b']}, {covariance} noise, seed {seed}"
    # The header "x data" names the two columns, by which the inputs then select them.
    for name, values, header in (
        ("data", np.column_stack([x, draws[0]]), "x data"),
        ("simulations", draws[1:], "One simulation per row."),
        ("true_covariance", true_covariance, "The covariance from which all was drawn."),
    ):
        np.savetxt(paths[name], values, fmt="%.10g", header=f"{origin}\n{header}")

    _write_cobaya_inputs(folder, model, sigma, seed)
    return SimulateResult(model, truth, n_bins, n_sims, sigma, epsilon, paths)


def _write_cobaya_inputs(folder: Path, model: str, sigma: float, seed: int) -> None:
    """Write one input with the simulations and Hartlap's factor, and one with the true matrix."""
    params = _cobaya_params(model, sigma)
    columns = {name: {"file": FILES["data"], "columns": name} for name in ("x", "data")}
    for name, noise, correction in (
        ("config", {"simulations": FILES["simulations"]}, "hartlap"),
        ("true_config", {"covariance": FILES["true_covariance"]}, "none"),
    ):
        path = folder / FILES[name]
        options = {"path": folder, **columns, **noise, "model": model, "correction": correction}
        cobaya_input = {
            "likelihood": {"hartlap_like.HartlapLikelihood": options},
            "params": params,
            "sampler": {"hartlap_like.Emcee": {"ess": _ESS, "seed": seed}},
            "output": folder / "chains" / path.stem,
        }
        path.write_text(as_yaml(cobaya_input), encoding="utf-8")


def _cobaya_params(model: str, sigma: float) -> dict[str, Any]:
    """Return Cobaya's block `params` for a and b, with flat priors and the truth as the start.

    Noise above the default widens the priors in proportion, except that of a power law's exponent.
    """
    limit = 10 * max(1, sigma / toy.SIGMA)
    bounds = [(0, limit), (-2, 6)] if model == "power_law" else [(-limit, limit)] * 2
    return {
        name: {"prior": {"min": low, "max": high}, "ref": value}
        for (name, value), (low, high) in zip(toy.TRUTH[model].items(), bounds, strict=True)
    }
