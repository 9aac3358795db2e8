"""What the trials do with each likelihood of an analysis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...compression.settings import CompressionSettings
from ...errors import InputError
from ...model.experiment import Experiment
from ...optimize.laplace import PosteriorFit
from ...stats.corrections import CORRECTIONS, correction_named
from ...stats.directions import principal_directions
from ..subject import Subject
from .mocks import has_spare_mocks

_AS_CONFIGURED = "as_configured"  # the row in which each likelihood keeps its own correction


@dataclass(frozen=True, eq=False)
class TrialSettings:
    """What the trials do with one experiment. If it is `varied`, the flags apply to it.

    Attributes:
        n_sims: in each trial; None if its covariance stays exact.
        n_summaries: the most that its `compression` gives, before any for the model's curvature.
    """

    experiment: Experiment
    n_sims: int | None
    varied: bool
    compression: CompressionSettings | None = None
    n_summaries: int | None = None

    @property
    def from_mocks(self) -> bool:
        return has_spare_mocks(self.experiment.dataset, self.n_sims)

    def counts(self) -> tuple[int, int]:
        """The simulations that go into S, and the bins or summaries."""
        n = self.compression.n_kept if self.compression else self.n_sims
        assert n is not None
        return n, self.n_summaries or self.experiment.p

    def corrections(self, rows: Sequence[str]) -> list[str]:
        """Its correction in each row of the result."""
        own = self.experiment.settings.correction
        return [row if self.varied and row != _AS_CONFIGURED else own for row in rows]

    def fewest(self, correction: str) -> int:
        """The simulations that it needs, which are more if each is worth less than one."""
        n, p = self.counts()
        return math.ceil(
            correction_named(correction).fewest(p) + n - self.experiment.dataset.worth(n, p)
        )


def settings_of(subject: Subject, n_sims: int | None) -> dict[str, TrialSettings]:
    """Without a name, all with simulations are varied; and if none has any, all."""
    experiments = subject.posterior.experiments
    if not experiments:
        raise InputError("the input has no hartlap_like.HartlapLikelihood to draw anew. Add one.")
    simulated = [name for name, e in experiments.items() if e.dataset.n_sims is not None]
    varied = subject.choice_among(experiments if subject.chosen else simulated or experiments)
    settings = {}
    for name, experiment in experiments.items():
        dataset = experiment.dataset
        n = n_sims if n_sims and name in varied else dataset.n_sims
        if n is None and name in varied:
            raise InputError(
                f"the covariance of {name} is exact. Say how many to draw with --n-sims."
            )
        if dataset.n_effective is not None and dataset.n_effective <= experiment.p:
            raise InputError(
                f"the {dataset.n_sims} simulations of {name} give a singular covariance, which "
                "cannot stand for the truth. Run coverage on the file that `compress` writes, or "
                "on one with an analytic covariance."
            )
        settings[name] = TrialSettings(experiment, n, name in varied)
    return settings


def compressing(
    settings: Mapping[str, TrialSettings], best: PosteriorFit, estimator: str | None, given: Any
) -> dict[str, TrialSettings]:
    """The same, but those that are varied compress in each trial."""
    if given is not None and sum(each.varied for each in settings.values()) > 1:
        raise InputError("--rough-covariance belongs to one likelihood. Name it with --likelihood.")
    changed = dict(settings)
    for name, each in settings.items():
        if each.varied:
            compression = CompressionSettings.of(each.experiment, each.n_sims, estimator, given)
            own = best.derivatives(name) / each.experiment.dataset.sd
            count = len(principal_directions(own)[0])
            if compression.adaptive:  # which leaves out what priors pin down, if it must
                count = max(min(count, compression.most), round(best.n_params.get(name, count)))
            changed[name] = replace(each, compression=compression, n_summaries=count)
    return changed


def corrections_of(
    settings: Mapping[str, TrialSettings], names: list[str] | None
) -> tuple[list[str], dict[str, int]]:
    """The corrections to try, and the least n of those that are passed over."""
    varied, names = (
        [each for each in settings.values() if each.varied],
        None if names == ["all"] else names,
    )
    for each in varied:
        for name in names or ["matched"]:  # which needs the fewest
            known_mean = each.experiment.dataset.known_mean is not None
            correction_named(name).require(*each.counts(), known_mean=known_mean)
    if names:
        return list(dict.fromkeys(names)), {}
    short = {c: [e.fewest(c) for e in varied if e.counts()[0] < e.fewest(c)] for c in CORRECTIONS}
    own = {each.experiment.settings.correction for each in varied}
    mixed = len(own) > 1 and all(
        r.counts()[0] >= r.fewest(r.experiment.settings.correction) for r in varied
    )
    usable = [name for name, needs in short.items() if not needs] + [_AS_CONFIGURED] * mixed
    return usable, {name: max(needs) for name, needs in short.items() if needs}
