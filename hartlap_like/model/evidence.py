"""Which likelihoods an evidence is that of, and what two evidences must share to be compared.

A correction that depends on k changes with the model, so it cannot compare models. In its place an
evidence uses the likelihood of Sellentin & Heavens (2016), which integrates the covariance out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..stats.corrections import corrected_form, correction_named
from .experiment import Experiment
from .external import ExternalTerm

CORRECTION = "sellentin_heavens"


class EvidenceLikelihoods:
    """Those that take the place of the ones that a chain samples, by name."""

    def __init__(self, likelihoods: Mapping[str, Experiment | ExternalTerm]) -> None:
        self._sampled = likelihoods
        self.changed = [
            name
            for name, term in likelihoods.items()
            if term.count.n and correction_named(term.settings.correction).uses_k
        ]
        self._experiments = {
            name: term.with_settings(correction=CORRECTION) if name in self.changed else term
            for name, term in likelihoods.items()
            if isinstance(term, Experiment)
        }

    def change(self, log_likes: Mapping[str, float], predictions: Mapping[str, Any]) -> float:
        """What ln L gains at a point, given its terms there and the experiments' predictions."""
        total = 0.0
        for name in self.changed:
            if isinstance(term := self._sampled[name], Experiment):
                new = self._experiments[name].likelihood.evaluate(predictions[name])[0]
            else:
                chi2 = term.settings.form(term.count).chi2_of(log_likes[name])
                new = corrected_form(CORRECTION, term.count.n, term.count.p, None).log_like(chi2)
            total += new - log_likes[name]
        return total

    def descriptions(self) -> dict[str, dict[str, Any]]:
        """Of each likelihood, all that we can see of it but its model."""
        found: dict[str, dict[str, Any]] = {}
        for name, term in self._sampled.items():
            own = found.setdefault(name, {})
            if term.count.p:
                used = CORRECTION if name in self.changed else term.settings.correction
                own |= {"correction": used, "n": term.count.n, "p": term.count.p}
            if isinstance(term, Experiment):
                own |= _of_experiment(term)
        return found


def _of_experiment(experiment: Experiment) -> dict[str, Any]:
    """Arrays stand as weighted sums, which unlike a hash can be compared up to their rounding."""
    dataset, extra = experiment.dataset, experiment.dataset.extra_covariance
    probe = (2 + np.cos(np.arange(experiment.p) ** 2)) / dataset.sd
    flat = [entry.template for entry in experiment.nuisances.values() if entry.prior is None]
    return {
        "data": float(probe @ dataset.data),
        "covariance": [
            float(np.log(dataset.sd).sum()),
            float(probe @ dataset.covariance.matrix @ probe),
            0.0 if extra is None else float(probe @ extra @ probe),
        ],
        "normalised": bool(experiment.settings.normalised),
        "flat_amplitudes": sorted(
            0.0 if each is None else float(probe @ dataset.reduction(each)) for each in flat
        ),
    }
