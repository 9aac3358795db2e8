"""`hartlap-like compress`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.yaml import yaml_dump
from scipy import special

from ..arrays import Array
from ..components.analysis import Analysis, load_config
from ..errors import InputError, blaming, listing, naming, one_of
from ..experiment.fitting import Fit, Problem, best_fit, parameter_errors, principal_directions
from ..inputs.dataset import Dataset
from ..inputs.loading import load_covariance
from ..inputs.sources import Source
from ..stats.corrections import Counts
from ..stats.covariance import Covariance
from ..stats.forecast import fisher_width_ratio, honest_width_ratio
from ..studies.methods.diagnostics import correlation_matrix
from ..studies.methods.summaries import ledoit_wolf, n_for_covariance, projection_for
from .output import FORMAT_VERSION, Report, output_folder, paragraph, table

_PROJECTION, _CONFIG = "projection.txt", "compressed.yaml"
_WORTH_REDOING = 1.05  # growth of an error that compressing at the best fit would undo


def run(args: Namespace) -> Report:
    folder = output_folder(args, f"{args.config.stem}_compress", (_PROJECTION, _CONFIG))
    info = load_config(args.config)
    analysis = Analysis.of(info, args.likelihood)
    dataset, problem = analysis.dataset, analysis.problem
    rough = read_rough_covariance(args.rough_covariance, dataset)
    if rough is None and (dataset.simulations is None or dataset.resampling):
        raise InputError(
            "CONFIG has no independent simulations to split in two. Give an analytic covariance, "
            "however rough, with --rough-covariance."
        )
    require_compressible(dataset, dataset.n_sims, rough)
    if rough is not None:
        _require_independent(rough, dataset)
    kept = dataset
    if rough is None:
        assert dataset.simulations is not None
        n = n_for_covariance(len(dataset.simulations))
        kept = replace(dataset, simulations=dataset.simulations[:n])
        rough = ledoit_wolf(dataset.simulations[n:], dataset.reduction.keep)
        with blaming(dataset.origin):
            _ = rough.whiten

    fiducial = _fiducial(args.fiducial or [], problem)
    _, derivatives = problem.linearised(fiducial, problem.steps_at(fiducial, rough.sd))
    projection = projection_for(derivatives, rough)
    n_summaries = projection.shape[1]
    if not n_summaries:
        raise InputError(f"no parameter changes the model at {naming(problem.named(fiducial))}.")
    compressed = replace(kept, reduction=replace(kept.reduction, projection=projection))
    analysis.form(_correction(info, analysis), compressed.n_effective, n_summaries)

    fit = best_fit(problem, dataset.data, rough.whiten, rough.sd, gaussian_priors=True)
    before = _expected_errors(dataset, fit.derivatives)
    after = _expected_errors(compressed, fit.derivatives)
    unmeasured = principal_directions(rough.whiten(derivatives))[1]
    degenerate = [
        name for name, share in zip(problem.names, unmeasured, strict=True) if share > 1e-6
    ]
    warnings = _warnings(problem, fit, rough, projection, degenerate)
    known = np.isfinite(before) & np.isfinite(after)
    if _too_good(dataset, compressed, after[known] / before[known]):
        warnings.append(
            "the new errors are smaller than the true covariance could give, so the rough "
            "covariance seems to come from these same simulations. Do not use them if it does."
        )
    config = _write(folder, info, analysis, compressed, problem.named(fiducial))

    widths = {
        name: {"before": old, "after": new}
        for name, old, new in zip(problem.names, before, after, strict=True)
    }
    data = {
        **{"config": config, "projection": folder / _PROJECTION, "n_sims": compressed.n_sims},
        **{"n_bins": len(projection), "n_summaries": n_summaries, "widths": widths},
        **{"fiducial": problem.named(fiducial), "best_fit": problem.named(fit.point)},
        **{"degenerate": degenerate, "warnings": warnings},
    }
    origin = (
        args.rough_covariance
        or f"the simulations after the first {compressed.n_sims}, which the new config leaves out"
    )
    rows = [
        [name, *(f"{v:.4g}" if np.isfinite(v) else None for v in values)]
        for name, *values in zip(problem.names, fiducial, fit.point, before, after, strict=True)
    ]
    return Report(
        data,
        [
            paragraph(
                f"{len(projection)} bins become {n_summaries} summaries. The rough covariance is "
                f"from {origin}."
            ),
            table(["parameter", "fiducial", "best fit", "width before", "width after"], rows),
            paragraph(
                "Widths are the expected half-widths of honest (matched) 68% intervals, without "
                "priors. A dash means that there is none: too few simulations, or no constraint."
            ),
            *(paragraph(warning, "WARNING: ") for warning in warnings),
            f"Next: cobaya run {config}",
        ],
    )


def read_rough_covariance(file: str | None, dataset: Dataset) -> Covariance | None:
    """The matrix of --rough-covariance, cut like the data and known to have an inverse."""
    if file is None:
        return None
    source = Source.parse("--rough-covariance", file)
    rough = load_covariance(source, dataset.reduction, None)
    with blaming(str(source)):
        _ = rough.whiten
    return rough


def require_compressible(dataset: Dataset, n_sims: int | None, rough: Covariance | None) -> None:
    """Refuse a second compression, and too few simulations to split."""
    if dataset.reduction.projection is not None:
        raise InputError("CONFIG has a projection already. Start from the uncompressed file.")
    if rough is None and (n_sims or 0) < 8:
        raise InputError("splitting takes at least 8 simulations. Give --rough-covariance.")


def _require_independent(rough: Covariance, dataset: Dataset) -> None:
    """Summaries chosen with S itself fit its noise, and their errors come out far too small."""
    own = correlation_matrix(dataset.covariance.matrix)
    difference = np.abs(correlation_matrix(rough.matrix) - own).max()
    if dataset.n_sims and rough.n_bins > 2 and difference < 0.01 / np.sqrt(dataset.n_sims):
        raise InputError(
            "--rough-covariance is the covariance of CONFIG's own simulations, which would give "
            "errors that are far too small. Use an analytic one, or one from other simulations."
        )


def _fiducial(assignments: list[str], problem: Problem) -> Array:
    point = problem.starts[0].copy()
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        index = problem.names.index(one_of("parameter", name, problem.names))
        try:
            point[index] = float(text)
        except ValueError:
            raise InputError(f"--fiducial takes NAME=VALUE; got '{assignment}'.") from None
    if not problem.priors.contain(point[None])[0]:
        raise InputError(f"--fiducial {naming(problem.named(point))} is outside the priors.")
    return point


def _correction(info: dict[str, Any], analysis: Analysis) -> str:
    """The user's choice if there was one, and else the one that compression keeps exact."""
    return info["likelihood"][analysis.name].get("correction", "matched")


