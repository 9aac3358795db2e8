"""What would this finished chain be under another correction?"""

import glob
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..components import record
from ..components.record import AsRun
from ..components.stored import StoredRun
from ..errors import InputError, blaming, is_number, listing, one_of, real_number, whole_number
from ..results.reweight import Change, ReweightResult
from ..stats.corrections import applied_form, correction_named
from ..stats.effective import Information, effective_n_params
from ..stats.forms import StudentT
from .common import Folder, claim_folder, save, study
from .methods.weights import curvature_rows, kish_size, pareto_k

_ROWS_TO_DRAW = 100_000


@dataclass(frozen=True, eq=False)
class _Target:
    """A likelihood of the chain: what it was, and its uncorrected χ² and −2 ln L in each row.

    `rest` is the part of ln L that no correction changes, and `options` what describes it anew.
    """

    old: AsRun
    chi2: Array
    stored: Array
    rest: Array | float
    options: Mapping[str, Any]


@study
def reweight(
    root: str | os.PathLike,
    *,
    correction: str,
    likelihood: str | None = None,
    n_params: float | None = None,
    n_sims: int | None = None,
    n_bins: int | None = None,
    already_applied: str | float | None = None,
    log_normalisation: float | None = None,
    burn_in: float | None = None,
    output: Folder = None,
    force: bool = False,
) -> ReweightResult:
    """Change a chain's correction from its stored χ², with no call of any theory or likelihood.

    Args:
        root: the chain's `output`.
        correction: the new one.
        likelihood: default: all of ours whose covariance is from simulations.
        n_params: k. Default: the run's own `n_params`, or else the effective k of the chain.
        n_sims, n_bins, already_applied, log_normalisation: describe someone else's likelihood, as
            for `CorrectedLikelihood`.
        burn_in: the fraction to drop. Default: 0.3 for Cobaya's mcmc, and else 0.
        output: a folder for the new chain, its JSON and its figure. Without it nothing is written.
        force: overwrite them.
    """
    root, uses_k = os.fspath(root), correction_named(correction).uses_k
    n_params = None if n_params is None else real_number("n_params", n_params)
    run = StoredRun.load(root, burn_in)
    name = f"{os.path.basename(run.files.prefix)}.post.{correction}".lstrip(".")
    own_files = [f"{glob.escape(name)}.{end}" for end in ("[0-9]*.txt", "*.yaml", "json", "png")]
    folder = claim_folder(output, own_files, force)
    foreign = {"n_sims": n_sims, "n_bins": n_bins, "already_applied": already_applied}
    targets = _targets(run, likelihood, foreign | {"log_normalisation": log_normalisation})
    if n_params is not None and len(targets) > 1:
        raise InputError(
            f"--n-params is of one likelihood. Choose among {listing(targets)} with --likelihood."
        )
    given = {
        n: k for n in targets if run.is_ours(n) and (k := run.options(n)["n_params"]) is not None
    }
    given |= {} if n_params is None else dict.fromkeys(targets, n_params)
    ks = _effective(run, targets) | given if len(given) < len(targets) else given

    new, changes = {}, {}
    for each, target in targets.items():
        with blaming(each):
            new[each] = _corrected(target.old, correction, ks[each])
        form, offset = new[each].shape()
        changes[each] = -2 * (form.log_like(target.chi2) + offset + target.rest) - target.stored
    tables = run.reweighted(changes)
    ess_before = run.files.efficiency(run.sampled) * kish_size(run.column("weight"))
    ess = (
        ess_before
        * kish_size(np.concatenate([t[:, 0] for t in tables]))
        / kish_size(run.column("weight"))
    )
    shape = pareto_k(-0.5 * sum(changes.values(), np.zeros(1)))
    warnings = _judged(ess, ess / ess_before, shape, correction, ks)

    stride = math.ceil(sum(map(len, tables)) / _ROWS_TO_DRAW)
    result = ReweightResult(
        root=folder and folder / name,
        correction=correction,
        likelihoods={
            each: Change(t.old.correction, t.old.n, t.old.p, ks[each], each in given, uses_k)
            for each, t in targets.items()
        },
        before=_moments(run, run.tables),
        after=_moments(run, tables),
        old_samples=run.files.samples([table[::stride] for table in run.tables]),
        new_samples=run.files.samples([table[::stride] for table in tables]),
        burn_in=run.files.burn_in,
        ess_before=ess_before,
        ess=ess,
        pareto_k=shape,
        warnings=warnings,
        figure_file=folder and folder / f"{name}.png",
    )
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob(own_files[0]):
            stale.unlink()
        options = {each: _options(targets[each], new[each]) for each in targets}
        run.write(Path(folder, name), tables, options)
    save(result, folder, f"{name}.json", f"{name}.png")
    return result


