"""Compress several likelihoods of an analysis together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import InputError, blaming, naming
from ...experiment.analysis import Analysis
from ...experiment.experiment import Experiment
from ...experiment.fitting import Fit, Fitter
from ...experiment.peak import Peak, blockwise, find_peak, metrics_of
from ...stats.covariance import Covariance
from ...stats.noise import Metric, projector
from .recipes import Recipe
from .summaries import Summaries, Tangent

_SAME_K = 0.02


@dataclass(frozen=True, eq=False)
class Compression:
    """What became of the likelihoods in `summaries`.

    Attributes:
        rough: the best fit of the analysis in which they have their rough covariances.
        weights: of the candidates in each of those.
        fiducial: where the summaries were chosen.
    """

    original: Analysis
    recipes: Mapping[str, Recipe]
    rough: Peak
    weights: Mapping[str, Mapping[str, float]]
    fiducial: Fit
    summaries: Mapping[str, Summaries]

    @classmethod
    def of(
        cls, analysis: Analysis, recipes: Mapping[str, Recipe], fitter: Fitter, *, move: bool
    ) -> "Compression":
        """The fiducial point is the fitter's first start, unless it may `move` to the best fit."""
        start, stand_ins, weights = fitter.problem.starts[0], dict(analysis.experiments), {}
        derivatives = fitter.derivatives(start, central=not move)
        for name, experiment in analysis.experiments.items():
            dataset = experiment.dataset
            if name in recipes or not experiment.has_inverse:  # which may be compressed later
                with blaming(dataset.origin):
                    recipe = recipes.get(name) or _for_the_fit(experiment)
                    own = derivatives[:, analysis.bins[name]]
                    rough, weights[name] = recipe.rough(dataset.scaled_simulations, own)
                    stand_ins[name] = experiment.but(dataset=dataset.taken_as_exact(rough))
                    _ = rough.whiten
        rough_analysis = Analysis(stand_ins, analysis.outsiders)
        fitter.thorough = move
        peak = find_peak(rough_analysis, fitter, analysis.data)
        fiducial = peak.fit if move else Fit(start, fitter.predict(start[None])[0], derivatives, 0)
        known = np.vstack(
            [
                np.diag(np.sqrt(peak.priors_near(peak.fit.point).sure_precision)),
                peak.outsiders_rows(),
            ]
        )
        tangent = Tangent(fitter, fiducial, metrics_of(rough_analysis), analysis.bins, known)
        summaries = {
            name: tangent.summaries(name, recipe, stand_ins[name].dataset.covariance)
            for name, recipe in recipes.items()
        }
        if not all(each.projection.size for each in summaries.values()):
            where = naming(analysis.problem.named(fiducial.point))
            raise InputError(f"no parameter changes the model at {where}.")
        return cls(analysis, recipes, peak, weights, fiducial, summaries)

    def rough_covariance(self, name: str) -> Covariance:
        """That of one likelihood's data."""
        return self.rough.analysis.experiments[name].dataset.covariance

    @cached_property
    def peak(self) -> Peak:
        """The same best fit, in the compressed analysis with its counted k."""
        experiments = dict(self.rough.analysis.experiments)
        for name, summaries in self.summaries.items():
            old = self.original.experiments[name]
            dataset = old.dataset.first(self.recipes[name].n_kept).projected(summaries.projection)
            correction = old.settings.correction if old.settings.chosen else "matched"
            experiments[name] = old.but(
                dataset=dataset, settings=replace(old.settings, correction=correction)
            )
            experiments[name].require_inverse()
        fit, project = self.rough.fit, self._projected({})
        fit = replace(fit, prediction=project(fit.prediction), derivatives=project(fit.derivatives))
        return Peak(Analysis(experiments, self.original.outsiders), fit, self.rough.expansions)

    @cached_property
    def experiments(self) -> dict[str, Experiment]:
        """The compressed ones, with the effective k wherever the counted one may mislead."""
        analysis, found = self.peak.analysis, {}
        alone = len(analysis.experiments) + len(analysis.outsiders) == 1
        for name in self.summaries:
            new, k = analysis.experiments[name], self.peak.n_params.get(name)
            plain = alone and analysis.problem.priors.all_flat and new.settings.n_params is None
            if k is not None and not (plain and abs(k - new.k) <= _SAME_K * new.k):
                new = new.but(settings=replace(new.settings, n_params=k))
            _ = new.likelihood  # what a run would refuse is refused now
            found[name] = new
        return found

    @property
    def metric(self) -> Metric:
        """The whitening of the whole vector that sees only the summaries."""
        return self._projected(metrics_of(self.rough.analysis))

    def _projected(self, others: Mapping[str, Metric]) -> Metric:
        own = {n: projector(each.projection) for n, each in self.summaries.items()}
        bins = self.original.bins
        return blockwise({**dict.fromkeys(bins, np.asarray), **others, **own}, bins)


def _for_the_fit(experiment: Experiment) -> Recipe:
    dataset = experiment.dataset
    if not dataset.can_split or dataset.reduction.projection is not None:
        experiment.require_inverse()
    return Recipe.of(experiment, dataset.n_sims, None, None)
