"""Bayesian regression of a few summaries on polynomials of the parameters.

The training points are the *nodes*. Each has k *variables*, which are its parameters in standard
units, and a few *summaries*, which are the values to be learnt.

Each coefficient has a Gaussian prior, so this is a Gaussian process with a polynomial kernel, whose
cost is linear in the number of nodes. The summaries share that kernel, and their covariance is
integrated out, which makes the prediction a Student-t (Conti & O'Hagan 2010). The evidence sets how
much each parameter and each degree matters: automatic relevance determination (MacKay 1992). A
parameter's *relevance* is the logarithm of a factor that a term's prior variance gains with each
power of that parameter.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ..arrays import Array, Indices
from .terms import RegressionTerms

# A term is dropped if it adds less than this fraction of the noise's variance over all the nodes.
_NEGLIGIBLE_VARIANCE = 1e-3
# The hyperparameters are logarithms, and these are the (mean, sd) of their Gaussian priors.
_RELEVANCE_PRIOR = (0, 2)  # for the relevance of each parameter
_DEGREE_PRIORS = [
    (0, 10),  # for the variance of the slopes
    (-3, 10),  # for the variance of the second derivatives
    (-2, 2),  # for the factor on the latter with each higher degree
]
# Each hyperparameter is sought within this many sd of its prior's mean.
_SEARCH_SIGMAS = 4
# The tolerances of that search, for `scipy.optimize.minimize`.
_SEARCH_TOLERANCES = {"ftol": 1e-12, "gtol": 0.03}


@dataclass(frozen=True, eq=False)
class PolynomialRegression:
    """A trained regression of the summaries on monomials of the variables.

    A new node of precision w follows a Student-t about the prediction, with the scale matrix
    (1/w + h) `scatter`. With φ the monomials at its point, h = 1/Σw + |`root` (φ − `offsets`)|².

    Attributes
    ----------
    monomials
        The candidate terms.
    terms
        The indices of the monomials that matter, (n_terms,).
    offsets
        The means of those monomials over the nodes, (n_terms, 1).
    mean
        The mean of the summaries over the nodes, (n_summaries,).
    coefficients
        The posterior mean of the centred monomials' coefficients, (n_terms, n_summaries).
    root
        The lower-triangular matrix in the formula for h, (n_terms, n_terms).
    scatter
        The covariance of the nodes about the regression, (n_summaries, n_summaries).
    dof
        The degrees of freedom of `scatter`.
    precisions
        The precision w of each node in units of `scatter`, by which it is weighted, (n_nodes,).
    """

    monomials: RegressionTerms
    terms: Indices
    offsets: Array
    mean: Array
    coefficients: Array
    root: Array
    scatter: Array
    dof: int
    precisions: Array

    @classmethod
    def from_nodes(
        cls,
        variables: Array,
        summaries: Array,
        floor: Array | float,
        monomials: RegressionTerms | None = None,
        precisions: Array | None = None,
    ) -> "PolynomialRegression":
        """Fit the regression to the nodes.

        Parameters
        ----------
        variables
            Where the nodes lie, (n_nodes, k).
        summaries
            The values at the nodes, (n_nodes, n_summaries).
        floor
            A covariance that is added to the nodes' scatter, which therefore is at least this.
        monomials
            The candidate terms. By default they are all for which there is room.
        precisions
            The inverse variance of each node, up to a common factor. By default they are all 1.
        """
        n_nodes, k = variables.shape
        monomials = monomials or RegressionTerms(k)
        precisions = np.ones(n_nodes) if precisions is None else precisions
        terms = monomials(variables)[1:].T  # Centring takes the place of the constant term.
        offsets = np.average(terms, axis=0, weights=precisions)
        mean = np.average(summaries, axis=0, weights=precisions)
        centred = np.hstack([terms - offsets, summaries - mean])
        r_factor = _r_factor(centred * np.sqrt(precisions)[:, None])
        evidence = _RegressionEvidence(r_factor, monomials.exponents[1:], n_nodes - 1, floor)
        prior_sd = evidence.best_prior_sd()

        n_terms = len(prior_sd)
        added_variances = prior_sd**2 * np.sum(r_factor[:, :n_terms] ** 2, axis=0)
        is_linear = np.arange(n_terms) < k
        indices = np.flatnonzero((added_variances > _NEGLIGIBLE_VARIANCE) | is_linear)
        fit = evidence.fit(prior_sd, indices)

        # Only the differences of the k relevances count, and the degrees have three more.
        n_hyperparameters = k + 2
        dof = n_nodes - 1 - n_hyperparameters
        return cls(
            monomials=monomials,
            terms=indices + 1,
            offsets=offsets[indices, None],
            mean=mean,
            coefficients=fit.coefficients * prior_sd[indices, None],
            root=np.asfortranarray(fit.root.T * prior_sd[indices]),
            scatter=fit.sum_of_squares / dof,
            dof=dof,
            precisions=precisions,
        )

    def predict(self, variables: Array) -> tuple[Array, Array]:
        """Return the predicted summaries and their variance h, at rows of the variables.

        Returns
        -------
        means
            The summaries, (n_points, n_summaries).
        h
            The variance of each prediction in units of `scatter`, (n_points,).
        """
        terms = self._centred_terms(variables)
        means = terms.T @ self.coefficients + self.mean
        # This is terms.T @ root.T in place. The three flags are side, lower and trans_a.
        white_terms = linalg.blas.dtrmm(1.0, self.root, terms.T, 1, 1, 1, overwrite_b=1)
        h = self._variance_of_mean + np.einsum("ij,ij->i", white_terms, white_terms)
        return means, h

    def means(self, variables: Array) -> Array:
        """Return only the prediction at rows of the variables, (n_points, n_summaries)."""
        return self._centred_terms(variables).T @ self.coefficients + self.mean

    def leverages(self, node_variables: Array) -> Array:
        """Return the weight of each node in its own prediction, (n_nodes,)."""
        return self.precisions * self.predict(node_variables)[1]

    def applied_to(self, node_variables: Array, values: Array) -> "PolynomialRegression":
        """Return the regression of other values, (n_nodes, n_values), under the same priors.

        Its `scatter` is still that of the summaries.
        """
        mean = np.average(values, axis=0, weights=self.precisions)
        products = (self._centred_terms(node_variables) * self.precisions) @ (values - mean)
        return replace(self, mean=mean, coefficients=self.root.T @ (self.root @ products))

    def mapped(self, matrix: Array) -> "PolynomialRegression":
        """Return the same regression for the new summaries `summaries @ matrix`."""
        return replace(
            self,
            mean=self.mean @ matrix,
            coefficients=self.coefficients @ matrix,
            scatter=matrix.T @ self.scatter @ matrix,
        )

    @cached_property
    def _variance_of_mean(self) -> float:
        """The variance of the nodes' weighted mean, in units of `scatter`."""
        return float(1 / self.precisions.sum())

    def _centred_terms(self, variables: Array) -> Array:
        """Return the monomials that matter less their `offsets`, (n_terms, n_points)."""
        terms = self.monomials(variables)[self.terms]
        terms -= self.offsets
        return terms


