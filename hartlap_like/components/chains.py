"""A run's chain files, and what getdist says about them."""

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
from ..errors import InputError, is_number, one_of
from ..stats.forecast import ONE_SIGMA
from .describing import column_names, samples_for

_MCMC_BURN_IN = 0.3
_FEWEST_ROWS = 50  # for getdist's densities
_ROWS_FOR_EFFICIENCY = 50_000
_FEWEST_EFFECTIVE = 1000  # gives areas to about 5%
_HEAVIEST_TAIL = 0.5  # beyond it, importance weights have no finite variance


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
        """The share of their worth that the rows keep in spite of their autocorrelation."""
        table = max(self.tables, key=len)
        rows = table[round(self.burn_in * len(table)) :][-_ROWS_FOR_EFFICIENCY:]
        weights, points = rows[:, 0], rows[:, [self.columns.index(name) for name in names]]
        samples = getdist.chains.WeightedSamples(samples=points, weights=weights)
        least = min(samples.getEffectiveSamples(index) for index in range(len(names)))
        return float(min(least * (weights @ weights) / weights.sum() ** 2, 1))


@dataclass(frozen=True, eq=False)
class Chain:
    """A chain's samples, after dropping the fraction `burn_in` of each file."""

    root: str
    samples: Any
    burn_in: float
    temperature: float = 1.0

    @classmethod
    def load(cls, root: str, burn_in: float | None = None) -> "Chain":
        """A tempered chain is cooled."""
        files = ChainFiles.read(root, burn_in)
        samples = files.samples(files.tables, files.burn_in)
        if not samples.getParamNames().getRunningNames():
            raise InputError(
                f"no parameter varies in the chain {root}. Use a sampler such as Emcee."
            )
        if (temperature := samples.properties.float("temperature", 1)) != 1:
            samples.cool()
        return cls(root, samples, files.burn_in, temperature)

    @property
    def sampled(self) -> list[str]:
        """The names of the sampled parameters."""
        return self.samples.getParamNames().getRunningNames()

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """Of one parameter, sampled or derived."""
        names = self.samples.getParamNames().list()
        if name not in names and (value := self.samples.ranges.getLower(name)) is not None:
            state = "not finite" if np.isnan(value) else f"{value:g}"
            raise InputError(
                f"{name} is {state} in all {self.samples.numrows} rows of the chain {self.root}. "
                "Leave it out of --params."
            )
        one_of(f"parameter of {self.root}:", name, names)
        if bad := np.count_nonzero(~np.isfinite(self.samples[name])):
            raise InputError(
                f"{name} is not finite in {bad} of the {self.samples.numrows} rows of the chain "
                f"{self.root}. Leave it out of --params, or repair its definition."
            )
        return float(self.samples.mean(name)), float(self.samples.std(name))

    def effective_samples(self) -> float:
        """The fewest of any sampled parameter, allowing for correlation and for weights."""
        return float(min(self.samples.getEffectiveSamples(name) for name in self.sampled))

    def areas(self, first: str, second: str) -> tuple[float, float]:
        """The areas inside the 68.27% and 95% contours of two parameters."""
        density = self._density(first, second)
        x, y = (np.linspace(axis[0], axis[-1], 801) for axis in (density.x, density.y))
        fine = density((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, grid=True)
        cell = (x[1] - x[0]) * (y[1] - y[0])
        inner, outer = density.getContourLevels([ONE_SIGMA, 0.95])
        return float(cell * np.sum(fine > inner)), float(cell * np.sum(fine > outer))

    def doubt(self) -> str | None:
        """Why the chain's numbers should not be trusted, if there is a reason."""
        ess = self.effective_samples()
        if ess < _FEWEST_EFFECTIVE:
            return (
                f"its effective sample size, {ess:.0f}, is too small to trust (under "
                f"{_FEWEST_EFFECTIVE}). Run it longer, or sample it directly if it was reweighted."
            )
        weights = np.sort(self.samples.weights)
        tail = weights[-int(3 * np.sqrt(len(weights))) :]
        reweighted = np.any(weights != np.round(weights))
        if reweighted and np.mean(np.log(tail / tail[0])) > _HEAVIEST_TAIL:  # Hill's estimator
            return (
                f"a few samples carry its tails, so its effective sample size, {ess:.0f}, is too "
                "small to trust and its contours are too tight. Sample this posterior directly."
            )
        return None

    def _density(self, first: str, second: str) -> Any:
        """getdist's density of the pair, sheared to be uncorrelated where no prior edge forbids.

        A shear keeps areas, and getdist's smoothing would inflate those of thin contours.
        """
        density = self.samples.get2DDensity(first, second)
        for fixed, sheared in ((first, second), (second, first)):
            if not self.samples.paramNames.parWithName(sheared).has_limits:
                covariance = self.samples.cov([fixed, sheared])
                x = self.samples[fixed]
                y = self.samples[sheared] - covariance[0, 1] / covariance[0, 0] * x
                ranges = self.samples.ranges
                return getdist.MCSamples(
                    samples=np.column_stack([x, y]),
                    weights=self.samples.weights,
                    names=["x", "y"],
                    ranges={"x": (ranges.getLower(fixed), ranges.getUpper(fixed))},
                    sampler=self.samples.sampler,
                ).get2DDensity("x", "y")
        return density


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
