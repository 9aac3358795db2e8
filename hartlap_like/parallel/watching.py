"""Wait for a local worker process, and tell one that is slow from one that hangs or has died.

A clock cannot tell them apart, since a first call may compile for minutes, and a machine may be
overloaded. So the first process takes a look at a silent worker at regular intervals. The worker is
idle if neither it nor any program that it has started is doing anything. It hangs if it stays idle
for longer than the patience, a time that the user can set.

A new fork is judged more strictly. It only repeats calls that the first process has just made, and
it may be stuck on a lock whose thread the fork did not copy.
"""

import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ..errors import InputError
from .pool import WorkerError

# A worker sends this message to show that it is getting tasks done.
PROGRESS = "progress"

_PATIENCE_VARIABLE = "HARTLAP_LIKE_PATIENCE"
# A worker may be idle for this long, since a model may wait for something such as a server.
_DEFAULT_PATIENCE_SECONDS = 25.0
# A worker may also be idle for this many times the longest task of the first process.
_PATIENCE_IN_TASKS = 10
# A new fork may wait for a lock for only this many seconds, since no thread is left to release it.
_LOCK_PATIENCE_SECONDS = 2.0
# A new fork may also wait for a lock for this many times the longest task of the first process.
_LOCK_PATIENCE_IN_TASKS = 2
# This many seconds pass between looks at a worker that has not replied.
_SECONDS_BETWEEN_LOOKS = 0.5
# A worker is busy above this fraction of a core. A loop that sleeps until an event takes less.
_BUSY_FRACTION_OF_CORE = 0.05
_ACTIVE_STATUSES = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)


class StoppedError(WorkerError):
    """The error that a worker has died or hangs.

    Attributes
    ----------
    event : str
        What happened, as a clause. The error's message adds any advice to it.
    is_waiting : bool
        Whether the worker may be waiting for something that any kind of process would wait for.
    """

    def __init__(self, event: str, advice: str = "", *, is_waiting: bool = False) -> None:
        super().__init__(f"{event}. {advice}".strip())
        self.event = event
        self.is_waiting = is_waiting


class _ProcessActivity(NamedTuple):
    """The CPU time of a process and its descendants, and whether any is running or using a disk."""

    cpu_seconds: float
    is_active: bool


def patience_seconds() -> float:
    """Return the seconds for which a worker may be idle, from the environment or by default."""
    text = os.environ.get(_PATIENCE_VARIABLE, str(_DEFAULT_PATIENCE_SECONDS))
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"{_PATIENCE_VARIABLE} must be a number of seconds, or inf; got {text!r}.")