def _r_factor(matrix: Array) -> Array:
    """Return the upper-triangular R of a matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class _CoefficientPosterior(NamedTuple):
    """The posterior of the coefficients, each in units of its prior's sd.

    Attributes
    ----------
    coefficients
        The posterior mean, (n_terms, n_summaries).
    root
        An upper-triangular matrix. For a summary with unit noise, `root @ root.T` is the posterior
        covariance.
    sum_of_squares
        The summed products of the residuals, with the priors' penalty and the floor,
        (n_summaries, n_summaries).
    """

    coefficients: Array
    root: Array
    sum_of_squares: Array


@dataclass(frozen=True, eq=False)
class _RegressionEvidence:
    """The evidence of the regression, as a function of the priors on its coefficients.

    Attributes
    ----------
    r_factor
        The R of the QR decomposition of the nodes' centred monomials and summaries, side by side.
        It has the same sums of products as they have, in fewer rows if the nodes are many.
    exponents
        The power of each variable in each monomial, (n_terms, k).
    dof
        The number of nodes, less one for the mean.
    floor
        The covariance that is added to the nodes' scatter.
    """

    r_factor: Array
    exponents: Indices
    dof: int
    floor: Array | float

    def best_prior_sd(self) -> Array:
        """Return the sd of each coefficient's prior at the best hyperparameters, (n_terms,).

        The logarithm of a term's prior variance is linear in the hyperparameters. The variance is
        also divided by the factorials of the term's exponents, as in the series of exp(x·y).
        """
        jacobian = self._log_variance_jacobian()
        k = self.exponents.shape[1]
        hyper_means, hyper_sds = np.transpose([_RELEVANCE_PRIOR] * k + _DEGREE_PRIORS)
        log_factorials = special.gammaln(self.exponents + 1).sum(axis=1)
        central_log_variances = jacobian @ hyper_means - log_factorials
        all_terms = np.arange(len(jacobian))

        def prior_sd_at(shifts: Array) -> Array:
            """Return the coefficients' prior sd, for hyperparameters shifted from their means."""
            return np.exp((central_log_variances + jacobian @ shifts) / 2)

        def cost(shifts: Array) -> tuple[float, Array]:
            """Return −2 ln of the hyperparameters' posterior, and its gradient.

            That is dof ln det(sum_of_squares) − n_summaries ln det(root rootᵀ) + Σ (shift/sd)².
            """
            coefficients, root, sum_of_squares = self.fit(prior_sd_at(shifts), all_terms)
            n_summaries = len(sum_of_squares)
            pulls = shifts / hyper_sds
            value = self.dof * np.linalg.slogdet(sum_of_squares)[1] + pulls @ pulls
            value -= 2 * n_summaries * np.log(np.abs(root.diagonal())).sum()

            # The gradient is first taken in the logarithm of each term's prior variance.
            solved = np.linalg.solve(sum_of_squares, coefficients.T).T
            squared_norms = np.sum(coefficients * solved, axis=1)
            posterior_variances = np.sum(root**2, axis=1)
            term_gradient = n_summaries * (1 - posterior_variances) - self.dof * squared_norms
            return value, term_gradient @ jacobian + 2 * pulls / hyper_sds

        start = np.zeros(len(hyper_sds))
        bounds = np.outer(hyper_sds, [-_SEARCH_SIGMAS, _SEARCH_SIGMAS])
        result = optimize.minimize(cost, start, jac=True, bounds=bounds, options=_SEARCH_TOLERANCES)
        return prior_sd_at(result.x)

    def _log_variance_jacobian(self) -> Array:
        """Return d ln(a term's prior variance) / d(hyperparameter), (n_terms, k + 3).

        The columns are the k relevances, and then the three entries of `_DEGREE_PRIORS`.
        """
        degrees = self.exponents.sum(axis=1)
        relative_exponents = self.exponents - self.exponents.mean(axis=1, keepdims=True)
        degrees_above_two = (degrees - 2).clip(min=0)
        return np.column_stack([relative_exponents, degrees == 1, degrees > 1, degrees_above_two])

    def fit(self, prior_sd: Array, indices: Indices) -> _CoefficientPosterior:
        """Return the posterior of the coefficients, in a fit with only the terms at `indices`.

        `prior_sd` has an entry for every term. QR keeps the digits that noise-free nodes need.
        """
        n_terms = len(indices)
        scaled_terms = self.r_factor[:, indices] * prior_sd[indices]
        summaries = self.r_factor[:, len(prior_sd) :]
        data_rows = np.hstack([scaled_terms, summaries])
        # Each coefficient's unit prior acts as one more row of data, whose summaries are zero.
        prior_rows = np.eye(n_terms, data_rows.shape[1])
        triangle = _r_factor(np.vstack([data_rows, prior_rows]))

        root = linalg.lapack.dtrtri(triangle[:n_terms, :n_terms])[0]
        coefficients = root @ triangle[:n_terms, n_terms:]
        residuals = triangle[n_terms:, n_terms:]
        sum_of_squares = residuals.T @ residuals + self.dof * self.floor
        return _CoefficientPosterior(coefficients, root, sum_of_squares)
