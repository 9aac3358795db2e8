"""Take the nodes of a suite as the data, with emulators that have not seen them.

A suite is the set of simulations from which an emulator learns. Each of them, a node, has its own
parameters, and the table of those is the design. The nodes are split at random into folds, and a
node is analysed with an emulator that was trained on the other folds. One such analysis is a trial.
`suite.relative_variance` is a node's variance over that of the data. If it is below 1, each trial
adds the noise that the node lacks, which comes from its own realisations if it has several. Each
trial also puts its node through any function `apply`, at a draw from the priors of that function.

An emulator predicts a few summaries, which are `bins @ emulator.weights`. An `Experiment` is one
likelihood, with its data, its model and its priors. The kept bins are those that pass its cuts.

For comparison, each node also gets the usual analysis. That fits a polynomial in the parameters to
every bin, takes the polynomial as exact, and applies Hartlap's factor to the inverse covariance.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...emulator.emulator import Emulator
from ...emulator.mocks import N_FOLDS, draw_known_noise, draw_missing_noise
from ...emulator.summaries import n_low_degree
from ...errors import InputError, error_prefix, format_point
from ...io.dataset import Dataset
from ...model.cost import Cost
from ...model.distributions import draw_from
from ...model.experiment import Experiment
from ...model.kinds.emulator import emulated_by
from ...model.models import Model
from ...model.replicator import LikelihoodTruth, Replica
from ...stats.corrections import Counts
from ...stats.covariance import Covariance

# A node that gets new noise in each trial serves as the data up to this many times.
_MAX_REPEATS = 10


@dataclass(frozen=True, eq=False)
class _PolynomialModel:
    """The usual analysis's polynomials, seen in the few whitened directions along which they vary.

    Attributes
    ----------
    emulator
        The emulator whose design gives the polynomial's terms at a point.
    projection
        The matrix from the kept bins to those directions, of shape (n_bins, n_directions).
    coefficients
        The shape is (n_terms, n_directions).
    """

    emulator: Emulator
    projection: Array
    coefficients: Array

    def __call__(self, /, **arguments: Any) -> Array:
        """Return the prediction at these parameters, of shape (n_points, n_directions)."""
        terms = self.emulator.design.quadratic_terms(self.emulator.points(arguments))
        return terms[:, : len(self.coefficients)] @ self.coefficients

    def experiment_like(self, experiment: Experiment, data: Array) -> Experiment:
        """Return a copy of an experiment that fits this model to `data`, given in the kept bins."""
        n_directions = self.projection.shape[1]
        # The projection whitens, so the covariance is the identity. None marks it as exact.
        unit_covariance = Covariance(np.eye(n_directions), None, np.arange(n_directions))
        dataset = Dataset.from_vector(np.zeros(n_directions), unit_covariance)
        model = Model(self, experiment.model.required, cost=Cost.VECTORISED)
        return experiment.with_parts(dataset=dataset, model=model).with_data(data @ self.projection)


class _TrainedFold(NamedTuple):
    """What is learnt without the nodes of one fold.

    Attributes
    ----------
    experiment
        The user's experiment, with this `emulator` as its model.
    polynomial
        The model of the usual analysis, or None if that analysis is not possible.
    unseen_noise
        Rows of noise, from simulations that were also kept from the emulator. It is None if the
        nodes lack no noise, or if there are no independent simulations.
    """

    emulator: Emulator
    experiment: Experiment
    polynomial: _PolynomialModel | None
    unseen_noise: Array | None


@dataclass(frozen=True, eq=False)
class HeldOutNodes:
    """The maker of each trial's likelihood, with one node of the suite as its data.

    It follows the protocol `Replicator`. A `Replica` pairs a trial's likelihood with one to compare
    it with, which here is that of the usual analysis.

    Attributes
    ----------
    true_likelihood
        The user's experiment, with the emulator's own arguments as its parameters.
    emulator
        The emulator that has learnt from all nodes.
    node_of_trial
        The index of each trial's node. The trials are sorted by fold, so that a process needs to
        keep only the fold that it trained last.
    true_values
        The experiment's free parameters in each trial, of shape (n_trials, n_params).
    fold_of_node
        The fold of each node of the suite.
    n_training_nodes
        How many of the other folds' nodes train each emulator, or None if all do.
    """

    true_likelihood: Experiment
    emulator: Emulator
    node_of_trial: Indices
    true_values: Array
    fold_of_node: Indices
    n_training_nodes: int | None
    seed: int
    _last_trained: dict[int, _TrainedFold] = field(default_factory=dict)

    # The result's notes name these as what the trials make anew.
    redrawn_parts = ("the summaries", "the emulator")

    @classmethod
    def from_emulator(
        cls,
        experiment: Experiment,
        emulator: Emulator,
        max_trials: int,
        n_training_nodes: int | None,
        seed: int,
    ) -> "HeldOutNodes":
        """Split the nodes into folds, and choose the trials among the nodes inside the priors."""
        if not experiment.params:
            raise InputError("the likelihood has no sampled parameter. Give one a prior.")
        rng = np.random.default_rng(seed)
        fold_of_node = rng.permutation(len(emulator.node_summaries)) % N_FOLDS
        n_available = np.count_nonzero(fold_of_node)  # Fold 0 is the largest to be held out.
        if n_training_nodes and n_training_nodes > n_available:
            raise InputError(
                f"--n-sims is {n_training_nodes}, and holding out some nodes leaves {n_available}. "
                "Lower it."
            )
        all_nodes = np.arange(len(fold_of_node))
        is_inside = experiment.prior.contains(_true_values(experiment, emulator, all_nodes, rng))
        if not is_inside.any():
            raise InputError("no node lies inside the priors, so none can be the data. Widen them.")
        n_repeats = 1 if emulator.suite.relative_variance >= 1 else _MAX_REPEATS
        nodes = np.tile(rng.permutation(np.flatnonzero(is_inside)), n_repeats)[:max_trials]
        node_of_trial = nodes[np.argsort(fold_of_node[nodes], kind="stable")]
        true_values = _true_values(experiment, emulator, node_of_trial, rng)
        return cls(
            experiment, emulator, node_of_trial, true_values, fold_of_node, n_training_nodes, seed
        )

    @property
    def training_size(self) -> int:
        """The number of nodes that train an emulator, for the fold that leaves the fewest."""
        return self.n_training_nodes or int(np.count_nonzero(self.fold_of_node))

    def replicate(self, truth: LikelihoodTruth, index: int, rng: np.random.Generator) -> Replica:
        """Return the likelihood of one trial's node, and that of the usual analysis or None.

        Any fixed parameter of the design is fixed at the node's value. `truth` is not needed.
        """
        node = self.node_of_trial[index]
        fold = self._trained_fold(self.fold_of_node[node])
        parameters = self.true_likelihood.parameters
        design = self.emulator.design
        values_at_node = dict(zip(design.names, design.nodes[node], strict=True))
        fixed = {
            name: values_at_node.get(name.removeprefix(parameters.prefix), value)
            for name, value in parameters.fixed.items()
        }
        experiment = fold.experiment.with_parts(parameters=replace(parameters, fixed=fixed))
        point = self.emulator.points(experiment.parameters.arguments(self.true_values[index]))
        data = self._node_as_data(node, point, fold, rng)
        usual = fold.polynomial.experiment_like(experiment, data) if fold.polynomial else None
        summaries = data @ fold.emulator.weights
        return Replica(experiment.with_data(summaries), usual)

    def _node_as_data(
        self, node: int, point: Array, fold: _TrainedFold, rng: np.random.Generator
    ) -> Array:
        """Return a node's bins with the noise that it lacks, as `apply` leaves them at `point`."""
        suite = self.emulator.suite
        realisations = suite.realisations
        if realisations is None:
            noise = draw_missing_noise(fold.emulator, point, rng, fold.unseen_noise)
        elif realisations.counts[node] == 1:
            variance = realisations.noise
            noise = draw_missing_noise(fold.emulator, point, rng, fold.unseen_noise, variance)
        else:
            # If a realisation is as noisy as the data, this gives one of them.
            missing = max(1 / realisations.noise - 1 / realisations.counts[node], 0)
            noise = np.sqrt(missing) * rng.choice(realisations.noise_draws(node), 1)
        data = self.emulator.with_change(suite.vectors[[node]] + noise, point, suite.uncut[[node]])
        if not np.isfinite(data).all():
            raise InputError(
                f"apply leaves {suite.name_of(node)} a bin without a logarithm, at "
                f"{format_point(dict(zip(self.emulator.names, point[0], strict=True)), 3)}. Narrow "
                "the priors, or cut that bin."
            )
        return (data + draw_known_noise(fold.emulator, data, rng))[0]

    def _trained_fold(self, fold: int) -> _TrainedFold:
        """Return what is learnt without this fold, and train it only if it was not the last."""
        if fold not in self._last_trained:
            self._last_trained.clear()
            self._last_trained[fold] = self._train_without(fold)
        return self._last_trained[fold]

    def _train_without(self, fold: int) -> _TrainedFold:
        """Train an emulator and the usual polynomial on nodes of the other folds."""
        other_nodes = np.flatnonzero(self.fold_of_node != fold)
        rng = np.random.default_rng([self.seed, fold])
        training_nodes = rng.permutation(other_nodes)[: self.n_training_nodes]
        suite = self.emulator.suite.subset(training_nodes)
        dataset = suite.dataset
        unseen_noise = None
        if dataset.has_independent_sims and suite.relative_variance < 1:
            # The noise that the nodes lack must not come from simulations in the covariance.
            simulations = dataset.simulations
            assert simulations is not None
            is_held_out = np.arange(len(simulations)) % N_FOLDS == fold
            unseen_noise = (simulations - simulations.mean(axis=0))[is_held_out]
            suite = replace(suite, dataset=replace(dataset, simulations=simulations[~is_held_out]))
        with error_prefix("once some nodes are held out"):
            emulator = self.emulator.retrain(suite)
        experiment = emulated_by(self.true_likelihood, emulator)
        return _TrainedFold(emulator, experiment, _fit_polynomial(emulator), unseen_noise)


