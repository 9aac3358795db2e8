"""Give a fresh process the modules of the first process: the same files, with the same settings.

A fresh process is a new interpreter, as opposed to a fork. Importing each module by name there
would lose two things. Cobaya loads a theory code from its `path`, and then takes that folder off
`sys.path` again. And a script may have changed a module's variables.

So the first process records `module_locations()` and `module_settings()`, and the fresh process
passes both to `adopt_modules`. A setting is a variable of a user's module that holds simple data:
numbers, text, paths, arrays, and collections of these.
"""

import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from importlib import util
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_SCALAR_TYPES = (type(None), bool, int, float, complex, str, bytes, range)
_COLLECTION_TYPES = (list, tuple, set, frozenset)
# A setting has at most this many levels of collections. The limit also ends the search in a
# collection that contains itself.
_MAX_NESTING = 8


class ModuleLocation(NamedTuple):
    """The file of a module, and the folders of its submodules.

    `file` is None for a namespace package, and `folders` is None for a module that is no package.
    """

    file: str | None
    folders: list[str] | None


def is_user_module(module: ModuleType) -> bool:
    """Return whether a module is the user's: it has a file, and is not standard or installed."""
    if not issubclass(type(module), ModuleType):
        return False
    file = _module_variables(module).get("__file__")
    return isinstance(file, str) and not file.startswith(_library_folders())


def module_locations() -> dict[str, ModuleLocation]:
    """Return the location of each top-level module, and of each of the user's modules, by name."""
    locations = {}
    for name, module in _loaded_modules().items():
        location = _locate_module(module)
        if location and ("." not in name or is_user_module(module)):
            locations[name] = location
    return locations


def module_settings() -> dict[str, bytes]:
    """Return a pickle of {variable: value} for each of the user's modules that has settings."""
    pickles = {}
    for name, module in _loaded_modules().items():
        if is_user_module(module):
            variables = list(_module_variables(module).items())
            settings = {key: value for key, value in variables if _is_setting(key, value)}
            if settings:
                pickles[name] = pickle.dumps(settings)
    return pickles


def adopt_modules(locations: Mapping[str, ModuleLocation], settings: Mapping[str, bytes]) -> None:
    """Make this process import modules from these locations, and give them these settings."""
    _forget_misplaced_modules(locations)
    for name, module in _loaded_modules().items():
        if name in settings:
            _apply_settings(settings[name], module)
    sys.meta_path.insert(0, _LocationFinder(locations, settings))


def _forget_misplaced_modules(locations: Mapping[str, ModuleLocation]) -> None:
    """Unload each top-level module that came from another location, with its submodules."""
    for name, module in _loaded_modules().items():
        location = _locate_module(module)
        is_misplaced = location is not None and location != locations.get(name, location)
        if "." not in name and is_misplaced:
            members = [other for other in sys.modules if _top_level_name(other) == name]
            for member in members:
                del sys.modules[member]


class _LocationFinder:
    """An import hook that finds each module where the first process found it."""

    def __init__(
        self, locations: Mapping[str, ModuleLocation], settings: Mapping[str, bytes]
    ) -> None:
        self._locations = locations
        self._settings = settings

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Return how to load a module, or None to leave it to Python's usual search."""
        if name not in self._locations:
            return None
        file, folders = self._locations[name]
        if file is None:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = folders
            return spec
        loader = None
        if name in self._settings and file.endswith(".py"):
            loader = _LoaderWithSettings(name, file, self._settings[name])
        return util.spec_from_file_location(
            name, file, loader=loader, submodule_search_locations=folders
        )


class _LoaderWithSettings(SourceFileLoader):
    """A loader that gives a module the settings that it has in the first process."""

    def __init__(self, name: str, file: str, settings: bytes) -> None:
        super().__init__(name, file)
        self._settings = settings

    def exec_module(self, module: ModuleType) -> None:
        """Run the module's code, and then overwrite its variables with the settings."""
        super().exec_module(module)
        _apply_settings(self._settings, module)


def _apply_settings(settings: bytes, module: ModuleType) -> None:
    """Set a module's variables from a pickle of {variable: value}.

    A dictionary or a list is changed in place, since other objects may refer to it.
    """
    variables = _module_variables(module)
    for key, value in pickle.loads(settings).items():
        old_value = variables.get(key)
        if type(old_value) is dict and type(value) is dict:
            old_value.clear()
            old_value.update(value)
        elif type(old_value) is list and type(value) is list:
            old_value[:] = value
        else:
            variables[key] = value


def _loaded_modules() -> dict[str, ModuleType]:
    """Return all loaded modules but the script and this package.

    A new process has its own ways to get those two.
    """
    left_out = ("__main__", "__mp_main__", _top_level_name(__name__))
    return {
        name: module
        for name, module in list(sys.modules.items())
        if issubclass(type(module), ModuleType) and _top_level_name(name) not in left_out
    }


def _top_level_name(module_name: str) -> str:
    """Return the part of a module's name before its first dot."""
    return module_name.partition(".")[0]


def _module_variables(module: ModuleType) -> dict[str, Any]:
    """Return `vars(module)`, without making a lazy module load itself."""
    return object.__getattribute__(module, "__dict__")


@cache
def _library_folders() -> tuple[str, ...]:
    """Return the folders of the standard library and of installed packages, with a final slash."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(folder, "") for folder in folders)


def _locate_module(module: ModuleType) -> ModuleLocation | None:
    """Return a module's location, or None if it is built in, in an archive, or made on the fly."""
    spec = _module_variables(module).get("__spec__")
    if spec is None:
        return None
    folders = spec.submodule_search_locations
    if spec.has_location and Path(spec.origin).is_file():
        return ModuleLocation(spec.origin, None if folders is None else list(folders))
    if spec.origin is None and folders:
        return ModuleLocation(None, list(folders))
    return None


def _is_setting(key: str, value: Any) -> bool:
    """Return whether a module's variable holds simple data, and is not one of Python's own."""
    return not key.startswith("__") and _is_simple_data(value, _MAX_NESTING)


def _is_simple_data(value: Any, max_nesting: int) -> bool:
    """Return whether a value is a scalar, a path or an array, or a collection of only these."""
    kind = type(value)
    if kind is np.ndarray or issubclass(kind, np.generic):
        return not value.dtype.hasobject
    if kind is dict:
        return _is_simple_data(list(value.items()), max_nesting)
    if kind in _COLLECTION_TYPES:
        return max_nesting > 0 and all(_is_simple_data(item, max_nesting - 1) for item in value)
    return kind in _SCALAR_TYPES or issubclass(kind, PurePath)
