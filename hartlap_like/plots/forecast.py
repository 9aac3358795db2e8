"""The figure of `forecast`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from getdist.gaussian_mixtures import GaussianND
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Array
from ..logs import logging_restored
from .labels import math_label
from .style import BLUE, RED
from .triangle import triangle_of

_STYLES = {"debiased": {"color": BLUE, "ls": "-"}, "usual": {"color": RED, "ls": "--"}}
_MOST_PARAMS = 8  # the first ones
_PANEL = 3.0  # inches


@logging_restored()
def forecast_figure(
    fiducial: Mapping[str, float],
    labels: Mapping[str, str],
    covariances: Mapping[str, Array],
    by_seeds: Mapping[int, Array],
) -> Figure:
    """For each number of seeds, the rows are the usual errors, ours, and the two bounds."""
    shown, mean = slice(_MOST_PARAMS), np.array(list(fiducial.values()))
    latex = [math_label(name, labels.get(name) or name) for name in fiducial][shown]
    names = [f"p{index}" for index in range(len(latex))]
    gaussians = {
        name: GaussianND(mean[shown], matrix[shown, shown], names=names, labels=latex)
        for name, matrix in covariances.items()
    }
    figure = triangle_of(gaussians, names, [_STYLES[name] | {"lw": 1.6} for name in gaussians], {})
    if by_seeds:
        seeds, values = np.array(list(by_seeds)), np.array(list(by_seeds.values()))
        for index, axes in enumerate(panels := _beside(figure, len(names))):
            _against_seeds(axes, seeds, values[..., index].T, latex[index])
        panels[0].legend(frameon=False, fontsize=9)
    return figure


def _beside(figure: Any, count: int) -> list[Any]:
    """Widen a figure for so many more axes."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    (width, height), columns = figure.get_size_inches(), 1 + (count > 3)
    share = width / (width + columns * _PANEL + 0.4)
    for axes in figure.axes:
        left, bottom, across, up = axes.get_position().bounds
        axes.set_position([left * share, bottom, across * share, up])
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, 0, 0.97 * share, 0.97), figure.transFigure)
    figure.set_size_inches(width / share, height)
    margins = {
        "left": share * (1 + 0.9 / width),
        "right": 0.99,
        "top": 0.97,
        "bottom": 0.6 / height,
    }
    grid = figure.add_gridspec(-(-count // columns), columns, wspace=0.42, hspace=0.4, **margins)
    return [figure.add_subplot(grid[index]) for index in range(count)]


def _against_seeds(axes: Any, seeds: Array, values: Array, label: str) -> None:
    usual, sd, low, high = values
    top = 1.3 * max(sd.max(), high[-1] if np.isfinite(high[-1]) else 0, 1.3 * sd[-1])
    top = min(top, 3 * sd[-1])
    axes.fill_between(
        seeds, low, high.clip(max=2 * top), color=BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(seeds, sd, marker=".", **_STYLES["debiased"])
    axes.plot(seeds, usual, marker=".", **_STYLES["usual"])
    axes.set(xscale="log", xlabel="seeds", ylabel=f"error of ${label}$", ylim=(0, top))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
