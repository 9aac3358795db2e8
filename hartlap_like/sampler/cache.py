"""The sampler's calls of a posterior P: shared among processes, counted, and stored for later.

A "row" has the chain's columns at one point: the weight, −ln P, the parameters and so on. A "table"
is such rows with extra columns after them, which are usually the likelihoods' whitened residuals.
A "component" is a theory or a likelihood. A change of a "slow" parameter needs a call of an
expensive component, and a change of a "fast" one does not. The "journal" is the file in which slow
calls are written down. A "surrogate" is a cheap approximation of P, which is fitted to the stored
calls. Arrays of parameters have the shape (n_points, n_params).
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..model.columns import MINUS_LOG_POSTERIOR
from ..model.posterior import Posterior
from ..model.rows import Extras, evaluate, evaluate_batch, row_width
from ..parallel import Pool
from .journal import Journal, JournalEntry
from .probe import without_weights

# This many of the first zeros of P are remembered, and as many of the last. To try them all again
# then costs about as much as a step.
_N_ZEROS = 16


class NumberedTable(NamedTuple):
    """Evaluations of the posterior, with the slow call that each belongs to.

    Attributes
    ----------
    table
        The chain's row at each point, followed by the extra columns.
    entry_numbers
        The number of each point's entry, which the points of one slow call share. It is −1 for a
        point that was asked for outside the prior's bounds.
    """

    table: Array
    entry_numbers: Indices


class _SlowTask(NamedTuple):
    """The points of one entry, and the process that is to evaluate them and write them down."""

    number: int
    parameters: Array
    extras: Extras
    journal: Journal | None
    process: int


class EvaluationCache:
    """The gate through which the sampler calls its posterior.

    Outside the prior's bounds, −ln P is infinite and takes no call.

    A run with cheap calls asks for `rows`. A slow run asks for a `table`. Each slow call is then
    one numbered entry, which goes into the journal at once. A run is fixed by its seed, so after a
    kill it asks for the same points again, and they are replayed from the journal.

    Attributes
    ----------
    pool, posterior
        The processes, and the posterior that each of them holds.
    n_entries
        The number of entries so far.
    zero_points
        The first and the last few points within the bounds at which the posterior was zero.
    """

    def __init__(self, pool: Pool[Posterior], journal: Journal | None) -> None:
        self.pool = pool
        self.posterior = pool.resident
        self.n_entries = 0
        self.zero_points = np.empty((0, len(self.posterior.prior.names)))
        self._journal = journal
        self._calls = np.zeros(len(self.posterior.components))
        # A surrogate can learn from these tables. The keys are the numbers of their entries.
        self._stored_tables: dict[int, Array] = {}
        # The run has yet to ask for these entries again. The keys are the bytes of their points,
        # which a run may ask for more than once.
        self._to_replay: dict[bytes, list[JournalEntry]] = {}

    @property
    def calls(self) -> dict[str, int]:
        """How often each component has been computed, in this run and in those that it resumes."""
        return dict(zip(self.posterior.components, map(int, self._calls), strict=True))

    @property
    def n_slow_calls(self) -> int:
        """The most calls of any slow component, or of any component if none is slow."""
        calls = self.calls
        names = self.posterior.framework.slow_components or calls
        return max(calls[name] for name in names)

    def restore(self, n_entries: int, calls: Mapping[str, int]) -> Array:
        """Go on from a checkpoint that had this many entries, and these calls of each component.

        The journal's later entries will be replayed. Return the rows of those entries.
        """
        columns = self.posterior.columns
        self.n_entries = n_entries
        self._calls += [calls.get(name, 0) for name in self.posterior.components]
        entries = self._journal.entries() if self._journal else ()
        for entry in entries:
            if entry.number < n_entries:
                self._stored_tables[entry.number] = entry.table
            else:
                self._to_replay.setdefault(columns.points(entry.table).tobytes(), []).append(entry)
                self._calls += entry.calls
        n_columns = len(columns.names)
        rows = [entry.table[:, :n_columns] for entry in self._entries_to_replay]
        return np.vstack([np.empty((0, n_columns)), *rows])

    def drop_failures(self) -> None:
        """Forget each entry to be replayed that has a zero posterior, and rewrite the journal.

        The stored tables are written with no calls, since the checkpoint has counted theirs.
        """
        self._to_replay = {
            key: entries
            for key, entries in self._to_replay.items()
            if not any(len(self._zero_points_in(entry.table)) for entry in entries)
        }
        if self._journal:
            self._journal.clear()
            for number, table in self._stored_tables.items():
                self._journal.add(JournalEntry(number, table, calls=0 * self._calls), process=0)
            for entry in self._entries_to_replay:
                self._journal.add(entry, process=0)

    def add_calls(self, calls: Array) -> None:
        """Count calls of each component, (n_components,), that did not go through the cache."""
        self._calls += calls

    def add_zero_points(self, parameters: Array) -> None:
        """Add points to `zero_points`, of which only the first and the last few remain."""
        if len(parameters):
            points = np.vstack([self.zero_points, parameters])
            self.zero_points = np.vstack([points[:_N_ZEROS], points[_N_ZEROS:][-_N_ZEROS:]])

    def forget_entries(self) -> None:
        """Drop the stored tables and the journal's entries, unless some are yet to be replayed.

        This is for when a checkpoint holds all that they led to.
        """
        if not self._to_replay:
            self._stored_tables.clear()
            if self._journal:
                self._journal.clear()

    def keep_results(self, n_results: int) -> None:
        """Have the slow components of each process remember their last few results.

        A change of the fast parameters alone can then reuse one. Without fast parameters, this does
        nothing.
        """
        if not self.posterior.is_slow.all():
            self.pool.map(_keep_results, [n_results] * self.pool.size)

    def rows(
        self, parameters: Array, *, batched: bool = False, extras: Extras = Extras.NONE
    ) -> Array:
        """Return the chain's rows at the points, with any `extras`, and make no entries.

        If `batched`, each experiment evaluates all of a process's points in one call. That gives
        no extras.
        """
        is_inside = self.posterior.prior.contains(parameters)
        if is_inside.all():
            return self._evaluate_rows(parameters, batched, extras)
        rows = np.full((len(parameters), row_width(self.posterior, extras)), np.inf)
        if is_inside.any():
            rows[is_inside] = self._evaluate_rows(parameters[is_inside], batched, extras)
        return rows

    def slow_rows(self, parameters: Array, **options: Any) -> Array:
        """Return the chain's rows at the points, by way of `table` and with its options."""
        return self.table(parameters, **options).table[:, : len(self.posterior.columns.names)]

    def table(
        self, parameters: Array, *, extras: Extras = Extras.RESIDUALS, pinned: bool = False
    ) -> NumberedTable:
        """Evaluate or replay the points, with one entry for all that share their slow parameters.

        Parameters
        ----------
        parameters
            The points.
        extras
            What follows the chain's columns. If that has the residuals, the entries are stored for
            a surrogate to learn from.
        pinned
            Whether each point is an entry of its own, and its index decides its process. A walker
            then always goes to the process that remembers its theory.
        """
        indices_by_entry = self._group_into_entries(parameters, pinned)
        entry_tables = self._replay_or_evaluate(parameters, indices_by_entry, extras, pinned)

        n_columns = row_width(self.posterior, extras)
        table = np.full((len(parameters), n_columns), np.inf)
        entry_numbers = np.full(len(parameters), -1)
        for number, entry_table in entry_tables.items():
            indices = indices_by_entry[number]
            table[indices] = entry_table[:, :n_columns]
            entry_numbers[indices] = number
            self.add_zero_points(self._zero_points_in(entry_table))
        if extras is not Extras.NONE:
            self._stored_tables |= entry_tables
        self.n_entries += len(entry_tables)
        return NumberedTable(table, entry_numbers)

    def stored_table(self) -> NumberedTable:
        """Return all the stored entries as one table, with the residuals as its extra columns."""
        numbers = sorted(self._stored_tables)
        n_columns = row_width(self.posterior, Extras.RESIDUALS)
        tables = [self._stored_tables[number][:, :n_columns] for number in numbers]
        return NumberedTable(np.vstack(tables), np.repeat(numbers, list(map(len, tables))))

    def stored_rows_by_point(self) -> dict[bytes, Array]:
        """Return each stored row with its residuals, under the bytes of its parameters."""
        n_columns = row_width(self.posterior, Extras.RESIDUALS)
        return {
            self.posterior.columns.points(row).tobytes(): row[:n_columns]
            for table in self._stored_tables.values()
            for row in table
            if len(row) >= n_columns
        }

    def known_residuals(self, point: Array) -> Array | None:
        """Return the residuals at a point, if a stored entry or one to be replayed has them."""
        columns = self.posterior.columns
        n_columns = row_width(self.posterior, Extras.RESIDUALS)
        tables_to_replay = [entry.table for entry in self._entries_to_replay]
        for table in [*self._stored_tables.values(), *tables_to_replay]:
            is_match = np.all(columns.points(table) == point, axis=1)
            if table.shape[1] >= n_columns and is_match.any():
                return table[is_match.argmax(), len(columns.names) : n_columns]
        return None

    def _group_into_entries(self, parameters: Array, pinned: bool) -> dict[int, list[int]]:
        """Return the indices of the points within the bounds, by the number of their new entry."""
        groups: dict[Any, list[int]] = {}
        for index in np.flatnonzero(self.posterior.prior.contains(parameters)).tolist():
            key = index if pinned else parameters[index, self.posterior.is_slow].tobytes()
            groups.setdefault(key, []).append(index)
        return dict(enumerate(groups.values(), self.n_entries))

    def _replay_or_evaluate(
        self,
        parameters: Array,
        indices_by_entry: Mapping[int, list[int]],
        extras: Extras,
        pinned: bool,
    ) -> dict[int, Array]:
        """Return each entry's table by its number, from the journal or else from the processes."""
        tables = {}
        tasks: list[_SlowTask] = []
        for number, indices in indices_by_entry.items():
            replayed = self._replay(parameters[indices])
            if replayed is not None:
                tables[number] = replayed.table
            else:
                process = (indices[0] if pinned else len(tasks)) % self.pool.size
                tasks.append(_SlowTask(number, parameters[indices], extras, self._journal, process))

        entries = self.pool.map(_run_task, tasks, [task.process for task in tasks])
        rows_of_other_processes = []
        for entry, task in zip(entries, tasks, strict=True):
            tables[entry.number] = entry.table
            self._calls += entry.calls
            if task.process != 0:
                rows_of_other_processes.append(entry.table[:1])
        self._audit(rows_of_other_processes)
        if tasks:
            self._end_replay()
        return tables

    @property
    def _entries_to_replay(self) -> list[JournalEntry]:
        """All the entries that the run has yet to ask for again."""
        return [entry for entries in self._to_replay.values() for entry in entries]

    def _replay(self, parameters: Array) -> JournalEntry | None:
        """Take the next entry of exactly these points from those to be replayed, if any."""
        key = parameters.tobytes()
        entries = self._to_replay.pop(key, [])
        if len(entries) > 1:
            self._to_replay[key] = entries[1:]
        return entries[0] if entries else None

    def _end_replay(self) -> None:
        """Store the entries that were never asked for again, under negative numbers.

        Once the run asks for a new point, it has left the path of the earlier run, as it may under
        another release or with other rounding. A surrogate can still learn from these entries.
        """
        for entry in self._entries_to_replay:
            self._stored_tables[-1 - entry.number] = entry.table
        self._to_replay.clear()

    def _evaluate_rows(self, parameters: Array, batched: bool, extras: Extras) -> Array:
        """Return the rows at points within the bounds, which the processes share equally."""
        work = evaluate_batch if batched else partial(evaluate, extras=extras)
        if self.pool.size == 1:  # The quickest models would notice the cost of sharing.
            rows, calls = work(self.posterior, parameters)
        else:
            parts = np.array_split(parameters, min(self.pool.size, len(parameters)))
            results = self.pool.map(work, parts)
            rows = np.vstack([result.rows for result in results])
            calls = np.sum([result.calls for result in results], 0)
            self._audit([result.rows for result in results[1:]])
        self._calls += calls
        self.add_zero_points(self._zero_points_in(rows))
        return rows

    def _audit(self, tables: list[Array]) -> None:
        """Pass other processes' rows to the pool's `audit`, if it has one.

        Now and then it recomputes a few in the first process, and raises an error if they differ.
        """
        if self.pool.audit and tables:
            columns = self.posterior.columns
            rows = np.vstack(tables)[:, : len(columns.names)]
            self.pool.audit(self.pool, columns.points(rows), without_weights(rows))

    def _zero_points_in(self, rows: Array) -> Array:
        """Return the parameters of those rows in which the posterior is zero."""
        return self.posterior.columns.points(rows)[rows[:, MINUS_LOG_POSTERIOR] == np.inf]


def _run_task(posterior: Posterior, task: _SlowTask) -> JournalEntry:
    """Evaluate one entry's points in any process, and add the entry to that process's journal."""
    table, calls = evaluate(posterior, task.parameters, task.extras)
    entry = JournalEntry(task.number, table, calls)
    if task.journal:
        task.journal.add(entry, task.process)
    return entry


def _keep_results(posterior: Posterior, n_results: int) -> None:
    """Have one process's slow components remember this many results."""
    posterior.framework.keep_results(n_results)