def _expected_errors(dataset: Dataset, derivatives: Array) -> Array:
    """The errors under `matched`, with the bias of S⁻¹ taken out of their scale."""
    n, p = dataset.n_effective, dataset.reduction.n_out
    if n is not None and n <= p:
        return np.full(len(derivatives), np.nan)
    white = dataset.factorised_covariance().whiten(dataset.reduction.project(derivatives))
    if n is None:
        return parameter_errors(white)
    counts = Counts(n, p, len(principal_directions(white)[0]))
    return parameter_errors(white) / fisher_width_ratio(counts) * honest_width_ratio(counts)


def _too_good(before: Dataset, after: Dataset, ratios: Array) -> bool:
    """Whether errors shrank, beyond chance, below what the true covariance would give."""
    n, p, k = before.n_effective, before.reduction.n_out, after.reduction.n_out
    if n is None or after.n_effective is None or n <= p:
        return False
    over_true = ratios * honest_width_ratio(Counts(n, p, k))
    return bool(np.any(over_true**2 < special.fdtri(after.n_effective - 1, n - 1 - p + k, 1e-3)))


def _warnings(
    problem: Problem, fit: Fit, rough: Covariance, projection: Array, degenerate: list[str]
) -> list[str]:
    warnings = []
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
        point = " ".join(f"{name}={value:.6g}" for name, value in problem.named(fit.point).items())
        growth = f"up to {loss.max() - 1:.0%} wider" if np.isfinite(loss.max()) else "unbounded"
        warnings.append(
            f"the best fit is so far from the fiducial point that errors there are {growth}, "
            f"though they need not be. Compress again with --fiducial {point}"
        )
    return warnings


def _write(
    folder: Path, info: dict[str, Any], analysis: Analysis, new: Dataset, fiducial: dict[str, float]
) -> Path:
    """Write the projection, and an input file whose own paths hold from any folder."""
    folder.mkdir(parents=True, exist_ok=True)
    projection = new.reduction.projection
    assert projection is not None
    header = (
        f"hartlap_like projection, format version {FORMAT_VERSION}: one row a kept bin, one column "
        f"a summary.\nDerivatives were taken at {naming(fiducial)}."
    )
    np.savetxt(folder / _PROJECTION, projection, header=header)

    options = dict(info["likelihood"][analysis.name])
    options["path"] = str(Path(options.get("path") or "").expanduser().resolve())
    if "python_path" in options or ":" in str(options.get("model")).partition("{")[0]:
        options["python_path"] = str(Path(options.get("python_path") or "").resolve())
    options["projection"] = str((folder / _PROJECTION).resolve())
    options["correction"] = _correction(info, analysis)
    if new.n_sims is not None:
        options["n_sims"] = new.n_sims
    if new.data_is_mean:  # of all the simulations, as before
        options["data"] = new.full_data.tolist()
    config = {k: v for k, v in info.items() if k not in ("resume", "force")}
    config["likelihood"] = info["likelihood"] | {analysis.name: options}
    config["output"] = str(folder.resolve() / "chains" / "compressed")
    comment = "# Written by `hartlap-like compress`. Compress again if you change the cuts.\n"
    if new.n_sims != analysis.dataset.n_sims:
        comment += "# Do not raise n_sims: the later simulations are in the projection.\n"
    text = comment + yaml_dump(config, sort_keys=False, default_flow_style=None)
    (folder / _CONFIG).write_text(text, encoding="utf-8")
    return folder / _CONFIG
