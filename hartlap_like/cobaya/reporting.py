"""What the Cobaya classes tell the user at set-up."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cobaya.log import LoggedError

from ..audience import addressing
from ..errors import InputError, listing
from ..findings import Finding, collecting, report
from ..stats.forms import Form

_FOR_A_STUDY = ContextVar("for_a_study", default=False)


@contextmanager
def as_logged_errors(log: logging.Logger) -> Iterator[None]:
    """Turn an `InputError` into the kind that Cobaya prints plainly and never takes for −inf."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


def announce_k(component: Any, k: float, fitted: Sequence[str], *, given: bool) -> None:
    """Log k, and where it came from."""
    if given:
        component.mpi_info("k = %g, from n_params.", k)
        return
    component.mpi_info("k = %d fitted parameters: %s.", len(fitted), listing(fitted, 40) or "none")
    if len(fitted) > k:
        component.mpi_info("%d bins constrain at most %d of them, so k = %d.", k, k, k)


def announce_emulator(component: Any, emulator: Any) -> None:
    """Log what it has learnt from."""
    design, (n, p) = emulator.design, emulator.suite.vectors.shape
    pairs = zip(design.names, design.logarithms, strict=True)
    component.mpi_info(
        "Emulating %d summaries of %d bins in %s, from %d nodes: %s. No correction applies.",
        *(
            len(emulator.data),
            p,
            listing((f"{'ln ' * bool(log)}{name}" for name, log in pairs), 40),
        ),
        *(n, emulator.predictive.form),
    )


@contextmanager
def setting_up(log: logging.Logger, findings: list[Finding]) -> Iterator[None]:
    """Run a step of a component's set-up, and add what it reports to these `findings`."""
    with addressing("shell"), as_logged_errors(log), collecting() as reported:
        yield
    findings += reported


def advise_on_correction(component: Any, findings: Iterable[Finding]) -> None:
    """Log findings about a correction and its k. A study that builds a model logs its own."""
    if not _FOR_A_STUDY.get():
        advise(component, findings)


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


def announce(component: Any, correction: str, form: Form, n: float | None, p: int) -> None:
    """Log the correction."""
    if n is None:
        component.mpi_info("p = %d bins, covariance taken as exact: %s.", p, form)
    else:
        component.mpi_info("n = %d, p = %d, correction '%s': %s.", n, p, correction, form)
