"""A slow function of the parameters, such as a model's bins, replaced by a regression.

The function gives an array at each point. Its values are "whitened": put in units in which an error
of 1 is a standard deviation of the noise. A function of a few parameters moves its many outputs in
only a few directions, so only the principal components are fitted. Where the function
has failed, the region in which it works is learnt too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Array
from ..mcmc.coordinates import Coordinates
from ..model.prior import Prior
from ..stats.kernel_regression import KernelRegression
from .monomials import inverse_distances, no_edges
from .region import WorkingRegion

_LEAST_COMPONENT_SD = 1e-3  # A component that varies by less is far below the noise.
_MAX_COMPONENTS = 100  # More would make a prediction slower than a quick model is.


@dataclass(frozen=True, eq=False)
class LearntFunction:
    """A function from parameters (n_points, n_params) to values (n_points, ...).

    Attributes
    ----------
    coordinates
        The map that takes the logarithm of each parameter whose prior is log-uniform.
    regression
        The Gaussian-process fit to the principal components.
    mean
        The value where all components are zero.
    directions
        The change of the flattened value with each component, (n_components, n_values).
    region
        The region in which the true function works, if it has ever failed.
    edges
        The planes of hard cuts, (n_edges, n_params + 1), near which the function may have a cliff.
        The inverse distance to each is one more input.
    """

    coordinates: Coordinates
    regression: KernelRegression
    mean: Array
    directions: Array
    region: WorkingRegion | None
    edges: Array

    @classmethod
    def fit(
        cls,
        prior: Prior,
        parameters: Array,
        values: Array,
        whitened: Array,
        edges: Array | None = None,
    ) -> Self:
        """Fit a function to its values at some points, which are not finite where it has failed.

        Parameters
        ----------
        prior, parameters
            The prior of the function's parameters, and the points (n_points, n_params).
        values, whitened
            The values there, (n_points, ...), and a linear map of them into units of the noise.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the function has worked at too few points.
        """
        coordinates = Coordinates.from_prior(prior)
        edges = no_edges() if edges is None else edges
        inputs = _inputs(coordinates, edges, parameters)
        whitened = whitened.reshape(len(inputs), -1)
        works = np.isfinite(whitened).all(axis=1)
        if works.sum() <= inputs.shape[1] + 1:
            raise np.linalg.LinAlgError("the function has failed nearly everywhere")
        region = None
        if not works.all():
            region = WorkingRegion.fit(inputs[works], np.ones(works.sum()), inputs[~works])

        components = _principal_components(whitened[works])
        mean = values[works].mean(axis=0)
        deviations = (values[works] - mean).reshape(len(components), -1)
        # The components come from the whitened values, so this finds the map to the plain values.
        directions = np.linalg.lstsq(components, deviations)[0]
        regression = KernelRegression.fit(inputs[works], components)
        return cls(coordinates, regression, mean, directions, region, edges)

    def __call__(self, parameters: Array) -> Array:
        """Return the values at the points. They are NaN where the true function would fail."""
        with np.errstate(all="ignore"):
            inputs = _inputs(self.coordinates, self.edges, parameters)
            values = self.regression(inputs) @ self.directions
            values += self.mean.ravel()
            if self.region:
                values[~self.region.contains(inputs)] = np.nan
        return values.reshape(len(inputs), *self.mean.shape)

    def variance(self, parameters: Array) -> Array:
        """Return the expected squared error at each point, in units of the noise."""
        with np.errstate(all="ignore"):
            return self.regression.variance(_inputs(self.coordinates, self.edges, parameters))


def _inputs(coordinates: Coordinates, edges: Array, parameters: Array) -> Array:
    """Return the coordinates, with an angle's cosine and sine, and each edge's inverse distance."""
    points = coordinates.from_parameters(parameters)
    is_angle = coordinates.periods > 0
    phases = 2 * np.pi * points[:, is_angle] / coordinates.periods[is_angle]
    edge_inputs = inverse_distances(parameters, edges)
    return np.hstack([points[:, ~is_angle], np.cos(phases), np.sin(phases), edge_inputs])


def _principal_components(values: Array) -> Array:
    """Return the components (n_points, n_components) that matter, of rows of values."""
    left, singular_values, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    sd = singular_values / np.sqrt(len(values))
    n_components = np.clip(np.sum(sd > _LEAST_COMPONENT_SD), 1, _MAX_COMPONENTS)
    return (left * singular_values)[:, :n_components]
