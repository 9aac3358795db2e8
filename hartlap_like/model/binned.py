"""A likelihood as a figure shows it: bin by bin, even if it compares only summaries of the bins."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Array

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood


class BinnedLikelihood(NamedTuple):
    """The comparison of a likelihood's data with its model, in all the bins that the cuts keep.

    Attributes
    ----------
    likelihood
        A Gaussian likelihood of those bins, with the same parameters and amplitudes. Its covariance
        may have no inverse.
    to_data_units
        The rising function that takes its vectors to the units of the user's data.
    typical_errors
        Vectors of noise, (n_vectors, n_kept), among which a misfit must be ranked because the noise
        is not Gaussian. It is None if the covariance describes the noise.
    """

    likelihood: "DataLikelihood"
    to_data_units: Callable[[Array], Array] = np.asarray
    typical_errors: Array | None = None
