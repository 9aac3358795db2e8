"""The test that `check` makes of the goodness of fit.

The fit is a `RunFit`: that of the whole analysis, with all its priors and likelihoods. One
experiment's p bins are tested there by their raw χ², which has no correction for the noise of the
covariance. A fit is poor if its p-value is below `FALSE_ALARM_RATE`.

An experiment is one of our own likelihoods, whose data we can see. External terms, such as other
packages' likelihoods, give only their χ². A `Verdict` has a test's topic, a text, advice if the
test has failed, and whether it could be made at all.

`run_fit.failure` says why the whole analysis has no fit, if the fit had to do without the external
terms. A fit's `shortfall` says why it has not converged. Each is otherwise None.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...errors import format_point, listing
from ...io.dataset import Dataset
from ...model.cost import Cost
from ...model.experiment import Experiment
from ...optimize.derivatives import NoPrediction
from ...optimize.goodness import Goodness
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.resamples import offset_from_mean
from .priors import examine_priors
from .result import GoodnessOfFit, Verdict
from .run_fit import RunFit

# Data that have noise of their own are seldom nearer to the simulations' mean than this. It is a
# mean squared distance, in units of the simulations' variance.
_MIN_OFFSET_FROM_MEAN = 0.05
# The best fit is printed to this many significant digits, which is enough to recognise it.
_PRINTED_DIGITS = 5
# A sentence names only this many likelihoods or parameters, to stay short.
_MAX_LISTED = 4

_TOPIC = "fit"


class FitCheck(NamedTuple):
    """The numbers of the fit, if there is one, and the verdicts on the fit and on the priors."""

    fit: GoodnessOfFit | None
    verdicts: list[Verdict]


def examine_fit(
    experiment: Experiment, name: str, get_run_fit: Callable[[], RunFit], *, is_invertible: bool
) -> FitCheck:
    """Test an experiment's data at the best fit of the whole analysis, and then its priors.

    Parameters
    ----------
    experiment : Experiment
        The likelihood to test.
    name : str
        Its name in the posterior.
    get_run_fit : callable
        Returns that fit, or raises `NoPrediction` if the model fails.
    is_invertible : bool
        Whether the experiment's covariance has an inverse.
    """
    obstacle = _reason_not_to_fit(experiment, is_invertible=is_invertible)
    if obstacle is not None:
        return FitCheck(None, [Verdict(_TOPIC, obstacle, tested=False)])
    try:
        run_fit = get_run_fit()
    except NoPrediction as error:  # The rest of the report stands without a fit.
        return FitCheck(None, [failed_fit_verdict(_TOPIC, error)])

    goodness = run_fit.goodness_of(name)
    prior_pulls, prior_verdicts = examine_priors(run_fit, name)
    fit = GoodnessOfFit(
        params=run_fit.params_of(name),
        raw_chi2=run_fit.raw_chi2_of(name),
        p_value=goodness.p_value,
        bin_pulls=run_fit.residuals_of(name) / experiment.dataset.sd,
        prior_pulls=prior_pulls,
        calls=run_fit.n_calls,
        converged=not run_fit.best.fit.shortfall,
    )
    text = f"At {format_point(fit.params, _PRINTED_DIGITS)}, raw chi2 = {fit.raw_chi2:.2f}"
    text += _describe_p_value(experiment, goodness)
    text += describe_circumstances(run_fit, name)

    is_poor = goodness.p_value is not None and goodness.p_value < FALSE_ALARM_RATE
    advice = advice_on_fit(run_fit, is_poor=is_poor)
    if advice and _are_data_at_mean(experiment.dataset):
        advice += (
            " The data lie at the simulations' mean: if those are resamples, set `resampling`."
        )
    is_tested = goodness.p_value is not None or bool(advice)
    return FitCheck(fit, [Verdict(_TOPIC, text, advice, is_tested), *prior_verdicts])


def failed_fit_verdict(topic: str, error: NoPrediction) -> Verdict:
    """Return the verdict that there is no fit, because the model failed with this error."""
    return Verdict(topic, f"None: {error}", "Make the model work: there is no fit.")


def describe_circumstances(run_fit: RunFit, name: str) -> str:
    """Return sentences on what took part in the fit beside one experiment, and on how it ended.

    Each sentence starts with a space, so that the text can be appended to another.
    """
    posterior = run_fit.best.posterior
    text = ""
    other_terms = [
        term for term in (*posterior.experiments, *posterior.external_terms) if term != name
    ]
    if other_terms:
        text += f" The fit includes {listing(other_terms, _MAX_LISTED)}."
    if run_fit.left_out:
        left_out = listing(run_fit.left_out, _MAX_LISTED)
        text += f" It leaves out {left_out}, which has no inverse covariance."
    if run_fit.failure:
        text += " That is only the fit of our own likelihoods."
    param_indices = posterior.parameter_indices[name]
    at_edge = [posterior.forward.names[i] for i in param_indices if run_fit.is_at_edge[i]]
    if at_edge:
        text += f" The fit lies at a prior's edge in {listing(at_edge, _MAX_LISTED)}."
    if posterior.forward.cost > Cost.VECTORISED:  # Cheap calls are not worth a mention.
        text += f" It took {run_fit.n_calls} calls."
    if run_fit.best.fit.shortfall:
        text += " That may not be the minimum."
    return text


def advice_on_fit(run_fit: RunFit, *, is_poor: bool) -> str:
    """Return what to do about a fit that failed, has not converged or is poor, and else ""."""
    if run_fit.failure:
        return f"The whole analysis has no fit: {run_fit.failure}"
    if run_fit.best.fit.shortfall:
        return f"The fit did not converge: {run_fit.best.fit.shortfall}."
    if not is_poor:
        return ""
    advice = "The fit is poor, unless `ref` leads to a false minimum. No correction mends that."
    if run_fit.best.posterior.has_one_term:
        return advice
    return f"{advice} Check this likelihood alone, to see whether the others contradict it."


def model_verdicts(experiment: Experiment) -> list[Verdict]:
    """Return a verdict on the noise of a model that comes from simulations, unless that is a fault.

    A fault is already among the warnings of the set-up.
    """
    if experiment.model_noise is None or experiment.model_findings():
        return []
    topic = "derivatives" if experiment.model.noisy_slopes else "mean"
    allowance = experiment.allowance
    if allowance is None:
        return [Verdict(topic, "The model's own noise is too small to matter.")]
    variance = experiment.dataset.model_noise
    text = (
        f"The model's own noise is up to {allowance.noise_fraction:.0%} of the information, and "
        f"adds {variance:.0%} to the covariance. The likelihood allows for both."
    )
    return [Verdict(topic, text)]


def _reason_not_to_fit(experiment: Experiment, *, is_invertible: bool) -> str | None:
    """Return why an experiment cannot be fitted, or None if it can."""
    if not is_invertible:
        return "There is no chi2 without an inverse covariance."
    if not experiment.fitted_names:
        return "None: no parameter is sampled."
    _ = experiment.dataset.data  # Reading the data refuses an experiment that has none.
    if not experiment.has_inverse:
        return f"None: the simulations are too few for '{experiment.settings.correction}'."
    return None


def _are_data_at_mean(dataset: Dataset) -> bool:
    """Return whether measured data lie far nearer to the simulations' mean than a simulation does.

    That suggests that the simulations are resamples of the data, although the input denies it.
    """
    if dataset.simulations is None or dataset.resampling or dataset.data_is_mean:
        return False
    data = dataset.reduction.cut(dataset.full_data)
    return offset_from_mean(dataset.simulations, data) < _MIN_OFFSET_FROM_MEAN


def _describe_p_value(experiment: Experiment, goodness: Goodness) -> str:
    """Return the text that follows the value of χ²: its p-value, or why it has none.

    `goodness.k` is the number of parameters that these data have fitted, and may be a fraction.
    """
    dataset = experiment.dataset
    p = experiment.p
    if goodness.p_value is None:
        subject = "The compressed fit" if dataset.reduction.projection is not None else "It"
        n_fitted = round(goodness.k, 1)
        return f". {subject} has no goodness of fit left: {n_fitted:g} parameters fit {p} numbers."

    if dataset.n_sims is None:
        distribution = "chi2"
    elif dataset.cut_extra_covariance is not None:
        distribution = "approximate F"
    else:
        distribution = "F"
    degrees_of_freedom = round(p - goodness.k, 1)
    text = (
        f" for {degrees_of_freedom:g} degrees of freedom: p = {goodness.p_value:.2g}, from "
        f"the {distribution} distribution."
    )
    if dataset.data_is_mean:
        text += " The data are the simulations' mean, so only a small p means anything."
    return text
