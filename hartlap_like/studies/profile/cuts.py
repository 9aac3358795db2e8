"""The hard cuts near the low points of a posterior, and the curves that lead to them.

A χ² often has a cliff at a cut, since the cut is there to keep out a region where the model changes
its nature. An *edge* is the plane of a cut. It is a row with a normal and then an offset, such that
point @ normal + offset is the distance from the plane, which is positive on the allowed side.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...mcmc.coordinates import Coordinates
from ...model.posterior import Posterior
from ...optimize.constrained import Pin
from ...surrogate.region import Cuts, edges_near
from .branches import trace_curve
from .curve import ProfileCurve, Range
from .landscape import Landscape, Node, Quantity

_N_PARTICLES = 2000  # This many steps from the known points probe for a hard cut.
# The unit of a distance is this fraction of the points' sd, as they spread wider than a posterior.
_UNIT_PER_SD = 1 / 3
_N_DRAWS = 128  # This many points about the best fit join those of the curves, to start the steps.
_VALLEY_DEPTH = 7  # A valley that is higher than this lies far above any interval.
_LEAST_DISTANCE = 1e-3  # A curve ends this far from its edge.


def edges_of_cuts(posterior: Posterior, params: Sequence[str], points: Array) -> Array:
    """Return the edges of the hard cuts on some parameters, as far as they lie near some points.

    The points are those of the posterior's forward model. The normals are in the named parameters.
    """
    prior = posterior.prior
    names = [name for name, cut in prior.external.items() if set(cut.params) <= set(params)]
    sampled = posterior.parameter_values(prior.names, points)
    particles = np.random.default_rng(0).choice(sampled, _N_PARTICLES)
    cuts = Cuts(posterior, Coordinates.identity(len(prior.names)), names)
    edges = edges_near(particles, cuts, prior, sampled, sampled[:0]) / _UNIT_PER_SD
    columns = [prior.names.index(name) for name in params]
    normals = edges[:, columns]
    # The other parameters have only a chance part in a plane, which its offset takes over.
    centre = sampled.mean(axis=0)
    return np.column_stack([normals, edges @ np.r_[centre, 1] - normals @ centre[columns]])


def curves_towards_cuts(landscape: Landscape) -> list[ProfileCurve]:
    """Return the profile of the distance from each nearby hard cut, between it and the best fit.

    A narrow valley along a cliff can lie below a parameter's curve, and no small step along that
    curve leads there. These curves do.
    """
    posterior = landscape.cost.posterior
    if not posterior.prior.external:
        return []
    points = np.vstack([landscape.best.draw(_N_DRAWS), *landscape.visited.values()])
    curves = []
    for index, edge in enumerate(edges_of_cuts(posterior, posterior.prior.names, points)):
        name = f"the distance from cut {index + 1}"
        distance = Quantity(name, partial(_distances, edge, posterior), None)
        reach = Range(_LEAST_DISTANCE, distance.at(landscape.best.point))
        # Nobody has asked for such a curve, so its failure ends nothing.
        with suppress(InputError):
            curves.append(trace_curve(landscape, distance, reach, _VALLEY_DEPTH))
    return curves


def node_at_distance(
    towards_edge: ProfileCurve, distance: float, curve: ProfileCurve, node: Node
) -> Node | None:
    """Return the best fit at a distance from an edge and at a node's value, or None if none is."""
    pins = [
        Pin(curve.quantity.function, curve.value_of(node), curve.scale),
        Pin(towards_edge.quantity.function, distance + _LEAST_DISTANCE, towards_edge.scale),
    ]
    return curve.landscape.fit(node.point, node, pins)


def _distances(edge: Array, posterior: Posterior, points: Array) -> Array:
    """Return each point's distance from an edge."""
    return posterior.parameter_values(posterior.prior.names, points) @ edge[:-1] + edge[-1]
