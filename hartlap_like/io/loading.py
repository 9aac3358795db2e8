"""Turn the options of a likelihood into a checked `Dataset`.

Most options are sources: files, globs or numbers in memory. A join is a source that puts several
others, its parts, end to end. Every source is given at its full length, before the cuts choose the
bins to keep. The layout is a `Vector` of the data's length which says what is known of the bins:
their blocks (such as multipoles), labels and units. Every other source is put in its order. x is
the coordinate of each bin, such as k or an angle.

A vector's `identity` is what a survey's file says of each bin. A *window* is a matrix that takes a
model from its own points to the bins. A *projection* turns the kept bins into a few linear
combinations. An *ensemble* is a table of simulations, one in each row. Functions called `report_*`
only warn the user.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..axes import Axis
from ..errors import InputError, error_prefix, positive_number, whole_number
from ..stats.covariance import RESAMPLINGS
from ..stats.noise import checked_extra
from ..stats.screening import require_finite
from . import cuts, suspicions
from .dataset import Dataset, missing_data_error
from .ensembles import SimulationEnsemble
from .layout import combine_layouts
from .limits import require_bins, require_simulations
from .mistaken_inverse import report_inverse_beside_sd, report_mistaken_inverse
from .mock_files import require_same_binning
from .options import NOISE_OPTIONS, require_consistent_options
from .pairing import Exclusions
from .projections import read_compression_header, read_projection
from .published import PublishedCovariance
from .selection import masks_of_cuts
from .simulation_sources import read_ensemble
from .simulations import with_screened_simulations
from .sources import Source
from .vectors import Vector
from .windows import MAX_POINTS, Window

OPTIONS = (
    "path",
    "data",
    "x",
    "simulations",
    "n_sims",
    "exclude_sims",
    "covariance",
    "inverse_covariance",
    "already_applied",
    "extra_covariance",
    "x_range",
    "bin_range",
    "mask",
    "blocks",
    "projection",
    "window",
    "model_x",
    "covariance_scale",
    "known_mean",
    "resampling",
    "n_regions",
)


class Loader:
    """The reader of a likelihood's sources.

    It first reads the data set. It remembers the layout and x, so that templates and further
    simulations can be matched to the data's bins afterwards.

    Attributes
    ----------
    options
        The `OPTIONS` that the user has given, without any that are None.
    folder
        The option `path`, from which relative paths start.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = {name: value for name, value in options.items() if value is not None}
        self.folder = Path(str(self.options.get("path", ""))).expanduser()
        self._layout: Vector | None = None
        self._x: Vector | None = None
        self._window: Window | None = None
        self._unprojected: tuple[Loader, Dataset] | None = None
        # This is the x of the first simulations whose files held one, and their option's name. Any
        # later simulations that have an x must agree with it.
        self._first_binning: tuple[Array, str] | None = None

    def read_dataset(self, *, needs_noise: bool = True, vectors: Any = None) -> Dataset:
        """Read, check and cut the data, and the simulations or matrix that describe their noise.

        Parameters
        ----------
        needs_noise
            Whether simulations, a covariance or its inverse must be among the options.
        vectors
            The source of an emulator's simulations, which gives the bins if nothing else does.
        """
        options = self.options
        require_consistent_options(options, needs_noise=needs_noise)
        n_sims = whole_number("n_sims", options["n_sims"]) if "n_sims" in options else None
        x_source = self._source("x") if "x" in options else None
        x = x_source.read_vector() if x_source else None
        self._x = x
        data = self._read_data(vectors)
        ensemble = self._read_own_simulations(data, n_sims) if "simulations" in options else None
        # The layout's values are the data, or else a placeholder until the mean replaces it.
        layout = combine_layouts(data, ensemble, x)
        self._layout = layout
        if x_source and x:
            x = self._align_x(x, x_source, layout)

        noise_option = next((name for name in NOISE_OPTIONS if name in options), "data")
        if noise_option in options:
            noise_source = self._source(noise_option)
        else:
            noise_source = self._parse("vectors", vectors)
        is_inverse = noise_option == "inverse_covariance"
        published = None
        if noise_option.endswith("covariance"):
            published = PublishedCovariance.read(noise_source, layout, inverse=is_inverse)
            layout = replace(layout, axis=layout.axis.with_fallback(published.axis))
            self._layout = layout

        reduction = self._read_reduction(layout, x, published if is_inverse else None)
        self._require_finite_option("x", x, reduction)
        self._require_finite_option("data", data, reduction)
        full_x = x.values if x else None
        if "window" in options:
            self._window = self._read_window(layout, reduction, full_x)
        dataset = Dataset(
            full_x,
            layout.values,
            reduction,
            layout=layout,
            window=self._window,
            covariance_scale=positive_number(
                "covariance_scale", options.get("covariance_scale", 1)
            ),
            data_is_mean=data is None and "data" in options,
            has_data="data" in options,
            origin=str(noise_source),
        )

        if ensemble is not None:
            dataset = self._with_simulations(dataset, ensemble, n_sims)
        elif published is not None:
            dataset = self._with_published(dataset, published, noise_source, n_sims)
        if "extra_covariance" in options:
            dataset = replace(dataset, cut_extra_covariance=self._read_extra_covariance(dataset))
        return dataset

    def read_template(self, name: str, option: Any, dataset: Dataset) -> Array:
        """Read a fixed vector of a model, which must be finite wherever it reaches a kept bin.

        It has the full length of the data, or with a window one value for each of the window's
        columns. The option may be "mean", for the simulations' mean. Messages call it `name`.
        """
        if self.is_simulations_mean(option):
            if dataset.full_mean is None or dataset.window:
                raise InputError(f"{name}: `mean` needs simulations, and no window. Give a source.")
            if dataset.resampling:
                raise InputError(
                    f"{name}: the mean of {dataset.resampling} vectors is the data, so it cannot "
                    "be part of their model. Give a source, such as the mean of independent mocks."
                )
            return np.asarray(self.without_compression(dataset).full_mean)
        if dataset.window is None:
            return self._read_like_data(name, option, dataset)

        source = self._parse(name, option)
        vector = source.read_vector(MAX_POINTS)
        with error_prefix(str(source)):
            values = dataset.window.axis.align(vector.values, vector.axis)
            if len(values) != dataset.window.n_points:
                raise InputError(
                    f"it has length {len(values)}, and the window has {dataset.window.n_points} "
                    "columns. With a window, a template has the model's length."
                )
            dataset.window.require_finite(values)
        return values

    def without_projection(self, dataset: Dataset) -> tuple["Loader", Dataset]:
        """Return a loader and a data set of the bins, which are read again if they are projected.

        That data set also has any simulations that `compress` set aside.
        """
        if dataset.reduction.projection is None:
            return self, dataset
        if self._unprojected is None:
            options = self.options | {"projection": None}
            compression = dataset.reduction.compression
            if compression and compression.n_aside and dataset.n_sims and "n_sims" in options:
                options["n_sims"] = dataset.n_sims + compression.n_aside
            loader = Loader(options)
            self._unprojected = (loader, loader.read_dataset())
        return self._unprojected

    def without_compression(self, dataset: Dataset) -> Dataset:
        """Return the data set as it was before any `compress`."""
        return self.without_projection(dataset)[1] if dataset.reduction.compression else dataset

    def read_simulations(self, role: str, option: Any, excluded: Exclusions) -> SimulationEnsemble:
        """Read further simulations of the data's bins, for the option called `role`."""
        return self._read_ensemble(self._parse(role, option), self._layout, None, excluded)

    def read_model_vectors(self, source: Source, excluded: Exclusions) -> SimulationEnsemble:
        """Read simulations of a model's prediction, which with a window has its own points."""
        source = self._parse(source.role, source)
        if self._window is None:
            return self._read_ensemble(source, self._layout, None, excluded)
        n_points = self._window.n_points
        ensemble = read_ensemble(
            source,
            data=Vector(np.zeros(n_points)),
            x=None if self._window.x is None else Vector(self._window.x),
            x_source=None,
            max_files=None,
            excluded=excluded,
        )
        if ensemble.values.shape[1] != n_points:
            raise InputError(
                f"{source}: they have length {ensemble.values.shape[1]}, and the window has "
                f"{n_points} columns. With a window, the vectors have the model's length."
            )
        return ensemble

    def is_simulations_mean(self, option: Any) -> bool:
        """Return whether a template stands for the simulations' mean, and for no file "mean"."""
        return _is_word_mean(option) and not (self.folder / option).is_file()

    def _source(self, name: str) -> Source:
        """Return the source of the option with this name."""
        return self._parse(name, self.options[name])

    def _parse(self, role: str, option: Any) -> Source:
        """Parse a source, and put the named parts of a join in the order that all joins share."""
        source = Source.parse(role, option, self.folder)
        if source.parts:
            for ordering_source in self._ordering_sources:
                source = source.in_order_of(ordering_source)
        return source.in_order_of_blocks(self._layout) if self._layout else source

    @cached_property
    def _ordering_sources(self) -> list[Source]:
        """The sources that set the order of a join's named parts. A later one overrides others."""
        names = [name for name in ("x", "simulations", "data") if name in self.options]
        return [Source.parse(name, self.options[name], self.folder) for name in names]

    def _read_data(self, vectors: Any) -> Vector | None:
        """Return the data, or None if the simulations' mean is to stand for them.

        Without data or simulations, it returns zeros as long as the covariance, or else as long as
        the emulator's `vectors`. Data without an `identity` or labels take those of x.
        """
        matrix_options = {"covariance", "inverse_covariance"} & self.options.keys()
        if "data" in self.options:
            if _is_word_mean(self.options["data"]):
                return None
            data = self._source("data").read_vector()
        elif matrix_options:
            name = matrix_options.pop()
            is_inverse = name != "covariance"
            published = PublishedCovariance.read(self._source(name), None, inverse=is_inverse)
            data = Vector(np.zeros(len(published.matrix)))
        elif "simulations" in self.options:
            return None
        elif vectors is not None:
            suite = self._read_ensemble(self._parse("vectors", vectors), None, None, Exclusions())
            data = replace(suite.layout, values=np.zeros(suite.values.shape[1]))
        else:
            raise missing_data_error()

        x = self._x
        if x and len(x.values) == len(data.values):
            axis = data.axis.with_fallback(Axis(x.axis.labels))
            return replace(data, identity=data.identity or x.identity, axis=axis)
        return data

    def _align_x(self, x: Vector, first_source: Source, layout: Vector) -> Vector:
        """Return x with one value for each of the data's bins. One block's x is repeated for all.

        x was read from `first_source` before the order of the blocks was known. If that order has
        moved the parts of a join, x is read again.
        """
        source = self._source("x")
        if source.names != first_source.names:
            x = source.read_vector()
        return _align_vector(x, source, layout, repeat=True)

    def _read_like_data(self, name: str, option: Any, dataset: Dataset) -> Array:
        """Read a full-length vector in the data's order and units, with finite kept bins."""
        source = self._parse(name, option)
        reduction = dataset.reduction
        assert dataset.layout is not None
        vector = _align_vector(source.read_vector(), source, dataset.layout)
        with error_prefix(str(source)):
            values = reduction.axis.align(vector.values, Axis(None, vector.axis.units))
            require_finite(reduction.cut(values), reduction.bin_names)
        return values

    def _require_finite_option(
        self, name: str, vector: Vector | None, reduction: cuts.Reduction
    ) -> None:
        """Refuse the vector of an option, if it was given and is not finite in a kept bin."""
        if vector is not None and name in self.options:
            with error_prefix(str(self._source(name))):
                require_finite(reduction.cut(vector.values), reduction.bin_names)

    def _read_own_simulations(self, data: Vector | None, n_sims: int | None) -> SimulationEnsemble:
        """Read the option `simulations`, without those in `exclude_sims`."""
        source = self._source("simulations")
        excluded = Exclusions.parse(self.options.get("exclude_sims"))
        # A jackknife is read whole, so that an n_sims below its size can be refused.
        is_jackknife = self.options.get("resampling") == "jackknife"
        return self._read_ensemble(source, data, None if is_jackknife else n_sims, excluded)

    def _read_without_exclusions(self) -> SimulationEnsemble:
        """Read all of the option `simulations`, whatever `exclude_sims` and `n_sims` say."""
        return self._read_ensemble(self._source("simulations"), self._layout, None, Exclusions())

    def _read_ensemble(
        self, source: Source, data: Vector | None, max_files: int | None, excluded: Exclusions
    ) -> SimulationEnsemble:
        """Read simulations, check their size and binning, and give them the data's order and units.

        Only the first `max_files` of a glob are read.
        """
        ensemble = read_ensemble(
            source,
            data=data,
            x=self._x,
            x_source=self._source("x") if self._x else None,
            max_files=max_files,
            excluded=excluded,
        )
        n_sims, n_bins = ensemble.values.shape
        with error_prefix(str(source)):
            if data is not None and n_bins != len(data.values):
                raise InputError(
                    f"there are {n_sims} simulations of length {n_bins}, and the data have length "
                    f"{len(data.values)}. Check `columns`, and that no file is truncated."
                )
            require_simulations(n_sims)
            require_bins(n_bins)
            if ensemble.x is not None:
                if self._first_binning is None:
                    self._first_binning = (ensemble.x, source.role)
                require_same_binning(ensemble.x, *self._first_binning)
            if data is not None:
                ensemble = ensemble.aligned_with(data)
        return ensemble

    def _read_reduction(
        self, layout: Vector, x: Vector | None, inverse: PublishedCovariance | None
    ) -> cuts.Reduction:
        """Return the bins that pass every cut, with the projection that follows, if there is one.

        An `inverse` covariance is one more cut: the bins in which it is zero are not kept.
        """
        masks = masks_of_cuts(self.options, layout, x)
        if "mask" in self.options:
            source = self._source("mask")
            marks = _align_vector(source.read_vector(), source, layout)
            masks["mask"] = cuts.mask_of_marks(marks.values)
        if inverse is not None:
            masks["inverse_covariance"] = inverse.is_covered
        keep = cuts.kept_indices(masks, len(layout.values))
        reduction = cuts.Reduction(
            len(layout.values), keep, block_names=layout.names, axis=layout.axis
        )
        if "projection" not in self.options:
            return reduction
        source = self._source("projection")
        weights = read_projection(source, keep, layout.axis)
        return replace(reduction, projection=weights, compression=read_compression_header(source))

    def _read_window(self, layout: Vector, reduction: cuts.Reduction, x: Array | None) -> Window:
        """Read the window, with the x at which the model is to be evaluated.

        That x is `model_x`, or else the one in the window's file, or else the data's if the window
        is square.
        """
        window = Window.read(self._source("window"), layout, reduction)
        if "model_x" in self.options:
            return window.with_x(self._source("model_x"))
        if window.x is None and window.n_points == reduction.full_length:
            return replace(window, x=x)
        return window

    def _read_extra_covariance(self, dataset: Dataset) -> Array:
        """Read and cut the known covariance that is added to the estimated one."""
        source = self._source("extra_covariance")
        matrix = PublishedCovariance.read(source, dataset.layout).cut(dataset.reduction)
        if dataset.simulations is not None:
            report_inverse_beside_sd(source, matrix, dataset.simulations.std(axis=0))
        with error_prefix(str(source)):
            return checked_extra(matrix, dataset.reduction.bin_names)

    def _with_published(
        self, dataset: Dataset, published: PublishedCovariance, source: Source, n_sims: int | None
    ) -> Dataset:
        """Return the data set with its noise described by a matrix from `n_sims` simulations."""
        already_applied = self.options.get("already_applied", "none")
        covariance = published.covariance(source, dataset.reduction, n_sims, already_applied)
        dataset = replace(dataset, input_covariance=covariance, is_joined=bool(source.parts))
        if dataset.reduction.projection is None and dataset.has_data:
            is_inverse = "inverse_covariance" in self.options
            report_mistaken_inverse(
                source, dataset.covariance, dataset.data, given_as_inverse=is_inverse
            )
        return dataset

    def _with_simulations(
        self, dataset: Dataset, ensemble: SimulationEnsemble, n_sims: int | None
    ) -> Dataset:
        """Return the data set with its noise described by the first `n_sims` simulations."""
        source = self._source("simulations")
        resampling = self.options.get("resampling")
        with error_prefix(str(source)):
            n_sims = _checked_n_sims(n_sims, len(ensemble.values), resampling)
        n_regions = self.options.get("n_regions")
        if n_regions is not None:
            n_regions = whole_number("n_regions", n_regions, 2)

        dataset = replace(dataset, resampling=resampling, n_regions=n_regions)
        # This refuses too few, non-finite or duplicate simulations, and warns of doubtful ones. It
        # also stores their mean, which becomes the data if none were measured.
        dataset = with_screened_simulations(
            dataset, ensemble.subset(slice(n_sims)), source, self._read_without_exclusions
        )
        if "known_mean" in self.options:
            known_mean = self._read_like_data("known_mean", self.options["known_mean"], dataset)
            dataset = replace(dataset, known_mean=dataset.reduction.cut(known_mean))
        if resampling in RESAMPLINGS:
            suspicions.report_resampling(resampling, n_regions)
        return dataset


