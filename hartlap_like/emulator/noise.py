"""The noise of the data, as an emulator needs it: first in the bins, and then in its summaries.

The *summaries* are a few linear combinations of the bins. They are chosen with a *rough* covariance
of the bins, which need only be approximate, and then get a covariance of their own. There are three
cases:

- The *nodes*, which are the training simulations at different parameters, are all there is. Their
  scatter about a fit gives a diagonal rough covariance.
- There are also independent simulations at one point, or several realisations of each node. Some
  give the rough covariance, and the others that of the summaries.
- There is a covariance that cannot be split, such as a published matrix. It serves for both.

A *suite* holds the nodes' `vectors` of bins, and the data set. A *template* is a fixed vector that
is added to the model, times an *amplitude* that is marginalised.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, error_prefix, listing
from ..io.dataset import Dataset
from ..io.suite import Suite
from ..stats.counting import typical_weight
from ..stats.covariance import Covariance
from ..stats.rough import default_n_for_covariance, structured_covariance
from ..stats.rough.averaging import N_FOLDS
from ..stats.rough.candidates import SCALES
from ..stats.rough.layout import BinLayout
from ..stats.whitening import require_varying
from .summaries import low_degree_basis, orthonormal_basis

# The summaries' Student-t has a variance if the simulations outnumber them by this many.
_N_SPARE_SIMS = 3
# A bin has no noise if its sd about a fit is below this fraction of its sd over the nodes.
_NOISELESS_FRACTION = 1e-8


@dataclass(frozen=True, eq=False)
class DataNoise:
    """What is known of the data's noise before the summaries are chosen.

    Attributes
    ----------
    rough
        An approximate covariance of the bins, without `extra`, (n_bins, n_bins).
    dataset
        The data set that gives the covariance of any summaries. It is None if the nodes alone do.
    is_shared
        Whether `rough` is the covariance of that same data set.
    extra
        A further covariance that is known exactly, or None. It includes the marginalised amplitudes
        that have Gaussian priors.
    flat_templates
        The templates of the marginalised amplitudes that have flat priors, (n_templates, n_bins).
    """

    rough: Array
    dataset: Dataset | None
    is_shared: bool
    extra: Array | None
    flat_templates: Array

    @classmethod
    def from_suite(
        cls, suite: Suite, quadratic: Array, k: int, extra: Array | None, flat_templates: Array
    ) -> "DataNoise":
        """Estimate the rough covariance, and set aside what will give the summaries' covariance.

        `quadratic` holds the nodes' monomials up to the second degree in their k parameters, with
        shape (n_nodes, n_terms). `extra` and `flat_templates` are stored as they are.
        """
        dataset = suite.noise_source
        x = None if dataset.x is None else dataset.reduction.cut(dataset.x)
        # The layout sorts the bins into blocks, such as multipoles, along which noise is smoothed.
        layout = BinLayout.from_blocks(dataset.block_indices, x)
        if suite.gives_covariance:
            sd = _sd_about_fit(suite, quadratic, k, layout)
            return cls(np.diag(sd**2), None, False, extra, flat_templates)
        if not dataset.has_independent_sims:
            return cls(dataset.factorised_covariance().matrix, dataset, True, extra, flat_templates)

        simulations = dataset.scaled_simulations
        assert simulations is not None
        _require_enough_simulations(suite, len(simulations), k)
        n_for_summaries = _n_sims_for_summaries(len(simulations), k)
        slopes = linalg.lstsq(quadratic[:, : k + 1], suite.vectors)[0][1:]
        bins = dataset.reduction.bin_names
        # This averages structured models of the covariance, with weights from cross-validation.
        # The slopes let it judge each model by how well the parameters are then estimated.
        with error_prefix(dataset.origin):
            rough, _ = structured_covariance(simulations[n_for_summaries:], slopes, layout, bins)
        return cls(
            rough.matrix,
            dataset.with_first_simulations(n_for_summaries),
            False,
            extra,
            flat_templates,
        )

    @property
    def max_summaries(self) -> int:
        """The largest number of summaries that the bins and the simulations allow."""
        n_free_bins = len(self.rough) - len(self.flat_templates)
        if self.dataset is None or self.is_shared or not self.dataset.n_sims:
            return n_free_bins
        return min(n_free_bins, self.dataset.n_sims - _N_SPARE_SIMS)

    def whitening(self) -> Array:
        """Return the matrix W, (n_bins, n_bins), such that `vectors @ W` have about unit noise.

        W also projects out the templates that have flat priors.
        """
        total = self.rough if self.extra is None else self.rough + self.extra
        whitening = Covariance(total, None, np.arange(len(total))).whiten.matrix.T
        if not len(self.flat_templates):
            return whitening
        if self.max_summaries < 1:
            raise InputError("marginalise: the flat amplitudes leave no bin. Give them priors.")
        white_templates = self.flat_templates @ whitening
        lengths = np.linalg.norm(white_templates, axis=1, keepdims=True).clip(min=1e-300)
        basis = orthonormal_basis((white_templates / lengths).T)
        return whitening - whitening @ basis @ basis.T

    def summary_covariance(self, weights: Array, k: int) -> Covariance | None:
        """Return the covariance of summaries without `extra`, or None if the nodes alone give it.

        An estimated matrix that has chosen the `weights`, (n_bins, n_summaries), understates the
        summaries' noise, as it does a best fit's. It is then widened as for k fitted parameters:
        by [(n − 1)/(n − p + k − 1)]², for n simulations of p bins.
        """
        if self.dataset is None:
            return None
        covariance = self.dataset.projected(weights).covariance
        if not self.is_shared or self.dataset.n_effective is None:
            return covariance
        n = self.dataset.n_effective
        p = len(weights)
        widened = covariance.scaled(1 / typical_weight(n, p, k))
        return replace(widened, dof=n - p + k - 1)


def _sd_about_fit(suite: Suite, quadratic: Array, k: int, layout: BinLayout) -> Array:
    """Return the standard deviation of each bin about a fit of low degree to the nodes.

    The fit is a quadratic if there are two nodes for each of its terms, and else a plane. A bin
    that scatters little by chance would get too much weight, so ln sd is shrunk towards a smooth
    curve along the bins. Bins that have no noise are refused.
    """
    bins = suite.dataset.reduction.bin_names
    with error_prefix("vectors"):
        require_varying(np.ptp(suite.vectors, axis=0), bins)
    basis = low_degree_basis(quadratic, k)
    sd = np.std(suite.vectors - basis @ (basis.T @ suite.vectors), axis=0)

    noiseless_bins = bins[sd < _NOISELESS_FRACTION * suite.vectors.std(axis=0)]
    if len(noiseless_bins):
        raise InputError(
            f"vectors: bins {listing(noiseless_bins)} have no noise, so the suite cannot give the "
            "covariance. Set `noise: 0`, and give `simulations` or a `covariance`."
        )

    dof = len(basis) - basis.shape[1]
    sd[layout.order] = np.exp(SCALES["shrunk"](np.log(sd[layout.order]), dof, layout))
    return sd


def _require_enough_simulations(suite: Suite, n_sims: int, k: int) -> None:
    """Refuse too few simulations, or too few independent differences between realisations.

    They must be enough for k summaries, and must leave `N_FOLDS` for the rough covariance, one for
    each fold of its cross-validation.
    """
    n_needed = k + _N_SPARE_SIMS + N_FOLDS
    if n_sims >= n_needed:
        return
    if suite.realisations is None or suite.has_own_covariance:
        raise InputError(
            f"an emulator of {k} parameters needs at least {n_needed} `simulations`, and there "
            f"are {n_sims}. Add some."
        )
    cause = " All nodes share their seeds." if suite.realisations.are_seeds_shared else ""
    raise InputError(
        f"vectors: the covariance of {k} summaries takes {n_needed} independent differences "
        f"between the realisations of a node, and there are {n_sims}.{cause} Add realisations, or "
        "give `simulations` at one point."
    )


def _n_sims_for_summaries(n_sims: int, k: int) -> int:
    """Return how many simulations give the summaries' covariance, and not the rough one."""
    return min(max(default_n_for_covariance(n_sims), k + _N_SPARE_SIMS), n_sims - N_FOLDS)
