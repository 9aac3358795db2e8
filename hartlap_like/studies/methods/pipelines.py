"""What an analysis makes of its data and simulations in one trial: a likelihood for each member."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...arrays import Array
from ...experiment.fitting import Fit, Fitter, NoPrediction
from ...experiment.peak import blockwise
from ...experiment.priors import Pull
from ...experiment.problem import Problem
from ...stats.covariance import estimate_covariance
from ...stats.effective import Information, effective_n_params, typical_weight, with_extra_modes
from ...stats.forms import Form
from ...stats.noise import Metric, Noise, projector
from .intervals import Term
from .recipes import Recipe
from .summaries import Tangent
from .universes import GaussianUniverse, Universe

_MANY_BINS = 200  # up to here, drawing each simulation costs little


@dataclass(frozen=True, eq=False)
class Member:
    """One likelihood whose data are drawn anew.

    Attributes:
        universe: gives simulations, and the data less the model's true value and the extra noise.
        extra_root: rows whose product is the extra covariance.
        known: the whitening by the whole true covariance.
        n_sims: in each trial; None if the covariance is exact.
        forms: gives one form a correction, for n, p, `Noise.variances` and any effective k.
        k: see `Term`.
        recipe: how it is compressed, if it is.
    """

    bins: slice
    universe: Universe
    extra_root: Array
    known: Metric
    n_sims: int | None
    known_mean: Array | None
    forms: Callable[..., Sequence[Form]]
    k: float
    recipe: Recipe | None

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array | Term]:
        """The noise of new data; and new simulations to compress, or else its new likelihood."""
        universe, n = self.universe, self.n
        if (
            n
            and not self.recipe
            and isinstance(universe, GaussianUniverse)
            and len(universe.mean) > _MANY_BINS
        ):
            vectors = universe.draw(1, rng)
            noise = _with_extra(universe.whitening(n - 1, rng), self.extra_root)
        else:
            vectors = universe.draw(1 + (self.n_sims or 0), rng)
            noise = self.noise(vectors[1:]) if n and not self.recipe else Noise(self.known)
        data = vectors[0] + rng.standard_normal(len(self.extra_root)) @ self.extra_root
        if self.recipe:
            return data, vectors[1:]
        forms = self._plain_forms if noise.variances is None else self._forms(noise.variances)
        return data, Term(self.bins, noise, forms, self.k)

    def noise(self, simulations: Array, projection: Array | None = None) -> Noise:
        """What these simulations make of the noise of the bins, or of their summaries."""
        project = np.asarray if projection is None else projector(projection)
        mean = None if self.known_mean is None else project(self.known_mean)
        whiten = estimate_covariance(project(simulations), known_mean=mean).whiten
        noise = _with_extra(whiten, project(self.extra_root))
        return Noise(partial(_after, project, noise.rotate), noise.variances)

    @property
    def n(self) -> int | None:
        """The n of the formulas."""
        count = self.recipe.n_kept if self.recipe else self.n_sims
        return count and count + (self.known_mean is not None)

    def _forms(self, variances: Array | None) -> Sequence[Form]:
        return self.forms(self.n, self.bins.stop - self.bins.start, variances)

    @cached_property
    def _plain_forms(self) -> Sequence[Form]:
        return self._forms(None)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The members, compressed as `compress` would where they have a recipe.

    Attributes:
        start: the model at the centres of the references.
        sd: the noise of each bin, for the fitter.
        linear: the derivatives are the same everywhere, so no fit is needed.
        shaped: stands for the priors that are neither Gaussian nor flat.
    """

    members: Mapping[str, Member]
    problem: Problem
    start: Fit
    sd: Array
    linear: bool
    shaped: Pull

    def terms(self, data: Array, drawn: Mapping[str, Array | Term], pull: Pull) -> list[Term]:
        """One likelihood a member. `pull` has the Gaussian priors and the outsiders."""
        members = self.members
        recipes = {name: member.recipe for name, member in members.items() if member.recipe}
        terms = {name: each for name, each in drawn.items() if isinstance(each, Term)}
        simulations = {name: each for name, each in drawn.items() if not isinstance(each, Term)}
        if recipes:
            terms |= self._compressed(recipes, terms, data, simulations, pull)
        return [terms[name] for name in members]

    def _compressed(
        self,
        recipes: Mapping[str, Recipe],
        plain: Mapping[str, Term],
        data: Array,
        simulations: Mapping[str, Array],
        pull: Pull,
    ) -> dict[str, Term]:
        members, fit, fitter = self.members, self.start, Fitter(self.problem, self.sd)
        fitter.thorough = True
        bins = {name: member.bins for name, member in members.items()}
        roughs = {
            name: recipe.rough(simulations[name], fit.derivatives[:, bins[name]])[0]
            for name, recipe in recipes.items()
        }
        metrics = {name: _weighted(members[name], term.noise) for name, term in plain.items()}
        metrics |= {name: rough.whiten for name, rough in roughs.items()}
        if not self.linear and all(recipe.adaptive for recipe in recipes.values()):
            with suppress(NoPrediction):  # where a user would give --fiducial
                fit = fitter.fit(data, blockwise(metrics, bins), Pull.joined([pull, self.shaped]))
        sure, known = (np.vstack([rows, pull.rows]) for rows in self._other_priors)
        tangent, noises = Tangent(fitter, fit, metrics, bins, sure, self.linear), {}
        for name, recipe in recipes.items():
            projection = tangent.summaries(name, recipe, roughs[name]).projection
            noises[name] = members[name].noise(simulations[name][: recipe.n_kept], projection)

        parts, exact = {}, [known]
        for name, noise in ({n: term.noise for n, term in plain.items()} | noises).items():
            rows, n = noise.rotate(fit.derivatives[:, bins[name]]).T, members[name].n
            if n is None:
                exact.append(rows)
            else:
                parts[name] = Information(rows, n, len(rows), min(rows.shape), noise.variances)
        ks = dict(
            zip(parts, effective_n_params(list(parts.values()), np.vstack(exact)), strict=True)
        )
        return {
            name: Term(
                bins[name],
                noise,
                members[name].forms(
                    parts[name].n, parts[name].p, noise.variances, round(ks[name], 2)
                ),
                ks[name],
            )
            for name, noise in noises.items()
        }

    @cached_property
    def _other_priors(self) -> list[Array]:
        priors = self.problem.priors.without_gaussians()
        return [np.diag(np.sqrt(each)) for each in (priors.sure_precision, priors.precision)]


def _weighted(member: Member, noise: Noise) -> Metric:
    """The whitening of an uncompressed member, with the weight that it honestly has."""
    n, p = member.n, member.bins.stop - member.bins.start
    if n is None:
        return noise.rotate
    return noise.metric(typical_weight(n, p, with_extra_modes(member.k, n, p, noise.variances)))


def _with_extra(whiten: Metric, root: Array) -> Noise:
    return Noise.of(whiten, root.T @ root if len(root) else None)


def _after(project: Metric, rotate: Metric, vectors: Array) -> Array:
    return rotate(project(vectors))
