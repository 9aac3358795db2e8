"""Put the noise of a model that comes from simulations into its likelihood.

Such a model is linear: a *centre*, plus one *vector* for each parameter or marginalised amplitude,
times its *coefficient*. A vector is noisy if it is the mean of the simulations, or a derivative
that is a mean over seeds. That has two effects, which docs/methods/model.md derives:

- The square of the noise looks like information, which pulls a fit towards the centre. So the
  vectors are shrunk by the *fraction* of their information that is noise.
- The prediction is noisy, and more so at larger coefficients. So the covariance grows by the
  prediction's variance at the best fit.

The result is a likelihood of one covariance, to which every correction and study applies. The
likelihood *as measured* is the one without these changes. In arrays, the centre comes first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ..arrays import Array, Mask
from ..errors import InputError, listing
from ..findings import Finding
from ..io.dataset import Dataset
from ..stats.noise import Metric
from ..stats.seeds import noise_fractions, signal_fractions
from .nuisances import Nuisance

if TYPE_CHECKING:
    from .data_likelihood import DataLikelihood
    from .models import Model, SomeLikelihood

# The noise is left out if it changes no variance by this fraction, and moves neither the best fit
# nor χ² by this many of their standard deviations.
_NEGLIGIBLE_VARIANCE = 0.05
_NEGLIGIBLE_SHIFT = 0.1
# Noise that is spread evenly over the bins is taken to gather along a parameter at most this often.
_FALSE_ALARM_RATE = 0.01
# Beyond this fraction of noise in the information, the signal is too poorly known to rely on.
_MAX_NOISE_FRACTION = 0.6
# A finding names the parameters that give more than this part of the noisiest direction's noise.
_MIN_NAMED_CONTRIBUTION = 0.1
# A guess at an amplitude is reported if it adds this fraction to the variance.
_NOTICEABLE_GUESS = 0.1


class LinearTerms(NamedTuple):
    """What a model says of the vectors that it is made of.

    Attributes
    ----------
    origin
        For each parameter in which the model is linear, the value at which its coefficient is zero.
    holds_mean
        Whether the centre, and then each parameter's vector, is the mean of the simulations.
    modes
        Independent parts of any other noise in those, (n_modes, 1 + n_params, n_kept).
    centre_loadings
        The covariance of each parameter's vector with that mean, over the vector's own variance.
    """

    origin: Mapping[str, float]
    holds_mean: Sequence[bool]
    modes: Array | None = None
    centre_loadings: Array | None = None


class Allowance(NamedTuple):
    """The change that a likelihood's model has had for its noise.

    Attributes
    ----------
    measured_model, measured_nuisances
        The model and the marginalised amplitudes as they were measured.
    noise_fraction
        The largest fraction of the information that is noise, along any direction.
    noisy_names
        The parameters that make up that direction.
    """

    measured_model: "Model"
    measured_nuisances: Mapping[str, Nuisance]
    noise_fraction: float
    noisy_names: Sequence[str]


@dataclass(frozen=True, eq=False)
class ModelNoise:
    """The noise of the vectors of one likelihood.

    Attributes
    ----------
    origin
        The model's linear parameters, as in `LinearTerms`. It is None if the model is not linear.
    amplitude_names
        The marginalised amplitudes that have fixed templates. Their vectors come last.
    whiten
        The map from the kept bins to a space in which the data have unit noise.
    inflation
        The variance that such noise really has there, since the covariance is an estimate.
    white_modes
        The whitened `modes`, (n_modes, n_vectors, n_white).
    seed_products, mean_products
        The expected products of the whitened noise of each two vectors, (n_vectors, n_vectors). The
        second is the part that the simulations' mean has in them.
    compressed_vectors
        The vectors by which any compression chose its summaries. They fix the noise fractions.
    """

    origin: Mapping[str, float] | None
    amplitude_names: Sequence[str]
    whiten: Metric
    inflation: float
    white_modes: Array
    seed_products: Array
    mean_products: Array
    compressed_vectors: Array | None = None

    @classmethod
    def from_likelihood(cls, likelihood: "DataLikelihood", dataset: Dataset) -> "ModelNoise":
        """Measure the noise of a likelihood's vectors, in a data set without any compression."""
        terms = likelihood.model.linear_terms
        nuisances = {
            name: nuisance
            for name, nuisance in likelihood.nuisances.items()
            if nuisance.template is not None
        }
        holds_mean = list(terms.holds_mean) if terms else [bool(likelihood.model.n_averaged)]
        holds_mean += [bool(nuisance.n_averaged) for nuisance in nuisances.values()]
        n_vectors = len(holds_mean)

        whiten, inflation = _whitening(dataset)
        n_white = dataset.reduction.reduced_length
        white_modes = np.zeros((0, n_vectors, n_white))
        if terms and terms.modes is not None:
            n_modes, n_own, n_kept = terms.modes.shape
            own_modes = whiten(terms.modes.reshape(-1, n_kept)).reshape(n_modes, n_own, n_white)
            white_modes = np.pad(own_modes, [(0, 0), (0, n_vectors - n_own), (0, 0)])
        seed_products = np.sum(white_modes @ white_modes.mT, axis=0)

        mean_products = np.zeros((n_vectors, n_vectors))
        if likelihood.n_averaged:
            variance = inflation * dataset.variance_of_mean(likelihood.n_averaged)
            mean_products += n_white * variance * np.outer(holds_mean, holds_mean)
        if terms and terms.centre_loadings is not None:
            slopes = slice(1, 1 + len(terms.origin))
            mean_products[0, slopes] += terms.centre_loadings * seed_products.diagonal()[slopes]
            mean_products[slopes, 0] = mean_products[0, slopes]
        origin = terms.origin if terms else None
        noise = cls(
            origin, list(nuisances), whiten, inflation, white_modes, seed_products, mean_products
        )
        if likelihood.dataset.reduction.compression is None:
            return noise
        return noise.after_compression(likelihood)

    def after_compression(self, measured: "DataLikelihood") -> "ModelNoise":
        """Return the noise of a likelihood whose summaries were chosen by its present vectors."""
        return replace(self, compressed_vectors=self._vectors(measured))

    def added_to(self, measured: "SomeLikelihood") -> "SomeLikelihood":
        """Return a likelihood as measured with this noise in it, or unchanged if that is slight."""
        dataset = measured.dataset
        products = self.seed_products
        if not _is_mean_of_simulations(dataset):  # Otherwise the data share that mean's noise.
            products = products + self.mean_products

        # The fixed parameters move the centre, which leaves it and the free ones' vectors.
        names, mixing = self._free_coefficients(measured)
        vectors = mixing @ self._vectors(measured)
        products = mixing @ products @ mixing.T
        shrinkage = self._shrinkage(measured, mixing, products)
        changes = -shrinkage.matrix @ vectors

        coefficients = self._best_coefficients(measured, names, vectors + changes)
        variance = self._variance(coefficients, vectors, products, mixing)
        n_bins = measured.p
        effects = [
            max(variance, shrinkage.largest) / _NEGLIGIBLE_VARIANCE,
            variance * np.sqrt(n_bins / 2) / _NEGLIGIBLE_SHIFT,
            np.linalg.norm(self.whiten(coefficients @ changes)) / _NEGLIGIBLE_SHIFT,
        ]
        # A test without free parameters takes any noise, by which it stays exact.
        if max(effects) < 1 and (measured.fitted_names or not variance):
            return measured

        model, nuisances = self._with_changes(
            measured, dict(zip(names, changes[1:], strict=True)), changes[0]
        )
        noisy_names = [
            name for name, is_noisy in zip(names, shrinkage.is_noisy, strict=True) if is_noisy
        ]
        return measured.with_parts(
            dataset=dataset.with_model_noise(variance),
            model=model,
            nuisances=nuisances,
            allowance=Allowance(measured.model, measured.nuisances, shrinkage.largest, noisy_names),
        )

    def findings(self, likelihood: "DataLikelihood") -> list[Finding]:
        """Return a finding for noise that the likelihood allows for only roughly."""
        allowance = likelihood.allowance
        if allowance is None:
            return []
        findings = []
        if allowance.noise_fraction > _MAX_NOISE_FRACTION:
            remark = (
                f"of {listing(allowance.noisy_names)} makes up "
                f"{min(allowance.noise_fraction, 1):.0%} of the information. The likelihood allows "
                "for it, but so weak a signal is poorly known, and errors may be too small."
            )
            if len(self.white_modes):
                findings.append(
                    Finding("noisy-derivatives", f"The noise of the derivatives {remark}")
                )
            else:
                findings.append(Finding("noisy-mean", f"The noise of the template {remark}"))
        variance = likelihood.dataset.model_noise
        if self.origin is None and variance > _NOTICEABLE_GUESS:
            text = (
                f"The noise of the simulations' mean adds {variance:.0%} to the covariance. That "
                "rests on a guess at the mean's amplitude, as the model is not one of templates."
            )
            findings.append(Finding("noisy-model", text))
        return findings

    def _vectors(self, likelihood: "DataLikelihood") -> Array:
        """Return the centre and the vectors in the kept bins, (n_vectors, n_kept)."""
        reduction = likelihood.dataset.reduction
        rows = [np.zeros(reduction.full_length)]
        if self.origin is not None:
            function = likelihood.model.function
            rows = [function(**self.origin)]
            for name, value in self.origin.items():
                rows.append(function(**{**self.origin, name: value + 1}) - rows[0])
        templates: list[Any] = [
            likelihood.nuisances[name].template for name in self.amplitude_names
        ]
        return reduction.cut(np.array(rows + templates))

    def _free_coefficients(self, likelihood: "DataLikelihood") -> tuple[list[str], Array]:
        """Return the names of the coefficients to be fitted, and a matrix that picks their vectors.

        Its first row gives the centre, with the vectors of all the other coefficients added. If the
        model is not linear, an amplitude with a Gaussian prior counts among those, at its rms.
        """
        fixed = likelihood.parameters.unprefixed({})
        origin = self.origin or {}
        known = {name: fixed[name] - value for name, value in origin.items() if name in fixed}
        for name in self.amplitude_names:
            prior = likelihood.nuisances[name].prior
            if self.origin is None and prior is not None:
                known[name] = np.hypot(*prior)
        all_names = [*origin, *self.amplitude_names]
        is_free = [False, *(name not in known for name in all_names)]
        centre_row = [1.0, *(known.get(name, 0) for name in all_names)]
        mixing = np.vstack([centre_row, np.eye(len(is_free))[is_free]])
        return [name for name in all_names if name not in known], mixing

    def _shrinkage(
        self, measured: "DataLikelihood", mixing: Array, products: Array
    ) -> "_Shrinkage":
        """Return how to shrink the vectors so that their products lose those of their noise."""
        n_vectors = len(mixing)
        matrix = np.zeros((n_vectors, n_vectors))
        is_noisy = np.zeros(n_vectors - 1, dtype=bool)
        vectors = self.compressed_vectors
        white = self.whiten(mixing @ (self._vectors(measured) if vectors is None else vectors))
        used = 1 + np.flatnonzero(white[1:].any(axis=1))
        if self.origin is None or not len(used):
            return _Shrinkage(matrix, 0.0, is_noisy)

        noise = products[np.ix_(used, used)]
        fractions, directions = noise_fractions(white[used] @ white[used].T, noise)
        removed = 1 - signal_fractions(fractions, white.shape[1])
        # This is N F⁻¹, for the noise's products N and the vectors' F, where the signal is clear.
        gains = removed / fractions.clip(min=1e-300)
        matrix[:, used] = products[:, used] @ (directions * gains) @ directions.T
        contributions = directions[:, -1] ** 2 * noise.diagonal()
        is_noisy[used - 1] = contributions > _MIN_NAMED_CONTRIBUTION * contributions.sum()
        return _Shrinkage(matrix, float(fractions[-1]), is_noisy)

    def _best_coefficients(
        self, likelihood: "DataLikelihood", names: Sequence[str], vectors: Array
    ) -> Array:
        """Return 1 and the coefficients that fit the data best, with each prior as a Gaussian."""
        dataset = likelihood.dataset
        prior = likelihood.forward.prior
        prefix = likelihood.parameters.prefix
        centres, precisions = np.zeros((2, len(names)))
        for column, name in enumerate(names):
            full_name = name if name in self.amplitude_names else prefix + name
            if full_name in prior.names:
                index = prior.names.index(full_name)
                centres[column] = prior.centres[index] - (self.origin or {}).get(name, 0)
                precisions[column] = prior.precision[index]

        rows = dataset.reduction.project(vectors)
        rows[0] = dataset.data - rows[0]
        white = dataset.noise.metric()(rows) if likelihood.has_inverse else _by_sd(dataset, rows)
        design = np.vstack([white[1:].T, np.diag(np.sqrt(precisions))])
        targets = np.concatenate([white[0], centres * np.sqrt(precisions)])
        lengths = np.linalg.norm(design, axis=0).clip(min=1e-300)
        return np.concatenate([[1], np.linalg.lstsq(design / lengths, targets)[0] / lengths])

    def _variance(
        self, coefficients: Array, vectors: Array, products: Array, mixing: Array
    ) -> float:
        """Return the variance of the prediction at these coefficients, over that of the data.

        It is the mean over all directions, unless the noise gathers along that of some parameter.
        """
        n_white = self.white_modes.shape[2]
        variance = coefficients @ products @ coefficients / (n_white * self.inflation)
        white = self.whiten(vectors)[1:]
        modes = (coefficients @ mixing) @ self.white_modes
        if len(modes) > 1 and white.any():
            # These are the directions of the bins from which each coefficient is estimated.
            estimators = linalg.pinv(white / np.linalg.norm(white, axis=1)[:, None].clip(1e-300))
            estimators /= np.linalg.norm(estimators, axis=0).clip(min=1e-300)
            along = np.sum((modes @ estimators) ** 2, axis=0).max() / self.inflation**2
            even = np.sum(modes**2) / (n_white * self.inflation)
            dof = len(modes) - 1
            if along * dof > even * special.chdtri(dof, _FALSE_ALARM_RATE / len(white)):
                variance += along - even
        return float(max(variance, 0))

    def _with_changes(
        self, measured: "DataLikelihood", changes: Mapping[str, Array], centre_change: Array
    ) -> tuple["Model", Mapping[str, Nuisance]]:
        """Return the model and the nuisances with changes added to their vectors, by name."""
        if self.origin is None:
            return measured.model, measured.nuisances
        padded = measured.dataset.reduction.padded
        origin = {name: value for name, value in self.origin.items() if name in changes}
        slopes = [padded(changes[name]) for name in origin]
        model = measured.model.plus(
            partial(linear_prediction, padded(centre_change), origin, slopes)
        )
        nuisances = dict(measured.nuisances)
        for name in self.amplitude_names:
            template = np.asarray(nuisances[name].template) + padded(changes[name])
            nuisances[name] = replace(nuisances[name], template=template)
        return model, nuisances


