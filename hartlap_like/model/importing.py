"""Import a user's function from the folder that it is in, whatever its module is called.

Python keeps one module for each name. So a second model.py would be taken for the first, and a
random.py for the standard one. Here a module keeps its name only while that is free, and otherwise
gets an alias. The helpers that it imports come from its own folder.

A *spec* is importlib's `ModuleSpec`, which says where a module is without running it.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module, invalidate_caches, util
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, listing
from ..parallel.modules import is_user_module


class ImportedFunction:
    """A user's function that was named as "package.module:function".

    It is pickled as its name and its folders, so that another process can import it too.
    """

    def __init__(self, name: str, folders: Sequence[Path]) -> None:
        """Import the function, looking first in `folders` and then where Python does."""
        self._name = name
        self._folders = [folder.expanduser().resolve() for folder in folders]
        module_name, _, attribute = name.partition(":")
        module = _import(module_name, self._folders)
        function = getattr(module, attribute, None)
        if not callable(function):
            available = [member for member, _ in inspect.getmembers(module, inspect.isfunction)]
            raise InputError(
                f"model: '{module_name}' ({getattr(module, '__file__', 'built in')}) has no "
                f"function '{attribute}'. It has: {listing(available) or 'none'}."
            )
        self.__wrapped__: Callable[..., Any] = function  # `inspect` finds the signature here.
        self.__name__ = name

    def __call__(self, /, *args: Any, **params: Any) -> Any:
        """Call the user's function."""
        return self.__wrapped__(*args, **params)

    def __reduce__(self) -> tuple:
        """Tell pickle to import the function anew."""
        return type(self), (self._name, self._folders)


def function_named(option: Any, python_path: str | None) -> Callable[..., Any] | None:
    """Return the function that an option is, or that it names as "module:function", or None.

    The module is sought in `python_path`, in the working directory, and then where Python looks.
    """
    if isinstance(option, str) and ":" in option.strip(":."):
        folders = [Path(python_path), Path()] if python_path else [Path()]
        return ImportedFunction(option, folders)
    return option if callable(option) else None


def module_file(module_name: str, folders: Sequence[Path]) -> Path | None:
    """Return the file that these folders hold for a top-level module or package, if any."""
    spec = _spec_in_folders(module_name, folders)
    return _source_file(spec) if spec else None


def _import(name: str, folders: Sequence[Path]) -> ModuleType:
    """Import a module by its dotted name, from `folders` if they hold it.

    If another module has its top-level name, it is loaded under that name plus a hash of its path.
    """
    invalidate_caches()
    top_name, dot, submodule = name.partition(".")
    spec = _spec_in_folders(top_name, folders)
    alias = top_name
    if spec is not None and not _name_is_free(top_name, spec):
        path_hash = hashlib.sha256(str(_location(spec)).encode()).hexdigest()
        alias = f"{top_name}_{path_hash[:12]}"
    try:
        with _looking_in(folders):
            if spec is not None and alias not in sys.modules:
                _load_as(alias, spec)
            return import_module(alias + dot + submodule)
    except ModuleNotFoundError as error:
        if not f"{alias}{dot}{submodule}.".startswith(f"{error.name}."):
            raise  # The module exists, and one of its own imports has failed.
        raise InputError(
            f"model: there is no module '{name}' among the installed packages or in "
            f"{listing(folders)}. Name its folder in python_path."
        ) from None


def _spec_in_folders(name: str, folders: Sequence[Path]) -> ModuleSpec | None:
    """Return the spec of a top-level module in these folders, or None if they do not hold it."""
    spec = PathFinder.find_spec(name, [str(folder) for folder in folders])
    # As in Python, a folder without __init__.py gives way to an installed module.
    if spec is not None and spec.origin is None and getattr(_default_spec(name), "origin", None):
        return None
    return spec


def _default_spec(name: str) -> ModuleSpec | None:
    """Return the spec of the module that `import name` would give, or None if there is none."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None) or ModuleSpec(name, None, origin="?")
    return util.find_spec(name)


def _name_is_free(name: str, spec: ModuleSpec) -> bool:
    """Return whether `import name` would give no other module than that of `spec`."""
    default_spec = _default_spec(name)
    return default_spec is None or _location(default_spec) == _location(spec)


def _source_file(spec: ModuleSpec) -> Path | None:
    """Return a module's file, or None for a package that has no __init__.py."""
    return Path(spec.origin).resolve() if spec.origin else None


def _location(spec: ModuleSpec) -> Path | list[Path]:
    """Return a module's file, or the folders of a package that has no __init__.py."""
    file = _source_file(spec)
    if file:
        return file
    return [Path(folder).resolve() for folder in spec.submodule_search_locations or ()]


def _load_as(name: str, original_spec: ModuleSpec) -> None:
    """Run the module of a spec, and enter it in `sys.modules` under `name` unless it fails."""
    folders = original_spec.submodule_search_locations
    if folders:
        folders = list(folders)
    if original_spec.origin is None:
        spec: Any = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = folders
    else:
        spec = util.spec_from_file_location(
            name, original_spec.origin, submodule_search_locations=folders
        )
    module = util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise


@contextmanager
def _looking_in(folders: Sequence[Path]) -> Iterator[None]:
    """Make imports look in these folders first, for the length of a `with` block.

    A user's modules that would shadow those of the folders are set aside, and put back afterwards.
    """
    shadowing_names = _shadowing_names(folders)
    original_path = list(sys.path)
    set_aside = _remove_modules(shadowing_names)
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        sys.path[:] = original_path
        _remove_modules(shadowing_names)
        sys.modules.update(set_aside)


def _shadowing_names(folders: Sequence[Path]) -> set[str]:
    """Return the names of a user's loaded modules from elsewhere, which `folders` also hold."""
    names_in_folders: set[str] = set()
    for folder in folders:
        if folder.is_dir():
            names_in_folders.update(path.stem for path in folder.iterdir())
    our_package = __name__.partition(".")[0]
    loaded_names = (names_in_folders & set(sys.modules)) - {"__main__", our_package}

    shadowing_names = set()
    for name in loaded_names:
        spec = _spec_in_folders(name, folders)
        if spec and not _name_is_free(name, spec) and is_user_module(sys.modules[name]):
            shadowing_names.add(name)
    return shadowing_names


def _remove_modules(top_names: Collection[str]) -> dict[str, ModuleType]:
    """Take some top-level modules and their submodules out of `sys.modules`, and return them."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in top_names]
    return {name: sys.modules.pop(name) for name in names}
