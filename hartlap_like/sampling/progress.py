"""What a run tells its user."""

from .run import Run

_USUAL_TIME = 1.4  # in rows, before any has been measured


def status(run: Run, ess: int, calls: int, calls_a_step: float) -> str:
    """A line of progress, with an estimate of the calls that are left."""
    if run.record is None:
        level = sorted(run.rows[:, 1])[len(run.rows) // 2]
        counts = f"{calls} calls so far, and over {ess} left."
        return f"Step {run.step}: burning in, median -ln P = {level:.6g}. {counts}"
    measured = bool(run.ess and run.measured_rows)
    worth = run.ess / run.measured_rows if measured else len(run.rows) / _USUAL_TIME
    left = max(ess / worth - len(run.recorded), 1) * run.record.spacing * calls_a_step
    return (
        f"Step {run.step}: {len(run.recorded) * len(run.rows)} rows"
        + f"; at the last count, {_reached(run, ess)}" * measured
        + f". {calls} calls so far, and about {left:.0f} left."
    )


def report(run: Run, ess: int, max_steps: int) -> None:
    """Say how the run ended."""
    if run.converged:
        run.log.info("Converged after %d steps, with ESS = %.0f.", run.step, run.ess)
        if run.guide:
            share = 100 * run.guide.efficiency
            run.log.info("The surrogate's proposals were worth %.0f%% of their number.", share)
        return
    outcome = (
        f"The chain has {_reached(run, ess)}. It may be unreliable."
        if run.recorded
        else "Burn-in had not ended, so there is no chain."
    )
    run.log.warning(
        "NOT CONVERGED: max_steps = %d came first. %s Raise max_steps and use --resume.",
        *(max_steps, outcome),
    )
    run.warn_of_stuck_walkers(max(run.step, 30))


def _reached(run: Run, ess: int) -> str:
    if run.ess < ess or run.converged:
        return f"ESS = {int(run.ess)} of {ess}"
    return f"ESS = {run.ess:.0f}, but its rows have yet to prove nearly independent"
