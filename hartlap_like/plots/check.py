"""The figure of the study `check`, which has one panel for each diagnostic.

Most functions here return a `PanelDrawer`, a function that draws one panel on the axes that it is
given. `panels_figure` lays out a list of these. The last three panels are for an emulator, which is
trained on a suite of simulations at different parameters. Each of these simulations is a node.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from ..arrays import Array, Indices
from .labels import plain_label
from .style import BLUE, GREY, RED, figure_with_grid

PanelDrawer = Callable[[Any], None]

# A panel has room for the names of this many groups of bins.
_MAX_GROUPS = 8
# The groups' names are tilted if they have more letters than this in all.
_MAX_LEVEL_LETTERS = 30
# A matrix is thinned to at most this many rows and columns, since more would not show.
_MAX_SHOWN_BINS = 600
# On a logarithmic axis, a value that vanishes is drawn at these floors.
_EIGENVALUE_FLOOR = 1e-16
_P_VALUE_FLOOR = 1e-300
# This many of the flagged items are labelled with their numbers.
_N_LABELLED = 3


def panels_figure(panels: list[PanelDrawer]) -> Figure:
    """Return a figure of these panels, three to a row, or two by two if there are four."""
    max_columns = 2 if len(panels) == 4 else 3
    figure, all_axes = figure_with_grid(len(panels), max_columns, (4.0, 3.2))
    for draw_panel, axes in zip(panels, all_axes, strict=True):
        draw_panel(axes)
        axes.xaxis.set_major_locator(_integer_ticks())
    return figure


def with_title_prefix(name: str, panel: PanelDrawer) -> PanelDrawer:
    """Return a panel whose title starts with a name, such as that of its likelihood."""

    def draw(axes: Any) -> None:
        """Draw the panel, and change its title."""
        panel(axes)
        axes.set_title(f"{plain_label(name)}: {axes.get_title()}")

    return draw


def with_block_names(names: Sequence[str], positions: Any, panel: PanelDrawer) -> PanelDrawer:
    """Return a panel with lines between the blocks of the data vector, and their names on top.

    `names` has the name of each bin's block, and `positions` each bin's place on the x axis. Many
    blocks are merged into groups. Nothing is added for one group, or if there are still too many.
    """
    groups = _group_bins(names)

    def draw(axes: Any) -> None:
        """Draw the panel, and mark the groups."""
        panel(axes)
        if not 1 < len(groups) <= _MAX_GROUPS:
            return
        for group in groups[1:]:
            border = (positions[group.first - 1] + positions[group.first]) / 2
            axes.axvline(border, color=GREY, lw=0.8)
        centres = [(positions[group.first] + positions[group.last]) / 2 for group in groups]
        labels = [plain_label(group.name) for group in groups]
        n_letters = sum(len(label) for label in labels)
        top_axis = axes.secondary_xaxis("top")
        top_axis.set_ticks(centres, labels, rotation=30 if n_letters > _MAX_LEVEL_LETTERS else 0)
        top_axis.tick_params(length=0, labelsize=8)

    return draw


class _BinGroup(NamedTuple):
    """Consecutive bins that share a name, with the indices of the first and the last of them."""

    name: str
    first: int
    last: int


def _group_bins(names: Sequence[str]) -> list[_BinGroup]:
    """Group consecutive bins by their blocks' names, whose parts are separated by "/".

    The names are cut to three parts, or to two or one (the statistic) if there are too many groups.
    """
    for n_parts in (3, 2, 1):
        short_names = ["/".join(name.split("/")[:n_parts]) for name in names]
        groups = []
        first = 0
        for name, members in groupby(short_names):
            n_bins = len(list(members))
            groups.append(_BinGroup(name, first, first + n_bins - 1))
            first += n_bins
        if len(groups) <= _MAX_GROUPS:
            break
    return groups


def _integer_ticks() -> MaxNLocator:
    """Return a locator that puts an axis's ticks at round whole numbers."""
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])


def correlation_panel(matrix: Array) -> PanelDrawer:
    """Return the panel of the bins' correlation matrix, of shape (n_bins, n_bins)."""

    def draw(axes: Any) -> None:
        """Draw the matrix as an image, with a colour bar."""
        step = 1 + len(matrix) // _MAX_SHOWN_BINS
        edge = len(matrix) - 0.5
        image = axes.imshow(
            matrix[::step, ::step], cmap="RdBu_r", vmin=-1, vmax=1, extent=(-0.5, edge, edge, -0.5)
        )
        axes.figure.colorbar(image, ax=axes)
        axes.set(title="Correlation matrix", xlabel="kept bin")
        axes.yaxis.set_major_locator(_integer_ticks())

    return draw


def eigenvalue_panel(eigenvalues: Array) -> PanelDrawer:
    """Return the panel of the correlation matrix's eigenvalues. Those not computed are NaN."""

    def draw(axes: Any) -> None:
        """Draw the eigenvalues on a logarithmic axis."""
        axes.semilogy(np.maximum(eigenvalues, _EIGENVALUE_FLOOR), ".", color=BLUE)
        axes.set(title="Conditioning", xlabel="mode", ylabel="eigenvalue")

    return draw


