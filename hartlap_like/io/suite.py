"""Read a suite: the simulations at different parameters from which an emulator learns.

A node is a point in parameter space, with one simulation or with several realisations. The field
`params` gives the parameters, and `vectors` the simulations. The data's covariance comes from the
likelihood's own options, or from the realisations, or else from the scatter of the nodes about the
emulator. An *uncut* vector is a simulation as it was read, before any window, cut or logarithm.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, error_prefix, listing, nonnegative_number, one_of, whole_number
from ..stats.screening import require_distinct, require_finite, require_no_failed_run
from . import suspicions
from .dataset import Dataset
from .limits import require_memory
from .loading import Loader
from .log_offsets import excess_offset, excess_offsets_of_nodes, with_scatter_of_data
from .node_exclusions import NodeExclusions, node_name
from .node_vectors import as_glob, read_node_vectors, report_ambiguous_axes
from .nodes import NodeTable
from .options import NOISE_OPTIONS
from .realisations import Realisations, rows_of_nodes
from .sources import Source

_FIELDS = ("params", "vectors", "noise", "log", "exclude_sims", "apply")
# These options of the likelihood apply to the nodes, if those give the covariance.
_NODE_OPTIONS = ("n_sims", "exclude_sims")
# Nodes are as noisy as the data if they have this share of its variance, as most of them do where
# only one has several realisations.
_AS_NOISY_AS_DATA = 0.95
# Realisations are as noisy as was assumed if some node's variance is within this factor of that.
_NOISE_TOLERANCE = 1.25
# Learning from n nodes of p bins holds this many arrays of (n, p), of (p, p) and of n numbers at
# once. The last are the terms of the regression. That is 1.3 to 1.8 times what numpy was measured
# to hold, which leaves room for LAPACK's work arrays.
_COPIES_OF_VECTORS = 8
_COPIES_OF_COVARIANCE = 7
_NUMBERS_PER_NODE = 1500


@dataclass(frozen=True, eq=False)
class Suite:
    """An emulator's training simulations, or nodes, with the data that they are to describe.

    Attributes
    ----------
    dataset
        The data, with their covariance unless the suite is to give that.
    table
        The parameters of each node.
    vectors
        The bins that the cuts keep, of shape (n_nodes, n_kept), in the order of the table's rows.
    uncut
        The same vectors as they were read, (n_nodes, n_uncut).
    relative_variance
        The variance of the noise in which nodes differ, divided by that of the data's. For one
        realisation at each, this is the field `noise`.
    is_log
        Whether all vectors are logarithms, including those of the data set.
    name_of
        A function from a node's row to what a message calls that node.
    exclusion_option
        The option in which a message tells the user to name a failed node.
    is_noise_stated
        Whether the user gave the field `noise`. If not, it is 1 / `covariance_scale`.
    realisations
        The realisations, if `vectors` are the means of several.
    lowering
        What was taken from the logarithms of nodes that are quieter than the data, in each bin.
    """

    dataset: Dataset
    table: NodeTable
    vectors: Array
    uncut: Array
    relative_variance: float
    is_log: bool
    name_of: Callable[[int], str]
    exclusion_option: str = "exclude_sims"
    is_noise_stated: bool = True
    realisations: Realisations | None = None
    lowering: Array | float = 0.0

    @property
    def has_own_covariance(self) -> bool:
        """Whether the data set has simulations or a matrix for its covariance."""
        return self.dataset.simulations is not None or self.dataset.input_covariance is not None

    @property
    def gives_covariance(self) -> bool:
        """Whether the scatter of the nodes about the emulator has to give the covariance."""
        return not self.has_own_covariance and self.realisations is None

    @cached_property
    def noise_source(self) -> Dataset:
        """The data set, with the realisations' scatter as its simulations if it has no others."""
        if self.has_own_covariance or self.realisations is None:
            return self.dataset
        simulations = self.realisations.independent_rows
        scale = 1 / self.realisations.noise
        return replace(self.dataset, simulations=simulations, covariance_scale=scale)

    @property
    def shared_variance(self) -> float:
        """The variance of the noise that all nodes share, divided by that of the data's."""
        realisations = self.realisations
        if realisations is None or not realisations.are_seeds_shared:
            return 0.0
        return realisations.variance_of_means

    @cached_property
    def used_points(self) -> Indices:
        """The indices of the entries of an uncut vector that reach a kept bin."""
        window = self.dataset.window
        return self.dataset.reduction.kept_indices if window is None else window.used_points

    def kept_bins(self, uncut: Array) -> Array:
        """Return the kept bins of one uncut vector or of rows of them, after any window."""
        return _kept_bins(self.dataset, uncut)

    def as_stored(self, bins: Array) -> Array:
        """Return bins as they are, or their logarithms if those are learnt, with NaN for none."""
        return np.log(np.where(bins > 0, bins, np.nan)) if self.is_log else bins

    def subset(self, rows: Indices) -> "Suite":
        """Return the suite of the nodes in these rows. Messages still use their original names."""
        suite = replace(
            self,
            table=self.table.subset(rows),
            vectors=self.vectors[rows],
            uncut=self.uncut[rows],
            name_of=partial(_name_in_subset, self.name_of, rows),
        )
        if self.realisations is None:
            return suite
        return suite.with_realisations(self.realisations.subset(rows))

    def with_realisations(self, realisations: Realisations) -> "Suite":
        """Return the suite whose `vectors` are the means of these realisations."""
        variance = 0.0 if realisations.are_seeds_shared else realisations.variance_of_means
        return replace(self, realisations=realisations, relative_variance=variance)

    def averaged(self, names: Sequence[str]) -> "Suite":
        """Return the suite with one row for each distinct point in the named parameters.

        Logarithms are moved to the mean that they would have with the data's noise.

        Raises
        ------
        InputError
            If nothing gives a covariance for data that are not as noisy as a node.
        """
        nodes = rows_of_nodes(self.table.points(names))
        noise = self.relative_variance
        if len(nodes) == len(self.vectors):
            if self.gives_covariance and noise != 1:
                raise _no_covariance_error(is_log=self.is_log)
            return _with_offset_of_data(self, noise)
        means = np.array([self.vectors[rows].mean(axis=0) for rows in nodes])
        with np.errstate(invalid="ignore"):  # Bins that are cut may hold infinities.
            uncut = np.array([self.uncut[rows].mean(axis=0) for rows in nodes])
        first_rows = np.array([rows[0] for rows in nodes])
        suite = replace(self.subset(first_rows), vectors=means, uncut=uncut)
        suite = replace(suite, name_of=partial(_name_of_node, self.name_of, nodes))

        deviations = [self.vectors[rows] - mean for rows, mean in zip(nodes, means, strict=True)]
        realisations = Realisations(deviations, noise)
        if not self.has_own_covariance:
            if noise == 0:
                raise InputError(
                    "emulator: the realisations of each node give the covariance, so they cannot "
                    "have noise: 0. Remove noise, or give `simulations` at one point."
                )
            if noise == 1 and realisations.variance_of_means >= _AS_NOISY_AS_DATA:
                return suite
        elif not self.is_noise_stated:
            realisations = replace(realisations, noise=_measured_noise(realisations, self.dataset))
        if realisations.noise:
            suite = suite.with_realisations(realisations)
        return _with_offset_of_data(suite, realisations.noise)


