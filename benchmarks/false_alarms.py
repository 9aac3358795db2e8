"""False alarms on the Patchy mocks: `python -m benchmarks.false_alarms`.

Each mock is the data once, and 150 others, drawn at random, give the covariance. The truth is the
mean of all 2048.
"""

import logging
import os
from pathlib import Path

import numpy as np

import hartlap_like as hl
from hartlap_like.arrays import Array

from .calibration import patchy_templates

_N_SIMS = 150
_LEVELS = (0.05, 0.0027)


def p_values(data: Array, others: Array, mean: Array) -> dict[str, float]:
    """Return the p-values of a null test against the mean, and of its amplitude being 1."""
    null = hl.null_test(data=data, simulations=others, expected=mean).as_dict()["tests"]["data"]
    amplitude = hl.Experiment(data=data, simulations=others, model={"templates": {"a": mean}})
    fitted = hl.significance(amplitude, {"a": 1}).as_dict()
    return {
        "`null_test`, usual": null["usual_p_value"],
        "`null_test`, exact": null["p_value"],
        "`null_test`, rank": null["rank_p_value"],
        "`significance`, usual": fitted["usual"]["p_value"],
        "`significance`, exact": fitted["p_value"],
    }


def main() -> None:
    logging.disable(logging.WARNING)
    mocks = patchy_templates(Path(os.environ["HARTLAP_LIKE_DATA"]))[1]
    rng = np.random.default_rng(1)
    mean = mocks.mean(axis=0)
    trials = []
    for index, data in enumerate(mocks):
        others = rng.choice(np.delete(np.arange(len(mocks)), index), _N_SIMS, replace=False)
        trials.append(p_values(data, mocks[others], mean))
    for name in trials[0]:
        shares = (
            np.mean([trial_p_values[name] <= level for trial_p_values in trials])
            for level in _LEVELS
        )
        print(f"| {name} | {' | '.join(f'{100 * share:.2f}' for share in shares)} |")


if __name__ == "__main__":
    main()
