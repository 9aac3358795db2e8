"""The rules on which options of a data set may be given together."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError

# Each of these options describes the noise of the data, so at most one may be given.
NOISE_OPTIONS = ("simulations", "covariance", "inverse_covariance")


def require_consistent_options(options: Mapping[str, Any], *, needs_noise: bool = True) -> None:
    """Refuse options that cannot go together. With `needs_noise`, one must describe the noise."""
    n_noise_options = sum(name in options for name in NOISE_OPTIONS)
    if n_noise_options > 1 or (needs_noise and n_noise_options == 0):
        raise InputError(
            "give exactly one of simulations and covariance, or else inverse_covariance."
        )
    if "x_range" in options and "x" not in options:
        raise InputError("x_range needs x. Give x, or cut with bin_range or mask.")
    if "model_x" in options and "window" not in options:
        raise InputError("model_x goes with a window. Give that, or use x.")
    if "n_regions" in options and options.get("resampling") != "bootstrap":
        raise InputError("n_regions goes with `resampling: bootstrap`. Give that, or remove it.")

    if "simulations" in options:
        if options.get("already_applied", "none") != "none":
            raise InputError(
                "already_applied describes a published matrix. With simulations, remove it."
            )
        return
    misplaced = options.keys() & {"resampling", "exclude_sims"}
    if misplaced:
        raise InputError(f"{misplaced.pop()} describes simulations. With a covariance, remove it.")
    if "known_mean" in options:
        raise InputError(
            "known_mean describes simulations. For a covariance taken about a known mean, remove "
            "it and add 1 to n_sims."
        )
