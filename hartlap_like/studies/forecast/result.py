"""The result of `forecast`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import listing
from ...findings import Finding, collect
from ...stats.directions import basis_with
from ...stats.fisher import Fisher
from ...stats.fisher_parts import Part
from ..blocks import Block, Paragraph, Table, figure_line, warnings_of
from ..methods import Methods
from ..result import Result
from .analysis import Analysis
from .parts import FEWEST_SEEDS

if TYPE_CHECKING:
    from ...plots import Figure

_STAGES = 8  # numbers of seeds in the figure
_FEWEST_SHOWN = 0.05  # of the seeds


@dataclass(frozen=True, eq=False, repr=False)
class ForecastResult(Result):
    """The errors that `forecast` found.

    Notes
    -----
    The JSON has these keys.

    `params.PARAM.sd`
        The error that the true covariance and the true derivatives would give, as far as these
        simulations tell it. Each error is marginalised over the other parameters.
    `params.PARAM.sd_low`, `params.PARAM.sd_high`
        Its 95% interval. The second is None if the error is unbounded. The first is 0 after
        compression and for an emulator, since what the bins hold beyond the summaries is unknown.
    `params.PARAM.usual_sd`
        The error with Hartlap's factor, and with the derivatives taken as exact. It is None where
        the bins have no inverse covariance, and for an emulator.
    `params.PARAM.attained_sd`
        The scatter of a calibrated analysis that takes its weights from these simulations.
    `params.PARAM.converged`
        False if the noise of simulations makes up over 40% of the usual information along some
        direction, or if the model's numerical noise may have taken 5% from the error. Only the
        interval can be trusted then.
    `params.PARAM.fiducial`
        The parameter's value where the derivatives were taken.
    `covariance`, `fisher`
        The whole matrix behind `sd`, and its inverse, in the order of `params`. They leave out the
        derived parameters.
    `derived`
        The last names in `params`, which are derived. Their errors are those to first order.
    `noise_share`
        The largest share of the usual information that is the derivatives' noise.
    `seeds_needed.NAME`
        For each derivative that is at fault, about how many seeds would make the forecast converge.
    `compressed`
        Whether any experiment had too few simulations for its bins, and was compressed.
    `figure`
        The path of the figure.
    """

    fiducial: Mapping[str, float]
    params: Mapping[str, Mapping[str, Any]]
    labels: Mapping[str, str]
    fisher: Fisher
    covariance: Array
    usual: Array | None
    noise_share: float
    seeds_needed: Mapping[str, int]
    compressed: bool
    attained_only: bool
    notes: Sequence[str]
    figure_file: Path | None
    methods: Methods | None = None

    @classmethod
    def of(cls, analysis: Analysis, figure_file: Path | None) -> "ForecastResult":
        posterior = analysis.posterior
        errors = analysis.errors()
        fiducial = posterior.forward.prior.reported(analysis.point)
        params = {
            name: errors.entry(index) | {"fiducial": value}
            for index, (name, value) in enumerate(fiducial.items())
        }
        params |= _derived_entries(analysis, np.sqrt(errors.covariance.diagonal()))
        needed = list(analysis.seeds_needed())
        collect(_findings(analysis, needed))
        if errors.jittery.any():
            names = listing(compress(fiducial, errors.jittery))
            text = f"at no step is the model's numerical noise too small to matter to {names}."
            collect([Finding("numerical-noise", text)])
        return cls(
            fiducial=fiducial,
            params=params,
            labels=dict(posterior.framework.labels),
            fisher=analysis.fisher,
            covariance=errors.covariance,
            usual=errors.usual,
            noise_share=float(np.clip(analysis.in_bins.shares[0][-1], 0, 1)),
            seeds_needed={name: count for name, _, count in needed},
            compressed=bool(analysis.compressed),
            attained_only=bool(analysis.not_gaussian),
            notes=analysis.notes,
            figure_file=figure_file,
        )

    def entries(self) -> dict[str, Any]:
        sd = np.sqrt(self.covariance.diagonal())
        return {
            "params": self.params,
            "derived": [name for name in self.params if name not in self.fiducial],
            "covariance": self.covariance,
            "fisher": np.linalg.inv(self.covariance / sd / sd[:, None]) / sd / sd[:, None],
            "noise_share": self.noise_share,
            "seeds_needed": self.seeds_needed,
            "compressed": self.compressed,
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        rows = [
            [
                name,
                e["usual_sd"] and f"{e['usual_sd']:.3g}",
                f"{e['sd']:.3g}",
                f"{e['sd_low']:.3g} to {e['sd_high']:.3g}",
                f"{e['attained_sd']:.3g}",
                "yes" if e["converged"] else "NO",
            ]
            for name, e in self.params.items()
        ]
        header = ["parameter", "usual", "debiased", "95% interval", "attained", "converged"]
        text = (
            "The debiased error is the one that the true covariance and derivatives would give. A "
            "calibrated analysis that has only these simulations gets the attained one."
        )
        if self.attained_only:
            header, rows = [header[0], header[4]], [[row[0], row[4]] for row in rows]
            text = "That is the error of a calibrated analysis."
        noise = f"Noise makes up to {self.noise_share:.1%} of the usual information."
        return [
            Table(header, rows),
            Paragraph(" ".join([text, *[noise] * bool(self.noise_share), *self.notes])),
            *warnings_of(self.warnings),
            *figure_line(self.figure_file),
        ]

    def figure(self) -> "Figure":
        """Draw the ellipses, and beside them each error against the number of seeds.

        It shows the first eight parameters.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.forecast import forecast_figure

        covariances = {"debiased": self.covariance} | (
            {} if self.usual is None else {"usual": self.usual}
        )
        return forecast_figure(self.fiducial, self.labels, covariances, self._by_seeds())

    def _by_seeds(self) -> dict[int, Array]:
        """With a like share of each derivative's seeds: the usual error, ours, and its bounds."""
        parts, found = self.fisher.parts, dict[int, Array]()
        if not (counts := [count for part in parts if part.seeds for count in part.seeds.counts]):
            return found
        for share in np.geomspace(
            max(min(FEWEST_SEEDS / min(counts), 1), _FEWEST_SHOWN), 1, _STAGES
        ):
            fisher = Fisher([_first(part, share) for part in parts], self.fisher.known)
            usual, sd = (np.sqrt(e.diagonal()) for e in (fisher.usual, fisher.covariance))
            low, high = fisher.bounds
            low = low * (not self.compressed)
            usual = usual if self.usual is not None else np.nan * usual
            found[round(share * max(counts))] = np.array([usual, sd.clip(low, high), low, high])
        return found


