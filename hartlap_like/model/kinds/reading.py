"""What a kind of model reads itself from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ...io.dataset import Dataset
from ...io.loading import OPTIONS, Loader
from ..models import Model


class Loaded(NamedTuple):
    """A model, the data set that it predicts, and the loader that read that."""

    model: Model
    dataset: Dataset
    loader: Loader


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of one likelihood, from Python or from a Cobaya input.

    Attributes:
        with_priors: the names in `priors`, without the prefix. None if they are not given.
        theory_product: returns a function that fetches the product of this name from a theory code.
            Only Cobaya has one.
    """

    options: Mapping[str, Any]
    with_priors: Sequence[str] | None = None
    theory_product: Callable[[str | None], Callable[..., Any]] | None = None

    @property
    def data_options(self) -> dict[str, Any]:
        """The options that are about the data and their noise."""
        return {name: self.options.get(name) for name in OPTIONS}

    @cached_property
    def loader(self) -> Loader:
        """What reads the data set, and then any further sources."""
        return Loader(self.data_options)

    @cached_property
    def dataset(self) -> Dataset:
        """The data, with their simulations or their covariance."""
        return self.loader.dataset()

    def with_model(self, model: Model) -> Loaded:
        """Return a model beside the usual data set."""
        return Loaded(model, self.dataset, self.loader)
