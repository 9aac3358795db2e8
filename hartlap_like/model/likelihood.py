"""The two interfaces behind which every kind of model stands: a likelihood, and a density."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ..arrays import Array
from ..findings import Finding
from ..io.dataset import Dataset
from ..stats.counting import ParameterCount
from ..stats.forms import Form
from .description import Description
from .settings import Settings


class Likelihood(Protocol):
    """One factor of a posterior. `DataLikelihood` shows its data, and `ExternalTerm` does not."""

    @property
    def params(self) -> Sequence[str]:
        """The sampled parameters that it depends on."""

    @property
    def settings(self) -> Settings:
        """The options that choose its correction."""

    @property
    def count(self) -> ParameterCount:
        """Its n, p and k. Only a sample covariance, which needs a correction, has an n."""

    def weight(self, n_params: float | None = None) -> float:
        """Return the factor on its χ² that gives calibrated errors, for a k or the counted one."""

    def findings(self) -> list[Finding]:
        """Return what its user should be told, apart from what depends on other likelihoods."""

    def on_counted_k(self, others: Mapping[str, Collection[str]]) -> list[Finding]:
        """Return a finding if other terms, which have these parameters, spoil the counted k."""

    def on_coverage(self) -> list[Finding]:
        """Return a finding if its correction gives too little coverage."""

    def describe(self) -> Description | None:
        """Return its description, or None if it is wholly someone else's."""


@dataclass(eq=False, slots=True)  # which is quicker to make than a named tuple
class Prediction:
    """What a model tells a density, at one point or at rows of them.

    Attributes:
        mean: the numbers that are compared with the data, of shape (p,) or (n_points, p).
        varying: whatever else the density takes that depends on the parameters, such as templates.
    """

    mean: Array
    varying: Any = None


class Hypothesis(NamedTuple):
    """That the data equal the `expected` vector, or with None the simulations' mean.

    It is `approximate` if the data set's covariance is not that of independent simulations.
    """

    dataset: Dataset
    expected: Array | None
    approximate: bool = False


class Density(Protocol):
    """ln p(data | prediction).

    Its residuals are what the sampler's fits and the surrogate work on. ln L must be close to
    `residual_form` of the sum of their squares, and need not equal it. Journals store them, so
    their order and scale are a format.
    """

    @property
    def form(self) -> Form:
        """How ln L falls with χ²."""

    @property
    def residual_form(self) -> Form:
        """How ln L falls with the sum of the squared residuals."""

    @property
    def n_residuals(self) -> int:
        """The length of `residuals`."""

    def evaluate(self, prediction: Prediction) -> tuple[Any, Any]:
        """Return ln L and the uncorrected χ², as numbers or with one value for each row."""

    def residuals(self, prediction: Prediction) -> Array:
        """Return the misfit of one prediction, in units of the noise."""
