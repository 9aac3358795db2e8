"""Run one Cobaya input under several corrections, and under the true covariance."""

import logging
import os
import sys
from pathlib import Path
from typing import Any

import cobaya
import numpy as np

from ..errors import InputError
from ..inputs import suspicions
from ..inputs.published import load_covariance
from ..inputs.sources import Source
from ..stats.corrections import CORRECTIONS, correction_named
from .config import Config
from .corrected import CorrectedLikelihood
from .likelihood import HartlapLikelihood, with_means_spelt_out

_DEFAULT = ("none", "hartlap", "matched")


def with_corrections(config: Config, corrections: list[str] | None) -> dict[str, Config]:
    """The inputs to run, by name. Each is checked here, so that none fails after others ran."""
    ours = config.names_of((HartlapLikelihood, CorrectedLikelihood))
    if not ours:
        raise InputError("the input has no likelihood of hartlap_like to correct. Add one.")
    if corrections is None:
        own = (config.updated["likelihood"][name].get("correction", "hartlap") for name in ours)
        corrections = [*_DEFAULT, *own]
    elif corrections == ["all"]:
        corrections = list(CORRECTIONS)
    variants = {correction_named(name).name: config for name in corrections}
    for correction in variants:
        for name in ours:
            variants[correction] = variants[correction].with_options(
                name, {"correction": correction}
            )
            if issubclass(config.class_of(name), HartlapLikelihood):
                experiment = config.experiment(name)
                experiment.forms([correction], experiment.dataset.n_effective, experiment.p)
            else:
                wrapper = config.model.likelihood[name]
                correction_named(correction).require(wrapper.n_sims, wrapper.n_bins)
    return variants


def with_true_covariance(config: Config, option: Any) -> Config:
    """The input with a known covariance in place of S. Cuts, scale and projection still apply.

    All that was worked out from the simulations is spelt out, since they go.
    """
    ours = config.names_of((HartlapLikelihood, CorrectedLikelihood))
    if len(ours) > 1 or ours != config.names_of(HartlapLikelihood):
        raise InputError(
            "--true-covariance needs exactly one HartlapLikelihood. Run the true chain yourself, "
            "and use --chains and --reference."
        )
    dataset = config.experiment(ours[0]).dataset
    parsed = Source.parse("--true-covariance", option)
    matrix = load_covariance(parsed, dataset.reduction, dataset.layout)
    if dataset.simulations is not None:
        suspicions.of_other_covariance(parsed, matrix.matrix, dataset.simulations.std(axis=0))
    source = {"file": os.fspath(option)} if isinstance(option, str | os.PathLike) else option
    keep = np.isin(np.arange(dataset.reduction.length), dataset.reduction.keep)
    options = {
        **dict.fromkeys(("simulations", "n_sims", "known_mean", "resampling")),
        **dict.fromkeys(("x_range", "bin_range", "blocks")),
        **dict.fromkeys(("inverse_covariance", "already_applied", "exclude_sims")),
        **with_means_spelt_out(config.model.likelihood[ours[0]]),
        "mask": keep.astype(int).tolist(),
        **(
            {}
            if dataset.layout and dataset.layout.identity and not dataset.data_is_mean
            else {"data": dataset.full_data.tolist()}
        ),
        "x": None if dataset.x is None else dataset.x.tolist(),
        "covariance": {"path": "."} | source if isinstance(source, dict) else source,
        "correction": "none",
    }
    return config.with_options(ours[0], options)


def run_variant(config: Config, root: Path, log_level: int) -> None:
    """Sample one input. The caller has made sure that `root` may be overwritten."""
    left_out = ("resume", "post", "minimize", "test")
    info = {key: value for key, value in config.info.items() if key not in left_out}
    info["sampler"] = info.get("sampler") or {"hartlap_like.Emcee": {"ess": 40_000}}
    # Cobaya sets up logging for a whole program, and this is one step of someone else's.
    level, hook = logging.root.level, sys.excepthook
    handlers = {handler: handler.level for handler in logging.root.handlers}
    try:
        cobaya.run(info, output=str(root), force=True, debug=log_level)
    finally:
        logging.root.setLevel(level)
        logging.root.handlers[:], sys.excepthook = handlers, hook
        for handler, level in handlers.items():
            handler.setLevel(level)
