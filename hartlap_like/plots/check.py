"""The figure of `check`. Each function returns one panel, to be drawn on given axes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from ..arrays import Array, Indices
from .labels import plain_label
from .style import BLUE, GREY, RED, grid

Panel = Callable[[Any], None]


def panels_figure(panels: list[Panel]) -> Figure:
    """Draw the panels, three to a row."""
    figure, all_axes = grid(len(panels), 3 if len(panels) != 4 else 2, (4.0, 3.2))
    for panel, axes in zip(panels, all_axes, strict=True):
        panel(axes)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return figure


def titled(name: str, panel: Panel) -> Panel:
    """With a name before its title."""

    def draw(axes: Any) -> None:
        panel(axes)
        axes.set_title(f"{plain_label(name)}: {axes.get_title()}")

    return draw


def with_blocks(names: Sequence[str], places: Any, panel: Panel) -> Panel:
    """Add lines between the named blocks, and their names. Of many, only the statistics."""
    for depth in (3, 2, 1):
        short = ["/".join(name.split("/")[:depth]) for name in names]
        if (
            len(runs := [list(run) for _, run in groupby(range(len(short)), short.__getitem__)])
            <= 8
        ):
            break

    def draw(axes: Any) -> None:
        panel(axes)
        if 1 < len(runs) <= 8:
            for run in runs[1:]:
                axes.axvline((places[run[0] - 1] + places[run[0]]) / 2, color=GREY, lw=0.8)
            centres = [(places[run[0]] + places[run[-1]]) / 2 for run in runs]
            labels = [plain_label(short[run[0]]) for run in runs]
            top = axes.secondary_xaxis("top")
            top.set_ticks(centres, labels, rotation=30 * (sum(map(len, labels)) > 30))
            top.tick_params(length=0, labelsize=8)

    return draw


def correlation(matrix: Array) -> Panel:
    """The correlation matrix."""

    def draw(axes: Any) -> None:
        step, end = 1 + len(matrix) // 600, len(matrix) - 0.5  # more would not show
        style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "extent": (-0.5, end, end, -0.5)}
        axes.figure.colorbar(axes.imshow(matrix[::step, ::step], **style), ax=axes)
        axes.set(title="Correlation matrix", xlabel="kept bin")
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    return draw


def spectrum(eigenvalues: Array) -> Panel:
    """Its eigenvalues, with those that vanish at the floor. Those not found are NaN."""

    def draw(axes: Any) -> None:
        axes.semilogy(np.maximum(eigenvalues, 1e-16), ".", color=BLUE)
        axes.set(title="Conditioning", xlabel="mode", ylabel="eigenvalue")

    return draw


def p_values(
    title: str, item: str, numbers: Indices, p_values: Array, threshold: float, flagged: list[int]
) -> Panel:
    """How surprising each item is, with the flagged ones in red and the worst labelled."""

    def draw(axes: Any) -> None:
        surprise = -np.log10(np.maximum(p_values, 1e-300))
        limit = -np.log10(threshold)
        axes.plot(numbers, surprise, ".", color=BLUE, ms=4)
        axes.plot(numbers[flagged], surprise[flagged], "o", color=RED)
        for index in flagged[:3]:
            where = numbers[index], surprise[index]
            axes.annotate(numbers[index], where, xytext=(5, -3), textcoords="offset points")
        axes.axhline(limit, color=GREY, ls="--")
        if surprise.max() > 4 * limit:
            axes.set_yscale("symlog", linthresh=10)
            axes.set_ylim(top=2 * surprise.max())
        axes.set(title=title, xlabel=item, ylabel=r"$-\log_{10} p$", ylim=(0, None))

    return draw


def serial(significance: Array, false_alarm: float) -> Panel:
    """The correlation between simulations some steps apart. Only the first bar is tested."""

    def draw(axes: Any) -> None:
        limit = -special.ndtri(false_alarm / 2)
        colours = [RED if abs(significance[0]) > limit else BLUE] + [GREY] * (len(significance) - 1)
        axes.bar(np.arange(1, len(significance) + 1), significance, color=colours)
        for sign in (-1, 1):
            axes.axhline(sign * limit, color=GREY, ls="--")
        axes.set(title="Independence", xlabel="simulations apart", ylabel=r"correlation / $\sigma$")

    return draw


def residuals(bins: Indices, pulls: Array) -> Panel:
    """The data less the best fit."""

    def draw(axes: Any) -> None:
        axes.axhspan(-1, 1, color=GREY, alpha=0.25, lw=0)
        axes.plot(bins, pulls, ".", color=BLUE)
        axes.set(title="Best fit", xlabel="bin", ylabel=r"(data $-$ model) / $\sigma$")

    return draw


def held_out(errors: Array) -> Panel:
    """The rms over the summaries of each node's error."""

    def draw(axes: Any) -> None:
        axes.axhline(1, color=GREY, ls="--")
        axes.plot(np.sqrt(np.mean(errors**2, axis=1)), ".", color=BLUE, ms=4)
        axes.set(title="Held-out errors", xlabel="node", ylabel="rms error / noise", ylim=(0, None))

    return draw


def shares(by_param: Mapping[str, float]) -> Panel:
    """The emulator's, in each parameter's variance."""

    def draw(axes: Any) -> None:
        places = -np.arange(len(by_param))
        axes.barh(places, 100 * np.array(list(by_param.values())), color=BLUE)
        axes.set_yticks(places, list(map(plain_label, by_param)))
        axes.set(title="Variance due to the emulator", xlabel="per cent", xlim=(0, 100))

    return draw


def among_nodes(data: float, nodes: Array) -> Panel:
    """How unlike the suite the data are, and each node is."""

    def draw(axes: Any) -> None:
        axes.hist(nodes, 30, color=BLUE, label="nodes")
        axes.axvline(data, color=RED, label="data")
        axes.set(title="The data among the nodes", xlabel=r"$\chi^2$ against the suite")
        axes.legend(frameon=False)

    return draw
