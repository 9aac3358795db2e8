"""Take the nodes of a suite as the data, with emulators that have not seen them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...emulator.emulator import Emulator
from ...emulator.mocks import FOLDS, missing_noise
from ...emulator.summaries import n_low_degree
from ...errors import InputError, blaming
from ...io.dataset import Dataset
from ...model.cost import Cost
from ...model.experiment import Experiment
from ...model.kinds.emulator import emulated_by
from ...model.models import Model
from ...model.replicator import OwnTruth, Replica
from ...stats.corrections import Counts
from ...stats.covariance import Covariance

_REPEATS = 10  # of a node that gets new noise each time


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """A polynomial for every bin, seen in the few whitened directions along which it varies.

    Attributes:
        weights: from the kept bins to those directions.
        coefficients: one row for each term.
    """

    emulator: Emulator
    weights: Array
    coefficients: Array

    def __call__(self, /, **arguments: Any) -> Array:
        terms = self.emulator.design.quadratic(self.emulator.points(arguments))
        return terms[:, : len(self.coefficients)] @ self.coefficients

    def in_place_of(self, experiment: Experiment) -> Experiment:
        """Return the experiment with this model, which is taken as exact, and no data yet."""
        size = self.weights.shape[1]
        dataset = Dataset.of_vector(np.zeros(size), Covariance(np.eye(size), None, np.arange(size)))
        model = Model(self, experiment.model.required, cost=Cost.VECTORISED)
        return experiment.but(dataset=dataset, model=model)


class _Fold(NamedTuple):
    """What is learnt without one fold of nodes, and the simulations that it has not seen."""

    emulator: Emulator
    emulated: Experiment
    polynomial: _Polynomial | None
    unseen: Array | None


@dataclass(frozen=True, eq=False)
class HeldOutNodes:
    """The `Replicator` whose trial i has the node `nodes[i]` as its data.

    Its reference is the usual analysis.

    Attributes:
        true: its parameters are the emulator's own arguments.
        folds: the fold of each node of the suite.
        n_nodes: how many of the other folds' nodes train each emulator, if not all.
    """

    true: Experiment
    emulator: Emulator
    nodes: Indices
    folds: Indices
    n_nodes: int | None
    seed: int
    _last: dict[int, _Fold] = field(default_factory=dict)

    redrawn = ("the summaries", "the emulator")

    @classmethod
    def of(
        cls, experiment: Experiment, emulator: Emulator, trials: int, n_nodes: int | None, seed: int
    ) -> "HeldOutNodes":
        """Choose as many of the nodes inside the priors as there are `trials`."""
        if not experiment.params:
            raise InputError("the likelihood has no sampled parameter. Give one a prior.")
        rng = np.random.default_rng(seed)
        folds = rng.permutation(len(emulator.summaries)) % FOLDS
        if n_nodes and n_nodes > (most := np.count_nonzero(folds)):
            raise InputError(
                f"--n-sims is {n_nodes}, and holding out some nodes leaves {most}. Lower it."
            )
        inside = np.flatnonzero(experiment.prior.contains(_free_values(experiment, emulator)))
        if not len(inside):
            raise InputError("no node lies inside the priors, so none can be the data. Widen them.")
        repeats = 1 if emulator.suite.noise >= 1 else _REPEATS
        nodes = np.tile(rng.permutation(inside), repeats)[:trials]
        nodes = nodes[np.argsort(folds[nodes], kind="stable")]
        return cls(experiment, emulator, nodes, folds, n_nodes, seed)

    @property
    def truths(self) -> Array:
        """The free parameters of the experiment, with one row per trial."""
        return _free_values(self.true, self.emulator)[self.nodes]

    def replicate(self, truth: OwnTruth, number: int, rng: np.random.Generator) -> Replica:
        """Return the likelihood of one node. Any fixed parameter is fixed at the node's value."""
        node = self.nodes[number]
        fold = self._fold(self.folds[node])
        noise = missing_noise(fold.emulator, 1, rng, fold.unseen)[0]
        data = self.emulator.suite.vectors[node] + noise

        parameters = self.true.parameters
        design = self.emulator.design
        at_node = dict(zip(design.names, design.nodes[node], strict=True))
        fixed = {
            name: at_node.get(name.removeprefix(parameters.prefix), value)
            for name, value in parameters.fixed.items()
        }
        emulated = fold.emulated.but(parameters=replace(parameters, fixed=fixed))
        usual = None
        if fold.polynomial:
            usual = fold.polynomial.in_place_of(emulated).with_data(data @ fold.polynomial.weights)
        return Replica(emulated.with_data(data @ fold.emulator.weights), usual)

    def _fold(self, number: int) -> _Fold:
        if number not in self._last:
            self._last.clear()
            self._last[number] = self._trained(number)
        return self._last[number]

    def _trained(self, number: int) -> _Fold:
        others = np.flatnonzero(self.folds != number)
        rows = np.random.default_rng([self.seed, number]).permutation(others)[: self.n_nodes]
        suite = self.emulator.suite.at(rows)
        dataset = suite.dataset
        unseen = None
        if dataset.can_split and suite.noise < 1:
            assert dataset.simulations is not None
            out = np.arange(len(dataset.simulations)) % FOLDS == number
            unseen = (dataset.simulations - dataset.simulations.mean(axis=0))[out]
            suite = replace(suite, dataset=replace(dataset, simulations=dataset.simulations[~out]))
        with blaming("once some nodes are held out"):
            emulator = self.emulator.retrained(suite)
        return _Fold(emulator, emulated_by(self.true, emulator), _usual(emulator), unseen)


def _free_values(experiment: Experiment, emulator: Emulator) -> Array:
    """Return the experiment's free parameters at every node."""
    prefix = experiment.parameters.prefix
    columns = [emulator.design.names.index(name.removeprefix(prefix)) for name in experiment.params]
    return emulator.design.nodes[:, columns]


def _usual(emulator: Emulator) -> _Polynomial | None:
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
    return _Polynomial(emulator, matrix @ basis, triangle.T)
