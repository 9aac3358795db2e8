"""The tests that `check` makes of a likelihood whose model is an emulator.

A suite is a set of simulations, its nodes, each at other values of the parameters. The emulator
reduces the bins to a few summaries, and learns them from the nodes by a regression. The variance of
its prediction at a point is h times that of the nodes about the regression, and at a node h is the
leverage. A node is held out if it is predicted from the other nodes alone.

The emulator's inputs are the parameters of the suite, which may be functions of the sampled ones.
A `point` holds them, and then those of `apply`, in an array of shape (1, n_inputs).
`parameters.cost` is `VECTORISED` if they are sampled directly, `COMPONENT` if Cobaya computes them,
and `THEORY` if a theory code must run.

`emulator.predictive` is the likelihood of the summaries. Its `variances(h)` include the emulator's
error, and its covariance `data_noise` does not. A suite's `relative_variance` is the variance of a
node's noise over that of the data's. A `Verdict` has advice only if its test has found a fault.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array
from ...emulator.diagnosis import OUTLIER_CHI2_RATIO, chi2_after_fit, chi2_against_suite
from ...emulator.emulator import Emulator
from ...emulator.odd_nodes import misplaced_nodes
from ...errors import InputError, format_point, listing
from ...model.cost import Cost
from ...model.distributions import draw_from
from ...model.experiment import Experiment
from ...model.kinds.emulator import EmulatorModel, emulated_by
from ...model.kinds.emulator_priors import emulator_parameters, extrapolation_findings
from ...model.parameters import Parameters
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.goodness import Misfit
from ...optimize.objective import Objective
from ...stats.covariance import correlation_matrix
from ...stats.diagnostics import FALSE_ALARM_RATE
from ...stats.forms import Gaussian
from ...stats.gaussian import GaussianApproximation
from ...stats.p_values import PValue, goodness_of_fit
from ..common import fitter_with_progress
from .covariance import examine_simulations
from .emulator_result import EmulatorCheckResult
from .fit import advice_on_fit, describe_circumstances, failed_fit_verdict
from .priors import PriorsCheck, examine_priors
from .result import Verdict
from .run_fit import RunFit

# More nodes are advised if they could remove this fraction of a variance: a tenth of the error.
_LARGE_VARIANCE_FRACTION = 0.2
# This many draws from the priors show where inputs lie that are functions of the parameters.
_N_PRIOR_DRAWS = 300
# The nodes are split into halves this many times, so that the result does not hang on one split.
_N_SPLITS = 3
# The divisor 1 − h is kept above this, since a node may have a leverage of 1.
_MIN_DIVISOR = 1e-12
# Outliers are few: at most one in this many nodes, or else two.
_NODES_PER_OUTLIER = 20
# The best fit is printed to this many significant digits, which is enough to recognise it.
_PRINTED_DIGITS = 4
# A verdict names only this many outlying nodes, to stay short.
_MAX_OUTLIERS_LISTED = 6
# The verdict on the variance names up to this many parameters, which is usually all of them.
_MAX_PARAMS_LISTED = 40


class _SummariesTest(NamedTuple):
    """The χ² of the summaries at a point, and an upper bound on the probability of a larger one."""

    chi2: float
    p_value: float


class _HeldOutErrors(NamedTuple):
    """The errors of the emulated summaries, in units of the data's noise.

    Attributes
    ----------
    by_node : (n_nodes, n_summaries) array
        The error at each held-out node, which includes that node's noise.
    rms : float
        The root mean square of those errors.
    allowed : float
        The error that the likelihood allows for the emulator at a typical point.
    """

    by_node: Array
    rms: float
    allowed: float


def examine_emulator(
    posterior: Posterior,
    name: str,
    get_run_fit: Callable[[], RunFit],
    max_calls: int | None,
    figure_file: Path | None,
) -> EmulatorCheckResult:
    """Test the emulator of the experiment with this name.

    Most tests use a fit of that experiment alone, whose parameters are the emulator's inputs. The
    best fit of the whole analysis, which `get_run_fit` returns, is tested too.
    """
    original = posterior.experiments[name]
    assert isinstance(original.model, EmulatorModel)
    emulator = original.model.emulator
    # This copy samples the inputs directly. One that has no prior gets one over the nodes' range.
    experiment = original.with_parts(parameters=emulator_parameters(emulator, original.parameters))
    prior = experiment.forward.prior

    best = _fit_alone(experiment, max_calls)
    point = emulator.points(experiment.parameters.arguments(best))
    summaries_test = _test_summaries(experiment, best)
    bins_misfit = _misfit_of_bins(emulator, point)
    prior_pulls, whole_fit_verdicts = _examine_whole_fit(name, get_run_fit)

    errors = _held_out_errors(emulator)
    fractions = prior.values_by_name(
        _removable_variance_fractions(experiment, emulator, best, point)
    )
    priors_verdict = _priors_verdict(emulator, original.parameters)
    is_fit_beyond = _is_beyond_nodes(emulator, point)

    # The data, and then each node, get a χ² against the mean and covariance of all the others.
    all_chi2 = chi2_against_suite(emulator)
    data_chi2 = all_chi2[0]
    node_chi2 = all_chi2[1:]
    data_p_value = PValue.from_rank(int(np.sum(node_chi2 >= data_chi2)), len(node_chi2)).value
    outlier_names = _name_outlying_nodes(emulator, node_chi2)

    best_fit = posterior.derived_from(prior).reported_values(best)
    verdicts = [
        _held_out_verdict(emulator, errors),
        _variance_verdict(fractions),
        priors_verdict,
        _fit_verdict(best_fit, summaries_test, is_beyond_nodes=is_fit_beyond),
        _bins_verdict(bins_misfit),
        *whole_fit_verdicts,
        _data_verdict(emulator, data_chi2, node_chi2, data_p_value),
        _outlying_nodes_verdict(emulator, outlier_names),
        *_simulation_verdicts(emulator),
    ]
    return EmulatorCheckResult(
        n_bins=emulator.suite.vectors.shape[1],
        errors_by_node=errors.by_node,
        held_out_error=errors.rms,
        emulator_error=errors.allowed,
        variance_fractions=fractions,
        is_prior_beyond_nodes=bool(priors_verdict.advice),
        is_fit_beyond_nodes=is_fit_beyond,
        best_fit=best_fit,
        chi2=summaries_test.chi2,
        p_value=summaries_test.p_value,
        bins_misfit=bins_misfit,
        prior_pulls=prior_pulls,
        data_chi2=data_chi2,
        node_chi2=node_chi2,
        data_p_value=data_p_value,
        outlier_names=outlier_names,
        verdicts=verdicts,
        false_alarm_rate=FALSE_ALARM_RATE,
        figure_file=figure_file,
    )


# The fit


def _fit_alone(experiment: Experiment, max_calls: int | None) -> Array:
    """Return the least-squares fit of one experiment, with each prior taken as a Gaussian."""
    model = experiment.forward
    dataset = experiment.dataset
    with fitter_with_progress(model, dataset.sd, max_calls) as fitter:
        gaussian_priors = model.prior.information()
        objective = Objective(dataset.data, dataset.noise.metric(), [gaussian_priors])
        return fitter.fit(objective).mean


def _test_summaries(experiment: Experiment, params: Array) -> _SummariesTest:
    """Test the summaries at these parameters. The p-value is high, as if none had been fitted."""
    _, chi2_by_row = experiment.evaluate_many(experiment.prior.wrapped(params)[None])
    chi2 = float(chi2_by_row[0])
    form = experiment.density.form
    if isinstance(form, Gaussian):
        return _SummariesTest(chi2, goodness_of_fit(chi2, None, experiment.p, 0).value)
    # A Student-t with the exponent m is tested as a covariance from m simulations.
    scaled_chi2 = chi2 * (form.exponent - 1) / form.dof
    return _SummariesTest(chi2, goodness_of_fit(scaled_chi2, form.exponent, experiment.p, 0).value)


def _is_beyond_nodes(emulator: Emulator, point: Array) -> bool:
    """Return whether the emulator has to extrapolate to reach a point.

    That is so outside the range of the nodes, and wherever the prediction is less certain than at
    any held-out node. Holding out a node divides its h by 1 less its leverage.
    """
    low, high = emulator.design.limits
    inputs = point[0, : len(low)]
    if np.any((inputs < low) | (inputs > high)):
        return True
    _, node_h = emulator.predict(emulator.design.nodes)
    divisors = (1 - emulator.regression.leverages(emulator.node_variables)).clip(min=_MIN_DIVISOR)
    _, h = emulator.predict(point)
    return bool(h[0] > np.max(node_h / divisors))


def _fit_verdict(
    best_fit: dict[str, float], test: _SummariesTest, *, is_beyond_nodes: bool
) -> Verdict:
    """Return the verdict on where the fit of the experiment alone lies, and on its χ²."""
    where = "beyond" if is_beyond_nodes else "among"
    text = (
        f"At {format_point(best_fit, _PRINTED_DIGITS)}, which is {where} the nodes, the summaries "
        f"have chi2 = {test.chi2:.3g} (p <= {test.p_value:.2g})."
    )
    advice = ""
    if is_beyond_nodes or test.p_value < FALSE_ALARM_RATE:
        advice = (
            "The data ask for parameters beyond the nodes, where the emulator cannot be trusted."
        )
    return Verdict("fit", text, advice)


def _misfit_of_bins(emulator: Emulator, point: Array) -> Misfit | None:
    """Return the χ² that a fit leaves in all bins of the data, beside that of each held-out node.

    The result is None if the parameters can fit every bin.
    """
    chi2 = chi2_after_fit(emulator, point)
    if chi2 is None:
        return None
    # The logarithm makes a χ² nearly Gaussian if its covariance is as noisy as this one.
    return Misfit(chi2[0], chi2[1:], np.log)


def _bins_verdict(misfit: Misfit | None) -> Verdict:
    """Return the verdict on the fit in all bins, whose faults the summaries cannot show."""
    topic = "fit in bins"
    if misfit is None:
        return Verdict(topic, "None is left: the parameters can fit every bin.", tested=False)
    text = (
        f"The fit leaves chi2 = {misfit.chi2:.3g} in the data. Held-out nodes keep "
        f"{np.median(misfit.reference_chi2):.3g}, and at most {misfit.reference_chi2.max():.3g} "
        f"(p = {misfit.p_value:.2g})."
    )
    if not misfit.is_poor:
        return Verdict(topic, text)
    advice = (
        "No parameters of the suite fit the data, which the summaries cannot see. Find what the "
        "simulations lack, or cut the bins that they miss."
    )
    return Verdict(topic, text, advice)


def _examine_whole_fit(name: str, get_run_fit: Callable[[], RunFit]) -> PriorsCheck:
    """Return the pulls on the priors, and the verdicts on them and on the joint fit."""
    topic = "fit as run"
    try:
        run_fit = get_run_fit()
    except NoPrediction as error:
        return PriorsCheck({}, [failed_fit_verdict(topic, error)])
    priors_check = examine_priors(run_fit, name)
    experiment = run_fit.experiment(name)
    if run_fit.best.posterior.has_one_term and experiment.parameters.cost is Cost.VECTORISED:
        return priors_check  # The fit of the experiment alone was the same fit.
    test = _test_summaries(experiment, run_fit.point_of(name))
    text = (
        f"At {format_point(run_fit.params_of(name), _PRINTED_DIGITS)}, the summaries have chi2 = "
        f"{test.chi2:.3g} (p <= {test.p_value:.2g}).{describe_circumstances(run_fit, name)}"
    )
    advice = advice_on_fit(run_fit, is_poor=test.p_value < FALSE_ALARM_RATE)
    return PriorsCheck(priors_check.pulls, [Verdict(topic, text, advice), *priors_check.verdicts])


# The emulator's error


def _held_out_errors(emulator: Emulator) -> _HeldOutErrors:
    """Return the emulator's errors. That of a held-out node is its residual over 1 − h."""
    predictions, _ = emulator.predict(emulator.design.nodes)
    leverages = emulator.regression.leverages(emulator.node_variables)
    whitening = linalg.inv(linalg.cholesky(emulator.predictive.data_noise))
    divisors = (1 - leverages[:, None]).clip(min=_MIN_DIVISOR)
    errors = ((emulator.node_summaries - predictions) / divisors) @ whitening
    rms = float(np.sqrt(np.mean(errors**2)))
    # In these units the data's noise makes up 1 of the likelihood's variance.
    total_variance = np.mean(emulator.typical_variances @ whitening**2)
    return _HeldOutErrors(errors, rms, float(np.sqrt(max(total_variance - 1, 0))))


