import logging
import os
import re
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import util
from itertools import islice, repeat
from pathlib import Path

import numpy as np
import pytest

import hartlap_like as hl
from hartlap_like import InputError, parallel
from hartlap_like.parallel import Probe, Reusable, WorkerError, processes, run_in_pool, watching

from helpers import TOP


def scaled(factor, number):
    return factor * number, os.getpid()


def dies_elsewhere(first, _):
    if os.getpid() != first:
        os._exit(1)


class Counted(Reusable):
    """Counts how often it has been sent."""

    def __init__(self, value):
        self.value = value
        self.sent = 0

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

    for items, results in zip(messages, run_in_pool(drive, 10, jobs=3), strict=True):
        assert results == [[10 * item.value for item in items]] * 3
    assert (a.sent, b.sent, c.sent) == (4, 4, 4)  # twice to each of two processes


def test_a_parallel_map_keeps_the_order_of_its_results():
    results = run_in_pool(lambda pool: pool.map(scaled, range(7)), 10, jobs=3)
    values, processes = zip(*results, strict=True)
    assert values == tuple(range(0, 70, 10))
    assert len(set(processes)) == 3


def test_a_process_that_dies_is_no_hang():
    with pytest.raises(WorkerError, match="process 1 has died"):
        run_in_pool(lambda pool: pool.map(dies_elsewhere, range(2)), os.getpid(), jobs=2)


def test_what_cannot_be_sent_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "START_METHOD", "spawn")
    with pytest.raises(InputError, match="cannot be sent to other processes"):
        run_in_pool(print, threading.Lock(), jobs=2)


# Below, the held object is a function of one number, on which the processes have to agree.


def value_at(model, point):
    return np.array([model(point[0])], float)


PROBE = Probe(
    evaluate=value_at,
    candidates=lambda: np.arange(1.0, 5)[:, None],
    n_points=4,
    param_names=["a"],
    value_names=["y"],
    tolerances=lambda values: np.full(values.shape, 0.01),
)


def called(model, a):
    return model(a)


def shared(model, values=(1, 2)):
    """Return the model's values, of which every second comes from another process."""
    return run_in_pool(lambda pool: pool.map(called, values), model, jobs=2, probe=PROBE)


def elsewhere(action):
    """Return the identity, which in another process first calls `action` and adds its result."""
    first = os.getpid()
    return lambda a: a if os.getpid() == first else a + action(a)


@pytest.fixture
def forks_only(monkeypatch):
    """Fresh processes take a second to start."""
    if sys.platform != "linux":
        pytest.skip("only Linux forks")
    ways = processes._ways_to_start
    monkeypatch.setattr(processes, "_ways_to_start", lambda *arguments: islice(ways(*arguments), 1))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(watching, "_SECONDS_BETWEEN_LOOKS", 0.05)
    monkeypatch.setattr(watching, "_LOCK_PATIENCE_SECONDS", 0.1)
    monkeypatch.setenv("HARTLAP_LIKE_PATIENCE", "0.3")


@pytest.fixture
def spawning(monkeypatch):
    monkeypatch.setattr(parallel, "START_METHOD", "spawn")


@pytest.fixture
def load(monkeypatch):
    """Import a module from a folder that is not on the path, as Cobaya does with a theory code."""

    def loaded(text):
        Path("mine").mkdir()
        Path("mine/a_theory.py").write_text(textwrap.dedent(text))
        spec = util.spec_from_file_location("a_theory", Path("mine/a_theory.py").resolve())
        module = util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "a_theory", module)
        spec.loader.exec_module(module)
        return module

    return loaded


def test_a_worker_that_gives_another_value_is_refused(forks_only):
    with pytest.raises(WorkerError, match=r"at a = 3, y is 3 with one job and 3\.5 with several"):
        shared(elsewhere(lambda a: 0.5 * (round(a) == 3)))


def test_a_worker_whose_values_are_only_noisy_is_not_refused(forks_only, rng, caplog):
    assert shared(lambda a: a + 0.1 * rng.standard_t(3)) == pytest.approx([1, 2], abs=20)
    assert not caplog.records


