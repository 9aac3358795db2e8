"""Evaluations of a slow posterior: shared among ranks, and written down for a resume."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..experiment.residuals import Residuals
from ..sampling.coordinates import Coordinates
from ..sampling.journal import Entry, Journal
from ..sampling.surrogate import Evaluations, Shape
from .likelihood import HartlapLikelihood, experiment_of, has_own_logp
from .posterior import Posterior


class Ledger:
    """Every rank holds one. Rank 0 asks, and all `compute`.

    A table has the chain's columns, and after them the residuals of our likelihoods.

    Attributes:
        count: the entries so far.
        calls: how often each component ran for them.
        remembers: entries are kept, for a surrogate to learn from.
        pinned: the same place in a batch always goes to the same rank, whose cache has its theory.
    """

    share: Callable[[list, list[int]], list]  # is given the tasks, and a number for each one's rank

    def __init__(
        self, posterior: Posterior, slow: Mask, counts: Array, journal: Journal | None
    ) -> None:
        self._posterior, self._counts, self.journal, self.slow = posterior, counts, journal, slow
        likelihoods = list(posterior.model.likelihood.values())
        self._ours = {
            like: Residuals(experiment_of(like))
            for like in likelihoods
            if isinstance(like, HartlapLikelihood) and not has_own_logp(like)
        }
        self.shapes: Sequence[Shape] = [
            Shape(each.size, *each.student_t) for each in self._ours.values()
        ]
        self._width = len(posterior.columns)
        chi2 = np.arange(self._width - len(likelihoods), self._width)
        self._own_chi2 = chi2[[like in self._ours for like in likelihoods]]
        self._other_chi2 = np.setdiff1d(chi2, self._own_chi2)
        self._external = chi2[0] - 2 - np.arange(len(posterior.model.prior.external))
        self.coordinates = Coordinates.plain(len(slow))
        self.count, self.calls = 0, np.zeros(len(counts))
        self.remembers, self.pinned = True, False
        self._kept: dict[int, Entry] = {}
        self._waiting: dict[bytes, Entry] = {}
        self.on_progress: Callable[[], None] = lambda: None

    @property
    def hides(self) -> bool:
        """Whether some terms of the posterior give only their value."""
        return bool(len(self._other_chi2) or len(self._external))

    def restore(self, count: int, calls: Array) -> Entry | None:
        """Go on from a checkpoint, with what the journal has beyond it. Gives one such entry."""
        self.count, self.calls, found = count, calls.astype(float), None
        for entry in self.journal.entries() if self.journal else ():
            if entry.number < count:
                self._kept[entry.number] = entry
            else:
                self._waiting[self._points_of(entry.table).tobytes()] = entry
                self.calls += entry.calls
                found = entry if np.isfinite(entry.table[0, 1]) else found
        return found

    def checkpointed(self) -> None:
        """Let go of what no later step needs."""
        if not (self.remembers or self._waiting):
            self._kept.clear()
            if self.journal:
                self.journal.clear()

    def compute(self, task: tuple[int, Array]) -> Entry:
        """On any rank: evaluate points that share their slow parameters."""
        (number, points), before = task, self._counts.copy()
        table = np.full(
            (len(points), self._width + sum(shape.size for shape in self.shapes)), np.nan
        )
        for row, point in zip(table, points, strict=True):
            row[: self._width] = self._posterior.one_by_one(point[None])[0]
            if row[1] < np.inf and self._ours:
                seen = (each(*like.current_state["seen"]) for like, each in self._ours.items())
                row[self._width :] = np.concatenate(list(seen))
        entry = Entry(number, table, self._counts - before)
        self._counts[:] = before  # these are the ledger's to count
        if self.journal:
            self.journal.add(entry)
        return entry

    def rows(self, parameters: Array) -> Array:
        """The chain's rows at these points."""
        return self._tables(parameters)[0][:, : self._width]

    def parts(self, points: Array) -> Evaluations:
        """What the posterior is made of at these coordinates."""
        return self._split(*self._tables(self.coordinates.parameters(points))).at(points)

    def known(self) -> Evaluations:
        """The same, for all that is remembered."""
        tables = {number: self._kept[number].table for number in sorted(self._kept)}
        groups = np.repeat(list(tables), [len(table) for table in tables.values()])
        return self._split(np.vstack(list(tables.values())), groups)

    def _tables(self, parameters: Array) -> tuple[Array, Any]:
        """Outside the priors' bounds, −ln P is infinite with no call."""
        places: dict[bytes, list[int]] = {}
        for index in np.flatnonzero(self._posterior.priors.contain(parameters)).tolist():
            key = parameters[index, self.slow].tobytes()
            places.setdefault(key + b"%d" % index * self.pinned, []).append(index)
        numbered = dict(enumerate(places.values(), self.count))
        found = {
            n: self._waiting.pop(parameters[own].tobytes(), None) for n, own in numbered.items()
        }
        tasks = [
            (number, parameters[numbered[number]])
            for number, entry in found.items()
            if entry is None
        ]
        owners = [numbered[n][0] if self.pinned else turn for turn, (n, _) in enumerate(tasks)]
        for new in self.share(tasks, owners) if tasks else ():
            found[new.number] = new
            self.calls += new.calls
            # What is still waiting was asked for by another release, or with other rounding.
            self._kept |= {-1 - entry.number: entry for entry in self._waiting.values()}
            self._waiting.clear()
        tables = np.full((len(parameters), self._width + sum(s.size for s in self.shapes)), np.inf)
        groups = np.full(len(parameters), -1)
        for number, entry in found.items():
            assert entry is not None
            tables[numbered[number]], groups[numbered[number]] = entry.table, number
            if self.remembers:
                self._kept[number] = Entry(number, entry.table, entry.calls)
        self.count += len(found)
        self.on_progress()
        return tables, groups

    def _points_of(self, table: Array) -> Array:
        return table[:, 2 : 2 + len(self.slow)]

    def _split(self, tables: Array, groups: Any) -> Evaluations:
        zero = ~(tables[:, 1] < np.inf)
        hidden = tables[:, self._other_chi2].sum(axis=1) + 2 * tables[:, self._external].sum(axis=1)
        with np.errstate(invalid="ignore"):
            points = self.coordinates.of(self._points_of(tables))
        return Evaluations(
            points,
            groups,
            np.where(zero[:, None], np.nan, tables[:, self._width :]),
            np.where(zero, -np.inf, -tables[:, self._own_chi2].sum(axis=1) / 2),
            np.where(zero, np.inf, hidden),
        )
