"""What the Cobaya classes tell the user at set-up."""

import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cobaya.log import LoggedError

from ..audience import addressing
from ..errors import InputError
from ..findings import Finding, collecting, report
from ..model.likelihood import Likelihood
from ..model.record import AsRun

_FOR_A_STUDY = ContextVar("for_a_study", default=False)


@contextmanager
def as_logged_errors(log: logging.Logger) -> Iterator[None]:
    """Turn an `InputError` into the kind that Cobaya prints plainly and never takes for −inf."""
    try:
        with addressing("shell"):
            yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


@contextmanager
def setting_up(log: logging.Logger, findings: list[Finding]) -> Iterator[None]:
    """Run a step of a component's set-up, and add what it reports to these `findings`."""
    with as_logged_errors(log), collecting() as reported:
        yield
    findings += reported


@contextmanager
def for_a_study() -> Iterator[None]:
    """Mark a model that is built inside as one that will not be sampled as it is."""
    token = _FOR_A_STUDY.set(True)
    try:
        yield
    finally:
        _FOR_A_STUDY.reset(token)


def advise(component: Any, findings: Iterable[Finding]) -> None:
    """Log findings that are worked out anew whenever a study asks, and so are not kept."""
    with collecting():
        for finding in findings:
            report(finding.about(component.get_name()))


def announce(
    component: Any, likelihood: Likelihood, others: Mapping[str, Collection[str]]
) -> AsRun:
    """Log a component's likelihood, and return what the run is to record of it.

    `others` has the parameters of the model's other terms. Findings about the correction and its k
    are left to a study that builds the model, since it may replace both.
    """
    description = likelihood.describe()
    assert description is not None
    for line in description.log_lines():
        component.mpi_info("%s", line)
    if not _FOR_A_STUDY.get():
        advise(component, [*likelihood.on_coverage(), *likelihood.on_counted_k(others)])
    return description.as_run
