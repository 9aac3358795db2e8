"""A posterior at its fiducial point, as Fisher matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...errors import InputError, blaming, listing, naming
from ...findings import collect
from ...model.cost import Cost
from ...model.experiment import Experiment
from ...model.posterior import Posterior
from ...optimize.laplace import fit_posterior
from ...optimize.least_squares import Fitter
from ...stats.directions import principal_directions
from ...stats.fisher import Fisher
from ...stats.gaussian import GaussianApproximation, stacked_roots
from ...stats.rough import ledoit_wolf
from ..common import fitting
from .parts import ExperimentParts, has_too_few, mixing_of, parts_of, require_usable

_WANTED = 0.25  # false over true information, at which a forecast has safely converged
_AT_FAULT = 0.1  # of the noise along a direction


@dataclass(frozen=True, eq=False)
class Analysis:
    """`fisher` gives the errors, and `in_bins` says whether they are mostly noise."""

    posterior: Posterior
    point: Array
    parts: Mapping[str, ExperimentParts]
    fisher: Fisher
    in_bins: Fisher
    notes: Sequence[str]

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        given: Mapping[int, float],
        n_sims: int | None,
        max_calls: int | None,
    ) -> "Analysis":
        """At the `given` values of some parameters."""
        if not posterior.experiments:
            raise InputError("the input has no hartlap_like.HartlapLikelihood. Add one.")
        for name, experiment in posterior.experiments.items():
            with blaming(name):
                require_usable(experiment)
        model, prior = posterior.forward, posterior.forward.prior
        with fitting(model, posterior.sd, max_calls) as fitter:
            point, others, notes = _fiducial(posterior, fitter, given)
            rows = fitter.tangent(point, central=True).derivatives
        parts = {}
        for name, experiment in posterior.experiments.items():
            places = posterior.places[name][: len(experiment.params)]
            mixing = np.eye(len(point))[:, places] @ mixing_of(experiment, point[places])
            with blaming(name):
                parts[name] = parts_of(experiment, rows[:, posterior.bins[name]], mixing, n_sims)
        peaked = prior.shaped & ~prior.are("loguniform", "reciprocal")
        known = stacked_roots([prior.as_gaussian(peaked), *others])
        if other := np.array(prior.names)[peaked & ~prior.is_gaussian].tolist():
            notes.append(f"The priors of {listing(other)} count as Gaussians of their 68% width.")
        notes += [f"For {name}, {each.note}" for name, each in parts.items() if each.note]
        fisher = in_bins = Fisher([each.own for each in parts.values()], known)
        _require_measured(fisher, prior.named(point))
        if any(each.compressed for each in parts.values()):
            in_bins = Fisher([each.in_bins for each in parts.values()], known)
        return cls(posterior, point, parts, fisher, in_bins, notes)

    @property
    def attained(self) -> Array:
        """The errors of the analysis that is planned."""
        each = self.parts.values()
        fisher = self.fisher
        if any(parts.planned is not parts.own for parts in each):
            fisher = Fisher([parts.planned for parts in each], fisher.known)
        return fisher.attained([parts.n_planned for parts in each])

    def seeds_needed(self) -> Iterator[tuple[str, int, int]]:
        """Each derivative that is at fault, the seeds that it has, and about how many it needs."""
        (shares, directions), signals = self.in_bins.shares, self.in_bins.signals
        if not self.in_bins.is_mostly_noise:
            return
        noisy, found = np.flatnonzero(shares > _WANTED * signals), {}
        for (name, experiment), part in zip(
            self.posterior.experiments.items(), self.in_bins.parts, strict=True
        ):
            if part.seeds and experiment.model.derivatives:
                own = (directions[:, noisy].T @ part.mixing) ** 2 * part.seeds.noise.diagonal()
                where = f"{name}." * (len(self.parts) > 1)
                for index, param in enumerate(experiment.model.derivatives.names):
                    found[where + param] = part.seeds.counts[index], own[:, index]
        total = np.sum([own for _, own in found.values()], axis=0)
        for label, (count, own) in found.items():
            if (at_fault := own >= min(_AT_FAULT, 1 / len(found)) * total).any():
                needed = count * np.max((shares / signals)[noisy][at_fault]) / _WANTED
                yield label, count, int(float(f"{needed:.2g}"))


def _fiducial(
    posterior: Posterior, fitter: Fitter, given: Mapping[int, float]
) -> tuple[Array, list[GaussianApproximation], list[str]]:
    """The point, the information of the external terms, and notes on both."""
    experiments, prior = posterior.experiments, posterior.forward.prior
    point, others, notes = prior.start.copy(), [], []
    for name, experiment in experiments.items():
        if derivatives := experiment.model.derivatives:
            names = (experiment.parameters.prefix + each for each in derivatives.names)
            own = dict(zip(names, derivatives.differences.fiducial, strict=True))
            for index in posterior.places[name]:
                point[index] = own.get(prior.names[index], point[index])
    point[list(given)] = list(given.values())
    for index in np.flatnonzero((point < prior.low) | (point > prior.high))[:1]:
        raise InputError(
            f"the derivatives of {prior.names[index]} are at {point[index]:g}, outside its prior. "
            "Give their `fiducial`, or widen the prior."
        )
    curved = any(
        not e.model.derivatives or e.parameters.cost > Cost.VECTORISED for e in experiments.values()
    )
    if posterior.external or (curved and len(given) < posterior.forward.n_own):
        at_point, bins = fitter.predict(point[None])[0], posterior.bins
        targets = {n: _target(e, at_point[bins[n]]) for n, e in experiments.items()}
        exact = posterior.with_likelihoods({n: _to_fit(e) for n, e in experiments.items()})
        fitter.starts = np.vstack([point, fitter.starts])
        best = fit_posterior(exact, fitter, np.concatenate(list(targets.values())))
        point, others = best.fit.mean.copy(), list(best.external.values())
        point[list(given)] = list(given.values())
        collect(best.fit.findings())
    if curved:
        notes.append(f"The derivatives are at {naming(prior.reported(point), 5)}.")
    if posterior.external:
        notes.append(f"{listing(posterior.external)} entered by its Gaussian approximation.")
    return point, others, notes


def _target(experiment: Experiment, prediction: Array) -> Array:
    """What the fiducial model should match."""
    dataset = experiment.dataset
    if experiment.model.derivatives:
        return dataset.reduction.project(experiment.model.derivatives.differences.centre)
    if dataset.full_mean is not None:
        mean = dataset.reduction(dataset.full_mean)
        # Simulations of the noise alone have a mean that the data are far from.
        if not dataset.has_data or np.median(np.abs(mean - dataset.data) / dataset.sd) < 3:
            return mean
    return dataset.data if dataset.has_data else prediction


def _to_fit(experiment: Experiment) -> Experiment:
    """With an inverse covariance, if only a rough one. The fit brings its own data."""
    dataset = replace(experiment.dataset, has_data=True)
    if has_too_few(dataset):
        assert dataset.scaled_simulations is not None
        dataset = dataset.taken_as_exact(ledoit_wolf(dataset.scaled_simulations))
    return experiment.but(dataset=dataset)


def _require_measured(fisher: Fisher, point: Mapping[str, float]) -> None:
    rows = np.hstack([fisher.known.T, *(part.rows for part in fisher.parts)])
    if names := np.array(list(point))[principal_directions(rows)[1] > 1e-6].tolist():
        cause = (
            "are degenerate: the data cannot tell them apart" if len(names) > 1 else "has no effect"
        )
        raise InputError(
            f"{listing(names, 40)} {cause} at {naming(point, 5)}. Fix one, give one a Gaussian "
            "prior, or choose another --fiducial."
        )
