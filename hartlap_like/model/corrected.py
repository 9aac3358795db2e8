"""The density of Gaussian data, corrected for a covariance that comes from simulations.

The *uncorrected χ²* uses the inverse sample covariance as it is. A *form* is ln L as a function of
that χ²: either a Gaussian, −c χ²/2 with a factor c, or a Student-t, −(m/2) ln(1 + χ²/ν). A
*nuisance* is the linear amplitude of a template, which ln L marginalises analytically under a flat
or a Gaussian prior. The *pull* of such a prior is (mean − amplitude) / sd, and zero if it is flat.

An *experiment* is a likelihood of ours, with its data, model and settings. Its `dataset.reduction`
cuts and projects a vector to the p bins that are compared. `dataset.noise` holds the sample
covariance S and any known *extra covariance* E. Under a factor c, the data's covariance is S/c + E.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..stats.forms import Form, Gaussian, StudentT
from ..stats.likelihood import LogLikelihood
from .description import CorrectedDescription
from .likelihood import Prediction
from .nuisances import Nuisance
from .record import LikelihoodRecord

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood

# A Student-t's best amplitudes come from a fixed-point iteration, which usually takes five rounds.
# It ends when the factor on χ² changes by less than the tolerance, as a fraction of itself.
_MAX_ITERATIONS = 30
_FACTOR_TOLERANCE = 1e-10


class CorrectedDensity:
    """The `Density` of an experiment that has one covariance, with its amplitudes integrated out.

    The `varying` part of a prediction is None if all templates are fixed. Otherwise it holds the
    templates of all the amplitudes, with the shape (n_amplitudes, p).

    Attributes
    ----------
    log_likelihood
        The object that works out ln L from a prediction.
    form
        The corrected form of ln L, before any amplitude is marginalised.
    residual_form
        The approximate form of the marginalised ln L, as a function of the squared `residuals`.
    n_residuals
        The length of `residuals`: one for each bin, and one for each amplitude.
    """

    def __init__(self, experiment: "DataLikelihood") -> None:
        """Set up the density, and refuse an experiment that has no ln L."""
        experiment.require_inverse()
        experiment.settings.require_region(experiment.parameter_count)
        dataset = experiment.dataset
        settings = experiment.settings
        self._dataset = dataset
        self._nuisances: Mapping[str, Nuisance] = experiment.nuisances
        self._has_nuisances = bool(experiment.nuisances)

        marginalise: dict[str, dict[str, Any]] = {}
        for name, nuisance in experiment.nuisances.items():
            marginalise[name] = {"prior": nuisance.prior}
            if nuisance.template is not None:
                marginalise[name]["template"] = dataset.reduction(nuisance.template)
        self._fixed_templates = [entry.get("template") for entry in marginalise.values()]
        self.log_likelihood = LogLikelihood(
            dataset.data,
            dataset.covariance,
            correction=settings.correction,
            n_params=experiment.k,
            region_dims=settings.region_dims,
            normalised=settings.normalised,
            extra_covariance=dataset.noise,
            marginalise=marginalise,
        )
        self.form = self.log_likelihood.form
        self._offset = _offset_for_model_noise(experiment)

        # The form of the residuals is approximate. The determinant of templates that vary makes
        # ln L drift slowly from it, and under a Student-t so does an extra covariance or a Gaussian
        # prior. The residuals are scaled so that their squares sum to `_chi2_factor` times χ².
        n_flat = sum(nuisance.prior is None for nuisance in experiment.nuisances.values())
        marginal_form, _ = self.form.integrate_flat_amplitudes(n_flat)
        self.residual_form: Form
        if isinstance(marginal_form, StudentT):
            # A Student-t has no fixed factor, so we take the one that gives calibrated errors for k
            # fitted parameters.
            self._chi2_factor = experiment.chi2_weight(experiment.k)
            scaled_dof = self._chi2_factor * marginal_form.dof
            self.residual_form = StudentT(marginal_form.exponent, scaled_dof)
        else:
            self._chi2_factor = marginal_form.factor
            self.residual_form = Gaussian(1.0)
        self.n_residuals = experiment.p + len(experiment.nuisances)

    def evaluate(self, prediction: Prediction) -> tuple[Any, Any]:
        """Return ln L and the uncorrected χ², as numbers or with one value for each point."""
        mean = prediction.mean
        if not self._has_nuisances and mean.ndim == 1:
            log_like, chi2 = self.log_likelihood.evaluate_vector(mean)
        elif prediction.varying is not None:
            log_like, chi2 = self.log_likelihood.evaluate_with_templates(mean, prediction.varying)
        else:
            log_like, chi2 = self.log_likelihood.evaluate(mean)
        return log_like + self._offset, chi2

    def residuals(self, prediction: Prediction) -> Array:
        """Return the whitened misfit and the pulls of the priors, at the best amplitudes."""
        residuals, design = self._least_squares_problem(prediction, self._chi2_factor)
        if not self._has_nuisances:
            return residuals
        basis = np.linalg.qr(design).Q
        return residuals - basis @ (residuals @ basis)

    def joint_residuals(self, residuals: Array) -> Array:
        """Return `residuals` rescaled, so that their squares add up to −2 ln of L times priors.

        That is the value at the best amplitudes, which has no determinant of the marginalisation.
        """
        if isinstance(self.form, Gaussian):
            return residuals
        misfit, pulls = np.split(residuals, [len(self._dataset.data)])
        sum_of_squares = misfit @ misfit
        minus_two_log_like = -2 * self.form.log_like(sum_of_squares / self._chi2_factor)
        # The tiny number spares a perfect fit the division 0/0.
        rescaling = np.sqrt(minus_two_log_like / (sum_of_squares + 1e-300))
        return np.r_[misfit * rescaling, pulls]

    def best_amplitudes(self, prediction: Prediction) -> Array:
        """Return the amplitudes at which the likelihood times their priors is highest."""
        form = self.form
        if isinstance(form, Gaussian):
            return self._solve_for_amplitudes(prediction, form.factor)
        # A Student-t weighs the data against the priors by how well they are fitted: it acts as a
        # Gaussian with the factor m / (ν + χ²). So we solve for the amplitudes and χ² in turn.
        noise = self._dataset.noise
        factor = self._chi2_factor
        for _ in range(_MAX_ITERATIONS):
            amplitudes = self._solve_for_amplitudes(prediction, factor)
            best_fit = prediction.mean + amplitudes @ self._templates(prediction)
            # This is r/(1 + cλ) for the residual r, in the basis where S is the identity and
            # E = diag(λ). It is the misfit that is left once E has absorbed its part.
            misfit = noise.rotate(self._dataset.data - best_fit) * noise.precisions(factor) / factor
            previous_factor = factor
            factor = form.exponent / (form.dof + float(misfit @ misfit))
            if abs(factor / previous_factor - 1) < _FACTOR_TOLERANCE:
                break
        return amplitudes

    def _solve_for_amplitudes(self, prediction: Prediction, factor: float) -> Array:
        """Return the amplitudes that minimise `factor` times χ², plus the squared pulls."""
        residuals, design = self._least_squares_problem(prediction, factor)
        basis, triangle = np.linalg.qr(design)
        return np.linalg.solve(triangle, residuals @ basis)

    def _least_squares_problem(self, prediction: Prediction, factor: float) -> tuple[Array, Array]:
        """Return r and D, such that the residuals at the amplitudes a are r − D a.

        r has the shape (n_residuals,), and the design matrix D (n_residuals, n_amplitudes). The
        bins are whitened with the inverse sample covariance multiplied by `factor`.
        """
        whiten = self._dataset.noise.metric(factor)
        means, sds = self._prior_means_and_sds
        residuals = np.r_[whiten(self._dataset.data - prediction.mean), means / sds]
        if not self._has_nuisances:
            return residuals, np.empty((len(residuals), 0))
        design = np.vstack([whiten(self._templates(prediction)).T, np.diag(1 / sds)])
        return residuals, design

    def _templates(self, prediction: Prediction) -> Array:
        """Return the cut and projected templates, of shape (n_amplitudes, p)."""
        return np.array(self._fixed_templates) if prediction.varying is None else prediction.varying

    @cached_property
    def _prior_means_and_sds(self) -> Array:
        """The means and the sds of the amplitudes' priors, in two rows. A flat one has 0 and ∞."""
        pairs = [nuisance.prior or (0, np.inf) for nuisance in self._nuisances.values()]
        return np.reshape(pairs, (-1, 2)).T


