"""Calls and errors of `profile`, beside iminuit: `python -m benchmarks.profiles`.

It needs `pip install iminuit`. All slow parameters are profiled, except those with Gaussian priors.
iminuit's calls are those of its minimum, and then of MINOS and a curve of 20 points for each. Our
error is the largest in Δχ², up to 6, against iminuit's fits of the true model at our values.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cobaya
import numpy as np

import hartlap_like as hl
from hartlap_like.arrays import Array

from .desi import WITH_SUPERNOVAE, cobaya_input
from .slow import command_line
from .surveys import desi_bbn, desi_union3
from .targets import Target, targets

_COMPARED_CHI2 = 6
_CUT_STIFFNESS = 1e5  # Minuit needs a smooth cost, so a cut becomes a steep parabola.


class Case(NamedTuple):
    """Cobaya inputs of one analysis by their kind, and its χ² with the list of its calls."""

    inputs: dict[str, dict[str, Any]]
    profiled: Sequence[str]
    chi2: Callable[[Array], float]
    calls: list


def _of_target(target: Target) -> Case:
    def chi2(point: Array) -> float:
        points = np.array([point])
        target.calls.append(tuple(point[: len(target.slow)]))
        cut = _CUT_STIFFNESS * target.beyond_the_cut(points) ** 2
        return float((cut - 2 * (target.log_like(points) + target.log_prior(points)))[0])

    inputs = {"residuals": target.info(), "black box": target.info(black_box=True)}
    profiled = [name for name, prior in target.slow.items() if len(prior) == 3]
    return Case(inputs, profiled, chi2, target.calls)


def _of_bbn() -> Case:
    """Return the case that starts at ΛCDM, since the target's own `ref` lies on its cliff."""
    case = _of_target(desi_bbn())
    for info in case.inputs.values():
        for name, value in {"H0": 68, "omch2": 0.12, "w0": -1, "wa": 0}.items():
            info["params"][name]["ref"] = value
    return case


def _of_camb() -> Case:
    info = cobaya_input(WITH_SUPERNOVAE)
    model = cobaya.get_model(info)
    calls = []

    def chi2(point: Array) -> float:
        calls.append(tuple(point))
        return min(-2 * model.logpost(point), 1e6)

    return Case({"black box": info}, ["w", "wa"], chi2, calls)


_CASES = {
    "DESI and Union3": lambda: _of_target(desi_union3()),
    "DESI and BBN": _of_bbn,
    "A galaxy power spectrum": lambda: _of_target(targets()["products of biases"]),
    "DESI and Union3 with CAMB": _of_camb,
}


def _minuit(case: Case) -> Any:
    """Return Minuit at its minimum, from the same start as ours."""
    from iminuit import Minuit

    prior = cobaya.get_model(next(iter(case.inputs.values()))).prior
    start = prior.reference(random_state=np.random.default_rng(0))
    minuit = Minuit(case.chi2, start, name=prior.params)
    minuit.limits = prior.bounds(confidence=1)
    return minuit.migrad()


def _minuit_calls(case: Case, minuit: Any) -> int:
    """Return the distinct slow points of the minimum, which was just found, and of all curves."""
    for name in case.profiled:
        minuit.minos(name)
        minuit.mnprofile(name, size=20, bound=_COMPARED_CHI2**0.5)
    return len(set(case.calls))


def _largest_error(minuit: Any, params: dict[str, Any]) -> float:
    """Return the largest error of any curve. Each reference starts from our own point."""
    errors = []
    least = min(minuit.fval, _least_from(minuit, next(iter(params.values()))["best_fit"]))
    for name, param in params.items():
        for index, value in enumerate(param["values"]):
            if param["delta_chi2"][index] < _COMPARED_CHI2:
                others = {other: column[index] for other, column in param["others"].items()}
                reference = _least_from(minuit, others | {name: value}, name) - least
                errors.append(abs(param["delta_chi2"][index] - reference))
    return max(errors)


def _least_from(minuit: Any, start: dict[str, float], fixed: str | None = None) -> float:
    """Return the least χ² that Minuit finds from a point, with one parameter perhaps fixed."""
    local = type(minuit)(
        minuit.fcn, [start[name] for name in minuit.parameters], name=minuit.parameters
    )
    local.errordef = 1
    local.limits = list(minuit.limits)
    local.errors = list(minuit.errors)
    if fixed:
        local.fixed[fixed] = True
    return float(local.migrad().fval)


def main() -> None:
    chosen, seeds, _ = command_line("profiles", _CASES, 5)
    for name, make_case in chosen.items():
        case = make_case()
        minuit = _minuit(case)
        minuit_calls = _minuit_calls(case, minuit)
        for kind, info in case.inputs.items():
            start = time.process_time()
            run = partial(hl.profile, info, case.profiled, surrogate=True)
            try:
                results = [run(seed=seed).as_dict() for seed in seeds]
            except hl.InputError:
                print(f"| {name}, {kind} | {len(case.profiled)} | refused | | | {minuit_calls:,} |")
                continue
            seconds = (time.process_time() - start) / len(seeds)
            calls = [result["calls"] for result in results]
            error = max(_largest_error(minuit, result["params"]) for result in results)
            print(
                f"| {name}, {kind} | {len(case.profiled)} | {np.median(calls):,.0f} "
                f"({max(calls):,}) | {error:.3f} | {seconds:.0f} | {minuit_calls:,} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