def _align_vector(
    vector: Vector, source: Source, layout: Vector, *, repeat: bool = False
) -> Vector:
    """Return a source's vector in the order of the data's bins, and refuse another length.

    With `repeat`, the values of one block stand for those of every block.
    """
    with error_prefix(str(source)):
        vector = vector.in_order_of(layout, repeat=repeat)
        if len(vector.values) != len(layout.values):
            raise InputError(
                f"it has length {len(vector.values)}, and the data have length "
                f"{len(layout.values)}. Give every source at its full length, before any cut."
            )
    values = vector.values.view()
    values.flags.writeable = False  # Users' models receive x, and must not change it.
    return replace(vector, values=values)


def _checked_n_sims(n_sims: int | None, n_available: int, resampling: str | None) -> int:
    """Return the number of simulations to use: the option `n_sims`, or else all there are."""
    if n_sims is None:
        return n_available
    if n_sims > n_available:
        raise InputError(
            f"n_sims is {n_sims}, but there are only {n_available}. Lower or remove n_sims."
        )
    if n_sims < n_available and resampling == "jackknife":
        raise InputError(
            f"a jackknife needs all of its {n_available} vectors, and n_sims is {n_sims}. "
            "Remove n_sims."
        )
    return n_sims


def _is_word_mean(option: Any) -> bool:
    """Return whether an option, which may also be an array, is the word "mean"."""
    return isinstance(option, str) and option == "mean"
