"""The modules that held the three Cobaya classes in versions 0.1 and 0.2.

A run whose input gave one as a class, as in `external:`, has that path in its stored files.
"""

import sys

from .cobaya import corrected, likelihood, sampler

for _module in (corrected, likelihood, sampler):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
