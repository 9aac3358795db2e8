"""The fingerprint by which a study's result is matched with the analysis that it was made for.

It takes no call of a user's model, which it knows only by its name, its source code and its fixed
parameters. Arrays stand as weighted sums, which can be compared up to their rounding.
"""

import inspect
import zlib
from collections.abc import Container, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..arrays import to_builtin_types
from ..errors import is_number
from ..model.cost import Cost
from ..model.experiment import Experiment
from ..model.posterior import Posterior

Fingerprint = Mapping[str, Any]

# Equal analyses may differ by this fraction in a sum, through rounding.
_TOLERANCE = 1e-6
# Priors are compared at these quantiles, and a built-in model at the first.
_QUANTILES = (0.37, 0.9)

# The parts of a fingerprint, and what two analyses differ in if they disagree on one.
_MEANINGS = {
    "sizes": "numbers of likelihoods, bins or simulations",
    "data": "data, cuts or covariance",
    "priors": "parameters or priors",
    "models": "model",
    "corrections": "correction",
    "k": "n_params or region_dims",
}


def fingerprint_of(posterior: Posterior) -> Fingerprint:
    """Return the fingerprint of an analysis. It ignores the names of our own likelihoods."""
    experiments = list(posterior.experiments.values())
    prior = posterior.forward.prior
    distributions = dict(zip(prior.names, prior.distributions, strict=True))
    distributions |= zip(posterior.prior.names, posterior.prior.distributions, strict=True)
    constants = dict(posterior.framework.constants)
    for experiment in experiments:
        constants |= experiment.parameters.fixed
    settings = [likelihood.settings for likelihood in posterior.likelihoods.values()]
    fingerprint = {
        "sizes": [
            [term.parameter_count.n, term.parameter_count.p]
            for term in posterior.likelihoods.values()
        ],
        "data": [_data_sums(experiment) for experiment in experiments],
        "priors": [
            [name, *([] if distribution is None else np.nan_to_num(distribution.ppf(_QUANTILES)))]
            for name, distribution in sorted(distributions.items())
        ],
        "models": [
            [_model_marks(experiment) for experiment in experiments],
            sorted([*posterior.framework.theories, *posterior.external_terms]),
            sorted([name, value] for name, value in constants.items() if is_number(value)),
        ],
        "corrections": [setting.correction for setting in settings],
        "k": [[setting.n_params, setting.region_dims] for setting in settings],
    }
    return to_builtin_types(fingerprint)


def difference(first: Fingerprint, second: Fingerprint, ignored: Container[str]) -> str | None:
    """Return what two analyses differ in, or None. The `ignored` parts are not compared."""
    for part, meaning in _MEANINGS.items():
        if part not in ignored and not _are_close(first.get(part), second.get(part)):
            return meaning
    return None


def _weighted_sum(vector: Any) -> float:
    """Return a sum with irregular weights, so that a change of any element or order shows."""
    values = np.nan_to_num(np.ravel(vector))
    return float(values @ (2 + np.cos(np.arange(len(values)) ** 2)))


def _data_sums(experiment: Experiment) -> list[float]:
    """Return sums that stand for an experiment's data and its covariance."""
    dataset = experiment.dataset
    sd = dataset.sd
    data = _weighted_sum(dataset.data / sd) if dataset.has_data else 0.0
    correlation = dataset.covariance.matrix / sd / sd[:, None]
    return [data, _weighted_sum(sd), _weighted_sum(correlation.sum(axis=0))]


def _model_marks(experiment: Experiment) -> list[Any]:
    """Return what stands for a model: its prediction if it is built in, and else its code."""
    model = experiment.model
    templates = [
        _code_mark(nuisance.function)
        if nuisance.template is None
        else _weighted_sum(nuisance.template)
        for nuisance in experiment.nuisances.values()
    ]
    if experiment.predictor.cost is not Cost.VECTORISED:
        source = experiment.origin.options.get("model")
        if isinstance(source, Mapping):
            source = source.get("theory") or next(iter(source))
        # A function that is given by its name is the same as one that is given itself.
        is_kind = isinstance(source, str) and ":" not in source
        return [_code_mark(model.function), source if is_kind else "", *templates]
    distributions = experiment.prior.distributions
    point = [1.0 if prior is None else prior.ppf(_QUANTILES[0]) for prior in distributions]
    with np.errstate(all="ignore"):
        return [
            _weighted_sum(experiment.predictor.predict_full_length(np.array([point]))),
            *templates,
        ]


def _code_mark(function: Any) -> str:
    """Return the name of the user's function inside any wrappers of ours, and a sum of its code."""
    while isinstance(function, partial):
        function = next(filter(callable, function.args), function.func)
    if isinstance(function, str):
        return function
    function = inspect.unwrap(function)  # This finds a function that was given by its name.
    if not inspect.isroutine(function):
        function = type(function)
    name = getattr(function, "__qualname__", "")
    module = getattr(function, "__module__", None) or ""
    if module.startswith("hartlap_like"):  # Our own code changes with each release.
        return ""
    try:
        return f"{name} {zlib.crc32(inspect.getsource(function).encode())}"
    except (OSError, TypeError):
        return str(name)


def _are_close(first: Any, second: Any) -> bool:
    """Return whether two nested lists are equal, with their numbers up to rounding."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_are_close, first, second))
    if is_number(first) and is_number(second):
        return bool(np.isclose(first, second, rtol=_TOLERANCE, atol=0))
    return bool(first == second)
