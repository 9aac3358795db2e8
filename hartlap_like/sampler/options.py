"""The sampler's options, checked and with their defaults worked out."""

import math
import sys
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, whole_number
from ..mcmc.files import N_FILES
from ..mcmc.move_mixture import MoveMixture
from ..mcmc.stopping import Goal
from ..model.posterior import Posterior

SAMPLER_NAME = "hartlap_like.Emcee"
_ESS, _MAX_STEPS = 10_000, 100_000  # as in Emcee.yaml
_FEWEST_WALKERS, _WALKERS_A_PARAMETER = 32, 4  # below these, the ensemble's moves mix slowly
# Where calls are nearly free, more walkers share the overhead of a step. Each must burn in, though.
_MOST_WALKERS, _SAMPLES_A_WALKER = 1024, 150


@dataclass(frozen=True, eq=False)
class SamplerOptions:
    """The docstring of `Emcee` describes them.

    Attributes:
        slow: calls are expensive, so each is written down, and the chain starts at the modes.
    """

    ess: int
    max_steps: int
    n_walkers: int
    mixture: MoveMixture
    surrogate: bool
    jobs: int
    slow: bool

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        *,
        ess: Any = _ESS,
        max_steps: Any = _MAX_STEPS,
        n_walkers: Any = None,
        moves: Any = None,
        surrogate: Any = None,
        jobs: Any = None,
    ) -> "SamplerOptions":
        """From the user's values."""
        d, declares_slow = len(posterior.prior.names), posterior.framework.declares_slow
        if d == 0:
            raise InputError("no parameter has a prior, so there is nothing to sample.")
        ess = whole_number("ess", ess)
        if surrogate not in (True, False, "auto", None):
            raise InputError(f"surrogate must be true, false or auto; got {surrogate!r}.")
        if surrogate in ("auto", None):
            surrogate = declares_slow and moves is None  # moves that are named are meant to be used
        if n_walkers is None:
            many = posterior.is_cheap and not surrogate
            for_speed = min(ess / _SAMPLES_A_WALKER, _MOST_WALKERS) if many else 0
            least = max(_FEWEST_WALKERS, _WALKERS_A_PARAMETER * d, for_speed)
            n_walkers = 2 * N_FILES * math.ceil(least / (2 * N_FILES))  # even halves and files
        return cls(
            ess=ess,
            max_steps=whole_number(
                "max_steps", sys.maxsize if max_steps == math.inf else max_steps
            ),
            n_walkers=whole_number(f"n_walkers, for {d} parameters,", n_walkers, 2 * d + 2),
            mixture=MoveMixture.parse(moves),
            surrogate=bool(surrogate),
            jobs=whole_number("jobs", 1 if jobs is None else jobs),
            slow=bool(surrogate) or declares_slow,
        )

    @property
    def goal(self) -> Goal:
        """When the chain ends."""
        return Goal(self.ess, self.max_steps, expensive=self.slow)