def test_another_value_is_found_under_noise(forks_only, rng):
    shifted = elsewhere(lambda a: 0.6)
    with pytest.raises(WorkerError, match="with one job and"):
        shared(lambda a: shifted(a) + 0.1 * rng.normal())


def test_a_value_that_strays_once_is_reported(forks_only, caplog):
    offsets = iter([1])
    assert shared(elsewhere(lambda a: next(offsets, 0))) == [1, 2]
    assert "[stray-value]" in caplog.text


@pytest.mark.long
def test_processes_that_share_a_scratch_file_are_refused(forks_only):
    def model(a):
        Path("scratch").write_text(str(a))
        time.sleep(0.005)
        return float(Path("scratch").read_text())

    with pytest.raises(WorkerError, match="its own scratch files"):
        shared(model)


def test_a_fork_has_its_own_position_in_an_open_file(forks_only):
    Path("table").write_bytes(b"abcdef")
    with open("table", "rb", buffering=0) as file:
        file.read(2)
        assert run_in_pool(lambda pool: pool.map(called, [2, 2]), file.read, jobs=2) == [b"cd"] * 2


def test_forks_do_not_overwrite_each_other_in_a_log(forks_only):
    with open("log", "wb", buffering=0) as file:
        file.write(b"-")
        run_in_pool(lambda pool: pool.map(called, [b"a", b"b"]), file.write, jobs=2)
    assert sorted(Path("log").read_text()) == ["-", "a", "b"]


def test_a_fork_cannot_take_the_answers_of_another_program(forks_only):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["cat"], text=True, bufsize=1, **pipes) as program:

        def model(a):
            print(a, file=program.stdin)
            return float(program.stdout.readline())

        with pytest.raises(WorkerError, match="Bad file descriptor"):
            shared(model)
        assert model(7) == 7


def test_a_fork_that_lacks_a_thread_is_no_hang(forks_only, impatient):
    with ThreadPoolExecutor(1) as threads:
        threads.submit(float, 0).result()
        with pytest.raises(WorkerError, match="waits for a thread"):
            shared(lambda a: threads.submit(float, a).result())


def test_a_fork_that_spins_is_no_hang(forks_only, impatient):
    with pytest.raises(WorkerError, match="hangs in a loop"):
        shared(elsewhere(lambda a: sum(repeat(0))))


def test_a_process_that_stops_during_the_run_is_no_hang(forks_only, impatient):
    with pytest.raises(WorkerError, match="process 1 hangs"):
        shared(elsewhere(lambda a: time.sleep(1000) if a == 9 else 0), [1, 9])


def test_a_process_that_computes_does_not_hang(forks_only, impatient):
    def compute(a):
        end = time.monotonic() + 0.6 * (a == 9)
        while time.monotonic() < end:
            pass
        return 0

    assert shared(elsewhere(compute), [1, 9]) == [1, 9]


def test_more_patience_serves_a_model_that_waits(forks_only, impatient, monkeypatch):
    monkeypatch.setenv("HARTLAP_LIKE_PATIENCE", "inf")
    assert shared(elsewhere(lambda a: time.sleep(0.6 * (a == 9)) or 0), [1, 9]) == [1, 9]


def test_a_patience_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("HARTLAP_LIKE_PATIENCE", "long")
    with pytest.raises(InputError, match="HARTLAP_LIKE_PATIENCE must be a number"):
        shared(float)


def test_a_killed_process_is_put_down_to_the_memory(forks_only):
    model = elsewhere(lambda a: os.kill(os.getpid(), signal.SIGKILL) if a == 9 else 0)
    with pytest.raises(WorkerError, match=r"signal 9.*memory"):
        shared(model, [1, 9])


def test_an_error_that_cannot_be_pickled_arrives_as_text(forks_only):
    class Local(Exception):
        pass

    def fail(a):
        if a == 9:
            raise Local("no good")
        return 0

    with pytest.raises(WorkerError, match="failed with Local: no good"):
        shared(elsewhere(fail), [1, 9])


def experiment(model):
    options = {"covariance": [0.5, 0.5], "correction": "none", "priors": {"a": (-50, 50)}}
    return hl.Experiment(data=[1, 3], model=lambda a: [model(a)] * 2, **options)


