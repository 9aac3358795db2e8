"""The figure of the study `forecast`: a triangle of ellipses, and each error's convergence.

A Fisher forecast may take its derivatives from simulations, with several random seeds for each.
Their noise makes the "usual" errors too small, and the "debiased" errors are corrected for it. The
panels beside the triangle show both against the number of seeds.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ..arrays import Array
from ..stats.expectations import ONE_SIGMA
from .labels import math_label
from .style import BLUE, RED, blank_figure

_STYLES: dict[str, dict[str, Any]] = {
    "debiased": {"color": BLUE, "ls": "-"},
    "usual": {"color": RED, "ls": "--"},
}
# The ellipses hold these probabilities.
_CONTOUR_LEVELS = (ONE_SIGMA, 0.95)
# An axis of the triangle reaches this many sd to either side of the fiducial value.
_AXIS_HALF_WIDTH_IN_SD = 3.3
# Only the first parameters are shown. More are hard to read on a page, and slow to draw.
_MAX_PARAMS = 8
# The panels beside the triangle have at most this many rows.
_MAX_PANEL_ROWS = 4
# No tick lies within this fraction of an axis's ends, or neighbouring cells' labels would touch.
_TICK_INSET_FRACTION = 0.08

# These lengths are in inches.
_CELL_SIZE = 1.5  # The side of one cell of the triangle.
_MIN_TRIANGLE_SIZE = 4.6
_PANEL_WIDTH = 3.0  # The width of a panel beside the triangle, with its labels.
_LABEL_MARGIN = 1.3  # The margin on the left and below, which holds the labels.
_EDGE_MARGIN = 0.25  # The margin on the other two sides.


def forecast_figure(
    fiducial: Mapping[str, float],
    labels: Mapping[str, str],
    covariances: Mapping[str, Array],
    errors_by_n_seeds: Mapping[int, Array],
) -> Figure:
    """Return the figure of a forecast.

    The panels are placed by hand, since a layout engine is slow for so many.

    Parameters
    ----------
    fiducial : dict
        Each parameter's fiducial value.
    labels : dict
        The LaTeX labels of the parameters that have one.
    covariances : dict
        The parameters' "debiased" covariance, and perhaps the "usual" one.
    errors_by_n_seeds : dict
        For each number of seeds, an array of shape (4, n_params): the usual errors, the debiased
        errors, and the two ends of their 95% interval. If it is empty, only the triangle is drawn.
    """
    names = list(fiducial)[:_MAX_PARAMS]
    latex = [math_label(name, labels.get(name) or name) for name in names]
    n_params = len(names)
    triangle_size = max(_CELL_SIZE * n_params, _MIN_TRIANGLE_SIZE)
    n_panel_columns = math.ceil(n_params / _MAX_PANEL_ROWS) if errors_by_n_seeds else 0
    width = _LABEL_MARGIN + triangle_size + n_panel_columns * _PANEL_WIDTH + _EDGE_MARGIN
    height = _LABEL_MARGIN + triangle_size + _EDGE_MARGIN
    figure = blank_figure((width, height))

    # These positions are fractions of the figure's width or height.
    left_margin = _LABEL_MARGIN / width
    triangle_right = (_LABEL_MARGIN + triangle_size) / width
    bottom = _LABEL_MARGIN / height
    top = 1 - _EDGE_MARGIN / height

    triangle_cells = figure.add_gridspec(
        n_params,
        n_params,
        left=left_margin,
        right=triangle_right,
        bottom=bottom,
        top=top,
        wspace=0,
        hspace=0,
    )
    mean = np.array([fiducial[name] for name in names])
    _draw_triangle(figure, triangle_cells, mean, covariances, latex)
    is_truncated = n_params < len(fiducial)
    figure.legend(
        handles=figure.axes[0].lines,
        title=f"The first {n_params} of {len(fiducial)} parameters" if is_truncated else None,
        loc="upper right",
        bbox_to_anchor=(triangle_right, top),
        frameon=False,
        fontsize=12,
        title_fontsize=12,
    )

    if errors_by_n_seeds:
        panel_cells = figure.add_gridspec(
            math.ceil(n_params / n_panel_columns),
            n_panel_columns,
            left=triangle_right + left_margin,
            right=1 - _EDGE_MARGIN / width,
            bottom=bottom,
            top=top,
            wspace=0.42,
            hspace=0.4,
        )
        _draw_convergence_panels(figure, panel_cells, errors_by_n_seeds, latex)
    return figure


def _draw_triangle(
    figure: Figure, cells: Any, mean: Array, covariances: Mapping[str, Array], latex: Sequence[str]
) -> None:
    """Draw each parameter's Gaussian, and each pair's ellipses, in a square grid of `cells`.

    Only the cells at the bottom and on the left have ticks.
    """
    n_params = len(mean)
    sds = {name: np.sqrt(matrix.diagonal()[:n_params]) for name, matrix in covariances.items()}
    half_widths = _AXIS_HALF_WIDTH_IN_SD * np.max(list(sds.values()), axis=0)
    limits = np.column_stack([mean - half_widths, mean + half_widths])
    for column, row in combinations_with_replacement(range(n_params), 2):
        axes = figure.add_subplot(cells[row, column])
        axes.set_xlim(*limits[column])
        if row == column:
            # A single parameter shares its cell with the legend, which needs room above the curve.
            axes.set_ylim(0, 1.1 if n_params > 1 else 1.3)
        else:
            axes.set_ylim(*limits[row])
        pair = [column, row]
        for name, matrix in covariances.items():
            if row == column:
                x, y = _gaussian_curve(mean[row], sds[name][row])
            else:
                x, y = _ellipses(mean[pair], matrix[np.ix_(pair, pair)])
            axes.plot(x, y, lw=1.6, label=name, **_STYLES[name])
        is_bottom_row = row == n_params - 1
        has_y_axis = column == 0 and row > 0
        _label_or_hide_axis(axes.xaxis, latex[column] if is_bottom_row else None)
        _label_or_hide_axis(axes.yaxis, latex[row] if has_y_axis else None)
        if is_bottom_row and n_params > 2:
            for text in axes.get_xticklabels():
                text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")


def _gaussian_curve(mean: float, sd: float) -> tuple[Array, Array]:
    """Return x and y along a Gaussian whose peak is 1."""
    deviates = np.linspace(-5, 5, 201)
    return mean + sd * deviates, np.exp(-(deviates**2) / 2)


def _ellipses(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Return x and y along the contours of a two-dimensional Gaussian, with NaN after each.

    The contour that holds the probability P has the radius r = √(−2 ln(1 − P)). About the mean it
    is x = r σ_x cos t and y = r σ_y cos(t + φ), where cos φ is the correlation coefficient.
    """
    sd = np.sqrt(covariance.diagonal())
    phase = np.arccos(np.clip(covariance[0, 1] / sd[0] / sd[1], -1, 1))
    radii = np.sqrt(-2 * np.log1p(-np.array(_CONTOUR_LEVELS)))
    angles = np.append(np.linspace(0, 2 * np.pi, 101), np.nan)
    x = mean[0] + sd[0] * np.outer(radii, np.cos(angles))
    y = mean[1] + sd[1] * np.outer(radii, np.cos(angles + phase))
    return x.ravel(), y.ravel()


