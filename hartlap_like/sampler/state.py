"""What the sampler's stages take and give."""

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
    """Each stage fills in its part. From the chain's first step on, it is what a checkpoint holds.

    Attributes:
        modes: from `find_modes`: the Laplace approximation of each, in the `coordinates`.
        shares: their rough shares of the posterior's mass.
        transition: from `learn`. Without one, the chain takes the plain moves.
        chain: from `learn` or `place_walkers`, and carried on by `sample`.
    """

    coordinates: Coordinates
    modes: Sequence[GaussianApproximation] = ()
    shares: Sequence[float] = ()
    transition: SurrogateTransition | None = None
    chain: ChainState | None = None


@dataclass(frozen=True, eq=False)
class Context:
    """What stays the same through a run."""

    cache: EvaluationCache
    options: SamplerOptions
    log: logging.Logger
    progress: Progress

    @property
    def posterior(self) -> Posterior:
        return self.cache.posterior
