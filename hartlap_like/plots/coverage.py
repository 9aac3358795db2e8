"""Actual against nominal coverage, and recovered against true parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Array
from .labels import plain_label
from .style import BLUE, GREY, RED, grid, line_styles

_SHOWN = 100  # trials, beyond which their error bars hide each other


def coverage_figure(
    levels: Array, held: Mapping[str, Array], params: list[str], trials: int
) -> Figure:
    """One panel per parameter. `held` has, for each correction, one row per parameter."""
    figure, panels = grid(len(params), 3, (4.2 if len(params) > 1 else 6.0, 4.8))
    nominal = np.r_[0, levels, 1]
    error = 2 * np.sqrt(nominal * (1 - nominal) / trials)
    for index, (axes, param) in enumerate(zip(panels, params, strict=True)):
        band = "nominal, within 2 Monte Carlo errors"
        axes.fill_between(
            nominal, nominal - error, nominal + error, color=GREY, alpha=0.5, label=band
        )
        for (name, rows), style in zip(held.items(), line_styles(list(held)), strict=True):
            axes.plot(levels, rows[index], label=name, lw=1.5, **style)
        axes.set(xlim=(0, 1), ylim=(0, 1), title=plain_label(param), aspect="equal")
        axes.set(xlabel="credible level", ylabel="fraction of trials that hold the truth")
        axes.grid(alpha=0.25)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.get_layout_engine().set(h_pad=0.12)  # type: ignore[union-attr, call-arg]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def recovery_figure(
    params: Sequence[str],
    logarithms: Sequence[bool],
    truths: Array,
    estimates: Array,
    held: Mapping[str, Sequence[float]],
) -> Figure:
    """One panel per parameter. `estimates` has each trial's low end, mean and high end for each."""
    figure, panels = grid(len(params), 3, (4.0, 4.0))
    shown = slice(None, None, -(-len(truths) // _SHOWN))
    for index, (axes, param) in enumerate(zip(panels, params, strict=True)):
        true, (low, mean, high) = truths[shown, index], estimates[shown, index].T
        inside = (low <= true) & (true <= high)
        for chosen, colour, label in ((inside, BLUE, "holds"), (~inside, RED, "misses")):
            axes.vlines(true[chosen], low[chosen], high[chosen], color=colour, lw=0.7, alpha=0.6)
            label = f"the 68.3% interval {label} the truth"
            axes.plot(true[chosen], mean[chosen], ".", color=colour, ms=4, label=label)
        axes.plot(*[[true.min(), true.max()]] * 2, color="black", lw=1)
        shares = ", ".join(f"{name} {each[index]:.0%}" for name, each in held.items())
        axes.set(xlabel="true value", ylabel="posterior mean and interval")
        axes.set_title(f"{plain_label(param)}\ncoverage: {shares}", fontsize=10, pad=14)
        if logarithms[index]:
            axes.set(xscale="log", yscale="log")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(
                    LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(true)) < 2 else (1,))
                )
                axis.set_major_formatter("{x:g}")
            axes.minorticks_off()
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(params), 2), frameon=False
    )
    return figure
