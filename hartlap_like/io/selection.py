"""From the options that cut to the bins that are kept."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..axes import Axis, factor, is_convertible, magnitude, unit_of
from ..errors import InputError, blaming, is_number, is_pair, listing
from ..findings import Finding, report
from . import cuts
from .vectors import Vector, numbered

NOISES = ("simulations", "covariance", "inverse_covariance")  # the options that may describe it


def blocks_of(layout: Vector, x: Array | None) -> Indices:
    """Number each bin's block: as its source has them, or else by where x starts again."""
    if layout.blocks is not None or x is None:
        return layout.block_numbers
    return cuts.blocks_by_restart(x)


def passes_of(
    options: Mapping[str, Any], layout: Vector, given_x: Vector | None
) -> dict[str, Mask]:
    """The bins that pass each of `blocks`, `bin_range` and `x_range`."""
    passes = {}
    if "blocks" in options:
        passes["blocks"] = cuts.by_blocks(options["blocks"], layout.names)
    if "bin_range" in options:
        passes["bin_range"] = cuts.by_bin_range(options["bin_range"], len(layout.values))
    if given_x is None:
        return passes
    ranges, x = _in_one_unit(options.get("x_range"), given_x)
    if ranges is None:
        return passes
    if isinstance(ranges, Mapping):
        passes["x_range"] = cuts.by_x_range(*cuts.named_ranges(ranges, layout.names), x)
    else:
        chosen = passes.get("blocks", np.ones(len(x), dtype=bool))
        count = 0 if is_pair(ranges) or not hasattr(ranges, "__len__") else len(ranges)
        passes["x_range"] = cuts.by_x_range(ranges, _listed_blocks(layout, x, chosen, count), x)
        if count > 1 and np.ptp(np.asarray(ranges, dtype=float), axis=0).any():
            _warn_of_order(options.get("blocks"), layout)
            _warn_of_merged_blocks(layout, x, passes["x_range"], count)
    return passes


def _in_one_unit(ranges: Any, x: Vector) -> tuple[Any, Array]:
    """`x_range` as plain numbers, and the x to compare them with."""
    found: list[Any] = []  # the units of the ranges, whose first is the one for all

    def plain(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {name: plain(each) for name, each in item.items()}
        if isinstance(item, list | tuple):
            return [plain(each) for each in item]
        if (unit := unit_of(item)) is None or is_number(item):
            return item
        found.append(unit)
        return magnitude(item) * factor(unit, found[0])

    units = [unit for unit in dict.fromkeys(x.axis.units) if unit is not None]
    with blaming("x_range"):
        ranges = plain(ranges)
    if found and not any(is_convertible(unit, found[0]) for unit in units):
        raise InputError(
            f"x_range has the unit {found[0]}, and x has {listing(units) or 'no unit'}. Give both "
            "units of one kind, or plain numbers."
        )
    if found:
        with blaming("x, as x_range needs it"):
            return ranges, Axis(None, (found[0],)).conformed(x.values, x.axis)
    if any(is_convertible(*pair) for pair in combinations(units, 2)):
        if is_pair(ranges):
            raise InputError(
                f"x has the units {listing(units)} in different bins, so one x_range has no plain "
                "meaning. Give a range for each block, in its own unit, or x in one unit."
            )
        text = f"x has several units: {listing(units)}. Each bin keeps its own."
        report(Finding("several-units", text))
    return ranges, x.values


def _listed_blocks(layout: Vector, x: Array, chosen: Mask, count: int) -> Indices:
    """The blocks that a list of so many ranges is for: the coarsest division that has as many."""
    divisions: list[list] = []
    if layout.names:
        divisions += [[name.partition("/")[0] for name in layout.names], list(layout.names)]
    elif layout.parts:
        divisions += [
            np.repeat(range(len(layout.parts)), [len(p.values) for p in layout.parts]).tolist()
        ]
    blocks = blocks_of(layout, x).tolist()
    divisions += [blocks, list(zip(blocks, cuts.blocks_by_restart(x).tolist(), strict=True))]
    divisions += [list(zip(blocks, cuts.blocks_by_jump(x).tolist(), strict=True))]
    found = []
    for labels in divisions:
        numbers = np.full(len(x), -1)
        numbers[chosen] = numbered(
            [label for label, use in zip(labels, chosen, strict=True) if use]
        )
        found.append(numbers)
    return next((numbers for numbers in found if numbers.max() + 1 == count), found[0])


def _warn_of_order(named: Any, layout: Vector) -> None:
    if not isinstance(named, list | tuple) or layout.names is None:
        return
    firsts = [int(np.argmax(cuts.by_blocks(name, layout.names))) for name in named]
    if firsts != sorted(firsts):
        order = listing(name for _, name in sorted(zip(firsts, named, strict=True)))
        text = f"A list of ranges follows the file's order, {order}, and not that of `blocks`."
        report(Finding("order-of-ranges", text))


def _warn_of_merged_blocks(layout: Vector, x: Array, passes: Mask, count: int) -> None:
    jumps = np.flatnonzero(np.diff(cuts.blocks_by_jump(x)) > np.diff(cuts.blocks_by_restart(x)))
    if layout.blocks is None and len(jumps) and count != cuts.blocks_by_jump(x).max() + 1:
        text = (
            f"x jumps from {x[jumps[0]]:g} to {x[jumps[0] + 1]:g} without starting again, so "
            f"x_range takes both stretches for one block, and keeps {passes.sum()} bins in all."
        )
        report(Finding("merged-blocks", text))


def require_consistent(options: Mapping[str, Any], *, needs_noise: bool = True) -> None:
    """Refuse options that cannot go together."""
    given = options.keys()
    if not needs_noise <= len(given & {*NOISES}) <= 1:
        raise InputError(
            "give exactly one of simulations and covariance, or else inverse_covariance."
        )
    if "x_range" in given and "x" not in given:
        raise InputError("x_range needs x. Give x, or cut with bin_range or mask.")
    if "model_x" in given and "window" not in given:
        raise InputError("model_x goes with a window. Give that, or use x.")
    if "n_regions" in given and options.get("resampling") != "bootstrap":
        raise InputError("n_regions goes with `resampling: bootstrap`. Give that, or remove it.")
    if "simulations" in given:
        if options.get("already_applied", "none") != "none":
            raise InputError(
                "already_applied describes a published matrix. With simulations, remove it."
            )
        return
    for option in given & {"resampling", "exclude_sims"}:
        raise InputError(f"{option} describes simulations. With a covariance, remove it.")
    if "known_mean" in given:
        raise InputError(
            "known_mean describes simulations. For a covariance taken about a known mean, remove "
            "it and add 1 to n_sims."
        )
