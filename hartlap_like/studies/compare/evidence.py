"""Bayes factors between finished runs, which exist only where the runs have the same data.

With its evidence Z, our sampler stores a description of each likelihood. That is a dictionary of
all but the model: the numbers n of simulations and p of bins, the correction and so on. Arrays,
such as the data and the covariance, are stored as weighted sums.

A root is the common start of the names of a run's files. A template is a vector that is added to
the model, times an amplitude that is marginalised. A surrogate is a learnt approximation of the
posterior, from which a run may draw its rows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cobaya.chains import absolute_prefix
from ...cobaya.inputs import find_updated_input, load_stored_input
from ...errors import listing
from ...mcmc.roots import file_name_start
from ...sampler.product_files import ProductFiles

# The sums that stand for equal arrays may differ by this much, through rounding.
_TOLERANCE = 1e-7

# These are the keys of a description, and what two runs differ in if they disagree on one. They are
# compared in this order, since each may change the ones after it.
_MEANINGS_OF_KEYS = {
    "p": "cuts or compression",
    "n": "numbers of simulations",
    "covariance": "covariances, cuts or compression",
    "data": "data",
    "correction": "corrections",
    "normalised": "normalisations",
}
_FLAT_AMPLITUDES = "amplitudes with unbounded flat priors"
_FLAT_AMPLITUDES_THAT_VARY = (
    f"{_FLAT_AMPLITUDES}, or in the priors of the parameters that those templates take. Give the "
    "amplitudes Gaussian priors"
)
# These options of someone else's likelihood belong to the model, or to how it runs, and so they may
# differ between two runs of the same data.
_NON_DATA_OPTIONS = {
    *("params", "prior", "input_params", "output_params", "requires", "provides", "external"),
    *("speed", "version", "type", "stop_at_error", "python_path", "path", "aliases", "delay"),
    *("correction", "n_params", "region_dims", "as_run", "prefix"),
}


@dataclass(frozen=True, eq=False)
class StoredEvidence:
    """The evidence of one run, with the descriptions of its likelihoods.

    Attributes
    ----------
    log_z, error : float
        The logarithm of the evidence, and its standard error.
    experiments : list of dict
        The descriptions of our likelihoods. They are sorted by their data, so that two runs may
        give them different names.
    external : dict
        The descriptions of other people's likelihoods, by their names, which must be the same in
        two runs. Each also has the `options` that may affect its data.
    surrogate_error : float or None
        The error of the surrogate from which the run's rows are drawn, or None for an exact chain.
    """

    log_z: float
    error: float
    experiments: list[Mapping[str, Any]]
    external: Mapping[str, Mapping[str, Any]]
    surrogate_error: float | None

    @classmethod
    def from_root(cls, root: str) -> "StoredEvidence | None":
        """Read a chain's evidence. It has none unless our sampler made it and trusted it."""
        prefix = absolute_prefix(root)
        input_file = find_updated_input(prefix)
        stored = ProductFiles(file_name_start(prefix)).read_evidence()
        if stored is None or input_file is None:
            return None
        info = load_stored_input(input_file)
        descriptions = stored["likelihoods"]
        sampler_blocks = (info.get("sampler") or {}).values()
        is_our_sampler = any("n_walkers" in (options or {}) for options in sampler_blocks)
        if not is_our_sampler:
            return None  # Another sampler has been run under this root since.

        experiments = []
        external = {}
        for name, description in descriptions.items():
            if "data" in description:  # Only our own likelihoods show their data.
                experiments.append(description)
            else:
                options = _data_options(info["likelihood"].get(name))
                external[name] = {"options": options, **description}
        experiments.sort(key=lambda description: description["data"])
        surrogate_error = stored.get("surrogate_error")
        return cls(stored["logZ"], stored["logZstd"], experiments, external, surrogate_error)

    def log_bayes_factor(self, other: "StoredEvidence") -> tuple[float, float]:
        """Return ln B in favour of this run's model, and its error."""
        return self.log_z - other.log_z, math.hypot(self.error, other.error)

    def difference(self, other: "StoredEvidence", *, for_chi2: bool = False) -> str | None:
        """Return the words that complete "the runs differ in their", or None if only models do.

        A raw χ² depends on no correction, normalisation or amplitude's prior, so `for_chi2` lets
        those differ.
        """
        if len(self.experiments) != len(other.experiments):
            return "likelihoods"
        if self.external.keys() != other.external.keys():
            return "likelihoods"
        pairs = list(zip(self.experiments, other.experiments, strict=True))
        pairs += [(self.external[name], other.external[name]) for name in self.external]
        for key, meaning in _MEANINGS_OF_KEYS.items():
            if for_chi2 and key in ("correction", "normalised"):
                continue
            if not all(_are_equal(first.get(key), second.get(key)) for first, second in pairs):
                return meaning
        for first, second in pairs:
            if not (for_chi2 or _have_same_flat_templates(first, second)):
                templates_vary = first.get("templates_vary") or second.get("templates_vary")
                return _FLAT_AMPLITUDES_THAT_VARY if templates_vary else _FLAT_AMPLITUDES
        changed_names = [
            name
            for name in self.external
            if self.external[name]["options"] != other.external[name]["options"]
        ]
        return f"options of {listing(changed_names)}" if changed_names else None


def why_no_evidence(root: str) -> str:
    """Return the words that follow a chain's name, and say why it has stored no evidence."""
    prefix = absolute_prefix(root)
    input_file = find_updated_input(prefix)
    samplers = (load_stored_input(input_file).get("sampler") if input_file else None) or {}
    if ".post." in prefix or (input_file and not samplers):
        return "has no evidence, which a reweighted chain loses"
    if not any("n_walkers" in (options or {}) for options in samplers.values()):
        return "has no evidence, which only hartlap_like.Emcee stores"
    return "has no evidence, as when a prior is unbounded or a run has not converged: see its log"


def _data_options(options: Any) -> Any:
    """Return a likelihood's options without the `_NON_DATA_OPTIONS`, at any depth."""
    if not isinstance(options, Mapping):
        return options
    return {
        name: _data_options(value)
        for name, value in options.items()
        if name not in _NON_DATA_OPTIONS
    }


def _have_same_flat_templates(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Return whether two likelihoods are known to marginalise the same templates without a prior.

    Such an amplitude puts an arbitrary factor into the evidence, which cancels only if both runs
    have it. A template's unit is free, so only relative differences count. Release 0.3 stored a
    zero for a template that varies with the parameters, which proves nothing.
    """
    first_sums = first.get("flat_amplitudes", [])
    second_sums = second.get("flat_amplitudes", [])
    if len(first_sums) != len(second_sums) or 0 in first_sums:
        return False
    return np.allclose(first_sums, second_sums, rtol=_TOLERANCE, atol=0)


def _are_equal(first: Any, second: Any) -> bool:
    """Return whether two values of a description are equal, with floats up to their rounding."""
    if isinstance(first, float | list) and np.shape(first) == np.shape(second):
        return np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE)
    return bool(first == second)
