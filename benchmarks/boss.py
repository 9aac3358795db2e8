"""The time of a trial of `coverage` for a full-shape fit of BOSS: `python -m benchmarks.boss`.

It needs the BOSS spectra and the Patchy mocks in $HARTLAP_LIKE_DATA. The model is a toy with the
structure of an effective field theory: 6 sampled parameters, and 8 marginalised templates that
depend on them. Its wiggles move across the whole prior of the two dilations.
"""

import argparse
import logging
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

import hartlap_like as hl
from hartlap_like.arrays import Array

_N_MOCKS = 400
_MAX_K = 0.2
_MU, _MU_WEIGHTS = special.roots_legendre(12)
_PROJECTION = np.array(
    [(ell + 0.5) * special.eval_legendre(ell, _MU) * _MU_WEIGHTS for ell in (0, 2, 4)]
)
_PRIORS = {"b1": (0.5, 4), "b2": stats.norm(0, 1), "f": (0.2, 1.5), "om": (0.2, 0.45)}
_PRIORS |= {"along": (0.8, 1.2), "across": (0.8, 1.2)}
# Each template has these powers of μ and of k, and this width of its prior.
_COUNTERTERMS = [(0, 2, 30), (2, 2, 30), (4, 2, 30), (4, 4, 500), (0, 1, 1)]
_SHOT_NOISES = [(0, 0, 1), (0, 2, 1), (2, 2, 1)]


def _linear_power(k: Array, om: float) -> Array:
    """Return the spectrum of Bardeen et al. (1986), times damped wiggles."""
    q = k / (0.6 * om)
    polynomial = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    transfer = np.log1p(2.34 * q) / (2.34 * q) * polynomial**-0.25
    wiggles = 1 + 0.06 * np.sin(103 * k * (om / 0.31) ** -0.25) * np.exp(-((k / 0.2) ** 2))
    return 1.9e6 * k**0.96 * transfer**2 * wiggles * (om / 0.31) ** -2


def _dilated(k: Array, along: float, across: float) -> tuple[Array, Array]:
    """Return the true k, (n_k, n_mu), and the true μ."""
    stretch = np.sqrt(1 + _MU**2 * ((across / along) ** 2 - 1))
    return k[:, None] * stretch / across, _MU * across / along / stretch


def _multipoles(power: Array) -> Array:
    return (_PROJECTION @ power.T).ravel()


def _model(
    k: Array, b1: float, b2: float, f: float, om: float, along: float, across: float
) -> Array:
    q, mu = _dilated(k, along, across)
    bias = (b1 + f * mu**2) ** 2 + q / 0.3 * (b1 * b2 + b2**2 * q)
    return _multipoles(bias * _linear_power(q, om)) / (along * across**2)


def _counterterm(
    k: Array, powers: list[int], b1: float, f: float, om: float, along: float, across: float
) -> Array:
    q, mu = _dilated(k, along, across)
    shape = mu ** powers[0] * q ** powers[1]
    return _multipoles(-2 * shape * (b1 + f * mu**2) * _linear_power(q, om))


def _shot_noise(k: Array, powers: list[int], along: float, across: float) -> Array:
    q, mu = _dilated(k, along, across)
    return _multipoles(3000 * mu ** powers[0] * (q / 0.45) ** powers[1]) / (along * across**2)


def experiment() -> hl.Experiment:
    """Return the analysis of P0, P2 and P4, in 114 bins."""
    folder = Path(os.environ["HARTLAP_LIKE_DATA"], "Spectra-Without-Windows/pk/data")
    table = np.loadtxt(next((folder / "boss").iterdir()))
    is_kept = table[:, 0] < _MAX_K
    k = table[is_kept, 0]
    files = sorted(folder.glob("patchy/pk_patchy*_ngc_z3_fkp.txt"))[:_N_MOCKS]
    templates = {}
    for function, terms in ((_counterterm, _COUNTERTERMS), (_shot_noise, _SHOT_NOISES)):
        for *powers, sd in terms:
            template = partial(function, k, powers)
            templates[f"c{len(templates)}"] = {"template": template, "prior": [0, sd]}
    return hl.Experiment(
        data=table[is_kept, 1:].T.ravel(),
        simulations=[np.loadtxt(file)[is_kept, 1:].T.ravel() for file in files],
        model=partial(_model, k),
        priors=_PRIORS,
        marginalise=templates,
        correction="matched",
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.boss")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--no-surrogate", action="store_true")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    subject = experiment()
    start = time.process_time()
    options = {"surrogate": False} if args.no_surrogate else {}
    result = hl.coverage(subject, trials=args.trials, **options).as_dict()
    seconds = time.process_time() - start
    coverages = [
        entry["coverage68"] for entry in result["corrections"]["matched"]["params"].values()
    ]
    print(
        f"{seconds / args.trials:.2f} s a trial with the set-up, {result.get('calls')} calls, "
        f"{result['intervals']}, coverage {min(coverages):.1%} to {max(coverages):.1%}"
    )


if __name__ == "__main__":
    main()
