"""Separate a forked process from the open files and connections of its parent, on Linux.

A fork inherits its parent's file descriptors. The two processes would then share one position in
each file, and take each other's answers from a pipe or a socket. That gives wrong numbers only now
and then, so no test before a run could be relied on to find it.

The parent lists such descriptors before it forks, and the fork replaces them.
"""

import os
import stat
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

_DESCRIPTOR_FOLDER = "/proc/self/fd"
_STANDARD_STREAMS = (0, 1, 2)


class SharedDescriptor(NamedTuple):
    """A file descriptor that a parent and its fork cannot both use.

    `position` is the offset in a file, in bytes. It is None for a pipe or a socket.
    """

    descriptor: int
    position: int | None = None


def shared_descriptors() -> list[SharedDescriptor]:
    """Return the files that this process has open to read, and its connections to other programs.

    Empty files are left out, and so is whatever the standard streams lead to.
    """
    statuses = _open_descriptors()
    # The device and the inode identify what a descriptor leads to.
    targets = {
        descriptor: (status.st_dev, status.st_ino) for descriptor, status in statuses.items()
    }
    stream_targets = {targets.get(descriptor) for descriptor in _STANDARD_STREAMS}
    n_descriptors_by_target = Counter(targets.values())

    shared = []
    for descriptor, status in statuses.items():
        target = targets[descriptor]
        if target in stream_targets:
            continue
        # A pipe with both its ends in this process is a queue, which is made to be shared.
        leads_elsewhere = stat.S_ISFIFO(status.st_mode) and n_descriptors_by_target[target] == 1
        if leads_elsewhere or stat.S_ISSOCK(status.st_mode):
            shared.append(SharedDescriptor(descriptor))
        elif stat.S_ISREG(status.st_mode) and status.st_size:
            with suppress(OSError):
                # Processes that only write must share a position, or they overwrite each other.
                if _open_flags(descriptor) & os.O_ACCMODE != os.O_WRONLY:
                    position = os.lseek(descriptor, 0, os.SEEK_CUR)
                    shared.append(SharedDescriptor(descriptor, position))
    return shared


def detach_descriptors(shared: list[SharedDescriptor]) -> None:
    """Open each file anew at its position, and make any use of a connection an error."""
    for descriptor, position in shared:
        with suppress(OSError):  # Another thread may have closed it since it was listed.
            is_inheritable = os.get_inheritable(descriptor)
            replacement = _open_replacement(descriptor, position)
            os.dup2(replacement, descriptor, is_inheritable)
            os.close(replacement)


def _open_descriptors() -> dict[int, os.stat_result]:
    """Return the status of each open descriptor, or nothing on a system without /proc."""
    statuses = {}
    with suppress(FileNotFoundError):
        for name in os.listdir(_DESCRIPTOR_FOLDER):
            with suppress(OSError):
                statuses[int(name)] = os.fstat(int(name))
    return statuses


def _open_replacement(descriptor: int, position: int | None) -> int:
    """Return a new descriptor of the same file at `position`, or else one that cannot be used."""
    if position is not None:
        with suppress(OSError):
            flags = _open_flags(descriptor) & (os.O_ACCMODE | os.O_APPEND)
            reopened = os.open(f"{_DESCRIPTOR_FOLDER}/{descriptor}", flags)
            os.lseek(reopened, position, os.SEEK_SET)
            return reopened
    # With O_PATH, a descriptor can be neither read nor written.
    return os.open(os.devnull, os.O_PATH)


def _open_flags(descriptor: int) -> int:
    """Return the flags with which a descriptor was opened."""
    import fcntl  # Windows lacks this module.

    return fcntl.fcntl(descriptor, fcntl.F_GETFL)
