"""The evidence Z of a run whose rows are draws from a surrogate, not from the posterior P.

The surrogate Q is a cheap approximation of P, and was tested on "true calls", which are evaluations
of P. Z is the integral of Q, times the ratio ∫P / ∫Q that those calls measure.

A correction of ln L for a noisy covariance cannot compare models if it depends on the number of
parameters. For Z it is replaced by that of Sellentin & Heavens (2016), and the "change" is what
ln L gains at a point by that.

A "row" has the chain's columns at one point. "Points" are in the coordinates in which the walkers
move.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from ..mcmc.coordinates import Coordinates
from ..mcmc.state import ChainState
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.evidence import EVIDENCE_CORRECTION
from ..stats.bridge import BridgePoints, bridge_integral
from ..stats.weights import effective_sample_size
from ..surrogate.draws import DrawPool
from ..surrogate.learnt_rows import LearntRows
from ..surrogate.proposal import Proposal
from .evidence import LEAST_OVERLAP, MAX_ERROR, Evidence, approximate_changes, find_obstacle

_N_INTEGRATING_DRAWS = 30_000  # These give the surrogate's integral, and take no call.
_N_GROUPS = 10  # The jackknife leaves out each of this many groups of draws in turn.


class TrueCalls(NamedTuple):
    """The evaluations of the posterior by which a surrogate was tested.

    Attributes
    ----------
    points, log_q
        The points, and ln of the density from which they were drawn, up to a constant.
    table
        The row of each point, then its residuals, and last its exact change.
    """

    points: Array
    log_q: Array
    table: Array

    def log_posterior(self, coordinates: Coordinates) -> Array:
        """Return ln of the posterior of the coordinates, at each point."""
        return coordinates.log_jacobian(self.points) - self.table[:, MINUS_LOG_POSTERIOR]


def surrogate_evidence(
    chain: ChainState,
    proposal: Proposal,
    pool: DrawPool,
    learnt_rows: LearntRows,
    calls: TrueCalls,
    rng: np.random.Generator,
) -> Evidence:
    """Return the evidence of a chain that is drawn from a surrogate, with no further call.

    The surrogate Q, with an approximate change, is integrated by bridge sampling from the `pool`
    of its draws. The true calls, which were drawn from q, then correct that by
    Σ (P / q) / Σ (Q / q), in which P has the exact change. If Z cannot be found, the result has
    only an `obstacle`, which says why.

    `learnt_rows` predicts the row at any point, and ln P ≈ ln Q + `learnt_rows.log_constant`.
    """
    posterior = proposal.surrogate.cuts.posterior
    obstacle = find_obstacle(chain, posterior)
    if obstacle:
        return Evidence(obstacle=obstacle)
    log_posterior = calls.log_posterior(chain.coordinates)
    true_log_ratios = log_posterior - learnt_rows.log_constant - calls.log_q

    def changes_at(points: Array) -> Array:
        """Return the approximate change at each point, or zero where Q is zero."""
        changes = np.zeros(len(points))
        if posterior.evidence_likelihoods.replaced_names:
            is_finite = proposal.surrogate(points) > -np.inf
            rows = learnt_rows(points[is_finite])
            # This fits the calls' exact changes by a linear function of the likelihoods' χ².
            fit = approximate_changes(posterior, rows, calls.table, true_log_ratios)
            changes[is_finite] = fit.at_rows
        return changes

    # This Student-t mixture is fitted to Q in variables that make a curved degeneracy straight.
    mixture = proposal.inner_mixture
    straightening = proposal.straightening

    def as_bridge_points(points: Array) -> BridgePoints:
        """Return ln of Q over the mixture at some points, with their groups and changes."""
        log_mixture = straightening.log_density_at(mixture.log_density, points)
        groups = np.arange(len(points)) % _N_GROUPS
        return BridgePoints(proposal.surrogate(points) - log_mixture, groups, changes_at(points))

    draws = as_bridge_points(straightening.curved(mixture.draw(_N_INTEGRATING_DRAWS, rng)))
    integral = bridge_integral(as_bridge_points(pool.points), draws, draws.changes, pool.row_time)

    true_log_weights = true_log_ratios + np.nan_to_num(calls.table[:, -1])
    learnt_log_weights = proposal.surrogate(calls.points) + changes_at(calls.points) - calls.log_q
    log_ratio = special.logsumexp(true_log_weights) - special.logsumexp(learnt_log_weights)
    differences = special.softmax(true_log_weights) - special.softmax(learnt_log_weights)
    error = math.hypot(integral.error, np.linalg.norm(differences))
    overlap = effective_sample_size(special.softmax(true_log_weights))
    if not (overlap >= LEAST_OVERLAP and error < MAX_ERROR):
        return Evidence(
            obstacle="the surrogate was tested too little where it lies. Sample with "
            f"`correction: {EVIDENCE_CORRECTION}`"
        )
    return Evidence(
        float(integral.log_value + log_ratio + learnt_rows.log_constant), error, obstacle=""
    )
