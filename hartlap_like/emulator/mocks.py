"""Mock data and mock suites, from what an emulator has learnt of the bins and their noise.

A *suite* is the emulator's training set: simulations at different parameters, each of which is a
*node*. `suite.relative_variance` is a node's variance over the data's. The data's covariance comes
from the suite's data set, which has a matrix or further simulations at one point. If it has
neither, `suite.gives_covariance` is true, and the scatter of the nodes gives the covariance.

`emulator.design.nodes` holds the nodes' k parameters, (n_nodes, k). A *template* is a vector that
is added to the model, times an amplitude that is marginalised. `emulator.noise.extra` is a further
covariance of the data that is known exactly, or None.

A data set's `n_effective` is the number of independent simulations that its covariance is worth, or
None if that is exact. Its `covariance_scale` takes their covariance to that of the data.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..io.cuts import Reduction
from ..io.dataset import Dataset
from ..io.suite import Suite
from ..stats.covariance import estimate_covariance
from ..stats.rough import ledoit_wolf
from .bins import BinRegression
from .emulator import Emulator
from .summaries import low_degree_basis

# The nodes are split into this many folds, and each fold is held out in turn.
N_FOLDS = 10
# A draw changes a bin by no less than this fraction, so that it keeps a logarithm.
_MIN_RELATIVE_CHANGE = -0.9


class SuiteGenerator:
    """A source of mock suites at an emulator's nodes, with its predicted bins as the true model.

    The noise is Gaussian, with the data's covariance. If the suite alone gives that, it is the
    shrunk covariance of the nodes about the regression.
    """

    def __init__(self, emulator: Emulator) -> None:
        """Predict the true bins at the nodes, and factorise the covariance of the noise."""
        suite = emulator.suite
        self._emulator = emulator
        self._true_vectors = emulator.regressed_bins(emulator.design.nodes)
        if suite.gives_covariance:
            covariance = ledoit_wolf(_held_out_errors(emulator))
        else:
            covariance = suite.noise_source.invertible_covariance()
        self._upper_cholesky = np.linalg.cholesky(covariance.matrix).T

    def draw(self, truth: Array, rng: np.random.Generator) -> Suite:
        """Return a suite with new nodes and simulations, and new data at `truth`, (1, n_names)."""
        emulator = self._emulator
        suite = emulator.suite

        data = emulator.predict_bins(truth)
        data += _relative_sd(emulator, truth) * self._draw_noise(1, rng)
        if not emulator.additive:
            # An amplitude's prior is (mean, sd), or None if it is flat.
            data += sum(template * prior[0] for template, prior in emulator.amplitudes if prior)
        # This includes the scatter of the amplitudes about their priors' means.
        data += draw_known_noise(emulator, data, rng)

        suite = self._draw_nodes(rng)
        return replace(suite, dataset=self._draw_simulations(rng).with_data(data[0]))

    def _draw_nodes(self, rng: np.random.Generator) -> Suite:
        """Return the suite with new noise at each node, or in each of its realisations."""
        suite = self._emulator.suite
        node_sd = _relative_sd(self._emulator, self._emulator.design.nodes)
        if suite.realisations is None:
            noise = np.sqrt(suite.relative_variance) * self._draw_noise(len(suite.vectors), rng)
            return replace(suite, vectors=self._true_vectors + node_sd * noise)
        realisations = suite.realisations
        counts = realisations.counts
        if realisations.are_seeds_shared:
            shared = self._draw_noise(counts.max(), rng)
            draws = [shared[:count] for count in counts]
        else:
            draws = [self._draw_noise(count, rng) for count in counts]
        draws = [
            np.sqrt(realisations.noise) * sd * rows for sd, rows in zip(node_sd, draws, strict=True)
        ]
        means = np.array([rows.mean(axis=0) for rows in draws])
        deviations = [rows - mean for rows, mean in zip(draws, means, strict=True)]
        suite = replace(suite, vectors=self._true_vectors + means)
        return suite.with_realisations(replace(realisations, deviations=deviations))

    def _draw_noise(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return Gaussian noise with the data's covariance, (n_draws, n_bins)."""
        n_bins = len(self._upper_cholesky)
        return rng.standard_normal((n_draws, n_bins)) @ self._upper_cholesky

    def _draw_simulations(self, rng: np.random.Generator) -> Dataset:
        """Return the suite's data set, with any simulations behind its covariance drawn anew.

        Resamples, or a matrix that was estimated, are replaced by the sample covariance of
        `n_effective` independent draws.
        """
        dataset = self._emulator.suite.dataset
        if not self._emulator.suite.has_own_covariance or dataset.n_effective is None:
            return dataset
        n_sims = round(dataset.n_effective)
        simulations = self._draw_noise(n_sims, rng) / np.sqrt(dataset.covariance_scale)
        independent = replace(dataset, known_mean=None, resampling=None, n_regions=None)
        if dataset.has_independent_sims:
            return replace(independent, simulations=simulations)
        covariance = estimate_covariance(simulations)
        return replace(independent, simulations=None, input_covariance=covariance)


