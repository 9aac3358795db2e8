"""The schedules of a run: when its moves are tuned, and which steps go into the chain."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array

_MOST_SNAPSHOTS = 200


@dataclass
class Window:
    """A stretch of steps with fixed moves, of which up to 200 snapshots are kept."""

    length: int
    elapsed: int = 0
    snapshots: list[Array] = field(default_factory=list)

    @property
    def stride(self) -> int:
        """Steps between snapshots."""
        return math.ceil(self.length / _MOST_SNAPSHOTS)

    def add(self, snapshot: Array) -> bool:
        """Note one step, and say whether the window is full."""
        self.elapsed += 1
        if self.elapsed % self.stride == 0:
            self.snapshots.append(snapshot.copy())
        return self.elapsed == self.length


@dataclass
class Record:
    """Which steps go into the chain, and when it is next judged.

    Nothing here depends on the clock, so a seed fixes the chain however often it is saved.

    Attributes:
        burn_in: the step at which burn-in ended.
        spacing: the mean number of steps between recorded ones.
        due: the next step to record.
        spaced_since: the length of the chain when the spacing last changed.
        next_check: the length at which to judge it.
        digits: significant digits in the files.
    """

    burn_in: int
    spacing: float
    due: float
    digits: int
    spaced_since: int = 0
    next_check: int = 30

    @classmethod
    def after(cls, step: int, spacing: float, points: Array) -> "Record":
        """Start recording, with digits enough to resolve the spread of these points."""
        sharpness = np.max(np.abs(points).max(axis=0) / points.std(axis=0))
        digits = int(np.clip(np.ceil(np.log10(sharpness)) + 4, 8, 17))
        return cls(step, spacing, step + spacing, digits)
