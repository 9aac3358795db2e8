"""The peak of a whole analysis, and what each of its members knows there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..errors import naming
from ..stats.corrections import Counts
from ..stats.effective import (
    Information,
    effective_n_params,
    honesty,
    typical_weight,
    with_extra_modes,
)
from ..stats.noise import Metric
from .analysis import Analysis, Outsider
from .curvature import Expander, Quadratic
from .directions import parameter_errors
from .experiment import Experiment
from .fitting import TOLERANCE, Fit, Fitter, NoPrediction
from .priors import Priors, Pull

_MOST_EXPANSIONS = 8


@dataclass(frozen=True, eq=False)
class Peak:
    """A fit of the `analysis`'s problem, with an expansion of each outsider near it."""

    analysis: Analysis
    fit: Fit
    expansions: Mapping[str, Quadratic]

    @cached_property
    def information(self) -> dict[str, Information]:
        """Of each likelihood whose covariance is from simulations."""
        found = {}
        for name, experiment in self.analysis.experiments.items():
            if (n := experiment.dataset.n_effective) is not None:
                noise, counted = experiment.dataset.noise, min(len(experiment.fitted), experiment.p)
                rows = noise.rotate(self.fit.derivatives[:, self.analysis.bins[name]]).T
                found[name] = Information(rows, n, experiment.p, counted, noise.variances)
        for name, outsider in self.analysis.outsiders.items():
            if outsider.counts is not None:
                counted = min(len(outsider.parameters.names), outsider.counts[1])
                found[name] = Information(self.expansions[name].rows(), *outsider.counts, counted)
        return found

    @cached_property
    def priors_rows(self) -> Array:
        """Rows R with RᵀR the priors' precision."""
        return np.diag(np.sqrt(self.priors_near(self.fit.point).precision))

    @cached_property
    def exact_likelihoods(self) -> Array:
        """The same, for all members that are not in `information`."""
        analysis, rows = self.analysis, [np.empty((0, len(self.fit.point)))]
        rows += [
            experiment.dataset.noise.metric()(self.fit.derivatives[:, analysis.bins[name]]).T
            for name, experiment in analysis.experiments.items()
            if name not in self.information
        ]
        rows += [q.rows() for name, q in self.expansions.items() if name not in self.information]
        return np.vstack(rows)

    @property
    def exact(self) -> Array:
        """The same, for both."""
        return np.vstack([self.priors_rows, self.exact_likelihoods])

    @property
    def pull(self) -> Pull:
        """That of the priors and the outsiders."""
        outsiders = self.analysis.outsiders
        pulls = [q.pull(_outsiders_weight(outsiders[name])) for name, q in self.expansions.items()]
        return Pull.joined([self.analysis.problem.priors.pull, self.shaped_pull, *pulls])

    @cached_property
    def n_params(self) -> dict[str, float]:
        """The effective k of each likelihood in `information`, to the digits that matter."""
        found = effective_n_params(list(self.information.values()), self.exact)
        return {name: round(k, 2) for name, k in zip(self.information, found, strict=True)}

    def outsiders_rows(self) -> Array:
        """Rows R with RᵀR the outsiders' precision, if the wrapped ones are honest."""
        rows = [np.empty((0, len(self.fit.point)))]
        for name, expansion in self.expansions.items():
            counts = self.analysis.outsiders[name].counts
            weight = 1 if counts is None else typical_weight(*counts, self.n_params[name])
            rows.append(np.sqrt(weight) * expansion.rows())
        return np.vstack(rows)

    def overstatement(self) -> Array:
        """For each of those rows, the factor by which its own correction makes it too large."""
        factors = [np.empty(0)]
        for name, expansion in self.expansions.items():
            outsider, share = self.analysis.outsiders[name], 1.0
            if outsider.counts is not None:
                share = honesty(outsider.form(), Counts(*outsider.counts, self.n_params[name]))
            factors.append(np.full(len(expansion.rows()), share**-0.5))
        return np.concatenate(factors)

    def priors_near(self, point: Array) -> Priors:
        """The priors, as they look from a point with the errors of this fit."""
        priors = self.analysis.problem.priors
        return (
            priors.near(point, self._errors)
            if (priors.shaped & ~priors.is_gaussian).any()
            else priors
        )

    @cached_property
    def shaped_pull(self) -> Pull:
        """That of the priors which are neither Gaussian nor flat, where they matter."""
        priors = self.priors_near(self.fit.point)
        plain = not (priors.shaped & ~priors.is_gaussian).any()
        return priors.shaped_pull(np.zeros(len(self.fit.point)) if plain else self._errors)

    @cached_property
    def _errors(self) -> Array:
        rows = [
            joint_metric(self.analysis)(self.fit.derivatives).T,
            self.analysis.problem.priors.pull.rows,
        ]
        rows += [expansion.rows() for expansion in self.expansions.values()]
        return parameter_errors(np.vstack(rows).T)


