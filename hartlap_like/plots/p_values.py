"""The data's statistic among simulated ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats

from ..arrays import Array
from ..stats.p_values import PValue
from .labels import plain_label
from .style import BLUE, GREY, RED, grid

_FARTHEST = 7  # in σ: anything further out is drawn there


class Panel(NamedTuple):
    """The p-value to quote, and the nominal ones of the data and then of any simulations."""

    quoted: PValue
    scores: Array


def ranking_figure(panels: Mapping[str, Panel]) -> Figure:
    """Each χ² is shown as the Gaussian deviate of its nominal p-value, for a common scale."""
    alone = len(panels) == 1
    figure, all_axes = grid(len(panels), 4, (6.0, 4.2) if alone else (3.4, 2.7))
    for axes, (name, (quoted, scores)) in zip(all_axes, panels.items(), strict=True):
        deviates = (-special.ndtri(scores)).clip(-_FARTHEST, _FARTHEST)
        span = min(deviates.min(), -3.5) - 0.5, max(deviates.max(), 3.5) + 0.5
        if len(deviates) > 1:
            options = {"density": True, "color": GREY, "alpha": 0.6, "label": "simulations"}
            axes.hist(deviates[1:], np.arange(*span, 0.4), **options)
        x = np.linspace(*span, 200)
        axes.plot(x, stats.norm.pdf(x), color=BLUE, label="expected for Gaussian noise")
        axes.axvline(deviates[0], color=RED, lw=2, label="data")
        axes.set(xlim=span, yticks=[], xlabel=r"excess of $\chi^2$, in one-sided $\sigma$")
        axes.set_title(f"{plain_label(name)}: p = {quoted.value:.2g}", fontsize=10)
    handles, labels = all_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def tail_figure(observed: float, simulated: Array, q: int) -> Figure:
    """The share of trials beyond each value of a statistic that is nominally χ²(q)."""
    figure, (axes,) = grid(1, 1, (6.0, 4.2))
    x = np.linspace(0, 1.15 * max(observed, simulated.max(initial=0), stats.chi2.isf(1e-3, q)), 300)
    axes.semilogy(x, stats.chi2.sf(x, q), color=BLUE, ls="--", label="linear model")
    if len(simulated):
        shares = np.arange(len(simulated), 0, -1) / len(simulated)
        axes.step(np.sort(simulated), shares, color="black", label="simulated null")
    axes.axvline(observed, color=RED, lw=2, label="data")
    lowest = max(min(stats.chi2.sf(observed, q), 1 / max(len(simulated), 1000)) / 5, 1e-8)
    axes.set(xlim=(0, x[-1]), ylim=(lowest, 1.3), xlabel=r"calibrated $\Delta\chi^2$")
    axes.set_ylabel("chance of a larger value under the null")
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
    return figure
