"""How one likelihood is compressed: how its simulations are split, and its rough covariance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError, blaming, one_of
from ..io.sources import Source
from ..io.too_few import FEWEST_TO_SPLIT
from ..model.experiment import Experiment
from ..model.forward import ForwardModel, Tangent
from ..stats.corrections import correction_named
from ..stats.covariance import Covariance
from ..stats.rough import GIVEN, LEDOIT_WOLF, ledoit_wolf, structured, usual_split
from ..stats.rough.averaging import FEWEST
from ..stats.rough.layout import Layout

_ESTIMATORS = ("auto", "ledoit_wolf")
_ENOUGH_WITH_ORDER = 15  # simulations for a rough covariance, where neighbours are alike
_SHORT_LINE = 0.02  # of the priors' scales: it tells any curvature from rounding


@dataclass(frozen=True, eq=False)
class CompressionSettings:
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
    ) -> "CompressionSettings":
        """From the flags. A `given` covariance stands alone unless "auto" is asked for by name."""
        dataset, keep = experiment.dataset, experiment.dataset.reduction.keep
        adaptive = one_of("rough estimator", estimator or "auto", _ESTIMATORS) == "auto"
        if dataset.reduction.projection is not None:
            raise InputError("CONFIG has a projection already. Start from the uncompressed file.")
        splits = given is None or estimator == "auto"
        if splits and (n or 0) < FEWEST_TO_SPLIT:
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
        settings = cls(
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
            return settings
        matrix = dataset.read_covariance("--rough-covariance", given).scaled(dataset.scale)
        with blaming(str(Source.parse("--rough-covariance", given))):
            _ = matrix.whiten
        return replace(settings, given=matrix)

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
                rough, weights = ledoit_wolf(aside, self.bins), {LEDOIT_WOLF: 1.0}
        if self.extra is not None:
            rough = Covariance(rough.matrix + self.extra, None, self.bins)
        return rough, weights


def _n_kept(experiment: Experiment, layout: Layout, n: int, margin: int) -> int:
    """The `usual_split`, or more.

    Summaries for the model's curvature cost S degrees of freedom, and bins with an order can spare
    simulations. Many parameters take more too, and those with flat priors must all get summaries.
    """
    count, model = experiment.count, experiment.forward
    every, flat = count.counted, replace(count, n_fitted=int(np.sum(~model.prior.shaped))).counted
    usual = usual_split(n)
    if layout.x is not None and not _is_linear(model):
        usual = max(usual, min(4 * usual // 3, n - _ENOUGH_WITH_ORDER))
    return int(
        min(
            max(usual, min(every + margin + 3, 2 * n // 3), flat + margin),
            max(n - FEWEST, (n + 1) // 2),
        )
    )


def _is_linear(model: ForwardModel) -> bool:
    """Whether it is so to rounding along a line near the start, which takes three calls."""
    prior = model.prior
    sizes = _SHORT_LINE * np.where(prior.scales < np.inf, prior.scales, 1)
    step = np.copysign(sizes, prior.centres - prior.start) / np.sqrt(np.arange(len(sizes)) + 1)
    points = prior.start + np.outer([1, 2, 3], step)
    with np.errstate(all="ignore"):
        first, second, third = model.predict(points)
        along = Tangent(points[0], first, np.outer(step / (step @ step), second - first))
    return along.holds(points[2:], third[None], relative=1e-6)
