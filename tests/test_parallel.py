import os
import threading

import pytest

from hartlap_like import InputError, parallel
from hartlap_like.parallel import WorkerError, run_in_pool


def scaled(factor, number):
    return factor * number, os.getpid()


def dies_elsewhere(first, _):
    if os.getpid() != first:
        os._exit(1)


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
