"""The noise of the data: roughly in the bins, to choose summaries with, and then in those."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, blaming, listing
from ..io.dataset import Dataset
from ..io.suite import Suite
from ..stats.counting import typical_weight
from ..stats.covariance import Covariance
from ..stats.rough import structured, usual_split
from ..stats.rough.averaging import FEWEST
from ..stats.rough.candidates import SCALES
from ..stats.rough.layout import Layout
from ..stats.whitening import require_varying
from .summaries import low_degree_basis, span_of

_SPARE = 3  # simulations beyond the summaries, which give their Student-t a variance


@dataclass(frozen=True, eq=False)
class DataNoise:
    """What is known of it before there are summaries.

    Attributes:
        rough: a covariance of the kept bins, without the `extra` one.
        dataset: gives the covariance of any summaries. It is None if the suite alone does.
        shared: `rough` is that data set's own covariance.
        extra: known exactly, with the amplitudes that have Gaussian priors.
        free: the templates of the amplitudes that have flat ones.
    """

    rough: Array
    dataset: Dataset | None
    shared: bool
    extra: Array | None
    free: Array

    @classmethod
    def of(
        cls, suite: Suite, quadratic: Array, k: int, extra: Array | None, free: Array
    ) -> "DataNoise":
        """`quadratic` has the nodes' terms up to the second degree in their k parameters."""
        dataset, bins = suite.dataset, suite.dataset.reduction.bins
        x = None if dataset.x is None else dataset.reduction.cut(dataset.x)
        layout = Layout.of(dataset.blocks, x)
        if suite.is_alone:
            with blaming("vectors"):
                require_varying(np.ptp(suite.vectors, axis=0), bins)
            basis = low_degree_basis(quadratic, k)
            sd = np.std(suite.vectors - basis @ (basis.T @ suite.vectors), axis=0)
            if len(exact := bins[sd < 1e-8 * suite.vectors.std(axis=0)]):
                raise InputError(
                    f"vectors: bins {listing(exact)} have no noise, so the suite cannot give the "
                    "covariance. Set `noise: 0`, and give `simulations` or a `covariance`."
                )
            # A bin that scatters little by chance would get too much weight.
            dof, order = len(basis) - basis.shape[1], layout.order
            sd[order] = np.exp(SCALES["shrunk"](np.log(sd[order]), dof, layout))
            return cls(np.diag(sd**2), None, False, extra, free)
        if not dataset.can_split:
            return cls(dataset.factorised_covariance().matrix, dataset, True, extra, free)
        simulations = dataset.scaled_simulations
        assert simulations is not None
        if (n := len(simulations)) < (needed := k + _SPARE + FEWEST):
            raise InputError(
                f"an emulator of {k} parameters needs at least {needed} `simulations`, and there "
                f"are {n}. Add some."
            )
        kept = min(max(usual_split(n), k + _SPARE), n - FEWEST)
        slopes = linalg.lstsq(quadratic[:, : k + 1], suite.vectors)[0][1:]
        with blaming(dataset.origin):
            rough = structured(simulations[kept:], slopes, layout, bins)[0]
        return cls(rough.matrix, dataset.first(kept), False, extra, free)

    @property
    def most_summaries(self) -> int:
        """For which it has a covariance."""
        n = None if self.dataset is None or self.shared else self.dataset.n_sims
        return min(len(self.rough) - len(self.free), n - _SPARE if n else len(self.rough))

    def whitening(self) -> Array:
        """Rows of bins times this matrix have unit noise, and nothing of the `free` templates."""
        total = self.rough if self.extra is None else self.rough + self.extra
        matrix = Covariance(total, None, np.arange(len(total))).whiten.matrix.T
        if not len(self.free):
            return matrix
        if self.most_summaries < 1:
            raise InputError("marginalise: the flat amplitudes leave no bin. Give them priors.")
        white = self.free @ matrix
        basis = span_of((white / np.linalg.norm(white, axis=1, keepdims=True).clip(1e-300)).T)
        return matrix - matrix @ basis @ basis.T

    def of_summaries(self, weights: Array, k: int) -> Covariance | None:
        """Without the `extra` one, for k that are fitted; None if the suite alone gives it.

        A matrix that has chosen the weights understates their noise, as it does a best fit's.
        """
        if self.dataset is None:
            return None
        found = self.dataset.projected(weights).covariance
        if not self.shared or (n := self.dataset.n_effective) is None:
            return found
        p = len(weights)
        return replace(found.scaled(1 / typical_weight(n, p, k)), dof=n - p + k - 1)
