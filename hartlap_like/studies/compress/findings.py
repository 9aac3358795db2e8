"""What `compress` warns of."""

import shlex
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from ...arrays import Array
from ...compression.compression import Compression
from ...errors import listing, naming
from ...findings import Finding
from ...optimize.least_squares import Fitter
from ...optimize.objective import Objective
from ...stats.corrections import Counts
from ...stats.expectations import calibrated_width_ratio
from .modes import false_mode
from .result import Compressed

_WORTH_REDOING = 1.05  # growth of an error that compressing at the best fit would undo


def on_fit(
    found: Compression, rows: Mapping[str, Compressed], degenerate: list[str]
) -> Iterator[Finding]:
    """A fit that fell short or is poor, and parameters that the data leave free."""
    yield from found.rough.fit.findings()
    if degenerate:
        yield Finding(
            "degenerate",
            "at the fiducial point, the data cannot tell apart or do not constrain: "
            f"{listing(degenerate, 40)}. These are degenerate, and only their priors bound them.",
        )
    for name in (name for name, row in rows.items() if row.poor):
        yield Finding(
            "poor-fit",
            f"the model fits the uncompressed data of {name} poorly, and the summaries will not "
            "show it.",
        )


def on_fiducial(found: Compression) -> Iterator[Finding]:
    """Whether summaries from the best fit would do clearly better there."""
    rough, tangent = found.rough, found.rough.fit.tangent
    if found.fiducial is tangent:
        return
    pinned = any(each.pinned for each in found.summaries.values())
    known = [rough.prior.information(), *rough.external.values()] if pinned else []
    # The summaries have unit covariance under the rough one, so they are white already.
    ideal, kept = (
        Objective(found.original.data, metric, known).fit_at(rough.fit.names, tangent).errors
        for metric in (rough.posterior.metric, found.metric)
    )
    loss = kept[np.isfinite(ideal)] / ideal[np.isfinite(ideal)]
    if np.any(loss > _WORTH_REDOING):
        best = rough.prior.reported(tangent.point)
        point = shlex.join(f"{name}={value:.6g}" for name, value in best.items())
        growth = f"up to {loss.max() - 1:.0%} wider" if np.isfinite(loss.max()) else "unbounded"
        yield Finding(
            "far-fiducial",
            f"the best fit is so far from the fiducial point that errors there are {growth}, "
            "though they need not be.",
            f"Compress again with --fiducial {point}",
        )


def on_false_modes(found: Compression, fitter: Fitter) -> Iterator[Finding]:
    """Whether the summaries allow a point that the full data rule out."""
    if mode := false_mode(fitter, found.rough.fit, found.metric):
        yield Finding(
            "false-mode",
            f"the summaries have a false mode at {naming(found.rough.prior.reported(mode.point))}. "
            f"They put it {max(mode.compressed, 0):.1f} in chi2 above the best fit, where the full "
            f"data put it {mode.full:.0f} above.",
        )


def on_widths(found: Compression, ratios: Array) -> Iterator[Finding]:
    """Whether errors shrank, beyond chance, below what the true covariance would give."""
    for name, new in found.experiments.items():
        old, n_new = found.original.experiments[name], new.dataset.n_effective
        n, p, k = old.dataset.n_effective or 0, old.p, found.compressed.n_params.get(name, 0)
        if found.settings[name].given and n_new and n > p and old.dataset.extra is None:
            over_true = ratios[np.isfinite(ratios)] * calibrated_width_ratio(Counts(n, p, k))
            if np.any(over_true**2 < special.fdtri(n_new - 1, n - 1 - p + k, 1e-3)):
                yield Finding(
                    "dependent-rough-covariance",
                    "the new errors are smaller than the true covariance could give, so the rough "
                    "covariance seems to come from these same simulations.",
                )