def _with_offset_of_data(suite: Suite, noise: float) -> Suite:
    """Return the suite with any logarithms as low on average as those of the data.

    `noise` is the variance of one realisation over the data's. The noisier of the two is the better
    measure of that offset, and only realisations show it at each node.
    """
    if not suite.is_log or noise == 1:
        return suite
    realisations = suite.realisations
    if realisations is None or (suite.has_own_covariance and noise < 1):
        offset = excess_offset(suite.dataset, noise)
        return replace(suite, vectors=suite.vectors + offset, lowering=(-offset).clip(min=0))
    suite = replace(suite, vectors=suite.vectors + excess_offsets_of_nodes(realisations))
    return suite.with_realisations(with_scatter_of_data(realisations))


def _measured_noise(realisations: Realisations, dataset: Dataset) -> float:
    """Return the variance of a realisation over that of the data, averaged over the bins.

    The assumed value stays if some of the nodes have it, since the noise may vary among them.
    """
    variances = dataset.covariance.sd**2
    draws = realisations.all_noise_draws
    ratios = [np.mean(rows**2 / variances) for rows in draws]
    if min(ratios) / _NOISE_TOLERANCE < realisations.noise < max(ratios) * _NOISE_TOLERANCE:
        return realisations.noise
    return float(np.average(ratios, weights=[len(rows) - 1 for rows in draws]))


def _no_covariance_error(*, is_log: bool) -> InputError:
    """Return the error for a suite that cannot tell the data's noise from its own misfit."""
    other_cure = "" if is_log else ", or a `covariance`"
    return InputError(
        "emulator: with one simulation at each node, the suite gives the covariance only if noise "
        "and covariance_scale are 1. Give `simulations` at one point, or several realisations of "
        f"each node{other_cure}."
    )


