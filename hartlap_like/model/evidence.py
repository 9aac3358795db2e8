"""The likelihoods under which an evidence is taken, and what two evidences must share.

A correction that depends on k, the number of fitted parameters, changes with the model, so it
cannot compare models. In its place an evidence uses the likelihood of Sellentin & Heavens (2016),
which integrates the covariance out.

Two evidences can be compared only if they are of the same data, covariance and flat amplitudes. So
a run stores a *fingerprint* of each likelihood, in which arrays stand as weighted sums. Unlike a
hash, such sums can be compared up to their rounding.

A *correction* changes a likelihood to allow for the noise of a covariance from n simulations of p
bins, and its *form* is the resulting ln L as a function of χ². An `Experiment` is a likelihood
whose data we can see, and an `ExternalTerm` gives only its χ². A *template* is a vector that is
added to the model, times an amplitude that is marginalised. A *flat amplitude* has a flat prior.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..stats.corrections import corrected_form, correction_named
from .experiment import Experiment
from .external import ExternalTerm

# This correction replaces any that depends on k.
EVIDENCE_CORRECTION = "sellentin_heavens"

# Templates that vary are compared just above these quantiles of the priors: near enough to the
# centre for a theory code to work, and off the round values at which different functions agree.
_QUANTILES = (0.4, 0.55)
# A parameter's shift above them follows from its name, so that parameters get different values.
_MAX_QUANTILE_SHIFT = 0.05


class EvidenceLikelihoods:
    """The likelihoods that an evidence uses in place of those that its chain samples.

    Attributes
    ----------
    replaced_names
        The names of the likelihoods whose correction depends on k, and so is replaced.
    """

    def __init__(self, likelihoods: Mapping[str, Experiment | ExternalTerm]) -> None:
        """Find the replacements of the `likelihoods` that a chain samples, given by name."""
        self._sampled_likelihoods = likelihoods
        self.replaced_names = [
            name
            for name, term in likelihoods.items()
            if term.parameter_count.n and correction_named(term.settings.correction).uses_k
        ]
        self._evidence_experiments = {
            name: term.with_settings(correction=EVIDENCE_CORRECTION)
            if name in self.replaced_names
            else term
            for name, term in likelihoods.items()
            if isinstance(term, Experiment)
        }

    def log_like_change(
        self, log_likes: Mapping[str, float], predictions: Mapping[str, Any]
    ) -> float:
        """Return the evidence's ln L minus the sampled ln L, at one point.

        `log_likes` has the sampled ln L of each likelihood there, and `predictions` has the
        `Prediction` of each experiment.
        """
        total = 0.0
        for name in self.replaced_names:
            term = self._sampled_likelihoods[name]
            if isinstance(term, Experiment):
                density = self._evidence_experiments[name].density
                log_like, _ = density.evaluate(predictions[name])
            else:
                chi2 = term.settings.form(term.parameter_count).chi2_from_log_like(log_likes[name])
                form = corrected_form(
                    EVIDENCE_CORRECTION, term.parameter_count.n, term.parameter_count.p, None
                )
                log_like = form.log_like(chi2)
            total += log_like - log_likes[name]
        return total

    def fingerprints(self) -> dict[str, dict[str, Any]]:
        """Return the fingerprint of each likelihood: all that we can see of it but its model."""
        fingerprints = {}
        for name, term in self._sampled_likelihoods.items():
            fingerprint: dict[str, Any] = {}
            if term.parameter_count.p:
                correction = (
                    EVIDENCE_CORRECTION if name in self.replaced_names else term.settings.correction
                )
                fingerprint |= {
                    "correction": correction,
                    "n": term.parameter_count.n,
                    "p": term.parameter_count.p,
                }
            if isinstance(term, Experiment):
                fingerprint |= _data_fingerprint(term.as_measured())
            fingerprints[name] = fingerprint
        return fingerprints


def _data_fingerprint(experiment: Experiment) -> dict[str, Any]:
    """Return the fingerprint of an experiment's data, covariance and flat amplitudes."""
    dataset = experiment.dataset
    extra_covariance = dataset.extra_covariance
    # The weights are irregular, positive and in units of each bin's error.
    weights = (2 + np.cos(np.arange(experiment.p) ** 2)) / dataset.sd
    return {
        "data": float(weights @ dataset.data),
        "covariance": [
            float(np.log(dataset.sd).sum()),
            float(weights @ dataset.covariance.matrix @ weights),
            0.0 if extra_covariance is None else float(weights @ extra_covariance @ weights),
        ],
        "normalised": bool(experiment.settings.normalised),
        "flat_amplitudes": sorted(float(weights @ row) for row in _flat_templates(experiment)),
        "templates_vary": experiment.model.templates is not None,
    }


def _flat_templates(experiment: Experiment) -> list[Array]:
    """Return the template of each amplitude that has a flat prior, cut and projected."""
    nuisances = list(experiment.nuisances.values())
    flat_indices = [index for index, nuisance in enumerate(nuisances) if nuisance.prior is None]
    reduction = experiment.dataset.reduction
    if flat_indices and experiment.model.templates:
        return list(reduction.project(_typical_templates(experiment)[flat_indices]))
    templates = [nuisances[index].template for index in flat_indices]
    return [reduction(template) for template in templates if template is not None]


def _typical_templates(experiment: Experiment) -> Array:
    """Return the kept bins of all templates, summed over points that only the priors decide.

    So runs that share a template, and the priors of its parameters, get the same numbers. The shape
    is (n_amplitudes, n_kept), and NaN stands where the model fails.
    """
    prior = experiment.prior
    points = np.empty((len(_QUANTILES), len(prior.names)))
    for index, name in enumerate(prior.names):
        shift = _MAX_QUANTILE_SHIFT * zlib.crc32(name.encode()) / 2**32
        points[:, index] = prior.distributions[index].ppf(np.add(_QUANTILES, shift))
    try:
        _, templates = experiment.predictor.predict_parts(points)
        return templates.sum(axis=0)
    except Exception:  # The chain is done, and may never have been at these points.
        n_bins = len(experiment.dataset.reduction.kept_indices)
        return np.full((len(experiment.nuisances), n_bins), np.nan)
