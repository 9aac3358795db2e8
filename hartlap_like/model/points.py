"""Turn the parameter values that a user passes to an `Experiment` into rows of points.

The values may come by name or by position, and as numbers, arrays, or pandas or astropy objects.
The function `as_real_labelled_array` splits such an object into its numbers and an `Axis`, which
holds the labels and the units of its last axis. `names` are always the free parameters, in their
order.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..arrays import Array, as_real_labelled_array
from ..axes import Axis, is_convertible
from ..errors import InputError, error_prefix, listing


def as_points(
    names: Sequence[str], point: Any, by_name: Mapping[str, Any]
) -> tuple[Array, tuple[int, ...]]:
    """Return a user's points as rows, and the shape in which they came.

    Parameters
    ----------
    names
        The free parameters.
    point
        A vector, a table with one point in each row, a dictionary of values by name, or None.
    by_name
        The values that were passed as keywords.

    Returns
    -------
    rows
        The points, of shape (n_points, n_params).
    shape
        The shape that one result for each point should have. It is () for a single point.
    """
    if point is None or isinstance(point, Mapping):
        points = _points_from_names(names, {**(point or {}), **by_name})
    elif by_name:
        raise InputError("give the parameters by name or as a vector, not both.")
    else:
        points = _points_from_table(names, point)
    if points.shape[-1] != len(names):
        raise InputError(f"a point holds {listing(names)}; got shape {points.shape}.")
    shape = points.shape[:-1]
    rows = points.reshape(math.prod(shape), len(names))
    if np.isnan(rows).any():
        n_nans = np.isnan(rows).sum(axis=0)
        missing = compress(names, n_nans)
        raise InputError(f"a value of {listing(missing)} is NaN, masked or missing. Give a number.")
    return rows, shape


def _points_from_names(names: Sequence[str], by_name: Mapping[str, Any]) -> Array:
    """Return points of shape (..., n_params), from a number or an array for each parameter.

    The arrays are broadcast together. Any that have labels are put in the order of the first such.
    """
    if set(by_name) != set(names):
        raise InputError(f"give the parameters {listing(names)}; got {listing(by_name) or 'none'}.")
    if all(isinstance(value, int | float) for value in by_name.values()):
        return np.array([by_name[name] for name in names], dtype=float)

    arrays = {name: as_real_labelled_array(name, by_name[name]) for name in names}
    labels = next((array.axis.labels for array in arrays.values() if array.axis.labels), None)
    common_axis = Axis(labels)
    columns = []
    for name, (values, axis, _) in arrays.items():
        with error_prefix(name):
            columns.append(common_axis.align(_strip_units(values, axis), Axis(axis.labels)))
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _points_from_table(names: Sequence[str], table: Any) -> Array:
    """Return points of shape (..., n_params), from a vector or a table.

    The columns are read by their labels if any label is a parameter's name, and else by position.
    """
    values, axis, _ = as_real_labelled_array("the point", table)
    if axis.labels and set(axis.labels) & set(names):
        missing_or_repeated = [name for name in names if axis.labels.count(name) != 1]
        if missing_or_repeated:
            raise InputError(
                f"the point has the labels {listing(axis.labels)}. Give "
                f"{listing(missing_or_repeated)} one column."
            )
        indices = [axis.labels.index(name) for name in names]
        values = values[..., indices]
        axis = axis.subset(indices)
    return np.atleast_1d(_strip_units(values, axis))


def _strip_units(values: Array, axis: Axis) -> Array:
    """Return values as pure numbers. A unit such as per cent is converted, and others refused."""
    if not axis.has_units:
        return values
    for unit in axis.units:
        if unit is not None and not is_convertible(unit, ""):
            raise InputError(
                f"a parameter's value has the unit {unit}, and the model takes plain numbers. Give "
                "it as one, in the model's unit."
            )
    dimensionless = Axis(None, ("",))
    return dimensionless.align(values, axis)
