"""The chains that `compare` runs: one analysis under each correction, and the true covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...cobaya.config import Config
from ...cobaya.running import run_input, with_our_sampler
from ...cobaya.variants import NO_CORRECTION, corrected_names, with_correction, with_true_covariance
from ...errors import InputError, blaming
from ...model.posterior import Posterior
from ...sampler.standalone import sample_experiments
from ...stats.corrections import CORRECTIONS, correction_named
from .result import TRUE

_DEFAULT = ("none", "hartlap", "matched")
_ESS = 40_000  # which gives areas to about 1%

# Samples into the files of a root, which it may overwrite, and logs from a level on.
Variant = Callable[[Path, int], object]


def variants_of(
    subject: Config | Posterior, corrections: list[str] | None, true: Any
) -> dict[str, Variant]:
    """By the names of their chains. Each is checked here, so that none fails after others ran."""
    if isinstance(subject, Config):
        blocks = subject.updated["likelihood"]
        own = [blocks[name].get("correction", "hartlap") for name in corrected_names(subject)]
        inputs = {name: with_correction(subject, name) for name in _names(corrections, own)}
        inputs = inputs if true is None else {TRUE: with_true_covariance(subject, true), **inputs}
        return {name: partial(_run_input, each) for name, each in inputs.items()}
    own = [experiment.settings.correction for experiment in subject.experiments.values()]
    posteriors = {name: _with_correction(subject, name) for name in _names(corrections, own)}
    if true is not None:
        posteriors = {TRUE: _with_true_covariance(subject, true), **posteriors}
    return {name: partial(_run_experiments, each) for name, each in posteriors.items()}


def _names(given: list[str] | None, own: list[str]) -> list[str]:
    names = [*_DEFAULT, *own] if given is None else CORRECTIONS if given == ["all"] else given
    return list(dict.fromkeys(correction_named(name).name for name in names))


def _with_correction(posterior: Posterior, correction: str) -> Posterior:
    """An experiment whose covariance is exact stays as it is, if there is another."""
    changed = {}
    for name in posterior.simulated or posterior.experiments:
        posterior.experiments[name].require_gaussian(NO_CORRECTION)
        changed[name] = posterior.experiments[name].with_settings(correction=correction)
        with blaming(name):
            _ = changed[name].likelihood
    return posterior.with_likelihoods(changed)


def _with_true_covariance(posterior: Posterior, option: Any) -> Posterior:
    if len(names := posterior.simulated or list(posterior.experiments)) > 1:
        raise InputError(
            "true_covariance needs exactly one experiment with simulations. Sample the true chain "
            "yourself, and use `chains` and `reference`."
        )
    old = posterior.experiments[names[0]]
    old.require_gaussian(NO_CORRECTION)
    true = old.dataset.read_covariance("true_covariance", option)
    dataset = replace(
        old.dataset,
        simulations=None,
        given_covariance=true,
        reduced_covariance=None,
        known_mean=None,
    )
    new = old.but(dataset=dataset).with_settings(correction="none")
    return posterior.with_likelihoods({names[0]: new})


def _run_input(config: Config, root: Path, log_level: int) -> None:
    config = config if config.info.get("sampler") else with_our_sampler(config, {"ess": _ESS})
    run_input(config, log_level, output=str(root), force=True)


def _run_experiments(posterior: Posterior, root: Path, log_level: int) -> None:
    sample_experiments(posterior, ess=_ESS, seed=1, output=str(root), force=True)