def read_suite(option: Any, options: Mapping[str, Any]) -> tuple[Loader, Suite]:
    """Read and check the suite of `model: {emulator: option}`, and the data in the `options`.

    `options` are those of the likelihood. The suite has one row for each realisation, until it is
    `averaged`. The loader is returned too, so that it can match further sources to the data's bins.
    """
    data_options = {name: value for name, value in options.items() if value is not None}
    # The suite gives the covariance unless there are simulations, a covariance or its inverse.
    gives_covariance = data_options.keys().isdisjoint(NOISE_OPTIONS)
    with error_prefix("emulator"):
        fields = _checked_fields(option)
        is_log = fields.get("log", False)
        _require_consistent(data_options, is_log, gives_covariance=gives_covariance)
        if gives_covariance:
            _move_node_options(data_options, fields)
    exclusion_option = "exclude_sims" if gives_covariance else "the emulator's own exclude_sims"
    excluded = NodeExclusions.parse(fields.get("exclude_sims"), exclusion_option)

    loader = Loader(data_options)
    source = Source.parse("vectors", fields["vectors"], loader.folder)
    # If no other source shows what the bins are, the nodes' vectors do.
    dataset = loader.read_dataset(needs_noise=False, vectors=as_glob(source))
    with error_prefix("emulator"):
        noise = _noise(fields, dataset.covariance_scale, gives_covariance=gives_covariance)
    table, uncut, name_of = read_node_vectors(
        source, fields.get("params"), loader, excluded, dataset.model_x
    )
    if gives_covariance and not dataset.has_data:
        report_ambiguous_axes(source)
    if dataset.window is not None:
        used_points = dataset.window.used_points
        with error_prefix("vectors"):
            require_finite(uncut[:, used_points], used_points, name_of, exclusion_option)
    vectors = _kept_bins(dataset, uncut)
    suite = Suite(
        dataset, table, vectors, uncut, noise, is_log, name_of, exclusion_option, "noise" in fields
    )
    if "n_sims" in fields:
        suite = _first_nodes(suite, whole_number("n_sims", fields["n_sims"]))

    _require_usable_nodes(suite)
    if is_log:
        suite = _take_logarithms(suite)
    _report_doubtful_nodes(suite)
    return loader, suite


def _kept_bins(dataset: Dataset, uncut: Array) -> Array:
    """Return the kept bins of one uncut vector or of rows of them, after any window."""
    bins = uncut if dataset.window is None else dataset.window(uncut, allow_rows=True)
    return dataset.reduction.cut(bins)


def _checked_fields(option: Any) -> dict[str, Any]:
    """Check the names in the emulator's dictionary, and return the fields that are not None."""
    if not isinstance(option, Mapping) or option.get("vectors") is None:
        raise InputError("write it as {params: source, vectors: source, noise: 1, log: false}.")
    return {
        one_of("field", name, _FIELDS): value for name, value in option.items() if value is not None
    }


def _noise(fields: Mapping[str, Any], scale: float, *, gives_covariance: bool) -> float:
    """Return the variance of one realisation over the data's, given the `covariance_scale`."""
    noise = nonnegative_number("noise", fields.get("noise", 1 / scale))
    if gives_covariance and scale != 1 and abs(noise * scale - 1) > 0.01:
        raise InputError(
            f"covariance_scale gives the data {scale:g} times the variance of a realisation, and "
            f"noise says that a realisation has {noise:g} times theirs. Keep one."
        )
    return noise


def _require_consistent(options: Mapping[str, Any], is_log: Any, *, gives_covariance: bool) -> None:
    """Refuse a likelihood's options that cannot go with an emulator, or with its field `log`."""
    if is_log not in (True, False):
        raise InputError(f"log must be true or false; got {is_log!r}.")
    if "projection" in options:
        raise InputError(
            "it takes no projection, since it compresses the data itself. Remove projection."
        )
    if "exclude_sims" in options and not gives_covariance and "simulations" not in options:
        raise InputError("with a covariance, exclude_sims is for nodes. Put it beside `vectors`.")
    moments = [
        name for name in ("covariance", "inverse_covariance", "known_mean") if name in options
    ]
    if is_log and moments:
        raise InputError(
            f"with log, {listing(moments)} would have to be that of the logarithms. Take "
            "those of all the input yourself, and remove log."
        )


