"""What should a paper say of this analysis, and whom should it cite?"""

from dataclasses import replace
from typing import TYPE_CHECKING

from ...bibliography import cited_in, references
from ...errors import InputError
from ...findings import collect
from ...model import record
from ...model.record import AsRun
from ...sampler.state_format import has_stored_surrogate
from ..common import study
from ..methods import Methods, OurSampler
from ..subject import Subject, SubjectLike
from .result import CiteResult
from .sentences import paragraph

if TYPE_CHECKING:
    from ...cobaya.config import Config
    from ..sample.result import SampleResult


@study
def cite(subject: "SubjectLike | SampleResult") -> CiteResult:
    """Write a description of an analysis for a paper, with the references that it needs.

    The description gives the numbers of simulations, bins and parameters, the correction, any
    compression, and the sampler. Read it before you use it: it knows what the analysis is set up to
    do, and nothing about where your data came from.

    Parameters
    ----------
    subject : Experiment, list of Experiment, SampleResult, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input. An experiment alone has no sampler, so give the result of
        `sample` to have that described too.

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
    methods = getattr(subject, "methods", None)
    if not isinstance(methods, Methods):
        loaded = Subject.of(subject)
        if not all(each.dataset.has_data for each in loaded.posterior.experiments.values()):
            raise InputError(
                "the input has no data, and `cite` describes a fit. Add `data: mean` to describe "
                "its covariance. The manual's methods have the references for a forecast."
            )
        methods = _of_input(loaded.config) if loaded.config else Methods.of(loaded.posterior)
    if not methods.likelihoods and not isinstance(methods.sampler, OurSampler):
        raise InputError(
            "the input has no likelihood or sampler of hartlap_like. Use `cobaya-bib` for it."
        )
    text, known = paragraph(methods), dict[str, str]()
    for entries in methods.components.values():
        known |= entries
    known |= methods.sampler[1] if isinstance(methods.sampler, tuple) else {}
    known |= references()
    collect(methods.findings)
    return CiteResult(text, "\n\n".join(known[key] for key in cited_in(text)))


def _of_input(config: "Config") -> Methods:
    """A finished run has its own version, and may have given up its surrogate."""
    from ...cobaya.citations import sampler_references
    from ...cobaya.likelihood import HartlapLikelihood
    from ...cobaya.sampler import Emcee, options_for

    methods, root = Methods.in_model(config.model, config.posterior), config.root
    _require_as_run(config, methods)
    for name in config.names_of(HartlapLikelihood) if root else ():
        methods = replace(
            methods, version=config.info["likelihood"][name].get("version") or methods.version
        )
    for name, options in (config.updated.get("sampler") or {}).items():
        kind = config.sampler_class(name)
        if issubclass(kind, Emcee):
            ours = OurSampler.of(options_for(config.posterior, options))
            if root and (surrogate := has_stored_surrogate(root)) is not None:
                ours = replace(ours, surrogate=surrogate)
            version = (root and options.get("version")) or methods.version
            return replace(methods, sampler=ours, version=version)
        if name != "evaluate":  # which samples nothing
            return replace(methods, sampler=(name, sampler_references(kind, options)))
    return methods


def _require_as_run(config: "Config", methods: Methods) -> None:
    """The files of a finished run may have changed since, as when mocks were added to a folder."""
    from ...cobaya.inputs import added_by_post

    added = added_by_post(config.root.removesuffix(".")) if config.root else []
    for name, description in methods.likelihoods.items():
        options = config.info["likelihood"].get(name)
        if not isinstance(options, dict) or record.OPTION not in options or name in added:
            continue
        then = AsRun.read(options[record.OPTION])
        now = description.as_run
        if (then.n, then.p) != (now.n, now.p):
            raise InputError(
                f"the run had n = {then.n} and p = {then.p} for {name}, and its files now give "
                f"n = {now.n} and p = {now.p}. Restore the files that made the chain."
            )
        if then.obstacle != now.obstacle and then.obstacle != record.OWN_LOGP:
            raise InputError(
                f"the input of {name} has changed: in the run it {then.obstacle or 'was plain'}. "
                "Restore the files that made the chain."
            )
