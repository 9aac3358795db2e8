"""What is k, given the priors and the other likelihoods?"""

from typing import Any

from ...errors import InputError, blaming
from ...optimize.laplace import fit_posterior
from ...stats.corrections import correction_named
from ...stats.effective_k import Information
from ...stats.forecast import coverage
from ..common import Folder, claim_folder, fitting, study
from ..subject import Subject
from .result import Calibrated, CalibrateResult

_CONFIG = "calibrated.yaml"
_COMMENT = (
    "Written by `hartlap-like calibrate`. Each n_params is an effective k: calibrate again if you\n"
    "change the priors, the likelihoods, the cuts or the simulations."
)


@study
def calibrate(
    config: Any,
    *,
    likelihood: str | int | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CalibrateResult:
    """Find each likelihood's effective k. The result has the new `.experiment`.

    Args:
        config: an `Experiment`, a list of them, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: set only this one's n_params. Default: all that have simulations behind them.
        max_calls: the fit's budget of model calls.
        output: a folder for a Cobaya input with those n_params. Without it nothing is written.
        force: overwrite it.
    """
    folder = claim_folder(output, [_CONFIG], force)
    subject = Subject.of(config, likelihood)
    posterior = subject.posterior
    if folder and not subject.config:
        raise InputError("an Experiment has no config to write. Use the result's `.experiment`.")
    for name, experiment in posterior.experiments.items():
        with blaming(name):
            experiment.require_inverse()
    if not posterior.simulated:
        raise InputError(
            "no likelihood has a covariance from simulations. Give n_sims, or wrap one."
        )
    names = subject.choice_among(posterior.simulated)
    with fitting(posterior.forward, posterior.sd, max_calls) as fitter:
        best = fit_posterior(posterior, fitter)

    ks = {name: best.n_params[name] for name in names}
    corrections = {name: posterior.likelihoods[name].settings.correction for name in names}
    found = {name: _row(corrections[name], best.information[name], ks[name]) for name in names}
    warnings = [f"the fit did not converge: {best.fit.shortfall}."] if best.fit.shortfall else []
    warnings += [
        f"{name} has the correction '{correction}', which takes no k. For calibrated errors, "
        "also set `correction: matched`."
        for name, correction in corrections.items()
        if not correction_named(correction).uses_k
    ]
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
        best_fit=posterior.forward.prior.reported(best.fit.mean),
        warnings=warnings,
        config_file=folder and folder / _CONFIG,
    )


def _row(correction: str, part: Information, n_params: float) -> Calibrated:
    counted, effective = (part.count.at(each) for each in (None, n_params))
    counts = effective.counts(part.variances)
    before = coverage(counted.form("matched", variances=part.variances), counts)
    return Calibrated(correction, counts.n, counts.p, counted.counted, n_params, counts.k, before)
