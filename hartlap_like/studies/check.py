"""Can this covariance be trusted?"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing, naming
from ..experiment.experiment import Experiment
from ..experiment.fitting import Fit, NoPrediction
from ..experiment.peak import Peak, find_peak
from ..inputs.cuts import NamedBin
from ..inputs.dataset import Dataset
from ..results.check import (
    CheckResult,
    Forecast,
    GoodnessOfFit,
    SimulationTests,
    Surprises,
    Verdict,
)
from ..stats.corrections import CORRECTIONS, Counts
from ..stats.effective import coverage_by_parameter
from ..stats.forecast import ONE_SIGMA, TOLERABLE_MISS, coverage, honest_width_ratio
from .common import Folder, Subject, claim_folder, fitting, save, study
from .methods import diagnostics, goodness
from .methods.diagnostics import FALSE_ALARM

_FILES = ("check.json", "check.png")
_SAME_K = 0.02
_COMPRESS = "compress the data with `hartlap-like compress`."


@study
def check(
    config: Any,
    *,
    likelihood: str | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CheckResult:
    """Examine the simulations, their covariance and the fit.

    Args:
        config: an `Experiment`, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: which one, if the input has several.
        max_calls: the fit's budget of model calls.
        output: a folder for check.json and check.png. Without it nothing is written.
        force: overwrite them.
    """
    folder = claim_folder(output, _FILES, force)
    subject = Subject.of(config, likelihood)
    experiment, dataset = subject.experiment, subject.experiment.dataset
    correlation = diagnostics.correlation_matrix(dataset.covariance.matrix)
    spectrum = diagnostics.spectrum(correlation, dataset.covariance)
    condition_number, on_conditioning = _conditioning(dataset, spectrum)
    tests, on_simulations = _simulations(dataset, correlation)
    best, fit, on_fit = _fit(experiment, max_calls, invertible=condition_number is not None)
    forecast, on_counts = _counts(subject, best, max_calls)
    result = CheckResult(
        n_sims=dataset.n_sims,
        n_params=experiment.k,
        correction=experiment.settings.correction,
        forecast=forecast,
        bins=np.array(list(map(int, dataset.covariance.bins))),
        names=[bin_.block for bin_ in dataset.covariance.bins if isinstance(bin_, NamedBin)],
        correlation=correlation,
        spectrum=spectrum,
        condition_number=condition_number,
        simulations=tests,
        fit=fit,
        verdicts=(*on_counts, on_conditioning, *on_simulations, on_fit),
        false_alarm_rate=FALSE_ALARM,
        figure_file=folder and folder / _FILES[1],
    )
    save(result, folder, *_FILES)
    return result


def _counts(
    subject: Subject, best: Fit | None, max_calls: int | None
) -> tuple[Forecast | None, list[Verdict]]:
    experiment, topic = subject.experiment, "n against p"
    dataset, correction = experiment.dataset, experiment.settings.correction
    n, p, k = dataset.n_effective, experiment.p, experiment.k
    if n is None:
        advice = "If the covariance is from simulations, give n_sims and a correction."
        return None, [Verdict(topic, f"{p} bins, and a covariance taken as exact.", advice, False)]
    text = f"n = {dataset.n_sims} simulations, p = {p} bins, k = {k:g}."
    if not CORRECTIONS[correction].allows(n, p):
        text += f" Too few simulations for '{correction}'."
        return None, [Verdict(topic, text, _COMPRESS.capitalize())]
    if dataset.resampling:
        text += f" They are {dataset.resampling} vectors, for which all of this is approximate."
    try:
        forecast, notes = _forecast(_peak(subject, best, max_calls), subject.name), []
    except NoPrediction as error:
        held = coverage(experiment.forms([correction], n, p)[0], Counts(n, p, max(k, 1)))
        forecast = Forecast(None, held, {})
        notes = [Verdict("effective k", f"None, so k is taken as it is: {error}", tested=False)]
    effective = k if forecast.n_params is None else forecast.n_params
    if abs(effective - k) >= _SAME_K:
        text += f" Given the priors and other likelihoods, the effective k is {effective:g}."
    cures = []
    if abs(forecast.coverage68 - ONE_SIGMA) > TOLERABLE_MISS:
        cures += ["Use `correction: matched`."] * (correction != "matched")
        cures += ["Set n_params with `hartlap-like calibrate`."] * (abs(effective - k) >= _SAME_K)
        cures = cures or ["Check the other likelihoods: this one is honest."]
    unequal = any(abs(held - forecast.coverage68) > 0.005 for held in forecast.by_param.values())
    text += (
        f" Under '{correction}', 68.3% intervals should hold the truth {forecast.coverage68:.1%} "
        f"of the time{', at worst' * unequal}"
    )
    if dataset.extra is None:
        honest = honest_width_ratio(Counts(n, p, max(effective, 1)))
        text += f". Honest ones are {honest:.2f} times as wide as with the true covariance"
        cures += [f"For tighter errors: {_COMPRESS}"] * (
            honest > 1.2 and p > len(experiment.fitted)
        )
    return forecast, [Verdict(topic, f"{text}.", " ".join(cures)), *notes]


def _peak(subject: Subject, best: Fit | None, max_calls: int | None) -> Peak:
    """The likelihood's own fit serves if it is alone."""
    analysis = subject.analysis
    if best is None:
        raise NoPrediction("there is no fit.")
    if len(analysis.experiments) + len(analysis.outsiders) == 1:
        return Peak(analysis, best, {})
    if lacking := [name for name, e in analysis.experiments.items() if not e.has_inverse]:
        raise NoPrediction(f"{listing(lacking)} has no inverse covariance.")
    with fitting(analysis.problem, analysis.sd, max_calls) as fitter:
        return find_peak(analysis, fitter, analysis.data)


