"""A covariance that carries its own degrees of freedom.

S is the sample covariance of n simulations of p bins, and ν is its number of degrees of freedom.

The *resolution* of a covariance is a variance r for each bin, which the rounding of the stored
numbers hides: a combination u of the bins cannot be told from a constant if its variance is below
Σ u² r.

An `Axis` holds the labels and the units of some bins. Its methods `align`, `align_matrix` and
`align_weights` bring another array into its order of labels. The first two also convert units.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Indices, as_aligned_array, as_labelled_array, as_real_labelled_array
from ..axes import Axis
from ..errors import InputError, error_prefix, listing, one_of, positive_number, whole_number
from .resamples import empty_regions, jackknife_factor
from .rounding import matrix_resolution, simulations_resolution
from .screening import require_distinct, require_finite
from .whitening import Whitener

RESAMPLINGS = ("jackknife", "bootstrap")

# A correlation coefficient may differ from its mirror image by the rounding of six stored digits.
_MAX_ASYMMETRY = 1e-5
# Independent estimates of a correlation differ by about 1/√n. Two correlation matrices that agree
# everywhere to within this fraction of 1/√n come from the same simulations.
_SAME_CORRELATIONS = 0.01


def sample_covariance(simulations: Array, known_mean: Array | None = None) -> Array:
    """Return the unbiased S of simulations of shape (..., n, p), for any number of ensembles.

    This is Σ (x − x̄)(x − x̄)ᵀ/(n − 1), or Σ (x − μ)(x − μ)ᵀ/n about a known mean μ.
    """
    n = simulations.shape[-2]
    if known_mean is None:
        # Subtracting one simulation first gives a constant bin a variance of exactly zero.
        deviations = simulations - simulations[..., :1, :]
        deviations -= deviations.mean(axis=-2, keepdims=True)
        dof = n - 1
    else:
        deviations = simulations - known_mean
        dof = n
    products = deviations.swapaxes(-1, -2) @ deviations
    products /= dof
    return products


def correlation_matrix(covariance: Array) -> Array:
    """Return the correlation matrix of a covariance, with zeros for the bins that are constant."""
    sd = np.sqrt(np.diagonal(covariance))
    sd = np.where(sd > 0, sd, 1)
    return covariance / sd / sd[:, None]


def have_same_correlations(first: Array, second: Array, n_sims: int) -> bool:
    """Return whether two covariances agree too well for one to be from `n_sims` other simulations.

    With one or two bins that cannot be told, and the result is False.
    """
    largest_difference = np.abs(correlation_matrix(first) - correlation_matrix(second)).max()
    return len(first) > 2 and bool(largest_difference < _SAME_CORRELATIONS / np.sqrt(n_sims))


@dataclass(frozen=True, eq=False)
class Covariance:
    """An uncorrected covariance matrix that keeps its degrees of freedom.

    Make one with `from_simulations` or `from_matrix`. Cuts, scalings and projections return a new
    covariance with the same degrees of freedom, so the correction that is applied afterwards always
    sees the right numbers of simulations and bins.

    Attributes
    ----------
    matrix : ndarray
        The matrix S.
    dof : int or None
        Its degrees of freedom ν, which is n − 1 for n simulations. It is None for a covariance that
        is taken as exact.

    See Also
    --------
    LogLikelihood : The corrected likelihood that uses a covariance.

    Examples
    --------
    >>> import hartlap_like as hl
    >>> covariance = hl.Covariance.from_simulations([[1, 2], [3, 1], [2, 6]]).cut([1]).scaled(2)
    >>> covariance.matrix, covariance.dof
    (array([[14.]]), 2)
    """

    matrix: Array
    dof: float | None
    bins: Indices  # the index that each row had before any cut, for messages
    resolution: Array | None = None  # the variances that the rounding of stored numbers hides
    axis: Axis = field(default_factory=Axis)  # the labels and units of the bins

    @classmethod
    def from_simulations(
        cls,
        simulations: ArrayLike,
        *,
        known_mean: ArrayLike | None = None,
        resampling: str | None = None,
    ) -> "Covariance":
        """Estimate the covariance from simulations.

        Parameters
        ----------
        simulations : array_like
            A table of shape (n, p), with one simulation per row.
        known_mean : array_like, optional
            The true mean of the simulations. The covariance is then taken about it, and has n
            degrees of freedom in place of n − 1.
        resampling : {"jackknife", "bootstrap"}, optional
            Says that the rows are delete-one jackknife vectors or bootstrap resamples. The equal
            vectors of a jackknife's empty regions are left out.

        Returns
        -------
        Covariance
            The unbiased sample covariance.
        """
        table, axis, _ = as_real_labelled_array("simulations", simulations)
        if table.ndim != 2 or len(table) < 2 or not table.size:
            raise InputError(
                f"simulations must be a table of two or more rows, one per simulation; got shape "
                f"{table.shape}."
            )
        bins = np.arange(table.shape[1])
        mean = None if known_mean is None else as_aligned_array("known_mean", known_mean, axis)
        if mean is not None and (mean.shape != bins.shape or not np.isfinite(mean).all()):
            raise InputError(f"known_mean must hold {len(bins)} finite numbers, one for each bin.")
        require_finite(table, bins)
        if resampling == "jackknife":
            table = table[~empty_regions(table)]
        if resampling != "bootstrap":  # Resamples of few regions repeat by chance.
            require_distinct(table)
        covariance = estimate_covariance(
            table, known_mean=mean, resampling=resampling, resolution=simulations_resolution(table)
        )
        return replace(covariance, axis=axis)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, *, n_sims: int | None) -> "Covariance":
        """Take a covariance that has been estimated already.

        Parameters
        ----------
        matrix : array_like
            A symmetric matrix of shape (p, p), with no correction in it.
        n_sims : int or None
            The number of simulations behind it, or None if it is exact.

        Returns
        -------
        Covariance
            The matrix, with `n_sims` − 1 degrees of freedom.
        """
        values, column_axis, row_labels = as_real_labelled_array("the covariance", matrix)
        if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
            raise InputError(f"a covariance must be a square matrix; got shape {values.shape}.")
        with error_prefix("the covariance"):
            axis = column_axis.raised_to(0.5)  # The matrix has the square of the bins' units.
            values = axis.align_matrix(values, column_axis, row_labels)
        covariance = checked_covariance(values, n_sims, np.arange(len(values)))
        return replace(covariance, axis=axis)

    @property
    def n_bins(self) -> int:
        """The number p of bins."""
        return len(self.matrix)

    @property
    def sd(self) -> Array:
        """Each bin's standard deviation."""
        return np.sqrt(np.diagonal(self.matrix))

    @property
    def n_effective(self) -> float | None:
        """The n of every formula: ν + 1, which is one more than the count for a known mean."""
        return None if self.dof is None else self.dof + 1

    def cut(self, keep: ArrayLike) -> "Covariance":
        """Keep some of the bins.

        Parameters
        ----------
        keep : array_like
            The indices of the bins, or a mask with True or 1 for each bin to keep.

        Returns
        -------
        Covariance
            The covariance of those bins.
        """
        rows = self._kept_indices(keep)
        resolution = None if self.resolution is None else self.resolution[rows]
        matrix = self.matrix[np.ix_(rows, rows)]
        return Covariance(matrix, self.dof, self.bins[rows], resolution, self.axis.subset(rows))

    def scaled(self, factor: float) -> "Covariance":
        """Multiply the matrix by a number.

        Parameters
        ----------
        factor : float
            A positive number, such as the simulations' volume over that of the survey.

        Returns
        -------
        Covariance
            The scaled covariance.
        """
        factor = positive_number("covariance_scale", factor)
        if factor == 1:
            return self
        resolution = None if self.resolution is None else self.resolution * factor
        return Covariance(
            self.matrix * factor, self.dof, self.bins, axis=self.axis, resolution=resolution
        )

    def projected(self, projection: ArrayLike) -> "Covariance":
        """Project the bins on some summaries.

        Parameters
        ----------
        projection : array_like
            A matrix with one row per bin and one column per summary. It must not have been derived
            from these simulations, or the errors will be too small.

        Returns
        -------
        Covariance
            The covariance of `vector @ projection`.
        """
        weights, column_axis, row_labels = as_real_labelled_array("the projection", projection)
        with error_prefix("the projection"):
            weights = self.axis.align_weights(weights, column_axis, row_labels)
        axis = Axis(None, self.axis.shared_units)
        matrix = weights.T @ self.matrix @ weights
        resolution = None if self.resolution is None else self.resolution @ weights**2
        return Covariance(matrix, self.dof, np.arange(len(matrix)), resolution, axis)

    def conformed(self, axis: Axis) -> "Covariance":
        """Return the covariance with its bins in the order and the units of the data's `axis`."""
        order = axis.order_of_labels(self.axis.labels)
        ordered = self if order is None else self.cut(order)
        # Converting ones gives the factor that takes each bin from its own unit to the data's.
        unit_factors = axis.align(np.ones(self.n_bins), ordered.axis)
        if np.all(unit_factors == 1):
            return ordered
        return ordered.projected(np.diag(unit_factors))

    @cached_property
    def whiten(self) -> Whitener:
        """The function that turns a residual r, or rows of them, into w with w·w = rᵀS⁻¹r."""
        if self.dof is not None and self.dof < self.n_bins:
            raise InputError(
                f"a covariance of {self.n_bins} bins with {self.dof:g} degrees of freedom is "
                "singular. Add simulations, or cut bins."
            )
        return Whitener.from_covariance(self.matrix, self.bins, self.resolution)

    def _kept_indices(self, keep: ArrayLike) -> Indices:
        """Return the indices of the bins that a user's mask or list of indices chooses."""
        choice, choice_axis, _ = as_labelled_array(keep)
        p = self.n_bins
        is_binary = choice.shape == (p,) and np.isin(choice, (0, 1)).all()
        # Of one or two bins, 0s and 1s may as well be indices.
        if is_binary and (choice.dtype == bool or len(set(choice.tolist())) < p):
            with error_prefix("the mask"):
                return np.flatnonzero(self.axis.align(choice, choice_axis))
        is_vector_of_numbers = choice.dtype.kind in "iuf" and choice.ndim == 1
        if is_vector_of_numbers and np.isin(choice, range(-p, p)).all():
            indices = choice.astype(np.intp) % p
            if len(set(indices.tolist())) == len(indices):
                return indices
        raise InputError(
            f"cut takes a mask of {p} booleans, or indices below {p} with none repeated; got "
            f"{listing(choice.flat)}."
        )


