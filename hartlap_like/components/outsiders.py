"""The members of a Cobaya model that give only a value: other likelihoods, and external priors."""

import math
from functools import partial
from typing import Any

from cobaya.likelihood import AbsorbUnusedParamsLikelihood

from ..arrays import Array
from ..experiment.analysis import Outsider
from ..experiment.options import Settings
from .corrected import CorrectedLikelihood
from .dependence import sampled_behind, sampled_parameters_of
from .internals import compute, suppliers_of
from .likelihood import HartlapLikelihood
from .parameters import ModelParameters


def outsiders_of(model: Any) -> dict[str, Outsider]:
    """Those that depend on a sampled parameter, by name."""
    found = {}
    for name, like in model.likelihood.items():
        if not isinstance(like, HartlapLikelihood | AbsorbUnusedParamsLikelihood):
            parameters = ModelParameters.reaching(
                like, model, sampled_parameters_of(like, model), ""
            )
            wrapped = isinstance(like, CorrectedLikelihood)
            counts = (int(like.n_sims), int(like.n_bins)) if wrapped else None
            settings = (
                Settings(like.correction, like.region_dims, like.n_params)
                if wrapped
                else Settings()
            )
            found[name] = Outsider(
                parameters, partial(_of_likelihood, parameters), counts, settings
            )
    for name, prior in model.prior.external.items():
        parameters = ModelParameters.of_model(model, sampled_behind(set(prior.params), model))
        found[f"prior {name}"] = Outsider(parameters, partial(_of_prior, parameters, prior))
    return {name: outsider for name, outsider in found.items() if outsider.parameters.names}


def _of_likelihood(parameters: ModelParameters, point: Array) -> float:
    like, model = parameters.component, parameters.model
    if not compute([*suppliers_of(like, model), like], model, parameters.inputs(point)):
        return math.inf
    if isinstance(like, CorrectedLikelihood):
        return float(like.current_state["raw_chi2"])
    return -2 * float(like.current_logp)


def _of_prior(parameters: ModelParameters, prior: Any, point: Array) -> float:
    inputs = parameters.inputs(point)
    return -2 * float(prior.logp(**{name: inputs[name] for name in prior.params}))
