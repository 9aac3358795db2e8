"""Leave out the simulations that the user excludes, and pair those of the parts of a join.

A join puts the bins of several sources, its parts, end to end. So it must be known which file or
row of each part belongs to the same simulation, or mock. A file is identified by its tag, which is
what the wildcards of its glob matched.

A `RowIds` identifies the simulations of one source. The source lists `n_listed` of them, each
perhaps with a label such as its tag, and `positions` has the indices of those that are not
excluded. `partners_by_label(a, b)` gives, for each of those in a, the index of the same simulation
in b or None. Its whole result is None if the two share no labels.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, is_whole, listing
from .globs import GlobMatch
from .label_numbers import main_numbers, number_columns
from .row_ids import RowIds, partners_by_label
from .sources import Source

# A message calls a simulation "row 7" or "row 7 (pk_007.txt)", and the user may copy that.
_NAME_IN_MESSAGE = re.compile(r"row (\d+)(?: \(.*\))?")


@dataclass(frozen=True)
class Exclusions:
    """The simulations to leave out.

    Attributes
    ----------
    rows
        Their rows in the whole set, counted from 0.
    files
        The ends of their files' paths.
    seeds
        The numbers in their files' names. These are not applied to a table, since which of its
        rows they stand for depends on the set that it is paired with.
    option
        The option in which a message tells the user to name a simulation.
    """

    rows: frozenset[int] = frozenset()
    files: tuple[str, ...] = ()
    seeds: frozenset[int] = frozenset()
    option: str = "exclude_sims"

    @classmethod
    def parse(cls, option: Any) -> "Exclusions":
        """Interpret the option `exclude_sims`: a row or a file, or a list of those."""
        rows = set()
        files = []
        for entry in as_entries(option):
            match = _NAME_IN_MESSAGE.fullmatch(entry) if isinstance(entry, str) else None
            if match:
                entry = int(match[1])
            if isinstance(entry, str | Path):
                files.append(str(entry))
            elif is_whole(entry) and entry >= 0:
                rows.add(int(entry))
            else:
                raise InputError(
                    f"exclude_sims takes rows, counted from 0, or files; got {entry!r}."
                )
        return cls(frozenset(rows), tuple(files))

    def applied_to(self, ids: RowIds, files: Sequence[Sequence[Path]] = ()) -> RowIds:
        """Return the identifiers of the simulations that stay, from those of a whole set.

        `files` has, for each simulation, its file in each glob.
        """
        n_listed = ids.n_listed
        rows_past_end = [row for row in self.rows if row >= n_listed]
        if rows_past_end:
            raise InputError(
                f"exclude_sims has row {min(rows_past_end)}, and there are {n_listed}, counted "
                "from 0. Correct it."
            )
        excluded_rows = set(self.rows)
        for name in self.files:
            excluded_rows.add(_row_of_file(name, files))
        if self.seeds and ids.are_files:
            excluded_rows |= {
                row for row, seed in enumerate(seed_numbers(ids)) if seed in self.seeds
            }
        if len(excluded_rows) == n_listed:
            raise InputError(f"{ids.origin}: {self.option} leaves none. Exclude fewer.")
        return replace(ids, positions=[row for row in range(n_listed) if row not in excluded_rows])


def as_entries(option: Any) -> list[Any]:
    """Return the entries of the option `exclude_sims`, which may be a list, one entry or None."""
    if option is None:
        return []
    is_list = hasattr(option, "__iter__") and not (isinstance(option, str) or is_whole(option))
    return list(option) if is_list else [option]


def _row_of_file(name: str, files: Sequence[Sequence[Path]]) -> int:
    """Return the one simulation that has a file whose path ends with `name`, or refuse the name."""
    ending = Path(name).parts
    rows = []
    for row, paths in enumerate(files):
        if any(p.parts[-len(ending) :] == ending or p.absolute().parts == ending for p in paths):
            rows.append(row)
    if len(rows) == 1:
        return rows[0]
    if rows:
        cure = "Give more of its path"
    else:
        example = f", such as {Path(*files[0][0].parts[-2:])}" if files and files[0] else ""
        cure = f"Give its row, or the end of its path{example}"
    raise InputError(f"exclude_sims has {name}, which names {len(rows)} of the files. {cure}.")


def seed_numbers(ids: RowIds) -> Sequence[int]:
    """Return the number in the label of each listed row, or the rows' indices if there is none."""
    return main_numbers(ids.labels or ()) or range(ids.n_listed)