def _held_out_verdict(emulator: Emulator, errors: _HeldOutErrors) -> Verdict:
    """Return the verdict that reports the emulator's errors, which is never a fault."""
    n_nodes, n_bins = emulator.suite.vectors.shape
    node_noise = np.sqrt(emulator.suite.relative_variance)
    text = (
        f"{n_nodes} nodes reduce the {n_bins} bins to {len(emulator.data_summaries)}. At a node "
        f"that is left out, the fit is off by {errors.rms:.2f} times the data's noise, where its "
        f"own noise is {node_noise:.2f}. The likelihood allows for an emulator's error of "
        f"{errors.allowed:.2f}."
    )
    if emulator.variation is not None:
        sd = np.sqrt(emulator.noise_factors(emulator.design.nodes))
        text += f" The noise varies from {sd.min():.2f} to {sd.max():.2f} times its rms."
    return Verdict("held out", text)


def _removable_variance_fractions(
    experiment: Experiment, emulator: Emulator, best: Array, point: Array
) -> Array:
    """Return the fraction of each parameter's posterior variance that more nodes could remove.

    The regression's error adds to the variance, and so does the noise in the weights that make the
    summaries. Without the first, N nodes give the variance V(N) = V(∞) + c/N, so perfect weights
    give V(∞) = 2 V(N) − V(N/2). The result is 1 − V(∞)/total. `best` is the experiment's best fit,
    and `point` has the emulator's inputs there.
    """
    suite = emulator.suite
    total = _posterior_variances(experiment, emulator, best, emulator.covariance_at(point))
    noise_only = _posterior_variances(experiment, emulator, best, _data_noise(emulator, point))

    rng = np.random.default_rng(0)
    n_splits = _N_SPLITS if suite.relative_variance else 0
    variances_of_halves = []
    for _ in range(n_splits):
        for node_indices in np.array_split(rng.permutation(len(suite.vectors)), 2):
            with suppress(InputError):  # Half of the nodes may be too few to learn from.
                half = emulator.retrain(suite.subset(node_indices))
                variances = _posterior_variances(experiment, half, best, _data_noise(half, point))
                variances_of_halves.append(variances)
    growth = np.median(variances_of_halves, axis=0) / noise_only if variances_of_halves else 1
    with_perfect_weights = noise_only * np.clip(2 - growth, 0, 1)
    return (1 - with_perfect_weights / total).clip(0, 1)


