"""Run one Cobaya input under several corrections, and under the true covariance."""

import logging
from pathlib import Path
from typing import Any

import cobaya
import numpy as np
from cobaya.tools import deepcopy_where_possible

from ..components.analysis import Analysis, likelihoods_of_type
from ..components.corrected import CorrectedLikelihood
from ..components.likelihood import HartlapLikelihood
from ..errors import InputError
from ..inputs.dataset import Dataset
from ..inputs.loading import load_covariance
from ..inputs.sources import Source
from ..stats.corrections import CORRECTIONS, correction_named

TRUE = "true"
_DEFAULT = ("none", "hartlap", "matched")


def variants_of(
    info: dict[str, Any], corrections: list[str] | None, true_covariance: str | None
) -> dict[str, dict[str, Any]]:
    """The inputs to run, by name. Each is checked here, so that none fails after others ran."""
    ours = likelihoods_of_type(info, (HartlapLikelihood, CorrectedLikelihood))
    if not ours:
        raise InputError("the file has no likelihood of hartlap_like to correct. Add one.")
    if corrections is None:
        own = (info["likelihood"][name].get("correction", "hartlap") for name in ours)
        corrections = [*_DEFAULT, *own]
    elif corrections == ["all"]:
        corrections = list(CORRECTIONS)
    variants = {} if true_covariance is None else {TRUE: _with_truth(info, ours, true_covariance)}
    for name in dict.fromkeys(corrections):
        variant = variants[correction_named(name).name] = deepcopy_where_possible(info)
        for likelihood in ours:
            variant["likelihood"][likelihood]["correction"] = name
    for name in likelihoods_of_type(info, HartlapLikelihood):
        analysis = Analysis.of(info, name)
        for correction in corrections:
            analysis.form(
                correction, analysis.dataset.n_effective, analysis.dataset.reduction.n_out
            )
    return variants


def run_variant(info: dict[str, Any], root: Path, log_level: int) -> None:
    """Sample one input. The caller has made sure that `root` may be overwritten."""
    fresh = {k: v for k, v in info.items() if k not in ("resume", "post", "minimize", "test")}
    fresh["sampler"] = fresh.get("sampler") or {"hartlap_like.Emcee": {"ess": 40_000}}
    level = logging.root.level
    try:
        cobaya.run(fresh, output=str(root), force=True, debug=log_level)
    finally:
        logging.root.setLevel(level)


def _with_truth(info: dict[str, Any], ours: list[str], file: str) -> dict[str, Any]:
    """The input with a known covariance in place of S. Cuts, scale and projection still apply."""
    if len(ours) > 1 or ours != likelihoods_of_type(info, HartlapLikelihood):
        raise InputError(
            "--true-covariance needs exactly one HartlapLikelihood. Run the true chain yourself, "
            "and use --chains and --reference."
        )
    dataset = Analysis.of(info).dataset
    load_covariance(Source.parse("--true-covariance", file), dataset.reduction, None)
    variant = deepcopy_where_possible(info)
    options = variant["likelihood"][ours[0]]
    options |= _without_simulations(dataset)
    options |= {"covariance": str(Path(file).expanduser().resolve()), "correction": "none"}
    return variant


def _without_simulations(dataset: Dataset) -> dict[str, Any]:
    """Options that remove the simulations, and spell out all that was worked out from them."""
    keep = np.isin(np.arange(dataset.reduction.length), dataset.reduction.keep)
    return {
        **dict.fromkeys(("simulations", "n_sims", "known_mean", "resampling")),
        **dict.fromkeys(("x_range", "bin_range", "blocks")),
        "mask": keep.astype(int).tolist(),
        "data": dataset.full_data.tolist(),
        "x": None if dataset.x is None else dataset.x.tolist(),
    }
