"""The study `sample`, which runs our sampler on a posterior.

Experiments are sampled directly, and a Cobaya input is run through Cobaya. Either way the sampler
gives a `SamplerOutcome`, whose chain has the shape (n_steps, n_walkers, n_columns). The result also
keeps the `Methods`, which are the facts that `cite` describes.

An *experiment* is one of our likelihoods, which compares data with a model. A *finding* is a
warning. `collect` keeps findings for the result, and `report` logs them as well. The
`coverage_findings` warn of a correction whose 68.3% intervals hold the truth too seldom or too
often.
"""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...findings import collect, report
from ...mcmc.files import split_among_files
from ...model.columns import FIRST_PARAMETER, MINUS_LOG_POSTERIOR, getdist_name
from ...model.posterior import Posterior
from ...sampler.driver import SamplerOutcome
from ...sampler.product_files import attach_best_fit
from ...sampler.progress import PERIODIC_LOG
from ...sampler.standalone import sample_experiments
from ..common import sampler_log_level, study
from ..methods import EvidenceMethod, Methods, SamplerMethod
from ..subject import Subject, SubjectLike, is_experiments
from .result import SampleResult


@study
def sample(
    subject: SubjectLike,
    *,
    ess: int | None = None,
    seed: int | None = None,
    surrogate: bool | str | None = None,
    exact: bool | None = None,
    jobs: int | None = None,
    output: str | os.PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    max_steps: float | None = None,
    n_walkers: int | None = None,
    moves: str | Sequence[str] | Mapping[str, float] | None = None,
) -> SampleResult:
    """Sample a posterior, with the sampler and the chain files of `cobaya run`.

    The keywords from `ess` to `jobs` and from `max_steps` to `moves` are options of `Emcee`. One
    that is left at None takes its value from the sampler block of a Cobaya input, and otherwise its
    default.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict
        The analysis. Experiments are sampled without Cobaya, and those in a list share the
        parameters that have the same name. A string or a path names a Cobaya YAML file, and a
        dictionary is a Cobaya input.
    ess : int, optional
        Stop at this many effective samples of every parameter. The default is 10000.
    seed : int, optional
        The same seed gives the same chain.
    surrogate : bool or "auto", optional
        Give True if the model is slow. The sampler then proposes from a learnt approximation of the
        posterior, which saves most calls.
    exact : bool, optional
        Give False to draw the rows from that approximation, once new calls have shown it to be
        accurate. A whole posterior then takes a few hundred calls. The default is True.
    jobs : int, optional
        The number of processes that share the calls. The default is 1.
    output : str or path, optional
        The root of the chain's files, such as "chains/run". Without it nothing is written, whatever
        a Cobaya input says.
    resume : bool, default False
        Go on from those files, if they exist.
    force : bool, default False
        Overwrite those files.
    max_steps : int, optional
        Stop after this many steps of the ensemble. The default is 100000.
    n_walkers : int, optional
        The size of the ensemble. The default is at least 32.
    moves : str, list of str or dict, optional
        The moves of the walkers. By default they are tuned during burn-in.

    Returns
    -------
    SampleResult
        The means and intervals. Its `samples` is a getdist `MCSamples`, its `figure` draws the
        triangle plot, its `fit` has the best fit against the data, and its `latex` is a table.

    See Also
    --------
    Emcee : The same sampler in Cobaya, with the full description of its options.
    report : Write a page on the result, with a verdict.
    cite : Describe the result for a paper.

    Notes
    -----
    Under `mpirun` the ranks share the calls, so every rank must call this function.

    Examples
    --------
    >>> import hartlap_like as hl
    >>> experiment = hl.Experiment(data=[1, 3], covariance=[2, 2], correction="none",
    ...                            model=lambda a: [a, a], priors={"a": (-10, 10)})
    >>> found = hl.sample(experiment, seed=1).as_dict()["params"]["a"]
    >>> round(found["mean"], 1), round(found["sd"], 1)
    (2.0, 1.0)
    """
    root = None if output is None else os.fspath(output)
    if resume and force:
        raise InputError("resume goes on from the files, and force overwrites them. Choose one.")
    if resume and root is None:
        raise InputError("resume needs the `output` of the run. Give it.")
    keywords: dict[str, Any] = {
        "ess": ess,
        "seed": seed,
        "surrogate": surrogate,
        "exact": exact,
        "jobs": jobs,
        "max_steps": max_steps,
        "n_walkers": n_walkers,
        "moves": moves,
    }
    sampler_options = {name: value for name, value in keywords.items() if value is not None}
    file_options = {"output": root, "resume": resume, "force": force}
    run = _run_experiments if is_experiments(subject) else _run_cobaya_input
    with _showing_progress():
        return run(subject, sampler_options, file_options)


