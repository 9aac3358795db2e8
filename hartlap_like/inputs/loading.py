"""From the likelihood's options to a checked `Dataset`."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, blaming, positive_number, whole_number
from ..stats.covariance import Covariance, checked_covariance
from ..stats.noise import checked_extra
from ..stats.screening import require_distinct, require_finite, wildest_value
from . import cuts
from .dataset import Dataset
from .ensembles import Ensemble, read_ensemble
from .limits import require_bins, require_memory, require_simulations
from .matrices import read_covariance
from .sources import Source, Vector, memory_guard

log = logging.getLogger("hartlap_like")

OPTIONS = (
    *("path", "data", "x", "simulations", "covariance", "n_sims"),
    *("x_range", "bin_range", "mask", "blocks", "projection"),
    *("covariance_scale", "known_mean", "resampling", "extra_covariance"),
)


class Loader:
    """Reads the sources among the `OPTIONS`, which all start from `path`."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = {name: value for name, value in options.items() if value is not None}
        self.folder = Path(str(self.options.get("path", ""))).expanduser()

    def dataset(self) -> Dataset:
        """Read and cut everything."""
        self._require_consistent_options()
        options = self.options
        n_sims = whole_number("n_sims", options["n_sims"]) if "n_sims" in options else None
        x = self._source("x").read_vector() if "x" in options else None
        from_mean = isinstance(options["data"], str) and options["data"] == "mean"
        data = None if from_mean else self._source("data").read_vector()
        ensemble = self._ensemble(data, x, n_sims) if "simulations" in options else None
        if data is not None:
            layout = data
        elif ensemble is not None:
            layout = Vector(ensemble.values[0], ensemble.n_blocks)
        else:
            raise InputError("data: mean needs simulations. Give the data vector instead.")
        if ensemble is not None and layout.n_blocks == 1:
            layout = replace(layout, n_blocks=ensemble.n_blocks)

        full_x = None if x is None else self._repeated(x, layout)
        reduction = self._reduction(layout, full_x)
        if ensemble is not None:
            n_sims = self._count(ensemble, n_sims)
        for name, values in (("x", full_x), ("data", None if from_mean else layout.values)):
            if values is not None:
                with blaming(str(self._source(name))):
                    require_finite(reduction.cut(values), reduction.keep)

        scale = positive_number("covariance_scale", options.get("covariance_scale", 1))
        origin = str(self._source("covariance" if ensemble is None else "simulations"))
        dataset = Dataset(
            full_x,
            layout.values,
            reduction,
            blocks=_blocks(layout, full_x),
            scale=scale,
            data_is_mean=from_mean,
            origin=origin,
        )
        if "extra_covariance" in options:
            dataset = replace(dataset, extra=self._extra(reduction, layout.labels))
        if ensemble is not None:
            return self._with_simulations(dataset, ensemble, n_sims)
        source = self._source("covariance")
        covariance = load_covariance(source, reduction, n_sims, layout.labels)
        return replace(dataset, given_covariance=covariance)

    def vector(self, name: str, option: Any, reduction: cuts.Reduction) -> Array:
        """Read a source that has the data's full length and is finite in the bins kept."""
        source = Source.parse(name, option, self.folder)
        values = _of_length(source, reduction.length)
        with blaming(str(source)):
            require_finite(reduction.cut(values), reduction.keep)
        return values

    def _source(self, name: str) -> Source:
        return Source.parse(name, self.options[name], self.folder)

    def _require_consistent_options(self) -> None:
        options = self.options
        if "data" not in options:
            raise InputError("data is missing. Give a source, or `mean` for the simulations' mean.")
        if ("simulations" in options) == ("covariance" in options):
            raise InputError("give exactly one of simulations and covariance.")
        if "x_range" in options and "x" not in options:
            raise InputError("x_range needs x. Give x, or cut with bin_range or mask.")
        if "covariance" in options and "resampling" in options:
            raise InputError("resampling describes simulations. With a covariance, remove it.")
        if "covariance" in options and "known_mean" in options:
            raise InputError(
                "known_mean describes simulations. For a covariance taken about a known mean, "
                "remove it and add 1 to n_sims."
            )

    def _ensemble(self, data: Vector | None, x: Vector | None, n_sims: int | None) -> Ensemble:
        source = self._source("simulations")
        x_columns = (x and self._source("x").columns) or (0,)
        ensemble = read_ensemble(
            source,
            n_bins=None if data is None else len(data.values),
            x=None if x is None else x.values,
            x_column=x_columns[0],
            most=None if self.options.get("resampling") == "jackknife" else n_sims,
        )
        n, length = ensemble.values.shape
        with blaming(str(source)):
            if data is not None and length != len(data.values):
                raise InputError(
                    f"there are {n} simulations of length {length}, and the data have length "
                    f"{len(data.values)}. Check `columns`, and that no file is truncated."
                )
            require_simulations(n)
            require_bins(length)
        return ensemble

    def _count(self, ensemble: Ensemble, n_sims: int | None) -> int:
        available = len(ensemble.values)
        if n_sims is None:
            n_sims = available
        with blaming(str(self._source("simulations"))):
            if n_sims > available:
                raise InputError(
                    f"n_sims is {n_sims}, but there are only {available}. Lower or remove n_sims."
                )
            if n_sims < available and self.options.get("resampling") == "jackknife":
                raise InputError(
                    f"a jackknife needs all of its {available} vectors, and n_sims is {n_sims}. "
                    "Remove n_sims."
                )
        return n_sims

    def _repeated(self, x: Vector, layout: Vector) -> Array:
        length = len(layout.values)
        if len(x.values) not in (length, length / layout.n_blocks):
            raise _wrong_length(self._source("x"), len(x.values), length)
        values = np.tile(x.values, length // len(x.values))
        values.flags.writeable = False  # users' models receive it
        return values

    def _reduction(self, layout: Vector, x: Array | None) -> cuts.Reduction:
        options, length = self.options, len(layout.values)
        passes = {}
        if "blocks" in options:
            passes["blocks"] = cuts.by_blocks(options["blocks"], layout.labels)
        if "bin_range" in options:
            passes["bin_range"] = cuts.by_bin_range(options["bin_range"], length)
        if "mask" in options:
            passes["mask"] = cuts.by_mask(_of_length(self._source("mask"), length))
        if "x_range" in options and x is not None:
            if layout.labels is not None:
                chosen = passes.get("blocks", np.ones(length, dtype=bool))
                block_of = cuts.blocks_by_statistic(layout.labels, chosen)
            else:
                block_of = _blocks(layout, x)
            passes["x_range"] = cuts.by_x_range(options["x_range"], x, block_of)
        keep = cuts.combine(passes, length)
        projection = self._projection(keep) if "projection" in options else None
        return cuts.Reduction(length, keep, projection)

    def _projection(self, keep: Indices) -> Array:
        source = self._source("projection")
        with blaming(str(source)):
            weights = source.read_array(memory_guard)
            if weights.shape in ((len(keep),), (1, len(keep))):
                weights = weights.reshape(-1, 1)
            if weights.ndim != 2 or not len(weights) == len(keep) >= weights.shape[1]:
                raise InputError(
                    f"it has shape {weights.shape}. It needs one row for each of the {len(keep)} "
                    "bins that the cuts keep, and one column a summary. Make it again if the cuts "
                    "have changed."
                )
            require_finite(weights.T, keep, lambda column: f"column {column}")
        return weights

    def _extra(self, reduction: cuts.Reduction, labels: tuple[str, ...] | None) -> Array:
        source = self._source("extra_covariance")
        matrix = _cut_matrix(source, reduction, labels, variances=True)
        with blaming(str(source)):
            return checked_extra(matrix, reduction.keep)

    def _with_simulations(self, dataset: Dataset, ensemble: Ensemble, n: int | None) -> Dataset:
        reduction = dataset.reduction
        with blaming(str(self._source("simulations"))):
            ensemble = ensemble.oriented(None if dataset.data_is_mean else dataset.full_data)
            values = ensemble.values[:n]
            if len(values) < 2:
                raise InputError("one simulation gives no covariance. Add simulations.")
            size = len(values) * (len(reduction.keep) + reduction.n_out) + 3 * reduction.n_out**2
            require_memory(size, f"the covariance of {len(values):,} simulations")
            kept = reduction.cut(values)
            require_finite(kept, reduction.keep, ensemble.name)
            require_distinct(kept, ensemble.name)
        full_data = values.mean(axis=0) if dataset.data_is_mean else dataset.full_data
        _warn_of_oddities(kept, reduction.cut(full_data), reduction.keep, ensemble.name)
        known_mean = self.options.get("known_mean")
        if known_mean is not None:
            known_mean = reduction.cut(self.vector("known_mean", known_mean, reduction))
        return replace(
            dataset,
            full_data=full_data,
            simulations=kept,
            known_mean=known_mean,
            resampling=self.options.get("resampling"),
            name_of=ensemble.name,
        )


def _blocks(layout: Vector, x: Array | None) -> Indices:
    """Number each bin's block: by its name, by its column, or else by where x starts again."""
    length = len(layout.values)
    if layout.labels is not None:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(layout.labels))}
        return np.array([numbers[label] for label in layout.labels])
    if layout.n_blocks > 1 or x is None:
        return np.arange(length) // (length // layout.n_blocks)
    return cuts.blocks_by_restart(x)


