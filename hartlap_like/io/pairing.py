"""Which simulations are meant, and which of several parts' simulations belong together."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, blaming, is_whole, listing
from .globs import Match
from .sources import Source

_REPORTED = re.compile(r"row (\d+)(?: \(.*\))?")


@dataclass(frozen=True)
class Exclusions:
    """The option `exclude_sims`: rows of the whole set, and ends of files' paths."""

    rows: frozenset[int] = frozenset()
    files: tuple[str, ...] = ()

    @classmethod
    def parse(cls, option: Any) -> "Exclusions":
        several = hasattr(option, "__iter__") and not (isinstance(option, str) or is_whole(option))
        rows, files = set(), []
        for entry in [] if option is None else option if several else [option]:
            if isinstance(entry, str) and (found := _REPORTED.fullmatch(entry)):
                entry = int(found[1])
            if isinstance(entry, str | Path):
                files.append(str(entry))
            elif is_whole(entry) and entry >= 0:
                rows.add(int(entry))
            else:
                raise InputError(
                    f"exclude_sims takes rows, counted from 0, or files; got {entry!r}."
                )
        return cls(frozenset(rows), tuple(files))

    def kept(self, count: int, files: Sequence[Sequence[Path]] = ()) -> list[int]:
        """The rows that stay, of so many simulations, each of which may have some files."""
        if beyond := sorted(row for row in self.rows if row >= count):
            raise InputError(
                f"exclude_sims has row {beyond[0]}, and there are {count}, counted from 0. Correct "
                "it."
            )
        gone = set(self.rows)
        for name in self.files:
            end = Path(name).parts
            found = [
                i
                for i, own in enumerate(files)
                if any(p.parts[-len(end) :] == end or p.absolute().parts == end for p in own)
            ]
            if len(found) != 1:
                example = f", such as {Path(*files[0][0].parts[-2:])}" if files and files[0] else ""
                cure = f"Give its row, or the end of its path{example}"
                cure = "Give more of its path" if found else cure
                raise InputError(
                    f"exclude_sims has {name}, which names {len(found)} of the files. {cure}."
                )
            gone |= set(found)
        return [row for row in range(count) if row not in gone]


def leaves(source: Source) -> Iterator[Source]:
    """The sources that are no join."""
    if not source.parts:
        yield source
    for part in source.parts:
        yield from leaves(part)


def paired(
    globs: dict[Source, list[Match]], excluded: Exclusions
) -> tuple[list[int], dict[Source, list[Path]], int]:
    """The rows that stay, each glob's file for each of them, and how many there were before.

    Files belong together if their wildcards matched the same.
    """
    if len(globs) == 1:
        ((source, found),) = globs.items()
        rows = excluded.kept(len(found), [[match.path] for match in found])
        return rows, {source: [found[row].path for row in rows]}, len(found)
    by_tag = {source: _by_tag(source, found) for source, found in globs.items()}
    tags = list(dict.fromkeys(tag for each in by_tag.values() for tag in each))
    files = [[each[tag] for each in by_tag.values() if tag in each] for tag in tags]
    rows = excluded.kept(len(tags), files)
    for source, own in by_tag.items():
        if missing := [row for row in rows if tags[row] not in own]:
            raise InputError(
                f"{source} has no file for the mocks {listing((tags[row] for row in missing), 6)}, "
                f"as for {files[missing[0]][0]}. Parts are paired by what their wildcards match: "
                "add the file, or name the other in exclude_sims."
            )
    return rows, {s: [own[tags[row]] for row in rows] for s, own in by_tag.items()}, len(tags)


def numbers_in(label: str) -> tuple[int, ...]:
    """The different ones in a label or a file's tag, which say what simulation it is."""
    return tuple(dict.fromkeys(map(int, re.findall(r"\d+", label))))


def require_counted(source: Source, found: list[Match]) -> None:
    """A table's rows have no names, so files beside it must be numbered without a gap."""
    numbers = [
        int(tag) if tag.isdecimal() else None
        for tag in (re.sub(r"^\D*(\d+)\D*$", r"\1", m.tag) for m in found)
    ]
    expected = range(first := numbers[0] or 0, first + len(found))
    if numbers != list(expected) or first > 1:
        odd = next(
            (m for m, n, e in zip(found, numbers, expected, strict=True) if n != e), found[0]
        )
        with blaming(str(source)):
            raise InputError(
                f"to be paired with a table's rows, the files must be numbered from 0 or 1 without "
                f"a gap, and {odd.path} is not next. Add what is missing, or use a glob for each "
                "part."
            )


def _by_tag(source: Source, found: list[Match]) -> dict[str, Path]:
    tag, count = Counter(match.tag for match in found).most_common(1)[0]
    if count > 1:
        twins = listing((match.path for match in found if match.tag == tag), 3)
        raise InputError(f"{source}: {twins} are all mock {tag}. Narrow the glob.")
    return {match.tag: match.path for match in found}