def estimate_covariance(
    simulations: Array,
    *,
    known_mean: Array | None = None,
    resampling: str | None = None,
    n_regions: int | None = None,
    bins: Indices | None = None,
    resolution: Array | None = None,
) -> Covariance:
    """Return the covariance of simulations that have been screened for faults already.

    Parameters
    ----------
    simulations : ndarray
        A table of shape (n, p).
    known_mean : ndarray, optional
        The true mean, which gives n degrees of freedom in place of n − 1.
    resampling : {"jackknife", "bootstrap"}, optional
        The kind of resamples that the rows are. A jackknife multiplies S by (n − 1)²/n.
    n_regions : int, optional
        The number R of regions that a bootstrap drew from. It multiplies S by R/(R − 1), and lowers
        the degrees of freedom.
    bins : ndarray, optional
        The index that each bin had before any cut, for messages.
    resolution : ndarray, optional
        The variance that rounding hides in each bin.
    """
    n, p = simulations.shape
    factor = 1.0
    if resampling is not None:
        if known_mean is not None:
            raise InputError(
                "known_mean does not go with resampling: resamples scatter about the measured "
                "vector, not about the true mean. Remove known_mean."
            )
        if one_of("resampling", resampling, RESAMPLINGS) == "jackknife":
            factor = jackknife_factor(n)
    dof: float = n - 1 if known_mean is None else n
    if n_regions is not None:
        factor = n_regions / (n_regions - 1)
        dof = bootstrap_n(n_regions, n, p) - 1
    if bins is None:
        bins = np.arange(p)
    matrix = sample_covariance(simulations, known_mean)
    return Covariance(matrix, dof, bins, resolution).scaled(factor)


