"""The figure of the data against the best fit, with a panel for each block of bins."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from .labels import plain_label
from .style import BLUE, GREY, blank_figure

# Positive values that span more than this factor get a logarithmic axis.
_LOG_SPAN = 30
# With more bins than this, the markers shrink.
_MANY_BINS = 60


class FitPanel(NamedTuple):
    """One block's data and model. A range or a band has its two ends in the shape (2, n_bins).

    `pulls` and `band_pulls` are the data and the band, less the prediction, over the data's errors.
    """

    title: str
    test: str
    x_label: str
    x: Array
    data: Array
    data_range: Array
    prediction: Array
    band: Array
    pulls: Array
    band_pulls: Array


def fit_figure(panels: Sequence[FitPanel], n_blocks: int) -> Figure:
    """Return a figure of these panels. It says so if they are fewer than all `n_blocks`."""
    n_columns = min(len(panels), 2 if len(panels) <= 8 else 3)
    n_rows = math.ceil(len(panels) / n_columns)
    width, height = (6.4, 4.8) if len(panels) == 1 else (4.6, 3.8)
    figure = blank_figure((width * n_columns, height * n_rows), "constrained")
    grid = figure.add_gridspec(2 * n_rows, n_columns, height_ratios=[2.4, 1] * n_rows)
    for index, panel in enumerate(panels):
        row, column = divmod(index, n_columns)
        upper = figure.add_subplot(grid[2 * row, column])
        lower = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        _draw_panel(panel, upper, lower)
        if index == 0:
            upper.legend(frameon=False, fontsize="small")
    if len(panels) < n_blocks:
        figure.suptitle(f"The {len(panels)} of {n_blocks} blocks that are fitted worst")
    return figure


def _draw_panel(panel: FitPanel, upper: Any, lower: Any) -> None:
    """Draw the data and the model on the upper axes, and the residuals on the lower ones."""
    order = np.argsort(panel.x, kind="stable")
    x = panel.x[order]
    size = 2 if len(x) > _MANY_BINS else 3.5
    points = {"fmt": "o", "ms": size, "color": "black", "elinewidth": 0.8}
    band = {"color": BLUE, "alpha": 0.3, "lw": 0}
    marker = "_" if len(x) == 1 else None

    errors = np.abs(panel.data_range - panel.data)
    upper.errorbar(panel.x, panel.data, errors, label="data", zorder=2, **points)
    upper.plot(x, panel.prediction[order], color=BLUE, marker=marker, label="best fit", zorder=3)
    upper.fill_between(x, *panel.band[:, order], label="68% band", **band)
    title = "\n".join(filter(None, [plain_label(panel.title), panel.test.replace("chi2", "χ²")]))
    upper.set_title(title, fontsize="medium")
    upper.set_ylabel("data")
    if _spans_decades(panel.data) and panel.prediction.min() > 0:
        upper.set_yscale("log")

    lower.axhline(0, color=GREY, lw=0.8)
    lower.fill_between(x, *panel.band_pulls[:, order], **band)
    lower.errorbar(panel.x, panel.pulls, 1, **points)
    limit = max(3.5, 1.05 * (np.abs(panel.pulls).max() + 1))
    lower.set(ylim=(-limit, limit), xlabel=plain_label(panel.x_label), ylabel="residual / σ")
    if panel.x_label == "bin":
        lower.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif _spans_decades(x) and np.median(x) < (x[0] + x[-1]) / 4:
        lower.set_xscale("log")
    upper.tick_params(which="both", labelbottom=False)


def _spans_decades(values: Array) -> bool:
    """Return whether all values are positive, and so far apart that they need a logarithm."""
    return bool(values.min() > 0 and values.max() > _LOG_SPAN * values.min())
