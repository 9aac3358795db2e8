"""What if there are too few simulations?"""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import InputError, blaming, listing, naming
from ..experiment.directions import parameter_errors, principal_directions
from ..experiment.experiment import Experiment
from ..experiment.fitting import Fit
from ..experiment.problem import Problem
from ..inputs.dataset import Dataset
from ..inputs.sources import Source
from ..results.compress import CompressResult
from ..stats.corrections import Counts
from ..stats.covariance import Covariance
from ..stats.effective import typical_weight, with_extra_modes
from ..stats.forecast import fisher_width_ratio, honest_width_ratio
from .common import Folder, Subject, claim_folder, fitting, study
from .methods.diagnostics import correlation_matrix
from .methods.summaries import (
    ledoit_wolf,
    n_for_covariance,
    projection_for,
    read_rough_covariance,
    require_compressible,
    with_extra,
)

_PROJECTION, _CONFIG = "projection.txt", "compressed.yaml"
_PROJECTION_VERSION = 1
_WORTH_REDOING = 1.05  # growth of an error that compressing at the best fit would undo


@study
def compress(
    config: Any,
    *,
    likelihood: str | None = None,
    rough_covariance: Any = None,
    fiducial: Mapping[str, float] | Sequence[str] | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CompressResult:
    """Reduce the data to one summary a parameter. The result has the new `.experiment`.

    Args:
        config: an `Experiment`, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: which one, if the input has several.
        rough_covariance: a source, which must not come from the simulations. Default: split them.
        fiducial: {name: value}, where derivatives are taken. Default: centres of `ref` or prior.
        max_calls: the fit's budget of model calls.
        output: a folder for projection.txt and a Cobaya input. Without it nothing is written.
        force: overwrite them.
    """
    folder = claim_folder(output, (_PROJECTION, _CONFIG), force)
    subject = Subject.of(config, likelihood)
    dataset, problem = subject.experiment.dataset, subject.experiment.problem
    kept, rough, origin = _split(dataset, rough_covariance)
    rough = with_extra(rough, dataset.extra, dataset.scale)
    point = problem.starts[0].copy()
    for index, value in problem.assigned(fiducial, "--fiducial").items():
        point[index] = value
    problem = replace(problem, starts=np.vstack([point, problem.starts[1:]]))
    with fitting(problem, rough.sd, max_calls) as fitter:
        derivatives = fitter.derivatives(point, central=True)
        projection = projection_for(derivatives, rough)
        if not projection.shape[1]:
            raise InputError(f"no parameter changes the model at {naming(problem.named(point))}.")
        new = _compressed(subject.experiment, kept.projected(projection))
        fit = fitter.fit(dataset.data, rough.whiten)

    before, after = (_expected_errors(d, fit.derivatives) for d in (dataset, new.dataset))
    unmeasured = principal_directions(rough.whiten(derivatives))[1]
    degenerate = [n for n, share in zip(problem.names, unmeasured, strict=True) if share > 1e-6]
    warnings = _warnings(problem, fit, rough, projection, degenerate)
    known = np.isfinite(before) & np.isfinite(after)
    if _too_good(dataset, new.dataset, after[known] / before[known]):
        warnings.append(
            "the new errors are smaller than the true covariance could give, so the rough "
            "covariance seems to come from these same simulations. Do not use them if it does."
        )
    return CompressResult(
        experiment=new,
        rough_origin=origin,
        fiducial=problem.named(point),
        best_fit=problem.named(fit.point),
        before=problem.named(before),
        after=problem.named(after),
        degenerate=degenerate,
        warnings=warnings,
        projection_file=folder and folder / _PROJECTION,
        config_file=folder and _write(folder, subject, new, problem.named(point)),
    )


def _split(dataset: Dataset, option: Any) -> tuple[Dataset, Covariance, str]:
    """What stays for S, the rough covariance, and where that is from."""
    rough = read_rough_covariance(option, dataset)
    if rough is None and (dataset.simulations is None or dataset.resampling):
        raise InputError(
            "CONFIG has no independent simulations to split in two. Give an analytic covariance, "
            "however rough, with --rough-covariance."
        )
    require_compressible(dataset, dataset.n_sims, rough)
    if rough is not None:
        _require_independent(rough, dataset)
        return dataset, rough, str(Source.parse("", option).file or "the matrix given")
    assert dataset.simulations is not None
    n = n_for_covariance(len(dataset.simulations))
    rough = ledoit_wolf(dataset.simulations[n:], dataset.reduction.keep)
    with blaming(dataset.origin):
        _ = rough.whiten
    origin = f"the simulations after the first {n}, which the compressed fit leaves out"
    return replace(dataset, simulations=dataset.simulations[:n]), rough, origin


def _compressed(experiment: Experiment, dataset: Dataset) -> Experiment:
    """With the user's correction if there was one, and else the one that stays exact."""
    settings = experiment.settings
    settings = settings if settings.chosen else replace(settings, correction="matched")
    new = experiment.but(dataset=dataset, settings=settings)
    _ = new.likelihood  # what a run would refuse is refused now
    return new


def _require_independent(rough: Covariance, dataset: Dataset) -> None:
    """Summaries chosen with S itself fit its noise, and their errors come out far too small."""
    own = correlation_matrix(dataset.covariance.matrix)
    difference = np.abs(correlation_matrix(rough.matrix) - own).max()
    if dataset.n_sims and rough.n_bins > 2 and difference < 0.01 / np.sqrt(dataset.n_sims):
        raise InputError(
            "--rough-covariance is the covariance of CONFIG's own simulations, which would give "
            "errors that are far too small. Use an analytic one, or one from other simulations."
        )


def _expected_errors(dataset: Dataset, derivatives: Array) -> Array:
    """The errors under `matched`, with the bias of S⁻¹ taken out of their scale."""
    n, p = dataset.n_effective, dataset.reduction.n_out
    if n is not None and n <= p:
        return np.full(len(derivatives), np.nan)
    noise, derivatives = dataset.noise, dataset.reduction.project(derivatives)
    white = noise.metric()(derivatives)
    if n is None:
        return parameter_errors(white)
    if noise.variances is not None:  # there is no closed form, so take the typical curvature
        k = with_extra_modes(len(principal_directions(white)[0]), n, p, noise.variances)
        return parameter_errors(noise.metric(typical_weight(n, p, k))(derivatives))
    counts = Counts(n, p, len(principal_directions(white)[0]))
    return parameter_errors(white) / fisher_width_ratio(counts) * honest_width_ratio(counts)


def _too_good(before: Dataset, after: Dataset, ratios: Array) -> bool:
    """Whether errors shrank, beyond chance, below what the true covariance would give."""
    n, p, k = before.n_effective, before.reduction.n_out, after.reduction.n_out
    if n is None or after.n_effective is None or n <= p or before.extra is not None:
        return False
    over_true = ratios * honest_width_ratio(Counts(n, p, k))
    return bool(np.any(over_true**2 < special.fdtri(after.n_effective - 1, n - 1 - p + k, 1e-3)))


def _warnings(
    problem: Problem, fit: Fit, rough: Covariance, projection: Array, degenerate: list[str]
) -> list[str]:
    warnings = [f"the fit did not converge: {fit.shortfall}."] if fit.shortfall else []
    if degenerate:
        warnings.append(
            f"at the fiducial point, the data cannot tell apart or do not constrain: "
            f"{listing(degenerate, 40)}. These are degenerate, and only their priors bound them. "
            "Fix one, or move the fiducial point."
        )
    ideal = parameter_errors(rough.whiten(fit.derivatives))
    measurable = np.isfinite(ideal)
    # The summaries have unit covariance under the rough one, so they are white already.
    loss = parameter_errors(fit.derivatives @ projection)[measurable] / ideal[measurable]
    if np.any(loss > _WORTH_REDOING):
        point = shlex.join(
            f"{name}={value:.6g}" for name, value in problem.named(fit.point).items()
        )
        growth = f"up to {loss.max() - 1:.0%} wider" if np.isfinite(loss.max()) else "unbounded"
        warnings.append(
            f"the best fit is so far from the fiducial point that errors there are {growth}, "
            f"though they need not be. Compress again with --fiducial {point}"
        )
    return warnings


def _write(
    folder: Path, subject: Subject, new: Experiment, fiducial: Mapping[str, float]
) -> Path | None:
    """Write the projection and, for a Cobaya input, the input that uses it."""
    dataset, text = new.dataset, None
    if subject.config is not None:
        from ..components.writing import input_text

        file = str(folder / _PROJECTION)
        has_path = subject.config.model.likelihood[subject.name].path
        options: dict[str, Any] = {
            "projection": {"file": file, "path": "."} if has_path else file,
            "correction": new.settings.correction,
        }
        comment = "Written by `hartlap-like compress`. Compress again if you change the cuts."
        if dataset.n_sims is not None:
            options["n_sims"] = dataset.n_sims
        if dataset.n_sims != subject.experiment.dataset.n_sims:
            comment += "\nDo not raise n_sims: the later simulations are in the projection."
        if dataset.data_is_mean:  # of all the simulations, as before
            options["data"] = dataset.full_data
        chains = folder / "chains" / "compressed"
        text = input_text(subject.config, {subject.name: options}, chains, comment)
    folder.mkdir(parents=True, exist_ok=True)
    header = (
        f"hartlap_like projection, format version {_PROJECTION_VERSION}: one row a kept bin, one "
        f"column a summary.\nDerivatives were taken at {naming(fiducial)}."
    )
    assert dataset.reduction.projection is not None
    np.savetxt(folder / _PROJECTION, dataset.reduction.projection, header=header, encoding="utf-8")
    if text is None:
        return None
    (folder / _CONFIG).write_text(text, encoding="utf-8")
    return folder / _CONFIG
