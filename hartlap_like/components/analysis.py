"""A Cobaya input file, opened up for the commands: its data set and its model."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.component import get_component_class
from cobaya.input import load_input
from cobaya.model import get_model
from cobaya.tools import deepcopy_where_possible
from cobaya.yaml import InputImportError, InputSyntaxError
from scipy import stats

from ..arrays import Array
from ..errors import InputError, listing, one_of, whole_number
from ..experiment.fitting import Problem
from ..experiment.priors import Priors, centre_and_spread
from ..inputs.dataset import Dataset
from ..stats.corrections import corrected_form
from ..stats.forms import Form
from .internals import sampled_parameters_of
from .likelihood import HartlapLikelihood
from .posterior import Posterior
from .starting import reference_distributions

_MODEL_BLOCKS = ("likelihood", "params", "prior", "theory", "auto_params", "packages_path")


def load_config(path: Path) -> dict[str, Any]:
    """Read a Cobaya input file."""
    if not path.is_file():
        raise InputError(f"there is no file {path}. Give a Cobaya YAML file.")
    try:
        info = load_input(str(path))
    except (InputSyntaxError, InputImportError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is not a valid Cobaya YAML file: {error}") from None
    if not isinstance(info.get("likelihood"), dict):
        raise InputError(f"{path} has no `likelihood` block. Give a Cobaya YAML file that has one.")
    return info


def likelihoods_of_type(info: dict[str, Any], kinds: type | tuple[type, ...]) -> list[str]:
    """The names of the likelihoods that derive from these classes."""
    names = []
    for name, options in info["likelihood"].items():
        if isinstance(options, dict) and "external" not in options:
            path, class_name = options.get("python_path"), options.get("class")
            if issubclass(get_component_class(name, "likelihood", path, class_name), kinds):
                names.append(name)
    return names


@dataclass(frozen=True, eq=False)
class Analysis:
    """One `HartlapLikelihood` of an input file, inside its Cobaya model."""

    name: str
    model: Any

    @classmethod
    def of(cls, info: dict[str, Any], name: str | None = None) -> "Analysis":
        """Load the likelihood `name`, which may be left out if there is only one of ours."""
        ours = likelihoods_of_type(info, HartlapLikelihood)
        if not ours:
            raise InputError(
                "the file has no hartlap_like.HartlapLikelihood with options. Add one."
            )
        if name is None and len(ours) > 1:
            raise InputError(f"choose one of the likelihoods {listing(ours)} with --likelihood.")
        blocks = deepcopy_where_possible({k: info[k] for k in _MODEL_BLOCKS if info.get(k)})
        for each in ours:
            blocks["likelihood"][each]["_inspecting"] = True
        model = get_model(blocks, debug=logging.root.level)
        return cls(one_of("likelihood", name or ours[0], ours), model)

    @property
    def likelihood(self) -> HartlapLikelihood:
        return self.model.likelihood[self.name]

    @property
    def dataset(self) -> Dataset:
        return self.likelihood._dataset

    @cached_property
    def sampled(self) -> list[str]:
        """The sampled parameters that reach the likelihood."""
        return sampled_parameters_of(self.likelihood, self.model)

    def k(self, p: int) -> int:
        """The k that the likelihood uses with p bins."""
        if self.likelihood.n_params is not None:
            return whole_number("n_params", self.likelihood.n_params, 0)
        return min(len(self.sampled) + len(self.likelihood._nuisances), p)

    def form(self, correction: str, n: int | None, p: int) -> Form:
        """The likelihood's form under any correction."""
        return corrected_form(correction, n, p, self.k(p), self.likelihood.region_dims)

    @cached_property
    def problem(self) -> Problem:
        """The model of the kept bins, before any projection.

        Marginalised amplitudes are parameters like the rest. The fiducial point is the centre of
        each `ref`, or else of the prior; parameters of other likelihoods stay there.
        """
        nuisances = self.likelihood._nuisances
        if not self.sampled and not nuisances:
            raise InputError("the likelihood has no sampled parameter. Give one a prior.")
        priors = [entry["prior"] for entry in nuisances.values()]
        distributions = [self.model.prior.pdf[index] for index in self._positions]
        distributions += [prior and stats.norm(*prior) for prior in priors]
        starts = self._starts[:, self._positions]
        amplitudes = np.tile([prior[0] if prior else 0.0 for prior in priors], (len(starts), 1))
        names = [*self.sampled, *nuisances]
        return Problem(names, self._predict, Priors(distributions), np.hstack([starts, amplitudes]))

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.model)

    @cached_property
    def _positions(self) -> list[int]:
        return [self._posterior.sampled.index(name) for name in self.sampled]

    @cached_property
    def _starts(self) -> Array:
        """Points of all sampled parameters: the fiducial one, and draws unless a theory is slow."""
        references = reference_distributions(self.model)
        centre = np.array([centre_and_spread(d)[0] for d in references])
        if not self._posterior.priors.contain(centre[None])[0]:
            raise InputError("the centre of a `ref` lies outside its prior. Move it inside.")
        if self.model.theory or not references:
            return centre[None]
        rng = np.random.default_rng(0)
        draws = np.column_stack([d.rvs(100, random_state=rng) for d in references])
        return np.vstack([centre, draws[self._posterior.priors.contain(draws)]])

    @cached_property
    def _in_batches(self) -> bool:
        plain = {*self._posterior.sampled, *self.model.parameterization.constant_params()}
        return bool(self.likelihood._takes_batches and set(self.likelihood.input_params) <= plain)

    def _predict(self, points: Array) -> Array:
        like, cut = self.likelihood, self.dataset.reduction.cut
        everything = np.tile(self._starts[0], (len(points), 1))
        everything[:, self._positions] = points[:, : len(self.sampled)]
        amplitudes = points[:, len(self.sampled) :]
        fixed = {name: entry.get("template") for name, entry in like._nuisances.items()}
        if self._in_batches and self.sampled:
            predictions = like._predict_many(self._posterior.inputs(everything))
            return cut(predictions + amplitudes @ list(fixed.values()) if fixed else predictions)
        predictions = np.full((len(points), self.dataset.reduction.length), np.nan)
        for row, point, values in zip(predictions, everything, amplitudes, strict=True):
            if self.model.loglike(point, return_derived=False, cached=False) > -np.inf:
                prediction, varying = like._seen
                templates = [varying.get(name, template) for name, template in fixed.items()]
                if any(template is None for template in templates):
                    raise InputError("nuisance_templates leaves an amplitude without a template.")
                row[:] = prediction + values @ templates if templates else prediction
        return cut(predictions)
