"""What every result can do."""

import json
import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from ..arrays import plain
from .blocks import Block

FORMAT_VERSION = 1


class Result(ABC):
    """It prints as its command does, shows as a table in a notebook, and gives its JSON."""

    @abstractmethod
    def entries(self) -> dict[str, Any]:
        """The keys of the JSON. Each is spelt out, so that renaming a field changes no file."""

    @abstractmethod
    def blocks(self) -> list[Block]:
        """What is shown to people."""

    def as_dict(self) -> dict[str, Any]:
        """The command's JSON, in Python's own types."""
        return {"format_version": FORMAT_VERSION, **plain(self.entries(), _finite)}

    def as_json(self) -> str:
        """The same as text."""
        return json.dumps(self.as_dict(), indent=2)

    def save(self, path: Path) -> None:
        """Write the JSON."""
        path.write_text(self.as_json() + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.blocks()))

    def _repr_html_(self) -> str:
        return "\n".join(block.html() for block in self.blocks())


def _finite(value: Any) -> Any:
    """JSON has only null for NaN and infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