def _move_node_options(options: dict[str, Any], fields: dict[str, Any]) -> None:
    """Move `n_sims` and `exclude_sims` from a likelihood's options to the emulator's fields."""
    if "exclude_sims" in options and "exclude_sims" in fields:
        raise InputError("exclude_sims is given twice. Keep one.")
    for name in _NODE_OPTIONS:
        if name in options:
            fields[name] = options.pop(name)


def _first_nodes(suite: Suite, n_nodes: int) -> Suite:
    """Return the suite with only its first nodes, as the option `n_sims` asks."""
    table = suite.table
    nodes = rows_of_nodes(table.points(table.varied_names or list(table.columns)))
    if n_nodes > len(nodes):
        raise InputError(f"n_sims is {n_nodes}, but the suite has {len(nodes)} nodes. Lower it.")
    return suite.subset(np.concatenate(nodes[:n_nodes]))


def _require_usable_nodes(suite: Suite) -> None:
    """Refuse a suite that is too large for the memory, or has failed or duplicate nodes."""
    n_nodes, n_bins = suite.vectors.shape
    n_values = n_nodes * (_COPIES_OF_VECTORS * n_bins + _NUMBERS_PER_NODE)
    n_values += _COPIES_OF_COVARIANCE * n_bins**2
    bins = suite.dataset.reduction.bin_names
    is_noisy = suite.relative_variance > 0
    with error_prefix("vectors"):
        require_memory(n_values, f"learning from {n_nodes:,} nodes of {n_bins:,} bins")
        require_no_failed_run(
            suite.vectors, bins, suite.name_of, suite.exclusion_option, noisy=is_noisy
        )
        if is_noisy:
            require_distinct(suite.vectors, suite.name_of)


def _report_doubtful_nodes(suite: Suite) -> None:
    """Report a node that is the data, and one that is an outlier."""
    dataset = suite.dataset
    option = suite.exclusion_option
    if dataset.has_data:
        suspicions.report_data_among(suite.vectors, dataset.data, suite.name_of, option)
    suspicions.report_outlier(suite.vectors, dataset.reduction.bin_names, suite.name_of, option)


def _take_logarithms(suite: Suite) -> Suite:
    """Return the suite with the logarithms of its nodes, data and simulations.

    The data are NaN in the bins that are cut. Simulations of another volume are moved to the mean
    that the data's logarithms would have, which stands for the data if those are their mean.
    """
    dataset = suite.dataset
    reduction = dataset.reduction
    bins = reduction.bin_names
    vectors = _checked_log("vectors", suite.vectors, bins, suite.name_of, suite.exclusion_option)
    full_data = np.full(reduction.full_length, np.nan)
    if dataset.has_data:
        full_data[reduction.kept_indices] = _checked_log("data", dataset.data, bins)
    if dataset.simulations is not None:
        simulations = _checked_log("simulations", dataset.simulations, bins, dataset.name_of)
        if dataset.has_independent_sims and dataset.covariance_scale != 1:
            in_logarithms = replace(dataset, simulations=simulations)
            simulations = simulations + excess_offset(in_logarithms, 1 / dataset.covariance_scale)
        if dataset.data_is_mean:
            full_data[reduction.kept_indices] = simulations.mean(axis=0)
        dataset = replace(dataset, simulations=simulations)
    return replace(suite, dataset=replace(dataset, full_data=full_data), vectors=vectors)


def _checked_log(
    subject: str,
    values: Array,
    bins: Indices,
    name_of: Callable[[int], str] | None = None,
    exclusion_option: str = "exclude_sims",
) -> Array:
    """Return the logarithm of the data or of simulations, and refuse a value of zero or less.

    The values have the shape (n_kept,), or (n_sims, n_kept) with a function `name_of` that names a
    row. A message calls them `subject`, and their columns `bins`.
    """
    bad_indices = np.argwhere(values <= 0)
    if not len(bad_indices):
        return np.log(values)
    index = tuple(bad_indices[0])
    simulation = f"{name_of(index[0])}, " if name_of else ""
    other_cure = f"name the simulation in {exclusion_option}, " if name_of else ""
    raise InputError(
        f"{subject}: {simulation}bin {bins[index[-1]]} is {values[index]:g}, which has no "
        f"logarithm. Cut the bin, {other_cure}or remove log."
    )


def _name_of_node(name_of: Callable[[int], str], nodes: Sequence[Indices], node: int) -> str:
    """Return the name of a node, given the rows of each and a function that names a row."""
    return node_name([name_of(int(row)) for row in nodes[node]])


def _name_in_subset(name_of: Callable[[int], str], rows: Indices, row: int) -> str:
    """Return the name of a row in a subset, which holds these `rows` of the whole suite."""
    return name_of(int(rows[row]))
