"""The Fisher matrices of a posterior at its fiducial point, and the errors that they give.

A forecast has three errors for each parameter. The "usual" one has Hartlap's factor, and takes the
derivatives as exact. The "debiased" one estimates what the true covariance and derivatives would
give. The "attained" one is the scatter of a calibrated analysis that has only these simulations.

Two kinds of noise in the derivatives pass for information. A simulated derivative is a mean over
"seeds", each of which gives one finite difference, and has their sampling noise. A computed
derivative has the model's numerical noise. The formulas are in `stats/fisher.py`.

An *experiment* is a likelihood whose data set and model are known here, and its *part* is its term
in the Fisher matrix. An *external* likelihood gives only its value. To *compress* an experiment is
to replace its bins by a few linear summaries. A *root* of a matrix F is any R with RᵀR = F.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, error_prefix, format_point, listing
from ...model.posterior import Posterior
from ...stats.directions import principal_directions
from ...stats.fisher import FisherForecast
from ...stats.gaussian import stacked_roots
from ..common import fitter_with_progress
from .fiducial import choose_fiducial, with_invertible_covariance
from .parts import ExperimentParts, experiment_parts, mixing_matrix, require_usable

# The ratio of false to true information at which a forecast has safely converged.
_SAFE_NOISE_TO_SIGNAL = 0.25
# A derivative needs more seeds if it causes this share of the noise along some noisy direction.
_MIN_SHARE_AT_FAULT = 0.1
# Numerical noise may take this share of a variance, which is a twentieth of an error.
_MAX_NUMERICAL_SHARE = 0.1
# A variance that loses less than this share has nothing to do with the numerical noise.
_NEGLIGIBLE_NUMERICAL_SHARE = 1e-3
# A parameter is degenerate if more than this share of it lies along directions of no information.
_DEGENERATE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """The forecast errors of a set of parameters.

    Attributes
    ----------
    covariance : ndarray of shape (n_params, n_params)
        The debiased covariance.
    bounds : ndarray of shape (2, n_params)
        The lower and the upper limit of each debiased error, at 95%.
    usual_covariance : ndarray of shape (n_params, n_params), or None
        None if an experiment was compressed or is not Gaussian.
    attained_sd : ndarray of shape (n_params,)
        The attained errors.
    is_converged : ndarray of bool, of shape (n_params,)
        Whether the error itself can be trusted, and not only its bounds.
    has_numerical_noise : ndarray of bool, of shape (n_params,)
        Whether the model's numerical noise may have made the error too small.
    """

    covariance: Array
    bounds: Array
    usual_covariance: Array | None
    attained_sd: Array
    is_converged: Mask
    has_numerical_noise: Mask

    def entry(self, index: int) -> dict[str, Any]:
        """Return the keys of the JSON for one parameter."""
        usual = self.usual_covariance
        return {
            "sd": np.sqrt(self.covariance[index, index]),
            "sd_low": self.bounds[0, index],
            "sd_high": self.bounds[1, index],
            "usual_sd": None if usual is None else np.sqrt(usual[index, index]),
            "attained_sd": self.attained_sd[index],
            "converged": bool(self.is_converged[index]),
        }


class SeedShortage(NamedTuple):
    """A simulated derivative that has too few seeds for the forecast to converge."""

    label: str  # its parameter, after the experiment's name if there are several experiments
    n_seeds: int  # how many it has
    n_seeds_needed: int  # about how many it needs


@dataclass(frozen=True, eq=False)
class FisherAnalysis:
    """A posterior's Fisher matrices at its fiducial point.

    Attributes
    ----------
    posterior : Posterior
        The experiments, priors and external likelihoods.
    point : ndarray of shape (n_params,)
        The fiducial point.
    parts : dict
        Each experiment's part in three versions, by name: `actual` with the simulations that there
        are, `uncompressed` with all its bins, and `planned` with the simulations that are planned.
    fisher : FisherForecast
        The matrices that give the errors. An experiment with too few simulations for its bins is
        compressed in them.
    uncompressed_fisher : FisherForecast
        The matrices of all the bins, which say whether the information is mostly noise. It is
        `fisher` itself if nothing was compressed.
    numerical_noise_root : ndarray of shape (n_rows, n_params)
        A matrix R, where RᵀR is about what numerical noise adds to the Fisher matrix.
    notes : list of str
        Sentences for the printed report.
    """

    posterior: Posterior
    point: Array
    parts: Mapping[str, ExperimentParts]
    fisher: FisherForecast
    uncompressed_fisher: FisherForecast
    numerical_noise_root: Array
    notes: Sequence[str]

    @classmethod
    def from_posterior(
        cls,
        posterior: Posterior,
        fiducial_values: Mapping[int, float],
        n_sims_planned: int | None,
        max_calls: int | None,
    ) -> "FisherAnalysis":
        """Choose the fiducial point, take the derivatives there, and build the Fisher matrices.

        Parameters
        ----------
        posterior : Posterior
            The analysis to forecast.
        fiducial_values : dict
            The user's values of some parameters, by index.
        n_sims_planned : int or None
            The number of simulations for the attained errors. None means as many as there are.
        max_calls : int or None
            The budget of model calls for the fit that finds the fiducial point.
        """
        if not posterior.experiments:
            raise InputError("the input has no hartlap_like.HartlapLikelihood. Add one.")
        for name, experiment in posterior.experiments.items():
            with error_prefix(name):
                require_usable(experiment)
        # A forecast takes the noise out of the derivatives itself.
        as_exact = {
            name: experiment.as_measured().with_parts(model_noise=None)
            for name, experiment in posterior.experiments.items()
            if experiment.model_noise
        }
        posterior = posterior.with_experiments(as_exact)
        with fitter_with_progress(posterior.forward, posterior.sd, max_calls) as fitter:
            fiducial = choose_fiducial(posterior, fitter, fiducial_values)
            precise = fitter.precise_tangent(fiducial.point)
        point = fiducial.point
        parts = _parts_by_experiment(posterior, point, precise.tangent.derivatives, n_sims_planned)

        # Priors with a peak, and external likelihoods, add their information as Gaussians.
        prior = posterior.forward.prior
        is_peaked = prior.is_peaked
        other_root = stacked_roots([prior.as_gaussian(is_peaked), *fiducial.external])
        notes = list(fiducial.notes)
        approximated = np.array(prior.names)[is_peaked & ~prior.is_gaussian].tolist()
        if approximated:
            notes.append(
                f"The priors of {listing(approximated)} count as Gaussians of their 68% width."
            )
        notes += [f"For {name}, {part.note}" for name, part in parts.items() if part.note]

        fisher = FisherForecast([part.actual for part in parts.values()], other_root)
        _require_no_degeneracy(fisher, prior.values_by_name(point))
        uncompressed_fisher = fisher
        if any(part.is_compressed for part in parts.values()):
            uncompressed_fisher = FisherForecast(
                [part.uncompressed for part in parts.values()], other_root
            )
        noise_root = _numerical_noise_root(posterior, precise.errors)
        return cls(posterior, point, parts, fisher, uncompressed_fisher, noise_root, notes)

    @property
    def planned_fisher(self) -> FisherForecast:
        """The Fisher matrices of the analysis that the user plans, with its own compression."""
        if all(part.planned is part.actual for part in self.parts.values()):
            return self.fisher
        return FisherForecast(
            [part.planned for part in self.parts.values()], self.fisher.external_root
        )

    @property
    def compressed_names(self) -> list[str]:
        """The experiments that had too few simulations for their bins, and were compressed."""
        return [name for name, part in self.parts.items() if part.is_compressed]

    @property
    def non_gaussian_names(self) -> list[str]:
        """The experiments, such as emulators, whose noise is not Gaussian with one covariance."""
        experiments = self.posterior.experiments
        return [name for name, experiment in experiments.items() if not experiment.is_gaussian]

    @property
    def is_mostly_noise(self) -> bool:
        """Whether, along some direction, the usual information is largely the seeds' noise."""
        return self.uncompressed_fisher.is_mostly_noise or self.fisher.is_mostly_noise

    def errors(self, basis: Array | None = None) -> ForecastErrors:
        """Return the errors of the parameters θ, or of the parameters φ for which θ = `basis` φ."""
        fisher = self.fisher
        planned_fisher = self.planned_fisher
        noise_root = self.numerical_noise_root
        if basis is not None:
            fisher = fisher.in_basis(basis)
            planned_fisher = planned_fisher.in_basis(basis)
            noise_root = noise_root @ basis

        is_gaussian = not self.non_gaussian_names
        uses_all_bins = is_gaussian and not self.compressed_names
        bounds = fisher.error_limits.copy()
        if not uses_all_bins:  # What the bins hold beyond the summaries is unknown.
            bounds[0] = 0
        if not is_gaussian:
            bounds[1] = np.inf
        # Each debiased error is moved within its bounds, and the correlations stay as they are.
        unclipped_sd = np.sqrt(fisher.covariance.diagonal())
        sd = unclipped_sd.clip(*bounds)
        rescaling = sd / unclipped_sd

        attained_sd = planned_fisher.attained_sd(
            [part.n_sims_planned for part in self.parts.values()]
        )
        if self.is_mostly_noise:
            attained_sd = np.maximum(attained_sd, sd)
        has_seed_noise = self.is_mostly_noise & fisher.is_affected_by_noise
        has_numerical_noise = _shrunk_by_numerical_noise(noise_root, fisher.covariance)
        bounds[1, has_numerical_noise] = np.inf
        return ForecastErrors(
            covariance=fisher.covariance * np.outer(rescaling, rescaling),
            bounds=bounds,
            usual_covariance=fisher.hartlap_covariance if uses_all_bins else None,
            attained_sd=attained_sd,
            is_converged=~has_seed_noise & ~has_numerical_noise & is_gaussian,
            has_numerical_noise=has_numerical_noise,
        )

    def seed_shortages(self) -> list[SeedShortage]:
        """Return the derivatives that keep the forecast from converging, with the seeds they need.

        The noise in the information falls as 1 / n_seeds. So a derivative needs as many times more
        seeds as the ratio of noise to signal is too high, along the worst direction for which it is
        at fault. That number is rounded to two digits.
        """
        # The noise shares f and directions v solve N v = f F v, where N is the seeds' noise in the
        # Fisher matrix F. The signal shares are 1 − f, with a floor where f is large.
        noise_shares, directions = self.uncompressed_fisher.noise_fractions
        signal_shares = self.uncompressed_fisher.signal_fractions
        if not self.uncompressed_fisher.is_mostly_noise:
            return []
        noisy = np.flatnonzero(noise_shares > _SAFE_NOISE_TO_SIGNAL * signal_shares)

        n_seeds = {}
        noise_by_label = {}  # each derivative's noise along each of the noisy directions
        for (name, experiment), part in zip(
            self.posterior.experiments.items(), self.uncompressed_fisher.parts, strict=True
        ):
            # These are the model's simulated derivatives, or None if it has none.
            slopes = experiment.model.noisy_slopes
            if part.seeds and slopes:
                noise = (directions[:, noisy].T @ part.mixing) ** 2 * part.seeds.noise.diagonal()
                prefix = f"{name}." if len(self.parts) > 1 else ""
                for index, param in enumerate(slopes.differences.names):
                    n_seeds[prefix + param] = part.seeds.n_seeds[index]
                    noise_by_label[prefix + param] = noise[:, index]

        total_noise = np.sum(list(noise_by_label.values()), axis=0)
        shortages = []
        for label, noise in noise_by_label.items():
            is_at_fault = noise >= min(_MIN_SHARE_AT_FAULT, 1 / len(noise_by_label)) * total_noise
            if is_at_fault.any():
                worst_ratio = np.max((noise_shares / signal_shares)[noisy][is_at_fault])
                n_needed = n_seeds[label] * worst_ratio / _SAFE_NOISE_TO_SIGNAL
                shortages.append(SeedShortage(label, n_seeds[label], int(float(f"{n_needed:.2g}"))))
        return shortages


