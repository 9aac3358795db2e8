"""What a study is given: an experiment, a list of them, or a Cobaya input."""

import os
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..errors import InputError, is_number, one_of
from ..findings import collect, report
from ..model.combining import posterior_of_experiments
from ..model.experiment import Experiment
from ..model.posterior import Posterior

if TYPE_CHECKING:
    from ..cobaya.config import Config

SubjectLike = Experiment | Sequence[Experiment] | str | os.PathLike | Mapping[str, Any]


def is_experiments(source: Any) -> TypeGuard[Experiment | Sequence[Experiment]]:
    """Whether it needs no Cobaya."""
    return isinstance(source, Experiment | list | tuple)


@dataclass(frozen=True, eq=False)
class Subject:
    """A posterior, the user's `chosen` likelihood in it, and any Cobaya input behind it."""

    posterior: Posterior
    chosen: str | None = None
    config: "Config | None" = None

    @classmethod
    def of(
        cls,
        source: Any,
        likelihood: str | int | None = None,
        *,
        one: bool = False,
        settles: Container[str] = (),
    ) -> "Subject":
        """Load an analysis, and collect the findings of its set-up for the study's result.

        Args:
            likelihood: the user's choice of one, which in a list may be a place.
            one: a Cobaya input with several likelihoods of ours needs that choice.
            settles: the codes of findings that the study itself cures.
        """
        subject = cls._loaded(source, likelihood, one)
        findings = subject.posterior.findings()
        collect(finding for finding in findings if finding.code not in settles)
        if "counted-k" not in settles and not isinstance(source, Experiment):
            for finding in subject.posterior.on_counted_k():  # only a lone one has logged that
                report(finding)
        return subject

    @classmethod
    def _loaded(cls, source: Any, likelihood: str | int | None, one: bool) -> "Subject":
        if is_experiments(source):
            if isinstance(source, Experiment) and likelihood is not None:
                raise InputError(
                    "`likelihood` chooses within a list or a Cobaya input. Leave it out."
                )
            posterior = posterior_of_experiments(source)
            if is_number(likelihood):
                likelihood = f"experiment_{likelihood}"
            if likelihood is not None:
                return cls(posterior, one_of("likelihood", likelihood, posterior.experiments))
            return cls(posterior)
        from ..cobaya.config import Config

        config, name = Config.load(source), None if likelihood is None else str(likelihood)
        chosen = config.choose(name) if one else name
        return cls(config.posterior, chosen, config)

    def choice_among(self, names: Iterable[str]) -> list[str]:
        """The chosen one, which must be among these, or else all of them."""
        return [one_of("likelihood", self.chosen, names)] if self.chosen else list(names)

    def experiments_with(self, changed: Mapping[str, Experiment]) -> list[Experiment]:
        """All of them in their order, with some replaced."""
        return list({**self.posterior.experiments, **changed}.values())

    def assigned(self, values: Any, flag: str) -> dict[int, float]:
        """The user's values by their places in a fit, from a dictionary or from NAME=VALUE."""
        prior, items = (
            self.posterior.forward.prior,
            [values] if isinstance(values, str) else {} if values is None else values,
        )
        pairs = items.items() if hasattr(items, "items") else (i.partition("=")[::2] for i in items)
        found = {}
        for name, text in pairs:
            if name in self.posterior.framework.derived and name not in prior.names:
                raise InputError(
                    f"{flag}: {name} is derived, so it cannot be set. Give the parameters that it "
                    "depends on, or sample it in place of one of them."
                )
            index = prior.names.index(one_of("parameter", name, prior.names))
            try:
                value = found[index] = float(text)
            except (TypeError, ValueError):
                raise InputError(f"{flag} takes NAME=VALUE; got {text!r} for {name}.") from None
            low, high = prior.low[index], prior.high[index]
            if not (np.isfinite(value) and low <= value <= high):
                raise InputError(
                    f"{flag} {name} = {value:g} is outside the priors. Give a value from {low:g} "
                    f"to {high:g}."
                )
        return found
