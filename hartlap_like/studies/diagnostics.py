"""The tests that only one kind of model has. No other part of a study names a kind.

Each is imported on use, since its study imports this module.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..model.experiment import Experiment
from ..model.kinds.emulator import EmulatorModel
from .subject import Subject


def own_check(experiment: Experiment) -> Callable[..., Any] | None:
    """Return what `check` does for this kind of model, if it has a way of its own."""
    if not isinstance(experiment.model, EmulatorModel):
        return None
    from .check.emulator import examine_emulator

    return examine_emulator


def own_coverage(subject: Subject) -> Callable[..., Any] | None:
    """Return what `coverage` does, if just one of the chosen likelihoods has a test of its own."""
    experiments = subject.posterior.experiments
    chosen = subject.choice_among(experiments)
    emulated = [name for name in chosen if isinstance(experiments[name].model, EmulatorModel)]
    if len(emulated) != 1:
        return None
    from .coverage.emulator import held_out_coverage

    return partial(held_out_coverage, subject.posterior, emulated[0])
