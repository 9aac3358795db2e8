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
    from .studies.fit_mocks import fit_mocks
    from .studies.forecast import forecast
    from .studies.null_test import null_test
    from .studies.plan import plan
    from .studies.profile import profile
    from .studies.report import report
    from .studies.reweight import reweight
    from .studies.sample import sample
    from .studies.shifts import shifts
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
    "fit_mocks",
    "forecast",
    "null_test",
    "plan",
    "predicted_coverage",
    "profile",
    "report",
    "reweight",
    "sample",
    "shifts",
    "significance",
    "simulations_needed",
]

# The module of each public name. It is imported on first use, so that the statistics load without
# Cobaya. A name that is not listed here is a study: a function that runs one whole analysis, such
# as `check`. Its module has the same name.
_MODULE_OF_NAME = {name: f"studies.{name}" for name in __all__} | {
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
    """Import a public name from its module, when it is asked for."""
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_MODULE_OF_NAME[name]}", __name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    """Return the public names, including those that are not imported yet."""
    return [*__all__, "__version__"]
