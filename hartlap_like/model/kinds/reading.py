"""What the reader of each kind of model is given, and what it returns.

A reader turns the option `model` into a `Model`. Most readers use the data set that the other
options describe, but an emulator reads its own. So the data set is read only when it is asked for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ...io.dataset import Dataset
from ...io.loading import OPTIONS, Loader
from ..models import Model


class LoadedModel(NamedTuple):
    """A model, the data set that it predicts, and the loader that read the data set's files."""

    model: Model
    dataset: Dataset
    loader: Loader


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of one likelihood, from Python or from Cobaya, with the data that they name.

    Attributes
    ----------
    options
        The likelihood's options, by name.
    names_with_priors
        The names in the keyword `priors`, without the prefix, or None if that is not given.
    theory_product
        A function that takes the name of a theory code's product, and returns the function that
        fetches that product. It is None outside Cobaya.
    """

    options: Mapping[str, Any]
    names_with_priors: Sequence[str] | None = None
    theory_product: Callable[[str | None], Callable[..., Any]] | None = None

    @property
    def data_options(self) -> dict[str, Any]:
        """The options that are about the data and their noise."""
        return {name: self.options.get(name) for name in OPTIONS}

    @cached_property
    def loader(self) -> Loader:
        """The loader that reads the data set, and then any further files, such as templates."""
        return Loader(self.data_options)

    @cached_property
    def dataset(self) -> Dataset:
        """The data, with their simulations or their covariance."""
        return self.loader.read_dataset()

    def with_model(self, model: Model) -> LoadedModel:
        """Return a model together with the data set and the loader of these options."""
        return LoadedModel(model, self.dataset, self.loader)
