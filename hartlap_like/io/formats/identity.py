"""What a survey's file says of each bin, and how the bins of two such files are paired."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Indices, Mask
from ...axes import factor
from ...errors import InputError, listing

_ROOM = 0.4  # of the gap to the next bin, by which a measured mean angle may differ


class Bin(NamedTuple):
    """Its block; its angle or scale, or NaN; the unit of that; and a SACC point's other tags."""

    label: str
    coordinate: float = np.nan
    unit: Any = None
    tags: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Identity:
    """The bins of one file, in its order."""

    bins: tuple[Bin, ...]

    @classmethod
    def joined(cls, parts: Sequence["Identity"]) -> "Identity":
        """End to end."""
        return cls(tuple(each for part in parts for each in part.bins))

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(each.label for each in self.bins)

    @property
    def coordinates(self) -> Array:
        return np.array([each.coordinate for each in self.bins])

    def cut(self, keep: Mask) -> "Identity":
        """That of some bins."""
        return Identity(tuple(compress(self.bins, keep)))

    def blocks(self) -> dict[str, list[int]]:
        """The places of each block's bins."""
        found: dict[str, list[int]] = {}
        for place, each in enumerate(self.bins):
            found.setdefault(each.label, []).append(place)
        return found

    def order_in(self, other: "Identity") -> Indices:
        """Where each of these bins stands in another file, which may hold more blocks."""
        found, theirs = np.empty(len(self.bins), dtype=np.intp), other.blocks()
        for label, places in self.blocks().items():
            if len(others := theirs.get(label, [])) != len(places):
                raise InputError(
                    f"its blocks are not the data's: it has {len(others)} bins of {label}, and the "
                    f"data have {len(places)}. Use matching files."
                )
            paired = _paired([self.bins[i] for i in places], [other.bins[i] for i in others])
            found[places] = np.array(others)[paired]
        return found


def _paired(wanted: Sequence[Bin], own: Sequence[Bin]) -> Indices:
    """For one block: by tags that divide it, such as a patch; by the angle; and by other tags."""
    if wanted == own:
        return np.arange(len(own))
    shared = [
        tag
        for tag in wanted[0].tags
        if Counter(each.tags.get(tag) for each in wanted) == Counter(e.tags.get(tag) for e in own)
    ]
    dividing = [tag for tag in shared if len({e.tags.get(tag) for e in wanted}) <= len(wanted) / 2]

    def keys(bins: Sequence[Bin]) -> list[tuple]:
        return [
            (_values(each, dividing), np.nan_to_num(each.coordinate), _values(each, shared))
            for each in bins
        ]

    order = np.empty(len(own), dtype=np.intp)
    first, second = (sorted(range(len(own)), key=keys(each).__getitem__) for each in (wanted, own))
    order[first] = second
    for bins in (wanted, own):
        _require_distinct(bins, keys(bins))
    parts: dict[str, list[int]] = {}
    for place, point in enumerate(wanted):
        parts.setdefault(repr(_values(point, dividing)), []).append(place)
    for places in parts.values():
        _require_same_angles([wanted[i] for i in places], [own[i] for i in order[places]])
    return order


def _values(point: Bin, tags: Sequence[str]) -> list[str]:
    values = (point.tags.get(tag) for tag in tags)
    return [repr(float(v)) if isinstance(v, int | float) else str(v) for v in values]


def _require_distinct(bins: Sequence[Bin], keys: Sequence[tuple]) -> None:
    """Points that only a tag tells apart cannot be paired by their place."""
    seen: dict[str, Bin] = {}
    for point, key in zip(bins, keys, strict=True):
        twin = seen.setdefault(repr(key), point)
        own = point.tags.items()
        if tags := [t for t, v in own if not isinstance(v, float) and twin.tags.get(t) != v]:
            raise InputError(
                f"points of {point.label} differ only in the tags {listing(tags)}, which the two "
                "files do not share. Give both the same tags."
            )


def _require_same_angles(wanted: Sequence[Bin], own: Sequence[Bin]) -> None:
    expected = np.array([each.coordinate for each in wanted])
    found = np.array([each.coordinate for each in own]) * factor(own[0].unit, wanted[0].unit)
    distinct, places = np.unique(expected, return_inverse=True)
    gaps = np.diff(distinct)
    room = np.fmin(np.r_[np.nan, gaps], np.r_[gaps, np.nan]) if len(gaps) else np.abs(distinct)
    allowed = _ROOM * room[places] + 1e-6 * np.abs(expected)
    for place in np.flatnonzero(np.abs(found - expected) > allowed)[:1]:
        raise InputError(
            f"its {own[0].label} has a bin at {found[place]:g}, where the data or the other "
            f"mocks have {expected[place]:g}. Use files with the data's ells or angles."
        )
