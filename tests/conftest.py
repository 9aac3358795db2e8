import logging
import os
import shutil
import sys
from pathlib import Path

# Set before numpy and Cobaya load. Small matrices gain nothing from threads, and tests run in
# parallel; those of MPI start processes of their own.
os.environ.update(OPENBLAS_NUM_THREADS="1", COBAYA_NOMPI="1", MPLBACKEND="agg")

import numpy as np
import pytest
from hypothesis import settings

from helpers import TOP, LineFit

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Further cases of tests whose kind also runs by default. `pytest -m long` runs these.
LONG = (
    *("calibration[four such", "calibration[other data", "calibration[E = "),
    *("30_simulations[tight priors", "30_simulations[2 amplitudes"),
    *("test_compression_of_the_line[False-1.3-120", "test_compression_of_the_line[True"),
    *("few_calls[a thin banana-False", "few_calls[products", "few_calls[a phase"),
    *("on_purpose[tail cut off", "on_purpose[too narrow", "many_decades[True"),
    *("as_long_as_a_black_boxs_ridge", "wrap_angles[two modes", "black_box[options1"),
    *("covered_as_claimed[prior1", "covered_as_claimed[prior2", "30_simulations[Line"),
    *("through_the_likelihood[counts1", "test_boss[40-none", "on_again[hartlap"),
    *("through_the_likelihood[counts2", "through_the_likelihood[counts3"),
    *("past_a_limit[simulations", "past_a_limit[covariance", "as_it_is[gaussian"),
    *("test_compression_of_the_patchy_mocks", "test_the_patchy_table[300"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(words in item.name for words in LONG):
            item.add_marker(pytest.mark.long)


@pytest.fixture
def rng():
    return np.random.default_rng(20070301)


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("HARTLAP_LIKE_DATA")
    if not folder:
        pytest.skip("HARTLAP_LIKE_DATA is not set; see docs/development.md")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _undo_cobayas_logging(monkeypatch):
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    level = logging.root.level
    yield
    logging.root.setLevel(level)
    for handler in list(logging.root.handlers):
        if type(handler) is logging.StreamHandler:
            logging.root.removeHandler(handler)


@pytest.fixture
def line(rng):
    """A straight line through 12 correlated points, with 40 simulations."""
    return LineFit(rng)


@pytest.fixture
def examples(tmp_path):
    """A working folder like the project's top one."""
    shutil.copytree(TOP / "yaml", tmp_path / "yaml")
