"""How one likelihood is compressed: how its simulations are split, and its rough covariance."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError, blaming, one_of
from ...experiment.experiment import Experiment
from ...inputs import suspicions
from ...inputs.published import load_covariance
from ...inputs.sources import Source
from ...stats.corrections import correction_named
from ...stats.covariance import Covariance
from ...stats.rough import GIVEN, ledoit_wolf, structured
from ...stats.rough.averaging import FEWEST
from ...stats.rough.layout import Layout

_ESTIMATORS = ("auto", "ledoit_wolf")
_FEWEST_TO_SPLIT = 8
_ENOUGH_WITH_ORDER = 15


@dataclass(frozen=True, eq=False)
class Recipe:
    """Of n simulations, the first `n_kept` give S, and only the others the rough covariance.

    Attributes:
        adaptive: the fiducial point and the number of summaries follow the posterior. Otherwise
            each parameter gets one summary, and the rough covariance is Ledoit and Wolf's.
        most: the number of summaries that `n_kept` allows.
        given: a rough covariance that owes nothing to the simulations, scaled as they are.
        extra: the known covariance that the data have beyond the simulations'.
    """

    adaptive: bool
    n_kept: int | None
    most: int
    splits: bool
    given: Covariance | None
    extra: Array | None
    layout: Layout
    bins: Indices

    @classmethod
    def of(
        cls, experiment: Experiment, n: int | None, estimator: str | None, given: Any
    ) -> "Recipe":
        """From the flags. A `given` covariance stands alone unless "auto" is asked for by name."""
        dataset, keep = experiment.dataset, experiment.dataset.reduction.keep
        adaptive = one_of("rough estimator", estimator or "auto", _ESTIMATORS) == "auto"
        if dataset.reduction.projection is not None:
            raise InputError("CONFIG has a projection already. Start from the uncompressed file.")
        splits = given is None or estimator == "auto"
        if splits and (n or 0) < _FEWEST_TO_SPLIT:
            raise InputError(
                "splitting takes at least 8 simulations. Give --rough-covariance alone."
            )
        # S needs this many simulations more than there are summaries.
        correction = experiment.settings.correction if experiment.settings.chosen else "matched"
        margin = correction_named(correction).fewest(0)
        x = None if dataset.x is None else dataset.x[keep]
        layout = Layout.of(dataset.blocks, x)
        if n is not None and splits:
            n = _n_kept(experiment, layout, n, margin) if adaptive else (n + 1) // 2
        recipe = cls(
            adaptive=adaptive,
            n_kept=n,
            most=len(keep) if n is None else n - margin,
            splits=splits,
            given=None,
            extra=dataset.extra,
            layout=layout,
            bins=dataset.reduction.bins,
        )
        if given is None:
            return recipe
        source = Source.parse("--rough-covariance", given)
        matrix = load_covariance(source, dataset.reduction, dataset.layout)
        if dataset.simulations is not None:
            suspicions.of_other_covariance(source, matrix.matrix, dataset.simulations.std(axis=0))
        matrix = matrix.scaled(dataset.scale)
        with blaming(str(source)):
            _ = matrix.whiten
        return replace(recipe, given=matrix)

    def rough(
        self, simulations: Array | None, derivatives: Array
    ) -> tuple[Covariance, dict[str, float]]:
        """That of the data, and the weight of each candidate in it."""
        if not self.splits:
            assert self.given is not None
            rough, weights = self.given, {GIVEN: 1.0}
        else:
            assert simulations is not None
            aside = simulations[self.n_kept :]
            if self.adaptive and len(aside) >= FEWEST:
                rough, weights = structured(aside, derivatives, self.layout, self.bins, self.given)
            else:
                rough, weights = ledoit_wolf(aside, self.bins), {"Ledoit-Wolf": 1.0}
        if self.extra is not None:
            rough = Covariance(rough.matrix + self.extra, None, self.bins)
        return rough, weights


def _n_kept(experiment: Experiment, layout: Layout, n: int, margin: int) -> int:
    """Half, and less of many: S is then good enough, while the rough covariance still gains.

    Summaries for a bend cost S degrees of freedom, and bins with an order can spare simulations.
    Many parameters take more too, and those with flat priors must all get their summaries.
    """
    priors = experiment.problem.priors
    every, flat = (min(count, experiment.p) for count in (len(priors.low), np.sum(~priors.shaped)))
    usual = min((n + 1) // 2, math.ceil(2 * n ** (2 / 3)))
    if layout.x is not None and not experiment.problem.is_linear():
        usual = max(usual, min(4 * usual // 3, n - _ENOUGH_WITH_ORDER))
    return int(
        min(
            max(usual, min(every + margin + 3, 2 * n // 3), flat + margin),
            max(n - FEWEST, (n + 1) // 2),
        )
    )
