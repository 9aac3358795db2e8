"""How often do the error bars hold the truth?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, whole_number
from ...findings import collect
from ...io.sources import SourceLike
from ...optimize.laplace import PosteriorFit, fit_posterior, objective_of
from ...parallel import is_main
from ...stats.effective_k import variance_ratio
from ..common import Folder, as_names, claim_folder, fitting, save, study
from ..subject import Subject, SubjectLike
from ..trials.likelihood import TrialLikelihood
from ..trials.mocks import mock_mean
from ..trials.settings import TrialSettings, compressing, corrections_of, settings_of
from ..trials.sharing import in_batches
from .held_out import HeldOut
from .held_out_result import HeldOutResult
from .intervals import IntervalFinder
from .notes import findings_on, notes_on
from .of_emulator import emulator_in, held_out_coverage
from .result import CoverageResult, Held
from .trials import LEVELS, Tally, Trials
from .truth import Truth, choose_truth

_FILES = ("coverage.json", "coverage.png")


@study
def coverage(
    config: SubjectLike,
    *,
    likelihood: str | int | None = None,
    trials: int = 2000,
    n_sims: int | None = None,
    corrections: str | Iterable[str] | None = None,
    truth: Mapping[str, float] | Sequence[str] | None = None,
    compress: bool = False,
    rough_estimator: str | None = None,
    rough_covariance: SourceLike | None = None,
    linearise: bool = False,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CoverageResult | HeldOutResult:
    """Repeat the whole analysis, and count how often its intervals contain the truth.

    Each trial draws new data and new simulations, estimates the covariance, and finds each
    parameter's interval under each correction. With an emulator, each trial instead takes a node of
    its suite as the data, and the emulator is trained again without it.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    likelihood : str or int, optional
        The likelihood to which `n_sims`, `corrections` and `compress` apply, by its name or its
        place in a list. By default they apply to all that have simulations.
    trials : int, default 2000
        The number of repetitions. The default measures a coverage of 68% to one percentage point.
    n_sims : int, optional
        The number of simulations in each trial, by default as many as the analysis has. If the
        analysis has more than this, the trials draw from its own simulations, and otherwise from a
        Gaussian. With an emulator, it is the number of nodes that train it.
    corrections : str or list of str, optional
        The corrections to test. The default is all for which there are enough simulations.
    truth : dict, optional
        The true value of some parameters, as `{name: value}`. The default is the best fit.
    compress : bool, default False
        Compress the data anew in each trial, as the function `compress` does.
    rough_estimator : {"auto", "ledoit_wolf"}, optional
        As for the function `compress`.
    rough_covariance : source, optional
        As for the function `compress`.
    linearise : bool, default False
        Replace the model by its derivatives at the truth, so that the trials make no call of a slow
        theory.
    seed : int, default 1
        The seed of the random numbers.
    jobs : int, default 1
        The number of processes that share the trials. The result does not depend on it.
    max_calls : int, optional
        The budget of model calls for the fit. For d parameters the default is 40 (d + 1) with a
        theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write coverage.json and coverage.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CoverageResult or HeldOutResult
        The coverage and the mean width of the 68.3% and 95% intervals, for each correction and
        parameter. An emulator gives `HeldOutResult`.

    See Also
    --------
    predicted_coverage : The closed form for a linear model with flat priors.

    Notes
    -----
    Under `mpirun` the ranks share the trials, so every rank must call this function.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> found = hl.coverage(line, trials=500, corrections=["hartlap", "matched"]).as_dict()
    >>> for name, each in found["corrections"].items():
    ...     print(name, round(each["params"]["a"]["coverage68"], 1))
    hartlap 0.6
    matched 0.7
    """
    folder = claim_folder(output, _FILES, force)
    trials, jobs = whole_number("trials", trials), whole_number("jobs", jobs)
    rough = {"--rough-covariance": rough_covariance, "--rough-estimator": rough_estimator}
    for flag, value in rough.items():
        if value is not None and not compress:
            raise InputError(f"{flag} goes with --compress. Add that.")
    subject, seed = Subject.of(config, likelihood), whole_number("seed", seed, 0)
    posterior, names = subject.posterior, as_names(corrections)
    n_sims = None if n_sims is None else whole_number("n_sims", n_sims)
    if name := emulator_in(subject):
        if names or truth or compress or linearise:
            raise InputError(
                "an emulator is tested on its own nodes, as it is. Leave out --corrections, "
                "--truth, --compress and --linearise."
            )
        nodes = HeldOut.of(posterior.experiments[name], trials, n_sims, seed)
        found = held_out_coverage(subject, nodes, jobs, folder and folder / _FILES[1])
        save(found, folder if is_main() else None, *_FILES)
        return found
    settings = settings_of(subject, n_sims)
    given = subject.assigned(truth, "--truth")
    datasets = [(each.experiment.dataset, each.from_mocks) for each in settings.values()]
    data = np.concatenate([mock_mean(d) if from_mocks else d.data for d, from_mocks in datasets])
    with fitting(posterior.forward, posterior.sd, max_calls) as fitter:
        if not compress:  # refuse before any call
            corrections_of(settings, names)
        best = fit_posterior(posterior, fitter, data)
        if compress:
            settings = compressing(settings, best, rough_estimator, rough_covariance)
        rows, unavailable = corrections_of(settings, names)
        chosen = choose_truth(best, fitter, given)
    work = _trials(best, settings, rows, chosen, seed, linearise=linearise)
    identity = trials, seed, n_sims, rows, rough_estimator, chosen.prior.names, given
    tallies = in_batches(
        Trials.run,
        work,
        trials,
        label="coverage",
        n_bins=len(posterior.sd),
        jobs=jobs,
        identity=(*identity, posterior.data.astype("f4").tobytes()),
    )
    tally = sum(tallies, Tally())

    *held, known = map(Held, tally.held / trials, tally.width / tally.width[-1])
    first = next(each for each in settings.values() if each.varied)
    assert first.n_sims is not None
    collect(findings_on(best, settings, chosen, tally))
    result = CoverageResult(
        source="mocks" if first.from_mocks else "gaussian",
        trials=trials,
        n_sims=first.n_sims,
        n_bins=first.experiment.p,
        compressed=compress,
        truth=chosen.prior.named(chosen.tangent.point),
        drawn=[chosen.prior.names[index] for index in chosen.drawn],
        approximated=list(posterior.external),
        levels=LEVELS,
        corrections=dict(zip(rows, held, strict=True)),
        known_covariance=known,
        methods=dict(sorted(tally.methods.items())),
        unavailable=unavailable,
        notes=list(notes_on(posterior, settings, chosen, tally, linearise=linearise)),
        figure_file=folder and folder / _FILES[1],
    )
    save(result, folder if is_main() else None, *_FILES)
    return result


def _trials(
    best: PosteriorFit,
    settings: Mapping[str, TrialSettings],
    rows: Sequence[str],
    truth: Truth,
    seed: int,
    *,
    linearise: bool,
) -> Trials:
    posterior, model = best.posterior, best.posterior.forward
    tangent_model = model.linearised(truth.tangent)
    seen = replace(tangent_model if linearise else model, prior=truth.prior)
    finder = IntervalFinder(
        seen, truth.tangent, objective_of(posterior).plus(*best.external.values())
    )
    overstated = {
        name: 1
        / variance_ratio(
            term.settings.form(term.count), best.information[name].counts(best.n_params[name])
        )
        for name, term in posterior.external.items()
        if term.count
    }
    return Trials(
        posterior=replace(
            posterior, forward=tangent_model if linearise or finder.linear else model
        ),
        likelihoods={n: TrialLikelihood.of(n, each, rows, best) for n, each in settings.items()},
        external=best.external,
        overstated=overstated,
        starts=truth.tangent.point[None] if linearise else model.starts,
        truth=truth,
        finder=finder,
        seed=seed,
    )