def _forecast(peak: Peak, name: str) -> Forecast:
    analysis, parts, forms = peak.analysis, peak.information, []
    for other, part in parts.items():
        if experiment := analysis.experiments.get(other):
            forms += experiment.forms(
                [experiment.settings.correction], part.n, part.p, part.variances
            )
        else:
            forms.append(analysis.outsiders[other].form())
    held = coverage_by_parameter(list(parts.values()), forms, peak.exact)
    own, n_params = parts[name], peak.n_params[name]
    if len(parts) == 1 and own.variances is None and abs(n_params - own.counted) < _SAME_K:
        held[:] = coverage(forms[0], Counts(own.n, own.p, own.counted))  # which is exact
    by_param = {analysis.problem.names[i]: float(held[i]) for i in analysis.places[name]}
    return Forecast(n_params, max(by_param.values(), key=lambda h: abs(h - ONE_SIGMA)), by_param)


def _conditioning(dataset: Dataset, spectrum: Array) -> tuple[float | None, Verdict]:
    n, topic = dataset.n_effective, "conditioning"
    if n is not None and n <= len(spectrum):
        text = f"Singular, as it must be: rank {n - 1} at most, for {len(spectrum)} bins."
        return None, Verdict(topic, text, tested=False)
    try:
        _ = dataset.covariance.whiten
    except InputError as error:
        return None, Verdict(topic, str(error), "Repair the covariance: it has no inverse.")
    number = float(spectrum[0] / spectrum[-1])
    advice = "Some bins are nearly redundant, so rounding may matter: cut or merge them."
    text = f"The correlation matrix has condition number {number:.3g}."
    return number, Verdict(topic, text, advice * (number > 1e8))


