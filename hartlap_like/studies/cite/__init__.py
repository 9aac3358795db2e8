"""The study `cite`, which says what a paper should say of an analysis, and whom it should cite.

The facts about an analysis are gathered in a `Methods`: its likelihoods, its sampler and its
software. The result of another study comes as a `StudyReport`, which holds that study's JSON. Both
are turned into sentences of LaTeX, and the works that those cite are then looked up.

The "correction" is how a likelihood allows for the noise of its sample covariance. A "surrogate" is
a cheap approximation of the posterior, which our sampler may propose from or sample in its place.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ...bibliography import cited_in, references
from ...errors import InputError
from ...findings import collect
from ...model import record
from ...model.description import DataDescription
from ...model.record import LikelihoodRecord
from ...sampler.product_files import ProductFiles
from ...sampler.state_format import read_surrogate_use
from ..common import study
from ..methods import EvidenceMethod, Methods, SamplerMethod
from ..result import Result
from ..sample.result import SampleResult
from ..subject import Subject, SubjectLike
from .reports import StudyReport, describe_fisher_matrix, is_report
from .result import CiteResult
from .sentences import describe_analysis, describe_software

if TYPE_CHECKING:
    from ...cobaya.config import Config

ResultLike = Result | str | os.PathLike | Mapping[str, Any]


@study
def cite(
    subject: SubjectLike | Result, *, results: ResultLike | Iterable[ResultLike] | None = None
) -> CiteResult:
    """Write a description of an analysis for a paper, with the references that it needs.

    The description gives the numbers of simulations, bins and parameters, the correction, any
    compression, the sampler, and how any evidence, p-value or forecast was found. Read it before
    you use it: it knows nothing about where your data came from.

    Parameters
    ----------
    subject : Experiment, list of Experiment, result, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input. An experiment alone has no sampler, so give the result of
        `sample` to have that and the evidence described too. An analysis without data is described
        as a forecast. The subject may also be one of the `results`.
    results : result, str, path or list of them, optional
        Results of `significance`, `null_test`, `forecast`, `compare`, `fit_mocks`, `shifts` or
        `profile` to describe in the same paragraph, or the paths of their JSON files.

    Returns
    -------
    CiteResult
        Its `text` is a paragraph of LaTeX, and its `bibtex` has exactly the works that the
        paragraph cites.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> found = hl.cite(hl.Experiment(x=x, data=data, simulations=mocks, model="line"))
    >>> found.text.split(". ")[0]
    'The covariance of the $p = 20$ bins was estimated from $n = 40$ simulations'
    >>> found.bibtex.splitlines()[0]
    '@article{Hartlap:2006kj,'
    """
    reports = [StudyReport.from_source(source) for source in as_list_of_results(results)]
    if isinstance(subject, SampleResult):
        methods = subject.methods
    elif is_report(subject):
        reports.insert(0, StudyReport.from_source(subject))
        methods = reports[0].methods or Methods({})
    else:
        methods = _methods_of_subject(Subject.load(subject), reports)
    # This adds the warnings about the set-up to the result.
    collect(methods.findings)
    return citation(methods, reports)


def citation(methods: Methods, reports: list[StudyReport]) -> CiteResult:
    """Return the paragraph on an analysis and on the results of its studies, with its BibTeX."""
    sentences = describe_analysis(methods)
    if methods.is_forecast_only and not any(report.is_forecast for report in reports):
        sentences.append("We forecast the errors from the Fisher matrix.")
        sentences += describe_fisher_matrix(methods)
    for report in reports:
        if report.methods:  # The study may have used other data than the subject's.
            report_sentences = describe_analysis(report.methods)
            sentences += [text for text in report_sentences if text not in sentences]
            methods = methods.with_software_of(report.methods)
        sentences += report.sentences(report.methods or methods)
    text = " ".join([*sentences, describe_software(methods)])
    return CiteResult(text, _bibtex_for(text, methods))


def as_list_of_results(results: Any) -> list[Any]:
    """Return the argument `results` as a list. It may be None, one result or several."""
    if results is None:
        return []
    if isinstance(results, Result | str | os.PathLike | Mapping):
        return [results]
    return list(results)


def _bibtex_for(text: str, methods: Methods) -> str:
    """Return the BibTeX entries of the works that a text cites.

    They come from the analysis's Cobaya components, its sampler and our bibliography. Where two of
    those have the same key, the later one wins.
    """
    entries_by_key: dict[str, str] = {}
    for entries in methods.components.values():
        entries_by_key |= entries
    if isinstance(methods.sampler, tuple):  # Someone else's sampler is a name and its entries.
        _, sampler_entries = methods.sampler
        entries_by_key |= sampler_entries
    entries_by_key |= references()
    return "\n\n".join(entries_by_key[key] for key in cited_in(text))


def _methods_of_subject(subject: Subject, reports: list[StudyReport]) -> Methods:
    """Return the methods of an analysis.

    Only its data are described, without the correction, if nothing is sampled. That is so if it has
    no data, or if it is the subject of other studies and lacks a sampler or an inverse covariance.
    """
    config = subject.config
    experiments = subject.posterior.experiments.values()
    if not all(experiment.dataset.has_data for experiment in experiments):
        return replace(Methods.from_datasets(subject), is_forecast_only=True)
    if reports:
        has_sampler = config is not None and config.info.get("sampler")
        # Here `is_gaussian` means that the experiment has one covariance, whatever its correction.
        can_sample = all(term.has_inverse for term in experiments if term.is_gaussian)
        if not (has_sampler and can_sample):
            return Methods.from_datasets(subject)

    methods = (
        methods_of_cobaya_input(config, config)
        if config
        else Methods.from_posterior(subject.posterior)
    )
    if not methods.likelihoods and not isinstance(methods.sampler, SamplerMethod):
        raise InputError(
            "the input has no likelihood or sampler of hartlap_like. Use `cobaya-bib` for it."
        )
    return methods


def methods_of_cobaya_input(config: "Config", run: "Config") -> Methods:
    """Return the methods of a Cobaya input, with the sampler of `run`, which may be the same input.

    If `run` is that of a finished run, it has a `root`. The version of this package is then the
    one that made the run.
    """
    from ...cobaya.citations import sampler_references
    from ...cobaya.likelihood import HartlapLikelihood
    from ...cobaya.sampler import Emcee

    methods = Methods.from_cobaya_model(config.model, config.posterior)
    _require_unchanged_since_run(config, methods)
    if config.root:
        for name in config.likelihood_names(HartlapLikelihood):
            stored_version = config.info["likelihood"][name].get("version")
            methods = replace(methods, version=stored_version or methods.version)
    for name, options in (run.updated_info.get("sampler") or {}).items():
        sampler_class = run.sampler_class(name)
        if issubclass(sampler_class, Emcee):
            return _add_our_sampler(methods, config, options, run.root)
        if name != "evaluate":  # Cobaya's `evaluate` samples nothing.
            return replace(methods, sampler=(name, sampler_references(sampler_class, options)))
    return methods


def _add_our_sampler(methods: Methods, config: "Config", options: Any, root: str | None) -> Methods:
    """Return the methods with our sampler, whose block in the Cobaya input has these options.

    The files of a finished run, at `root`, say how it used a surrogate, and whether it gave an
    evidence.
    """
    from ...cobaya.sampler import read_sampler_options

    sampler = SamplerMethod.from_options(read_sampler_options(config.posterior, options))
    if not root:
        return replace(methods, sampler=sampler)
    use = read_surrogate_use(root)
    if use:
        # A run has an `accuracy` only if it sampled the surrogate, and is otherwise exact.
        sampler = SamplerMethod(sampler.moves, use.has_surrogate, not use.accuracy, use.accuracy)
    version = options.get("version") or methods.version
    if ProductFiles(root).read_evidence():
        methods = replace(methods, evidence=EvidenceMethod.from_posterior(config.posterior))
    return replace(methods, sampler=sampler, version=version)


def _require_unchanged_since_run(config: "Config", methods: Methods) -> None:
    """Refuse a finished run whose files have changed, as when mocks were added to a folder.

    A run stores a record of each of our likelihoods. It has the numbers n of simulations and p of
    bins, and any `obstacle`: the reason why ln L is not a function of χ² alone.
    """
    from ...cobaya.inputs import likelihoods_added_by_post

    added_later = likelihoods_added_by_post(config.root.removesuffix(".")) if config.root else []
    for name, description in methods.likelihoods.items():
        options = config.info["likelihood"].get(name)
        if not isinstance(options, dict) or record.OPTION not in options or name in added_later:
            continue
        assert not isinstance(description, DataDescription)
        stored = LikelihoodRecord.from_dict(options[record.OPTION])
        present = description.as_run
        if (stored.n, stored.p) != (present.n, present.p):
            raise InputError(
                f"the run had n = {stored.n} and p = {stored.p} for {name}, and its files now give "
                f"n = {present.n} and p = {present.p}. Restore the files that made the chain."
            )
        # `OWN_LOGP` marks a Cobaya subclass that changes ln L, which is not a matter of its files.
        if stored.obstacle != present.obstacle and stored.obstacle != record.OWN_LOGP:
            raise InputError(
                f"the input of {name} has changed: in the run it {stored.obstacle or 'was plain'}. "
                "Restore the files that made the chain."
            )