def _targets(run: StoredRun, chosen: str | None, flags: Mapping[str, Any]) -> dict[str, _Target]:
    names = list(run.info["likelihood"])
    ours = [name for name in names if run.is_ours(name)]
    if (
        chosen is None
        and len(names) > 1
        and (not ours or any(v is not None for v in flags.values()))
    ):
        raise InputError(f"choose one of the likelihoods {listing(names)} with --likelihood.")
    targets = {}
    for name in [one_of("likelihood", chosen, names)] if chosen else ours or names:
        stored = run.column(f"chi2__{name}")
        with blaming(name):
            target = _ours(run, name, stored, flags) if name in ours else _foreign(stored, flags)
        if target is not None:
            targets[name] = target
    if not targets:
        raise InputError(
            "the chain's covariance was taken as exact, so there is no n to correct for."
        )
    return targets


def _ours(run: StoredRun, name: str, stored: Array, flags: Mapping[str, Any]) -> _Target | None:
    n_sims, n_bins = flags["n_sims"], flags["n_bins"]
    if flags["already_applied"] is not None or flags["log_normalisation"] is not None:
        raise InputError("it is one of ours. Leave out --already-applied and --log-normalisation.")
    old, options = run.as_run(name, n_sims, n_bins), {}
    if old.n is None and n_sims is not None:
        old, options = replace(old, n=whole_number("n_sims", n_sims)), {"n_sims": n_sims}
    if old.n is None:
        return None
    if n_bins not in (None, old.p) or n_sims not in (
        None,
        old.n - (run.options(name).get("known_mean") is not None),
    ):
        raise InputError(
            f"its run had n = {old.n} and p = {old.p}. Leave out --n-sims and --n-bins."
        )
    column = f"{run.options(name).get('prefix') or ''}raw_chi2"
    if old.obstacle or (old.constant is None and column not in run.columns):
        cause = old.obstacle or f"has templates that vary, and the chain has no {column}"
        raise InputError(
            f"it {cause}, so its chi2 alone does not give another correction. Use Cobaya's `post`."
        )
    form, offset = old.shape()
    if old.constant is None:
        chi2 = run.column(column)
        return _Target(old, chi2, stored, -stored / 2 - form.log_like(chi2) - offset, options)
    chi2 = form.chi2_of(_below_perfect_fit(stored, offset + old.constant))
    return _Target(old, chi2, stored, old.constant, options)


def _foreign(stored: Array, flags: Mapping[str, Any]) -> _Target:
    if missing := [f"--{flag.replace('_', '-')}" for flag, value in flags.items() if value is None]:
        raise InputError(f"it is not one of ours. Read its code, and give {listing(missing)}.")
    n, p = (whole_number(flag, flags[flag]) for flag in ("n_sims", "n_bins"))
    applied, constant = flags["already_applied"], flags["log_normalisation"]
    if not (is_number(constant) and math.isfinite(constant)):
        raise InputError(f"--log-normalisation must be a number; got {constant!r}.")
    chi2 = applied_form(applied, n, p).chi2_of(_below_perfect_fit(stored, constant))
    return _Target(AsRun(str(applied), n, p, None), chi2, stored, 0.0, flags)


def _below_perfect_fit(stored: Array, perfect: float) -> Array:
    log_like = -stored / 2 - perfect
    if not np.isfinite(log_like).all():
        raise InputError("its chi2 column is not finite in every row. Restore the chain.")
    if log_like.max() > 2e-7 * (1 + abs(perfect)):
        raise InputError(
            f"its ln L reaches {log_like.max() + perfect:g}, above the {perfect:g} of a perfect "
            "fit, so chi2 would be negative. Check --log-normalisation."
        )
    return np.minimum(log_like, 0)


