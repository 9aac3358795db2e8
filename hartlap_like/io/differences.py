"""Read the derivatives of a `derivatives` model, as finite differences of simulations.

For each parameter the user gives simulations one `step` above the fiducial point, called plus, and
may give others one step below it, called minus. A seed is one random realisation, which is run on
both sides so that most of its noise cancels. Each seed gives (plus − minus)/(2 step). Without minus
it gives (plus − fiducial)/step, with the simulations of the covariance as the fiducial ones.

The kept bins are the n_kept that pass the cuts. The centre is the prediction at the fiducial point.
It is the user's `known_mean`, or else the mean of the covariance's simulations. If neither can
serve, `choose_centre` returns None, and the centre is the mean of (plus + minus)/2.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError, error_prefix, is_number, is_whole, listing, one_of
from .centres import choose_centre
from .dataset import Dataset
from .limits import require_memory
from .loading import Loader
from .row_ids import RowIds, common_numbers
from .sides import PairedSides, read_sides

_FIELDS = ("plus", "minus", "step", "fiducial", "exclude_seeds")
_FORM_ADVICE = "write it as {NAME: {plus: source, minus: source, step: number, fiducial: number}}."
# The memory that is asked for holds this many arrays of all seeds' derivatives.
_COPIES_OF_DERIVATIVES = 3


@dataclass(frozen=True, eq=False)
class Differences:
    """The derivatives of the kept bins at the fiducial point, with one estimate from each seed.

    Attributes
    ----------
    names, fiducial
        The name and the fiducial value of each parameter.
    centre
        The prediction at the fiducial point, of shape (n_kept,).
    values
        The derivatives, of shape (n_seeds, n_params, n_kept), and zero where a seed is absent.
    is_present
        Whether each seed was run for each parameter, of shape (n_seeds, n_params).
    is_one_sided
        Whether each parameter takes its second side from the simulations of the covariance.
    steps
        The step of each parameter.
    centre_modes
        A matrix R of shape (n_seeds, n_kept), such that RᵀR is the covariance of the centre. It is
        None unless the centre is the mean of plus and minus.
    n_averaged
        The number of the covariance's simulations, if the centre is their mean.
    """

    names: Sequence[str]
    fiducial: Array
    centre: Array
    values: Array
    is_present: Mask
    is_one_sided: Mask
    steps: Array
    centre_modes: Array | None = None
    n_averaged: int | None = None

    @property
    def slopes(self) -> Array:
        """The derivatives averaged over the seeds, of shape (n_params, n_kept)."""
        return self.values.sum(axis=0) / self.is_present.sum(axis=0)[:, None]


class _SeedRows(NamedTuple):
    """One parameter's `values`, of shape (n_seeds, n_kept), and the `ids` of those seeds."""

    values: Array
    ids: RowIds


def read_differences(option: Any, dataset: Dataset, loader: Loader) -> Differences:
    """Read the simulations in `model: {derivatives: option}`, and return their differences."""
    if not (isinstance(option, Mapping) and option):
        raise InputError(f"derivatives: {_FORM_ADVICE}")
    if dataset.window:
        raise InputError("derivatives: they are in the data's bins already. Remove window.")
    fields_by_name = {}
    derivatives = []
    two_sided = []
    for name, entry in option.items():
        with error_prefix(f"derivatives of {name}"):
            fields = _checked_fields(entry)
            # This pairs the sides by seed. Without minus, `sides.minus` holds the fiducial ones.
            sides = read_sides(fields, dataset, loader)
        fields_by_name[str(name)] = fields
        distance = 2 * fields["step"] if "minus" in fields else fields["step"]
        derivatives.append(_SeedRows((sides.plus - sides.minus) / distance, sides.ids))
        if "minus" in fields:
            two_sided.append(sides)
    is_one_sided = np.array(["minus" not in fields for fields in fields_by_name.values()])

    centre = choose_centre(dataset, two_sided, uses_simulations=bool(is_one_sided.any()))
    centre_modes = None
    n_averaged = None
    if centre is None:
        centre, centre_modes = _centre_from_midpoints(two_sided)
    elif dataset.known_mean is None:
        n_averaged = dataset.n_averaged
    fiducial = [fields.get("fiducial", 0.0) for fields in fields_by_name.values()]
    values, is_present = _stack_by_seed(derivatives)
    return Differences(
        list(fields_by_name),
        np.array(fiducial, dtype=float),
        centre,
        values,
        is_present,
        is_one_sided,
        np.array([fields["step"] for fields in fields_by_name.values()], dtype=float),
        centre_modes,
        n_averaged,
    )