def bootstrap_n(n_regions: int, n_resamples: int, p: int) -> float:
    """Return the effective number n of simulations, for bootstrap resamples of some regions.

    Their covariance is noisy twice over, so its Hartlap factor H(n) = (n − p − 2)/(n − 1) is the
    product H(n_regions) H(n_resamples), which gives n = 1 + (p + 1)/(1 − H). That is an
    approximation, which needs both numbers above p + 2.
    """
    if min(n_regions, n_resamples) <= p + 2:
        return min(n_regions, n_resamples, p)  # This is too few for any correction.
    hartlap = math.prod((n - p - 2) / (n - 1) for n in (n_regions, n_resamples))
    return 1 + (p + 1) / (1 - hartlap)


def checked_covariance(matrix: Array, n_sims: int | None, bins: Indices) -> Covariance:
    """Return a square matrix as a covariance, if it is finite and symmetric.

    No variance may be negative. `n_sims` is None for an exact covariance, and `bins` holds the
    index by which messages call each row.
    """
    require_finite(matrix, bins, lambda row: f"row {bins[row]}")
    variance = np.diagonal(matrix)
    if (variance < 0).any():
        raise InputError(
            f"the covariance is not positive definite: bins {listing(bins[variance < 0])} have a "
            "negative variance. Check that the file holds a covariance."
        )
    sd = np.sqrt(variance)
    asymmetric = np.abs(matrix - matrix.T) > _MAX_ASYMMETRY * sd * sd[:, None]
    if asymmetric.any():
        i, j = np.unravel_index(np.argmax(asymmetric), matrix.shape)
        raise InputError(
            f"the covariance is asymmetric: element ({bins[i]}, {bins[j]}) is {matrix[i, j]:.8g} "
            f"and element ({bins[j]}, {bins[i]}) is {matrix[j, i]:.8g}. Save the whole symmetric "
            "matrix."
        )
    dof = None if n_sims is None else whole_number("n_sims", n_sims) - 1
    return Covariance((matrix + matrix.T) / 2, dof, bins, matrix_resolution(matrix))
