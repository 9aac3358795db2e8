"""The study `reweight`, which gives a finished chain another correction.

A correction turns the uncorrected χ² into ln L, given n simulations, p bins and k fitted
parameters. So the χ² of each row of the chain gives its new ln L, and the row's weight is
multiplied by the ratio of the new likelihood to the old.

A "table" is the array of one of the chain's files, whose first column holds the weights. "Ours" are
the likelihoods of this package, which record their correction with the run. The "effective" k of a
likelihood leaves out what the priors and the other likelihoods fit in its place. A "finding" is a
warning, and `collect` keeps it for the result.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...cobaya.chains import UNKNOWN_BURN_IN
from ...cobaya.describing import original_name
from ...cobaya.stored import StoredRun
from ...errors import InputError, error_prefix, listing, nonnegative_number
from ...findings import Finding, collect
from ...mcmc.roots import file_name_start, run_files
from ...model import record
from ...model.columns import is_parameter
from ...model.record import LikelihoodRecord
from ...sampler.state_format import read_surrogate_use
from ...stats.corrections import correction_named
from ...stats.weights import effective_sample_size, pareto_k
from ..common import Folder, save_result, study
from ..roots import claim_roots
from .curvature import effective_k
from .likelihoods import StoredLikelihood, stored_likelihoods, with_correction
from .result import CorrectionChange, ReweightResult

_MAX_ROWS_IN_FIGURE = 100_000  # a longer chain is thinned for the figure

# The limits on the importance weights. docs/reference/benchmarks.md has the errors that were
# measured at them. A larger Pareto k means a heavier tail of the weights.
_REFUSED_PARETO_K = 0.7
_REFUSED_PARETO_K_AT_LOW_ESS = 0.5  # applies where the weights leave less than _LOW_ESS_SHARE
_LOW_ESS_SHARE = 0.1
_UNCERTAIN_PARETO_K = 0.4
_REFUSED_ESS = 100
_UNCERTAIN_ESS = 1000


@study
def reweight(
    root: str | os.PathLike,
    *,
    correction: str,
    likelihood: str | None = None,
    n_params: float | None = None,
    n_sims: int | None = None,
    n_bins: int | None = None,
    already_applied: str | float | None = None,
    log_normalisation: float | None = None,
    burn_in: float | None = None,
    output: Folder = None,
    force: bool = False,
) -> ReweightResult:
    """Change the correction of a finished chain, by importance sampling.

    The new weights come from the χ² that the chain has stored, so no theory or likelihood is
    called.

    Parameters
    ----------
    root : str or path
        The root of the chain's files, which is the `output` of its run.
    correction : str
        The name of the new correction.
    likelihood : str, optional
        The likelihood to change. The default is all of ours whose covariance comes from
        simulations.
    n_params : float, optional
        The number k of fitted parameters. The default is the run's own `n_params`, or else the
        effective k that the chain shows.
    n_sims : int, optional
        For someone else's likelihood, the number of simulations behind its covariance.
    n_bins : int, optional
        For someone else's likelihood, the number of bins that it fits.
    already_applied : str or float, optional
        For someone else's likelihood, the correction that its code applies: "none", "hartlap",
        "sellentin_heavens", or the factor on the inverse covariance.
    log_normalisation : float, optional
        For someone else's likelihood, its ln L at a perfect fit.
    burn_in : float, optional
        The fraction of the chain to drop. The default is 0.3 for Cobaya's `mcmc`, and otherwise 0.
    output : str or path, optional
        A folder in which to write the new chain, its JSON and its figure. Without it nothing is
        written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    ReweightResult
        The means and errors before and after, and the diagnostics of the weights.

    Raises
    ------
    InputError
        If the new posterior reaches where the chain has too few samples.

    References
    ----------
    The weights are judged by their Pareto k :cite:p:`Vehtari2024`.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line", correction="matched")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     root = hl.sample(line, seed=1, output=f"{folder}/line").as_dict()["root"]
    ...     slope = hl.reweight(root, correction="hartlap").as_dict()["params"]["a"]
    >>> slope["sd"] < slope["old_sd"]
    True
    """
    root = os.fspath(root)
    uses_k = correction_named(correction).uses_k
    n_params = None if n_params is None else nonnegative_number("n_params", n_params)
    run = StoredRun.load(root, burn_in)
    stem = f"{os.path.basename(run.files.prefix)}.post.{correction}".lstrip(".")
    # This only checks that nothing is overwritten without `force`. It gives None for no `output`.
    folder = claim_roots(output, [stem], [f"{stem}.json", f"{stem}.png"], force)

    external_options = {
        "n_sims": n_sims,
        "n_bins": n_bins,
        "already_applied": already_applied,
        "log_normalisation": log_normalisation,
    }
    likelihoods = stored_likelihoods(run, likelihood, external_options)
    stated_k = _stated_k(run, likelihoods, n_params)
    k_by_name = _k_of_each(run, likelihoods, stated_k, is_required=uses_k)

    new_records = {}
    cost_changes = {}  # the change of each likelihood's −2 ln L, in each row
    for name, stored in likelihoods.items():
        with error_prefix(name):
            new_records[name] = with_correction(stored.as_run, correction, k_by_name[name])
        cost_changes[name] = stored.cost_under(new_records[name]) - stored.cost
    full_tables = run.reweighted_tables(cost_changes)
    tables = _without_zero_weights(full_tables)

    # A multiplicity is the number of steps for which an MCMC stayed at a row. It counts as 1 if
    # the chain's weights are not whole numbers.
    importance_ratios = _weights(full_tables) / run.multiplicities
    # The share of the effective sample size that the chain's autocorrelation leaves.
    efficiency = run.files.autocorrelation_efficiency(run.sampled_params)
    ess_before = efficiency * float(effective_sample_size(run.column("weight")))
    ess = efficiency * float(effective_sample_size(_weights(tables)))
    pareto_shape = pareto_k(importance_ratios)
    ess_share = effective_sample_size(importance_ratios) / len(importance_ratios)
    collect(run.files.set_up_findings())
    collect(_judge_weights(ess, ess_share, pareto_shape, correction, k_by_name))
    collect(_surrogate_findings(run))
    if run.files.is_burn_in_unknown:
        collect([UNKNOWN_BURN_IN])

    changes = {
        name: CorrectionChange(
            old_correction=stored.as_run.correction,
            n_sims=stored.as_run.n,
            n_bins=stored.as_run.p,
            n_params=k_by_name[name],
            is_k_stated=name in stated_k,
            is_k_used=uses_k,
        )
        for name, stored in likelihoods.items()
    }
    stride = math.ceil(sum(map(len, tables)) / _MAX_ROWS_IN_FIGURE)
    result = ReweightResult(
        root=folder / stem if folder else None,
        correction=correction,
        likelihoods=changes,
        before=_mean_and_sd(run, run.tables),
        after=_mean_and_sd(run, tables),
        old_samples=run.files.getdist_samples([table[::stride] for table in run.tables]),
        new_samples=run.files.getdist_samples([table[::stride] for table in tables]),
        burn_in=run.files.burn_in,
        ess_before=ess_before,
        ess=ess,
        pareto_k=pareto_shape,
        figure_file=folder / f"{stem}.png" if folder else None,
    )
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        for stale_file in run_files(f"{folder / stem}."):
            stale_file.unlink()
        options = {
            name: _changed_options(stored, new_records[name])
            for name, stored in likelihoods.items()
        }
        run.write(Path(folder, stem), tables, options)
    save_result(result, folder, f"{stem}.json", f"{stem}.png")
    return result


def _surrogate_findings(run: StoredRun) -> list[Finding]:
    """Return a warning if the chain's rows, and so their χ², come from a surrogate.

    A surrogate is a cheap approximation that the sampler learns, to save calls of a slow analysis.
    Its `accuracy` is stored only if the rows are drawn from it.
    """
    use = read_surrogate_use(file_name_start(run.files.prefix))
    if not (use and use.accuracy):
        return []
    return [Finding("surrogate-rows", f"{use.accuracy.sentence} Their chi2 is learnt too.")]


def _stated_k(
    run: StoredRun, likelihoods: Mapping[str, StoredLikelihood], n_params: float | None
) -> dict[str, float]:
    """Return the k of each likelihood for which the user has stated one.

    The argument `n_params` comes first, and then the option of that name in the run's input.
    """
    if n_params is not None and len(likelihoods) > 1:
        raise InputError(
            f"--n-params is of one likelihood. Choose among {listing(likelihoods)} with "
            "--likelihood."
        )
    stated_k = {}
    for name in likelihoods:
        k_in_input = run.likelihood_options(name)["n_params"] if run.has_correction(name) else None
        if n_params is not None:
            stated_k[name] = n_params
        elif k_in_input is not None:
            stated_k[name] = k_in_input
    return stated_k


def _k_of_each(
    run: StoredRun,
    likelihoods: Mapping[str, StoredLikelihood],
    stated_k: Mapping[str, float],
    *,
    is_required: bool,
) -> dict[str, float | None]:
    """Return each likelihood's k: the stated one, or else the effective k that the chain shows.

    If k cannot be read off the chain, that is an error only if it `is_required` by the new
    correction. Otherwise k would only be reported, and is None.
    """
    k_by_name: dict[str, float | None] = dict.fromkeys(likelihoods)
    if len(stated_k) < len(likelihoods):
        try:
            k_by_name.update(effective_k(run, likelihoods))
        except InputError:
            if is_required:
                raise
    k_by_name.update(stated_k)
    return k_by_name


def _weights(tables: list[Array]) -> Array:
    """Return the weights of all the tables' rows, end to end."""
    return np.concatenate([table[:, 0] for table in tables])


