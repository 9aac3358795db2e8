"""Interpret `exclude_sims` for a suite, in which a node may have several realisations.

A *node* is a point in parameter space at which simulations were run, and a *realisation* is one of
them. An *entry* is a row or a file of the source `vectors`, and may hold a table of realisations.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Mask
from ..errors import InputError, is_whole
from .pairing import Exclusions, as_entries

# A message calls a realisation "realisation 4 of row 3", and the user may copy that.
_REALISATION_NAME = re.compile(r"realisation (\d+) of (row (\d+)(?: \(.*\))?)")


@dataclass(frozen=True)
class NodeExclusions:
    """What is to be left out of a suite.

    Attributes
    ----------
    named
        The entries that are named by their files, or as a message names them.
    numbers
        The rows that are given as bare numbers. They count entries, or else the rows of `params`.
    realisations
        The entry of each single realisation, and its place in that.
    """

    named: Exclusions
    numbers: frozenset[int]
    realisations: frozenset[tuple[int, int]]

    @classmethod
    def parse(cls, option: Any, option_name: str) -> "NodeExclusions":
        """Interpret the option `exclude_sims`, which messages call `option_name`."""
        names = []
        numbers = []
        realisations = set()
        for entry in as_entries(option):
            match = _REALISATION_NAME.fullmatch(entry) if isinstance(entry, str) else None
            if match:
                realisations.add((int(match[3]), int(match[1])))
            elif is_whole(entry):
                numbers.append(entry)
            else:
                names.append(entry)
        named = replace(Exclusions.parse(names), option=option_name)
        return cls(named, Exclusions.parse(numbers).rows, frozenset(realisations))

    @property
    def entries(self) -> Exclusions:
        """The entries to leave out, if the `numbers` count those."""
        return replace(self.named, rows=self.named.rows | self.numbers)

    def are_kept(self, positions: Sequence[int], counts: Sequence[int]) -> Mask:
        """Return whether each realisation stays, for entries at `positions` with these `counts`."""
        listed = []
        for position, count in zip(positions, counts, strict=True):
            listed += [(position, place) for place in range(count)]
        for position, place in sorted(self.realisations.difference(listed)):
            if position not in self.entries.rows:
                raise InputError(
                    f"exclude_sims has realisation {place} of row {position}, and there is none, "
                    "counting from 0. Correct it."
                )
        return np.array([pair not in self.realisations for pair in listed])


def realisation_name(place: int, entry_name: str) -> str:
    """Return what a message calls a realisation, given its place in an entry."""
    return f"realisation {place} of {entry_name}"


def node_name(names: Sequence[str]) -> str:
    """Return what a message calls a node, given what it calls each of its realisations."""
    matches = [_REALISATION_NAME.fullmatch(name) for name in names]
    entries = [match[2] if match else name for match, name in zip(matches, names, strict=True)]
    return entries[0] if len(set(entries)) == 1 else f"the node of {entries[0]}"
