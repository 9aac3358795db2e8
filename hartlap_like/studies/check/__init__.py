"""The study `check`, which asks whether a covariance can be trusted.

An experiment is a likelihood that compares data with a model. Each experiment goes through a series
of tests, and each test gives a `Verdict`: what it found, and what to do if that is a fault. This
file runs the tests in order, and the files beside it hold them.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from ...errors import listing
from ...findings import collect, collecting
from ...io.cuts import NamedBin
from ...model.posterior import Posterior
from ...optimize.derivatives import NoPrediction
from ...optimize.laplace import PosteriorFit
from ...stats import diagnostics
from ...stats.covariance import correlation_matrix
from ...stats.diagnostics import FALSE_ALARM_RATE
from ..common import Folder, claim_folder, save_result, study
from ..diagnostics import kind_specific_check
from ..subject import Subject, SubjectLike
from .counts import examine_counts
from .covariance import examine_conditioning, examine_simulations
from .emulator_result import EmulatorCheckResult
from .fit import examine_fit, model_verdicts
from .result import CheckResult, CheckResults
from .run_fit import RunFit

_JSON_FILE = "check.json"
_FIGURE_FILE = "check.png"


@study
def check(
    config: SubjectLike,
    *,
    likelihood: str | int | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CheckResult | EmulatorCheckResult | CheckResults:
    """Examine the simulations, their covariance and the fit.

    It tests whether there are enough simulations for the correction, whether the covariance is well
    conditioned, whether the simulations are free of outliers and copies, Gaussian and independent,
    whether the best fit of the whole analysis fits the data, and whether they pull a parameter
    against its prior. Of an emulator it also tests the held-out errors, their share in each
    parameter's variance, and whether the priors, the fit and the data lie among its nodes.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    likelihood : str or int, optional
        The likelihood to examine, by its name or its place in a list. A Cobaya input with several
        of ours requires it. For a list, the default is each experiment in turn.
    max_calls : int, optional
        The budget of model calls for the fit. For d parameters the default is 40 (d + 1) with a
        theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write check.json and check.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CheckResult, EmulatorCheckResult or CheckResults
        The findings and a recommendation. A list of several experiments gives `CheckResults`.

    See Also
    --------
    coverage : Measure how often the intervals contain the truth.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> found = hl.check(line).as_dict()
    >>> found["outliers"], round(found["predicted_coverage68"], 2)
    ([], 0.56)
    """
    folder = claim_folder(output, (_JSON_FILE, _FIGURE_FILE), force)
    subject = Subject.load(config, likelihood, needs_one_likelihood=True)
    posterior = subject.posterior
    figure_file = folder / _FIGURE_FILE if folder else None
    # All experiments share one fit, which is made only when a test first asks for it.
    get_run_fit = cache(partial(RunFit.from_posterior, posterior, max_calls))
    names = subject.names_to_study(posterior.experiments)

    result: CheckResult | EmulatorCheckResult | CheckResults
    if len(names) == 1:
        result = check_experiment(posterior, names[0], get_run_fit, max_calls, figure_file)
    else:
        results = {}
        for name in names:
            # A result keeps the warnings ("findings") that are collected while it is made. So each
            # experiment gets a collection of its own, which starts with its earlier ones.
            with collecting():
                collect(posterior.experiments[name].findings())
                results[name] = check_experiment(posterior, name, get_run_fit, max_calls, None)
        result = CheckResults(results, figure_file)
    save_result(result, folder, _JSON_FILE, _FIGURE_FILE)
    return result


def check_experiment(
    posterior: Posterior,
    name: str,
    get_run_fit: Callable[[], RunFit],
    max_calls: int | None,
    figure_file: Path | None,
) -> CheckResult | EmulatorCheckResult:
    """Run all tests on the experiment with this name.

    `get_run_fit` returns the best fit of the whole posterior. A kind of model that has special
    tests, as an emulator has, gets those instead.
    """
    experiment = posterior.experiments[name]
    dataset = experiment.dataset
    special_check = kind_specific_check(experiment)
    if special_check is not None:
        return special_check(posterior, name, get_run_fit, max_calls, figure_file)
    experiment.require_gaussian("to examine. `coverage` tests its intervals.")

    correlation = correlation_matrix(dataset.covariance.matrix)
    eigenvalues = diagnostics.correlation_eigenvalues(correlation, dataset.covariance)
    condition_number, conditioning_verdict = examine_conditioning(dataset, eigenvalues)
    simulation_tests, simulation_verdicts = examine_simulations(dataset, correlation)
    is_invertible = condition_number is not None
    fit, fit_verdicts = examine_fit(experiment, name, get_run_fit, is_invertible=is_invertible)
    get_joint_fit = partial(_complete_joint_fit, get_run_fit, has_fit=fit is not None)
    predicted_coverage, count_verdicts = examine_counts(experiment, name, get_joint_fit)

    bins = dataset.covariance.bins
    return CheckResult(
        n_sims=dataset.n_sims,
        n_params=experiment.k,
        correction=experiment.settings.correction,
        predicted_coverage=predicted_coverage,
        bins=np.array([int(bin_) for bin_ in bins]),
        block_names=[bin_.block for bin_ in bins if isinstance(bin_, NamedBin)],
        correlation=correlation,
        eigenvalues=eigenvalues,
        condition_number=condition_number,
        simulation_tests=simulation_tests,
        fit=fit,
        verdicts=(
            *count_verdicts,
            conditioning_verdict,
            *simulation_verdicts,
            *fit_verdicts,
            *model_verdicts(experiment),
        ),
        false_alarm_rate=FALSE_ALARM_RATE,
        figure_file=figure_file,
    )


def _complete_joint_fit(get_run_fit: Callable[[], RunFit], *, has_fit: bool) -> PosteriorFit:
    """Return the best fit of the whole posterior, provided that every likelihood took part in it.

    Otherwise raise `NoPrediction`, with the reason. `has_fit` says whether the experiment that is
    being checked could be fitted at all.
    """
    if not has_fit or get_run_fit().failure:
        raise NoPrediction("there is no fit.")
    run_fit = get_run_fit()
    if run_fit.left_out:
        raise NoPrediction(f"{listing(run_fit.left_out)} has no inverse covariance.")
    return run_fit.best
