"""Aliases for the modules that held the three Cobaya classes in versions 0.1 and 0.2.

If a run's input gave a class itself, as in `external:`, its stored files name the class by a path
such as `hartlap_like.components.likelihood`. These aliases let such files be read.
"""

import sys

from .cobaya import corrected, likelihood, sampler

for _module in (corrected, likelihood, sampler):
    _short_name = _module.__name__.rpartition(".")[2]
    sys.modules[f"{__name__}.{_short_name}"] = _module
