"""What if there are too few simulations?"""

from collections.abc import Mapping, Sequence
from itertools import compress as chosen_from
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...compression.compression import Compression
from ...compression.settings import CompressionSettings
from ...errors import InputError
from ...findings import collect
from ...io.dataset import Dataset
from ...io.sources import SourceLike
from ...model.forward import Tangent
from ...stats.covariance import Covariance, correlation_matrix
from ...stats.directions import principal_directions
from ..common import Folder, claim_folder, fitting, study
from ..subject import Subject, SubjectLike
from . import findings
from .files import CONFIG_FILE, projection_files, write_files
from .goodness import uncompressed_test
from .result import Compressed, CompressResult
from .widths import expected_errors


@study
def compress(
    config: SubjectLike,
    *,
    likelihood: str | int | None = None,
    rough_estimator: str | None = None,
    rough_covariance: SourceLike | None = None,
    fiducial: Mapping[str, float] | Sequence[str] | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> CompressResult:
    """Reduce the data to about one summary per parameter, by score compression (MOPED).

    Some of the simulations give a rough covariance, which chooses the summaries. The others give
    the covariance of those summaries. This works with fewer simulations than bins, and it makes
    calibrated errors nearly as tight as the true covariance would.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    likelihood : str or int, optional
        Compress only this likelihood, given by its name or its place in a list. The default is all
        that have independent simulations and no projection yet.
    rough_estimator : {"auto", "ledoit_wolf"}, optional
        How the rough covariance is estimated. The default, "auto", averages models in which
        neighbouring bins are alike. "ledoit_wolf" shrinks the sample correlation matrix.
    rough_covariance : source, optional
        A rough covariance of your own, such as an analytic one. It must not come from these
        simulations. It is used alone, and no simulation is set aside, unless you also give
        `rough_estimator="auto"`.
    fiducial : dict, optional
        The point at which the derivatives are taken, as `{name: value}`. The default is the best
        fit.
    max_calls : int, optional
        The budget of model calls for the fit. For d parameters the default is 40 (d + 1) with a
        theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write the projections and, for a Cobaya input, compressed.yaml. Without
        it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CompressResult
        The errors before and after compression. Its `experiment` or `experiments` are ready to
        sample, under "matched" unless you chose another correction.

    References
    ----------
    The method is that of :cite:t:`Heavens2000` and :cite:t:`Alsing2018`.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (17, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> hl.compress(line).experiment
    Experiment(n = 8, p = 2, k = 2, correction 'matched', params a, b)
    """
    folder = claim_folder(output, ("projection.txt", "projection_*.txt", CONFIG_FILE), force)
    subject = Subject.of(config, likelihood, settles=["counted-k"])
    posterior, model = subject.posterior, subject.posterior.forward
    settings = _settings(subject, rough_estimator, rough_covariance)
    starts, given = model.starts.copy(), subject.assigned(fiducial, "--fiducial")
    starts[0, list(given)] = list(given.values())
    with fitting(model, posterior.sd, max_calls, starts) as fitter:
        found = Compression.of(posterior, settings, fitter, at_start=bool(given))
        free = fitter.at_edge(found.rough.fit.mean) == 0
        on_modes = list(findings.on_false_modes(found, fitter))
    for experiment in found.experiments.values():
        _ = experiment.likelihood  # what a run would refuse is refused now

    files = projection_files(folder, list(settings))
    rows = {name: _row(found, name, free, files[name]) for name in settings}
    before, after = _widths(found)
    with np.errstate(invalid="ignore"):
        ratios = after / before
    white = found.rough.posterior.metric(found.fiducial.derivatives)
    unmeasured = principal_directions(white)[1] > 1e-6
    own = np.isin(range(len(unmeasured)), np.concatenate([posterior.places[n] for n in settings]))
    degenerate = list(chosen_from(model.names, unmeasured & own))
    names = [*model.names, *posterior.derived.names]
    collect(findings.on_fit(found, rows, degenerate))
    collect(findings.on_fiducial(found))
    collect(on_modes)
    collect(findings.on_widths(found, ratios))
    return CompressResult(
        experiment=next(iter(found.experiments.values())) if len(settings) == 1 else None,
        experiments=subject.experiments_with(found.experiments),
        likelihoods=rows,
        untouched=[name for name in posterior.simulated if name not in settings],
        fiducial=posterior.reported(found.fiducial.point),
        best_fit=posterior.reported(found.rough.fit.mean),
        before=dict(zip(names, before.tolist(), strict=True)),
        after=dict(zip(names, after.tolist(), strict=True)),
        degenerate=degenerate,
        config_file=folder and write_files(folder, subject, found, rows),
    )


def _settings(
    subject: Subject, estimator: str | None, given: Any
) -> dict[str, CompressionSettings]:
    experiments = subject.posterior.experiments
    if not experiments:
        raise InputError("the input has no hartlap_like.HartlapLikelihood. Add one.")
    names = subject.choice_among(experiments)
    if len(names) > 1 and given is not None:
        raise InputError("--rough-covariance belongs to one likelihood. Name it with --likelihood.")
    datasets = {name: experiments[name].dataset for name in names}
    fresh = [name for name, d in datasets.items() if d.can_split and d.reduction.projection is None]
    found = {}
    for name in fresh or names[:1]:
        dataset = datasets[name]
        experiments[name].require_gaussian("that summaries could improve. Sample it as it is.")
        if not dataset.can_split and (given is None or estimator == "auto"):
            raise InputError(
                "CONFIG has no independent simulations to split in two. Give an analytic "
                "covariance, however rough, with --rough-covariance alone."
            )
        if not experiments[name].fitted:
            raise InputError(f"{name} has no sampled parameter. Give one a prior.")
        own = found[name] = CompressionSettings.of(
            experiments[name], dataset.n_sims, estimator, given
        )
        if own.given is not None:
            _require_independent(own.given, dataset)
    return found


def _require_independent(rough: Covariance, dataset: Dataset) -> None:
    """Summaries chosen with S itself fit its noise, and their errors come out far too small."""
    own = correlation_matrix(dataset.covariance.matrix)
    difference = np.abs(correlation_matrix(rough.matrix) - own).max()
    if dataset.n_sims and rough.n_bins > 2 and difference < 0.01 / np.sqrt(dataset.n_sims):
        raise InputError(
            "--rough-covariance is the covariance of CONFIG's own simulations, which would give "
            "errors that are far too small. Use an analytic one, or one from other simulations."
        )


def _row(found: Compression, name: str, free: Mask, file: Path | None) -> Compressed:
    old, new = found.original.experiments[name].dataset, found.experiments[name]
    tangent, bins, summaries = (
        found.rough.fit.tangent,
        found.original.bins[name],
        found.summaries[name],
    )
    derivatives, rough = tangent.derivatives[free, bins], found.rough_covariance(name)
    if summaries.pinned:  # those directions stay where the priors put them
        derivatives = summaries.projection[:, : new.p - summaries.nonlinear].T @ rough.matrix
    own = Tangent(tangent.point, tangent.prediction[bins], derivatives)
    test = uncompressed_test(old.first(new.dataset.n_sims), own, rough)
    return Compressed(
        n_bins=len(old.reduction.keep),
        n_summaries=new.p,
        n_pinned=summaries.pinned,
        n_nonlinear=summaries.nonlinear,
        n_sims=new.dataset.n_sims,
        n_aside=(old.n_sims or 0) - (new.dataset.n_sims or 0),
        n_params=new.k,
        candidates=found.weights[name],
        p_value=test.p_value,
        resolution=test.resolution,
        poor=test.poor,
        projection_file=file,
    )


def _widths(found: Compression) -> tuple[Array, Array]:
    """Before and after. Flat priors count only where they have taken a summary's place."""
    bounds = any(each.pinned for each in found.summaries.values())
    fit = found.rough.fit
    gradients = found.original.derived.tangent(fit.mean, fit.errors).derivatives.T
    after = expected_errors(found.compressed, gradients, bounds=bounds)
    datasets = [experiment.dataset for experiment in found.original.experiments.values()]
    if any((d.n_effective or np.inf) <= d.reduction.n_out for d in datasets):
        return np.full(len(after), np.nan), after
    return expected_errors(found.rough.under(found.original), gradients, bounds=bounds), after
