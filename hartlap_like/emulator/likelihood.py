"""The likelihood of the summaries, whose variance grows away from the nodes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import Array
from ..errors import InputError
from ..findings import Finding, report
from ..stats.covariance import Covariance
from ..stats.forms import Form, Gaussian, StudentT

_BEYOND_CHANCE = 1e-4
_FAR_TOO_QUIET = 0.5  # of the variance that the nodes should have


@dataclass(frozen=True, eq=False)
class Predictive:
    """The scale matrix V = (1 + h) R + (1 − noise) S + E, in the basis where it is diagonal.

    R is the nodes' scatter about the regression, S the data's covariance, and E a known one. In
    that basis V is 1 + h `growth`.

    Attributes:
        data_noise: S + E there, or R + E if the suite alone gives the covariance.
    """

    growth: Array
    form: Form
    data_noise: Array

    @classmethod
    def of(
        cls, nodes: Covariance, data: Covariance | None, extra: Array, noise: float, h: float
    ) -> tuple["Predictive", Array]:
        """And the matrix that takes summaries to its basis. `h` is a typical one."""
        assert nodes.dof is not None
        known = 0 * extra if data is None else data.matrix * (1 - noise if noise <= 1 else 1)
        scatter = nodes.matrix if data is None else _in_the_data(nodes, data, noise, h)
        growth, basis = linalg.eigh(nodes.matrix, scatter + known + extra)
        # Satterthwaite's (1946) degrees of freedom, from the share of each estimate in V.
        parts = (scatter + h * nodes.matrix, nodes.dof), (known, (data and data.dof) or math.inf)
        noisiness = sum(
            np.mean((np.sum(basis * (part @ basis), axis=0) / (1 + h * growth)) ** 2) / dof
            for part, dof in parts
        )
        dof = round(1 / max(noisiness, 1e-7), 3)
        form = StudentT(dof + 1, dof) if dof < 1e7 else Gaussian(1.0)
        data_noise = basis.T @ ((nodes if data is None else data).matrix + extra) @ basis
        return cls(growth.clip(min=0), form, data_noise), basis

    def variances(self, h: Array) -> Array:
        """Return the diagonal of V, with one row for each h if there are several."""
        return 1 + h[..., None] * self.growth

    def __call__(self, residuals: Array, h: Array) -> tuple[Array, Array]:
        """ln L and χ², for one residual or for rows of them."""
        variances = self.variances(h)
        chi2 = np.einsum("...j,...j->...", residuals, residuals / variances)
        return self.form.log_like(chi2) - np.log(variances).sum(axis=-1) / 2, chi2


def _in_the_data(nodes: Covariance, data: Covariance, noise: float, h: float) -> Array:
    """The part of the nodes' scatter that stands for the data's noise, or for the fit's error.

    It is no less than chance allows. Of nodes that are noisier than the data, only an excess
    beyond chance counts. The limits are those of Marchenko and Pastur's law.
    """
    assert nodes.dof is not None
    ratios, basis = linalg.eigh(nodes.matrix, data.matrix)
    q, dof = len(ratios), data.dof or 1e9
    held_out, reach = (1 + h) * ratios.mean(), math.sqrt(q / nodes.dof + q / dof)
    if noise and special.fdtr(q * nodes.dof, q * dof, held_out / noise) < _BEYOND_CHANCE:
        finding = Finding(
            "quiet-nodes",
            f"For the emulator, the nodes' variance about the fit is {held_out:.2g} of the data's, "
            f"and noise is {noise:g}.",
        )
        if held_out < _FAR_TOO_QUIET * noise:
            raise InputError(f"{finding.text} {finding.advice}")
        report(finding)
    if noise > 1:
        ratios = np.where(ratios > noise * (1 + reach) ** 2, ratios - noise, 0)
    else:
        ratios = ratios.clip(min=noise * max(1 - reach, 0) ** 2)
    back = data.matrix @ basis
    return back * ratios @ back.T
