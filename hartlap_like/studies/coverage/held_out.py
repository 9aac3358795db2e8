"""Analyse nodes of a suite as if they were the data, with emulators that have not seen them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Array, Indices
from ...emulator.diagnosis import missing_noise
from ...emulator.emulator import Emulator
from ...emulator.summaries import n_low_degree
from ...errors import InputError, blaming
from ...model.emulation import own_parameters, parts_of
from ...model.experiment import Experiment
from ...model.forward import Tangent
from ...model.prior import Prior
from ...optimize.objective import Objective
from ...stats.corrections import Counts
from ...stats.covariance import Covariance
from ...stats.forms import Gaussian
from ...stats.noise import Noise
from ...stats.weights import effective_sample_size
from ..trials.term import Term
from .intervals import IntervalFinder, Intervals, summarised

FOLDS = 10
_REPEATS = 10  # of a node that gets new noise each time
_DRAWS = 1000  # of each posterior, at first
_MOST_DRAWS, _ENOUGH = 30_000, 100  # from the prior, and the effective samples that they must give
_STEP = 1e-4  # of the nodes' range, for derivatives that only place those draws

# From rows of an emulator's parameters and the kept bins of some data to ln L and white residuals.
Analysis = Callable[[Array, Array], tuple[Array, Array]]


class _Fold(NamedTuple):
    """The analyses by name, and the simulations that they have not seen."""

    emulator: Emulator
    analyses: dict[str, Analysis]
    finder: IntervalFinder
    unseen: Array | None


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Trial i has the node `nodes[i]` as its data. Node j is in the fold `folds[j]`.

    Attributes:
        experiment: its parameters are the emulator's own arguments.
        n_nodes: how many of the other folds' nodes train each emulator, if not all.
    """

    experiment: Experiment
    emulator: Emulator
    nodes: Indices
    folds: Indices
    n_nodes: int | None
    seed: int
    _last: dict[int, _Fold] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Experiment, trials: int, n_nodes: int | None, seed: int) -> "HeldOut":
        """With as many of the nodes inside the priors as there are `trials`."""
        emulator = given.emulator
        assert emulator is not None
        experiment = given.but(parameters=own_parameters(emulator, given.parameters))
        if not experiment.params:
            raise InputError("the likelihood has no sampled parameter. Give one a prior.")
        rng, count = np.random.default_rng(seed), len(emulator.summaries)
        folds = rng.permutation(count) % FOLDS
        if n_nodes and n_nodes > (most := np.count_nonzero(folds)):
            raise InputError(
                f"--n-sims is {n_nodes}, and holding out some nodes leaves {most}. Lower it."
            )
        truths = emulator.design.nodes[:, _free(experiment, emulator)]
        if not len(inside := np.flatnonzero(experiment.prior.contains(truths))):
            raise InputError("no node lies inside the priors, so none can be the data. Widen them.")
        nodes = np.tile(rng.permutation(inside), 1 if emulator.suite.noise >= 1 else _REPEATS)
        nodes = nodes[:trials][np.argsort(folds[nodes[:trials]], kind="stable")]
        return cls(experiment, emulator, nodes, folds, n_nodes, seed)

    @property
    def truths(self) -> Array:
        """One row per trial."""
        return self.emulator.design.nodes[self.nodes][:, _free(self.experiment, self.emulator)]

    def run(self, numbers: Iterable[int]) -> list[dict[str, Intervals]]:
        """For each trial, the intervals of each analysis."""
        return [self._trial(self.nodes[i], np.random.default_rng([self.seed, i])) for i in numbers]

    def _trial(self, node: int, rng: np.random.Generator) -> dict[str, Intervals]:
        fold, design = self._fold(self.folds[node]), self.emulator.design
        data = (
            self.emulator.suite.vectors[node] + missing_noise(fold.emulator, 1, rng, fold.unseen)[0]
        )
        free, prior = _free(self.experiment, self.emulator), self.experiment.prior
        truth, steps = design.nodes[node, free], _STEP * np.ptp(design.nodes[:, free], axis=0)
        gaussians = (
            [prior.gaussian_term.scattered_about(truth, rng)] if prior.is_gaussian.any() else []
        )
        centres = np.where(prior.is_gaussian, gaussians[0].mean if gaussians else 0, prior.centres)

        def evaluated(analysis: Analysis, points: Array) -> tuple[Array, Array]:
            """Parameters that the analysis fixes are fixed at the node's values."""
            whole = np.tile(design.nodes[node], (len(points), 1))
            whole[:, free] = points
            return analysis(whole, data)

        def intervals(analysis: Analysis) -> Intervals:
            def log_likes(points: Array) -> Array:
                return evaluated(analysis, points)[0][None]

            if found := _from_the_prior(prior, centres, truth, log_likes, rng):
                return found
            here, *beside = -evaluated(analysis, np.vstack([truth, truth + np.diag(steps)]))[1]
            tangent = Tangent(truth, here, (np.array(beside) - here) / steps[:, None])
            terms = [Term(slice(None), Noise(np.asarray), [Gaussian(1.0)])]
            return fold.finder.sampled(tangent, 0 * here, terms, gaussians, rng, _DRAWS, log_likes)

        return {name: intervals(analysis) for name, analysis in fold.analyses.items()}

    def _fold(self, number: int) -> _Fold:
        if number not in self._last:
            self._last.clear()
            self._last[number] = self._trained(number)
        return self._last[number]

    def _trained(self, number: int) -> _Fold:
        others = np.flatnonzero(self.folds != number)
        rows = np.random.default_rng([self.seed, number]).permutation(others)[: self.n_nodes]
        suite, unseen = self.emulator.suite.at(rows), None
        if (dataset := suite.dataset).can_split and suite.noise < 1:
            assert dataset.simulations is not None
            out = np.arange(len(dataset.simulations)) % FOLDS == number
            unseen = (dataset.simulations - dataset.simulations.mean(axis=0))[out]
            suite = replace(suite, dataset=replace(dataset, simulations=dataset.simulations[~out]))
        with blaming("once some nodes are held out"):
            emulator = self.emulator.retrained(suite)
        analyses: dict[str, Analysis] = {"emulator": partial(_ours, emulator)}
        analyses |= {"usual": usual} if (usual := _usual(emulator)) else {}
        experiment = self.experiment.but(**parts_of(emulator))
        model, dataset = experiment.forward, experiment.dataset
        steps = _STEP * model.prior.scales
        here, *beside = model.predict(
            np.vstack([model.starts[0], model.starts[0] + np.diag(steps)])
        )
        tangent = Tangent(model.starts[0], here, (np.array(beside) - here) / steps[:, None])
        objective = Objective(dataset.data, dataset.noise.metric(), [model.prior.gaussian_term])
        return _Fold(emulator, analyses, IntervalFinder(model, tangent, objective), unseen)


