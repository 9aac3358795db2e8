"""The study `significance`: whether some parameters are at their null values.

The model is fitted twice: with the tested parameters at their null values, and with all free. The
statistic is the likelihood ratio of the two fits. A trial repeats both fits on data that are drawn
under the null. The null hides a parameter that then has no effect, as a peak of zero height hides
its position.

For a slow theory, the trials may run on a *learnt* model, an approximation that is fitted to calls
of the true one.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ...audience import word_for_audience
from ...errors import InputError, whole_number
from ...model.cost import Cost
from ...model.posterior import Posterior
from ...parallel import is_main_process
from ...surrogate.learnt_theory import LearntTheory
from ..common import (
    PROGRESS_LOGGER,
    CallCount,
    Folder,
    claim_folder,
    fitter_with_progress,
    save_result,
    study,
)
from ..methods import Methods
from ..subject import Subject, SubjectLike
from ..trials.learning import (
    N_REGION_POINTS,
    LearningOutcome,
    TrialRegion,
    learn_for_trials,
    wants_learnt_model,
)
from ..trials.loop import fixed_truth, run_trials
from .fits import NestedFits
from .p_values import linear_model_test, usual_p_value
from .result import SignificanceResult, SimulatedNull
from .trials import LikelihoodRatio, NullTrials

_JSON_FILE = "significance.json"
_FIGURE_FILE = "significance.png"


@study
def significance(
    subject: SubjectLike,
    null: Mapping[str, float] | Sequence[str],
    *,
    trials: int = 0,
    seed: int = 1,
    jobs: int = 1,
    linearise: bool = False,
    surrogate: bool | str | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> SignificanceResult:
    """Test whether some parameters are at their null values, as in a claim of a detection.

    The model is fitted with those values and without them. For a linear model with flat priors, the
    gain in χ² follows an F distribution. The result says where that fails, and `trials` then
    simulates the null.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input. Its `correction` plays no part.
    null : dict
        The value of each tested parameter under the null, as `{name: value}`. Their priors only
        set their bounds.
    trials : int, default 0
        How often to simulate the null, each time with new data and both fits. The covariance is
        drawn anew too, and so is any mean, derivative or emulator that came from simulations. No
        p-value below 1/(`trials` + 1) can be shown.
    seed : int, default 1
        The seed of the random numbers.
    jobs : int, default 1
        The number of processes that share the trials. The result does not depend on it.
    linearise : bool, default False
        In the trials, replace the model by its derivatives at the null, so that they make no call
        of a slow theory.
    surrogate : bool or "auto", optional
        Learn the model once, over the region that the trials reach, and run them on that. New calls
        check it there, and if it fails they call the true model, with a warning. By default this is
        done where a component declares a `speed` below 100 calls per second. The fits to the data
        always use the true model.
    max_calls : int, optional
        The budget of model calls for each fit to the data. For d parameters the default is
        40 (d + 1) with a theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write significance.json and significance.png. Without it nothing is
        written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    SignificanceResult
        The p-value and its equivalent in σ, beside those of the usual test.

    See Also
    --------
    null_test : Test the data against a vector, with no fit.

    Notes
    -----
    Under `mpirun` the ranks share the trials, so every rank must call this function.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> noise, *mocks = np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=0.5 * x + noise, simulations=mocks, model="line")
    >>> found = hl.significance(line, null={"a": 0}).as_dict()
    >>> found["method"], found["sigma"] < found["usual"]["sigma"]
    ('exact', True)
    """
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE], force)
    trials = whole_number("trials", trials, 0)
    seed = whole_number("seed", seed, 0)
    jobs = whole_number("jobs", jobs)
    analysis = Subject.load(subject)
    null_values = analysis.parse_param_values(null, "--null")
    if not null_values:
        raise InputError("--null names no parameter. Give one, with its value under the null.")

    is_slow = analysis.posterior.framework.declares_slow
    learns_model = wants_learnt_model(surrogate, by_default=is_slow, linearise=linearise)

    posterior = _posterior_to_test(analysis.posterior, null_values)
    count = CallCount()
    with fitter_with_progress(posterior.forward, posterior.sd, max_calls, count=count) as fitter:
        fits = NestedFits.from_posterior(posterior, fitter, null_values)
        fits.require_testable()
        reasons_inexact = list(fits.why_inexact(fitter))
    statistic = LikelihoodRatio.from_fits(fits).observed_value(fits)
    learning = LearningOutcome()
    if trials and learns_model:
        # The model is learnt about the trials' true points, which here are all the fit at the null.
        null_points = np.tile(fits.at_null.fit.mean, (N_REGION_POINTS, 1))
        region = TrialRegion(fits.at_null, null_points)
        learning = learn_for_trials(analysis, region, seed=seed, jobs=jobs)
    simulated = None
    if trials:
        simulated = _simulate_null(
            fits, statistic, trials, seed, jobs, linearise=linearise, learnt=learning.model
        )

    # This is the test that holds for a linear model. The usual one takes Hartlap's factor times
    # Δχ² as a χ².
    linear_test = linear_model_test(fits, statistic)
    result = SignificanceResult(
        null={posterior.forward.names[index]: value for index, value in null_values.items()},
        best_fit=posterior.reported_values(fits.free.fit.mean),
        delta_chi2=linear_test.delta_chi2,
        statistic=statistic,
        linear=linear_test.p_value,
        usual=usual_p_value(fits),
        inexact=reasons_inexact,
        has_hidden_params=bool(fits.is_hidden.any()),
        simulated=simulated,
        figure_file=folder / _FIGURE_FILE if folder else None,
        distribution=linear_test.distribution,
        linearised=linearise,
        model_use=learning.model_use(count.n_calls),
        notes=learning.notes,
        methods=Methods.from_datasets(analysis),
    )
    save_result(result, folder if is_main_process() else None, _JSON_FILE, _FIGURE_FILE)
    return result


def _posterior_to_test(posterior: Posterior, null_values: Mapping[int, float]) -> Posterior:
    """Return the posterior in which the tested parameters keep only the bounds of their priors.

    The user's corrections play no part in the test. So every sample covariance gets the correction
    "matched", which needs the fewest simulations.
    """
    experiments = {}
    for name, experiment in posterior.experiments.items():
        if experiment.parameter_count.n:  # This is None for a covariance that is exact.
            experiment = experiment.with_settings(correction="matched")
        experiment.require_inverse()
        experiments[name] = experiment
    is_tested = np.isin(range(len(posterior.forward.names)), list(null_values))
    prior = posterior.forward.prior
    flattened_prior = prior.flattened(is_tested & prior.is_shaped)  # "Shaped" means not flat.
    return posterior.with_likelihoods(experiments).with_prior(flattened_prior)


def _simulate_null(
    fits: NestedFits,
    observed: float,
    n_trials: int,
    seed: int,
    jobs: int,
    *,
    linearise: bool,
    learnt: LearntTheory | None,
) -> SimulatedNull:
    """Run the trials of the null, and rank the `observed` statistic among them.

    Each of the user's mocks serves once as the data. If they are fewer than `n_trials`, then
    `n_trials` further trials are run with Gaussian noise.
    """
    if linearise and fits.is_hidden.any():
        raise InputError("--linearise would lose the parameters that the null hides. Leave it out.")
    if fits.free.posterior.forward.cost is Cost.THEORY and not (linearise or learnt):
        text = "Every trial calls the theory code for two fits. --surrogate avoids that."
        PROGRESS_LOGGER.info(word_for_audience(text))
    trials = NullTrials.from_fits(fits, n_trials, linearise=linearise, learnt=learnt)
    n_gaussian_trials = n_trials if n_trials > trials.n_mock_trials else 0
    batches = run_trials(
        trials.replication,
        partial(fixed_truth, trials.truth),
        LikelihoodRatio.from_fits(fits),
        trials.n_mock_trials + n_gaussian_trials,
        summarise=list,
        seed=seed,
        jobs=jobs,
        label="null",
        identity=(fits.null.values, linearise),  # All MPI ranks must agree in these options.
    )
    mock_statistics, gaussian_statistics = np.split(np.concatenate(batches), [trials.n_mock_trials])
    return SimulatedNull.from_trials(observed, mock_statistics, gaussian_statistics)
