"""The files that a pattern such as mocks/pk_*.txt names, and what its wildcards matched in each.

What the wildcards matched is the file's tag. It identifies the simulation, so that the files of
several patterns can be paired.
"""

import glob
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

# These are the wildcard characters, each in the brackets that make it stand for itself.
_ESCAPED_CHARACTERS = ("[[]", "[*]", "[?]")
# This finds "**/", or a run of *, ? and [sets of letters], or one escaped character.
_WILDCARDS = re.compile(r"(\*\*/|(?:[*?]|\[(?![\[*?]\])!?\]?[^\]]*\])+|\[[\[*?]\])")
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


class GlobMatch(NamedTuple):
    """A file, and its `tag`: what the wildcards matched, with numbers stripped of leading zeros."""

    path: Path
    tag: str


def find_matches(pattern: Path, folder: Path) -> list[GlobMatch] | None:
    """Return the files that a pattern names, in natural order, with 2 before 10.

    A relative pattern starts from `folder`. The result is None if the pattern has no wildcard, or
    is itself the name of a file. A pattern that matches nothing is refused.
    """
    if not re.search(r"[*?[]", str(pattern)) or (folder / pattern).exists():
        return None
    # A folder that exists is meant as it stands, even if its name has a wildcard character.
    parts = [
        glob.escape(part) if folder.joinpath(*pattern.parts[: depth + 1]).exists() else part
        for depth, part in enumerate(pattern.parts)
    ]
    # Brackets that match nothing as a set of letters are meant as they stand too.
    with_literal_brackets = pattern.as_posix().replace("[", "[[]")
    for text in (Path(*parts).as_posix(), with_literal_brackets):
        names = set(glob.glob(text, root_dir=folder, recursive=True))
        if "**" in text:
            names = {name for name in names if (folder / name).is_file()}
        if names:
            ordered = sorted(names, key=_natural_sort_key)
            tags = _extract_tags(_as_regex(text), ordered)
            return [GlobMatch(folder / name, tag) for name, tag in zip(ordered, tags, strict=True)]
    raise InputError(
        f"no file matches. Relative paths start from `path`, or else from {Path.cwd()}."
    )


def _natural_sort_key(name: str) -> tuple[list[int | str], str]:
    """Return a key that sorts names by the values of their numbers, with pk_2 before pk_10."""
    pieces = re.split(r"(\d+)", name)  # The pieces at odd indices are the numbers.
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def _as_regex(pattern: str) -> re.Pattern:
    """Translate a glob into a regular expression, with one group for each run of wildcards."""
    translations = []
    for index, piece in enumerate(_WILDCARDS.split(pattern)):
        is_literal = index % 2 == 0
        if is_literal:
            translations.append(re.escape(piece))
        elif piece in _ESCAPED_CHARACTERS:
            translations.append(re.escape(piece[1]))
        elif piece == "**/":
            translations.append("((?:.*/)?)")
        elif piece == "**":
            translations.append("(.*)")
        else:
            translations.append("([^/]*)")
    return re.compile("".join(translations))


def _extract_tags(regex: re.Pattern, names: list[str]) -> list[str]:
    """Return what the groups of `regex` match in each name, joined by commas.

    A group that repeats another in every name is left out, so that seed7/pk_7.txt has the tag "7".
    """
    pieces_by_name = []
    for name in names:
        match = regex.fullmatch(Path(name).as_posix())
        pieces = match.groups() if match else [name] * max(regex.groups, 1)
        pieces_by_name.append([_LEADING_ZEROS.sub("", piece.strip("/")) for piece in pieces])
    distinct_groups = dict.fromkeys(zip(*pieces_by_name, strict=True))
    if not distinct_groups:
        return [""] * len(names)
    return [", ".join(filter(None, pieces)) for pieces in zip(*distinct_groups, strict=True)]
