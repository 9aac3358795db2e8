import os
import threading

import pytest

from hartlap_like import InputError, parallel
from hartlap_like.parallel import Reusable, WorkerError, run_in_pool


def scaled(factor, number):
    return factor * number, os.getpid()


def dies_elsewhere(first, _):
    if os.getpid() != first:
        os._exit(1)


class Counted(Reusable):
    """Counts how often it has been sent."""

    def __init__(self, value):
        self.value, self.sent = value, 0

    def __getstate__(self):
        self.sent += 1
        return vars(self)


def times_values(factor, items):
    return [factor * item.value for item in items]


def test_a_reusable_object_is_sent_once_while_messages_refer_to_it():
    a, b, c = map(Counted, (1, 2, 3))
    messages = [[a, b, a], [b, a], [c, b], [], [b, c, a]]

    def drive(pool):
        return [pool.map(times_values, [items] * 3) for items in messages]

    for items, found in zip(messages, run_in_pool(drive, 10, jobs=3), strict=True):
        assert found == [[10 * item.value for item in items]] * 3
    assert (a.sent, b.sent, c.sent) == (4, 4, 4)  # twice to each of two processes


def test_results_keep_their_order():
    found = run_in_pool(lambda pool: pool.map(scaled, range(7)), 10, jobs=3)
    values, processes = zip(*found, strict=True)
    assert values == tuple(range(0, 70, 10))
    assert len(set(processes)) == 3


def test_a_process_that_dies_is_no_hang():
    with pytest.raises(WorkerError, match="process 1 has died"):
        run_in_pool(lambda pool: pool.map(dies_elsewhere, range(2)), os.getpid(), jobs=2)


def test_what_cannot_be_sent_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "START_METHOD", "spawn")
    with pytest.raises(InputError, match="cannot be sent to other processes"):
        run_in_pool(print, threading.Lock(), jobs=2)