def _without_zero_weights(tables: list[Array]) -> list[Array]:
    """Return the tables without their rows of zero weight, and leave out any that is then empty."""
    weighted_tables = [table[table[:, 0] > 0] for table in tables]
    return [table for table in weighted_tables if len(table)]


def _changed_options(stored: StoredLikelihood, new_record: LikelihoodRecord) -> dict[str, Any]:
    """Return the options that change in a likelihood's block of the new chain's input."""
    options = {**stored.options, "correction": new_record.correction, "n_params": new_record.k}
    # The new record has lost its ln det S if the new correction cannot be normalised.
    if new_record.log_det != stored.as_run.log_det:
        options["normalised"] = False
    options[record.OPTION] = new_record.to_dict()
    return options


def _judge_weights(
    ess: float,
    ess_share: float,
    pareto_shape: float,
    correction: str,
    k_by_name: Mapping[str, float | None],
) -> list[Finding]:
    """Refuse importance weights that cannot be trusted, and return a warning for doubtful ones.

    A chain has no rows where only a wider posterior has weight, so reweighting to such a posterior
    gives errors that are too small. A heavy tail of the weights is the sign of that.

    Parameters
    ----------
    ess : float
        The effective sample size of the new chain, with its autocorrelation allowed for.
    ess_share : float
        The effective sample size of the importance ratios alone, over their number.
    pareto_shape : float
        The Pareto k of the importance ratios.
    correction, k_by_name
        The new correction and each likelihood's fitted parameters, for the advice.
    """
    advice = f"sample it directly, with `correction: {correction}`"
    if correction_named(correction).uses_k:
        settings = []
        for name, k in k_by_name.items():
            suffix = f" for {name}" if len(k_by_name) > 1 else ""
            settings.append(f"`n_params: {k:g}`{suffix}")
        advice += f" and {listing(settings)}"
    facts = f"{ess:.0f} effective samples are left, and the weights' Pareto k is {pareto_shape:.2f}"

    max_shape = _REFUSED_PARETO_K_AT_LOW_ESS if ess_share < _LOW_ESS_SHARE else _REFUSED_PARETO_K
    if pareto_shape > max_shape:
        raise InputError(
            "the new posterior reaches where the chain has too few rows, so its errors would come "
            f"out too small: {facts}. So {advice}."
        )
    if ess < _REFUSED_ESS:
        raise InputError(f"too few rows carry the new posterior: {facts}. Run longer, or {advice}.")
    if pareto_shape > _UNCERTAIN_PARETO_K or ess < _UNCERTAIN_ESS:
        text = f"the new errors are uncertain: {facts}."
        return [Finding("uncertain-weights", text, f"For a final result, {advice}.")]
    return []


def _mean_and_sd(run: StoredRun, tables: list[Array]) -> dict[str, tuple[float, float]]:
    """Return the weighted mean and sd in the tables of each parameter, by name.

    These are the sampled parameters, and the derived ones that vary in the original chain.
    """
    rows = np.vstack(tables)
    original_rows = np.vstack(run.tables)
    derived_columns = {
        name: index
        for index, name in enumerate(run.files.columns)
        if is_parameter(name)
        and name not in run.sampled_params
        and 0 < np.ptp(original_rows[:, index]) < np.inf
    }
    points = np.hstack([run.points(tables), rows[:, list(derived_columns.values())]])
    weights = rows[:, 0]
    mean = np.average(points, axis=0, weights=weights)
    sd = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    moments = zip(mean.tolist(), sd.tolist(), strict=True)
    names = [original_name(run.info, column) for column in (*run.sampled_params, *derived_columns)]
    return dict(zip(names, moments, strict=True))