def _from_the_prior(
    prior: Prior,
    centres: Array,
    truth: Array,
    log_likes: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Intervals | None:
    """Weighted draws from the prior find every mode. None if the posterior is too narrow for it."""
    count = _DRAWS
    while count <= _MOST_DRAWS:
        points = np.column_stack([each.ppf(rng.random(count)) for each in prior.distributions])
        weights = special.softmax(log_likes(points := points + centres - prior.centres))
        if (effective := effective_sample_size(weights)[0]) >= _ENOUGH:
            kept = weights[0] > 1e-3 / count
            return summarised(truth, points[kept], weights[:, kept], "sampled")
        count = int(2 * count * _ENOUGH / effective)
    return None


def _free(experiment: Experiment, emulator: Emulator) -> list[int]:
    prefix = experiment.parameters.prefix
    return [emulator.design.names.index(name.removeprefix(prefix)) for name in experiment.params]


def _ours(emulator: Emulator, points: Array, data: Array) -> tuple[Array, Array]:
    log_like, _, means = emulator.evaluate(points, summaries := data @ emulator.weights)
    return log_like, (summaries - means) / np.sqrt(emulator.typical_variances)


def _usual(emulator: Emulator) -> Analysis | None:
    """A polynomial for every bin, which is taken as exact, and Hartlap's factor.

    There is none without an inverse covariance, or with other terms in it.
    """
    suite, design = emulator.suite, emulator.design
    (n, p), m = suite.vectors.shape, n_low_degree(len(suite.vectors), len(design.names))
    terms = design.quadratic(design.nodes)[:, :m]
    coefficients = np.linalg.lstsq(terms, suite.vectors)[0]
    if suite.is_alone:
        residuals = suite.vectors - terms @ coefficients
        covariance = Covariance(residuals.T @ residuals / (n - m), n - m, np.arange(p))
    else:
        covariance = suite.dataset.covariance
    n_sims = covariance.n_effective
    factor = 1.0 if n_sims is None else Counts(n_sims, p, 0).hartlap
    if factor <= 0 or emulator.amplitudes or suite.dataset.extra is not None:
        return None
    try:
        matrix = np.sqrt(factor) * covariance.whiten.matrix.T
    except InputError:  # some bins depend on the others
        return None
    basis, triangle = np.linalg.qr((coefficients @ matrix).T)  # all other directions are constant

    def analysis(points: Array, data: Array) -> tuple[Array, Array]:
        residuals = data @ matrix @ basis - design.quadratic(points)[:, :m] @ triangle.T
        return np.nan_to_num(-np.sum(residuals**2, axis=1) / 2, nan=-np.inf), residuals

    return analysis
