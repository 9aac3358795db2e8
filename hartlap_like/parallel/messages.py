"""Pickle the tasks and errors that travel between the processes of a pool.

A message need not contain an object that its receiver already has. Sender and receiver keep
matching lists of these cached objects, and a message names one by its index there. The first entry
is always the pool's resident object, such as the posterior, of which each process has its own copy.
It is None for a pool without one. The other entries are the `Reusable` objects of the previous
message.
"""

import io
import pickle
import traceback
from collections.abc import Sequence
from typing import Any


class Reusable:
    """The base class of objects that never change, and are slow to send.

    A process keeps the reusable objects of its last message, so the next need only refer to them.
    """


def pack_message(content: Any, cached: Sequence[Any]) -> tuple[bytes, list]:
    """Pickle `content` for a process that already has the objects in `cached`.

    Returns
    -------
    message : bytes
        The pickle of the content, followed by that of the list of its `Reusable` objects.
    next_cached : list
        The objects that the process will have once it has unpacked this message.
    """
    index_by_id = {id(item): index for index, item in enumerate(cached) if item is not None}
    reusable_by_id: dict[int, Any] = {}

    class ReferringPickler(pickle.Pickler):
        """A pickler that writes an index in place of each cached object."""

        def persistent_id(self, item: Any) -> int | None:
            """Note a reusable object, and return the index of a cached one, or else None."""
            if isinstance(item, Reusable):
                reusable_by_id[id(item)] = item
            return index_by_id.get(id(item))

    buffer = io.BytesIO()
    pickler = ReferringPickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.dump(content)
    reusable_objects = list(reusable_by_id.values())
    # A pickler writes no object twice, so this list only refers to objects within the content.
    pickler.dump(reusable_objects)
    return buffer.getvalue(), [cached[0], *reusable_objects]


def unpack_message(message: bytes, cached: Sequence[Any]) -> tuple[Any, list]:
    """Return the content of a message, and the objects to keep for the next message.

    The message must be the latest that `pack_message` has made for this process. Only then do the
    two lists of cached objects match, and only a message of our own is safe to unpickle.
    """

    class ResolvingUnpickler(pickle.Unpickler):
        """An unpickler that puts a cached object in place of each index."""

        def persistent_load(self, index: int) -> Any:
            """Return the cached object with this index."""
            return cached[index]

    unpickler = ResolvingUnpickler(io.BytesIO(message))
    content = unpickler.load()
    reusable_objects = unpickler.load()
    return content, [cached[0], *reusable_objects]


def sendable_copy(error: Exception) -> Exception | None:
    """Return a copy of an error with its traceback as a note, or None if pickling spoils it."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        return None
    if str(copy) != str(error):
        return None
    copy.add_note("".join(["In another process:\n", *traceback.format_tb(error.__traceback__)]))
    return copy


def error_text(error: BaseException) -> str:
    """Return an error's class and message, on one line."""
    message = " ".join(str(error).split())
    return f"{type(error).__name__}: {message}"