def _label_or_hide_axis(axis: Any, label: str | None) -> None:
    """Give an axis its LaTeX label and its ticks, or hide it if the label is None."""
    if label is None:
        axis.set_major_locator(NullLocator())
        axis.set_visible(False)
        return
    low, high = axis.get_view_interval()
    inset = _TICK_INSET_FRACTION * (high - low)
    ticks = MaxNLocator(4, min_n_ticks=2).tick_values(low + inset, high - inset)
    ticks = ticks[(low + inset <= ticks) & (ticks <= high - inset)]
    # Each tick is written in full, since a cell has no room for a common offset or factor.
    n_digits = 3 + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low)))
    texts = [f"{tick:.{max(n_digits, 4)}g}".replace("-", "−") for tick in ticks]
    axis.set_ticks(ticks, texts)
    axis.set_label_text(f"${label}$", fontsize=14)


def _draw_convergence_panels(
    figure: Figure, cells: Any, errors_by_n_seeds: Mapping[int, Array], latex: Sequence[str]
) -> None:
    """Draw a panel for each parameter in a grid of `cells`, with a legend in the first."""
    n_seeds = np.array(list(errors_by_n_seeds))
    errors = np.array(list(errors_by_n_seeds.values()))  # (len(n_seeds), 4, n_params)
    panels = [figure.add_subplot(cells[index]) for index in range(len(latex))]
    for index, axes in enumerate(panels):
        _draw_convergence(axes, n_seeds, errors[..., index].T, latex[index])
    panels[0].legend(frameon=False, fontsize=9, loc="lower right")


def _draw_convergence(axes: Any, n_seeds: Array, errors: Array, label: str) -> None:
    """Draw one parameter's errors, of shape (4, len(n_seeds)), against the number of seeds."""
    usual, debiased, lower, upper = errors
    # The y axis is set by the result with all seeds, since errors from few seeds may be huge.
    final_upper = upper[-1] if np.isfinite(upper[-1]) else 0
    y_max = 1.3 * max(debiased.max(), final_upper, 1.3 * debiased[-1])
    y_max = min(y_max, 3 * debiased[-1])
    axes.fill_between(
        n_seeds, lower, upper.clip(max=2 * y_max), color=BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(n_seeds, debiased, marker=".", **_STYLES["debiased"])
    axes.plot(n_seeds, usual, marker=".", **_STYLES["usual"])
    axes.set(xscale="log", xlabel="seeds", ylabel=f"error of ${label}$", ylim=(0, y_max))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