def _parts_by_experiment(
    posterior: Posterior, point: Array, derivatives: Array, n_sims_planned: int | None
) -> dict[str, ExperimentParts]:
    """Return each experiment's parts of the Fisher matrices at a point.

    `derivatives` has the shape (n_params, n_bins), with the bins of all experiments end to end.
    """
    parts = {}
    for name, experiment in posterior.experiments.items():
        indices = posterior.parameter_indices[name][: len(experiment.params)]
        # The mixing matrix is ∂φ/∂θ, for the parameters φ that the simulations varied. It gets a
        # row for every θ of the posterior, which is zero unless this experiment's model takes θ.
        mixing = np.eye(len(point))[:, indices] @ mixing_matrix(experiment, point[indices])
        # An emulator's covariance varies with the parameters, so take that at the point.
        local_experiment = experiment.model.with_covariance_at(experiment, point[indices])
        with error_prefix(name):
            parts[name] = experiment_parts(
                local_experiment, derivatives[:, posterior.bin_slices[name]], mixing, n_sims_planned
            )
    return parts


def _numerical_noise_root(posterior: Posterior, derivative_errors: Array) -> Array:
    """Return the whitened numerical errors of the derivatives, with one column for each parameter.

    `derivative_errors` has the shape (n_params, n_bins). If all are zero, the result has no rows.
    """
    blocks = [np.empty((0, len(derivative_errors)))]
    if derivative_errors.any():
        for name, experiment in posterior.experiments.items():
            whiten = with_invertible_covariance(experiment).dataset.noise.metric()
            blocks.append(whiten(derivative_errors[:, posterior.bin_slices[name]]).T)
    return np.vstack(blocks)


