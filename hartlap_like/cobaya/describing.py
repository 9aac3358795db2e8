"""Tell getdist what a run's columns are.

Its own reading of a run's input fails on a name with a space, and on a prior that has neither
bounds nor a `loc`, such as `loguniform`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import getdist
import numpy as np
from cobaya.tools import get_scipy_1d_pdf
from getdist import cobaya_interface
from getdist.paramnames import ParamInfo, ParamNames

from ..model.columns import getdist_name


def column_names(info: Mapping[str, Any]) -> list[str]:
    """The sampled parameters, and then all that is derived, as a chain file has them."""
    params = cobaya_interface.get_info_params(info)
    kinds = cobaya_interface.is_sampled_param, cobaya_interface.is_derived_param
    return [name for is_kind in kinds for name, entry in params.items() if is_kind(entry)]


def sampled_names(info: Mapping[str, Any]) -> list[str]:
    """The parameters that have a prior."""
    params = cobaya_interface.get_info_params(info)
    return [name for name, entry in params.items() if cobaya_interface.is_sampled_param(entry)]


def samples_for(
    info: Mapping[str, Any], columns: Sequence[str], settings: Mapping[str, Any]
) -> Any:
    """getdist's samples for these columns of the run with this updated input, with no rows yet."""
    params, names = cobaya_interface.get_info_params(info), ParamNames()
    for name in columns:
        entry = cobaya_interface.expand_info_param(params.get(name) or {})
        derived = not cobaya_interface.is_sampled_param(entry)
        label, renames = entry.get("latex", name), entry.get("renames")
        names.names += [
            ParamInfo(name=getdist_name(name), label=label, renames=renames, derived=derived)
        ]
    return getdist.MCSamples(
        paramNamesFile=names,
        ranges={getdist_name(name): _range(entry) for name, entry in params.items()},
        settings=dict(settings),
        sampler=cobaya_interface.get_sampler_type(info),
        temperature=cobaya_interface.get_sampler_temperature(info),
    )


def _range(entry: Any) -> tuple[Any, ...]:
    if not cobaya_interface.is_sampled_param(entry) or "min" in entry["prior"]:
        return cobaya_interface.get_range(entry)
    ends = (float(end) for end in get_scipy_1d_pdf(entry["prior"]).support())
    return *(end if np.isfinite(end) else None for end in ends), entry.get("periodic", False)