def _relative_sd(emulator: Emulator, points: Array) -> Array:
    """Return the data's noise at rows of points over that of their covariance, (n_points, 1)."""
    if emulator.noise_level is None:
        return np.ones((len(points), 1))
    return np.sqrt(emulator.noise_level * emulator.noise_factors(points))[:, None]


def residual_dataset(emulator: Emulator, point: Array, errors: Array | None = None) -> Dataset:
    """Return a data set of the data less the emulated bins at `point`, (1, k), with their noise.

    A node's held-out error is its bins less those of a regression that has not seen it. Usually
    these errors become the data set's simulations. But if the nodes have no noise, and the data's
    covariance is exact or from more simulations than bins, the errors' covariance is added to it.
    `errors`, (n_nodes, n_bins), stand in for the held-out errors, which take long to work out.
    """
    suite = emulator.suite
    dataset = suite.noise_source
    prediction = emulator.predict_bins(point)
    residuals = dataset.data - prediction[0]
    errors = _held_out_errors(emulator) if errors is None else errors
    n_nodes, n_bins = errors.shape
    if suite.relative_variance == 0 and (dataset.n_effective or np.inf) > n_bins:
        extra = errors.T @ errors / n_nodes
        if emulator.additive:
            extra += emulator.additive.covariance_of_logarithms(np.exp(prediction[0]))
        elif dataset.cut_extra_covariance is not None:
            extra += dataset.cut_extra_covariance
        scale = dataset.covariance_scale * _relative_sd(emulator, point).item() ** 2
        scale *= 1 + suite.shared_variance
        dataset = replace(dataset, cut_extra_covariance=extra, covariance_scale=scale)
        return dataset.with_data(residuals)

    # The errors of a regression are nearly orthogonal to its terms, and so are not independent.
    # Only their combinations that are orthogonal to the terms of low degree (a quadratic, or a
    # plane for few nodes) are kept. These hold nearly the whole sum of squares in fewer rows, so
    # they are scaled to keep the mean square of a row.
    k = len(emulator.design.names)
    terms = low_degree_basis(emulator.design.quadratic_terms(emulator.design.nodes), k)
    contrasts = linalg.null_space(terms.T).T
    errors = np.sqrt(len(contrasts) / n_nodes) * contrasts @ at_mean_noise(emulator, errors)
    errors = as_noisy_as_data(emulator, errors, point, prediction)
    all_bins = Reduction(n_bins, np.arange(n_bins))
    return Dataset(None, residuals, all_bins, simulations=errors, known_mean=np.zeros(n_bins))


def at_mean_noise(emulator: Emulator, errors: Array) -> Array:
    """Return the errors at all nodes, scaled as if each had the mean noise of the suite."""
    if not emulator.suite.relative_variance:
        return errors
    return errors / np.sqrt(emulator.noise_factors(emulator.design.nodes))[:, None]


