"""Keep the arrays of nested parts in one flat checkpoint, by a prefix on each part's names."""

from collections.abc import Mapping
from typing import Any


def add_prefix(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the arrays with a prefix before each name."""
    return {f"{prefix}{name}": value for name, value in arrays.items()}


def select_by_prefix(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the arrays whose names start with a prefix, under their names without it."""
    return {
        name.removeprefix(prefix): value
        for name, value in arrays.items()
        if name.startswith(prefix)
    }