def leaves(source: Source) -> Iterator[Source]:
    """Yield the sources within a join, at any depth, that are no join. Any other yields itself."""
    if not source.parts:
        yield source
    for part in source.parts:
        yield from leaves(part)


def paired_files(
    globs: Mapping[Source, list[GlobMatch]], excluded: Exclusions
) -> tuple[RowIds, dict[Source, list[Path]]]:
    """Pair the files of several globs by their tags, and refuse a glob that lacks a simulation.

    Returns
    -------
    ids
        The identifiers of the simulations that are not excluded.
    files
        For each glob, the file of each of those simulations.
    """
    first = next(iter(globs))
    first_ids = RowIds.from_tags(str(first), [match.tag for match in globs[first]])
    if len(globs) == 1:
        paths = [match.path for match in globs[first]]
        ids = excluded.applied_to(first_ids, [[path] for path in paths])
        return ids, {first: [paths[row] for row in ids.positions]}

    by_tag = {
        source: _paths_by_tag(source, matches, first_ids) for source, matches in globs.items()
    }
    tags = list(dict.fromkeys(tag for path_of in by_tag.values() for tag in path_of))
    files_of_mocks = []
    for tag in tags:
        files_of_mocks.append([path_of[tag] for path_of in by_tag.values() if tag in path_of])
    ids = excluded.applied_to(RowIds.from_tags(str(first), tags), files_of_mocks)

    files = {}
    for source, path_of in by_tag.items():
        missing_rows = [row for row in ids.positions if tags[row] not in path_of]
        if missing_rows:
            missing_tags = listing((tags[row] for row in missing_rows), 6)
            example = files_of_mocks[missing_rows[0]][0]
            raise InputError(
                f"{source} has no file for the mocks {missing_tags}, as for {example}. Parts are "
                "paired by what their wildcards match: add the file, or name the other in "
                f"{excluded.option}."
            )
        files[source] = [path_of[tags[row]] for row in ids.positions]
    return ids, files


def paired_rows(
    table_ids: RowIds, earlier_parts: Sequence[RowIds], globs: Mapping[Source, list[GlobMatch]]
) -> RowIds:
    """Return the identifiers of a table's rows, in the order of the earlier parts of a join.

    The first part that shares labels with the table decides. If none does, the rows are paired by
    position, for which the files of the join's `globs` must be numbered without a gap.
    """
    for part in earlier_parts:
        partners = partners_by_label(part, table_ids)
        if partners is None:
            continue
        rows = [partner for partner in partners if partner is not None]
        if len(rows) < len(part):
            missing = [part.label(row) for row, partner in enumerate(partners) if partner is None]
            noun = "mocks" if part.has_names else "rows"
            raise InputError(
                f"{table_ids.origin} has no row for the {noun} {listing(missing, 6)} of "
                f"{part.origin}. Parts are paired by their labels: give them the same ones."
            )
        return table_ids.subset(rows)
    for source, matches in globs.items():
        _require_consecutive(source, matches)
    return table_ids.subset(earlier_parts[0].positions)


def _require_consecutive(source: Source, matches: list[GlobMatch]) -> None:
    """Refuse the files of a glob, unless they are numbered from 0 or 1 without a gap."""
    columns = number_columns([match.tag for match in matches])
    first_wrong_row = 0
    if len(columns) == 1 and columns[0][0] <= 1:
        numbers = columns[0]
        wrong_rows = [row for row, number in enumerate(numbers) if number != numbers[0] + row]
        if not wrong_rows:
            return
        first_wrong_row = wrong_rows[0]
    raise InputError(
        f"{source}: to be paired with a table's rows, the files must be numbered from 0 or 1 "
        f"without a gap, and {matches[first_wrong_row].path} is not next. Add what is missing, or "
        "use a glob for each part."
    )


def _paths_by_tag(source: Source, matches: list[GlobMatch], first_ids: RowIds) -> dict[str, Path]:
    """Return a glob's files under the tags of their partners in the first glob of a join.

    A file that has no partner keeps its own tag. Files that share a tag are refused.
    """
    tags = [match.tag for match in matches]
    commonest_tag, n_files = Counter(tags).most_common(1)[0]
    if n_files > 1:
        paths = listing((match.path for match in matches if match.tag == commonest_tag), 3)
        raise InputError(f"{source}: {paths} are all mock {commonest_tag}. Narrow the glob.")
    partners = partners_by_label(RowIds.from_tags(str(source), tags), first_ids)
    for row, partner in enumerate(partners or ()):
        if partner is not None:
            tags[row] = first_ids.label(partner)
    return {tag: match.path for tag, match in zip(tags, matches, strict=True)}
