"""One Cobaya input under another correction, or under the true covariance."""

import os
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.kinds.registry import field_of
from ..stats.corrections import correction_named
from .config import Config
from .corrected import CorrectedLikelihood
from .likelihood import HartlapLikelihood, with_means_spelt_out

NO_CORRECTION = "to correct. Sample it, and compare runs with --chains."


def corrected_names(config: Config) -> list[str]:
    """The likelihoods that have a correction."""
    if not (ours := config.names_of((HartlapLikelihood, CorrectedLikelihood))):
        raise InputError("the input has no likelihood of hartlap_like to correct. Add one.")
    experiments = config.posterior.experiments
    names = [name for name in ours if name not in experiments or experiments[name].is_gaussian]
    if not names:
        experiments[ours[0]].require_gaussian(NO_CORRECTION)
    return names


def with_correction(config: Config, correction: str) -> Config:
    """The input to run. It is checked here, so that none fails after others ran."""
    variant = config
    for name in corrected_names(config):
        variant = variant.with_options(name, {"correction": correction})
        if issubclass(config.class_of(name), HartlapLikelihood):
            experiment = config.experiment(name)
            experiment.count.form(correction, experiment.settings.region_dims)
        else:
            wrapper = config.model.likelihood[name]
            correction_named(correction).require(wrapper.n_sims, wrapper.n_bins)
    return variant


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
    experiment = config.experiment(ours[0])
    experiment.require_gaussian(NO_CORRECTION)
    if field_of(config.updated["likelihood"][ours[0]].get("model"), "derivatives"):
        raise InputError(
            "a model of `derivatives` lies about the simulations' mean, so they cannot go. Run the "
            "true chain yourself, and use --chains and --reference."
        )
    dataset = experiment.dataset
    dataset.read_covariance("--true-covariance", option)  # which may be refused
    source = {"file": os.fspath(option)} if isinstance(option, str | os.PathLike) else option
    keep = np.isin(np.arange(dataset.reduction.length), dataset.reduction.keep)
    options = {
        **dict.fromkeys(("simulations", "n_sims", "known_mean", "resampling", "n_regions")),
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
