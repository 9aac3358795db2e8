"""The two shapes that a corrected likelihood takes, as functions of the uncorrected χ²."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError


@dataclass(frozen=True)
class Gaussian:
    """ln L = −c χ²/2, with c the `factor`."""

    factor: float

    def __str__(self) -> str:
        return f"Gaussian with chi2 times the factor {self.factor:.6g}"

    def log_like(self, chi2: Any) -> Any:
        """ln L without its normalisation, for one χ² or an array of them."""
        return -0.5 * self.factor * chi2

    def chi2_of(self, log_like: Any) -> Any:
        """The inverse of `log_like`."""
        return -2 * log_like / self.factor

    def log_norm(self, n_bins: int) -> float:
        """What makes L a density of the data, where S has unit determinant."""
        return 0.5 * n_bins * math.log(self.factor / (2 * math.pi))

    def over_flat(self, count: int) -> tuple["Gaussian", float]:
        """The form of χ²min, and the constant, after an integral over so many unit templates."""
        return self, 0.5 * count * math.log(2 * math.pi / self.factor)

    def linear_posterior(self, chi2_min: float, n_params: int) -> tuple[float, float]:
        """The posterior of a linear model with flat priors, as a Student-t.

        Returns the number that multiplies (JᵀS⁻¹J)⁻¹ in its scale matrix, and its degrees of
        freedom, which are infinite here.
        """
        return 1 / self.factor, math.inf


@dataclass(frozen=True)
class StudentT:
    """ln L = −(m/2) ln(1 + χ²/ν), with m the `exponent` and ν the covariance's `dof`."""

    exponent: float
    dof: float

    def __str__(self) -> str:
        return f"Student-t with m = {self.exponent:.6g} and nu = {self.dof:.10g}"

    def log_like(self, chi2: Any) -> Any:
        """ln L without its normalisation, for one χ² or an array of them."""
        return -0.5 * self.exponent * np.log1p(chi2 / self.dof)

    def chi2_of(self, log_like: Any) -> Any:
        """The inverse of `log_like`."""
        return self.dof * np.expm1(-2 * log_like / self.exponent)

    def log_norm(self, n_bins: int) -> float:
        """What makes L a density of the data, where S has unit determinant."""
        if self.exponent <= n_bins:
            raise InputError(
                f"normalised: a Student-t with m = {self.exponent:.6g} is no density of "
                f"p = {n_bins} bins, which takes m > p. Its posterior is sound: set normalised "
                "to false, or use sellentin_heavens, which can always be normalised."
            )
        return (
            math.lgamma(self.exponent / 2)
            - math.lgamma((self.exponent - n_bins) / 2)
            - 0.5 * n_bins * math.log(math.pi * self.dof)
        )

    def over_flat(self, count: int) -> tuple["StudentT", float]:
        """As `Gaussian.over_flat`."""
        if self.exponent <= count:
            raise InputError(
                f"marginalise: {count} flat amplitudes are too many for a {self}. Count them in "
                "n_params, or add simulations."
            )
        constant = math.lgamma((self.exponent - count) / 2) - math.lgamma(self.exponent / 2)
        left = StudentT(self.exponent - count, self.dof)
        return left, constant + 0.5 * count * math.log(math.pi * self.dof)

    def linear_posterior(self, chi2_min: float, n_params: int) -> tuple[float, float]:
        """As `Gaussian.linear_posterior`. A worse fit gives a wider posterior."""
        posterior_dof = self.exponent - n_params
        return (self.dof + chi2_min) / posterior_dof, posterior_dof


Form = Gaussian | StudentT
