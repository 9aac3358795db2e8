"""Finite differences of simulations, one for each seed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError, blaming, is_number, is_whole, listing, one_of
from ..findings import Finding, report
from ..stats.screening import require_distinct, require_sound
from . import suspicions
from .dataset import Dataset
from .loading import Loader
from .pairing import numbers_in

_FIELDS = ("plus", "minus", "step", "fiducial", "exclude_seeds")
_UNLIKE = 30  # a ratio of scatters that no averaging of boxes gives
_FORM = "write it as {NAME: {plus: source, minus: source, step: number, fiducial: number}}."


@dataclass(frozen=True, eq=False)
class Differences:
    """The kept bins' derivatives at the `fiducial` point, where the prediction is the `centre`.

    Attributes:
        values: has the shape (seeds, parameters, bins), and is zero where a seed is not `present`.
        from_simulations: which parameters take their second side from the covariance's simulations.
        centre_modes: rows R with RᵀR the covariance of the centre, if the seeds themselves give it.
    """

    names: Sequence[str]
    fiducial: Array
    centre: Array
    values: Array
    present: Mask
    from_simulations: Mask
    centre_modes: Array | None = None

    @property
    def slopes(self) -> Array:
        """The means over the seeds, with one row per parameter."""
        return self.values.sum(axis=0) / self.present.sum(axis=0)[:, None]


@dataclass(frozen=True, eq=False)
class _Side:
    """Simulations at one point. Their seeds are the numbers of their files, or else their rows."""

    role: str
    values: Array
    seeds: Sequence[Hashable]
    numbered: bool

    @classmethod
    def of(cls, role: str, values: Array, rows: Any, tags: Sequence[str] | None) -> "_Side":
        numbers = [*map(numbers_in, tags or ())]
        if numbers and all(numbers) and len(set(numbers)) == len(values):
            return cls(role, values, [each if len(each) > 1 else each[0] for each in numbers], True)
        return cls(role, values, list(rows), False)


def read_differences(option: Any, dataset: Dataset, loader: Loader) -> Differences:
    """Those of `model: {derivatives: option}`."""
    if not (isinstance(option, Mapping) and option):
        raise InputError(f"derivatives: {_FORM}")
    if dataset.window:
        raise InputError("derivatives: they are in the data's bins already. Remove window.")
    sides, middles, fields = [], [], {}
    for name, given in option.items():
        with blaming(f"derivatives of {name}"):
            fields[str(name)] = own = _fields(given)
            plus = _side("plus", own, dataset, loader)
            two_sided = "minus" in own
            minus = _side("minus", own, dataset, loader) if two_sided else _simulations(dataset)
            others = _partners(plus, minus, of_as_many=two_sided)
            _require_alike(plus, others, minus.role)
            if np.array_equal(plus.values, others):
                raise InputError(
                    f"plus and {minus.role} are the same in every kept bin. Give the files of both "
                    "sides, or remove a parameter that has no effect."
                )
        if two_sided and dataset.full_mean is None:
            middles.append(replace(plus, values=(plus.values + others) / 2))
        sides.append(replace(plus, values=(plus.values - others) / ((1 + two_sided) * own["step"])))
    centre_modes = None
    if dataset.full_mean is None:
        centre = np.mean([middle.values.mean(axis=0) for middle in middles], axis=0)
        centre_modes = modes_of_means(*_by_seed(middles)).mean(axis=1)
    else:
        centre = dataset.reduction.cut(dataset.full_mean)
    return Differences(
        list(fields),
        np.array([own.get("fiducial", 0.0) for own in fields.values()], dtype=float),
        centre,
        *_by_seed(sides),
        np.array(["minus" not in own for own in fields.values()]),
        centre_modes,
    )


def modes_of_means(values: Array, present: Mask) -> Array:
    """Return each seed's part in the noise of the means over seeds, in the shape of `values`.

    Their sum with unit Gaussian weights scatters as those means do, with all their correlations.
    """
    counts = present.sum(axis=0)[:, None]
    deviations = (values - values.sum(axis=0) / counts) * present[..., None]
    return deviations / np.sqrt(counts * (counts - 1).clip(min=1))


def _fields(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(_FORM)
    fields = {one_of("field", name, _FIELDS): v for name, v in given.items() if v is not None}
    if missing := [name for name in ("plus", "step") if name not in fields]:
        raise InputError(f"{listing(missing)} is missing: {_FORM}")
    if not (is_number(step := given["step"]) and np.isfinite(step) and step):
        raise InputError(
            f"step must be a number other than zero; got {step!r}. Give the distance from the "
            "fiducial value to that of plus."
        )
    if not (is_number(value := fields.get("fiducial", 0)) and np.isfinite(value)):
        raise InputError(f"fiducial must be a number; got {value!r}.")
    fields["exclude_seeds"] = np.ravel(fields.get("exclude_seeds", [])).tolist()
    if not all(map(is_whole, fields["exclude_seeds"])):
        raise InputError("exclude_seeds takes the numbers of files, or rows counted from 0.")
    return fields


def _side(role: str, fields: Mapping[str, Any], dataset: Dataset, loader: Loader) -> _Side:
    found = loader.ensemble(role, fields[role])
    tags = found.index if found.files else None
    side = _Side.of(role, dataset.reduction.cut(found.values), found.rows, tags)
    numbers = [seed if is_whole(seed) else row for row, seed in enumerate(side.seeds)]
    rows = [row for row, number in enumerate(numbers) if number not in fields["exclude_seeds"]]
    side = replace(side, values=side.values[rows], seeds=[side.seeds[row] for row in rows])

    def name_of(row: int) -> str:
        files = listing(own[rows[row]] for own in found.files)
        return f"seed {numbers[rows[row]]}" + f" ({files})" * bool(files)

    with blaming(role):
        if not rows:
            raise InputError("exclude_seeds leaves none. Exclude fewer.")
        require_sound(side.values, dataset.reduction.bins, name_of, "exclude_seeds")
        if np.ptp(side.values, axis=0).any():
            require_distinct(side.values, name_of)
            suspicions.of_wild_values(side.values, dataset.reduction.bins, name_of, "exclude_seeds")
        else:
            text = f"All seeds of {role} are equal, so it is taken to have no noise."
            report(Finding("equal-seeds", text))
    return side


def _simulations(dataset: Dataset) -> _Side:
    if dataset.simulations is None or not dataset.can_split:
        raise InputError("without minus, it needs independent `simulations`. Give either.")
    return _Side.of("simulations", dataset.simulations, dataset.rows, dataset.tags)


def _partners(plus: _Side, minus: _Side, *, of_as_many: bool) -> Array:
    """The other side of each seed. Sides that share no number are paired in their order."""
    places, count = {seed: row for row, seed in enumerate(minus.seeds)}, len(plus.values)
    if plus.numbered != minus.numbered:
        _require_no_gap(plus if plus.numbered else minus)
    elif (plus.numbered or not of_as_many) and not places.keys().isdisjoint(plus.seeds):
        for one, other in [(plus, minus), (minus, plus)][: 1 + of_as_many]:
            if missing := sorted({*one.seeds} - {*other.seeds}, key=one.seeds.index):
                raise InputError(
                    f"{other.role} lacks the seeds {listing(missing, 6)}, which {one.role} has. "
                    "Add them, or name them in exclude_seeds."
                )
        return minus.values[[places[seed] for seed in plus.seeds]]
    if len(places) < count or (of_as_many and len(places) > count):
        raise InputError(
            f"plus has {count} simulations, and {minus.role} has {len(places)}. Give each seed on "
            "both sides."
        )
    return minus.values[:count]


def _require_alike(plus: _Side, others: Array, role: str) -> None:
    """Two sides scatter alike, unless their units differ."""
    own, theirs = plus.values.std(axis=0), others.std(axis=0)
    both = (np.ptp(plus.values, axis=0) > 0) & (np.ptp(others, axis=0) > 0)
    ratio = np.median(own[both] / theirs[both]) if both.any() else 1
    if not 1 / _UNLIKE < ratio < _UNLIKE:
        raise InputError(f"plus scatters {ratio:.3g} times as much as {role}. Give both one unit.")


def _require_no_gap(side: _Side) -> None:
    numbers = [seed for seed in side.seeds if isinstance(seed, int)]
    if numbers and (missing := sorted(set(range(min(numbers), max(numbers))) - set(numbers))):
        raise InputError(
            f"{side.role} lacks the files {listing(missing, 6)}, so the others cannot be paired "
            "with the rows of a table. Add them, or use numbered files on both sides."
        )


def _by_seed(sides: Sequence[_Side]) -> tuple[Array, Mask]:
    """Parameters share a seed by its number, or else by its place."""
    numbers = [s for side in sides if side.numbered for s in side.seeds if isinstance(s, int)]
    first = min(numbers, default=0)  # which is that of a table's first row
    seeds = [
        [s - first if side.numbered and isinstance(s, int) else s for s in side.seeds]
        for side in sides
    ]
    places = {s: i for i, s in enumerate(dict.fromkeys(seed for own in seeds for seed in own))}
    values = np.zeros((len(places), len(sides), sides[0].values.shape[1]))
    present = np.zeros(values.shape[:2], dtype=bool)
    for index, (side, own) in enumerate(zip(sides, seeds, strict=True)):
        rows = [*map(places.__getitem__, own)]
        values[rows, index], present[rows, index] = side.values, True
    return values, present