def _effective(run: StoredRun, targets: Mapping[str, _Target]) -> dict[str, float]:
    """As `calibrate` finds them, but with every curvature read off the chain."""
    points = np.column_stack([run.column(name) for name in run.sampled])
    others = 2 * run.column("minuslogpost") - sum(target.stored for target in targets.values())
    costs = np.column_stack([*(target.chi2 for target in targets.values()), others])
    if (curvatures := curvature_rows(points, run.column("weight"), costs)) is None:
        return _from_scatter(run, targets, others)
    *rows, exact = curvatures
    parts = [
        Information(own, old.n, old.p, min(len(run.sampled) + old.n_flat, old.p), None, old.n_flat)
        for own, old in zip(rows, (target.old for target in targets.values()), strict=True)
        if old.n is not None
    ]
    bounds = np.diag(np.sqrt(12) / run.files.widths(run.sampled))
    found = effective_n_params(parts, np.vstack([exact, bounds]))
    return {
        name: min(round(k, 2), part.p) for name, k, part in zip(targets, found, parts, strict=True)
    }


def _from_scatter(
    run: StoredRun, targets: Mapping[str, _Target], others: Array
) -> dict[str, float]:
    """k = 2 Cov(ln L, ln P) under `matched`. It is noisier, but holds on curved posteriors."""
    most = {n: min(len(run.sampled) + t.old.n_flat, t.old.p) for n, t in targets.items()}
    ks, stored = {n: float(k) for n, k in most.items()}, sum(t.stored for t in targets.values())
    for _ in range(10):
        forms = {n: _corrected(t.old, "matched", ks[n]).shape()[0] for n, t in targets.items()}
        costs = {n: -2 * forms[n].log_like(t.chi2) for n, t in targets.items()}
        total = sum(costs.values(), np.zeros(1))
        change = total - stored
        weights = run.column("weight") * np.exp((change.min() - change) / 2)
        for name, form in forms.items():
            raw = max(np.cov(costs[name], total + others, aweights=weights)[0, 1] / 2, 0)
            own = raw / (1 + raw / form.exponent) if isinstance(form, StudentT) else raw
            ks[name] = round(float(min(own + targets[name].old.n_flat, most[name])), 2)
    return ks


def _corrected(old: AsRun, correction: str, k: float) -> AsRun:
    """ln L stays normalised only if the new form can be."""
    new = replace(old, correction=correction, k=k)
    replace(new, log_det=None).shape()
    try:
        new.shape()
    except InputError:
        return replace(new, log_det=None)
    return new


def _options(target: _Target, new: AsRun) -> dict[str, Any]:
    """What changes in the likelihood's block of the input."""
    options = {**target.options, "correction": new.correction, "n_params": new.k}
    options |= {"normalised": False} if new.log_det != target.old.log_det else {}
    return options | {record.OPTION: new.stored()}


def _judged(
    ess: float, kept: float, shape: float, correction: str, ks: Mapping[str, float]
) -> list[str]:
    """A chain has no rows where only a wider posterior has weight.

    docs/finished-chains.md has the errors that were measured at these limits.
    """
    cure = f"sample it directly, with `correction: {correction}`"
    if correction_named(correction).uses_k:
        each = (f"`n_params: {k:g}`" + f" for {name}" * (len(ks) > 1) for name, k in ks.items())
        cure += f" and {listing(each)}"
    found = f"{ess:.0f} effective samples are left, and the weights' Pareto k is {shape:.2f}"
    if shape > 0.7 or (shape > 0.5 and kept < 0.1):
        raise InputError(
            "the new posterior reaches where the chain has too few rows, so its errors would come "
            f"out too small: {found}. So {cure}."
        )
    if ess < 100:
        raise InputError(f"too few rows carry the new posterior: {found}. Run longer, or {cure}.")
    if shape > 0.4 or ess < 1000:
        return [f"the new errors are uncertain: {found}. For a final result, {cure}."]
    return []


def _moments(run: StoredRun, tables: list[Array]) -> dict[str, tuple[float, float]]:
    rows = np.vstack([table[:, [0, *map(run.columns.index, run.sampled)]] for table in tables])
    mean = np.average(rows[:, 1:], 0, rows[:, 0])
    sd = np.sqrt(np.average((rows[:, 1:] - mean) ** 2, 0, rows[:, 0]))
    return dict(zip(run.sampled, zip(mean.tolist(), sd.tolist(), strict=True), strict=True))