def find_peak(analysis: Analysis, fitter: Fitter, data: Array) -> Peak:
    """Fit with the outsiders' quadratic forms, and expand them again only if those fail there.

    Whether a prior of another shape than a Gaussian's matters shows only in a first fit.
    """
    metric, priors, outsiders = joint_metric(analysis), analysis.problem.priors, analysis.outsiders
    places = [analysis.places[name] for name in outsiders]
    expand = Expander([each.cost for each in outsiders.values()], places, priors, fitter.on_calls)
    weights = np.array([_outsiders_weight(each) for each in outsiders.values()])
    slow = any(each.parameters.slow for each in outsiders.values())
    point = next((p for p in analysis.problem.starts if np.isfinite(expand.values(p)).all()), None)
    if point is None:
        start = analysis.problem.starts[0]
        zero = list(outsiders)[int(np.argmax(expand.values(start)))]
        raise NoPrediction(
            f"{zero} is zero at {naming(analysis.problem.named(start))}. Move `ref` to where it is "
            "not; `stop_at_error: true` shows any error that it hides."
        )

    def under(pull: Pull) -> Peak:
        if not outsiders:
            return Peak(analysis, fitter.fit(data, metric, pull), {})
        fit, expansions = climb(fitter, point, data, metric, pull, expand, weights, slow=slow)
        return Peak(analysis, fit, dict(zip(outsiders, expansions, strict=True)))

    first = under(priors.pull)
    return (
        under(Pull.joined([priors.pull, first.shaped_pull]))
        if len(first.shaped_pull.rows)
        else first
    )


def climb(
    fitter: Fitter,
    point: Array,
    data: Array,
    metric: Metric,
    known: Pull,
    expand: Expander,
    weights: Array,
    *,
    slow: bool,
    thorough: bool = False,
) -> tuple[Fit, list[Quadratic]]:
    """The best fit under a `known` pull and weighted costs that give only their value.

    A step that goes as its expansion says ends the climb. On a curved ridge that can be far below
    the peak, so a `thorough` one goes on for as long as it gains.
    """
    priors = fitter.problem.priors

    def hidden(point: Array) -> float:
        return float(weights @ expand.values(point))

    def total(point: Array) -> float:
        return fitter.cost(point, data, metric, known) + hidden(point)

    enough = 0.05 if thorough else 1
    for attempt in range(_MOST_EXPANSIONS * (1 + 3 * thorough)):
        expansions = expand(point)
        pull = Pull.joined([known, *map(Quadratic.pull, expansions, weights)])
        fit = fitter.fit(data, metric, pull, point if attempt else None)
        misses = expand.values(fit.point) - [expansion(fit.point) for expansion in expansions]
        trusted = not thorough and all(q.is_convex for q in expansions)
        settled = trusted or total(point) - total(fit.point) < enough
        if weights @ np.abs(misses) < 1 and settled:
            return fit, expansions
        # Shorten the step until it gains: past a hard cut, or out of the quadratic's range.
        halved = (point + (fit.point - point) / 2**halvings for halvings in range(1, 10))
        steps = chain([fit.point], fitter.damped_steps(point, data, metric, pull), halved)
        last, point = point, next((p for p in steps if total(p) < total(point)), point)
        fit = fit if np.array_equal(point, fit.point) else fitter.at(point, data, metric)
        if total(last) - total(point) < enough:
            break
    if slow:
        shortfall = "the other likelihoods are far from Gaussian. Set `ref` nearer to the best fit"
        fit = replace(fit, shortfall=shortfall)
    else:
        for _ in range(_MOST_EXPANSIONS):
            point = _searched(fit, data, metric, priors, hidden)
            if not total(point) < total(fit.point) - TOLERANCE:
                break
            fit = fitter.at(point, data, metric)
        expansions = expand(fit.point)
    return fit, expansions


def _searched(
    fit: Fit, data: Array, metric: Metric, priors: Priors, cost: Callable[[Array], float]
) -> Array:
    """The best point for the fit's tangent and a cheap cost that may have kinks and walls."""
    white, residual = metric(fit.derivatives), metric(fit.prediction - data)
    rows = np.vstack([white.T, np.diag(np.sqrt(priors.precision))])
    lengths = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1)
    _, values, directions = np.linalg.svd(rows / lengths, full_matrices=False)
    axes = directions / values.clip(1e-3)[:, None] / lengths

    def total(steps: Array) -> float:
        point = fit.point + steps @ axes
        if not priors.contain(point[None])[0]:
            return np.inf
        misfit = residual + (point - fit.point) @ white
        return float(misfit @ misfit + priors.pull.chi2(point[None])[0] + cost(point))

    simplex = np.vstack([np.zeros(len(axes)), np.eye(len(axes))])
    options = {"initial_simplex": simplex, "adaptive": len(axes) > 2, "xatol": 0.01, "fatol": 1e-3}
    found = optimize.minimize(total, simplex[0], method="Nelder-Mead", options=options)
    return fit.point + found.x @ axes


def metrics_of(analysis: Analysis) -> dict[str, Metric]:
    """Each experiment's whitening, with the weight that it honestly has."""
    return {name: e.dataset.noise.metric(_weight(e)) for name, e in analysis.experiments.items()}


def joint_metric(analysis: Analysis) -> Metric:
    """The whitening of all experiments' vectors."""
    return blockwise(metrics_of(analysis), analysis.bins)


def blockwise(metrics: Mapping[str, Metric], bins: Mapping[str, slice]) -> Metric:
    """Each metric on its own bins."""
    return partial(_blockwise, [metrics[name] for name in bins], list(bins.values()))


def _blockwise(metrics: list[Metric], bins: list[slice], vectors: Array) -> Array:
    pieces = [metric(vectors[..., own]) for metric, own in zip(metrics, bins, strict=True)]
    return np.concatenate([vectors[..., :0], *pieces], axis=-1)


def _weight(experiment: Experiment) -> float:
    n, p, variances = (
        experiment.dataset.n_effective,
        experiment.p,
        experiment.dataset.noise.variances,
    )
    if n is None:
        return 1.0
    return typical_weight(n, p, with_extra_modes(min(len(experiment.fitted), p), n, p, variances))


def _outsiders_weight(outsider: Outsider) -> float:
    if outsider.counts is None:
        return 1.0
    return typical_weight(*outsider.counts, min(len(outsider.parameters.names), outsider.counts[1]))
