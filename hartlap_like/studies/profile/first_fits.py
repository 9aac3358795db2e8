"""The fits of the true posterior from which its profiles start.

They start where the sampler's do. That is at each parameter's `ref`, and at several values of any
*loose* one, which has nothing to say where its modes lie. The *cost* is about −2 ln L, with the
priors.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.laplace import PosteriorFit
from ...optimize.maximise import maximise
from ...sampler.modes import draw_starts, loose_parameters, n_results_for_fit
from ...stats.circular import nearest_to
from ..common import CallCount, fitter_with_progress
from .landscape import information_of
from .likelihood import ProfileCost

_MAX_RISE = 20  # A minimum that is higher than the best by more is far above any curve.
_DISTINCT_CHI2 = 9  # Two minima are distinct if this many squared errors lie between them.


def fit_slow_posterior(
    posterior: Posterior, max_calls: int | None, count: CallCount
) -> list[PosteriorFit]:
    """Return what `fit_from_starts` does, and count no change of fast parameters as a call."""
    framework = posterior.framework
    if framework.counting_slow_calls is None:
        return fit_from_starts(posterior, max_calls, count)
    framework.keep_results(n_results_for_fit(posterior))
    with framework.counting_slow_calls(count.add):
        return fit_from_starts(posterior, max_calls, CallCount())


def fit_from_starts(
    posterior: Posterior, max_calls: int | None, count: CallCount
) -> list[PosteriorFit]:
    """Return the distinct fits that may matter, with the best first. `count` gains their calls.

    Raises
    ------
    NoPrediction
        If the posterior is zero at every start.
    """
    prior = posterior.forward.prior
    fits = []
    failure = None
    with fitter_with_progress(posterior.forward, posterior.sd, max_calls, count=count) as fitter:
        budget = fitter.budget
        is_varied = loose_parameters(prior)
        try:
            fits.append(maximise(posterior, fitter, thorough=True))
        except NoPrediction as error:  # The posterior is zero at `ref`, so all the prior is tried.
            failure = error
            prior = replace(prior, references=[None] * len(prior.names))
            is_varied = np.ones(len(prior.names), dtype=bool)
        # Marginalised amplitudes are linear, and so have no other mode.
        varied = np.flatnonzero(is_varied & np.isin(prior.names, posterior.prior.names))
        cost = replace(ProfileCost.with_weights(posterior), count=count)
        rng = np.random.default_rng(0)
        for start in draw_starts(prior.start, prior, varied, rng) if len(varied) else ():
            fitter.budget = fitter.n_calls + budget
            if cost(start[None])[0] < np.inf:
                with suppress(NoPrediction):
                    fits.append(maximise(posterior, fitter, start=fitter.tangent(start)))
    if not fits:
        assert failure is not None
        raise failure

    costs = cost(np.array([best.fit.mean for best in fits])) if len(fits) > 1 else np.zeros(1)
    distinct: list[PosteriorFit] = []
    for index in np.argsort(costs):
        is_low = costs[index] < costs.min() + _MAX_RISE
        if not distinct or (is_low and all(_are_apart(known, fits[index]) for known in distinct)):
            distinct.append(fits[index])
    return distinct


def _are_apart(first: PosteriorFit, second: PosteriorFit) -> bool:
    """Return whether the second fit has ended far from the first, in the errors of that."""
    point = nearest_to(first.fit.mean, second.fit.mean, first.prior.periods)
    return bool(information_of(first).chi2(point) > _DISTINCT_CHI2)
