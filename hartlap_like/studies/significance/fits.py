"""The two fits to the real data, and whether the F distribution holds for them.

One fit holds the tested parameters at their null values, and the other leaves all free. The null
hides a parameter that then has no effect, as a peak of zero height hides its position. The gain in
χ² follows an F distribution for one linear model with flat priors and Gaussian, independent
simulations. An error is a parameter's posterior standard deviation.

A fit's `mean` is its best point, its `tangent` is the model's prediction and derivatives there, and
its `root` R gives its precision RᵀR. Its `shortfall` says why it has not converged, or is None. An
experiment is a likelihood whose data and model this package sees. An `external` term gives only its
value, and the fit holds a Gaussian for it. A projection replaces the bins by linear summaries.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, listing
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.laplace import PosteriorFit, objective_of
from ...optimize.least_squares import Fitter
from ...optimize.maximise import maximise, maximise_conditional
from ...optimize.objective import Fit
from ...stats.directions import principal_directions
from .costs import cost_of_fit
from .search import HiddenScan, NullHypothesis

# A bound within this many errors of the fit cuts into the distribution of that fit.
_NEAR_BOUND_IN_ERRORS = 2.5
# Linearity is tested at a few random points, which scatter about the null by this many errors, so
# that they reach as far as a fit would under the null.
_LINEARITY_REACH_IN_ERRORS = 3
_N_LINEARITY_POINTS = 4
# A linear model misses there by less than this fraction of the noise plus the predicted change.
_LINEARITY_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class NestedFits:
    """The `free` fit to the data, and the fit `at_null`.

    Attributes
    ----------
    is_hidden
        Whether the null hides each parameter.
    scan
        The model's tangents across the priors of the hidden parameters.
    jitter
        The model's numerical noise, which the fits have measured.
    """

    null: NullHypothesis
    free: PosteriorFit
    at_null: PosteriorFit
    is_hidden: Mask
    scan: HiddenScan
    jitter: float | None

    @classmethod
    def from_posterior(
        cls, posterior: Posterior, fitter: Fitter, null_values: Mapping[int, float]
    ) -> "NestedFits":
        """Run both fits, for null values that go by the parameters' indices.

        The free fit is run twice, the second time from the best point of the scan, and the better
        one is kept. Each fit gets the fitter's whole budget of calls. The fitter is left with that
        point as its only start, and with a larger `budget`.
        """
        prior = fitter.model.prior
        budget = fitter.budget
        free = maximise(posterior, fitter, thorough=True)
        # Each prior counts as a Gaussian here, so that a bounded parameter gets a finite error.
        errors = free.fit.with_added_precision(prior.information()).errors
        null = NullHypothesis(null_values, np.where(np.isfinite(errors), errors, 1))

        values_by_name = {prior.names[index]: value for index, value in null_values.items()}
        at_null = maximise_conditional(values_by_name, free, fitter, budget)
        _require_converged(at_null, "at the null")

        is_hidden = null.find_hidden(fitter, at_null.fit.mean, posterior.sd)
        scan = HiddenScan.from_null_fit(fitter, at_null.fit.tangent, is_hidden)
        fitter.starts = scan.best_start(objective_of(posterior))[None]
        fitter.budget = fitter.n_calls + budget
        with suppress(NoPrediction):  # If a density is zero at that start, the first fit stands.
            free = min(free, maximise(posterior, fitter), key=cost_of_fit)
        _require_converged(free, "with all free")
        return cls(null, free, at_null, is_hidden, scan, fitter.jitter)

    @property
    def k(self) -> int:
        """The number of independent directions that are fitted, other than the hidden ones."""
        return max(_rank(best.fit, ~self.is_hidden) for best in (self.free, self.at_null))

    def require_testable(self) -> None:
        """Refuse a tested parameter that the others can mimic, as after a projection without it."""
        names = self.free.fit.names
        has_projection = any(
            experiment.dataset.reduction.projection is not None
            for experiment in self.free.posterior.experiments.values()
        )
        if has_projection and self.is_hidden.any():
            hidden = listing(compress(names, self.is_hidden))
            raise InputError(
                f"the null leaves {hidden} free, and a projection keeps only the directions at one "
                "value of that. Test the uncompressed analysis."
            )
        is_tested = self.null.is_tested
        n_added_directions = max(
            _rank(best.fit) - _rank(best.fit, ~is_tested) for best in (self.free, self.at_null)
        )
        if n_added_directions < is_tested.sum():
            if has_projection:
                cure = "The projection has dropped that direction: compress again with it free."
            else:
                cure = "It has no effect, or other parameters mimic it: fix those."
            raise InputError(f"the data cannot test {listing(compress(names, is_tested))}. {cure}")

    def why_inexact(self, fitter: Fitter) -> Iterator[str]:
        """Yield each reason for which the F distribution does not hold, as a clause."""
        if self.is_hidden.any():
            hidden = listing(compress(fitter.model.prior.names, self.is_hidden))
            yield f"the null leaves no effect to {hidden} (the look-elsewhere effect)"
        yield from self._reasons_in_likelihoods()
        errors = self.at_null.fit.with_added_precision(*self.at_null.fit.external).errors
        errors = np.where(np.isfinite(errors), errors, 0)
        yield from self._reasons_in_priors(fitter, errors)
        if self._has_non_wishart_covariance():
            yield "the covariance is from resamples, or has an extra part"
        if not self.is_hidden.any() and not self._is_linear(fitter, errors):
            yield "the model is not linear"

    def _reasons_in_likelihoods(self) -> Iterator[str]:
        """Yield each way in which the analysis is not one Gaussian likelihood of an exact model."""
        posterior = self.free.posterior
        experiments = posterior.experiments.values()
        if not posterior.has_one_term:
            yield "there are several likelihoods, or an external prior"
        elif not experiments:
            yield "the likelihood does not show its residuals"
        for experiment in experiments:
            if not experiment.is_gaussian:
                yield str(experiment.model.why_not_gaussian)
        if any(experiment.allowance for experiment in experiments):
            yield "the model has noise of its own"

    def _reasons_in_priors(self, fitter: Fitter, errors: Array) -> Iterator[str]:
        """Yield the priors whose shapes or bounds matter, apart from those of hidden parameters."""
        prior = fitter.model.prior
        # A prior that is not flat (`is_shaped`) always matters if it is Gaussian, and otherwise if
        # its precision is not negligible beside the fit's.
        shape_matters = prior.is_shaped & (prior.is_gaussian | prior.is_informative(errors))
        names = listing(compress(prior.names, shape_matters & ~self.is_hidden))
        if names:
            yield f"the prior of {names} matters"

        null_point = self.at_null.fit.mean
        distances_to_bound = np.minimum(null_point - prior.low, prior.high - null_point)
        null_fit_is_near = distances_to_bound <= _NEAR_BOUND_IN_ERRORS * errors
        free_fit_is_at_bound = fitter.at_edge(self.free.fit.mean) != 0
        bound_matters = null_fit_is_near | free_fit_is_at_bound
        names = listing(compress(prior.names, bound_matters & ~self.is_hidden))
        if names:
            yield f"the fit lies at or near a bound of {names}"

    def _has_non_wishart_covariance(self) -> bool:
        """Return whether some sample covariance is from resamples, or has an extra part added."""
        for experiment in self.free.posterior.experiments.values():
            dataset = experiment.dataset
            if dataset.resampling or (dataset.cut_extra_covariance is not None and dataset.n_sims):
                return True
        return False

    def _is_linear(self, fitter: Fitter, errors: Array) -> bool:
        """Return whether the tangent at the null holds at the free fit, and at points nearby."""
        prior = fitter.model.prior
        null_point = self.at_null.fit.mean
        unit_offsets = np.random.default_rng(0).normal(size=(_N_LINEARITY_POINTS, len(null_point)))
        nearby_points = null_point + _LINEARITY_REACH_IN_ERRORS * errors * unit_offsets
        points = np.vstack([self.free.fit.mean, nearby_points]).clip(prior.low, prior.high)
        return self.at_null.fit.tangent.reproduces(
            points,
            fitter.predict(points),
            self.free.posterior.metric,
            relative=_LINEARITY_TOLERANCE,
            absolute=_LINEARITY_TOLERANCE,
        )


def _require_converged(best: PosteriorFit, description: str) -> None:
    """Refuse a fit that has not converged, since it would give a wrong significance."""
    if best.fit.shortfall:
        raise InputError(f"the fit {description} failed, since {best.fit.shortfall}.")


def _rank(fit: Fit, columns: Mask | slice = slice(None)) -> int:
    """Return the rank of a fit's precision matrix, in all parameters or in the chosen ones."""
    root = fit.root[:, columns]
    if not root.size:
        return 0
    directions, _ = principal_directions(root.T)
    return len(directions)