def modes_of_means(values: Array, is_present: Mask) -> Array:
    """Return each seed's part in the noise of the means over seeds.

    For a parameter with n seeds, that part is (value − mean)/√(n (n − 1)). The sum of the parts
    with unit Gaussian weights scatters as the means do, with all their correlations.

    `values` and the result have the shape (n_seeds, n_params, n_kept), and `is_present` has the
    shape (n_seeds, n_params). Absent seeds are zero.
    """
    n_seeds = is_present.sum(axis=0)[:, None]
    deviations = (values - values.sum(axis=0) / n_seeds) * is_present[..., None]
    return deviations / np.sqrt(n_seeds * (n_seeds - 1).clip(min=1))


def _centre_from_midpoints(two_sided: Sequence[PairedSides]) -> tuple[Array, Array]:
    """Return the mean of (plus + minus)/2 over seeds and parameters, and its `centre_modes`."""
    midpoints = [_SeedRows((plus + minus) / 2, ids) for plus, minus, ids in two_sided]
    centre = np.mean([rows.values.mean(axis=0) for rows in midpoints], axis=0)
    values, is_present = _stack_by_seed(midpoints)
    return centre, modes_of_means(values, is_present).mean(axis=1)


def _checked_fields(entry: Any) -> dict[str, Any]:
    """Check one parameter's dictionary, and return its fields with `exclude_seeds` as a list."""
    if not isinstance(entry, Mapping):
        raise InputError(_FORM_ADVICE)
    fields = {
        one_of("field", name, _FIELDS): value for name, value in entry.items() if value is not None
    }
    missing = [name for name in ("plus", "step") if name not in fields]
    if missing:
        raise InputError(f"{listing(missing)} is missing: {_FORM_ADVICE}")
    step = fields["step"]
    if not (is_number(step) and np.isfinite(step) and step):
        raise InputError(
            f"step must be a number other than zero; got {step!r}. Give the distance from the "
            "fiducial value to that of plus."
        )
    fiducial = fields.get("fiducial", 0)
    if not (is_number(fiducial) and np.isfinite(fiducial)):
        raise InputError(f"fiducial must be a number; got {fiducial!r}.")
    fields["exclude_seeds"] = np.ravel(fields.get("exclude_seeds", [])).tolist()
    if not all(map(is_whole, fields["exclude_seeds"])):
        raise InputError("exclude_seeds takes the numbers of files, or rows counted from 0.")
    return fields


def _stack_by_seed(parameters: Sequence[_SeedRows]) -> tuple[Array, Mask]:
    """Stack all parameters' rows as (n_seeds, n_params, n_kept), and mark which are present.

    A seed that several parameters share gets one index, which keeps their noise correlated.
    """
    seed_indices = common_numbers([parameter.ids for parameter in parameters], trust_numbers=True)
    n_seeds = max(indices.max() for indices in seed_indices) + 1
    shape = (n_seeds, len(parameters), parameters[0].values.shape[1])
    require_memory(_COPIES_OF_DERIVATIVES * math.prod(shape), f"derivatives from {n_seeds:,} seeds")
    values = np.zeros(shape)
    is_present = np.zeros(shape[:2], dtype=bool)
    for column, (parameter, rows) in enumerate(zip(parameters, seed_indices, strict=True)):
        values[rows, column] = parameter.values
        is_present[rows, column] = True
    return values, is_present