def _true_values(
    experiment: Experiment, emulator: Emulator, nodes: Indices, rng: np.random.Generator
) -> Array:
    """Return the experiment's free parameters at some nodes, of shape (n_nodes, n_params).

    Those that only `apply` takes are drawn from their priors.
    """
    design = emulator.design
    columns = []
    for name, distribution in zip(experiment.params, experiment.prior.distributions, strict=True):
        own_name = name.removeprefix(experiment.parameters.prefix)
        if own_name in design.names:
            columns.append(design.nodes[nodes, design.names.index(own_name)])
        elif distribution is None:
            raise InputError(f"the trials draw {name} from its prior. Give it a proper one.")
        else:
            columns.append(draw_from(distribution, len(nodes), rng))
    return np.column_stack(columns)


def _fit_polynomial(emulator: Emulator) -> _PolynomialModel | None:
    """Return the usual analysis's model of the emulator's suite, whitened with Hartlap's factor.

    The polynomial is a quadratic, or a plane if the nodes are too few. There is no model without an
    inverse covariance, or with `apply`, marginalised amplitudes or an extra covariance.
    """
    suite = emulator.suite
    if emulator.applied or emulator.amplitudes or suite.dataset.cut_extra_covariance is not None:
        return None
    design = emulator.design
    n, p = suite.vectors.shape  # There are n nodes of p bins.
    n_terms = n_low_degree(n, len(design.names))
    terms = design.quadratic_terms(design.nodes)[:, :n_terms]
    coefficients = np.linalg.lstsq(terms, suite.vectors)[0]
    if suite.gives_covariance:  # Only the nodes' scatter about the fit can give a covariance.
        residuals = suite.vectors - terms @ coefficients
        dof = n - n_terms
        covariance = Covariance(residuals.T @ residuals / dof, dof, np.arange(p))
    else:
        covariance = suite.noise_source.covariance

    n_sims = covariance.n_effective
    hartlap_factor = 1.0 if n_sims is None else Counts(n_sims, p, 0).hartlap
    if hartlap_factor <= 0:
        return None
    try:
        whitening = np.sqrt(hartlap_factor) * covariance.whiten.matrix.T
    except InputError:  # Some bins depend on the others.
        return None
    # The prediction is constant in all directions outside this basis, so they tell nothing.
    basis, triangle = np.linalg.qr((coefficients @ whitening).T)
    return _PolynomialModel(emulator, whitening @ basis, triangle.T)
