import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from hartlap_like import InputError
from hartlap_like.model.importing import ImportedFunction


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize("module", ["curve", "package.curve"])
def test_modules_and_helpers_of_one_name_in_two_folders_stay_apart(module):
    for folder, value in (("north", 1), ("south", 2)):
        write(f"{folder}/constants.py", f"SLOPE = {value}")
        code = f"import constants\ndef f(): return {value}, constants.SLOPE"
        write(f"{folder}/{module.replace('.', '/')}.py", code)
    values = [ImportedFunction(f"{module}:f", [Path(n)])() for n in ("north", "south", "north")]
    assert values == [(1, 1), (2, 2), (1, 1)]


@pytest.mark.parametrize("name", ["random", "time", "colorsys", "numpy"])
def test_a_module_named_like_another_is_the_users_and_leaves_the_other_alone(name):
    sys.modules.pop("colorsys", None)
    write(f"{name}.py", "import numpy\ndef f(): return numpy.pi")
    assert ImportedFunction(f"{name}:f", [Path()])() == np.pi
    assert not hasattr(importlib.import_module(name), "f")


def test_an_installed_module_comes_before_a_mere_folder():
    Path("math").mkdir()
    assert ImportedFunction("math:sqrt", [Path()])(4) == 2
    with pytest.raises(InputError, match=r"no module 'math\.nothing'"):
        ImportedFunction("math.nothing:f", [Path()])