def _run_experiments(
    subject: Any, sampler_options: Mapping[str, Any], file_options: Mapping[str, Any]
) -> SampleResult:
    """Sample one experiment or a list of them, without Cobaya."""
    posterior = Subject.load(subject).posterior
    outcome = sample_experiments(posterior, **sampler_options, **file_options)
    for finding in posterior.coverage_findings():
        report(finding)
    samples = None
    if outcome.chain.size:
        samples = _getdist_samples(posterior, outcome.chain)
        attach_best_fit(samples, outcome.best_fit, posterior)
    derived = posterior.framework.derived
    methods = _add_run_to_methods(Methods.from_posterior(posterior), outcome, posterior)
    root = file_options["output"]
    return SampleResult.from_outcome(outcome, samples, methods, posterior, root, derived, subject)


def _run_cobaya_input(
    subject: Any, sampler_options: Mapping[str, Any], file_options: Mapping[str, Any]
) -> SampleResult:
    """Run a Cobaya input with our sampler, whose options these override."""
    from ...cobaya.config import Config
    from ...cobaya.posterior import ModelEvaluator, build_posterior
    from ...cobaya.running import run_input, with_our_sampler
    from ...cobaya.sampler import outcome_of

    loaded = Config.load(subject)
    config = with_our_sampler(loaded, sampler_options)
    sampler = run_input(config, sampler_log_level(), **file_options)
    outcome = outcome_of(sampler)
    parameterization = sampler.model.parameterization
    samples = sampler.samples(to_getdist=True) if outcome.chain.size else None
    derived = [name for name in parameterization.derived_params() if not name.startswith("chi2__")]
    posterior = build_posterior(ModelEvaluator(sampler.model))
    collect([*posterior.findings(), *posterior.coverage_findings()])
    methods = _add_run_to_methods(
        Methods.from_cobaya_model(sampler.model, posterior), outcome, posterior
    )
    root = file_options["output"]
    return SampleResult.from_outcome(outcome, samples, methods, posterior, root, derived, loaded)


def _add_run_to_methods(methods: Methods, outcome: SamplerOutcome, posterior: Posterior) -> Methods:
    """Return the methods with the sampler as it ran, and with the evidence if it gave one."""
    has_evidence = outcome.evidence.log_z is not None
    evidence = EvidenceMethod.from_posterior(posterior) if has_evidence else None
    sampler = replace(SamplerMethod.from_options(outcome.options), accuracy=outcome.accuracy)
    return replace(methods, sampler=sampler, evidence=evidence)


def _getdist_samples(posterior: Posterior, chain: Array) -> Any:
    """Return a chain, (n_steps, n_walkers, n_columns), as getdist would load it from its files."""
    import getdist

    prior = posterior.prior
    tables = split_among_files(chain)
    names = [getdist_name(name) for name in posterior.columns.names[FIRST_PARAMETER:]]
    # The sampled parameters come first, and getdist knows the derived ones by a star.
    n_sampled = len(prior.names)
    sampled_names = names[:n_sampled]
    starred_names = [f"{name}*" for name in names[n_sampled:]]

    ranges = {}
    for name, low, high, period in zip(
        sampled_names, prior.low, prior.high, prior.periods, strict=True
    ):
        bounds = [bound if np.isfinite(bound) else None for bound in (low, high)]
        is_periodic = bool(period)
        ranges[name] = [*bounds, is_periodic]

    getdist.chains.print_load_details = False
    return getdist.MCSamples(
        samples=[table[:, FIRST_PARAMETER:] for table in tables],
        loglikes=[table[:, MINUS_LOG_POSTERIOR] for table in tables],
        names=[*sampled_names, *starred_names],
        labels=names,
        ranges=ranges,
        sampler="mcmc",
    )


@contextmanager
def _showing_progress() -> Iterator[None]:
    """Show the sampler's progress on standard error, unless the caller's logging shows it."""
    if PERIODIC_LOG.isEnabledFor(logging.INFO):
        yield
        return
    old_level = PERIODIC_LOG.level
    old_propagate = PERIODIC_LOG.propagate
    handler = logging.StreamHandler()
    PERIODIC_LOG.addHandler(handler)
    PERIODIC_LOG.setLevel(logging.INFO)
    PERIODIC_LOG.propagate = False
    try:
        yield
    finally:
        PERIODIC_LOG.removeHandler(handler)
        PERIODIC_LOG.setLevel(old_level)
        PERIODIC_LOG.propagate = old_propagate
