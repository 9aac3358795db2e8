"""A Cobaya input, read as `cobaya run` reads it, with its model, experiments and posterior.

This is how a study, such as `check` or `coverage`, sees a Cobaya input. An experiment is what one
`HartlapLikelihood` of the input evaluates: its data, simulations and model. Its *correction* is how
ln L allows for the noise of a covariance from simulations. A *finding* is a warning for the user.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cobaya.component import get_component_class
from cobaya.input import load_input, update_info
from cobaya.model import Model
from cobaya.tools import deepcopy_where_possible
from cobaya.yaml import InputImportError, InputSyntaxError, yaml_load

from ..errors import InputError, listing, one_of
from ..findings import Finding, collecting, report
from ..model.experiment import Experiment
from ..model.posterior import Posterior
from ..model.settings import CorrectionSettings
from ..sampler.standalone import is_standalone_description
from .inputs import find_updated_input
from .likelihood import HartlapLikelihood, experiment_of, has_custom_logp, reload_simulations
from .parameters import require_valid_priors
from .posterior import ModelEvaluator, build_posterior
from .reporting import building_for_study


@dataclass(frozen=True, eq=False)
class Config:
    """A Cobaya input.

    Attributes
    ----------
    info : dict
        The input as the user wrote it, without defaults.
    file : Path or None
        The YAML file that it came from, if any.
    """

    info: dict[str, Any]
    file: Path | None = None

    @classmethod
    def load(cls, source: Any) -> "Config":
        """Read a YAML file, the `output` of an earlier run, YAML text, or a dictionary."""
        if isinstance(source, Config):
            return source
        if not isinstance(source, Mapping | str | os.PathLike):
            raise InputError(f"give a Cobaya YAML file or dictionary; got {type(source).__name__}.")
        is_text = isinstance(source, str) and "\n" in source
        file = None
        if not is_text and not isinstance(source, Mapping):
            file = _find_yaml_file(os.fspath(source))
        origin = file or "the input"
        try:
            if file is not None:
                info = load_input(str(file))
            elif is_text:
                info = yaml_load(source)
            else:
                info = deepcopy_where_possible(source)
        except (InputSyntaxError, InputImportError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"{origin} is not a valid Cobaya YAML file: {error}") from None
        if not isinstance(info, dict) or not isinstance(info.get("likelihood"), dict):
            wanted = "a Cobaya input that has one"
            if isinstance(info, dict) and "post" in info:
                wanted = "the .updated.yaml that `post` wrote"
            raise InputError(f"{origin} has no `likelihood` block. Give {wanted}.")
        return cls(info, file)

    @cached_property
    def updated_info(self) -> dict[str, Any]:
        """The input with every default filled in, including the defaults of its classes."""
        return update_info(self.info)

    @property
    def root(self) -> str | None:
        """The start of a run's file names, such as "chains/line.", if this is its stored input."""
        match = re.fullmatch(r"(.*)(updated|as_run)\.yaml", str(self.file))
        return match[1] if match else None

    def sampler_class(self, name: str) -> type:
        """Return the class of an entry in the `sampler` block."""
        python_path = self.updated_info["sampler"][name].get("python_path")
        return get_component_class(name, "sampler", python_path)

    def likelihood_class(self, name: str) -> type:
        """Return the class of an entry in the `likelihood` block, however the input names it."""
        options = self.updated_info["likelihood"][name]
        external = options.get("external")
        if external is not None:
            return external if isinstance(external, type) else type(external)
        python_path = options.get("python_path")
        return get_component_class(name, "likelihood", python_path, options.get("class"))

    def likelihood_names(self, classes: Any) -> list[str]:
        """Return the names of the likelihoods that derive from a class, or a tuple of classes."""
        names = self.updated_info["likelihood"]
        return [name for name in names if issubclass(self.likelihood_class(name), classes)]

    def choose_likelihood(self, name: str | None) -> str:
        """Return the name of the `HartlapLikelihood` that the user means.

        `name` may be None if the input has only one.
        """
        names = self.likelihood_names(HartlapLikelihood)
        if not names:
            raise InputError("the input has no hartlap_like.HartlapLikelihood. Add one.")
        if name is None and len(names) > 1:
            raise InputError(f"choose one of the likelihoods {listing(names)} with --likelihood.")
        return one_of("likelihood", name or names[0], names)

    def experiment(self, name: str) -> Experiment:
        """Return the experiment of a `HartlapLikelihood`, with the input's priors and theories.

        It warns if a subclass computes a ln L of its own, which the experiment does not reproduce.
        """
        likelihood = self.model.likelihood[name]
        experiment = experiment_of(likelihood)
        if has_custom_logp(likelihood):
            finding = Finding(
                "own-logp",
                f"{name} has a logp or calculate of its own, which this study cannot see: it takes "
                "the plain ln L.",
            )
            # The finding is only logged here. The experiment carries it to the study's result.
            with collecting():
                report(finding)
            experiment = experiment.with_parts(
                set_up_findings=[*experiment.set_up_findings, finding]
            )
        return experiment.with_settings(is_correction_named=self._is_correction_chosen(name))

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of all the input's likelihoods and priors."""
        experiments = {
            name: self.experiment(name) for name in self.likelihood_names(HartlapLikelihood)
        }
        return build_posterior(ModelEvaluator(self.model), experiments)

    def with_options(self, name: str, options: Mapping[str, Any]) -> "Config":
        """Return a copy of the input in which one likelihood has these options set."""
        entry = self.info["likelihood"][name] or {}
        if not isinstance(entry, Mapping):
            entry = {"external": entry}  # This is what Cobaya's short form means.
        if _is_built_already(entry):
            raise InputError(f"{name} is built already, so its options are fixed. Give its class.")
        likelihoods = self.info["likelihood"] | {name: {**entry, **options}}
        return Config(self.info | {"likelihood": likelihoods})

    @cached_property
    def model(self) -> Any:
        """Cobaya's model of the input, built for a study.

        Unlike in a run, each `HartlapLikelihood` keeps its simulations, and its covariance need not
        have an inverse.
        """
        info = deepcopy_where_possible(self.updated_info)
        require_valid_priors(info.get("params") or {})
        keywords = {key: info.get(key) for key in ("packages_path", "timing")}
        for name in self.likelihood_names(HartlapLikelihood):
            options = info["likelihood"][name]
            if not _is_built_already(options):
                likelihood = _build_with_simulations(
                    self.likelihood_class(name), options, name=name, **keywords
                )
                info["likelihood"][name] = {"external": likelihood}
        blocks = [info.get(block) for block in ("params", "likelihood", "prior", "theory")]
        # This silences the warnings on the correction and its number of fitted parameters, since a
        # study may replace both.
        with building_for_study():
            return Model(*blocks, stop_at_error=info.get("stop_at_error", False), **keywords)

    def _is_correction_chosen(self, name: str) -> bool:
        """Return whether the user has named a likelihood's correction, even as the default one.

        The choice may be in the input, or in the code or the defaults of the user's subclass.
        """
        if self.model.likelihood[name].correction != CorrectionSettings.correction:
            return True
        entry = self.info["likelihood"][name]
        if isinstance(entry, Mapping) and "correction" in entry:
            return True
        for ancestor in self.likelihood_class(name).__mro__:
            if issubclass(ancestor, HartlapLikelihood) and ancestor is not HartlapLikelihood:
                defaults = yaml_load(ancestor.get_defaults(return_yaml=True)) or {}
                if "correction" in defaults:
                    return True
        return False