def _simulations(dataset: Dataset, matrix: Array) -> tuple[SimulationTests | None, list[Verdict]]:
    if dataset.simulations is None or len(dataset.simulations) < diagnostics.FEWEST_SIMULATIONS:
        text = "Outliers, Gaussianity and independence need at least 8 simulations to test."
        return None, [Verdict("simulations", text, tested=False)]
    rows, verdicts = dataset.reduction.project(dataset.simulations), []
    copies = [
        [dataset.name_of(row) if row < len(rows) else "the mean of all" for row in pair]
        for pair in diagnostics.find_near_copies(rows)
    ]
    if copies:
        text = f"Up to rounding, {listing((' = '.join(pair) for pair in copies), 3)}."
        verdicts.append(Verdict("copies", text, "Remove the copies: they overstate n."))

    outliers = diagnostics.find_outliers(rows, matrix if dataset.known_mean is None else None)
    names = [dataset.name_of(row) for row in outliers.flagged]
    text = f"{len(names)}, worst first: {listing(names, 6)}." if names else "None."
    advice = "Look at the outlying simulations, and name any that are faulty in exclude_sims."
    verdicts.append(Verdict("outliers", text, advice * bool(names)))
    numbers = np.arange(len(rows)) if dataset.rows is None else dataset.rows
    same_matrix = dataset.known_mean is None and not names
    if names and len(rows) - len(names) >= diagnostics.FEWEST_SIMULATIONS:
        rows = np.delete(rows, outliers.flagged, axis=0)  # one fault should raise one alarm

    shapes = diagnostics.find_non_gaussian(rows)
    bins = dataset.covariance.bins[shapes.flagged].tolist()
    text = (
        f"Not Gaussian, worst first: bins {listing(bins)}." if bins else "No bin departs from it."
    )
    advice = (
        "The corrections assume Gaussian bins: measure the effect with `hartlap-like coverage "
        "--n-sims N`, or cut those bins."
    )
    verdicts.append(Verdict("Gaussianity", text, advice * bool(bins)))

    correlation, significance = diagnostics.serial_correlation(
        rows, min(20, len(rows) // 2), matrix if same_matrix else None
    )
    p_value = diagnostics.serial_p_value(significance)
    text = f"Successive simulations correlate by {correlation[0]:+.3f} (p = {p_value:.2g})."
    advice = "Dependent simulations count for less than n: keep only independent ones."
    verdicts.append(Verdict("independence", text, advice * (p_value < FALSE_ALARM)))
    tests = SimulationTests(
        numbers,
        Surprises(*outliers),
        names,
        copies,
        Surprises(*shapes),
        correlation[0],
        p_value,
        significance,
    )
    return tests, verdicts


def _fit(
    experiment: Experiment, max_calls: int | None, *, invertible: bool
) -> tuple[Fit | None, GoodnessOfFit | None, Verdict]:
    """The fit with the Gaussian priors, and the test, which needs the minimum of χ² alone."""
    if not invertible:
        text = "There is no chi2 without an inverse covariance."
        return None, None, Verdict("fit", text, tested=False)
    if not experiment.fitted:
        return None, None, Verdict("fit", "None: no parameter is sampled.", tested=False)
    dataset = experiment.dataset
    problem, metric = (
        experiment.problem.projected(dataset.reduction.projection),
        dataset.noise.metric(),
    )
    try:
        with fitting(problem, dataset.sd, max_calls) as fitter:
            best = fit = fitter.fit(dataset.data, metric)
            pulled = bool(problem.priors.is_gaussian.any())
            if pulled and (free := fitter.released(fit, dataset.data, metric)):
                fit, pulled = free, False
    except NoPrediction as error:  # the rest of the report stands without a fit
        return None, None, Verdict("fit", f"None: {error}", "Make the model work: there is no fit.")

    p, params = experiment.p, problem.named(fit.point)
    k, p_value = goodness.of_fit(dataset, fit, problem.priors.pull.rows if pulled else None)
    pulls = (dataset.data - fit.prediction) / dataset.sd
    result = GoodnessOfFit(params, fit.chi2, p_value, pulls, fitter.calls, not fit.shortfall)

    text = f"At {naming(params, 5)}, raw chi2 = {fit.chi2:.2f}"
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
    if pulled:
        text += " The Gaussian priors take part, since no fit was found without them."
    if fitter.at_edge(fit.point).any():
        text += " The fit lies at a prior's edge."
    if not problem.free:
        text += f" It took {fitter.calls} calls."
    if fit.shortfall:
        advice = f"The fit did not converge: {fit.shortfall}."
        return best, result, Verdict("fit", f"{text} That may not be the minimum.", advice)
    advice = "The fit is poor, unless `ref` leads to a false minimum. No correction mends that."
    poor = p_value is not None and p_value < FALSE_ALARM
    return best, result, Verdict("fit", text, advice * poor, tested=p_value is not None)
