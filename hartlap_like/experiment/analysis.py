"""A whole analysis: several experiments, other likelihoods and priors, on one set of parameters."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from ..stats.corrections import corrected_form, count_k
from ..stats.forms import Form
from .experiment import Experiment
from .options import Settings
from .parameters import Parameters
from .priors import Priors, starting_points
from .problem import Parts, Problem


@dataclass(frozen=True, eq=False)
class Outsider:
    """A likelihood or a prior that gives only its value.

    Attributes:
        cost: −2 ln of it at a point of its `parameters`. For a wrapped likelihood, whose n and p
            are in `counts`, the uncorrected χ².
    """

    parameters: Parameters
    cost: Callable[[Array], float]
    counts: tuple[int, int] | None = None
    settings: Settings = field(default_factory=Settings)

    def form(self) -> Form:
        """The correction of a wrapped likelihood."""
        assert self.counts is not None
        settings = self.settings
        k = count_k(settings.n_params, self.parameters.names, self.counts[1])
        return corrected_form(settings.correction, *self.counts, k, settings.region_dims)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Experiments and outsiders by name. Parameters of one name are shared."""

    experiments: Mapping[str, Experiment]
    outsiders: Mapping[str, Outsider] = field(default_factory=dict)

    @cached_property
    def problem(self) -> Problem:
        """All experiments' bins or summaries end to end.

        The parameters are those of the models, then the marginalised amplitudes, and last those
        that only outsiders have, whose templates are zero.
        """
        own, others = self._distributions(self.experiments), self._distributions(self.outsiders)
        others = {name: pair for name, pair in others.items() if name not in own}
        amplitudes = {
            self._amplitude_name(name, amplitude): (prior, None)
            for name, part in self._problems.items()
            for amplitude, prior in zip(part.names, part.priors.distributions, strict=True)
            if amplitude in self.experiments[name].nuisances
        }
        everything, parts = own | amplitudes | others, list(self._problems.values())
        if len(parts) == 1 and not others:
            return parts[0]
        priors = Priors([prior for prior, _ in everything.values()])
        slow = any(part.slow for part in parts)
        return Problem(
            names=list(everything),
            n_own=len(own),
            parts=self._parts,
            priors=priors,
            starts=starting_points(
                [ref for _, ref in everything.values()], priors, 100 * (not slow)
            ),
            free=all(part.free for part in parts),
            slow=slow,
            why_zero=self._why_zero,
        )

    @property
    def data(self) -> Array:
        """What the `problem` predicts."""
        return np.concatenate([[], *(e.dataset.data for e in self.experiments.values())])

    @cached_property
    def sd(self) -> Array:
        """The noise of each of those numbers."""
        return np.concatenate([[], *(e.dataset.sd for e in self.experiments.values())])

    @property
    def simulated(self) -> list[str]:
        """The likelihoods whose covariance is from simulations, wrapped ones included."""
        ours = [name for name, e in self.experiments.items() if e.dataset.n_sims is not None]
        return ours + [name for name, outsider in self.outsiders.items() if outsider.counts]

    def settings(self, name: str) -> Settings:
        """Those of one such likelihood."""
        return (self.experiments.get(name) or self.outsiders[name]).settings

    @cached_property
    def bins(self) -> dict[str, slice]:
        """Where each experiment lies in the `problem`'s vector."""
        ends = np.cumsum([experiment.p for experiment in self.experiments.values()])
        return {
            name: slice(int(end) - experiment.p, int(end))
            for (name, experiment), end in zip(self.experiments.items(), ends, strict=True)
        }

    @cached_property
    def places(self) -> dict[str, Indices]:
        """Where each member's parameters lie among the `problem`'s, amplitudes included."""
        names = {name: list(o.parameters.names) for name, o in self.outsiders.items()} | {
            name: [*e.params, *(self._amplitude_name(name, a) for a in e.nuisances)]
            for name, e in self.experiments.items()
        }
        index = self.problem.names.index
        return {name: np.array([*map(index, own)], dtype=np.intp) for name, own in names.items()}

    @cached_property
    def _problems(self) -> dict[str, Problem]:
        return {
            name: experiment.problem.projected(experiment.dataset.reduction.projection)
            for name, experiment in self.experiments.items()
        }

    @staticmethod
    def _distributions(members: Mapping[str, Experiment | Outsider]) -> dict[str, tuple]:
        each = [member.parameters for member in members.values()]
        return {
            name: (prior, reference)
            for p in each
            for name, prior, reference in zip(p.names, p.priors, p.references, strict=True)
        }

    @cached_property
    def _uses(self) -> Counter[str]:
        members: Sequence = [*self.experiments.values(), *self.outsiders.values()]
        sampled = {name for member in members for name in member.parameters.names}
        return Counter([*sampled, *(a for e in self.experiments.values() for a in e.nuisances)])

    def _amplitude_name(self, experiment: str, amplitude: str) -> str:
        return amplitude if self._uses[amplitude] == 1 else f"{experiment}.{amplitude}"

    def _parts(self, points: Array) -> Parts:
        problem, length = self.problem, sum(e.p for e in self.experiments.values())
        if problem.slow and len(points) > 1:  # so that each finds a shared theory in its cache
            each = [self._parts(point[None]) for point in points]
            return np.vstack([p for p, _ in each]), np.vstack(
                [t.reshape(1, -1, length) for _, t in each]
            )
        found = {
            name: part.parts(points[:, self.places[name][: part.n_own]])
            for name, part in self._problems.items()
        }
        varying = any(templates.ndim == 3 for _, templates in found.values())
        stacked = np.zeros((*[len(points)] * varying, len(problem.names) - problem.n_own, length))
        for name, (_, templates) in found.items():
            rows = self.places[name][self._problems[name].n_own :] - problem.n_own
            stacked[..., rows, self.bins[name]] = templates
        return np.hstack([points[:, :0], *(each for each, _ in found.values())]), stacked

    def _why_zero(self, point: Array) -> str | None:
        causes = (p.why_zero(point[self.places[n][: p.n_own]]) for n, p in self._problems.items())
        return next(filter(None, causes), None)