def _first(part: Part, share: float) -> Part:
    if part.seeds is None:
        return part
    return part.among(part.seeds.present.cumsum(axis=0) <= np.rint(share * part.seeds.counts))


def _derived_entries(analysis: Analysis, sd: Array) -> dict[str, dict[str, Any]]:
    """Return the entry of each derived parameter. One without a slope is left out."""
    derived = analysis.posterior.derived
    if not derived.names:
        return {}
    tangent = derived.tangent(analysis.point, sd)
    turning = derived.turn_near(analysis.point, sd)
    entries = {}
    for index, name in enumerate(derived.names):
        gradient = tangent.derivatives[:, index]
        if turning[index] or not (np.isfinite(gradient).all() and gradient.any()):
            text = f"the derived {name} has no steady slope near the fiducial point."
            collect([Finding("no-gradient", text)])
            continue
        basis, place = basis_with(gradient, sd)
        entries[name] = analysis.errors(basis).entry(place) | {
            "fiducial": tangent.prediction[index]
        }
    return entries


def _findings(analysis: Analysis, needed: Sequence[tuple[str, int, int]]) -> Iterator[Finding]:
    if analysis.is_noisy:
        shares, signals = analysis.in_bins.shares[0], analysis.in_bins.signals
        unresolved = np.any(signals > 1 - shares + 1e-9) or not needed
        each = "; ".join(f"{count} for {name}, which has {has}" for name, has, count in needed)
        yield Finding(
            "noisy-forecast",
            "the forecast has not converged, since so much of the usual information is the noise "
            "of the derivatives.",
            f"Quote only the intervals. It needs {'at least' if unresolved else 'about'} this many "
            f"seeds: {each or 'twice as many'}. Matched seeds or larger steps also help.",
        )
    if compressed := analysis.compressed:
        yield Finding(
            "compressed-forecast",
            f"{listing(compressed)} has too few simulations for its bins, and was compressed. The "
            "errors are those of the summaries, and bound those of the bins only from above.",
        )
    for name in analysis.not_gaussian:
        reason = analysis.posterior.experiments[name].model.not_gaussian
        yield Finding("attained-only", f"in {name}, {reason}.")
