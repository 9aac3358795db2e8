"""`hartlap-like simulate`."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..experiment import toy
from ..inputs.limits import require_bins, require_memory, require_simulations
from ..stats.covariance import Covariance
from ..studies.methods.trials import GaussianUniverse
from .output import Report, output_folder, table

FILES = {
    "data": "data.txt",
    "simulations": "simulations.txt",
    "true_covariance": "true_covariance.txt",
    "config": "run.yaml",
    "true_config": "true.yaml",
}

_CONFIG = """\
likelihood:
  hartlap_like.HartlapLikelihood:
    path: {folder}
    x: {{file: data.txt, columns: x}}
    data: {{file: data.txt, columns: data}}
    {noise}
    model: {model}
    correction: {correction}
params:
  a: {{prior: {{min: {a_min:g}, max: {a_max:g}}}, ref: {a}}}
  b: {{prior: {{min: {b_min:g}, max: {b_max:g}}}, ref: {b}}}
sampler:
  hartlap_like.Emcee: {{ess: 40000, seed: {seed}}}
output: {output}
"""


def run(args: Namespace) -> Report:
    folder = output_folder(args, args.model, FILES.values())
    settings = {name: getattr(args, name) for name in ("n_bins", "n_sims", "sigma", "epsilon")}
    paths = simulate(folder, args.model, args.covariance, seed=args.seed, **settings)
    data = {"model": args.model, "truth": toy.TRUTH[args.model], **settings, "files": paths}
    return Report(
        data,
        [
            f"{args.n_sims} simulations of {args.n_bins} bins, and one more as data.",
            table(["what", "file"], paths.items(), left=2),
            f"Next: hartlap-like compare {paths['config']} --true-covariance "
            f"{paths['true_covariance']}",
        ],
    )


def simulate(
    folder: Path,
    model: str,
    noise: str = "correlated",
    *,
    seed: int,
    n_bins: int = 30,
    n_sims: int = 60,
    sigma: float = toy.SIGMA,
    epsilon: float = toy.EPSILON,
) -> dict[str, Path]:
    """Write the `FILES`, and return their paths."""
    require_bins(n_bins)
    require_simulations(n_sims)
    require_memory(4 * n_bins * (n_bins + n_sims), "simulating")
    x = toy.bin_centres(n_bins)
    covariance = toy.true_covariance(noise, n_bins, sigma, epsilon)
    universe = GaussianUniverse(
        toy.true_mean(model, x), Covariance.from_matrix(covariance, n_sims=None)
    )
    rng = np.random.default_rng([seed, list(toy.TRUTH).index(model)])
    vectors = universe.draw(n_sims + 1, rng)

    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / file for name, file in FILES.items()}
    truth = toy.TRUTH[model]
    origin = f"{model} with a = {truth['a']} and b = {truth['b']}, {noise} noise, seed {seed}"
    for name, values, header in (
        ("data", np.column_stack([x, vectors[0]]), "x data"),
        ("simulations", vectors[1:], "One simulation a row."),
        ("true_covariance", covariance, "The covariance from which all was drawn."),
    ):
        np.savetxt(paths[name], values, fmt="%.10g", header=f"{origin}\n{header}")

    reach = 10 * max(1, sigma / toy.SIGMA)
    bounds = {"a_min": -reach, "a_max": reach, "b_min": -reach, "b_max": reach}
    if model == "power_law":
        bounds |= {"a_min": 0, "b_min": -2, "b_max": 6}
    for name, source, correction in (
        ("config", "simulations: simulations.txt", "hartlap"),
        ("true_config", "covariance: true_covariance.txt", "none"),
    ):
        text = _CONFIG.format(
            folder=json.dumps(str(folder.resolve()), ensure_ascii=False),
            output=json.dumps(
                str(folder.resolve() / "chains" / paths[name].stem), ensure_ascii=False
            ),
            **{"noise": source, "model": model, "correction": correction, "seed": seed},
            **truth,
            **bounds,
        )
        paths[name].write_text(text, encoding="utf-8")
    return paths
