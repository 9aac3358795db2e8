"""Honest error bars when the covariance comes from a limited number of simulations.

The names in ``__all__`` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .components.corrected import CorrectedLikelihood
    from .components.likelihood import HartlapLikelihood
    from .components.sampler import Emcee
    from .errors import InputError
    from .stats.covariance import Covariance
    from .stats.forecast import predicted_coverage, simulations_needed
    from .stats.likelihood import LogLikelihood

__version__ = "0.1.0"

__all__ = [
    "CorrectedLikelihood",
    "Covariance",
    "Emcee",
    "HartlapLikelihood",
    "InputError",
    "LogLikelihood",
    "predicted_coverage",
    "simulations_needed",
]

# Imported on first use, so that the statistics load without Cobaya.
_HOMES = {
    "CorrectedLikelihood": "components.corrected",
    "Covariance": "stats.covariance",
    "Emcee": "components.sampler",
    "HartlapLikelihood": "components.likelihood",
    "InputError": "errors",
    "LogLikelihood": "stats.likelihood",
    "predicted_coverage": "stats.forecast",
    "simulations_needed": "stats.forecast",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
