"""Learn how the noise of an emulator's summaries varies with the parameters.

The training simulations are the *nodes*, and the *variables* are their parameters in standard
units. The *summaries* are a few linear combinations of the bins. A *factor* is the noise's variance
at one point, over its mean among the nodes.

The logarithm of a factor is regressed on the variables, as a generalised linear model of the
squared residuals (Harvey 1976). That is done only after a test in the manner of Breusch and Pagan
(1979) has found a trend, so a suite of constant noise pays nothing for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import Array
from .regression import PolynomialRegression
from .terms import RegressionTerms

# Each test finds a trend in constant noise at most this often.
_FALSE_ALARM_RATE = 0.003
# A trend is left out if it changes the variance by less than this fraction, in the rms.
_NEGLIGIBLE_TREND = 0.1
# The fit takes this many steps of Fisher scoring, each of which changes a logarithm by at most 1.
_N_STEPS = 3
# Beyond its range at the nodes, a logarithm levels off smoothly within this distance.
_MAX_EXTRAPOLATION = 0.3
# The test allows for about this many comparisons where it has chosen the directions itself.
_N_COMPARISONS_PER_PAIR = 4


@dataclass(frozen=True, eq=False)
class _FactorRegression:
    """A regression of the logarithms of some factors, which stay near their range at the nodes.

    Attributes
    ----------
    regression
        The regression of the logarithms.
    low, high
        The least and the greatest value of each among the nodes.
    means
        The mean over the nodes of each exponential, by which it is divided.
    """

    regression: PolynomialRegression
    low: Array
    high: Array
    means: Array

    @classmethod
    def from_squares(cls, variables: Array, squares: Array) -> "_FactorRegression":
        """Fit the factors to squared residuals of shape (n_nodes, n_factors)."""
        squares = squares / squares.mean(axis=0)
        terms = RegressionTerms.of_low_cost(variables.shape[1])
        log_factors = np.zeros_like(squares)
        for _ in range(_N_STEPS):
            working_values = log_factors + squares / np.exp(log_factors) - 1
            regression = PolynomialRegression.from_nodes(variables, working_values, 0, terms)
            fitted, _ = regression.predict(variables)
            log_factors = fitted.clip(log_factors - 1, log_factors + 1)
        means = np.exp(log_factors).mean(axis=0)
        return cls(regression, log_factors.min(axis=0), log_factors.max(axis=0), means)

    def __call__(self, variables: Array) -> Array:
        """Return the factors at rows of variables, (n_points, n_factors)."""
        log_factors, _ = self.regression.predict(variables)
        within = log_factors.clip(self.low, self.high)
        beyond = _MAX_EXTRAPOLATION * np.tanh((log_factors - within) / _MAX_EXTRAPOLATION)
        return np.exp(within + beyond) / self.means

    def log_variance(self, variables: Array) -> float:
        """Return the mean variance of the fitted logarithms at rows of variables."""
        _, h = self.regression.predict(variables)
        return float(h.mean() * self.regression.scatter.diagonal().mean())


@dataclass(frozen=True, eq=False)
class NoiseVariation:
    """The noise of the summaries at each point, relative to its mean over the nodes.

    Attributes
    ----------
    common
        The factor that all directions share.
    relative
        A further factor for each direction, or None if they all vary alike.
    directions
        The matrix, (n_summaries, n_summaries), such that `summaries @ directions` are the
        independent components to which the factors apply.
    log_variance
        The variance of the logarithm of a factor about its fit.
    """

    common: _FactorRegression
    relative: _FactorRegression | None
    directions: Array
    log_variance: float

    @classmethod
    def from_residuals(
        cls, variables: Array, residuals: Sequence[Array], bin_squares: Array
    ) -> "NoiseVariation | None":
        """Return the variation of the noise, or None if the nodes show none.

        Parameters
        ----------
        variables
            Where the nodes lie, (n_nodes, k).
        residuals
            For each node, rows that scatter as its summaries' noise does, (n_rows, n_summaries).
        bin_squares
            Each node's mean squared residual in every bin, where a variation shows sooner.
        """
        # These are the nodes' own covariances, in the basis where their mean is the identity.
        covariances = np.array([rows.T @ rows / len(rows) for rows in residuals])
        whitening = linalg.inv(linalg.cholesky(covariances.mean(axis=0)))
        covariances = whitening.T @ covariances @ whitening
        n_summaries = len(whitening)
        squares = covariances.trace(axis1=1, axis2=2).clip(min=1e-12) / n_summaries

        rotation = _most_varying_directions(variables, covariances / squares[:, None, None])
        direction_squares = np.sum(rotation * (covariances @ rotation), axis=1)
        n_comparisons = _N_COMPARISONS_PER_PAIR * n_summaries**2
        shares = direction_squares / squares[:, None]
        do_directions_differ = n_summaries > 1 and _has_trend(variables, shares, n_comparisons)
        bin_squares = bin_squares / bin_squares.mean(axis=0).clip(min=1e-300)
        levels = np.column_stack([squares, bin_squares.mean(axis=1)])
        if not (
            do_directions_differ or _has_trend(variables, levels, 2) or _is_uneven(bin_squares)
        ):
            return None

        common = _FactorRegression.from_squares(variables, squares[:, None])
        log_variance = common.log_variance(variables)
        relative = None
        if do_directions_differ:
            remaining_squares = direction_squares / common(variables)
            relative = _FactorRegression.from_squares(variables, remaining_squares)
            log_variance += relative.log_variance(variables)
        # What the squares scatter beyond Gaussian noise is a variation that no parameter explains.
        remainders = squares / common(variables)[:, 0]
        gaussian_variance = np.mean([2 / rows.size for rows in residuals])
        excess = np.mean(remainders**2) / remainders.mean() ** 2 / (1 + gaussian_variance)
        log_variance += np.log(max(excess, 1))
        return cls(common, relative, whitening @ rotation, log_variance)

    def __call__(self, variables: Array) -> Array:
        """Return the factors at rows of variables, (n_points, n_summaries) or (n_points, 1)."""
        factors = self.common(variables)
        return factors if self.relative is None else factors * self.relative(variables)


def _trend_terms(variables: Array) -> Array:
    """Return the variables and their squares, each centred and of unit length, as columns."""
    terms = np.hstack([variables, variables**2])
    terms = terms - terms.mean(axis=0)
    return terms / np.linalg.norm(terms, axis=0).clip(min=1e-9)


def _has_trend(variables: Array, squares: Array, n_comparisons: int) -> bool:
    """Return whether some column of squared residuals clearly follows a variable or its square.

    The test is on their cube roots, which are nearly Gaussian, with Bonferroni's allowance for all
    the terms and for `n_comparisons` columns.
    """
    terms = _trend_terms(variables)
    n_nodes, n_terms = terms.shape
    roots = np.cbrt(squares)
    roots = roots / roots.mean(axis=0) - 1
    trends = np.abs(terms.T @ roots)
    correlations = trends / np.linalg.norm(roots, axis=0).clip(min=1e-300)
    dof = n_nodes - 2
    threshold = special.stdtrit(dof, _FALSE_ALARM_RATE / (2 * n_terms * n_comparisons))
    is_significant = correlations**2 > threshold**2 / (dof + threshold**2)
    is_large = 3 * trends / np.sqrt(n_nodes) > _NEGLIGIBLE_TREND  # 3 undoes the cube root.
    return bool(np.any(is_significant & is_large))


def _is_uneven(squares: Array) -> bool:
    """Return whether squared residuals of mean 1, (n_nodes, n_bins), have heavy tails.

    Their mean square is the kurtosis, which is 3 with a variance of at most 24 / n_nodes.
    """
    threshold = -special.ndtri(_FALSE_ALARM_RATE) * np.sqrt(24 / len(squares))
    return bool(np.mean(squares**2) > 3 + threshold)


def _most_varying_directions(variables: Array, covariances: Array) -> Array:
    """Return the eigenvectors of the strongest trend among the nodes' covariances, as columns."""
    trends = np.tensordot(_trend_terms(variables).T, covariances, 1)
    strongest = trends[np.argmax(np.sum(trends**2, axis=(1, 2)))]
    return linalg.eigh(strongest)[1]
