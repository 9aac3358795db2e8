"""One forward model for several experiments, whose bins or summaries lie end to end."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, Indices
from .cost import Cost
from .experiment import Experiment
from .forward import ForwardModel, Parts, Tangent
from .prior import Prior


def joint_model(
    prior: Prior, experiments: Mapping[str, Experiment], others: Iterable[str]
) -> tuple[ForwardModel, dict[str, Indices]]:
    """The model, and where each experiment's parameters and amplitudes lie among its parameters.

    Those are the models' own, then the marginalised amplitudes, and last any of the `others` that
    no model has, whose templates are zero. An amplitude belongs to one experiment, so one whose
    name is taken gets that experiment's before it.
    """
    models = {name: model_of(experiment) for name, experiment in experiments.items()}
    own = list(dict.fromkeys(name for e in experiments.values() for name in e.params))
    others = [name for name in dict.fromkeys(others) if name not in own]
    uses = Counter([*own, *others, *(a for e in experiments.values() for a in e.nuisances)])
    renamed = {
        name: [*e.params, *(a if uses[a] == 1 else f"{name}.{a}" for a in e.nuisances)]
        for name, e in experiments.items()
    }
    names = list(dict.fromkeys([*own, *(n for each in renamed.values() for n in each), *others]))
    places = {n: np.array([*map(names.index, each)], dtype=np.intp) for n, each in renamed.items()}
    if len(models) == 1 and not others:
        return next(iter(models.values())), places
    priors = (replace(model.prior, names=renamed[name]) for name, model in models.items())
    whole = prior.unwrapped.restricted(names, *priors)
    return joined(whole, models, places, experiments), places


def joined(
    prior: Prior,
    models: Mapping[str, ForwardModel],
    places: Mapping[str, Indices],
    experiments: Mapping[str, Experiment],
) -> ForwardModel:
    """Return one model of all the experiments, whose parameters lie at these places."""
    n_own = len({name for experiment in experiments.values() for name in experiment.params})
    joint = _Joint(models, places, bins_of(experiments), n_own, len(prior.names))
    return ForwardModel(prior, n_own, joint.parts, joint.cost, joint.why_zero)


def model_of(experiment: Experiment) -> ForwardModel:
    """Return the forward model of the numbers that an experiment compares with its data."""
    return experiment.forward.mapped(experiment.dataset.reduction.project)


def linear_model_of(
    experiment: Experiment, tangent: Tangent, places: Indices, bins: slice
) -> ForwardModel:
    """Return the same as the tangent of a joint model has it, at these places and bins."""
    own = Tangent(
        tangent.point[places], tangent.prediction[bins], tangent.derivatives[places, bins]
    )
    n_own = len(experiment.params)
    parts = partial(_linear_parts, own, n_own)
    return ForwardModel(experiment.forward.prior, n_own, parts, Cost.VECTORISED)


def _linear_parts(tangent: Tangent, n_own: int, points: Array) -> Parts:
    no_amplitudes = np.zeros((len(points), len(tangent.point) - n_own))
    return tangent(np.hstack([points, no_amplitudes])), tangent.derivatives[n_own:]


def bins_of(experiments: Mapping[str, Experiment]) -> dict[str, slice]:
    """Where each experiment lies in the joint vector."""
    bins = {}
    start = 0
    for name, experiment in experiments.items():
        bins[name] = slice(start, start + experiment.p)
        start += experiment.p
    return bins


@dataclass(frozen=True, eq=False)
class _Joint:
    models: Mapping[str, ForwardModel]
    places: Mapping[str, Indices]
    bins: Mapping[str, slice]
    n_own: int
    n_params: int

    @property
    def cost(self) -> Cost:
        return max((model.cost for model in self.models.values()), default=Cost.VECTORISED)

    def parts(self, points: Array) -> Parts:
        length = sum(own.stop - own.start for own in self.bins.values())
        if self.cost is Cost.THEORY and len(points) > 1:  # so each finds a shared theory's results
            predictions, stacks = zip(*(self.parts(point[None]) for point in points), strict=True)
            shape = 1, self.n_params - self.n_own, length
            return np.vstack(predictions), np.vstack([stack.reshape(shape) for stack in stacks])
        found = {
            name: model.parts(points[:, self.places[name][: model.n_own]])
            for name, model in self.models.items()
        }
        varying = any(templates.ndim == 3 for _, templates in found.values())
        stacked = np.zeros((*[len(points)] * varying, self.n_params - self.n_own, length))
        for name, (_, templates) in found.items():
            rows = self.places[name][self.models[name].n_own :] - self.n_own
            stacked[..., rows, self.bins[name]] = templates
        return np.hstack([points[:, :0], *(each for each, _ in found.values())]), stacked

    def why_zero(self, point: Array) -> str | None:
        causes = (m.why_zero(point[self.places[n][: m.n_own]]) for n, m in self.models.items())
        return next(filter(None, causes), None)
