"""Stopping on the measured effective sample size must not favour narrow chains."""

import logging

import numpy as np
import pytest

from hartlap_like.mcmc.coordinates import Coordinates
from hartlap_like.mcmc.move_mixture import MoveMixture
from hartlap_like.mcmc.state import ChainState
from hartlap_like.mcmc.stopping import (
    Goal,
    begin_recording,
    judge_convergence,
    record_if_due,
    schedule_next_check,
)

N_WALKERS = 32
N_RUNS = 300


def as_rows(values):
    return np.column_stack([np.ones_like(values), values**2 / 2, values])


def variance_when_stopped(rng):
    """Sample a unit Gaussian by proposals that are too narrow, so that walkers stick far out."""
    goal = Goal(ess=1000, max_steps=10_000, expensive=True)
    log = logging.getLogger("quiet")
    values = rng.normal(size=N_WALKERS)
    chain = ChainState.start(as_rows(values), Coordinates.identity(1), MoveMixture.parse(None), 1)
    chain = begin_recording(chain, 1, goal, "", log)
    while not goal.is_over(chain):
        proposed = 0.85 * rng.normal(size=N_WALKERS)
        log_ratios = (proposed**2 - values**2) * (1 / 0.85**2 - 1) / 2
        values = np.where(np.log(rng.random(N_WALKERS)) < log_ratios, proposed, values)
        chain, is_check_due = record_if_due(chain.after_step(as_rows(values), chain.random_state))
        if is_check_due:
            chain = schedule_next_check(judge_convergence(chain, goal, log), goal)
    return np.mean(chain.chain()[..., 2] ** 2)


@pytest.mark.long
def test_chains_that_stop_on_their_ess_have_the_true_width(rng):
    variances = np.array([variance_when_stopped(rng) for _ in range(N_RUNS)])
    assert variances.mean() == pytest.approx(1, abs=3.5 * variances.std() / np.sqrt(N_RUNS))
