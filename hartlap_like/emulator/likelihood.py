"""The likelihood of an emulator's summaries, whose variance grows away from the training points.

The *summaries* are a few linear combinations of the bins, and the *nodes* are the simulations on
which their regression is trained. The data's summaries follow a Student-t about that regression,
with the scale matrix

    V = (1 + h) R + (1 − η) S + E.

R is the nodes' scatter about the regression, and h the variance of its prediction in units of R.
S is the data's covariance, E a further covariance that is known exactly, and η a node's variance
over the data's (the option `noise`). If η > 1, then R + (1 − η) S is replaced by S plus any
significant excess of R over η S. If the nodes alone give the covariance, there is no S.

Where the noise varies over the suite, a part N of V becomes D N D, for a matrix D that has the
noise's relative standard deviation at that point along each of some directions.

A `Covariance` has a `matrix` and its degrees of freedom `dof`, which are None if it is exact.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from ..arrays import Array
from ..errors import InputError
from ..findings import Finding, report
from ..stats.covariance import Covariance
from ..stats.forms import Form, Gaussian, StudentT

# The user is warned if chance would make the nodes scatter so little with at most this probability.
_QUIET_P_VALUE = 1e-4
# Such nodes are refused if they have less than this fraction of the variance that they should have.
_MIN_VARIANCE_FRACTION = 0.5
# A Student-t with this many degrees of freedom is taken as a Gaussian.
_GAUSSIAN_DOF = 1e7
# The degrees of freedom that stand for those of an exact covariance in the F distribution.
_EXACT_DOF = 1e9


class QuietNodesError(InputError):
    """The error for nodes that scatter far less than their stated noise."""


@dataclass(frozen=True, eq=False)
class PredictiveDistribution:
    """The distribution of the data's summaries about the regression.

    It works in the basis where the scale matrix V is diagonal, with the diagonal 1 + h `growth`.

    Attributes
    ----------
    growth
        The diagonal of the nodes' scatter R, (n_summaries,).
    form
        The Student-t or the Gaussian that turns χ² into ln L.
    data_noise
        The covariance of the data's summaries without the emulator's error: S + E, or R + E if the
        nodes alone give the covariance.
    nodes_part, data_part
        The parts of V that come from R and from S, where h is 0.
    varying_part, from_directions
        N in the basis of the directions, and the matrix that takes rows from there to this basis.
        Both are None if the noise is the same everywhere.
    """

    growth: Array
    form: Form
    data_noise: Array
    nodes_part: Array
    data_part: Array
    varying_part: Array | None = None
    from_directions: Array | None = None

    @classmethod
    def from_covariances(
        cls,
        scatter: Covariance,
        data_covariance: Covariance | None,
        extra: Array,
        noise_ratio: float,
        typical_h: float,
    ) -> tuple["PredictiveDistribution", Array]:
        """Return the distribution, and the matrix B such that `summaries @ B` are in its basis.

        Parameters
        ----------
        scatter
            R, the nodes' scatter about the regression.
        data_covariance
            S, or None if the nodes alone give the covariance.
        extra
            E, the covariance that is known exactly.
        noise_ratio
            η, a node's variance over the data's.
        typical_h
            The value of h at which the degrees of freedom are worked out.
        """
        assert scatter.dof is not None
        # Where h is 0, V is the sum of one part from the nodes, one from S, and E.
        if data_covariance is None:
            nodes_part = scatter.matrix
            data_part = 0 * extra
            data_dof = math.inf
            data_noise = scatter.matrix + extra
        else:
            nodes_part = _scatter_for_data(scatter, data_covariance, noise_ratio, typical_h)
            data_part = data_covariance.matrix * (1 - noise_ratio if noise_ratio <= 1 else 1)
            data_dof = data_covariance.dof or math.inf
            data_noise = data_covariance.matrix + extra
        growth, basis = linalg.eigh(scatter.matrix, nodes_part + data_part + extra)

        estimates = [(nodes_part + typical_h * scatter.matrix, scatter.dof), (data_part, data_dof)]
        dof = _satterthwaite_dof(estimates, basis, 1 + typical_h * growth)
        # With ν = `dof`, this is ln L = −½ (ν + 1) ln(1 + χ²/ν), or −χ²/2 for a very large ν.
        form = StudentT(dof + 1, dof) if dof < _GAUSSIAN_DOF else Gaussian(1.0)
        parts = [basis.T @ part @ basis for part in (data_noise, nodes_part, data_part)]
        return cls(growth.clip(min=0), form, *parts), basis

    def with_varying_noise(
        self, part: Array, directions: Array, log_variance: float
    ) -> "PredictiveDistribution":
        """Return the distribution in which this `part` of V varies, along the `directions`.

        `log_variance` is the variance of the logarithm of the learnt noise. A variance that
        scatters so makes a Student-t of 2 / `log_variance` degrees of freedom.
        """
        n_summaries = len(self.growth)
        # A Student-t has `tail_dof`, and the scale matrix V times `scale`.
        tail_dof = _GAUSSIAN_DOF
        scale = 1.0
        if isinstance(self.form, StudentT):
            tail_dof = max(self.form.exponent - n_summaries, 1)
            scale = self.form.dof / tail_dof
        tail_dof = round(1 / (1 / tail_dof + log_variance / 2), 3)
        return replace(
            self,
            form=StudentT(tail_dof + n_summaries, tail_dof * scale),
            varying_part=directions.T @ part @ directions,
            from_directions=linalg.inv(directions),
        )

    def noise_changes(self, factors: Array) -> Array:
        """Return D N D − N for rows of factors on the noise's variance, one matrix for each."""
        assert self.from_directions is not None
        sd = np.sqrt(factors)
        changes = (sd[:, :, None] * sd[:, None, :] - 1) * self.varying_part
        # Each product is one of two large matrices, which is far quicker than many small ones.
        half_way = np.tensordot(changes, self.from_directions, (1, 0))
        return np.tensordot(half_way, self.from_directions, (1, 0))

    def with_matrices(self, residuals: Array, matrices: Array) -> tuple[Array, Array]:
        """Return ln L without its constant, and χ², for one scale matrix V at each point."""
        roots = np.linalg.cholesky(matrices)
        # NumPy cannot solve a stack of triangles, so this substitutes forwards at all points at
        # once.
        white = np.empty_like(residuals)
        for row in range(residuals.shape[1]):
            explained = np.einsum("ij,ij->i", roots[:, row, :row], white[:, :row])
            white[:, row] = (residuals[:, row] - explained) / roots[:, row, row]
        chi2 = np.einsum("ij,ij->i", white, white)
        half_log_dets = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return self.form.log_like(chi2) - half_log_dets, chi2

    def variances(self, h: Array) -> Array:
        """Return the diagonal of the scale matrix V: one vector, or a row for each of several h."""
        return 1 + h[..., None] * self.growth

    def __call__(self, residuals: Array, h: Array) -> tuple[Array, Array]:
        """Return ln L without its constant, and χ², for one vector of residuals or rows of them."""
        variances = self.variances(h)
        chi2 = np.einsum("...j,...j->...", residuals, residuals / variances)
        log_det = np.log(variances).sum(axis=-1)
        return self.form.log_like(chi2) - log_det / 2, chi2


