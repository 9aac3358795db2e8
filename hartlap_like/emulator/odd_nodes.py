"""Find nodes that lie far from where the others put them, such as two whose vectors are swapped.

A *node* is one point of an emulator's suite of simulations, and the *summaries* are the few
combinations of its bins that are regressed on the parameters. Odd nodes inflate the scatter about
that regression, and so hide each other. They are therefore taken out one at a time, and each number
of them is tested against a regression of the rest, as in Rosner (1983). The variance of that
regression's prediction is h, in units of its scatter.
"""

import numpy as np
from scipy import linalg, stats

from ..arrays import Array, Mask
from .design import fewest_nodes
from .diagnosis import OUTLIER_CHI2_RATIO
from .emulator import Emulator
from .regression import PolynomialRegression

# Each node that is looked for costs a regression.
_MAX_NODES = 6
# Errors below this fraction of the data's variance do no harm, and so count as the usual scatter.
_HARMLESS_VARIANCE = 0.1
# The divisor 1 − leverage is kept above this, since a node may have a leverage of 1.
_MIN_DIVISOR = 1e-6


def misplaced_nodes(emulator: Emulator, false_alarm_rate: float) -> list[int]:
    """Return the few nodes that dominate the held-out errors of the summaries.

    Each must be beyond chance for Gaussian noise. Since real noise and misfit have heavier tails,
    its χ² must also be `OUTLIER_CHI2_RATIO` times that of any of the rest.
    """
    n_nodes, n_summaries = emulator.node_summaries.shape
    n_spare = n_nodes - fewest_nodes(len(emulator.design.names)) - n_summaries
    is_kept = np.ones(n_nodes, dtype=bool)
    chi2, _ = _held_out_chi2(emulator, is_kept)
    odd_nodes: list[int] = []
    for _ in range(min(_MAX_NODES, n_spare)):
        is_kept[np.argmax(chi2 * is_kept)] = False
        chi2, dof = _held_out_chi2(emulator, is_kept)
        # This is Hotelling's test, with the rate shared among the nodes and among these steps.
        f_dof = max(dof - n_summaries + 1, 1)
        p_values = stats.f.sf(chi2 * f_dof / (dof * n_summaries), n_summaries, f_dof)
        is_odd = p_values < false_alarm_rate / (n_nodes * _MAX_NODES)
        is_odd &= chi2 > OUTLIER_CHI2_RATIO * chi2[is_kept].max()
        if is_odd.sum() > len(odd_nodes):
            odd_nodes = np.flatnonzero(is_odd).tolist()
    return odd_nodes


def _held_out_chi2(emulator: Emulator, is_kept: Mask) -> tuple[Array, float]:
    """Return each node's χ² against the other kept nodes, and the dof of their scatter."""
    variables = emulator.node_variables
    summaries = emulator.node_summaries
    precisions = emulator.regression.precisions
    floor = _HARMLESS_VARIANCE * emulator.predictive.data_noise
    regression = PolynomialRegression.from_nodes(
        variables[is_kept],
        summaries[is_kept],
        floor,
        emulator.design.monomials,
        precisions[is_kept],
    )
    means, h = regression.predict(variables)
    leverages = precisions * h
    variances = np.where(is_kept, (1 - leverages).clip(min=_MIN_DIVISOR), 1 + leverages)
    realisations = emulator.suite.realisations
    if realisations is not None:  # A node with fewer realisations than the others is noisier.
        variances *= (1 / realisations.counts / np.mean(1 / realisations.counts)).clip(min=1)
    residuals = summaries - means
    chi2 = np.sum(residuals.T * linalg.solve(regression.scatter, residuals.T), axis=0)
    return chi2 * precisions / variances, regression.dof
