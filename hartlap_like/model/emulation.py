"""An emulator as the model of an experiment, whose data are then its summaries."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
from scipy import stats

from ..arrays import Array
from ..emulator.design import is_even_in_logarithm
from ..emulator.diagnosis import findings_of
from ..emulator.emulator import Emulator
from ..errors import InputError, listing
from ..findings import Finding, report
from ..io.cuts import Reduction
from ..io.dataset import Dataset
from ..io.suite import Suite
from ..stats.covariance import Covariance
from .cost import Cost
from .models import Model
from .options import Nuisance
from .parameters import Parameters
from .prior import Prior

_BEYOND = 0.1  # of a prior's mass: the gaps between few nodes may leave nearly as much


def untrained_model(suite: Suite, wanted: Collection[str] | None = None) -> Model:
    """It takes the columns that the option names, or else those among the `wanted` ones.

    Training needs the priors. Until it knows those, Cobaya may pass any of the columns.
    """
    table, names = suite.table, tuple(suite.table.columns)
    if unknown := [name for name in wanted or () if name not in names]:
        raise InputError(
            f"{table.origin} has no parameter {listing(unknown)}. It has {listing(names, 40)}."
        )
    return Model(_untrained, names) if table.chosen else Model(_untrained, optional=names)


def trained_parts(
    suite: Suite, nuisances: Mapping[str, Nuisance], parameters: Parameters, given: Collection[str]
) -> dict[str, Any]:
    """The parts of an experiment that change, once its model is `given` these arguments."""
    if not (names := [name for name in suite.table.columns if name in given]):
        raise InputError(
            f"no parameter has the name of a column of {suite.table.origin}. Give some of "
            f"{listing(suite.table.columns, 40)} a prior."
        )
    if suite.log and nuisances:
        raise InputError("marginalise: a template does not add to logarithms. Remove it, or log.")
    cut, prior = suite.dataset.reduction.cut, parameters.prior
    amplitudes = [(cut(e.template), e.prior) for e in nuisances.values() if e.template is not None]
    by_prior = dict(zip(prior.names, prior.are("loguniform", "reciprocal"), strict=True))
    logarithms = [
        name
        for name in names
        if by_prior.get(parameters.prefix + name, is_even_in_logarithm(suite.table.columns[name]))
    ]
    emulator = Emulator.trained(suite, names, logarithms, amplitudes)
    for finding in (*findings_of(emulator), *beyond_the_nodes(emulator, parameters)):
        report(finding)
    return parts_of(emulator)


def parts_of(emulator: Emulator) -> dict[str, Any]:
    """Its data set has the summaries, with a typical covariance that serves to guide a fit."""
    places = np.arange(len(emulator.data))
    covariance = Covariance(np.diag(emulator.typical_variances), None, places)
    reduction = Reduction(len(places), places)
    return {
        "dataset": Dataset(None, emulator.data, reduction, reduced_covariance=covariance),
        "model": Model(emulator, tuple(emulator.design.names), cost=Cost.VECTORISED),
        "nuisances": {},
        "emulator": emulator,
    }


def own_parameters(emulator: Emulator, parameters: Parameters) -> Parameters:
    """Its arguments as the parameters. One that has no prior is uniform over the nodes' range."""
    given, design = (
        dict(zip(parameters.names, parameters.prior.distributions, strict=True)),
        emulator.design,
    )
    free, prefix = {}, parameters.prefix
    for name, log, (low, high) in zip(
        design.names, design.logarithms, design.limits.T, strict=True
    ):
        if prefix + name not in parameters.fixed:
            uniform = stats.loguniform(low, high) if log else stats.uniform(low, high - low)
            free[prefix + name] = given.get(prefix + name) or uniform
    return Parameters(Prior.of(free), parameters.fixed, prefix)


def beyond_the_nodes(
    emulator: Emulator, parameters: Parameters, computed: Array | None = None
) -> Iterator[Finding]:
    """A warning, if priors or fixed values lie where the emulator must extrapolate.

    `computed` has its arguments at draws from the priors, for those that have no prior themselves.
    """
    priors = dict(zip(parameters.names, parameters.prior.distributions, strict=True))
    found = []
    for index, name in enumerate(emulator.design.names):
        low, high = limits = emulator.design.limits[:, index]
        if (full_name := parameters.prefix + name) in parameters.fixed:
            inside = float(low <= parameters.fixed[full_name] <= high)
        elif full_name in priors:
            inside = np.ptp(priors[full_name].cdf(limits)) if priors[full_name] else 0
        elif computed is not None:
            inside = np.mean((low <= computed[:, index]) & (computed[:, index] <= high))
        else:
            continue
        if inside < 1 - _BEYOND:
            found.append(f"{name} ({low:.3g} to {high:.3g})")
    if found:
        yield Finding(
            "beyond-nodes",
            "For the emulator, the priors reach beyond the range of the nodes in "
            f"{listing(found)}, where its error cannot be tested.",
        )


def _untrained(**arguments: Any) -> NoReturn:
    raise InputError("an emulator needs its priors. Use it in a Cobaya model, or an Experiment.")