class _Shrinkage(NamedTuple):
    """The `matrix` that gives what the vectors lose, and the noisiest direction's fraction.

    `is_noisy` marks the coefficients that make up that direction.
    """

    matrix: Array
    largest: float
    is_noisy: Mask


def linear_prediction(
    centre: Array, origin: Mapping[str, float], slopes: Sequence[Array], /, **params: Any
) -> Any:
    """Return centre + Σᵢ (θᵢ − originᵢ) × slopeᵢ, for numbers or columns θᵢ given by name."""
    offsets = (params[name] - value for name, value in origin.items())
    return centre + sum(offset * slope for offset, slope in zip(offsets, slopes, strict=True))


def _is_mean_of_simulations(dataset: Dataset) -> bool:
    """Return whether the data are the mean of the simulations, by name or by their values."""
    if dataset.data_is_mean or dataset.full_mean is None:
        return dataset.data_is_mean
    return bool(
        np.all(np.abs(dataset.data - dataset.reduction(dataset.full_mean)) < 1e-6 * dataset.sd)
    )


def _whitening(dataset: Dataset) -> tuple[Metric, float]:
    """Return the map that whitens the kept bins, and the variance that new noise has after it.

    For n simulations of p bins that is about (n − 1)/(n − p − 1). With too few for an inverse, the
    map only divides by the standard deviations.
    """
    project = dataset.reduction.project
    n = dataset.n_effective
    p = dataset.reduction.reduced_length
    try:
        if n is None or n > p + 2:
            inflation = 1.0 if n is None else (n - 1) / (n - p - 1)
            return partial(_composed, project, dataset.factorised_covariance().whiten), inflation
        if dataset.reduction.projection is None:
            return dataset.invertible_covariance().whiten, 1.0
    except InputError:  # The covariance is singular, which is refused where that matters.
        pass
    return partial(_composed, project, partial(np.multiply, 1 / dataset.sd.clip(min=1e-300))), 1.0


def _by_sd(dataset: Dataset, rows: Array) -> Array:
    """Return rows of p numbers in units of their standard deviations."""
    return rows / dataset.sd.clip(min=1e-300)


def _composed(first: Metric, second: Metric, vectors: Array) -> Array:
    """Return vectors after two maps in turn."""
    return second(first(vectors))
