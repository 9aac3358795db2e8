"""The corrected log-likelihood of a data vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas

from ..arrays import Array, real_array
from ..errors import InputError, blaming, listing
from .corrections import corrected_form
from .covariance import Covariance
from .forms import StudentT
from .marginal import Marginaliser, as_prior
from .screening import require_finite


class LogLikelihood:
    """ln L of a prediction, corrected for the noise of the covariance.

    Args:
        data: the measured vector.
        covariance: its uncorrected covariance.
        correction: the name of a correction; see docs/corrections.md.
        n_params: k, the number of fitted parameters, marginalised ones included.
        region_dims: the number of parameters in the regions that "matched" makes exact.
        normalised: make L a probability density of the data.
        marginalise: `{name: {"template": vector, "prior": (mean, sd)}}`, for amplitudes to
            integrate out. Without a prior, it is flat. Without a template, pass one to each call.

    >>> covariance = Covariance.from_matrix([[1.0, 0.0], [0.0, 4.0]], n_sims=9)
    >>> LogLikelihood([1.0, 2.0], covariance)([0.0, 0.0])
    -0.625
    """

    def __init__(
        self,
        data: ArrayLike,
        covariance: Covariance,
        *,
        correction: str = "hartlap",
        n_params: int | None = None,
        region_dims: int = 1,
        normalised: bool = False,
        marginalise: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        if not isinstance(covariance, Covariance):
            raise InputError(
                "covariance must be a Covariance, which knows its number of simulations. Use "
                "Covariance.from_matrix(matrix, n_sims=n) or Covariance.from_simulations(table)."
            )
        p = covariance.n_bins
        self._bins = covariance.bins
        self._data = self._vector("data", data)
        self.form = corrected_form(correction, covariance.n_effective, p, n_params, region_dims)
        self._whiten = covariance.whiten
        self._constant = self.form.log_norm(p) - self._whiten.log_det / 2 if normalised else 0.0

        nuisances = marginalise or {}
        if any(set(entry) - {"template", "prior"} for entry in nuisances.values()):
            raise InputError("marginalise: an entry takes only 'template' and 'prior'.")
        if isinstance(self.form, StudentT) and self.form.exponent <= len(nuisances):
            raise InputError(
                f"marginalise: {len(nuisances)} amplitudes are too many for a {self.form}. Count "
                "them in n_params, or add simulations."
            )
        self._priors = {name: as_prior(name, e.get("prior")) for name, e in nuisances.items()}
        self._templates = {n: e["template"] for n, e in nuisances.items() if "template" in e}
        all_given = nuisances and len(self._templates) == len(nuisances)
        self._marginaliser = self._prepare({}) if all_given else None

    def __str__(self) -> str:
        return str(self.form)

    def __call__(
        self, prediction: ArrayLike, templates: Mapping[str, ArrayLike] | None = None
    ) -> Any:
        """ln L of one prediction, or of each row of a table of them."""
        return self.evaluate(prediction, templates)[0]

    def evaluate(
        self, prediction: ArrayLike, templates: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Any, Any]:
        """ln L and the uncorrected χ². `templates` are those that depend on the parameters."""
        model = real_array("the prediction", prediction)
        if np.ma.is_masked(prediction):
            raise InputError("the prediction has masked bins. Cut them, from the data too.")
        if model.shape[-1:] != self._data.shape or model.ndim > 2:
            raise InputError(
                f"the prediction has shape {model.shape}, and the data have {len(self._data)} bins."
            )
        if self._priors or templates:
            fixed = None if templates else self._marginaliser
            marginaliser = fixed or self._prepare(templates or {})
            require_finite(model, self._bins)
            log_like, chi2 = marginaliser(self.form, self._whiten(self._data - model))
            return log_like + self._constant, chi2
        if model.ndim == 1:
            return self.of_vector(model)
        white = self._whiten(self._data - model)
        chi2 = np.einsum("ij,ij->i", white, white)
        return self.form.log_like(chi2) + self._constant, chi2

    def of_vector(self, model: Array) -> tuple[float, float]:
        """`evaluate` for one vector of the right length, with nothing to marginalise."""
        white = self._whiten.vector(self._data - model)
        chi2 = blas.ddot(white, white)
        return self.form.log_like(chi2) + self._constant, chi2

    def _prepare(self, varying: Mapping[str, ArrayLike]) -> Marginaliser:
        templates = {**self._templates, **varying}
        if odd := set(templates) ^ set(self._priors):
            raise InputError(
                f"marginalise: an amplitude needs an entry and a template; {listing(sorted(odd))} "
                "has only one of the two."
            )
        rows = [self._vector(f"template '{name}'", templates[name]) for name in self._priors]
        return Marginaliser.of(self._whiten(np.array(rows)), self._priors)

    def _vector(self, what: str, values: ArrayLike) -> Array:
        vector = real_array(what, values).copy()
        with blaming(what):
            if vector.shape != self._bins.shape:
                raise InputError(
                    f"its shape is {vector.shape}, and the covariance has {len(self._bins)} bins."
                )
            require_finite(vector, self._bins)
        return vector