@pytest.mark.long
def test_a_difference_near_the_mode_alone_ends_a_run(forks_only):
    model = elsewhere(lambda a: 0.3 * (0 < a < 4))
    with pytest.raises(WorkerError, match="no longer share one model"):
        hl.sample(experiment(model), ess=2000, seed=1, jobs=2)


def test_trials_are_refused_for_a_difference_that_vanishes_at_the_null(forks_only):
    model = elsewhere(lambda a: a)
    with pytest.raises(WorkerError, match="the prediction in bin"):
        hl.significance(experiment(lambda a: model(a) + a**3), {"a": 0}, trials=10, jobs=2)


def test_every_call_is_in_the_count_or_in_the_log(forks_only, caplog):
    def model(a):
        os.write(counter.fileno(), b".")
        return a

    with open("calls", "ab") as counter, caplog.at_level(logging.INFO, "hartlap_like"):
        analysis = experiment(model)
        before = Path("calls").stat().st_size
        result = hl.sample(analysis, ess=100, seed=1, jobs=2)
    compared = int(re.search(r"Comparing the processes took (\d+) calls", caplog.text)[1])
    assert Path("calls").stat().st_size - before == result.calls + compared


@pytest.mark.long
def test_a_fresh_process_has_a_modules_own_file_and_settings(spawning, load, monkeypatch):
    Path("a_theory.py").write_text("def model(a):\n    return -a")
    monkeypatch.syspath_prepend(Path.cwd())
    theory = load("""
        SETTINGS = {"limit": 100}
        def model(a, settings=SETTINGS):
            return min(a, settings["limit"])
    """)
    theory.SETTINGS["limit"] = 7
    assert shared(theory.model, [9, 9]) == [7, 7]


@pytest.mark.long
def test_a_setting_that_holds_for_one_process_alone_is_left_behind(spawning, load):
    theory = load("""
        class Library:
            offset = None
        is_ready = False
        def model(a):
            global is_ready
            if not is_ready:
                Library.offset, is_ready = 1, True
            return a + Library.offset
    """)
    theory.model(0)
    assert shared(theory.model) == [2, 3]


@pytest.mark.long
def test_fresh_processes_take_over_from_forks_that_hang(load, caplog):
    theory = load("""
        from concurrent.futures import ThreadPoolExecutor
        threads = ThreadPoolExecutor(1)
        def model(a):
            return threads.submit(float, a).result()
    """)
    theory.model(0)
    assert shared(theory.model) == [1, 2]
    assert ("[fresh-processes]" in caplog.text) == (sys.platform == "linux")


def start_script(text):
    head = "import os, time\nfrom hartlap_like import parallel\n"
    Path("script.py").write_text(head + textwrap.dedent(text))
    environment = os.environ | {"PYTHONPATH": str(TOP)}
    words = [sys.executable, "script.py"]
    return subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.long
@pytest.mark.parametrize(("guard", "runs"), [("True", 1), ("__name__ == '__main__'", 2)])
def test_a_fresh_process_runs_the_script_again_only_up_to_a_guard(guard, runs):
    script = start_script(f"""
        print("top", flush=True)
        parallel.START_METHOD = "spawn"
        if {guard}:
            print(parallel.run_in_pool(lambda pool: sum(pool.map(pow, [1, 2])), 3, jobs=2))
    """)
    assert script.communicate(timeout=200)[0].split() == ["top"] * runs + ["12"]


@pytest.mark.long
@pytest.mark.parametrize("start_method", ["fork", "spawn"])
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_no_busy_worker_outlives_the_first_process(start_method, ending):
    script = start_script(f"""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        parallel.START_METHOD = "{start_method}"
        code = "os.write(1, b'%d\\\\n' % os.getpid()), time.sleep(1000)"
        tasks = ["import time; time.sleep(1000)", "import os, time; " + code]
        parallel.run_in_pool(lambda pool: pool.starmap(exec, tasks), None, jobs=2)
    """)
    worker = int(script.stdout.readline())
    script.send_signal(getattr(signal, ending))
    # The output ends once no process holds it. The limit only turns a hang into a failure.
    assert script.communicate(timeout=200)[0] == ""
    assert worker != script.pid