def p_value_panel(
    title: str, item: str, numbers: Indices, p_values: Array, threshold: float, flagged: list[int]
) -> PanelDrawer:
    """Return the panel of −log₁₀ p for a test that is applied to each simulation, or to each bin.

    Parameters
    ----------
    title : str
        The panel's title.
    item : str
        What is tested, such as "simulation" or "bin". It labels the x axis.
    numbers, p_values : ndarray, shape (n_items,)
        Each item's number, and its p-value.
    threshold : float
        The p-value below which an item is flagged. It is drawn as a dashed line.
    flagged : list of int
        The indices of the flagged items, the worst first. They are red, and the worst are labelled.
    """

    def draw(axes: Any) -> None:
        """Draw a dot for each item."""
        minus_log_p = -np.log10(np.maximum(p_values, _P_VALUE_FLOOR))
        limit = -np.log10(threshold)
        axes.plot(numbers, minus_log_p, ".", color=BLUE, ms=4)
        axes.plot(numbers[flagged], minus_log_p[flagged], "o", color=RED)
        for index in flagged[:_N_LABELLED]:
            position = (numbers[index], minus_log_p[index])
            axes.annotate(numbers[index], position, xytext=(5, -3), textcoords="offset points")
        axes.axhline(limit, color=GREY, ls="--")
        # On a linear axis, an extreme item would squeeze all the others together.
        if minus_log_p.max() > 4 * limit:
            axes.set_yscale("symlog", linthresh=10)
            axes.set_ylim(top=2 * minus_log_p.max())
        axes.set(title=title, xlabel=item, ylabel=r"$-\log_{10} p$", ylim=(0, None))

    return draw


def serial_correlation_panel(significance: Array, false_alarm_rate: float) -> PanelDrawer:
    """Return the panel of the correlation between simulations that are 1, 2, ... rows apart.

    `significance` has that correlation in σ, for each lag. Only the first lag is tested, on both
    sides and at this false-alarm rate, so the other bars are grey.
    """

    def draw(axes: Any) -> None:
        """Draw a bar for each lag, and the test's limits."""
        limit = -special.ndtri(false_alarm_rate / 2)
        colours = [GREY] * len(significance)
        colours[0] = RED if abs(significance[0]) > limit else BLUE
        lags = np.arange(1, len(significance) + 1)
        axes.bar(lags, significance, color=colours)
        for sign in (-1, 1):
            axes.axhline(sign * limit, color=GREY, ls="--")
        axes.set(title="Independence", xlabel="simulations apart", ylabel=r"correlation / $\sigma$")

    return draw


def residual_panel(bins: Indices, pulls: Array) -> PanelDrawer:
    """Return the panel of the pulls, (data − best fit) / σ, against the bins' numbers."""

    def draw(axes: Any) -> None:
        """Draw a dot for each bin, over a band of ±1σ."""
        axes.axhspan(-1, 1, color=GREY, alpha=0.25, lw=0)
        axes.plot(bins, pulls, ".", color=BLUE)
        axes.set(title="Best fit", xlabel="bin", ylabel=r"(data $-$ model) / $\sigma$")

    return draw


def held_out_error_panel(errors: Array) -> PanelDrawer:
    """Return the panel of an emulator's rms error at each node, when that is left out of its fit.

    `errors`, of shape (n_nodes, n_summaries), are those of the compressed data, over their noise.
    """

    def draw(axes: Any) -> None:
        """Draw a dot for each node, and a line where the error equals the noise."""
        axes.axhline(1, color=GREY, ls="--")
        axes.plot(np.sqrt(np.mean(errors**2, axis=1)), ".", color=BLUE, ms=4)
        axes.set(title="Held-out errors", xlabel="node", ylabel="rms error / noise", ylim=(0, None))

    return draw


def emulator_variance_panel(fractions: Mapping[str, float]) -> PanelDrawer:
    """Return the panel of the fraction of each parameter's variance that is due to an emulator."""

    def draw(axes: Any) -> None:
        """Draw a bar for each parameter, the first at the top."""
        positions = -np.arange(len(fractions))
        axes.barh(positions, 100 * np.array(list(fractions.values())), color=BLUE)
        axes.set_yticks(positions, [plain_label(name) for name in fractions])
        axes.set(title="Variance due to the emulator", xlabel="per cent", xlim=(0, 100))

    return draw


def data_among_nodes_panel(data_chi2: float, node_chi2: Array) -> PanelDrawer:
    """Return the panel that shows whether the data are more unlike the suite than its nodes are.

    Each χ² is that of the data, or of one node, against all the others.
    """

    def draw(axes: Any) -> None:
        """Draw a histogram of the nodes, and a line for the data."""
        axes.hist(node_chi2, 30, color=BLUE, label="nodes")
        axes.axvline(data_chi2, color=RED, label="data")
        axes.set(title="The data among the nodes", xlabel=r"$\chi^2$ against the suite")
        axes.legend(frameon=False)

    return draw