def _offset_for_model_noise(experiment: "DataLikelihood") -> float:
    """Return −½ ln of the factor by which a model's own noise raises the covariance's determinant.

    With this in ln L, models of different noise can be compared by their evidences. A normalised
    ln L has it already.
    """
    dataset = experiment.dataset
    if not dataset.model_noise or experiment.settings.normalised:
        return 0.0
    variances = dataset.noise.variances  # These are the extra covariance's, in units of the other.
    variances = np.zeros(experiment.p) if variances is None else variances
    return float(np.sum(np.log((1 / (1 + dataset.model_noise) + variances) / (1 + variances))) / 2)


def describe_corrected(experiment: "DataLikelihood") -> CorrectedDescription:
    """Return the description of an experiment whose density is a `CorrectedDensity`."""
    assert isinstance(experiment.density, CorrectedDensity)
    log_likelihood = experiment.density.log_likelihood
    dataset = experiment.dataset
    return CorrectedDescription(
        as_run=_record_of(experiment, log_likelihood),
        settings=experiment.settings,
        parameter_count=experiment.parameter_count,
        form=log_likelihood.form,
        n_sims=dataset.n_sims,
        n_bins=len(dataset.reduction.kept_indices),
        k=log_likelihood.k or 0,
        fitted_names=experiment.fitted_names,
        n_marginalised=len(experiment.nuisances),
        projected=dataset.reduction.projection is not None,
        compression=dataset.reduction.compression,
        resampling=dataset.resampling,
        n_regions=dataset.n_regions,
        known_mean=dataset.known_mean is not None,
        scale=dataset.covariance_scale,
        extra_covariance=dataset.cut_extra_covariance is not None,
        model_noise=dataset.model_noise if experiment.allowance else None,
        noise_fraction=experiment.allowance.noise_fraction if experiment.allowance else 0.0,
    )