def load_covariance(
    source: Source,
    reduction: cuts.Reduction,
    n_sims: int | None,
    labels: tuple[str, ...] | None = None,
) -> Covariance:
    """Read a full-length covariance and cut it. `labels` are those of the data's bins."""
    matrix = _cut_matrix(source, reduction, labels)
    with blaming(str(source)):
        return checked_covariance(matrix, n_sims, reduction.keep)


def _cut_matrix(
    source: Source,
    reduction: cuts.Reduction,
    labels: tuple[str, ...] | None,
    *,
    variances: bool = False,
) -> Array:
    table = read_covariance(source, reduction.length, variances=variances)
    if labels and table.labels and labels != table.labels:
        raise InputError(
            f"{source}: its blocks are not the data's, in the same order. Use matching files."
        )
    return reduction.cut(reduction.cut(table.values).T).T


def _warn_of_oddities(
    simulations: Array, data: Array, bins: Indices, name: Callable[[int], str]
) -> None:
    for row in np.flatnonzero((simulations == data).all(axis=1))[:1]:
        log.warning(
            "The data are also among the simulations, as %s. The corrections take the two as "
            "independent: leave that simulation out.",
            name(int(row)),
        )
    if wild := wildest_value(simulations):
        log.warning(
            "Simulation %s is %.3g sigma from the others in bin %d, and inflates the covariance. "
            "Is it a simulation, and sound? `hartlap-like check` lists all outliers.",
            *(name(wild[0]), wild[2], bins[wild[1]]),
        )


def _of_length(source: Source, length: int) -> Array:
    values = source.read_vector().values
    if len(values) != length:
        raise _wrong_length(source, len(values), length)
    return values


def _wrong_length(source: Source, found: int, length: int) -> InputError:
    return InputError(
        f"{source}: it has length {found}, and the data have length {length}. Give every source "
        "at its full length, before any cut."
    )
