"""The study `compare`, which shows how the contours change with the correction.

A correction changes a likelihood to allow for the noise of a covariance from simulations. The study
either samples one analysis under several corrections, or reads finished chains. An analysis is a
Cobaya input (`Config`) or the `Posterior` of some experiments. The root of a chain is the start of
the paths of its files. Chains are measured against the one that is named `TRUE_CHAIN`, if any is.

An experiment is one of our likelihoods, with its data and model. A *variant* is the analysis under
one correction, or with the true covariance. A *finding* is a warning, which `collect` adds to the
result. `claim_folder` and `claim_roots` refuse to overwrite files without `force`.
"""

import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from ...cobaya.chains import absolute_prefix
from ...cobaya.config import Config
from ...cobaya.inputs import find_updated_input
from ...errors import InputError, is_number, one_of
from ...findings import collect, collecting
from ...io.sources import SourceLike
from ...logs import silenced
from ...model.columns import getdist_name
from ...model.combining import posterior_of_experiments
from ...model.experiment import Experiment
from ...model.posterior import Posterior
from ...stats.corrections import Counts
from ...stats.expectations import area_ratio
from ..common import (
    PROGRESS_LOGGER,
    Folder,
    as_names,
    claim_folder,
    sampler_log_level,
    save_result,
    study,
)
from ..roots import claim_roots
from ..subject import SubjectLike, is_experiments
from .best_fit import StoredBestFit
from .chain import Chain
from .evidence import StoredEvidence, why_no_evidence
from .result import TRUE_CHAIN, ChainSummary, CompareResult
from .variants import Variant, build_variants

_PNG_FILE = "triangle.png"
# These are the files that the study writes beside any chains: the JSON, and then the figures.
OUTPUT_FILES = ("compare.json", _PNG_FILE, "triangle.pdf")


@study
def compare(
    config: SubjectLike | None = None,
    *,
    true_covariance: SourceLike | None = None,
    corrections: str | Iterable[str] | None = None,
    chains: str | os.PathLike | Iterable[str | os.PathLike] | None = None,
    reference: str | os.PathLike | None = None,
    labels: str | Iterable[str] | None = None,
    params: str | Iterable[str] | None = None,
    burn_in: float | None = None,
    output: Folder = None,
    force: bool = False,
) -> CompareResult:
    """Compare the posteriors of one analysis under several corrections, or of finished chains.

    Give either `config`, which is then sampled under each correction, or `chains`.

    Parameters
    ----------
    config : Experiment, list of Experiment, str, path or dict, optional
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    true_covariance : source, optional
        With `config`, a matrix that takes the place of the simulations' covariance in one more
        chain. The other chains are measured against that one.
    corrections : str or list of str, optional
        With `config`, the corrections to sample, or "all". The default is "none", "hartlap",
        "matched" and the analysis's own.
    chains : str, path or list of them, optional
        The roots of finished chains.
    reference : str or path, optional
        With `chains`, the root of the chain against which the others are measured.
    labels : str or list of str, optional
        A name for each of `chains`. The default is the last part of its root.
    params : str or list of str, optional
        The parameters to show, by default those that the first chain sampled and that vary in all
        the others. Contour areas are measured for the first two. By default the table also has the
        derived parameters that all chains share.
    burn_in : float, optional
        The fraction of each chain to drop. The default is 0.3 for Cobaya's `mcmc`, and otherwise 0.
    output : str or path, optional
        A folder in which to write the new chains, compare.json and the triangle plot. Without it
        nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    CompareResult
        The means, errors and contour areas of each chain, the Bayes factors and Δχ² between those
        that have the same data, and their triangle plot.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line")
    >>> found = hl.compare(line, corrections=["hartlap", "matched"]).as_dict()["chains"]
    >>> found["matched"]["area68"] > found["hartlap"]["area68"]
    True
    """
    if (config is None) == (chains is None):
        raise InputError("give either CONFIG, to run it, or --chains, to read finished chains.")
    if burn_in is not None and not (is_number(burn_in) and 0 <= burn_in < 1):
        raise InputError(f"--burn-in must be a fraction from 0 to below 1; got {burn_in}.")

    if chains is not None:
        if true_covariance is not None or corrections:
            raise InputError(
                "--true-covariance and --corrections go with CONFIG, not with --chains."
            )
        folder = claim_folder(output, OUTPUT_FILES, force)
        roots = _name_roots(chains, reference, as_names(labels))
        result = _measure_chains(roots, None, as_names(params), burn_in, folder)
    else:
        if labels:
            raise InputError("--labels goes with --chains. Leave it out.")
        if reference:
            raise InputError("--reference goes with --chains. With CONFIG, use --true-covariance.")
        analysis = (
            posterior_of_experiments(config) if is_experiments(config) else Config.load(config)
        )
        variants = build_variants(analysis, as_names(corrections), true_covariance)
        posterior = analysis.posterior if isinstance(analysis, Config) else analysis
        collect(posterior.findings())
        _require_known_params(analysis, as_names(params) or [])
        folder = claim_roots(output, variants, OUTPUT_FILES, force)
        result = sample_and_measure(
            analysis, variants, folder, sampler_log_level(), as_names(params), burn_in
        )
    save_result(result, folder, *OUTPUT_FILES)
    return result


