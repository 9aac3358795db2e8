"""The steps of training: choose an emulator's summaries, regress them, and build a likelihood.

The simulations of a *suite* lie at different values of k parameters, and each point is a *node*.
The *summaries* are a few linear combinations of the bins, and the *variables* are the parameters in
standard units. A suite's `relative_variance` is the variance of a node's noise over the data's.

An *effect* is a change of the bins that a nuisance parameter may make, and that the nodes do not
show. A *factor* is the noise's variance at one point, over its mean among the nodes.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..io.suite import Suite
from ..stats.covariance import Covariance
from .design import Design, fewest_nodes
from .likelihood import PredictiveDistribution
from .noise import DataNoise
from .regression import PolynomialRegression
from .summaries import LinearSummaries, WhitenedNodes, orthonormal_basis
from .variation import NoiseVariation

# The floor on the nodes' scatter, as a fraction of the data's variance. A fit that is better still
# gains nothing.
_SCATTER_FLOOR = 1e-4
# An effect gets a summary if it is this large in units of the noise, and if that summary has this
# fraction of its length outside the others.
_MIN_EFFECT = 0.1
_MIN_NEW_FRACTION = 0.02
# The nodes' scatter keeps this many degrees of freedom more than there are summaries.
_SPARE_DOF = 3
# The data's covariance is that of some node if it is within this factor of that node's noise.
_NOISE_TOLERANCE = 1.5


class SummaryFit(NamedTuple):
    """The regression of some summaries and their likelihood, in the basis of that likelihood.

    Attributes
    ----------
    summaries
        The weights of the summaries, and their cross-fitted values at the nodes.
    regression, predictive
        Their regression on the variables, and the distribution of the data's about that.
    variation
        How their noise varies over the suite, or None if it does not.
    noise_level
        The data's variance where the factor is 1, over that which their own covariance states. It
        is None if those data do not follow the factors.
    """

    summaries: LinearSummaries
    regression: PolynomialRegression
    predictive: PredictiveDistribution
    variation: NoiseVariation | None
    noise_level: float | None


def choose_summaries(
    suite: Suite, noise: DataNoise, design: Design, effects: Array
) -> LinearSummaries:
    """Return the informative summaries of the bins, each with unit variance over the nodes.

    Those of the suite's parameters come first, and then those of the `effects`, (n_effects,
    n_bins).
    """
    k = len(design.names)
    whitening = noise.whitening()
    mean = suite.vectors.mean(axis=0)
    quadratic = design.quadratic_terms(design.nodes)
    training = WhitenedNodes.from_nodes((suite.vectors - mean) @ whitening, quadratic, k)
    # There is one candidate summary for each parameter, and for each product of two. If the nodes
    # must give the covariance, it is a ridge regression on the bins, which learns their
    # correlations too. Otherwise it is a score compression. `values` are those at the nodes.
    white_weights, values = training.ridge() if suite.gives_covariance else training.scores()

    data_covariance = noise.summary_covariance(whitening @ white_weights, k)
    if data_covariance is None:
        excess_noise = np.zeros(())
    else:
        excess_noise = max(1 - suite.relative_variance, 0) * data_covariance.matrix
    # A candidate is kept if it tells of the parameters, even with the noise that the data have in
    # excess of a node's.
    indices = training.select_informative(values, excess_noise, noise.max_summaries)
    chosen = LinearSummaries(white_weights[:, indices], values[:, indices])

    white_effects = effects @ whitening
    white_effects = white_effects[np.linalg.norm(white_effects, axis=1) > _MIN_EFFECT]
    if len(white_effects):
        further = training.along_templates(
            white_effects, learns_correlations=suite.gives_covariance
        )
        max_summaries = min(noise.max_summaries, len(values) - k - 3 - _SPARE_DOF)
        chosen = _joined(chosen, further, max_summaries)

    # Nodes without noise need not differ along an effect, whose summary then gets unit noise.
    sd = chosen.values.std(axis=0)
    sd[len(indices) :] = np.linalg.norm(chosen.weights[:, len(indices) :], axis=0)
    weights = whitening @ chosen.weights / sd
    return LinearSummaries(weights, chosen.values / sd + mean @ weights)


def _joined(first: LinearSummaries, further: LinearSummaries, limit: int) -> LinearSummaries:
    """Return some summaries with each further one that they do not span, up to a limit."""
    weights, values = first
    for new_weights, new_values in zip(further.weights.T, further.values.T, strict=True):
        basis = orthonormal_basis(weights / np.linalg.norm(weights, axis=0))
        outside = new_weights - basis @ (new_weights @ basis)
        is_new = np.linalg.norm(outside) > _MIN_NEW_FRACTION * np.linalg.norm(new_weights)
        if is_new and weights.shape[1] < limit:
            weights = np.column_stack([weights, new_weights])
            values = np.column_stack([values, new_values])
    return LinearSummaries(weights, values)


def fit_summaries(
    suite: Suite, noise: DataNoise, design: Design, summaries: LinearSummaries, extra: Array | None
) -> SummaryFit:
    """Regress the summaries and build their likelihood, with any `extra` covariance of the bins."""
    weights, values = summaries
    n_summaries = weights.shape[1]
    # This is None if the data have no covariance of their own, so that the nodes must give it.
    data_covariance = noise.summary_covariance(weights, n_summaries)
    floor = 0 if data_covariance is None else _SCATTER_FLOOR * data_covariance.matrix
    variables = design.variables(design.nodes)
    regression = PolynomialRegression.from_nodes(variables, values, floor, design.monomials)

    variation = _learn_variation(suite, variables, regression, summaries)
    noise_level = None
    if variation is not None:
        factors = variation(variables).mean(axis=1)
        if not _shows_noise_itself(suite, k=len(design.names)):
            regression = PolynomialRegression.from_nodes(
                variables, values, floor, design.monomials, 1 / factors
            )
        noise_level = _noise_level(suite, regression, weights, data_covariance, factors)
    if data_covariance is not None:
        data_covariance = data_covariance.scaled((noise_level or 1) * (1 + suite.shared_variance))

    # The scale matrix is diagonal for `summaries @ basis`, so all is stored in that basis.
    predictive, basis = PredictiveDistribution.from_covariances(
        scatter=Covariance(regression.scatter, regression.dof, np.arange(n_summaries)),
        data_covariance=data_covariance,
        extra=np.zeros((n_summaries, n_summaries))
        if extra is None
        else weights.T @ extra @ weights,
        noise_ratio=suite.relative_variance,
        typical_h=typical_h(regression, variables),
    )
    if variation is not None:
        part = predictive.nodes_part + (predictive.data_part if noise_level else 0)
        if _shows_noise_itself(suite, k=len(design.names)):
            # Only the noise varies so, and not what the regression misses.
            assert data_covariance is not None
            data_noise = basis.T @ data_covariance.matrix @ basis
            part = data_noise * min(linalg.eigvalsh(part, data_noise)[0], 1)
        directions = linalg.solve(basis, variation.directions)
        predictive = predictive.with_varying_noise(part, directions, variation.log_variance)
    in_basis = LinearSummaries(weights @ basis, values @ basis)
    return SummaryFit(in_basis, regression.mapped(basis), predictive, variation, noise_level)


def typical_h(regression: PolynomialRegression, variables: Array) -> float:
    """Return the median variance h of the prediction at a node that is left out of the fit.

    Leaving a node out divides its h by 1 less its leverage.
    """
    _, h = regression.predict(variables)
    return float(np.median(h / (1 - regression.precisions * h).clip(min=1e-12)))


def _shows_noise_itself(suite: Suite, k: int) -> bool:
    """Return whether most nodes, and enough for a regression, have several realisations."""
    if suite.realisations is None:
        return False
    n_repeated = np.count_nonzero(suite.realisations.counts > 1)
    return bool(n_repeated >= max(fewest_nodes(k), len(suite.vectors) / 2))


def _learn_variation(
    suite: Suite, variables: Array, regression: PolynomialRegression, summaries: LinearSummaries
) -> NoiseVariation | None:
    """Return how the noise varies, from the realisations or else from the nodes' residuals."""
    if suite.realisations is not None and _shows_noise_itself(suite, variables.shape[1]):
        variables = variables[suite.realisations.counts > 1]
        in_bins = suite.realisations.all_noise_draws
        residuals = [rows @ summaries.weights for rows in in_bins]
        bin_squares = np.array([np.mean(rows**2, axis=0) for rows in in_bins])
    elif suite.relative_variance > 0:
        scales = (1 - regression.leverages(variables)[:, None]).clip(min=1e-6) ** -0.5
        if suite.realisations is not None:
            scales = scales * np.sqrt(suite.realisations.counts[:, None])
        residuals = list(((summaries.values - regression.means(variables)) * scales)[:, None])
        fitted_bins = regression.applied_to(variables, suite.vectors).means(variables)
        bin_squares = ((suite.vectors - fitted_bins) * scales) ** 2
    else:
        return None
    return NoiseVariation.from_residuals(variables, residuals, bin_squares)


def _noise_level(
    suite: Suite,
    regression: PolynomialRegression,
    weights: Array,
    data_covariance: Covariance | None,
    factors: Array,
) -> float | None:
    """Return the nodes' mean noise in units of the data's covariance, allowing for their volume.

    That covariance holds at one point, which may be anywhere in the suite. If the nodes scatter
    more than it explains at any point, their scatter is misfit, and the result is None.
    """
    if data_covariance is None or not suite.has_own_covariance:
        return 1.0
    realisations = suite.realisations
    if realisations is None:
        scatter = regression.scatter / suite.relative_variance
    else:
        rows = realisations.independent_rows @ weights
        scatter = rows.T @ rows / len(rows) / realisations.noise
    level = linalg.eigvalsh(scatter, data_covariance.matrix).mean()
    if realisations is None and level * factors.min() > _NOISE_TOLERANCE:
        return None
    return float(np.clip(level, 1 / factors.max(), 1 / factors.min()))
