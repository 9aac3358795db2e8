"""What the Cobaya classes tell the user at set-up."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cobaya.log import LoggedError

from ..errors import InputError, listing, whole_number
from ..stats.corrections import Counts, corrected_form
from ..stats.forecast import ONE_SIGMA, TOLERABLE_MISS, coverage


@contextmanager
def as_logged_errors(log: logging.Logger) -> Iterator[None]:
    """Turn an `InputError` into the kind that Cobaya prints plainly and never takes for −inf."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


def choose_k(component: Any, names: Sequence[str], n_params: Any, p: int) -> int:
    """k: the option `n_params`, or else the number of these parameters."""
    if n_params is not None:
        k = whole_number("n_params", n_params, 0)
        component.mpi_info("k = %d, from n_params.", k)
        return k
    component.mpi_info("k = %d fitted parameters: %s.", len(names), listing(names, 40) or "none")
    if len(names) > p:
        component.mpi_info("%d bins constrain at most %d of them, so k = %d.", p, p, p)
    return min(len(names), p)


def announce(component: Any, correction: str, n: int | None, p: int, k: int, q: int) -> None:
    """Log the correction, and warn if its intervals will not hold the truth as claimed."""
    form = corrected_form(correction, n, p, k, q)
    if n is None:
        component.mpi_info("p = %d bins, covariance taken as exact: %s.", p, form)
        return
    component.mpi_info("n = %d, p = %d, correction '%s': %s.", n, p, correction, form)
    if k == 0 or correction == "matched":
        return
    held = coverage(form, Counts(n, p, k))
    if abs(held - ONE_SIGMA) > TOLERABLE_MISS:
        component.mpi_warning(
            "With n = %d, p = %d and k = %d, the predicted coverage of '%s' is %.1f%%: that is how "
            "often its 68.3%% intervals hold the truth. `correction: matched` makes it 68.3%%; "
            "`hartlap-like coverage` measures both for this analysis.",
            *(n, p, k, correction, 100 * held),
        )