def _is_built_already(options: Mapping[str, Any]) -> bool:
    """Return whether a likelihood's options give an object as `external`, in place of a class."""
    return "external" in options and not isinstance(options["external"], type)


def _build_with_simulations(
    likelihood_class: type, options: dict[str, Any], **keywords: Any
) -> HartlapLikelihood:
    """Build a `HartlapLikelihood` that still has its simulations.

    It is the constructor that insists on an inverse covariance, and that frees the simulations. So
    the likelihood is built in Cobaya's own two steps, first the options and then `initialize`. A
    subclass with its own constructor is built as usual, and its simulations are read again.
    """
    constructor_owner = next(
        ancestor for ancestor in likelihood_class.__mro__ if "__init__" in vars(ancestor)
    )
    if constructor_owner is HartlapLikelihood:
        likelihood = likelihood_class(options, standalone=False, initialize=False, **keywords)
        likelihood.initialize()
    else:
        likelihood = likelihood_class(options, standalone=False, **keywords)
        reload_simulations(likelihood)
    experiment_of(likelihood)  # This refuses a likelihood that has no data or no model.
    return likelihood


def _find_yaml_file(name: str) -> Path:
    """Return the YAML file of this name, or else the updated input of the run with this `output`.

    The pickle that Cobaya may have stored beside a run's input is never used.
    """
    path = Path(name)
    if path.suffix.lower() in (".yaml", ".yml") and path.is_file():
        return path
    run_input = find_updated_input(name)
    if run_input:
        if is_standalone_description(run_input):
            raise InputError(
                f"the chain {name} was sampled from Python, and has no Cobaya input. Call this "
                "study from Python too, with its experiments."
            )
        return run_input
    problem = f"{name} is no .yaml file" if path.exists() else f"there is no file {name}"
    raise InputError(f"{problem}. Give a Cobaya YAML file, or the `output` of a run.")
