"""What the Cobaya classes tell the user at set-up."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cobaya import mpi
from cobaya.log import LoggedError

from ..errors import InputError, listing
from ..stats.corrections import Counts
from ..stats.expectations import ONE_SIGMA, TOLERABLE_MISS, coverage
from ..stats.forms import Form

# For warnings that send the user to one of our commands, which the commands leave out.
ADVICE = logging.getLogger("hartlap_like.advice")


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


def advise(component: Any, advice: str) -> None:
    """Warn once, whatever the number of ranks."""
    if mpi.is_main_process():
        ADVICE.warning("%s: %s", component.get_name(), advice)


def advise_calibration(component: Any, doubt: str | None) -> None:
    """Pass on a doubt about the counted k, with its cure."""
    if doubt:
        advise(component, f"{doubt} `hartlap-like calibrate` finds it.")


def announce(
    component: Any, correction: str, form: Form, n: float | None, p: int, k: float
) -> None:
    """Log the correction, and warn if its intervals will not hold the truth as claimed."""
    if n is None:
        component.mpi_info("p = %d bins, covariance taken as exact: %s.", p, form)
        return
    component.mpi_info("n = %d, p = %d, correction '%s': %s.", n, p, correction, form)
    if k == 0 or correction == "matched":
        return
    held = coverage(form, Counts(n, p, k))
    if abs(held - ONE_SIGMA) > TOLERABLE_MISS:
        advise(
            component,
            f"with n = {int(n)}, p = {p} and k = {k:.3g}, the predicted coverage of '{correction}' "
            f"is {held:.1%}: that is how often its 68.3% intervals hold the truth. `correction: "
            "matched` makes it 68.3%; `hartlap-like coverage` measures both for this analysis.",
        )