def _record_of(experiment: "DataLikelihood", log_likelihood: LogLikelihood) -> LikelihoodRecord:
    """Return what a run must record of an experiment, so that its chain can be reweighted."""
    dataset = experiment.dataset
    settings = experiment.settings

    obstacle = None  # This says why ln L is not a function of the uncorrected χ² alone.
    if dataset.cut_extra_covariance is not None:
        obstacle = "has an extra_covariance"
    elif any(nuisance.prior for nuisance in experiment.nuisances.values()):
        obstacle = "marginalises with Gaussian priors"

    constant = (
        None  # This is what the templates and the model's noise add to ln L, if that does not vary.
    )
    if not experiment.nuisances:
        constant = 0.0
    elif log_likelihood.marginaliser and not experiment.model.templates:
        # This is −½ ln det(TᵀS⁻¹T), for the fixed templates T that have flat priors.
        constant = -log_likelihood.marginaliser.log_volume
    if constant is not None:
        constant += _offset_for_model_noise(experiment)

    return LikelihoodRecord(
        correction=settings.correction,
        n=dataset.n_effective,
        p=experiment.p,
        k=experiment.k,
        region_dims=settings.region_dims,
        n_flat=len(experiment.nuisances),
        constant=constant,
        log_det=dataset.covariance.whiten.log_det if settings.normalised else None,
        obstacle=obstacle,
    )
