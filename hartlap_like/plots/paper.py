"""The three figures of the paper, with Monte Carlo errors and closed forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import GREY, PALETTE, grid

_MARKERS = {
    "uncorrected": "^",
    "corrected": "s",
    "pseudo-inverse": "o",
    "marginalised ln L": "^",
    "sqrt det F^-1": "s",
}
_LABELS = {"marginalised ln L": r"marginalised $\ln L$", "sqrt det F^-1": r"$\sqrt{\det F^{-1}}$"}
_TRACE = r"tr $\Sigma^{-1}$ / mean estimated trace"
_AXES: dict[int, dict[str, Any]] = {
    1: {"title": "Bias of the inverse covariance, n = 60", "ylabel": _TRACE, "xscale": "log"},
    2: {"title": "Bias left after the correction, n = 60", "ylabel": "estimated / true"},
    3: {"title": "Bootstrap (n = 40) and log-normal noise (n = 60)", "ylabel": _TRACE},
}


def paper_figure(number: int, curves: Sequence[Any]) -> Figure:
    """One colour a case, and one marker a quantity."""
    figure, (axes,) = grid(1, 1, (7.5, 4.8))
    curves = [curve for curve in curves if curve.figure == number]
    colours = dict(zip(dict.fromkeys(curve.case for curve in curves), PALETTE, strict=False))
    for curve in curves:
        x = curve.p / curve.n
        size = 8 - 2.5 * list(colours).index(curve.case)  # so that equal curves all show
        style = {"color": colours[curve.case], "marker": _MARKERS[curve.quantity], "ms": size}
        axes.errorbar(x, curve.value, curve.error, lw=0.8, mfc="none", **style)
        axes.plot(x, curve.closed_form, color="black", lw=0.8, ls="--", zorder=3)
    axes.axhline(1, color=GREY, lw=0.6, zorder=0)
    axes.set(xlabel="p / n", **_AXES[number])
    if number == 1:
        axes.set_yscale("symlog", linthresh=1, linscale=1.5)
        axes.set_ylim(-0.05, 6)
        axes.set_yticks([0, 0.25, 0.5, 0.75, 1, 2, 3, 5])
        axes.set_xticks([0.05, 0.1, 0.2, 0.5, 1, 2])
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")

    handles = [Line2D([], [], color=c, label=case.replace("_", " ")) for case, c in colours.items()]
    for name in dict.fromkeys(curve.quantity for curve in curves):
        label = _LABELS.get(name, name)
        handles.append(
            Line2D([], [], c="black", ls="", marker=_MARKERS[name], mfc="none", label=label)
        )
    if any(np.isfinite(curve.closed_form).any() for curve in curves):
        handles.append(Line2D([], [], color="black", lw=0.8, ls="--", label="closed form"))
    figure.legend(handles=handles, loc="outside right center", frameon=False, fontsize=9)
    return figure
