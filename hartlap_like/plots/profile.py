"""The figure of `profile`: each parameter's curve, and the contours of two, over their posterior.

A profile's *height* is its Δχ², as the χ² that has the same p-value. A posterior's density P is
drawn on the same scale, as −2 ln(P/Pmax). The two *levels* are 68.3% and 95%.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import PchipInterpolator

from ..arrays import Array
from .labels import math_label, plain_label
from .style import BLUE, GREY, RED, figure_with_grid

_MAX_HEIGHT = 8
_MAX_COLUMNS = 3


class DrawnProfile(NamedTuple):
    """One parameter's profile.

    Attributes
    ----------
    values, heights, thresholds
        The curve, and the threshold of each level along it, (n_values, 2).
    intervals
        The ends of each piece of the interval, at each level.
    posterior
        Some values and the posterior's density there, with a peak of 1, or None.
    """

    values: Array
    heights: Array
    thresholds: Array
    intervals: Sequence[Sequence[Sequence[float]]]
    best: float
    posterior: tuple[Array, Array] | None


def profile_figure(
    profiles: Mapping[str, DrawnProfile],
    labels: Mapping[str, str],
    contours: Sequence[Sequence[Array]],
    chain_density: tuple[Array, Array, Array, Array] | None,
) -> Figure:
    """Return a figure with a panel for each profile, and one for any contours.

    `labels` has the LaTeX of some parameters. `contours` has the corners of each outline at each
    level. `chain_density` has a grid's x and y, the posterior's density there, and its two levels.
    """
    figure, panels = figure_with_grid(len(profiles) + bool(contours), _MAX_COLUMNS, (3.6, 3.2))
    texts = [
        f"${math_label(name, labels[name])}$" if name in labels else plain_label(name)
        for name in profiles
    ]
    for index, profile in enumerate(profiles.values()):
        _draw_profile(panels[index], profile)
        panels[index].set_xlabel(texts[index])
        if index % _MAX_COLUMNS == 0:
            panels[index].set_ylabel(r"calibrated $\Delta\chi^2$")
    if contours:
        _draw_contours(panels[-1], contours, chain_density)
        panels[-1].plot(*(profile.best for profile in profiles.values()), "+", color=BLUE)
        panels[-1].set(xlabel=texts[0], ylabel=texts[1])
    entries: dict[str, Any] = {}
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(4))
        handles, names = axes.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    n_columns = 2 if len(panels) == 1 else len(entries)
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=n_columns,
        frameon=False, fontsize=9,
    )  # fmt: skip
    return figure


def _draw_profile(axes: Any, profile: DrawnProfile) -> None:
    """Draw one curve with its thresholds and its intervals, and any posterior."""
    axes.plot(*_smoothed(profile.values, profile.heights), color=BLUE, lw=1.8, label="profile")
    for level, pieces in enumerate(profile.intervals):
        label = None if level else "thresholds"
        axes.plot(profile.values, profile.thresholds[:, level], ":", color=GREY, label=label)
        for index, (low, high) in enumerate(pieces):
            label = None if level or index else "68.3% and 95%"
            ends = np.clip([low, high], profile.values[0], profile.values[-1])
            axes.axvspan(*ends, color=BLUE, alpha=0.12, lw=0, label=label)
    shown = [profile.values[0], profile.values[-1]]
    if profile.posterior:
        values, density = profile.posterior
        heights = -2 * np.log(density.clip(min=np.exp(-_MAX_HEIGHT)))
        axes.plot(values, heights, "--", color=RED, lw=1.3, label=r"posterior, $-2 \ln P$")
        shown += list(values[heights < _MAX_HEIGHT])
    axes.set(
        xlim=(min(shown), max(shown)), ylim=(0, max(_MAX_HEIGHT, 1.2 * profile.thresholds.max()))
    )


def _smoothed(values: Array, heights: Array) -> tuple[Array, Array]:
    """Return more points of a curve, which is monotonic between the given ones."""
    values, indices = np.unique(values, return_index=True)
    if len(values) < 2:
        return values, heights[indices]
    places = np.linspace(0, len(values) - 1, 6 * len(values) - 5)
    fine = np.interp(places, range(len(values)), values)
    return fine, PchipInterpolator(values, heights[indices])(fine)


def _draw_contours(
    axes: Any,
    contours: Sequence[Sequence[Array]],
    chain_density: tuple[Array, Array, Array, Array] | None,
) -> None:
    """Draw the outlines of the profile's contours, over those of any posterior."""
    for outlines in contours:
        for corners in outlines:
            axes.fill(*corners.T, facecolor=(BLUE, 0.12), edgecolor=BLUE, lw=1.4)
    if chain_density:
        x, y, density, levels = chain_density
        inside_y, inside_x = np.nonzero(density >= levels.min())
        axes.update_datalim(np.column_stack([x[inside_x], y[inside_y]]))
        axes.autoscale_view()
        limits = axes.axis()
        axes.contour(x, y, density, np.sort(levels), colors=RED, linestyles="--", linewidths=1.2)
        axes.axis(limits)
    axes.yaxis.set_major_locator(MaxNLocator(4))
