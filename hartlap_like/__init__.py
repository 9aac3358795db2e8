"""Calibrated error bars when the covariance comes from a limited number of simulations.

The names in ``__all__`` are the public interface; every submodule is internal. Data flows

  io → emulator → model → optimize, compression, mcmc, surrogate → sampler → cobaya → studies → cli

with the formulas in stats, and the figures in plots. docs/reference/development.md is the map.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cobaya.corrected import CorrectedLikelihood
    from .cobaya.likelihood import HartlapLikelihood
    from .cobaya.sampler import Emcee
    from .errors import InputError
    from .model.experiment import Experiment
    from .stats.covariance import Covariance
    from .stats.expectations import predicted_coverage, simulations_needed
    from .stats.likelihood import LogLikelihood
    from .studies.calibrate import calibrate
    from .studies.check import check
    from .studies.cite import cite
    from .studies.compare import compare
    from .studies.compress import compress
    from .studies.coverage import coverage
    from .studies.forecast import forecast
    from .studies.null_test import null_test
    from .studies.plan import plan
    from .studies.reweight import reweight
    from .studies.sample import sample
    from .studies.significance import significance

__version__ = "0.4.0"

__all__ = [
    "CorrectedLikelihood",
    "Covariance",
    "Emcee",
    "Experiment",
    "HartlapLikelihood",
    "InputError",
    "LogLikelihood",
    "calibrate",
    "check",
    "cite",
    "compare",
    "compress",
    "coverage",
    "forecast",
    "null_test",
    "plan",
    "predicted_coverage",
    "reweight",
    "sample",
    "significance",
    "simulations_needed",
]

# Imported on first use, so that the statistics load without Cobaya. A study is in its own module.
_HOMES = {name: f"studies.{name}" for name in __all__} | {
    "CorrectedLikelihood": "cobaya.corrected",
    "Covariance": "stats.covariance",
    "Emcee": "cobaya.sampler",
    "Experiment": "model.experiment",
    "HartlapLikelihood": "cobaya.likelihood",
    "InputError": "errors",
    "LogLikelihood": "stats.likelihood",
    "predicted_coverage": "stats.expectations",
    "simulations_needed": "stats.expectations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
