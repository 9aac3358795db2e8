"""A vector with what its source said of its bins, and how two such are made to agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, listing
from .formats.table import Identity


@dataclass(frozen=True, eq=False)
class Vector:
    """One value a bin.

    Attributes:
        blocks: the number of each bin's block, where the source shows more than one.
        names: each bin's block, such as "P0", "north/P2" or "xip/1/2".
        identity: what a survey's file says of each bin.
        parts: those of a `join`.
    """

    values: Array
    blocks: Indices | None = None
    names: tuple[str, ...] | None = None
    identity: Identity | None = None
    parts: tuple["Vector", ...] = ()

    @classmethod
    def stacked(cls, columns: Sequence[Array], names: Sequence[object] = ()) -> "Vector":
        """Block after block."""
        if len(columns) == 1:
            return cls(columns[0])
        blocks = np.repeat(range(len(columns)), list(map(len, columns)))
        named = names and all(isinstance(name, str) for name in names)
        return cls(
            np.concatenate(columns), blocks, tuple(str(names[b]) for b in blocks) if named else None
        )

    @classmethod
    def labelled(cls, values: Array, identity: Identity) -> "Vector":
        """From a survey's file."""
        return cls(values, numbered(identity.labels), identity.labels, identity)

    @classmethod
    def joined(cls, parts: Sequence["Vector"], names: Sequence[str] | None) -> "Vector":
        """End to end. A part's name stands before the names of its own blocks."""
        blocks = [(i, b) for i, part in enumerate(parts) for b in part.block_numbers.tolist()]
        inner = [part.names or ("",) * len(part.values) for part in parts]
        if names:
            inner = [
                tuple(f"{name}/{own}".rstrip("/") for own in each)
                for name, each in zip(names, inner, strict=True)
            ]
        identities = [part.identity for part in parts if part.identity]
        return cls(
            np.concatenate([part.values for part in parts]),
            numbered(blocks),
            sum(inner, ()) if all(map(all, inner)) else None,
            Identity.joined(identities) if len(identities) == len(parts) else None,
            tuple(parts),
        )

    @property
    def block_numbers(self) -> Indices:
        """`blocks`, or else zeros."""
        return np.zeros(len(self.values), np.intp) if self.blocks is None else self.blocks

    def like(self, data: "Vector", *, repeat: bool = False) -> "Vector":
        """In the order of the data's bins. With `repeat`, one block stands for each of theirs."""
        if (
            self.names
            and data.names
            and self.names != data.names
            and sorted(self.names) == sorted(data.names)
            and not (self.identity and data.identity)
        ):
            order = order_of(
                *(Identity(each, (0.0,) * len(each)) for each in (self.names, data.names))
            )
            return replace(data, values=self.values[order])
        if self.parts and len(self.parts) == len(data.parts):
            pieces = np.split(
                self.values, np.cumsum([len(part.values) for part in self.parts])[:-1]
            )
            own_parts = (replace(p, values=v) for p, v in zip(self.parts, pieces, strict=True))
            pairs = list(zip(own_parts, data.parts, strict=True))
            parts = [own.like(other, repeat=repeat) for own, other in pairs]
            if all(
                len(own.values) == len(other.values)
                for own, other in zip(parts, data.parts, strict=True)
            ):
                return replace(data, values=np.concatenate([part.values for part in parts]))
            if len(self.values) == len(data.values):
                sizes = (listing(len(part.values) for part in each.parts) for each in (self, data))
                raise InputError(
                    "its parts have lengths {}, and the data's {}. Join them alike.".format(*sizes)
                )
        if self.identity and data.identity:
            return replace(data, values=self.values[order_of(self.identity, data.identity)])
        if (
            repeat
            and data.blocks is not None
            and set(np.bincount(data.blocks)) == {len(self.values)}
        ):
            return replace(data, values=np.tile(self.values, data.blocks.max() + 1))
        return self


def numbered(labels: Sequence) -> Indices:
    """Count the different labels as they come."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([numbers[label] for label in labels], dtype=np.intp)


def require_same_angles(own: Identity, data: Identity) -> None:
    """Refuse a mock whose bins lie elsewhere. A measured mean angle may differ a little."""
    found, wanted = np.array(own.coordinates)[order_of(own, data)], np.array(data.coordinates)
    for label, places in data.places().items():
        gaps = np.diff(wanted[places])
        room = (
            np.fmin(np.r_[np.nan, gaps], np.r_[gaps, np.nan])
            if len(gaps)
            else np.abs(wanted[places])
        )
        if len(
            off := np.flatnonzero(
                np.abs(found - wanted)[places] > 0.4 * room + 1e-6 * np.abs(wanted[places])
            )
        ):
            raise InputError(
                f"its {label} has a bin at {found[places[off[0]]]:g}, where the data or the other "
                f"mocks have {wanted[places[off[0]]]:g}. Use mocks in the data's bins."
            )


def order_of(own: Identity, data: Identity) -> Indices:
    """Where each of the data's bins stands in another survey file, which may hold more blocks."""
    found = np.empty(len(data.labels), dtype=np.intp)
    theirs, ours = data.places(), own.places()
    for label, places in theirs.items():
        if len(ours.get(label, ())) != len(places):
            raise InputError(
                f"its blocks are not the data's: it has {len(ours.get(label, ()))} bins of "
                f"{label}, and the data have {len(places)}. Use matching files."
            )
        found[places] = ours[label]
    return found
