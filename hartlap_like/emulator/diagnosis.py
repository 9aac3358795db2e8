"""Tests of whether an emulator can be trusted, for its suite and for the data.

An emulator is learnt from a *suite* of simulations at different parameters, the *nodes*. It
predicts a few *summaries*, which are linear combinations of the bins, scaled so that their noise is
about 1. A *finding* is a warning to the user.

The emulator's `design` holds the nodes' parameters, and its `variables` are those parameters as the
regression takes them. `suite.table` is the user's table of the nodes, which may have more columns.
`emulator.predict` returns the summaries and their variance. `noise.whitening()` whitens the bins by
an approximate covariance, and projects out the `flat_templates`, which are vectors whose amplitudes
are marginalised with flat priors.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, listing
from ..findings import Finding
from .emulator import Emulator
from .mocks import as_noisy_as_data, at_mean_noise, draw_known_noise, draw_missing_noise
from .summaries import orthonormal_basis

# Cross terms matter once the model's variance about a plane is this fraction of the noise's.
_CURVED_VARIANCE = 0.25
# Chance alone may give the parameters' effect, over all nodes, a significance of this many sigmas.
_CHANCE_SIGMAS = 4
# A cubic in a parameter can still be tested if the parameter takes this many values.
_MIN_DISTINCT_VALUES = 5
# This fraction of the nodes should lie at distinct points. Points count as one within this many
# standard deviations over the number of nodes, which is far less than the gaps along one parameter.
_MIN_DISTINCT_FRACTION = 0.75
_SAME_POINT_GAPS = 0.3
# The step for the derivatives of the emulated bins, as a fraction of the nodes' range.
_DERIVATIVE_STEP = 0.01
# No tail explains a vector whose χ² is this many times that of any other.
OUTLIER_CHI2_RATIO = 3


def emulator_findings(emulator: Emulator) -> Iterator[Finding]:
    """Yield a warning for all that may make an emulator wrong, and refuse one that must be."""
    yield from _check_cross_terms(emulator)
    yield from _check_signal(emulator)
    yield from _check_scale(emulator)
    yield from _check_distinct_nodes(emulator)
    yield from _check_distinct_values(emulator)
    yield from _check_data_resemble_nodes(emulator)
    yield from _check_unused_columns(emulator)


def _check_cross_terms(emulator: Emulator) -> Iterator[Finding]:
    """Warn if two parameters never vary together, and refuse that if the model is curved."""
    pair = emulator.design.never_varied_together()
    if not pair:
        return
    text = f"no node varies {listing(pair)} together, so their cross term cannot be learnt"
    if _is_curved(emulator):
        raise InputError(
            f"emulator: {text}, and the model is curved. Give a suite that varies all "
            "parameters at once, such as a Latin hypercube."
        )
    yield Finding(
        "no-cross-term",
        f"For the emulator, {text}. The model is straight along each, so that term is taken to "
        "be small.",
    )


def _check_signal(emulator: Emulator) -> Iterator[Finding]:
    """Warn if the predictions vary among the nodes by no more than chance would make them."""
    means, _ = emulator.predict(emulator.design.nodes)
    chi2 = np.sum((means - means.mean(axis=0)) ** 2)
    if chi2 < _CHANCE_SIGMAS**2:
        yield Finding(
            "nothing-learnt",
            "For the emulator, no summary clearly depends on the parameters, so the posterior is "
            "about the prior.",
        )


def _check_scale(emulator: Emulator) -> Iterator[Finding]:
    """Warn if the nodes scatter as if `covariance_scale` were 1, which then has little effect."""
    suite = emulator.suite
    scale = suite.dataset.covariance_scale
    stated = suite.relative_variance
    if not (suite.has_own_covariance and 0 < stated * scale < scale**0.5 < 1):
        return
    if suite.realisations is not None:
        return
    data_covariance = emulator.noise.summary_covariance(
        emulator.weights, len(emulator.design.names)
    )
    assert data_covariance is not None
    measured = linalg.eigvalsh(emulator.regression.scatter, data_covariance.matrix).mean()
    if measured > stated / scale**0.5:
        yield Finding(
            "noisy-nodes",
            f"For the emulator, noise is {stated:g}, but the nodes' variance about the fit is "
            f"{measured:.2g} times the data's. The excess counts as the emulator's error, which "
            "undoes covariance_scale.",
        )


def _check_distinct_nodes(emulator: Emulator) -> Iterator[Finding]:
    """Warn if many nodes lie so close together that they may be one, with rounded parameters."""
    variables = emulator.node_variables
    n_nodes = len(variables)
    n_distinct = len(np.unique(np.round(variables * n_nodes / _SAME_POINT_GAPS), axis=0))
    if n_distinct < _MIN_DISTINCT_FRACTION * n_nodes:
        yield Finding(
            "repeated-nodes",
            f"For the emulator, the {n_nodes} nodes lie at only about {n_distinct} points, and are "
            "taken as independent. So its errors may be far too small, and `coverage` too kind.",
        )


def _check_distinct_values(emulator: Emulator) -> Iterator[Finding]:
    """Warn if the model is curved, and a parameter takes too few values to test the curve."""
    design = emulator.design
    columns = zip(design.names, design.nodes.T, strict=True)
    coarse = [name for name, values in columns if len(set(values)) < _MIN_DISTINCT_VALUES]
    if coarse and _is_curved(emulator):
        yield Finding(
            "few-values",
            f"For the emulator, the model is curved, and {listing(coarse)} takes too few values to "
            "test that curve, so the errors may be too small.",
        )


def _check_data_resemble_nodes(emulator: Emulator) -> Iterator[Finding]:
    """Warn if the data lie much further from the suite than any of its nodes does."""
    data_chi2, *node_chi2 = chi2_against_suite(emulator)
    worst_chi2 = max(node_chi2)
    if data_chi2 > OUTLIER_CHI2_RATIO * worst_chi2:
        yield Finding(
            "unlike-nodes",
            f"For the emulator, the data are unlike any node, with {data_chi2 / worst_chi2:.3g} "
            "times the chi2 of the oddest.",
        )


def _check_unused_columns(emulator: Emulator) -> Iterator[Finding]:
    """Warn if the nodes differ in a column that is not a parameter of the emulator."""
    unused = [name for name in emulator.suite.table.varied_names if name not in emulator.names]
    if unused:
        yield Finding(
            "unused-column",
            f"For the emulator, no parameter is called {listing(unused)}, so what the nodes' "
            "differences in those columns do counts as noise.",
        )


def _is_curved(emulator: Emulator) -> bool:
    """Return whether the predictions at the nodes depart from a plane by enough to matter."""
    design = emulator.design
    means, _ = emulator.predict(design.nodes)
    linear_terms = design.quadratic_terms(design.nodes)[:, : len(design.names) + 1]
    basis = orthonormal_basis(linear_terms)
    departures = means - basis @ (basis.T @ means)
    return bool(np.sum(departures**2) > _CURVED_VARIANCE * len(means))


def chi2_against_suite(emulator: Emulator) -> Array:
    """Return the χ² of the data and then of each node against all the others, (1 + n_nodes,).

    The covariance is the whole suite's, so a value of the parameters is neither needed nor tested.
    Nodes that have less noise than the data get the rest added. They go through any `apply`, at
    draws from its priors.
    """
    suite = emulator.suite
    applied = emulator.applied
    points = emulator.design.nodes
    nodes = suite.vectors
    if applied is None or len(applied.draws):
        points = applied.points_at(points) if applied else points
        changed = emulator.with_change(nodes, points, suite.uncut)
        nodes = np.where(np.isfinite(changed), changed, nodes)
    rng = np.random.default_rng(0)
    nodes = nodes + draw_missing_noise(emulator, points, rng)
    nodes += draw_known_noise(emulator, nodes, rng)
    return _leave_one_out_chi2(np.vstack([emulator.data_in_bins, nodes]) @ _whitening(emulator))


def _whitening(emulator: Emulator) -> Array:
    """Return the matrix that whitens the stored bins, and projects out the flat templates."""
    if not emulator.additive:
        return emulator.noise.whitening()
    flat_templates = emulator.additive.flat_modes / np.exp(emulator.data_in_bins)
    return replace(emulator.noise, flat_templates=flat_templates).whitening()


def chi2_after_fit(emulator: Emulator, point: Array) -> Array | None:
    """Return the χ² that a fit leaves in all the bins, for the data and then for each node.

    The data's residuals are about the prediction at `point`, (1, n_names), and a node's are about
    the regression that leaves it out. What a change of the parameters could fit is projected out of
    all of them. The result has shape (1 + n_nodes,), or is None if no degree of freedom remains.
    """
    design = emulator.design
    vectors = emulator.suite.vectors
    node_variables = emulator.node_variables
    # This applies the summaries' regression to all the bins.
    regression = emulator.regression.applied_to(node_variables, vectors)

    # Each step is towards the middle of the nodes' range, or of the draws from a prior.
    low, high = design.limits
    if emulator.applied:
        draws = np.vstack([emulator.applied.draws, point[:, len(low) :]])
        low = np.concatenate([low, draws.min(axis=0)])
        high = np.concatenate([high, draws.max(axis=0)])
    steps = np.copysign(_DERIVATIVE_STEP * (high - low), (low + high) / 2 - point[0])
    near_fit = np.vstack([point, point + np.diag(steps)])
    predictions = emulator.with_change(regression.means(design.variables(near_fit)), near_fit)
    prediction = predictions[:1]

    whitening = _whitening(emulator)
    fitted_basis = orthonormal_basis(((predictions[1:] - prediction) @ whitening).T)
    n_flat = sum(prior is None for _, prior in emulator.amplitudes)
    dof = len(whitening) - n_flat - fitted_basis.shape[1]
    if dof < 1:
        return None

    errors = left_out_errors(emulator)
    # The nodes' errors get noise added, or are scaled down, to be as noisy as the data's.
    node_residuals = as_noisy_as_data(emulator, at_mean_noise(emulator, errors), point, prediction)
    if emulator.additive and n_flat:  # A large amplitude is no straight line in the logarithms.
        prediction = emulator.with_best_amplitudes(prediction)
    white = np.vstack([emulator.data_in_bins - prediction, node_residuals]) @ whitening
    return _leave_one_out_chi2(white - white @ fitted_basis @ fitted_basis.T, dof)


def left_out_errors(emulator: Emulator) -> Array:
    """Return each node's bins, less what the summaries' regression gives without that node."""
    vectors = emulator.suite.vectors
    variables = emulator.node_variables
    fitted = emulator.regression.applied_to(variables, vectors).means(variables)
    leverages = emulator.regression.leverages(variables)[:, None]
    return (vectors - fitted) / (1 - leverages).clip(min=1e-12)


def _leave_one_out_chi2(rows: Array, rank: int | None = None) -> Array:
    """Return the χ² of each row against the mean and the covariance of all the others.

    The median of the first `rank` eigenvalues (by default of all) is added to that covariance, so
    that there is an inverse however few the rows are.
    """
    n_rows = len(rows)
    left, singular_values, _ = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    ridge = np.median(singular_values[:rank]) ** 2
    # For a row d of the centred rows D, the leverage is h = dᵀ(DᵀD + ridge I)⁻¹d. By Sherman and
    # Morrison's formula, leaving that row out gives χ² = n h / (1 − 1/n − h).
    leverages = left**2 @ (singular_values**2 / (singular_values**2 + ridge))
    return n_rows * leverages / (1 - 1 / n_rows - leverages).clip(min=1e-14)
