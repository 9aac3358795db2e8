"""The state that the sampler's stages pass on, and the context that they all share."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from ..mcmc.coordinates import Coordinates
from ..mcmc.state import ChainState
from ..model.posterior import Posterior
from ..stats.gaussian import GaussianApproximation
from ..surrogate.transition import SurrogateTransition
from .cache import EvaluationCache
from .options import SamplerOptions
from .progress import Progress


@dataclass(frozen=True, eq=False)
class SamplerState:
    """The state of a run, of which each stage fills in its part.

    From the chain's first step on, this is what a checkpoint holds.

    Attributes
    ----------
    coordinates
        The map between the parameters and the coordinates in which the walkers move.
    modes
        The Laplace approximation of each mode in those coordinates, from `find_modes`.
    mass_fractions
        The rough fraction of the posterior's mass in each mode.
    transition
        The kernel that proposes from a surrogate of the posterior, from `learn`. Without one, the
        chain takes the ensemble's plain moves.
    chain
        The walkers and their recorded rows. `learn` or `place_walkers` starts the chain, and
        `sample` carries it on.
    """

    coordinates: Coordinates
    modes: Sequence[GaussianApproximation] = ()
    mass_fractions: Sequence[float] = ()
    transition: SurrogateTransition | None = None
    chain: ChainState | None = None


@dataclass(frozen=True, eq=False)
class RunContext:
    """The objects that serve a run from start to end.

    Attributes
    ----------
    cache
        The object through which every call of the posterior goes.
    options
        The sampler's options.
    log
        The logger for the run's messages.
    progress
        The writer of the periodic lines of progress.
    """

    cache: EvaluationCache
    options: SamplerOptions
    log: logging.Logger
    progress: Progress

    @property
    def posterior(self) -> Posterior:
        """The posterior that is sampled."""
        return self.cache.posterior
