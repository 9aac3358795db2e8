"""What `check` finds of the fit."""

from collections.abc import Iterator

from ...errors import naming
from ...model.cost import Cost
from ...model.experiment import Experiment
from ...model.joint import model_of
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.goodness import goodness
from ...optimize.objective import Fit, Objective
from ...stats.diagnostics import FALSE_ALARM
from ..common import fitting
from .result import GoodnessOfFit, Verdict


def examine_fit(
    posterior: Posterior, name: str, max_calls: int | None, *, invertible: bool
) -> tuple[Fit | None, GoodnessOfFit | None, Verdict]:
    """The fit with the Gaussian priors, and the test, which needs the minimum of χ² alone."""
    experiment = posterior.experiments[name]
    if not invertible:
        text = "There is no chi2 without an inverse covariance."
        return None, None, Verdict("fit", text, tested=False)
    if not experiment.fitted:
        return None, None, Verdict("fit", "None: no parameter is sampled.", tested=False)
    dataset = experiment.dataset
    model = model_of(experiment)
    priors = model.prior.gaussian_term
    try:
        with fitting(model, dataset.sd, max_calls) as fitter:
            best = fit = fitter.fit(Objective(dataset.data, dataset.noise.metric(), [priors]))
            with_priors = bool(len(priors.root))
            if with_priors and (free := fitter.without_terms(fit)):
                fit, with_priors = free, False
    except NoPrediction as error:  # the rest of the report stands without a fit
        return None, None, Verdict("fit", f"None: {error}", "Make the model work: there is no fit.")

    p, params = experiment.p, posterior.derived_from(model.prior).reported(fit.mean)
    k, p_value = goodness(dataset, fit.tangent, fit.data_chi2, priors.root if with_priors else None)
    pulls = (dataset.data - fit.tangent.prediction) / dataset.sd
    result = GoodnessOfFit(params, fit.data_chi2, p_value, pulls, fitter.calls, not fit.shortfall)

    alone = ", which fit the data without the priors" * bool(len(priors.root) and not with_priors)
    text = f"At {naming(params, 5)}{alone}, raw chi2 = {fit.data_chi2:.2f}"
    if p_value is None:
        cause = "The compressed fit" if dataset.reduction.projection is not None else "It"
        text += f". {cause} has no goodness of fit left: {k:g} parameters fit {p} numbers."
    else:
        law = (
            "chi2" if dataset.n_sims is None else "F" if dataset.extra is None else "approximate F"
        )
        text += f" for {round(p - k, 1):g} degrees of freedom: p = {p_value:.2g}, from the {law} "
        text += "distribution."
    if dataset.data_is_mean:
        text += " The data are the simulations' mean, so only a small p means anything."
    if with_priors:
        text += " The Gaussian priors take part, since no fit was found without them."
    if fitter.at_edge(fit.mean).any():
        text += " The fit lies at a prior's edge."
    if model.cost > Cost.VECTORISED:
        text += f" It took {fitter.calls} calls."
    if fit.shortfall:
        advice = f"The fit did not converge: {fit.shortfall}."
        return best, result, Verdict("fit", f"{text} That may not be the minimum.", advice)
    advice = "The fit is poor, unless `ref` leads to a false minimum. No correction mends that."
    poor = p_value is not None and p_value < FALSE_ALARM
    return best, result, Verdict("fit", text, advice * poor, tested=p_value is not None)


def on_model(experiment: Experiment) -> Iterator[Verdict]:
    """Yield a row for each test that the model has passed. Its faults are findings of set-up."""
    for topic, text in experiment.model.passed_tests(experiment).items():
        yield Verdict(topic, text)