def sample_and_measure(
    analysis: Config | Posterior,
    variants: Mapping[str, Variant],
    folder: Path | None,
    log_level: int,
    params: list[str] | None = None,
    burn_in: float | None = None,
) -> CompareResult:
    """Sample each variant of an analysis, and measure the chains.

    Each variant is a function that samples one chain, and logs from `log_level` upwards. Without a
    `folder`, the chains go into a temporary one, so the result has no roots. `params` and `burn_in`
    are those of `compare`.
    """
    with tempfile.TemporaryDirectory() as scratch:
        roots = {}
        for name, sample_variant in variants.items():
            root = (folder or Path(scratch)) / name
            PROGRESS_LOGGER.info("Sampling %s", root if folder else name)
            with collecting() as findings:
                sample_variant(root, log_level)
            collect(finding.about(f"chain {name}") for finding in findings)
            roots[name] = str(root)
        result = _measure_chains(roots, analysis, params, burn_in, folder)
    if folder:
        return result
    without_roots = {name: replace(chain, root=None) for name, chain in result.chains.items()}
    return replace(result, chains=without_roots)


def _require_known_params(analysis: Config | Posterior, params: list[str]) -> None:
    """Refuse a parameter that the analysis lacks, before any time goes into sampling."""
    if isinstance(analysis, Config):
        valid = list(analysis.updated_info["params"])
    else:
        valid = [*analysis.prior.names, *analysis.framework.derived]
    for name in params:
        one_of("parameter", name, valid)


def _name_roots(
    chains: str | os.PathLike | Iterable[str | os.PathLike],
    reference: str | os.PathLike | None,
    labels: list[str] | None,
) -> dict[str, str]:
    """Return the root of each finished chain by its name, with any reference first.

    The name is the chain's label, or else the last part of its root. Where that is ambiguous, it is
    the whole root.
    """
    if isinstance(chains, str | os.PathLike):
        chains = [chains]
    roots = [os.fspath(root) for root in chains]
    if not roots:
        raise InputError("--chains needs the root of at least one chain.")
    roots_by_name = {TRUE_CHAIN: os.fspath(reference)} if reference else {}
    if labels and not len(roots) == len(labels) == len(set(labels)):
        raise InputError(f"--labels needs {len(roots)} different names, one for each chain.")
    names = labels or [Path(os.path.abspath(root)).name for root in roots]
    for name, root in zip(names, roots, strict=True):
        if reference and Path(root).resolve() == Path(reference).resolve():
            continue
        is_ambiguous = names.count(name) > 1 or name == TRUE_CHAIN
        roots_by_name[f"./{root}" if is_ambiguous else name] = root
    return roots_by_name


