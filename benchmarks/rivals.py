"""Other samplers on the targets of `slow`: `python -m benchmarks.rivals`.

It needs `pip install nautilus-sampler gpry "numpy<2.3"`. Each seed draws new data.
"""

import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import cobaya
import numpy as np

from hartlap_like.arrays import Array

from .common import EMCEE, QUIET
from .reference import Answer, answer
from .slow import ESS, command_line, ours
from .targets import Target, targets

_LIMIT = 240  # seconds of processor time for each run


class Found(NamedTuple):
    """What a sampler gives."""

    calls: float
    points: Array
    weights: Array | None = None
    log_evidence: float = np.nan


class _OutOfTime(BaseException):
    """A time-out that passes the handlers of other codes."""


def with_ours(target: Target, right: Answer, seed: int) -> Found:
    """Run our sampler on the target as a black box, which is all that the others see."""
    run, points = ours(target, right, seed, black_box=True)
    return Found(run.calls, points, None, right.log_evidence + run.evidence_error)


def with_our_surrogate(target: Target, right: Answer, seed: int) -> Found:
    """Run our sampler on the same black box with `exact: false`, at the default `ess`."""
    target.calls.clear()
    info = target.info(black_box=True) | {"sampler": {EMCEE: {"exact": False, "seed": seed}}}
    products = cobaya.run(info, debug=QUIET)[1].products()
    points = products["sample"][list(target.params)].to_numpy()
    return Found(len(target.calls), points, None, products["logZ"])


def with_mcmc(target: Target, right: Answer, seed: int) -> Found:
    """Cobaya's, from the peak and with the posterior's own covariance, scaled to the same ESS."""
    target.calls.clear()
    info = target.info()
    names = list(target.params)
    draws = right.draws.copy()
    for name, value in zip(names, draws[target.log_posterior(draws).argmax()], strict=True):
        info["params"][name]["ref"] = float(value)
    if target.periodic:
        draws[:, 0] = (draws[:, 0] + np.pi) % (2 * np.pi)
    options = {"covmat": np.cov(draws.T), "covmat_params": names, "learn_proposal": False}
    options |= {"max_samples": 4000, "Rminus1_stop": 0, "measure_speeds": False, "max_tries": 1e6}
    sampler = cobaya.run(info | {"sampler": {"mcmc": options | {"seed": seed}}}, debug=QUIET)[1]
    chain = sampler.samples(to_getdist=True)
    ess = min(chain.getEffectiveSamples(index) for index in range(len(names)))
    return Found(len(target.calls) * ESS / ess, chain.samples[:, : len(names)], chain.weights)


def with_nautilus(target: Target, right: Answer, seed: int) -> Found:
    """Run nautilus from the prior, with 500 live points and one network."""
    import nautilus

    def log_like(points: Array) -> Array:
        return np.where(target.beyond_the_cut(points), -np.inf, target.log_like(points))

    prior = nautilus.Prior()
    for name, given in zip(target.params, target.priors, strict=True):
        prior.add_parameter(name, given)
    options = {"n_live": 500, "vectorized": True, "pass_dict": False, "n_networks": 1}
    sampler = nautilus.Sampler(prior, log_like, seed=seed, **options)
    sampler.run(n_eff=ESS)
    points, log_weights, _ = sampler.posterior()
    return Found(sampler.n_like, target.wrapped(points), np.exp(log_weights), sampler.log_z)


def with_gpry(target: Target, right: Answer, seed: int) -> Found:
    """Run GPry from a box of 2 σ about the answer. Gaussian priors end at 6 σ.

    Its default acquisition and stopping rule sample in every round, which without PolyChord takes
    minutes each time. So it maximises its acquisition function, and stops once it predicts well.
    """
    from gpry import Runner

    bounds = np.array([p.ppf([1e-9, 1 - 1e-9]) for p in target.priors])
    draws = (right.draws - bounds[:, 0]) % np.ptp(bounds, axis=1) + bounds[:, 0]
    box = draws.mean(axis=0)[:, None] + draws.std(axis=0)[:, None] * [-2, 2]
    log_volume = np.log(np.ptp(bounds, axis=1)).sum()
    runner = Runner(
        lambda point: target.log_posterior(np.atleast_2d(point))[0] + log_volume,
        bounds,
        box.clip(bounds[:, :1], bounds[:, 1:]),
        list(target.params),
        gp_acquisition="BatchOptimizer",
        convergence_criterion="CorrectCounter",
        seed=seed,
        verbose=0,
    )
    runner.run()
    gpry_samples = runner.last_mc_samples()
    log_evidence = runner.last_mc_logZ()[0]
    return Found(
        runner.surrogate.n_total, target.wrapped(gpry_samples["X"]), gpry_samples["w"], log_evidence
    )


SAMPLERS: dict[str, Callable[[Target, Answer, int], Found]] = {
    "ours": with_ours,
    "ours, `exact: false`": with_our_surrogate,
    "`mcmc`": with_mcmc,
    "nautilus": with_nautilus,
    "GPry": with_gpry,
}


def _stop(*_: object) -> None:
    raise _OutOfTime


def _measured(name: str, sampler: str, seed: int) -> list[float] | None:
    """Calls, seconds, and the largest errors of a mean or a width, and of ln Z."""
    target = targets()[name].draw(seed)
    right = answer(target)
    start = time.process_time()
    signal.signal(signal.SIGPROF, _stop)
    signal.setitimer(signal.ITIMER_PROF, _LIMIT)
    try:
        with open(os.devnull, "w") as null, redirect_stdout(null), redirect_stderr(null):
            outcome = SAMPLERS[sampler](target, right, seed)
    except (_OutOfTime, Exception) as error:
        print(f"{sampler} did not end on {name}, seed {seed}: {error!r}", file=sys.stderr)
        return None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    unit = (outcome.points - right.draws.mean(axis=0)) / right.draws.std(axis=0)
    mean = np.average(unit, 0, outcome.weights)
    error = np.abs([mean, np.sqrt(np.average((unit - mean) ** 2, 0, outcome.weights)) - 1]).max()
    return [
        outcome.calls,
        time.process_time() - start,
        error,
        abs(outcome.log_evidence - right.log_evidence),
    ]


def main() -> None:
    chosen, seeds, jobs = command_line("rivals", targets(), 3)
    with get_context("fork").Pool(jobs) as pool:
        tasks = [(name, sampler) for name in chosen for sampler in SAMPLERS]
        waiting = [pool.map_async(partial(_measured, *task), seeds, 1) for task in tasks]
        for (name, sampler), pending in zip(tasks, waiting, strict=True):
            runs = [run for run in pending.get() if run]
            cells = [
                f"{np.median(column):,.{digits}f} ({np.max(column):,.{digits}f})"
                if np.isfinite(column).all()
                else "-"
                for column, digits in zip(np.transpose(runs), (0, 0, 2, 3), strict=False)
            ]
            ended = f"{len(runs)} of {len(seeds)}"
            print(f"| {' | '.join([name, sampler, ended, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
