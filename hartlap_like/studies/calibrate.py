"""What is k, given the priors and the other likelihoods?"""

from dataclasses import replace
from typing import Any

from ..errors import InputError, blaming, one_of
from ..experiment.peak import find_peak
from ..results.calibrate import Calibrated, CalibrateResult
from ..stats.corrections import Counts, corrected_form, correction_named
from ..stats.effective import Information, with_extra_modes
from ..stats.forecast import coverage
from .common import Folder, Subject, claim_folder, fitting, study

_CONFIG = "calibrated.yaml"
_COMMENT = (
    "Written by `hartlap-like calibrate`. Each n_params is an effective k: calibrate again if you\n"
    "change the priors, the likelihoods, the cuts or the simulations."
)


@study
def calibrate(
    config: Any,
    *,
    likelihood: str | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CalibrateResult:
    """Find each likelihood's effective k. The result has the new `.experiment`.

    Args:
        config: an `Experiment`, a Cobaya YAML file, or Cobaya's dictionary.
        likelihood: set only this one's n_params. Default: all that have simulations behind them.
        max_calls: the fit's budget of model calls.
        output: a folder for a Cobaya input with those n_params. Without it nothing is written.
        force: overwrite it.
    """
    folder = claim_folder(output, [_CONFIG], force)
    subject = Subject.of(config, likelihood, whole=True)
    analysis = subject.analysis
    if folder and not subject.config:
        raise InputError("an Experiment has no config to write. Use the result's `.experiment`.")
    for name, experiment in analysis.experiments.items():
        with blaming(name):
            experiment.require_inverse()
    if not analysis.simulated:
        raise InputError(
            "no likelihood has a covariance from simulations. Give n_sims, or wrap one."
        )
    names = (
        [one_of("likelihood", likelihood, analysis.simulated)] if likelihood else analysis.simulated
    )
    with fitting(analysis.problem, analysis.sd, max_calls) as fitter:
        peak = find_peak(analysis, fitter, analysis.data)

    corrections = {name: analysis.settings(name).correction for name in names}
    found = {n: _row(corrections[n], peak.information[n], peak.n_params[n]) for n in names}
    warnings = [f"the fit did not converge: {peak.fit.shortfall}."] if peak.fit.shortfall else []
    warnings += [
        f"{name} has the correction '{correction}', which takes no k. For honest errors, also set "
        "`correction: matched`."
        for name, correction in corrections.items()
        if not correction_named(correction).uses_k
    ]
    experiments = [
        experiment.but(settings=replace(experiment.settings, n_params=peak.n_params[name]))
        for name, experiment in analysis.experiments.items()
        if name in names
    ]
    if folder and subject.config:
        from ..components.writing import input_text

        changes = {name: {"n_params": peak.n_params[name]} for name in names}
        text = input_text(subject.config, changes, folder / "chains" / "calibrated", _COMMENT)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _CONFIG).write_text(text, encoding="utf-8")
    return CalibrateResult(
        experiment=experiments[0] if len(experiments) == 1 else None,
        likelihoods=found,
        best_fit=analysis.problem.named(peak.fit.point),
        warnings=warnings,
        config_file=folder and folder / _CONFIG,
    )


def _row(correction: str, part: Information, n_params: float) -> Calibrated:
    n, p = part.n, part.p
    counted, k = (with_extra_modes(each, n, p, part.variances) for each in (part.counted, n_params))
    before = coverage(corrected_form("matched", n, p, counted), Counts(n, p, k))
    return Calibrated(correction, n, p, int(part.counted), n_params, k, before)