def as_noisy_as_data(emulator: Emulator, errors: Array, point: Array, prediction: Array) -> Array:
    """Return errors at held-out nodes, with the data's noise in place of the nodes' mean noise.

    `errors` has shape (n_rows, n_bins). The data's `prediction`, (1, n_bins), is that at `point`.
    """
    noise_ratio = emulator.suite.relative_variance
    if noise_ratio > 1:
        # In units of a node's variance, the emulator's prediction has the variance h. So a node's
        # error has the variance 1 + h, and that of the less noisy data has 1 / noise_ratio + h.
        h = emulator.predict(point)[1][0]
        errors = errors * np.sqrt((1 / noise_ratio + h) / (1 + h))
    if noise_ratio:
        errors = errors * np.sqrt(emulator.noise_factors(point))
    rng = np.random.default_rng(0)
    errors = errors + draw_missing_noise(emulator, np.repeat(point, len(errors), axis=0), rng)
    return errors + draw_known_noise(emulator, np.broadcast_to(prediction, errors.shape), rng)


def _held_out_errors(emulator: Emulator) -> Array:
    """Return each node's bins, less those that the nodes of the other folds predict for it."""
    vectors = emulator.suite.vectors
    # The regression's variables are the standardised parameters, or their logarithms. It also takes
    # `noise.rough`, an approximate covariance of the bins.
    variables = emulator.node_variables
    folds = np.random.default_rng(0).permutation(len(vectors)) % N_FOLDS
    errors = np.empty_like(vectors)
    with threadpool_limits(1):
        for fold in np.unique(folds):
            is_held_out = folds == fold
            regression = BinRegression.from_nodes(
                variables[~is_held_out],
                vectors[~is_held_out],
                emulator.noise.rough,
                emulator.design.monomials,
            )
            errors[is_held_out] = vectors[is_held_out] - regression.predict(variables[is_held_out])
    return errors


def draw_missing_noise(
    emulator: Emulator,
    points: Array,
    rng: np.random.Generator,
    deviations: Array | None = None,
    node_variance: float | None = None,
) -> Array:
    """Draw the noise that makes nodes at rows of points as noisy as the data, (n_points, n_bins).

    Nodes lack the fraction 1 − `node_variance` of the data's covariance, by default with the
    suite's `relative_variance`. If there are independent simulations, that is resampled from
    `deviations`, which by default are those simulations less their mean. Otherwise it is Gaussian.
    """
    suite = emulator.suite
    dataset = suite.noise_source
    n_draws = len(points)
    missing = 1 - (suite.relative_variance if node_variance is None else node_variance)
    if missing <= 0:
        return np.zeros((n_draws, suite.vectors.shape[1]))
    if dataset.has_independent_sims:
        assert dataset.simulations is not None
        if deviations is None:
            deviations = dataset.simulations - dataset.simulations.mean(axis=0)
        resampled = rng.choice(deviations, n_draws, replace=n_draws > len(deviations))
        noise = np.sqrt(missing * dataset.covariance_scale) * resampled
    else:
        noise = _draw_gaussian(missing * dataset.covariance.matrix, n_draws, rng)
    return _relative_sd(emulator, points) * noise


def draw_known_noise(emulator: Emulator, vectors: Array, rng: np.random.Generator) -> Array:
    """Draw what an extra covariance and Gaussian amplitudes add to each row of stored bins."""
    if emulator.additive:
        modes = emulator.additive.random_modes
        relative_changes = rng.standard_normal((len(vectors), len(modes))) @ modes / np.exp(vectors)
        return np.log1p(relative_changes.clip(min=_MIN_RELATIVE_CHANGE))
    if emulator.noise.extra is None:
        return np.zeros(vectors.shape)
    return _draw_gaussian(emulator.noise.extra, len(vectors), rng)


def _draw_gaussian(covariance: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """Draw rows from a Gaussian of mean zero, whose covariance may be singular."""
    sd = np.sqrt(covariance.diagonal()).clip(min=1e-150)
    correlation = covariance / sd / sd[:, None]
    standard = rng.multivariate_normal(
        0 * sd, correlation, n_draws, method="eigh", check_valid="ignore"
    )
    return sd * standard
