"""The figures of the study `coverage`: how often credible intervals hold the true parameters.

A trial is one simulated analysis. The coverage is the fraction of trials whose interval holds the
truth, and it should equal the interval's nominal level.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Array
from .labels import plain_label
from .style import BLUE, GREY, RED, figure_with_grid, line_styles

# At most this many trials are drawn, since more error bars would hide each other.
_MAX_SHOWN_TRIALS = 100


def coverage_figure(
    levels: Array, coverages: Mapping[str, Array], params: list[str], n_trials: int
) -> Figure:
    """Return a figure of the coverage against the nominal level, with a panel for each parameter.

    Parameters
    ----------
    levels : ndarray, shape (n_levels,)
        The nominal levels of the intervals.
    coverages : dict
        For each correction's name, its coverage, of shape (n_params, n_levels).
    params : list of str
        The parameters' names.
    n_trials : int
        The number of trials, which sets the width of the band of Monte Carlo error.
    """
    panel_width = 4.2 if len(params) > 1 else 6.0
    figure, panels = figure_with_grid(len(params), 3, (panel_width, 4.8))
    nominal = np.r_[0, levels, 1]
    margin = 2 * np.sqrt(nominal * (1 - nominal) / n_trials)  # This is twice the binomial sd.
    band_label = "nominal, within 2 Monte Carlo errors"
    styles = line_styles(list(coverages))
    for index, (axes, param) in enumerate(zip(panels, params, strict=True)):
        axes.fill_between(
            nominal, nominal - margin, nominal + margin, color=GREY, alpha=0.5, label=band_label
        )
        for (name, coverage), style in zip(coverages.items(), styles, strict=True):
            axes.plot(levels, coverage[index], label=name, lw=1.5, **style)
        axes.set(xlim=(0, 1), ylim=(0, 1), title=plain_label(param), aspect="equal")
        axes.set(xlabel="credible level", ylabel="fraction of trials that hold the truth")
        axes.grid(alpha=0.25)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.get_layout_engine().set(h_pad=0.12)  # type: ignore[union-attr, call-arg]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def recovery_figure(
    params: Sequence[str],
    is_logarithmic: Sequence[bool],
    truths: Array,
    estimates: Array,
    coverages: Mapping[str, Sequence[float]],
) -> Figure:
    """Return a figure of the estimates against the truths, with a panel for each parameter.

    Parameters
    ----------
    params : sequence of str
        The parameters' names.
    is_logarithmic : sequence of bool
        Whether each parameter gets logarithmic axes.
    truths : ndarray, shape (n_trials, n_params)
        The true values.
    estimates : ndarray, shape (n_trials, n_params, 3)
        The lower end of the 68.3% interval, the posterior mean, and the upper end.
    coverages : dict
        For each analysis's name, the coverage of each parameter's interval, for the titles.
    """
    figure, panels = figure_with_grid(len(params), 3, (4.0, 4.0))
    step = math.ceil(len(truths) / _MAX_SHOWN_TRIALS)
    for index, (axes, param) in enumerate(zip(panels, params, strict=True)):
        true_values = truths[::step, index]
        _draw_intervals(axes, true_values, estimates[::step, index])
        summary = ", ".join(f"{name} {coverage[index]:.0%}" for name, coverage in coverages.items())
        axes.set(xlabel="true value", ylabel="posterior mean and interval")
        axes.set_title(f"{plain_label(param)}\ncoverage: {summary}", fontsize=10, pad=14)
        if is_logarithmic[index]:
            _use_log_axes(axes, true_values)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(params), 2), frameon=False
    )
    return figure


def _draw_intervals(axes: Any, true_values: Array, estimates: Array) -> None:
    """Draw each trial's mean and interval at its true value, in red if the interval misses that.

    `estimates` has the shape (n_trials, 3): the lower end, the mean and the upper end.
    """
    lower, mean, upper = estimates.T
    is_covered = (lower <= true_values) & (true_values <= upper)
    for mask, colour, verb in ((is_covered, BLUE, "holds"), (~is_covered, RED, "misses")):
        axes.vlines(true_values[mask], lower[mask], upper[mask], color=colour, lw=0.7, alpha=0.6)
        label = f"the 68.3% interval {verb} the truth"
        axes.plot(true_values[mask], mean[mask], ".", color=colour, ms=4, label=label)
    diagonal = [true_values.min(), true_values.max()]
    axes.plot(diagonal, diagonal, color="black", lw=1)


def _use_log_axes(axes: Any, true_values: Array) -> None:
    """Make both axes logarithmic, with ticks also at 2 and 5 if they span under two decades."""
    axes.set(xscale="log", yscale="log")
    n_decades = np.ptp(np.log10(true_values))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if n_decades < 2 else (1,)))
        axis.set_major_formatter("{x:g}")
    axes.minorticks_off()
