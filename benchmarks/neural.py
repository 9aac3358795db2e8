"""The emulator beside sbi's neural posteriors on CAMELS: `python -m benchmarks.neural`.

It needs `pip install sbi`. All methods learn from the same nodes, and analyse the same others.
"""

import contextlib
import io
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

import hartlap_like as hl
from hartlap_like.arrays import Array

from .emulator import CAMELS_PRIORS

_N_SPLITS = 3
_N_TESTED = 200
_N_MEMBERS = 5
_N_DRAWS = 1000

# This takes spectra and their true parameters. It gives each parameter's posterior probability
# below the truth and its posterior mean, both (n_spectra, n_params).
Analysis = Callable[[Array, Array], tuple[Array, Array]]


def read_camels(folder: Path) -> tuple[Array, Array]:
    """Return each simulation's parameters as quantiles of their priors, and its ln P(k)."""
    table = np.genfromtxt(folder / "CosmoAstroSeed_IllustrisTNG_L25n256_LH.txt", names=True)
    quantiles = [
        (table[name] - prior[0]) / np.ptp(prior) if type(prior) is tuple else prior.cdf(table[name])
        for name, prior in CAMELS_PRIORS.items()
    ]
    spectra = np.load(folder / "pk_galaxies_IllustrisTNG_LH.npy").astype(float)
    return np.column_stack(quantiles), np.log(spectra)


def ours(nodes: Array, spectra: Array) -> Analysis:
    """Train the emulator. Its posteriors are integrated on a Sobol sequence."""
    suite = {"params": dict(zip(CAMELS_PRIORS, nodes.T, strict=True)), "vectors": spectra}
    priors = dict.fromkeys(CAMELS_PRIORS, (0, 1))
    experiment = hl.Experiment(data=spectra.mean(axis=0), model={"emulator": suite}, priors=priors)

    def analyse(data: Array, truths: Array) -> tuple[Array, Array]:
        grid = stats.qmc.Sobol(len(priors), seed=0).random(2**14)
        emulator = experiment.model.emulator
        means, errors = emulator.emulate(grid)
        log_likes = [emulator.evaluate(row - means, errors)[0] for row in data @ emulator.weights]
        weights = special.softmax(log_likes, axis=1)
        return np.einsum("ij,ijk->ik", weights, grid < truths[:, None]), weights @ grid

    return analyse


def neural(nodes: Array, spectra: Array, *, is_tuned: bool) -> Analysis:
    """Train sbi's NPE, with its defaults or else tuned.

    Its how-to guides advise a spline flow, an embedding network for many bins, and a transform to
    unconstrained space for bounded priors. Against overconfidence it offers ensembles.
    """
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.neural_nets.embedding_nets import FCEmbedding
    from sbi.utils import BoxUniform

    torch.manual_seed(0)
    torch.set_num_threads(1)
    k = nodes.shape[1]
    prior = BoxUniform(torch.zeros(k), torch.ones(k))
    posteriors = []
    for _ in range(_N_MEMBERS if is_tuned else 1):
        options = {}
        if is_tuned:
            options["density_estimator"] = posterior_nn(
                "zuko_nsf",
                z_score_theta="transform_to_unconstrained",
                x_dist=prior,
                embedding_net=FCEmbedding(spectra.shape[1]),
            )
        trainer = NPE(prior, show_progress_bars=False, **options)
        trainer.append_simulations(torch.tensor(nodes).float(), torch.tensor(spectra).float())
        trainer.train()
        posteriors.append(trainer.build_posterior())

    def analyse(data: Array, truths: Array) -> tuple[Array, Array]:
        shape = (_N_DRAWS // len(posteriors),)
        x = torch.tensor(data).float()
        parts = [member.sample_batched(shape, x, show_progress_bars=False) for member in posteriors]
        draws = torch.cat(parts).numpy()
        return np.mean(draws < truths, axis=0), draws.mean(axis=0)

    return analyse


METHODS = {
    "ours": ours,
    "sbi, defaults": partial(neural, is_tuned=False),
    "sbi, tuned": partial(neural, is_tuned=True),
}


def rows(folder: Path, names: list[str]) -> Iterator[str]:
    """Yield a row of the table for each number of nodes and each method."""
    quantiles, spectra = read_camels(folder)
    for n_nodes in (60, 130, 300, 800):
        for name in names:
            scores = []
            for split in range(_N_SPLITS):
                order = np.random.default_rng(0).permutation(len(spectra))
                tested, others = np.split(np.roll(order, split * _N_TESTED), [_N_TESTED])
                training = np.random.default_rng(split).permutation(others)[:n_nodes]
                start = time.process_time()
                with contextlib.redirect_stdout(io.StringIO()):
                    analyse = METHODS[name](quantiles[training], spectra[training])
                seconds = time.process_time() - start
                below, means = analyse(spectra[tested], quantiles[tested])
                held = [100 * np.mean(np.abs(2 * below - 1) < level) for level in (0.6827, 0.95)]
                # A uniform prior from 0 to 1 has the variance 1/12.
                squared_errors = 12 * np.mean((means - quantiles[tested]) ** 2, axis=0)
                scores.append([*held, *squared_errors[:2], seconds])
            held68, held95, omega_m, sigma_8, seconds = np.mean(scores, axis=0)
            errors = f"{np.sqrt(omega_m):.2f}, {np.sqrt(sigma_8):.2f}"
            yield f"| {n_nodes} | {name} | {held68:.1f}, {held95:.1f} | {errors} | {seconds:.2g} |"


def main() -> None:
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    folder = Path(os.environ["HARTLAP_LIKE_DATA"], "camels").resolve()
    # sbi writes its logs into the working directory.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for row in rows(folder, list(METHODS)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