def _shrunk_by_numerical_noise(noise_root: Array, covariance: Array) -> Mask:
    """Return for each parameter whether numerical noise may have made its error too small.

    To first order, false information RᵀR takes C RᵀR C from the covariance C. Once it has broken a
    degeneracy, it hides how much the other parameters had to do with that. So if any variance has
    lost too large a share, all that have lost more than a negligible share are marked.
    """
    lost_shares = np.sum((noise_root @ covariance) ** 2, axis=0) / covariance.diagonal()
    return (lost_shares > _NEGLIGIBLE_NUMERICAL_SHARE) & (lost_shares.max() > _MAX_NUMERICAL_SHARE)


def _require_no_degeneracy(fisher: FisherForecast, point: Mapping[str, float]) -> None:
    """Refuse a singular Fisher matrix, and name the parameters that it does not determine."""
    white_derivatives = np.hstack(
        [fisher.external_root.T, *(part.derivatives for part in fisher.parts)]
    )
    _, unmeasured_shares = principal_directions(white_derivatives)
    names = np.array(list(point))[unmeasured_shares > _DEGENERATE_SHARE].tolist()
    if names:
        cause = (
            "are degenerate: the data cannot tell them apart" if len(names) > 1 else "has no effect"
        )
        raise InputError(
            f"{listing(names, 40)} {cause} at {format_point(point, 5)}. Fix one, give one a "
            "Gaussian prior, or choose another --fiducial."
        )
