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
from .pipelines import Member
from .recipes import Recipe

_AS_CONFIGURED = "as_configured"  # the row in which each likelihood keeps its own correction


@dataclass(frozen=True, eq=False)
class Role:
    """What the trials do with one experiment. If it is `varied`, the flags apply to it.

    Attributes:
        n_sims: in each trial; None if its covariance stays exact.
        n_summaries: the most that its `recipe` gives, before any for a bend.
    """

    experiment: Experiment
    n_sims: int | None
    varied: bool
    recipe: Recipe | None = None
    n_summaries: int | None = None

    @property
    def from_mocks(self) -> bool:
        return worlds.has_spare_mocks(self.experiment.dataset, self.n_sims)

    def counts(self) -> tuple[int, int]:
        """The simulations that go into S, and the bins or summaries."""
        n = self.recipe.n_kept if self.recipe else self.n_sims
        assert n is not None
        return n, self.n_summaries or self.experiment.p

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
        roles[name] = Role(experiment, n, name in varied)
    return roles


def compressing(
    roles: Mapping[str, Role], peak: Peak, estimator: str | None, given: Any
) -> dict[str, Role]:
    """The same, but those that are varied compress in each trial."""
    if given is not None and sum(role.varied for role in roles.values()) > 1:
        raise InputError("--rough-covariance belongs to one likelihood. Name it with --likelihood.")
    changed = dict(roles)
    for name, role in roles.items():
        if role.varied:
            recipe = Recipe.of(role.experiment, role.n_sims, estimator, given)
            own = peak.fit.derivatives[:, peak.analysis.bins[name]] / role.experiment.dataset.sd
            count = len(principal_directions(own)[0])
            if recipe.adaptive:  # which leaves out what priors pin down, if it must
                count = max(min(count, recipe.most), round(peak.n_params.get(name, count)))
            changed[name] = replace(role, recipe=recipe, n_summaries=count)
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
    experiment, bins = role.experiment, peak.analysis.bins[name]
    dataset = experiment.dataset
    k = peak.n_params.get(name, len(experiment.fitted))
    covariance = dataset.covariance if role.from_mocks else worlds.true_covariance(dataset, k)
    if role.from_mocks:
        universe, known_mean = worlds.mock_universe(dataset, worlds.misfit_of(dataset, peak, bins))
    else:
        universe, known_mean = worlds.gaussian_universe(dataset, covariance)
    own = experiment.settings.correction
    names = [row if role.varied and row != _AS_CONFIGURED else own for row in rows]
    recipe, forms = role.recipe, partial(_forms, experiment, names)
    if recipe:  # every row's correction must allow for the summaries
        n, p = role.counts()
        recipe = replace(recipe, most=min(recipe.most, *(n + p - role.fewest(c) for c in names)))
    member = Member(
        bins=bins,
        universe=universe,
        extra_root=worlds.extra_root(dataset),
        known=worlds.known_metric(dataset, covariance),
        n_sims=role.n_sims,
        known_mean=known_mean,
        forms=forms,
        k=k,
        recipe=recipe,
    )
    if role.n_sims:  # what a run would refuse is refused before the trials
        forms(member.n, role.counts()[1], None, min(k, role.counts()[1]) if recipe else None)
    return member


def _forms(
    experiment: Experiment,
    names: list[str],
    n: int | None,
    p: int,
    variances: Array | None,
    n_params: float | None = None,
) -> list[Form]:
    if n is None:
        return [Gaussian(1.0)] * len(names)
    if n_params is not None:
        experiment = experiment.but(settings=replace(experiment.settings, n_params=n_params))
    return experiment.forms(names, n, p, variances)
