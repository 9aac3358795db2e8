"""Write a Cobaya input, so that Cobaya reads back what it was given.

Paths stay as the user wrote them, relative or with their ${VARIABLE}, so that the project's folder
can move to another machine.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import yaml
from cobaya.yaml import DefaultsLoader, ScientificLoader

from ..errors import InputError
from .config import Config

_ONE_RUN_ONLY = ("resume", "force")


class _Unexpanded(str):
    """A value that starts with an environment variable."""


class _Verbatim(ScientificLoader):
    """Keeps the name of a Python class or function as a node, and imports nothing."""

    yaml_multi_constructors: ClassVar = {"": lambda loader, tag, node: node}


class _Dumper(yaml.Dumper):
    # With Cobaya's rules, text that it would take for a number or a variable gets quotes.
    yaml_implicit_resolvers = DefaultsLoader.yaml_implicit_resolvers

    def ignore_aliases(self, data: Any) -> bool:
        return True


def input_text(
    config: Config, changes: Mapping[str, Mapping[str, Any]], output: Path, comment: str
) -> str:
    """YAML of an input, with a new `output` and with `changes` to its likelihoods' options."""
    config = Config(_with_variables(config.info, _as_written(config.file)))
    for name, options in changes.items():
        config = config.with_options(name, options)
    info = {key: value for key, value in config.info.items() if key not in _ONE_RUN_ONLY}
    return as_yaml(info | {"output": str(output)}, comment)


def as_yaml(info: Mapping[str, Any], comment: str = "") -> str:
    """The text of an input, below a comment."""
    lines = "".join(f"# {line}\n" for line in comment.splitlines())
    style = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 100}
    return lines + yaml.dump(_plain(info, "the input"), Dumper=_Dumper, **style)


def read_verbatim(file: Path) -> dict[str, Any]:
    """An input that Cobaya wrote, in a form that `as_yaml` writes back."""
    try:
        return yaml.load(file.read_text(encoding="utf-8-sig"), _Verbatim) or {}
    except yaml.YAMLError as error:
        raise InputError(f"{file} is not a valid Cobaya YAML file: {error}") from None


def _as_written(file: Path | None) -> Any:
    """The file's tree of YAML nodes, in which nothing is expanded yet."""
    return file and yaml.compose(file.read_text(encoding="utf-8-sig"), DefaultsLoader)


def _with_variables(value: Any, node: Any) -> Any:
    """The loaded value, with each variable put back. ${YAML_ROOT} would change its meaning."""
    if isinstance(node, yaml.MappingNode) and isinstance(value, Mapping):
        nodes = {key.value: child for key, child in node.value if isinstance(key.value, str)}
        return {key: _with_variables(item, nodes.get(key)) for key, item in value.items()}
    if isinstance(node, yaml.SequenceNode) and isinstance(value, list):
        return [_with_variables(*pair) for pair in zip(value, node.value, strict=True)]
    if getattr(node, "tag", None) == "!path" and not node.value.startswith("${YAML_ROOT}"):
        return _Unexpanded(node.value)
    return value


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item, str(key)) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, name) for item in value]
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, str | int | float | yaml.Node | None) or _is_importable(value):
        return value
    raise InputError(
        f"`{name}` holds a Python object, which a YAML file cannot. Name it by its module, or "
        "leave out `output` and use the result's `.experiment`."
    )


def _is_importable(value: Any) -> bool:
    module, name = getattr(value, "__module__", "__main__"), getattr(value, "__qualname__", "")
    return module != "__main__" and getattr(sys.modules.get(module), name, None) is value


def _mapping(dumper: _Dumper, mapping: dict) -> yaml.Node:
    """In braces a variable would need quotes, so what holds one is written as a block."""
    node = dumper.represent_dict(mapping)
    node.flow_style = node.flow_style and not any(type(v) is _Unexpanded for v in mapping.values())
    return node


_Dumper.add_multi_representer(yaml.Node, lambda dumper, node: node)
_Dumper.add_representer(dict, _mapping)
_Dumper.add_representer(_Unexpanded, lambda dumper, text: dumper.represent_scalar("!path", text))
