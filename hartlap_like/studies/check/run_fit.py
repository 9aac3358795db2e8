"""The fit that `check` tests: that of the whole analysis, with all its priors and likelihoods.

An experiment is one of our likelihoods, which compares data with a prediction. An external term is
someone else's likelihood or prior, which gives only a value. The fitted parameters are the sampled
ones, and any linear amplitudes that a chain would marginalise.

A `Tangent` is a point, with the model's prediction there and its derivatives, of shape
(n_params, n_bins). The best point is `best.fit.mean`. A fit raises `NoPrediction` if the model or
an external term fails where it is needed.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from ...model.experiment import Experiment
from ...model.forward import Tangent
from ...model.posterior import Posterior
from ...model.prior import Prior
from ...optimize.derivatives import NoPrediction
from ...optimize.goodness import Goodness, goodness
from ...optimize.laplace import PosteriorFit
from ...optimize.maximise import maximise
from ..common import fitter_with_progress


@dataclass(frozen=True, eq=False)
class RunFit:
    """The best fit of an analysis as it is run. Its methods take the name of one experiment.

    Attributes
    ----------
    best : PosteriorFit
        The fit, with the posterior that was fitted.
    is_at_edge : (n_params,) array of bool
        Which parameters lie at an edge of their prior.
    n_calls : int
        The number of calls of the model that the fit took.
    left_out : list of str
        The experiments that have no inverse covariance, and so took no part.
    failure : str or None
        Why the whole analysis has no fit, if `best` had to do without the external terms.
    """

    best: PosteriorFit
    is_at_edge: Mask
    n_calls: int
    left_out: list[str]
    failure: str | None = None

    @classmethod
    def from_posterior(
        cls, posterior: Posterior, max_calls: int | None, start: Mapping[str, float] | None = None
    ) -> "RunFit":
        """Fit a posterior. If that fails, try again without its external terms.

        `start` has a value for each fitted parameter, which replaces the fitter's own starts.
        """
        experiments = posterior.experiments
        left_out = [name for name in experiments if not experiments[name].has_inverse]
        if left_out:
            posterior = _drop_likelihoods(posterior, left_out, posterior.prior)
        try:
            return cls._run_fitter(posterior, max_calls, left_out, start)
        except NoPrediction as error:
            if not posterior.external_terms:
                raise
            prior_without_external = replace(posterior.prior, external={})
            reduced = _drop_likelihoods(posterior, posterior.external_terms, prior_without_external)
            reduced_fit = cls._run_fitter(reduced, max_calls, left_out, start)
            return replace(reduced_fit, failure=str(error))

    @classmethod
    def _run_fitter(
        cls,
        posterior: Posterior,
        max_calls: int | None,
        left_out: list[str],
        start: Mapping[str, float] | None,
    ) -> "RunFit":
        """Maximise a posterior from which the experiments in `left_out` have been dropped."""
        starts = np.array([[start[name] for name in posterior.forward.names]]) if start else None
        with fitter_with_progress(posterior.forward, posterior.sd, max_calls, starts) as fitter:
            best = maximise(posterior, fitter)
        is_at_edge = fitter.at_edge(best.fit.mean) != 0
        return cls(best, is_at_edge, fitter.n_calls, left_out)

    def experiment(self, name: str) -> Experiment:
        """Return one of the experiments that were fitted."""
        return self.best.posterior.experiments[name]

    def point_of(self, name: str) -> Array:
        """Return an experiment's sampled parameters at the fit, and then its amplitudes."""
        param_indices = self.best.posterior.parameter_indices[name]
        return self.best.fit.mean[param_indices]

    def params_of(self, name: str) -> dict[str, float]:
        """Return an experiment's fitted parameters by name, and those derived from them alone."""
        prior = self.experiment(name).forward.prior
        derived = self.best.posterior.derived_from(prior)
        return derived.reported_values(self.point_of(name))

    def residuals_of(self, name: str) -> Array:
        """Return an experiment's data, less its prediction at the fit."""
        return self.experiment(name).dataset.data - self.best.tangent_of(name).prediction

    def raw_chi2_of(self, name: str) -> float:
        """Return the χ² of an experiment at the fit, with no correction for a noisy covariance."""
        whiten = self.experiment(name).dataset.noise.metric()
        return float(np.sum(whiten(self.residuals_of(name)) ** 2))

    def goodness_of(self, name: str) -> Goodness:
        """Return how many parameters an experiment's data fitted, and the p-value of their χ².

        A parameter at the edge of its prior counts as fixed. One that priors or other likelihoods
        help to constrain counts only in part.
        """
        best = self.best
        experiment = self.experiment(name)
        is_free = ~self.is_at_edge
        tangent = best.tangent_of(name)
        free_tangent = Tangent(
            tangent.point[is_free], tangent.prediction, tangent.derivatives[is_free]
        )
        # The fit's precision is RᵀR, where R has a row for each bin and for each prior. Without the
        # rows of this experiment, R gives the precision from all other terms.
        other_root = np.delete(best.fit.root, best.posterior.bin_slices[name], axis=0)[:, is_free]
        chi2 = self.raw_chi2_of(name)
        # `chi2_weight` is the factor that the fit put on this χ², to allow for a noisy covariance.
        return goodness(
            experiment.dataset, free_tangent, chi2, other_root, experiment.chi2_weight()
        )


def _drop_likelihoods(posterior: Posterior, names: Container[str], prior: Prior) -> Posterior:
    """Return the posterior without the named likelihoods, and with this prior."""
    likelihoods = posterior.likelihoods
    remaining = {name: likelihoods[name] for name in likelihoods if name not in names}
    return Posterior.from_likelihoods(prior, remaining, posterior.framework)
