"""What if there are too few simulations?"""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress as chosen_from
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array, Mask
from ..errors import InputError, listing, naming, one_of
from ..experiment.analysis import Analysis
from ..experiment.directions import parameter_errors, principal_directions
from ..experiment.fitting import Fitter
from ..experiment.peak import Peak, joint_metric
from ..inputs.dataset import Dataset
from ..results.compress import Compressed, CompressResult
from ..stats.corrections import Counts
from ..stats.covariance import Covariance
from ..stats.forecast import honest_width_ratio
from .common import Folder, Subject, claim_folder, fitting, study
from .methods import goodness
from .methods.compressing import Compression
from .methods.diagnostics import correlation_matrix
from .methods.modes import false_mode
from .methods.recipes import Recipe
from .methods.widths import expected_errors

_CONFIG = "compressed.yaml"
_PROJECTION_VERSION = 1
_WORTH_REDOING = 1.05  # growth of an error that compressing at the best fit would undo


@study
def compress(
    config: Any,
    *,
    likelihood: str | None = None,
    rough_estimator: str | None = None,
    rough_covariance: Any = None,
    fiducial: Mapping[str, float] | Sequence[str] | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CompressResult:
    """Reduce the data to about one summary a parameter. The result has the new `.experiment`.

    Args:
        config: an `Experiment`, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: which one. Default: all that have simulations to split.
        rough_estimator: "auto", the default, or "ledoit_wolf".
        rough_covariance: a source, which must not come from the simulations. It stands alone and
            no simulation is set aside, unless `rough_estimator="auto"` makes it one candidate.
        fiducial: {name: value}, where derivatives are taken. Default: the best fit.
        max_calls: the budget of model calls.
        output: a folder for the projections and a Cobaya input. Without it nothing is written.
        force: overwrite them.
    """
    folder = claim_folder(output, ("projection.txt", "projection_*.txt", _CONFIG), force)
    subject = Subject.of(config, likelihood, whole=True)
    analysis = subject.analysis
    recipes = _recipes(analysis, likelihood, rough_estimator, rough_covariance)
    problem = analysis.problem
    starts, given = problem.starts.copy(), problem.assigned(fiducial, "--fiducial")
    starts[0, list(given)] = list(given.values())
    move = not given and all(recipe.adaptive for recipe in recipes.values())
    with fitting(replace(problem, starts=starts), analysis.sd, max_calls) as fitter:
        found = Compression.of(analysis, recipes, fitter, move=move)
        free = fitter.at_edge(found.rough.fit.point) == 0
        on_modes = list(_on_false_modes(found, fitter))

    files = _projection_files(folder, list(recipes))
    rows = {name: _row(found, name, free, files[name]) for name in recipes}
    before, after = _widths(found)
    with np.errstate(invalid="ignore"):
        ratios = after / before
    metric = joint_metric(found.rough.analysis)
    unmeasured = principal_directions(metric(found.fiducial.derivatives))[1] > 1e-6
    own = np.isin(range(len(unmeasured)), np.concatenate([analysis.places[n] for n in recipes]))
    degenerate = list(chosen_from(problem.names, unmeasured & own))
    experiments = list(found.experiments.values())
    return CompressResult(
        experiment=experiments[0] if len(experiments) == 1 else None,
        likelihoods=rows,
        untouched=[name for name in analysis.simulated if name not in recipes],
        fiducial=problem.named(found.fiducial.point),
        best_fit=problem.named(found.rough.fit.point),
        before=problem.named(before),
        after=problem.named(after),
        degenerate=degenerate,
        warnings=[
            *_warnings(found, rows, degenerate),
            *on_modes,
            *_on_widths(found, ratios),
        ],
        config_file=folder and _write(folder, subject, found, rows),
    )


def _recipes(
    analysis: Analysis, likelihood: str | None, estimator: str | None, given: Any
) -> dict[str, Recipe]:
    experiments = analysis.experiments
    if not experiments:
        raise InputError("the input has no hartlap_like.HartlapLikelihood. Add one.")
    names = [one_of("likelihood", likelihood, experiments)] if likelihood else list(experiments)
    if len(names) > 1 and given is not None:
        raise InputError("--rough-covariance belongs to one likelihood. Name it with --likelihood.")
    datasets = {name: experiments[name].dataset for name in names}
    fresh = [name for name, d in datasets.items() if d.can_split and d.reduction.projection is None]
    recipes = {}
    for name in fresh or names[:1]:
        dataset = datasets[name]
        if not dataset.can_split and (given is None or estimator == "auto"):
            raise InputError(
                "CONFIG has no independent simulations to split in two. Give an analytic "
                "covariance, however rough, with --rough-covariance alone."
            )
        if not experiments[name].fitted:
            raise InputError(f"{name} has no sampled parameter. Give one a prior.")
        recipe = recipes[name] = Recipe.of(experiments[name], dataset.n_sims, estimator, given)
        if recipe.given is not None:
            _require_independent(recipe.given, dataset)
    return recipes


def _require_independent(rough: Covariance, dataset: Dataset) -> None:
    """Summaries chosen with S itself fit its noise, and their errors come out far too small."""
    own = correlation_matrix(dataset.covariance.matrix)
    difference = np.abs(correlation_matrix(rough.matrix) - own).max()
    if dataset.n_sims and rough.n_bins > 2 and difference < 0.01 / np.sqrt(dataset.n_sims):
        raise InputError(
            "--rough-covariance is the covariance of CONFIG's own simulations, which would give "
            "errors that are far too small. Use an analytic one, or one from other simulations."
        )


def _projection_files(folder: Path | None, names: list[str]) -> dict[str, Path | None]:
    tags = [f"_{i}_{re.sub(r'[^A-Za-z0-9]+', '_', name)}" for i, name in enumerate(names, 1)]
    return {
        name: folder and folder / f"projection{tag * (len(names) > 1)}.txt"
        for name, tag in zip(names, tags, strict=True)
    }


def _row(found: Compression, name: str, free: Mask, file: Path | None) -> Compressed:
    old, new = found.original.experiments[name].dataset, found.experiments[name]
    fit, bins = found.rough.fit, found.original.bins[name]
    own = replace(fit, prediction=fit.prediction[bins], derivatives=fit.derivatives[free, bins])
    if (
        summaries := found.summaries[name]
    ).pinned:  # those directions stay where the priors put them
        measured = summaries.projection[:, : new.p - summaries.bends]
        own = replace(own, derivatives=measured.T @ found.rough_covariance(name).matrix)
    test = goodness.uncompressed(old.first(new.dataset.n_sims), own, found.rough_covariance(name))
    return Compressed(
        n_bins=len(old.reduction.keep),
        n_summaries=new.p,
        n_pinned=found.summaries[name].pinned,
        n_bends=found.summaries[name].bends,
        n_sims=new.dataset.n_sims,
        n_aside=(old.n_sims or 0) - (new.dataset.n_sims or 0),
        n_params=new.k,
        candidates=found.weights[name],
        p_value=test.p_value,
        resolution=test.resolution,
        poor=test.poor,
        projection_file=file,
    )


def _widths(found: Compression) -> tuple[Array, Array]:
    """Before and after. Flat priors count only where they have taken a summary's place."""
    bounds = any(each.pinned for each in found.summaries.values())
    after = expected_errors(found.peak, bounds=bounds)
    datasets = [experiment.dataset for experiment in found.original.experiments.values()]
    if any((d.n_effective or np.inf) <= d.reduction.n_out for d in datasets):
        return np.full(len(after), np.nan), after
    whole = Peak(found.original, found.rough.fit, found.rough.expansions)
    return expected_errors(whole, bounds=bounds), after


def _on_widths(found: Compression, ratios: Array) -> Iterator[str]:
    """Whether errors shrank, beyond chance, below what the true covariance would give."""
    for name, new in found.experiments.items():
        old, n_new = found.original.experiments[name], new.dataset.n_effective
        n, p, k = old.dataset.n_effective or 0, old.p, found.peak.n_params.get(name, 0)
        if found.recipes[name].given and n_new and n > p and old.dataset.extra is None:
            over_true = ratios[np.isfinite(ratios)] * honest_width_ratio(Counts(n, p, k))
            if np.any(over_true**2 < special.fdtri(n_new - 1, n - 1 - p + k, 1e-3)):
                yield (
                    "the new errors are smaller than the true covariance could give, so the rough "
                    "covariance seems to come from these same simulations. Do not use them if it "
                    "does."
                )


def _on_false_modes(found: Compression, fitter: Fitter) -> Iterator[str]:
    peak, problem = found.rough, found.original.problem
    full = joint_metric(peak.analysis)
    if mode := false_mode(fitter, peak.fit, found.original.data, full, found.metric, peak.pull):
        yield (
            f"the summaries have a false mode at {naming(problem.named(mode.point))}. They put it "
            f"{max(mode.compressed, 0):.1f} in chi2 above the best fit, where the full data put it "
            f"{mode.full:.0f} above. Narrow the priors to leave it out."
        )


def _warnings(
    found: Compression, rows: Mapping[str, Compressed], degenerate: list[str]
) -> Iterator[str]:
    fit = found.rough.fit
    if fit.shortfall:
        yield f"the fit did not converge: {fit.shortfall}."
    if degenerate:
        yield (
            f"at the fiducial point, the data cannot tell apart or do not constrain: "
            f"{listing(degenerate, 40)}. These are degenerate, and only their priors bound them. "
            "Fix one, or move the fiducial point."
        )
    for name in (name for name, row in rows.items() if row.poor):
        yield (
            f"the model fits the uncompressed data of {name} poorly, and the summaries will not "
            "show it. Check the model and the priors, or cut the bins that it misses."
        )
    if found.fiducial is fit:
        return
    pinned = any(each.pinned for each in found.summaries.values())
    known = np.vstack([found.rough.priors_rows, found.rough.outsiders_rows()]).T * pinned
    # The summaries have unit covariance under the rough one, so they are white already.
    metrics = joint_metric(found.rough.analysis), found.metric
    ideal, kept = (parameter_errors(np.hstack([m(fit.derivatives), known])) for m in metrics)
    loss = kept[np.isfinite(ideal)] / ideal[np.isfinite(ideal)]
    if np.any(loss > _WORTH_REDOING):
        best = found.original.problem.named(fit.point)
        point = shlex.join(f"{name}={value:.6g}" for name, value in best.items())
        growth = f"up to {loss.max() - 1:.0%} wider" if np.isfinite(loss.max()) else "unbounded"
        yield (
            f"the best fit is so far from the fiducial point that errors there are {growth}, "
            f"though they need not be. Compress again with --fiducial {point}"
        )


def _write(
    folder: Path, subject: Subject, found: Compression, rows: Mapping[str, Compressed]
) -> Path | None:
    """Write the projections and, for a Cobaya input, the input that uses them."""
    text = None
    if subject.config is not None:
        from ..components.writing import input_text

        comment = (
            "Written by `hartlap-like compress`. Compress again if you change the cuts or priors."
        )
        if any(row.n_aside for row in rows.values()):
            comment += "\nDo not raise n_sims: the later simulations are in the projection."
        changes = {name: _options(subject, found, name, rows[name]) for name in rows}
        text = input_text(subject.config, changes, folder / "chains" / "compressed", comment)
    folder.mkdir(parents=True, exist_ok=True)
    fiducial = naming(found.original.problem.named(found.fiducial.point))
    header = (
        f"hartlap_like projection, format version {_PROJECTION_VERSION}: one row a kept bin, one "
        f"column a summary.\nDerivatives were taken at {fiducial}."
    )
    for name, row in rows.items():
        assert row.projection_file is not None
        np.savetxt(
            row.projection_file, found.summaries[name].projection, header=header, encoding="utf-8"
        )
    if text is None:
        return None
    (folder / _CONFIG).write_text(text, encoding="utf-8")
    return folder / _CONFIG


def _options(subject: Subject, found: Compression, name: str, row: Compressed) -> dict[str, Any]:
    from ..components.likelihood import with_means_spelt_out

    assert subject.config is not None
    new, file = found.experiments[name], str(row.projection_file)
    like = subject.config.model.likelihood[name]
    options = {
        "projection": {"file": file, "path": "."} if like.path else file,
        "correction": new.settings.correction,
        "n_sims": row.n_sims,
        "n_params": new.settings.n_params,
        **with_means_spelt_out(like),  # of all simulations, as before
    }
    return {option: value for option, value in options.items() if value is not None}
