"""The corrected log-likelihood of a data vector."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas

from ..arrays import Array, real, real_array
from ..errors import InputError, blaming, listing
from .corrections import corrected_form
from .counting import ParameterCount
from .covariance import Covariance
from .marginal import Marginaliser, VaryingMarginaliser, as_prior
from .noise import Noise, checked_extra
from .scale_mixture import ScaleMixture
from .screening import require_finite


class LogLikelihood:
    """The corrected log-likelihood of a data vector, as a function of the prediction.

    This is for frameworks that bring their own model and parameters. The covariance is factorised
    once, when the object is made.

    Parameters
    ----------
    data : array_like
        The measured vector, cut and projected as the covariance was.
    covariance : Covariance
        Its uncorrected covariance.
    correction : str, default "hartlap"
        The name of a correction, as for `Experiment`.
    n_params : float, optional
        The number k of fitted parameters, including marginalised ones. Every correction except
        "none", "hartlap" and "sellentin_heavens" requires it.
    region_dims : int, default 1
        The number of parameters in the regions that "matched" calibrates.
    normalised : bool, default False
        Include the constant that makes the likelihood a probability density of the data.
    marginalise : dict, optional
        Linear amplitudes to integrate out, as `{name: {"template": vector, "prior": (mean, sd)}}`.
        An amplitude without "prior" has a flat one. For an amplitude without "template", pass the
        template to each call.
    extra_covariance : array_like, optional
        A matrix, or a vector of variances, that is known exactly. It is added to the corrected
        covariance.

    See Also
    --------
    Experiment : The same likelihood, with files, cuts, a model and priors.

    Examples
    --------
    >>> import hartlap_like as hl
    >>> covariance = hl.Covariance.from_matrix([[1.0, 0.0], [0.0, 4.0]], n_sims=9)
    >>> hl.LogLikelihood([1.0, 2.0], covariance)([0.0, 0.0])
    -0.625
    """

    def __init__(
        self,
        data: ArrayLike,
        covariance: Covariance,
        *,
        correction: str = "hartlap",
        n_params: float | None = None,
        region_dims: int = 1,
        normalised: bool = False,
        marginalise: Mapping[str, Mapping[str, Any]] | None = None,
        extra_covariance: ArrayLike | Noise | None = None,
    ) -> None:
        if not isinstance(covariance, Covariance):
            raise InputError(
                "covariance must be a Covariance, which knows its number of simulations. Use "
                "Covariance.from_matrix(matrix, n_sims=n) or Covariance.from_simulations(table)."
            )
        p = covariance.n_bins
        self._axis = real("data", data).axis.or_else(covariance.axis)
        with blaming("covariance"):
            covariance = covariance.conformed(self._axis)
        self._bins = covariance.bins
        self._data = self._vector("data", data)
        n = covariance.n_effective
        self.form = corrected_form(correction, n, p, n_params, region_dims)
        self._whiten = covariance.whiten
        if isinstance(extra_covariance, Noise):  # an experiment's, which is checked already
            self.noise = extra_covariance
        elif extra_covariance is None:
            self.noise = Noise(self._whiten)
        else:
            with blaming("extra_covariance"):
                extra = self._axis.conformed_matrix(*real("it", extra_covariance))
                self.noise = Noise.of(self._whiten, checked_extra(extra, self._bins))
        self.k = n_params
        self._constant, self._mixture, self._modes = 0.0, None, np.empty((0, p))
        if (variances := self.noise.variances) is not None:
            if n is not None and n_params is not None:
                self.k = ParameterCount(n, p, 0, n_params).k(variances)
                self.form = corrected_form(correction, n, p, self.k, region_dims)
            self._mixture, self._shrinkage = ScaleMixture(self.form, variances), 1 / (1 + variances)
            self._constant = -self._mixture(0.0, np.zeros(p))  # a perfect fit still has ln L = 0
            if marginalise:
                basis = self.noise.rotate(covariance.matrix).T @ self._whiten.matrix.T
                self._modes = (np.sqrt(variances)[:, None] * basis)[variances > 1e-13]
        if normalised:
            self._constant = self.form.log_norm(p) - self._whiten.log_det / 2

        nuisances = marginalise or {}
        if any(set(entry) - {"template", "prior"} for entry in nuisances.values()):
            raise InputError("marginalise: an entry takes only 'template' and 'prior'.")
        self._priors = {name: as_prior(name, e.get("prior")) for name, e in nuisances.items()}
        self.form.over_flat(list(self._priors.values()).count(None))  # may refuse
        self._templates = {n: e["template"] for n, e in nuisances.items() if "template" in e}
        all_given = nuisances and len(self._templates) == len(nuisances)
        self.marginaliser = self._prepare({}) if all_given else None

    def __str__(self) -> str:
        return str(self.form)

    def __call__(
        self, prediction: ArrayLike, templates: Mapping[str, ArrayLike] | None = None
    ) -> Any:
        """Evaluate the log-likelihood.

        Parameters
        ----------
        prediction : array_like
            A vector of the data's length, or a table with one such vector per row. Labels and units
            are matched to those of the data, and NaN is refused.
        templates : dict, optional
            The templates of `marginalise` that depend on the parameters, by name.

        Returns
        -------
        float or ndarray
            The value of ln L, or an array with one value per row.
        """
        return self.evaluate(prediction, templates)[0]

    def evaluate(
        self, prediction: ArrayLike, templates: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Any, Any]:
        """Evaluate the log-likelihood and the uncorrected χ².

        Parameters
        ----------
        prediction : array_like
            A vector of the data's length, or a table with one such vector per row. Labels and units
            are matched to those of the data, and NaN is refused.
        templates : dict, optional
            The templates of `marginalise` that depend on the parameters, by name.

        Returns
        -------
        log_like : float or ndarray
            The value of ln L, or an array with one value per row.
        chi2 : float or ndarray
            The χ² under the sample covariance, with no correction.
        """
        model = real_array("the prediction", prediction, self._axis)
        if np.ma.is_masked(prediction):
            raise InputError("the prediction has masked bins. Cut them, from the data too.")
        if model.shape[-1:] != self._data.shape or model.ndim > 2:
            raise InputError(
                f"the prediction has shape {model.shape}, and the data have {len(self._data)} bins."
            )
        if not np.isfinite(model).all():
            with blaming("the prediction is not finite"):
                require_finite(model, self._bins)
        if self._priors or templates:
            fixed = None if templates else self.marginaliser
            marginaliser = fixed or self._prepare(templates or {})
            log_like, chi2 = marginaliser(self._whiten(self._data - model))
            return log_like + self._constant, chi2
        if model.ndim == 1:
            return self.of_vector(model)
        if self._mixture is not None:
            return self._widened(self._mixture, model)
        white = self._whiten(self._data - model)
        chi2 = np.einsum("ij,ij->i", white, white)
        return self.form.log_like(chi2) + self._constant, chi2

    def of_vector(self, model: Array) -> tuple[float, float]:
        """`evaluate` for one vector of the right length, with nothing to marginalise."""
        if self._mixture is not None:
            return self._widened(self._mixture, model)
        white = self._whiten.vector(self._data - model)
        chi2 = blas.ddot(white, white)
        return self.form.log_like(chi2) + self._constant, chi2

    def of_templates(self, model: Array, templates: Array) -> tuple[float, float]:
        """`evaluate` for one finite vector, and a finite row of `templates` for each amplitude."""
        white = self._whiten(np.concatenate([[self._data - model], templates]))
        values: Any = None if len(self._modes) else self._varying_marginaliser(white)
        if values is None:
            values = Marginaliser.of(self.form, white[1:], self._priors, self._modes)(white[0])
        return values[0] + self._constant, values[1]

    @cached_property
    def _varying_marginaliser(self) -> VaryingMarginaliser:
        return VaryingMarginaliser(self.form, self._priors)

    def _widened(self, mixture: ScaleMixture, model: Array) -> tuple[Any, Any]:
        """With an extra covariance E, χ² is that under S + E."""
        squares = self.noise.rotate(self._data - model)
        squares *= squares
        floor = 0.0 if model.ndim == 1 else np.zeros(len(model))
        return mixture(floor, squares) + self._constant, squares @ self._shrinkage

    def _prepare(self, varying: Mapping[str, ArrayLike]) -> Marginaliser:
        templates = {**self._templates, **varying}
        if odd := set(templates) ^ set(self._priors):
            raise InputError(
                f"marginalise: an amplitude needs an entry and a template; {listing(sorted(odd))} "
                "has only one of the two."
            )
        rows = [self._vector(f"template '{name}'", templates[name]) for name in self._priors]
        return Marginaliser.of(self.form, self._whiten(np.array(rows)), self._priors, self._modes)

    def _vector(self, what: str, values: ArrayLike) -> Array:
        vector = real_array(what, values, self._axis).copy()
        with blaming(what):
            if vector.shape != self._bins.shape:
                raise InputError(
                    f"its shape is {vector.shape}, and the covariance has {len(self._bins)} bins."
                )
            require_finite(vector, self._bins)
        return vector
