"""The figures of the studies. They only draw results that were computed elsewhere."""

from typing import TYPE_CHECKING

# The results import `Figure` from here for their annotations, which must not load matplotlib.
if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
