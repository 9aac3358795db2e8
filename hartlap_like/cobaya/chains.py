"""A run's chain files, and getdist's samples of them."""

import io
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import getdist
import numpy as np
from cobaya.input import get_info_path, split_prefix
from getdist.yaml_tools import yaml_load_file  # which imports none of the run's classes

from ..arrays import Array
from ..errors import InputError, is_number
from ..stats.weights import effective_sample_size
from .describing import column_names, samples_for

_MCMC_BURN_IN = 0.3
_FEWEST_ROWS = 50  # for getdist's densities
_ROWS_FOR_EFFICIENCY = 50_000


@dataclass(frozen=True, eq=False)
class ChainFiles:
    """The rows of each file, of which the fraction `burn_in` is to go."""

    root: str
    prefix: str
    columns: list[str]
    tables: list[Array]
    burn_in: float

    @classmethod
    def read(cls, root: str, burn_in: float | None = None) -> "ChainFiles":
        """By default, burn-in goes only where Cobaya's mcmc has left it in.

        A running chain may be read: a line half written is left out.
        """
        if burn_in is not None and not (is_number(burn_in) and 0 <= burn_in < 1):
            raise InputError(f"--burn-in must be a fraction from 0 to below 1; got {burn_in}.")
        prefix = prefix_of(root)
        files = chain_files(prefix)
        if not files and updated_input(prefix) is None:
            raise InputError(
                f"no chain can be read at the root {root}. Give a run's `output`, without .1.txt."
            )
        if burn_in is None:
            burn_in = _MCMC_BURN_IN if _holds_burn_in(prefix) else 0.0
        tables = [table for file in files if len(table := read_rows(file))]
        if (rows := sum(map(len, tables))) * (1 - burn_in) < _FEWEST_ROWS:
            raise InputError(
                f"the chain {root} has too few rows yet: {rows}. Wait until it has "
                f"{_FEWEST_ROWS} after burn-in, or resume it."
            )
        with open(files[0], encoding="utf-8") as file:
            header = file.readline()
        columns = _columns(header, prefix) if header.startswith("#") else []
        return cls(root, prefix, columns, tables, burn_in)

    def samples(self, tables: list[Array], burn_in: float = 0) -> Any:
        """getdist's samples of these rows, with the run's names, labels and ranges.

        Its own loadMCSamples reads whole files only, and keeps a pickle of them.
        """
        getdist.chains.print_load_details = False
        try:
            samples = described(self.prefix, burn_in)
            weights, minus_log_posts = ([table[:, i] for table in tables] for i in (0, 1))
            return samples.readChains([table[:, 2:] for table in tables], weights, minus_log_posts)
        except (OSError, ValueError, AttributeError, getdist.chains.WeightedSampleError) as error:
            raise InputError(
                f"no chain can be read at the root {self.root} ({error}). Keep its .updated.yaml "
                "beside it."
            ) from None

    def widths(self, names: list[str]) -> Array:
        """Of the parameters' priors; infinite if a bound is missing."""
        ranges = described(self.prefix).ranges
        ends = np.array([(ranges.getLower(name), ranges.getUpper(name)) for name in names], float)
        return np.nan_to_num(ends[:, 1] - ends[:, 0], nan=np.inf)

    def efficiency(self, names: list[str]) -> float:
        """The share of the rows' effective sample size that their autocorrelation leaves."""
        table = max(self.tables, key=len)
        rows = table[round(self.burn_in * len(table)) :][-_ROWS_FOR_EFFICIENCY:]
        weights, points = rows[:, 0], rows[:, [self.columns.index(name) for name in names]]
        samples = getdist.chains.WeightedSamples(samples=points, weights=weights)
        least = min(samples.getEffectiveSamples(index) for index in range(len(names)))
        return float(min(least / effective_sample_size(weights), 1))


def prefix_of(root: str) -> str:
    """The absolute root. One that names a folder ends in a slash, as getdist needs."""
    path = os.path.abspath(root)
    is_folder = root.endswith(("/", os.sep, "/.")) or (
        os.path.isdir(path) and not chain_files(path)
    )
    return path + os.sep * is_folder


def chain_files(prefix: str) -> list[str]:
    """Those of Cobaya, or of older codes."""
    if not os.path.isdir(os.path.dirname(prefix)):
        return []
    find = getdist.chains.chainFiles
    return (
        find(prefix, separator=".")
        if updated_input(prefix)
        else find(prefix) or find(prefix, separator=".")
    )


def updated_input(prefix: str, kind: str = "updated") -> Path | None:
    """The input that a run left beside its chain, if it is there."""
    path = Path(get_info_path(*split_prefix(prefix), kind=kind))
    return path if path.is_file() else None


def read_rows(file: str) -> Array:
    """The complete lines of a chain file."""
    text = Path(file).read_bytes()
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of no rows
            return np.loadtxt(io.BytesIO(text[: text.rfind(b"\n") + 1]), ndmin=2, encoding="utf-8")
    except ValueError as error:
        raise InputError(f"no chain can be read from {file} ({error}). Restore it.") from None


def described(prefix: str, burn_in: float = 0) -> Any:
    """getdist's samples, with a run's names and ranges but no rows yet."""
    settings, path = {"ignore_rows": burn_in}, updated_input(prefix)
    if path is None or os.path.exists(f"{prefix}.paramnames"):
        return getdist.MCSamples(prefix, settings=settings)
    return samples_for(yaml_load_file(str(path)), settings)


def _columns(header: str, prefix: str) -> list[str]:
    """The header's names, of which those of likelihoods and priors may hold spaces."""
    path, header = updated_input(prefix), header[1:]
    names = column_names(yaml_load_file(str(path))) if path else []
    spaced = sorted((re.escape(name) for name in names if " " in name), key=len, reverse=True)
    return re.findall("|".join([*(rf"{name}(?!\S)" for name in spaced), r"\S+"]), header)


def _holds_burn_in(prefix: str) -> bool:
    """Whether a chain came from Cobaya's mcmc, and no `post` run has skipped its start."""
    info: dict[str, Any] = {}
    for path in filter(None, (updated_input(prefix, kind) for kind in ("updated", "input"))):
        info |= yaml_load_file(str(path)) or {}
    return "mcmc" in (info.get("sampler") or {}) and not (info.get("post") or {}).get("skip")
