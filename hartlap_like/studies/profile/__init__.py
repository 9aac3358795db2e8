"""The study `profile`: the least χ² at each value of a parameter, and the intervals from that.

A *tracer* follows those curves on one posterior, whose model is the true one or a learnt one. A
*height* is a Δχ², as the χ² of one degree of freedom that has the same p-value.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, one_of, whole_number
from ...model.posterior import Posterior
from ...parallel import is_main_process
from ...sampler.options import read_surrogate_option
from ..common import (
    CallCount,
    Folder,
    as_names,
    claim_folder,
    progress_bar,
    save_result,
    study,
)
from ..identity import fingerprint_of
from ..methods import Methods
from ..subject import Subject, SubjectLike
from .first_fits import fit_from_starts, fit_slow_posterior
from .learning import learn_profiles
from .learnt import has_parts_to_learn
from .marginals import FinishedChain
from .result import ProfileResult
from .summary import ParamProfile
from .tracing import ProfileTracer
from .trials import MIN_TRIALS, with_trials

_JSON_FILE = "profile.json"
_FIGURE_FILE = "profile.png"


@study
def profile(
    subject: SubjectLike,
    params: str | Iterable[str] | None = None,
    *,
    chain: Any = None,
    trials: int = 0,
    surrogate: bool | str | None = None,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> ProfileResult:
    """Profile the likelihood, and give intervals that cover although the covariance is noisy.

    At each value of a parameter, all the others are fitted, and so are any marginalised amplitudes.
    Their priors stay in χ² if they have a peak, and are otherwise only bounds. The parameter's own
    prior gives only its bounds. The result does not depend on your `correction`.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    params : str or list of str, optional
        The sampled parameters, derived ones or marginalised amplitudes to profile. The default is
        all sampled ones. If you name exactly two, they also get their contours.
    chain : str, path or SampleResult, optional
        A finished chain of the same analysis, with whose posterior to compare. The default is the
        subject, if that is the root of a run.
    trials : int, default 0
        Measure the thresholds, by refitting the whole model to this many new data sets and
        covariances at each end of each interval. With 0 they are those of the linearised model.
    surrogate : bool or "auto", optional
        Work on a learnt model, which true calls check along each curve and at the ends of each
        interval. By default this is done where a component declares a `speed` below 100 calls per
        second.
    seed : int, default 1
        The seed of the trials, and of the points from which a model is learnt.
    jobs : int, default 1
        The number of processes that share the trials, and the calls for a learnt model. The result
        does not depend on it.
    max_calls : int, optional
        The budget of model calls for each first fit. For d parameters the default is 40 (d + 1)
        with a theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write profile.json and profile.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    ProfileResult
        Each parameter's curve, best fit and intervals, with the usual intervals beside them.

    See Also
    --------
    significance : Test one value, of one or several parameters.

    Notes
    -----
    Under `mpirun` the ranks share the work, so every rank must call this function.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> slope = hl.profile(line, "a").as_dict()["params"]["a"]
    >>> slope["method"], slope["low95"] < 2 < slope["high95"]
    ('F', True)
    """
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE], force)
    seed = whole_number("seed", seed, 0)
    jobs = whole_number("jobs", jobs)
    if 0 < whole_number("--trials", trials, 0) < MIN_TRIALS:
        raise InputError(f"--trials is {trials}, too few for a 95% interval. Give {MIN_TRIALS}+.")
    wants_surrogate = read_surrogate_option(surrogate)
    loaded = Subject.load(subject, ignored_codes=["counted-k"])
    posterior = loaded.posterior
    requested = as_names(params)
    names = _checked_names(posterior, requested)
    has_contours = requested is not None and len(names) == 2
    finished = FinishedChain.from_option(chain, loaded, names)

    count = CallCount()
    starts = finished.starts(posterior) if finished else np.empty((0, len(posterior.forward.names)))
    if wants_surrogate is None:
        wants_surrogate = posterior.framework.declares_slow
    learnt = None
    if wants_surrogate and has_parts_to_learn(posterior):
        fit_first = partial(fit_slow_posterior, posterior, max_calls, count)
        learnt = learn_profiles(loaded, names, has_contours, starts, fit_first, seed, jobs)
        count.add(learnt.n_calls)
        tracer = learnt.landscape.tracer(posterior)
    else:
        best, *others = (first.fit.mean for first in fit_from_starts(posterior, max_calls, count))
        best = posterior.forward.prior.wrapped(best)
        tracer = ProfileTracer.from_start(posterior, best, None, count)
        tracer.common.search_priors(posterior.forward.prior)
        tracer.common.descend_from(np.vstack([starts, *others]))

    traced = tracer.trace(names)
    profiles = {}
    with progress_bar("profiling", "parameters", len(names), at_once=False) as counter:
        for name, param in traced.items():
            param = with_trials(tracer, param, trials, seed, jobs) if trials else param
            marginal = finished.marginal(name, param.curve) if finished else None
            profiles[name] = ParamProfile.from_traced(param, marginal)
            counter.update()
    contours = tracer.contours(*names) if has_contours else []
    result = ProfileResult(
        params=profiles,
        contours=[[outline.corners for outline in outlines] for outlines in contours],
        chain_contours=finished.contours(*names) if finished and has_contours else None,
        n_trials=trials,
        n_calls=count.n_calls,
        learning=learnt.record if learnt else None,
        labels=posterior.framework.labels,
        figure_file=folder / _FIGURE_FILE if folder else None,
        methods=Methods.from_datasets(loaded),
        fingerprint=fingerprint_of(loaded.posterior),
    )
    save_result(result, folder if is_main_process() else None, _JSON_FILE, _FIGURE_FILE)
    return result


def _checked_names(posterior: Posterior, requested: Sequence[str] | None) -> list[str]:
    """Return the parameters to profile, and refuse any that cannot be."""
    fitted = list(posterior.forward.names)
    if not fitted:
        raise InputError("the analysis has no sampled parameter. Give one a prior.")
    known = [*fitted, *posterior.derived.names]
    fixed = {*posterior.framework.constants, *posterior.framework.recipes.constants}
    for experiment in posterior.experiments.values():
        fixed.update(experiment.parameters.fixed)
    for name in requested or ():
        if name not in known and name in fixed:
            raise InputError(f"{name} is fixed, so it has no profile. Give it a prior.")
        if name not in known and name in posterior.framework.derived:
            raise InputError(
                f"{name} is constant or depends on the data, so no fit can hold it. Leave it out "
                "of --params."
            )
        one_of("parameter", name, known)
    return list(dict.fromkeys(requested or posterior.prior.names or fitted))