def _data_noise(emulator: Emulator, point: Array) -> Array:
    """Return the covariance of the data's summaries at a point, without the emulator's error."""
    predictive = emulator.predictive
    if not (emulator.variation or emulator.additive):
        return predictive.data_noise
    # The likelihood's covariance changes from its typical value as the data's noise does.
    _, errors = emulator.emulate(point)
    local_noise = emulator.covariance_at(point) - errors.h[0] * np.diag(predictive.growth)
    kept_fraction = min(predictive.data_noise.trace() / len(local_noise), 1)
    return kept_fraction * local_noise


def _posterior_variances(
    experiment: Experiment, emulator: Emulator, best: Array, covariance: Array
) -> Array:
    """Return each parameter's variance at `best`, from the Fisher matrix and the priors.

    The model is this emulator, and `covariance` is that of its summaries.
    """
    model = emulated_by(experiment, emulator).forward
    with fitter_with_progress(model, np.sqrt(covariance.diagonal()), None) as fitter:
        derivatives = fitter.tangent(best).derivatives
    cholesky = linalg.cholesky(covariance, lower=True)
    whitened_jacobian = linalg.solve_triangular(cholesky, derivatives.T, lower=True)
    likelihood = GaussianApproximation(model.names, best, whitened_jacobian)
    with_priors = likelihood.with_added_precision(model.prior.information())
    return with_priors.errors**2


