"""The two fits to the real data, and whether the F distribution holds for them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, listing
from ...model.external import ExternalTerm
from ...model.posterior import Posterior
from ...optimize.laplace import PosteriorFit, fit_posterior, objective_of
from ...optimize.least_squares import Fitter
from ...optimize.objective import Fit
from ...stats.directions import principal_directions
from ...stats.gaussian import GaussianApproximation
from .search import Null, Scan

_NEAR_AN_EDGE = 2.5  # errors, within which a bound cuts into the distribution of the fit
_REACH, _LINEAR = 3, 1e-3  # so many errors from a fit, a linear model misses by less of the noise


@dataclass(frozen=True, eq=False)
class Fits:
    """The `free` fit, that `at_null`, and the parameters that the null leaves `hidden`."""

    null: Null
    free: PosteriorFit
    at_null: PosteriorFit
    hidden: Mask
    scan: Scan

    @classmethod
    def of(cls, posterior: Posterior, fitter: Fitter, values: Mapping[int, float]) -> "Fits":
        """A fit that has not converged would give a wrong significance, so it is refused."""
        prior, starts, budget = fitter.model.prior, fitter.starts, fitter.budget
        free = fit_posterior(posterior, fitter, thorough=True)
        errors = free.fit.given(prior.information()).errors
        null = Null(values, np.where(np.isfinite(errors), errors, 1))

        def fitted(starts: Array, *terms: GaussianApproximation) -> PosteriorFit:
            fitter.starts, fitter.budget = starts, fitter.calls + budget
            return fit_posterior(posterior, fitter, thorough=len(starts) > 1, terms=terms)

        pinned = _converged(
            fitted(null.imposed_on(np.vstack([free.fit.mean, starts])), null.as_term(prior)),
            "at the null",
        )
        tangent = fitter.at(objective_of(posterior), null.imposed_on(pinned.fit.mean)).tangent
        at_null = replace(
            pinned, fit=replace(pinned.fit, mean=tangent.point, tangent=tangent)
        ).under(posterior)
        hidden = null.hides(fitter, tangent.point, posterior.sd)
        scan = Scan.of(fitter, tangent, hidden)
        other = fitted(scan.best_start(objective_of(posterior))[None])
        return cls(
            null, _converged(min(free, other, key=cost_of), "with all free"), at_null, hidden, scan
        )

    def require_testable(self) -> None:
        """Refuse a tested parameter that the others can mimic, as after a projection without it."""
        posterior, names = self.free.posterior, self.free.fit.names
        projected = [
            e for e in posterior.experiments.values() if e.dataset.reduction.projection is not None
        ]
        if projected and self.hidden.any():
            raise InputError(
                f"the null leaves {listing(compress(names, self.hidden))} free, and a projection "
                "keeps only the directions at one value of that. Test the uncompressed analysis."
            )
        tested = self.null.tested
        added = (_rank(each.fit) - _rank(each.fit, ~tested) for each in (self.free, self.at_null))
        if max(added) < tested.sum():
            cure = (
                "The projection has dropped that direction: compress again with it free."
                if projected
                else "It has no effect, or other parameters mimic it: fix those."
            )
            raise InputError(f"the data cannot test {listing(compress(names, tested))}. {cure}")

    @property
    def k(self) -> int:
        """The independent directions that the free fit has, other than the hidden ones."""
        return max(_rank(each.fit, ~self.hidden) for each in (self.free, self.at_null))

    def why_inexact(self, fitter: Fitter) -> Iterator[str]:
        """Each reason for which the F distribution does not hold."""
        posterior, prior, point = self.free.posterior, fitter.model.prior, self.at_null.fit.mean
        datasets = [each.dataset for each in posterior.experiments.values()]

        def named(chosen: Mask) -> str:
            return listing(compress(prior.names, chosen & ~self.hidden))

        if self.hidden.any():
            hidden = listing(compress(prior.names, self.hidden))
            yield f"the null leaves no effect to {hidden} (the look-elsewhere effect)"
        if not posterior.has_one_term:
            yield "there are several likelihoods, or an external prior"
        elif not datasets:
            yield "the likelihood does not show its residuals"
        errors = self.at_null.fit.given(*self.at_null.fit.external).errors
        errors = np.where(np.isfinite(errors), errors, 0)
        if names := named(prior.shaped & (prior.is_gaussian | prior.informative(errors))):
            yield f"the prior of {names} matters"
        margin = np.minimum(point - prior.low, prior.high - point)
        if names := named(
            (margin <= _NEAR_AN_EDGE * errors) | (fitter.at_edge(self.free.fit.mean) != 0)
        ):
            yield f"the fit lies at or near a bound of {names}"
        if any(d.resampling or (d.extra is not None and d.n_sims) for d in datasets):
            yield "the covariance is from resamples, or has an extra part"
        signs = np.random.default_rng(0).normal(size=(4, len(point)))
        points = np.vstack([self.free.fit.mean, point + _REACH * errors * signs]).clip(
            prior.low, prior.high
        )
        tangent = self.at_null.fit.tangent
        if not self.hidden.any() and not tangent.holds(
            points, fitter.predict(points), posterior.metric, relative=_LINEAR, absolute=_LINEAR
        ):
            yield "the model is not linear"


def others_cost(
    best: PosteriorFit, weight: Callable[[ExternalTerm], float] = ExternalTerm.weight
) -> float:
    """−2 ln of the priors and the external terms at a fit, by default with calibrating weights."""
    posterior, point = best.posterior, best.fit.mean
    external = (
        weight(t) * t.chi2(point[posterior.places[n]]) for n, t in posterior.external.items()
    )
    return float(sum(external) - 2 * np.add(*posterior.forward.prior.log_kernels(point[None]))[0])


def cost_of(best: PosteriorFit) -> float:
    """That, plus the weighted χ² of all experiments."""
    posterior = best.posterior
    misfit = posterior.metric(posterior.data - best.fit.tangent.prediction)
    return others_cost(best) + float(misfit @ misfit)


def _converged(best: PosteriorFit, which: str) -> PosteriorFit:
    if best.fit.shortfall:
        raise InputError(f"the fit {which} failed, since {best.fit.shortfall}.")
    return best


def _rank(fit: Fit, columns: Mask | slice = slice(None)) -> int:
    root = fit.root[:, columns]
    return len(principal_directions(root.T)[0]) if root.size else 0