def _satterthwaite_dof(
    estimates: list[tuple[Array, float]], basis: Array, variances: Array
) -> float:
    """Return Satterthwaite's (1946) degrees of freedom ν for a sum of estimated covariances.

    1/ν = Σ f²/dof over the estimates, where f is an estimate's share of a summary's variance, and
    f² is averaged over the summaries.

    Parameters
    ----------
    estimates
        The matrix and the degrees of freedom of each estimate.
    basis
        Columns in which the total covariance is diagonal.
    variances
        The total covariance's diagonal in that basis.
    """
    inverse_dof = 0.0
    for matrix, dof in estimates:
        shares = np.sum(basis * (matrix @ basis), axis=0) / variances
        inverse_dof += np.mean(shares**2) / dof
    return round(1 / max(inverse_dof, 1 / _GAUSSIAN_DOF), 3)


def _scatter_for_data(
    scatter: Covariance, data_covariance: Covariance, noise_ratio: float, typical_h: float
) -> Array:
    """Return the part of the nodes' scatter R that stands for the data's noise or the fit's error.

    If the nodes are no noisier than the data, that is R, raised where it is less than chance
    allows. Otherwise it is only the excess of R over the nodes' noise, where that is beyond chance.
    The limits of chance are those of Marchenko and Pastur's law for the eigenvalues of S⁻¹R.
    """
    assert scatter.dof is not None
    ratios, basis = linalg.eigh(scatter.matrix, data_covariance.matrix)
    n_summaries = len(ratios)
    data_dof = data_covariance.dof or _EXACT_DOF

    # A node that the fit had not seen would miss it with the covariance (1 + h) R.
    held_out_ratio = (1 + typical_h) * ratios.mean()
    _check_nodes_have_noise(
        held_out_ratio, noise_ratio, n_summaries * scatter.dof, n_summaries * data_dof
    )

    # Chance puts the eigenvalues between (1 − half_width)² and (1 + half_width)² times their mean.
    half_width = math.sqrt(n_summaries / scatter.dof + n_summaries / data_dof)
    if noise_ratio > 1:
        is_significant = ratios > noise_ratio * (1 + half_width) ** 2
        ratios = np.where(is_significant, ratios - noise_ratio, 0)
    else:
        ratios = ratios.clip(min=noise_ratio * max(1 - half_width, 0) ** 2)
    from_basis = data_covariance.matrix @ basis
    return (from_basis * ratios) @ from_basis.T


def _check_nodes_have_noise(
    measured_ratio: float, noise_ratio: float, nodes_dof: float, data_dof: float
) -> None:
    """Warn if an F-test finds the nodes quieter than stated, and refuse them if they are far so.

    `measured_ratio` and `noise_ratio` are the measured and the stated variance of a node, over the
    data's. The degrees of freedom are those of the two variances in the measured ratio.
    """
    if not noise_ratio:
        return
    p_value = special.fdtr(nodes_dof, data_dof, measured_ratio / noise_ratio)
    if p_value < _QUIET_P_VALUE:
        finding = Finding(
            "quiet-nodes",
            f"For the emulator, the nodes' variance about the fit is {measured_ratio:.2g} of the "
            f"data's, and noise is {noise_ratio:g}.",
        )
        if measured_ratio < _MIN_VARIANCE_FRACTION * noise_ratio:
            raise QuietNodesError(f"{finding.text} {finding.advice}")
        report(finding)