def _variance_verdict(fractions: dict[str, float]) -> Verdict:
    """Return the verdict on the fraction of each parameter's variance that is the emulator's."""
    phrases = [f"{fraction:.0%} for {name}" for name, fraction in fractions.items()]
    text = f"The emulator's share is about {listing(phrases, _MAX_PARAMS_LISTED)}."
    names = [name for name, fraction in fractions.items() if fraction > _LARGE_VARIANCE_FRACTION]
    advice = ""
    if names:
        advice = (
            f"The intervals allow for the emulator, but more nodes would tighten {listing(names)}."
        )
    return Verdict("variance", text, advice)


# The priors, the data and the nodes


def _priors_verdict(emulator: Emulator, parameters: Parameters) -> Verdict:
    """Return the verdict on whether the priors stay within the range of the nodes."""
    topic = "priors"
    distributions = parameters.prior.distributions
    drawn_points = None
    # Inputs that Cobaya computes have no prior, so draws from the priors show where they lie.
    if parameters.cost is Cost.COMPONENT and all(distributions):
        rng = np.random.default_rng(0)
        columns = [draw_from(prior, _N_PRIOR_DRAWS, rng) for prior in distributions]
        points = [parameters.apply(emulator.points, draw) for draw in np.column_stack(columns)]
        drawn_points = np.vstack([point for point in points if point is not None])
    finding = next(extrapolation_findings(emulator, parameters, drawn_points), None)
    if finding is not None:
        return Verdict(topic, finding.text, finding.advice)
    if parameters.cost is Cost.THEORY:
        text = (
            "Those of its own parameters lie among the nodes. What a theory computes is untested."
        )
        return Verdict(topic, text, tested=False)
    return Verdict(topic, "They lie within the range of the nodes.")


