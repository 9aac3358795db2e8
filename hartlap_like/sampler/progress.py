"""What a run tells its user."""

import logging
import time

import numpy as np

from ..findings import Finding, report
from ..mcmc.burn_in import warn_of_stuck_walkers
from ..mcmc.convergence import AIMED_TIME
from ..mcmc.state import ChainState
from ..mcmc.stopping import Goal
from ..model.columns import MINUS_LOG_POSTERIOR
from ..surrogate.transition import SurrogateTransition
from .cache import EvaluationCache

INTERVAL = 10.0  # seconds between lines of progress, and between checkpoints
# For the lines that come at that interval, which `sample` shows even where the rest is not logged.
PERIODIC_LOG = logging.getLogger("hartlap_like.sampling")
_FEWEST_STUCK_STEPS = 30  # at the end of a short run, a walker that never moved is still named


class Progress:
    """Lines for the log, with an estimate of the calls that are left."""

    def __init__(self, cache: EvaluationCache, goal: Goal, log: logging.Logger) -> None:
        self._cache, self._goal, self._log = cache, goal, log
        self._last_said = time.monotonic()

    def before_the_chain(self) -> None:
        """Say how many calls have been made, unless that was said just now."""
        if time.monotonic() - self._last_said > INTERVAL:
            self._last_said = time.monotonic()
            PERIODIC_LOG.info(
                "Before the chain: %d calls so far. The chain will take over %d more.",
                *(self._cache.slow_calls, self._goal.ess),
            )

    def in_the_chain(self, chain: ChainState, calls_a_step: float) -> None:
        """Say how far it has come."""
        calls, ess, walkers = self._cache.slow_calls, self._goal.ess, len(chain.rows)
        if chain.record is None:
            PERIODIC_LOG.info(
                "Step %d: burning in, median -ln P = %.6g. %d calls so far, and over %d left.",
                *(chain.step, np.median(chain.rows[:, MINUS_LOG_POSTERIOR]), calls, ess),
            )
            return
        known = bool(chain.ess and chain.measured_rows)
        ess_a_row = chain.ess / chain.measured_rows if known else walkers / AIMED_TIME
        left = max(ess / ess_a_row - len(chain.recorded), 1) * chain.record.spacing * calls_a_step
        PERIODIC_LOG.info(
            "Step %d: %d rows%s. %d calls so far, and about %.0f left.",
            *(chain.step, len(chain.recorded) * walkers),
            *(f"; at the last count, {self._reached(chain)}" * known, calls, left),
        )

    def at_the_end(self, chain: ChainState, transition: SurrogateTransition | None) -> None:
        """Say how the run ended."""
        log = self._log
        if chain.converged:
            log.info("Converged after %d steps, with ESS = %.0f.", chain.step, chain.ess)
            if transition:
                share = 100 * transition.efficiency
                log.info("The ESS of the surrogate's proposals was %.0f%% of their number.", share)
        else:
            outcome = (
                f"The chain has {self._reached(chain)}. It may be unreliable."
                if chain.recorded
                else "Burn-in had not ended, so there is no chain."
            )
            text = f"NOT CONVERGED: max_steps = {self._goal.max_steps:.0f} came first. {outcome}"
            report(Finding("not-converged", text), log)
            warn_of_stuck_walkers(chain, log, max(chain.step, _FEWEST_STUCK_STEPS))
        if self._goal.expensive:
            log.info("Calls: %s.", ", ".join(f"{n} of {c}" for c, n in self._cache.calls.items()))

    def _reached(self, chain: ChainState) -> str:
        if chain.ess < self._goal.ess or chain.converged:
            return f"ESS = {int(chain.ess)} of {self._goal.ess}"
        return f"ESS = {chain.ess:.0f}, but its rows have yet to prove nearly independent"
