"""What the trials of `coverage` do with each likelihood of an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ...arrays import Array
from ...errors import InputError, one_of
from ...experiment.analysis import Analysis
from ...experiment.directions import principal_directions
from ...experiment.experiment import Experiment
from ...experiment.peak import Peak
from ...stats.corrections import CORRECTIONS, correction_named
from ...stats.forms import Form, Gaussian
from . import worlds
from .summaries import read_rough_covariance, require_compressible
from .trials import Member, Pipeline

_AS_CONFIGURED = "as_configured"  # the row in which each likelihood keeps its own correction


@dataclass(frozen=True, eq=False)
class Role:
    """What the trials do with one experiment. If it is `varied`, the flags apply to it."""

    experiment: Experiment
    pipeline: Pipeline | None
    varied: bool

    @property
    def from_mocks(self) -> bool:
        n = self.pipeline.n_sims if self.pipeline else None
        return worlds.has_spare_mocks(self.experiment.dataset, n)

    def counts(self) -> tuple[int, int]:
        """The simulations that go into S, and the bins or summaries."""
        assert self.pipeline is not None
        p, derivatives = self.experiment.p, self.pipeline.derivatives
        if derivatives is not None:
            p = len(principal_directions(derivatives / self.experiment.dataset.covariance.sd)[0])
        return self.pipeline.n_for_covariance, p

    def fewest(self, correction: str) -> int:
        known_mean = self.experiment.dataset.known_mean is not None
        return correction_named(correction).fewest(self.counts()[1]) - known_mean


def roles_of(analysis: Analysis, likelihood: str | None, n_sims: int | None) -> dict[str, Role]:
    """Without a name, all with simulations are varied; and if none has any, all."""
    experiments = analysis.experiments
    if not experiments:
        raise InputError("the input has no hartlap_like.HartlapLikelihood to draw anew. Add one.")
    simulated = [name for name, e in experiments.items() if e.dataset.n_sims is not None]
    varied = (
        [one_of("likelihood", likelihood, experiments)] if likelihood else simulated or experiments
    )
    roles = {}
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
        pipeline = None if n is None else Pipeline(n, extra=dataset.extra_covariance)
        roles[name] = Role(experiment, pipeline, name in varied)
    return roles


def compressing(
    roles: Mapping[str, Role], analysis: Analysis, derivatives: Array, option: Any
) -> dict[str, Role]:
    """The same, but those that are varied compress in each trial."""
    if option is not None and sum(role.varied for role in roles.values()) > 1:
        raise InputError("--rough-covariance belongs to one likelihood. Name it with --likelihood.")
    changed = dict(roles)
    for name, role in roles.items():
        if role.varied and role.pipeline:
            dataset = role.experiment.dataset
            rough = read_rough_covariance(option, dataset)
            require_compressible(dataset, role.pipeline.n_sims, rough)
            own = derivatives[analysis.places[name], analysis.bins[name]]
            pipeline = replace(
                role.pipeline, derivatives=own, rough=rough and rough.scaled(dataset.scale)
            )
            changed[name] = replace(role, pipeline=pipeline)
    return changed


def rows_of(roles: Mapping[str, Role], names: list[str] | None) -> tuple[list[str], dict[str, int]]:
    """The corrections to try, and the least n of those that are passed over."""
    varied, names = (
        [role for role in roles.values() if role.varied],
        None if names == ["all"] else names,
    )
    for role in varied:
        for name in names or ["matched"]:  # which needs the fewest
            known_mean = role.experiment.dataset.known_mean is not None
            correction_named(name).require(*role.counts(), known_mean=known_mean)
    if names:
        return list(dict.fromkeys(names)), {}
    short = {c: [r.fewest(c) for r in varied if r.counts()[0] < r.fewest(c)] for c in CORRECTIONS}
    own = {role.experiment.settings.correction for role in varied}
    mixed = len(own) > 1 and all(
        r.counts()[0] >= r.fewest(r.experiment.settings.correction) for r in varied
    )
    usable = [name for name, needs in short.items() if not needs] + [_AS_CONFIGURED] * mixed
    return usable, {name: max(needs) for name, needs in short.items() if needs}


def member_of(name: str, role: Role, rows: list[str], peak: Peak) -> Member:
    """The likelihood as the trials draw it."""
    experiment, pipeline, bins = role.experiment, role.pipeline, peak.analysis.bins[name]
    dataset = experiment.dataset
    k = peak.n_params.get(name, len(experiment.fitted))
    covariance = dataset.covariance if role.from_mocks else worlds.true_covariance(dataset, k)
    if role.from_mocks:
        universe, known_mean = worlds.mock_universe(dataset, worlds.misfit_of(dataset, peak, bins))
    else:
        universe, known_mean = worlds.gaussian_universe(dataset, covariance)
    own = experiment.settings.correction
    names = [row if role.varied and row != _AS_CONFIGURED else own for row in rows]
    counts = role.counts() if pipeline else None
    forms = partial(_forms, experiment, names, counts)
    forms(None)  # what a run would refuse is refused before the trials
    return Member(
        bins=bins,
        universe=universe,
        extra_root=worlds.extra_root(dataset),
        known=worlds.known_metric(dataset, covariance),
        pipeline=pipeline and replace(pipeline, known_mean=known_mean),
        forms=forms,
        k=k,
    )


def _forms(
    experiment: Experiment,
    names: list[str],
    counts: tuple[int, int] | None,
    variances: Array | None,
) -> list[Form]:
    if counts is None:
        return [Gaussian(1.0)] * len(names)
    n, p = counts[0] + (experiment.dataset.known_mean is not None), counts[1]
    return experiment.forms(names, n, p, variances)
