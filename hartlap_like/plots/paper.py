"""The three figures of Hartlap, Simon and Schneider (2007), as the study `paper` reproduces them.

Each shows the bias of an estimate against p / n, the number of bins over the number of simulations.
A curve is one `quantity`, such as "corrected", in one `case`, such as a model of the noise. It has
a `value` at each `p`, its Monte Carlo `error`, and a `closed_form` that is NaN if none is known.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .style import GREY, PALETTE, figure_with_grid

# Each quantity has its own marker.
_MARKERS = {
    "uncorrected": "^",
    "corrected": "s",
    "pseudo-inverse": "o",
    "marginalised ln L": "^",
    "sqrt det F^-1": "s",
}
# In the legend, these quantities are written in LaTeX.
_LABELS = {"marginalised ln L": r"marginalised $\ln L$", "sqrt det F^-1": r"$\sqrt{\det F^{-1}}$"}
_TRACE_LABEL = r"tr $\Sigma^{-1}$ / mean estimated trace"
# These are the settings of the axes, by the number of the figure.
_AXES: dict[int, dict[str, Any]] = {
    1: {"title": "Bias of the inverse covariance, n = 60", "ylabel": _TRACE_LABEL, "xscale": "log"},
    2: {"title": "Bias left after the correction, n = 60", "ylabel": "estimated / true"},
    3: {"title": "Bootstrap (n = 40) and log-normal noise (n = 60)", "ylabel": _TRACE_LABEL},
}


def paper_figure(number: int, curves: Sequence[Any]) -> Figure:
    """Return figure 1, 2 or 3, with a colour for each case and a marker for each quantity.

    Of the `curves`, only those that belong to this figure are drawn.
    """
    figure, (axes,) = figure_with_grid(1, 1, (7.5, 4.8))
    curves = [curve for curve in curves if curve.figure == number]
    cases = list(dict.fromkeys(curve.case for curve in curves))
    colours = dict(zip(cases, PALETTE, strict=False))
    for curve in curves:
        x = curve.p / curve.n
        # Each case has smaller markers than the one before, so that equal curves all show.
        marker_size = 8 - 2.5 * cases.index(curve.case)
        style = {
            "color": colours[curve.case],
            "marker": _MARKERS[curve.quantity],
            "ms": marker_size,
        }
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
    handles = _legend_handles(curves, colours)
    figure.legend(handles=handles, loc="outside right center", frameon=False, fontsize=9)
    return figure


def _legend_handles(curves: Sequence[Any], colours: Mapping[str, str]) -> list[Line2D]:
    """Return the legend's entries: each case's colour, each quantity's marker, any closed form."""
    handles = [
        Line2D([], [], color=colour, label=case.replace("_", " "))
        for case, colour in colours.items()
    ]
    for quantity in dict.fromkeys(curve.quantity for curve in curves):
        label = _LABELS.get(quantity, quantity)
        marker = _MARKERS[quantity]
        handles.append(Line2D([], [], c="black", ls="", marker=marker, mfc="none", label=label))
    if any(np.isfinite(curve.closed_form).any() for curve in curves):
        handles.append(Line2D([], [], color="black", lw=0.8, ls="--", label="closed form"))
    return handles