class ProcessLink:
    """A local worker process, and the first process's connection to it.

    Attributes
    ----------
    is_new_fork : bool
        Whether the worker is a fork that is still repeating what the first process has just done.
    """

    def __init__(self, index: int, process: Any, connection: Any, *, is_new_fork: bool) -> None:
        self.is_new_fork = is_new_fork
        self._index = index
        self._process = process
        self._connection = connection
        # This holds at most one reply. It is a list because None is a possible reply.
        self._replies: list[Any] = []

    def send(self, message: bytes) -> None:
        """Send a message to the worker. If the worker has died, `receive` reports that."""
        with suppress(ConnectionError):
            self._connection.send_bytes(message)

    def has_replied(self) -> bool:
        """Return whether the worker's reply, or its death, is known without a wait."""
        while not self._replies:
            if not self._poll_for_news(0):
                return False
        return True

    def receive(self, longest_task_seconds: float) -> Any:
        """Wait for the worker's reply, and return it, or a `StoppedError` if it dies or hangs.

        The duration of the first process's longest task lengthens the patience.
        """
        while not self._replies:
            if not self._poll_for_news(_SECONDS_BETWEEN_LOOKS):
                self._watch_for_hang(longest_task_seconds)
        return self._replies.pop()

    def stop(self) -> None:
        """End the worker, and any process that it has started."""
        if self._process.is_alive():
            for member in _process_tree(self._process.pid):
                with suppress(psutil.Error):
                    member.kill()
        self._process.join()
        self._connection.close()

    def _poll_for_news(self, seconds: float) -> bool:
        """Wait up to `seconds` for a message or the worker's death, and return whether one came.

        The message, or the error for the death, is kept as the reply. A report of progress is not.
        """
        try:
            if self._connection.poll(seconds):
                message = self._connection.recv()
            elif self._process.is_alive():
                return False
            else:  # The worker is dead, but a program that it started holds the connection open.
                message = self._error_for_death()
        except (EOFError, ConnectionError):
            message = self._error_for_death()
        is_progress = isinstance(message, str) and message == PROGRESS
        if not is_progress:
            self._replies.append(message)
        return True

    def _watch_for_hang(self, longest_task_seconds: float) -> None:
        """Watch the worker until there is news, or until it hangs and that error becomes the reply.

        The idle time is counted in looks and not by the clock, so that a run that was suspended has
        not waited meanwhile.
        """
        previous = _measure_activity(self._process.pid)
        initial_cpu_seconds = previous.cpu_seconds
        idle_seconds = 0.0
        while not self._poll_for_news(_SECONDS_BETWEEN_LOOKS):
            current = _measure_activity(self._process.pid)
            recent_cpu_seconds = abs(current.cpu_seconds - previous.cpu_seconds)
            is_busy = (
                current.is_active
                or recent_cpu_seconds > _BUSY_FRACTION_OF_CORE * _SECONDS_BETWEEN_LOOKS
            )
            idle_seconds = 0.0 if is_busy else idle_seconds + _SECONDS_BETWEEN_LOOKS
            previous = current
            busy_seconds = current.cpu_seconds - initial_cpu_seconds
            error = self._error_for_hang(idle_seconds, busy_seconds, longest_task_seconds)
            if error:
                self._replies.append(error)
                return

    def _error_for_hang(
        self, idle_seconds: float, busy_seconds: float, longest_task_seconds: float
    ) -> StoppedError | None:
        """Return the error if the worker has been idle or busy for too long, or else None."""
        limit = patience_seconds() + _PATIENCE_IN_TASKS * longest_task_seconds
        lock_limit = _LOCK_PATIENCE_SECONDS + _LOCK_PATIENCE_IN_TASKS * longest_task_seconds
        name = f"process {self._index}"
        if self.is_new_fork and busy_seconds > limit:
            return StoppedError(f"{name} hangs in a loop")
        if self.is_new_fork and idle_seconds > lock_limit and _may_wait_for_lock(self._process.pid):
            return StoppedError(f"{name} waits for a thread or a lock that it lacks")
        if idle_seconds > limit:
            advice = (
                "Use one job, or MPI. If the model is right to wait so long, set the environment "
                f"variable {_PATIENCE_VARIABLE} to more seconds."
            )
            event = f"{name} hangs: it has done nothing for {idle_seconds:.0f} s"
            return StoppedError(event, advice, is_waiting=True)
        return None

    def _error_for_death(self) -> StoppedError:
        """Return the error for a dead worker, with its exit status or signal if that is known."""
        self._process.join(_SECONDS_BETWEEN_LOOKS)
        exit_code = self._process.exitcode
        event = f"process {self._index} has died"
        advice = "Use one job, which also shows whether the model itself crashes."
        if exit_code is not None and exit_code >= 0:
            event += f" with exit status {exit_code}"
        elif exit_code is not None:
            signal_code = -exit_code
            event += f" of signal {signal_code} ({signal.strsignal(signal_code)})"
            if signal_code == signal.SIGKILL:
                event += ", as when the memory runs out"
                advice = "Each job needs memory of its own, so use fewer."
        return StoppedError(event, advice)


def _process_tree(pid: int) -> list[psutil.Process]:
    """Return a process and all its descendants, or nothing if the process is gone."""
    try:
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    except psutil.Error:
        return []


def _measure_activity(pid: int) -> _ProcessActivity:
    """Return the CPU time and the present state of a process and its descendants."""
    cpu_seconds = 0.0
    is_active = False
    for member in _process_tree(pid):
        with suppress(psutil.Error):
            times = member.cpu_times()
            cpu_seconds += times.user + times.system + times.children_user + times.children_system
            # Outside Linux, a process that waits has the status "running" too.
            if psutil.LINUX and member.status() in _ACTIVE_STATUSES:
                is_active = True
    return _ProcessActivity(cpu_seconds, is_active)


def _may_wait_for_lock(pid: int) -> bool:
    """Return whether Linux says that a process waits for a lock, or does not say what it does."""
    try:
        kernel_function = Path(f"/proc/{pid}/wchan").read_text()
    except OSError:
        return True
    return "futex" in kernel_function or kernel_function in ("", "0")
