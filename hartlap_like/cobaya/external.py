"""The terms of a Cobaya model that give only a value: other likelihoods, and external priors."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood

from ..arrays import Array
from ..model.external import ExternalTerm
from ..model.prior import Prior
from ..model.walls import or_forbidden
from .corrected import CorrectedLikelihood, term_of
from .dependence import sampled_behind, sampled_parameters_of
from .internals import compute, suppliers_of
from .parameters import ModelParameters


def external_likelihood(like: Any, model: Any, whole: Prior) -> ExternalTerm:
    """Someone else's, perhaps in our wrapper. `whole` is the prior of all sampled parameters."""
    absorbs = isinstance(like, AbsorbUnusedParamsLikelihood)
    names = [] if absorbs else sampled_parameters_of(like, model)
    parameters = ModelParameters.reaching(like, model, whole, names)
    chi2 = partial(_of_likelihood, parameters)
    term = (
        term_of(like, chi2) if isinstance(like, CorrectedLikelihood) else ExternalTerm(names, chi2)
    )
    return replace(term, cost=parameters.cost)


def external_prior(prior: Any, model: Any, whole: Prior) -> ExternalTerm:
    """One of the `prior` block."""
    parameters = ModelParameters.of_model(model, whole, sampled_behind(set(prior.params), model))
    direct = set(prior.params) == set(parameters.names)
    of_rows = partial(_of_direct_prior, parameters, prior) if direct else None
    return ExternalTerm(
        parameters.names, partial(_of_prior, parameters, prior), chi2_of_rows=of_rows
    )


def _of_likelihood(parameters: ModelParameters, point: Array) -> float:
    like, model = parameters.component, parameters.model
    if not compute([*suppliers_of(like, model), like], model, parameters.inputs(point)):
        return math.inf
    if isinstance(like, CorrectedLikelihood):
        return float(like.current_state["raw_chi2"])
    return -2 * or_forbidden(float(like.current_logp))


def _of_prior(parameters: ModelParameters, prior: Any, point: Array) -> float:
    inputs = parameters.inputs(point)
    return -2 * or_forbidden(float(prior.logp(**{name: inputs[name] for name in prior.params})))


def _of_direct_prior(parameters: ModelParameters, prior: Any, points: Array) -> Array:
    """One that takes sampled parameters alone needs nothing of Cobaya."""
    names, rows = parameters.names, parameters.prior.wrapped(points).tolist()
    values = np.array([prior.logp(**dict(zip(names, row, strict=True))) for row in rows], float)
    distinct, places = np.unique(values, return_inverse=True)
    return -2 * np.array([or_forbidden(value) for value in distinct.tolist()])[places]
