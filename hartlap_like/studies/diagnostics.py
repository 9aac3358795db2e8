"""The tests that only one kind of model has. No other part of a study names a kind."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from ..model.experiment import Experiment
from ..model.kinds.emulator import EmulatorModel
from .subject import Subject


class _OwnTests(NamedTuple):
    """The functions that stand in for two studies, as "module:function" within this package."""

    check: str
    coverage: str


_OWN_TESTS: dict[type, _OwnTests] = {
    EmulatorModel: _OwnTests(
        "check.emulator:examine_emulator", "coverage.emulator:held_out_coverage"
    )
}


def own_check(experiment: Experiment) -> Callable[..., Any] | None:
    """Return what `check` does for this kind of model, if it has a way of its own."""
    tests = _OWN_TESTS.get(type(experiment.model))
    return _imported(tests.check) if tests else None


def own_coverage(subject: Subject) -> Callable[..., Any] | None:
    """Return what `coverage` does, if just one of the chosen likelihoods has a test of its own."""
    experiments = subject.posterior.experiments
    kinds = {name: type(experiments[name].model) for name in subject.choice_among(experiments)}
    names = [name for name, kind in kinds.items() if kind in _OWN_TESTS]
    if len(names) != 1:
        return None
    test = _imported(_OWN_TESTS[kinds[names[0]]].coverage)
    return partial(test, subject.posterior, names[0])


def _imported(path: str) -> Callable[..., Any]:
    """Return a function of a study, which is imported late since the study imports this module."""
    module, _, name = path.partition(":")
    return getattr(import_module(f".{module}", __package__), name)
