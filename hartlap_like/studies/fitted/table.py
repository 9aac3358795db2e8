"""The summary of each parameter of a chain, and its tables for the screen and for LaTeX.

The chain is a `getdist.MCSamples`, which knows a parameter by its `getdist_name`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...latex import math_mode_label
from ...logs import silenced
from ...model.columns import getdist_name
from ...stats.circular import unwrap_periodic
from ...stats.expectations import ONE_SIGMA
from ..blocks import TableBlock, format_with_error

# Each row has the cumulative probabilities at the ends of an equal-tailed interval: 68.3% and 95%.
_INTERVAL_QUANTILES = np.array([[(1 - mass) / 2, (1 + mass) / 2] for mass in (ONE_SIGMA, 0.95)])
# Within so many sd of its mean, a Gaussian has 20% of its mass, and a flat density 14%. Under the
# second number, the mean lies in a valley.
_NEAR_MEAN = 0.25
_LEAST_MASS_NEAR_MEAN = 0.05


class MarginalSummary(NamedTuple):
    """The moments of one parameter's posterior, and its equal-tailed 68.3% and 95% intervals."""

    mean: float
    sd: float
    interval68: tuple[float, float]
    interval95: tuple[float, float]
    lies_in_valley: bool = False  # Whether the posterior has next to no mass near its mean.

    @classmethod
    def from_samples(cls, samples: Any, name: str) -> "MarginalSummary":
        """Summarise one parameter. A periodic one is taken within half a period of its mean."""
        values = _unwrapped_values(samples, name)
        weights = samples.weights
        if np.ptp(weights) == 0:
            ends = np.quantile(values, _INTERVAL_QUANTILES)
        else:
            ends = np.quantile(values, _INTERVAL_QUANTILES, weights=weights, method="inverted_cdf")
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        interval68, interval95 = ends.tolist()
        mass_near_mean = np.average(np.abs(values - mean) <= _NEAR_MEAN * sd, weights=weights)
        lies_in_valley = bool(mass_near_mean < _LEAST_MASS_NEAR_MEAN)
        return cls(float(mean), float(sd), tuple(interval68), tuple(interval95), lies_in_valley)

    def entries(self) -> dict[str, Any]:
        """Return what a JSON holds of the parameter."""
        return {
            "mean": self.mean,
            "sd": self.sd,
            "interval68": self.interval68,
            "interval95": self.interval95,
        }


def intervals_table(params: Mapping[str, MarginalSummary]) -> TableBlock:
    """Return the table of each parameter's mean, sd and intervals."""
    rows = [
        [
            name,
            format_with_error(marginal.mean, marginal.sd),
            format_interval(marginal.interval68, marginal.sd),
            format_interval(marginal.interval95, marginal.sd),
        ]
        for name, marginal in params.items()
    ]
    return TableBlock(["parameter", "mean +- sd", "68.3% interval", "95% interval"], rows)


def format_interval(interval: Sequence[float], sd: float) -> str:
    """Return "LOW to HIGH", where each end has as many digits as a value with this error has."""
    ends = []
    for end in interval:
        digits, _, _ = format_with_error(end, sd).partition(" +-")
        ends.append(digits)
    return " to ".join(ends)


class LimitsTable(NamedTuple):
    """The LaTeX of getdist's table, and the parameters whose 95% interval a prior's bound ends."""

    latex: str
    bounded_names: list[str]

    @classmethod
    def from_samples(cls, samples: Any, names: Sequence[str]) -> "LimitsTable":
        """Have getdist work out the 68.3% limits of some parameters that are finite in all rows."""
        import getdist

        # getdist treats names that start with "chi2" in a way of its own, so it gets numbers.
        keys = [f"p{index}" for index in range(len(names))]
        params = [samples.paramNames.parWithName(getdist_name(name)) for name in names]
        ranges = {
            key: (samples.ranges.getLower(param.name), samples.ranges.getUpper(param.name))
            for key, param in zip(keys, params, strict=True)
            if param.name not in samples.ranges.periodic
        }
        with silenced():
            chosen = getdist.MCSamples(
                samples=np.column_stack([_unwrapped_values(samples, p.name) for p in params]),
                weights=samples.weights,
                names=keys,
                ranges=ranges,
                sampler=samples.sampler,
                settings={"contours": [ONE_SIGMA, 0.95]},
            )
            for name, param, shown in zip(names, params, chosen.paramNames.names, strict=True):
                shown.label = _table_label(samples, name)
                shown.isDerived = param.isDerived
            limits = chosen.getMargeStats()
            latex = getdist.types.ResultTable(1, [limits], limit=1).tableTex()
        is_bounded = [not limits.parWithName(key).limits[1].twotail for key in keys]
        return cls(latex, [name for name, flag in zip(names, is_bounded, strict=True) if flag])


def users_label(samples: Any, name: str) -> str | None:
    """Return the LaTeX that the user gave a parameter, or None if its label is only its name."""
    param = samples.paramNames.parWithName(getdist_name(name))
    label = param.label or name
    is_name = label.replace(r"\_", "_").replace(r"\ ", "_") in (name, param.name)
    return None if is_name else label


def _table_label(samples: Any, name: str) -> str:
    """Return a parameter's label in LaTeX: the user's if that is safe, and else its name."""
    from ...plots.labels import is_drawable

    label = users_label(samples, name)
    return math_mode_label(name, label if label and is_drawable(label) else None)


def _unwrapped_values(samples: Any, name: str) -> Any:
    """Return a parameter's column. A periodic one is kept within half a period of its mean."""
    return unwrap_periodic(samples[name][:, None], [name], samples.ranges, samples.weights)[:, 0]