def _measure_chains(
    roots: Mapping[str, str],
    analysis: Config | Posterior | None,
    params: list[str] | None,
    burn_in: float | None,
    folder: Path | None,
) -> CompareResult:
    """Load the chains with these roots, measure each, and collect the warnings about them.

    If they have just been sampled from an `analysis`, each is named after its correction. `params`
    and `burn_in` are those of `compare`.
    """
    chains = {name: Chain.from_root(root, burn_in) for name, root in roots.items()}
    all_sampled = []
    derived = []
    if not params:
        for chain in chains.values():
            all_sampled += chain.sampled_names
        derived = _shared_derived_params(list(chains.values()))
        params = _shared_sampled_params(list(chains.values()))
    params = list(dict.fromkeys(map(getdist_name, params)))
    unshared_params = [name for name in dict.fromkeys(all_sampled) if name not in params]

    summaries = {
        name: _summarise_chain(chain, name, analysis, params, derived)
        for name, chain in chains.items()
    }
    for name, chain in chains.items():
        # The warnings about the set-up of an analysis have been collected once for all its chains.
        set_up_findings = chain.set_up_findings if analysis is None else ()
        findings = (*set_up_findings, *chain.findings())
        collect(finding.about(f"chain {name}") for finding in findings)
    return CompareResult(
        chains=summaries,
        params=params,
        truth=None,
        figure_file=folder / _PNG_FILE if folder else None,
        may_differ_in_model=analysis is None,
        unshared_params=unshared_params,
    )


def _shared_sampled_params(chains: list[Chain]) -> list[str]:
    """Return the first chain's sampled parameters that vary in every chain, or all if none does.

    The chains of other models may fix or lack some of them.
    """
    varying_by_chain = [chain.samples.getParamNames().list() for chain in chains]
    candidates = chains[0].sampled_names
    shared = [name for name in candidates if all(name in names for names in varying_by_chain)]
    return shared or candidates


def _shared_derived_params(chains: list[Chain]) -> list[str]:
    """Return the derived parameters that all the chains have."""
    first, *others = chains
    return [
        name for name in first.derived_names if all(name in chain.derived_names for chain in others)
    ]


def _summarise_chain(
    chain: Chain,
    name: str,
    analysis: Config | Posterior | None,
    params: list[str],
    derived: list[str],
) -> ChainSummary:
    """Measure the moments of `params` and `derived`, and the areas of the first two `params`."""
    moments = {param: chain.mean_and_sd(param) for param in (*params, *derived)}
    areas = chain.areas(params[0], params[1]) if len(params) > 1 else None
    expected_area_ratio = None
    if areas is not None and name != TRUE_CHAIN:
        experiment = _sole_experiment(analysis, chain.root)
        if experiment is not None:
            correction = experiment.settings.correction if analysis is None else name
            expected_area_ratio = _expected_area_ratio(experiment, correction)
    evidence = StoredEvidence.from_root(chain.root)
    return ChainSummary(
        root=chain.root,
        samples=chain.samples,
        burn_in=chain.burn_in,
        temperature=chain.temperature,
        ess=chain.effective_sample_size(),
        moments=moments,
        areas=areas,
        expected_area_ratio=expected_area_ratio,
        evidence=evidence,
        no_evidence=None if evidence else why_no_evidence(chain.root),
        best_fit=StoredBestFit.from_root(chain.root),
    )


def _sole_experiment(analysis: Config | Posterior | None, root: str) -> Experiment | None:
    """Return a chain's likelihood, if it has only one, which is ours and can still be loaded.

    Without an `analysis`, the Cobaya input that is stored beside the chain is loaded.
    """
    if isinstance(analysis, Posterior):
        return next(iter(analysis.experiments.values())) if analysis.has_one_term else None
    try:
        with silenced():
            config = analysis or Config.load(find_updated_input(absolute_prefix(root)))
            if len(config.info["likelihood"]) != 1:
                return None
            return config.experiment(config.choose_likelihood(None))
    except Exception:
        # The input's files, modules or Python objects may be gone. The chain is still of use.
        return None


def _expected_area_ratio(experiment: Experiment, correction: str) -> tuple[float, float] | None:
    """Return the mean and sd, over sets of simulations, of the 68% area over the true one.

    The closed form is for n simulations, p bins and k parameters. The result is None where it does
    not apply: for an exact covariance, if a known (extra) covariance is added to the simulations'
    one, or unless 2 ≤ k ≤ p.
    """
    dataset = experiment.dataset
    n = dataset.n_effective
    p = experiment.p
    k = len(experiment.fitted_names)
    if n is None or not 2 <= k <= p or dataset.cut_extra_covariance is not None:
        return None
    # The form is ln L as a function of χ², under this correction.
    form = experiment.parameter_count.form(correction, experiment.settings.region_dims)
    # Data that are the simulations' mean have only this fraction of the covariance as their noise.
    data_variance = dataset.variance_of_mean(n) if dataset.data_is_mean else 1.0
    return area_ratio(form, Counts(n, p, k), data_variance)