def _data_verdict(
    emulator: Emulator, data_chi2: float, node_chi2: Array, p_value: float
) -> Verdict:
    """Return the verdict on whether the data look like a node, by their χ² against the suite.

    `OUTLIER_CHI2_RATIO` is a ratio between two values of χ² that chance cannot explain.
    """
    text = (
        f"In all their bins, they have chi2 = {data_chi2:.3g} against the suite. The nodes have "
        f"{np.median(node_chi2):.3g}, and at most {max(node_chi2):.3g} (p = {p_value:.2g})."
    )
    advice = ""
    if p_value <= FALSE_ALARM_RATE or data_chi2 > OUTLIER_CHI2_RATIO * max(node_chi2):
        advice += "The data are unlike the simulations. Check their units, bins and noise."
    if OUTLIER_CHI2_RATIO * data_chi2 < min(node_chi2) and not emulator.suite.dataset.data_is_mean:
        advice += (
            "The data are far less noisy than the simulations. If they are a measurement, check "
            "covariance_scale and noise."
        )
    return Verdict("data", text, advice)


def _name_outlying_nodes(emulator: Emulator, node_chi2: Array) -> list[str]:
    """Return the names of the few nodes whose χ² is over `OUTLIER_CHI2_RATIO` times the rest's.

    That is the χ² of their bins against the suite, or that of their held-out summaries.
    """
    max_outliers = max(len(node_chi2) // _NODES_PER_OUTLIER, 2)
    worst_first = np.argsort(-node_chi2)[: max_outliers + 1]
    has_gap_below = node_chi2[worst_first[:-1]] > OUTLIER_CHI2_RATIO * node_chi2[worst_first[1:]]
    last_gap = np.flatnonzero(has_gap_below).max(initial=-1)
    misplaced = misplaced_nodes(emulator, FALSE_ALARM_RATE)
    odd_nodes = dict.fromkeys([*worst_first[: last_gap + 1].tolist(), *misplaced])
    return [emulator.suite.name_of(index) for index in odd_nodes]


def _outlying_nodes_verdict(emulator: Emulator, outlier_names: list[str]) -> Verdict:
    """Return the verdict on the outlying nodes, of which there may be none."""
    topic = "odd nodes"
    if not outlier_names:
        return Verdict(topic, "None.")
    advice = (
        "Check that the odd nodes have the right parameters, and name any that failed in "
        f"{emulator.suite.exclusion_option}."
    )
    return Verdict(topic, f"{listing(outlier_names, _MAX_OUTLIERS_LISTED)}.", advice)


def _simulation_verdicts(emulator: Emulator) -> list[Verdict]:
    """Return the verdicts on the summaries of any simulations that give the data's covariance.

    They are tested for copies, outliers and dependence. Gaussianity is left to `coverage`.
    """
    if emulator.suite.dataset.simulations is None:
        return []
    summaries = emulator.suite.dataset.projected(emulator.weights)
    correlation = correlation_matrix(summaries.covariance.matrix)
    verdicts = examine_simulations(summaries, correlation).verdicts
    return [verdict for verdict in verdicts if verdict.topic != "Gaussianity"]
