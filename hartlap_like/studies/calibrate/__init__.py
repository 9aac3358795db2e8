"""What is k, given the priors and the other likelihoods?"""

from ...errors import InputError, blaming
from ...findings import Finding, collect
from ...optimize.maximise import maximise
from ...stats.corrections import correction_named
from ...stats.effective_k import Information
from ...stats.expectations import coverage
from ..common import Folder, claim_folder, fitting, study
from ..subject import Subject, SubjectLike
from .result import Calibrated, CalibrateResult

_CONFIG = "calibrated.yaml"
_COMMENT = (
    "Written by `hartlap-like calibrate`. Each n_params is an effective k: calibrate again if you\n"
    "change the priors, the likelihoods, the cuts or the simulations."
)


@study
def calibrate(
    config: SubjectLike,
    *,
    likelihood: str | int | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CalibrateResult:
    """Find the effective number of parameters that each likelihood fits.

    A parameter that a prior or another likelihood pins down must not count in k, or the intervals
    of "matched" are too narrow. This function fits the whole analysis once, and sets each
    likelihood's `n_params` to its effective k.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    likelihood : str or int, optional
        Calibrate only this likelihood, given by its name or its place in a list. The default is all
        whose covariance comes from simulations.
    max_calls : int, optional
        The budget of model calls for the fit. For d parameters the default is 40 (d + 1) with a
        theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write calibrated.yaml, which is the Cobaya input with the new
        `n_params`. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CalibrateResult
        The effective k of each likelihood. Its `experiment` or `experiments` are ready to sample.

    Notes
    -----
    The effective k is the likelihood's share of the trace of the fit's hat matrix. Using it in the
    correction is an approximation that has been checked by simulation only.

    Examples
    --------
    A tight prior on the intercept leaves one of the two parameters for the data to fit.

    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line",
    ...                      priors={"a": (-10, 10), "b": (0.99, 1.01)}, correction="matched")
    >>> round(hl.calibrate(line).as_dict()["likelihoods"]["experiment"]["n_params"], 1)
    1.0
    """
    folder = claim_folder(output, [_CONFIG], force)
    subject = Subject.of(config, likelihood, settles=["counted-k"])
    posterior = subject.posterior
    if folder and not subject.config:
        raise InputError("an Experiment has no config to write. Use the result's `.experiment`.")
    for name, experiment in posterior.experiments.items():
        with blaming(name):
            experiment.require_inverse()
    if not posterior.simulated:
        for experiment in posterior.experiments.values():
            experiment.require_gaussian("whose k could be wrong. `coverage` tests its intervals.")
        raise InputError(
            "no likelihood has a covariance from simulations. Give n_sims, or wrap one."
        )
    names = subject.choice_among(posterior.simulated)
    with fitting(posterior.forward, posterior.sd, max_calls) as fitter:
        best = maximise(posterior, fitter)

    ks = {name: best.n_params[name] for name in names}
    corrections = {name: posterior.likelihoods[name].settings.correction for name in names}
    found = {name: _row(corrections[name], best.information[name], ks[name]) for name in names}
    collect(best.fit.findings())
    collect(
        Finding("no-k", f"{name} has the correction '{correction}', which takes no k.")
        for name, correction in corrections.items()
        if not correction_named(correction).uses_k
    )
    changed = {
        n: e.with_settings(n_params=ks[n]) for n, e in posterior.experiments.items() if n in ks
    }
    if folder and subject.config:
        from ...cobaya.writing import input_text

        changes = {name: {"n_params": k} for name, k in ks.items()}
        text = input_text(subject.config, changes, folder / "chains" / "calibrated", _COMMENT)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _CONFIG).write_text(text, encoding="utf-8")
    return CalibrateResult(
        experiment=next(iter(changed.values())) if len(changed) == 1 else None,
        experiments=subject.experiments_with(changed),
        likelihoods=found,
        best_fit=posterior.reported(best.fit.mean),
        config_file=folder and folder / _CONFIG,
    )


def _row(correction: str, part: Information, n_params: float) -> Calibrated:
    counted, effective = (part.count.at(each) for each in (None, n_params))
    counts = effective.counts(part.variances)
    before = coverage(counted.form("matched", variances=part.variances), counts)
    return Calibrated(correction, counts.n, counts.p, counted.counted, n_params, counts.k, before)
