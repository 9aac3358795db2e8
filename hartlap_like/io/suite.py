"""A suite of simulations at different parameters, from which an emulator learns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, blaming, listing, one_of, real_number, whole_number
from ..stats.screening import require_distinct, require_sound
from . import suspicions
from .dataset import Dataset
from .loading import Loader
from .nodes import NodeTable
from .pairing import Exclusions
from .selection import NOISES

_FIELDS = ("params", "vectors", "noise", "log", "exclude_sims")
_OF_NODES = ("n_sims", "exclude_sims")  # options that apply to them, if they give the covariance
_REFUSED = {
    "window": "its nodes are in the data's bins",
    "projection": "it compresses the data itself",
}


@dataclass(frozen=True, eq=False)
class Suite:
    """The kept bins of each node in `vectors`, with its parameters in the same row of `table`.

    Attributes:
        dataset: the data, with their covariance unless the suite is to give that.
        noise: a node's variance over the data's.
        log: all vectors are logarithms, those of the data set included.
    """

    dataset: Dataset
    table: NodeTable
    vectors: Array
    noise: float
    log: bool
    name_of: Callable[[int], str]

    @property
    def is_alone(self) -> bool:
        """Whether its own scatter gives the covariance."""
        return self.dataset.simulations is None and self.dataset.given_covariance is None

    def at(self, rows: Indices) -> "Suite":
        """Some of the nodes."""
        name_of = partial(_name, self.name_of, rows)
        return replace(self, table=self.table.at(rows), vectors=self.vectors[rows], name_of=name_of)


def read_suite(option: Any, options: Mapping[str, Any]) -> tuple[Loader, Suite]:
    """That of `model: {emulator: option}`, among the likelihood's other options."""
    given = {name: value for name, value in options.items() if value is not None}
    alone = given.keys().isdisjoint(NOISES)
    with blaming("emulator"):
        fields = _fields(option)
        noise, log = real_number("noise", fields.get("noise", 1)), fields.get("log", False)
        _require_consistent(given, noise, log, alone=alone)
        own = {name: given.pop(name) for name in _OF_NODES if alone and name in given}
        if "exclude_sims" in own and "exclude_sims" in fields:
            raise InputError("exclude_sims is given twice. Keep one.")
    loader, excluded = Loader(given), (own | fields).get("exclude_sims")
    dataset = loader.dataset(needs_noise=False)
    table = NodeTable.read(fields["params"], loader.folder)
    vectors = loader.ensemble("vectors", fields["vectors"], excluded)
    left_out = Exclusions.parse(excluded)
    table = table.at(table.rows_of(vectors, len(left_out.rows) + len(left_out.files)))
    suite = Suite(dataset, table, dataset.reduction.cut(vectors.values), noise, log, vectors.name)
    if "n_sims" in own:
        if (count := whole_number("n_sims", own["n_sims"])) > len(table):
            raise InputError(f"n_sims is {count}, but the suite has {len(table)} nodes. Lower it.")
        suite = suite.at(np.arange(count))
    bins = dataset.reduction.bins
    with blaming("vectors"):
        require_sound(suite.vectors, bins, suite.name_of, "exclude_sims", noisy=noise > 0)
        if noise:
            require_distinct(suite.vectors, suite.name_of)
    suite = _in_logarithms(suite) if log else suite
    suspicions.of_simulations(suite.vectors, suite.dataset.data, bins, suite.name_of)
    return loader, suite


def _fields(option: Any) -> dict[str, Any]:
    if not isinstance(option, Mapping) or any(option.get(name) is None for name in _FIELDS[:2]):
        raise InputError("write it as {params: source, vectors: source, noise: 1, log: false}.")
    return {one_of("field", name, _FIELDS): v for name, v in option.items() if v is not None}


def _require_consistent(given: Mapping[str, Any], noise: float, log: Any, *, alone: bool) -> None:
    if log not in (True, False):
        raise InputError(f"log must be true or false; got {log!r}.")
    for name in given.keys() & _REFUSED:
        raise InputError(f"it takes no {name}, since {_REFUSED[name]}. Remove {name}.")
    if alone and (noise != 1 or given.get("covariance_scale", 1) != 1):
        raise InputError(
            "the suite gives the covariance only if its nodes are as noisy as the data, with noise "
            "and covariance_scale at 1. Give `simulations` at one point, or a `covariance`."
        )
    if log and (others := [n for n in given if n.endswith(("covariance", "known_mean"))]):
        raise InputError(
            f"with log, {listing(others)} would have to be that of the logarithms. Take those of "
            "all the input yourself, and remove log."
        )


def _in_logarithms(suite: Suite) -> Suite:
    dataset, reduction = suite.dataset, suite.dataset.reduction

    def log_of(what: str, kept: Array, name_of: Callable[[int], str] | None = None) -> Array:
        for *row, column in np.argwhere(kept <= 0)[:1]:
            raise InputError(
                f"{what}: {f'{name_of(row[0])}, ' if name_of else ''}bin {reduction.bins[column]} "
                f"is {kept[*row, column]:g}, which has no logarithm. Cut the bin, "
                f"{'name the simulation in exclude_sims, ' * bool(name_of)}or remove log."
            )
        return np.log(kept)

    vectors, data = (
        log_of("vectors", suite.vectors, suite.name_of),
        np.full(reduction.length, np.nan),
    )
    data[reduction.keep] = log_of("data", dataset.data)
    if dataset.simulations is not None:
        simulations = log_of("simulations", dataset.simulations, dataset.name_of)
        if dataset.data_is_mean:
            data[reduction.keep] = simulations.mean(axis=0)
        dataset = replace(dataset, simulations=simulations)
    return replace(suite, dataset=replace(dataset, full_data=data), vectors=vectors)


def _name(name_of: Callable[[int], str], rows: Indices, row: int) -> str:
    return name_of(int(rows[row]))
