"""The result of `profile`.

A parameter's *profile* is the least χ² at each of its values. An interval may have several
*pieces*. A *bound* is an end that the priors set, and not the data.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...arrays import Array
from ...errors import listing
from ...findings import Finding
from ..blocks import Block, Paragraph, TableBlock, figure_line, format_with_error, warning_blocks
from ..methods import Methods
from ..result import Result
from .learning import LearningRecord
from .marginals import ChainContours
from .summary import ParamProfile, Piece

if TYPE_CHECKING:
    from ...plots import Figure

_ROUNDING = 1e-4  # A value below this fraction of its error is printed as zero.
_LEVEL_KEYS = ("68", "95")
_METHOD_TEXTS = {
    "F": "the F distribution, which allows for the covariance's noise",
    "chi2": "the chi2 distribution",
    "bartlett": "the chi2 distribution of a likelihood ratio that allows for a noisy covariance",
    "feldman_cousins": "Feldman and Cousins' construction, on the linearised model",
    "trials": "Feldman and Cousins' construction, by refits of the whole model",
}


@dataclass(frozen=True, eq=False, repr=False)
class ProfileResult(Result):
    """The profile of each parameter, and its intervals.

    Notes
    -----
    `params.PARAM.best`, `params.PARAM.best_fit.NAME`
        The best fit, and every fitted parameter there. It is the same for all profiles, except for
        a parameter whose own prior has a peak, since that prior is left out.
    `params.PARAM.low68`, `params.PARAM.high68`, `params.PARAM.low95`, `params.PARAM.high95`
        The outermost ends of the 68.3% and 95% intervals. An angle's lie within half a period of
        its best fit. An end is None if neither the data nor a prior sets it.
    `params.PARAM.at_bound`
        The names of those ends that a bound or a hard cut sets, and not the data.
    `params.PARAM.pieces68`, `params.PARAM.pieces95`
        The ends of each piece of the interval. With one minimum there is usually one.
    `params.PARAM.method`
        "F", "chi2" or "bartlett" for the distribution that gives the thresholds. It is
        "feldman_cousins" if a bound changes them, and "trials" if refits have measured them.
    `params.PARAM.values`, `params.PARAM.delta_chi2`
        The curve. Δχ² is uncorrected under the F distribution. Beside other terms, a sample
        covariance enters it by Bartlett's likelihood ratio.
    `params.PARAM.calibrated_chi2`
        The χ² of one degree of freedom that has the same p-value, for a linear model.
    `params.PARAM.threshold68`, `params.PARAM.threshold95`
        The value below which that χ² must lie, at each point of the curve.
    `params.PARAM.others.NAME`
        The best value of each other fitted parameter along the curve.
    `params.PARAM.other_minima`
        The parameter's value at each further minimum that is within 3σ of the best.
    `params.PARAM.usual.low68`, `params.PARAM.usual.high68`
        The ends at which Δχ², with Hartlap's factor, is 1. `usual` is None if that factor does not
        exist.
    `params.PARAM.usual.low95`, `params.PARAM.usual.high95`
        The same for 3.84.
    `params.PARAM.posterior.mean`, `params.PARAM.posterior.sd`
        The moments in the chain. `posterior` is None without one.
    `params.PARAM.posterior.offset`, `params.PARAM.posterior.disagrees`
        That mean less the best fit, in units of the sd, and whether the mean or an end of the 68.3%
        interval is over 0.5 sd from the profile's.
    `contour.params`, `contour.outlines68`, `contour.outlines95`
        The two parameters, and the corners of each closed piece of their contours. `contour` is
        None unless you named exactly two.
    `trials`, `calls`
        The trials at each end of an interval, and the calls of the true model outside of those.
    `surrogate_error`
        The largest error of Δχ² that true calls found on the curves of a learnt model, or None.
    `analysis`
        A fingerprint by which `report` recognises the analysis. Its contents may change.
    `figure`
        The path of the figure, if it was written.
    """

    params: Mapping[str, ParamProfile]
    contours: Sequence[Sequence[Array]]  # For each level, the corners of each outline.
    chain_contours: ChainContours | None
    n_trials: int
    n_calls: int
    learning: LearningRecord | None
    labels: Mapping[str, str]  # These are the parameters' LaTeX.
    figure_file: Path | None
    methods: Methods  # `cite` describes the analysis from these.

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        contour: dict[str, Any] | None = None
        if self.contours:
            contour = {"params": list(self.params)}
            for key, outlines in zip(_LEVEL_KEYS, self.contours, strict=True):
                contour[f"outlines{key}"] = list(outlines)
        return {
            "params": {name: _param_entry(param) for name, param in self.params.items()},
            "contour": contour,
            "trials": self.n_trials,
            "calls": self.n_calls,
            "surrogate_error": self.learning.error if self.learning else None,
            "figure": self.figure_file,
        }

    def findings_from_numbers(self) -> Iterator[Finding]:
        """Yield what is doubtful in each profile."""
        for param in self.params.values():
            yield from param.findings()
        if self.learning and not self.learning.has_passed:
            error = self.learning.error
            text = f"the learnt model has not passed its test, and chi2 was off by {error:.2g}."
            yield Finding("rough-profile", text)

    def blocks(self) -> list[Block]:
        """Return what is printed: the table of intervals, how they were made, and any warnings."""
        header = ["parameter", "best fit", "68.3%", "95%", "usual 68.3%", "posterior"]
        rows = [_cells(param) for param in self.params.values()]
        n_columns = len(header) - all(param.marginal is None for param in self.params.values())
        return [
            TableBlock(header[:n_columns], [row[:n_columns] for row in rows]),
            Paragraph(" ".join(self._notes())),
            *warning_blocks(self.warnings),
            *figure_line(self.figure_file),
        ]

    def figure(self) -> "Figure":
        """Draw each profile and any contours, over the posterior if there is a chain.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.profile import DrawnProfile, profile_figure

        profiles = {
            name: DrawnProfile(
                param.values,
                param.heights,
                param.thresholds,
                [[piece[:2] for piece in pieces] for pieces in param.intervals],
                param.best,
                (param.marginal.values, param.marginal.density) if param.marginal else None,
            )
            for name, param in self.params.items()
        }
        return profile_figure(profiles, self.labels, self.contours, self.chain_contours)

    def _notes(self) -> Iterator[str]:
        """Yield the sentences on the methods, the bounds, the calls and any learnt model."""
        params = self.params.values()
        for method, text in _METHOD_TEXTS.items():
            names = [param.name for param in params if param.method == method]
            if names:
                whose = "" if len(names) == len(params) else f" of {listing(names)}"
                yield f"The intervals{whose} come from {text}."
        if not self.n_trials:
            yield "For a curved model that is an approximation, which trials can test."
        spans = [Piece.spanning(param.intervals[-1]) for param in params]
        if any(span.is_low_bound or span.is_high_bound for span in spans):
            yield "An end with a star is set by the priors, and not by the data."
        yield f"The profiles took {self.n_calls} calls."
        if self.learning:
            test = self.learning
            reused = f", which also used {test.n_reused} of the run's" if test.n_reused else ""
            yield (
                f"They are those of a learnt model{reused}. New calls on the curves and at the "
                f"intervals' ends found chi2 off by at most {test.error:.2g}."
            )
            if test.noise_matters:
                yield f"The true chi2 has a numerical noise of about {test.noise:.1g}."


def _ends(intervals: Sequence[Sequence[Piece]]) -> dict[str, float]:
    """Return the outermost ends of the interval at each level, by their keys."""
    ends: dict[str, float] = {}
    for key, pieces in zip(_LEVEL_KEYS, intervals, strict=True):
        span = Piece.spanning(pieces)
        ends |= {f"low{key}": span.low, f"high{key}": span.high}
    return ends


def _param_entry(param: ParamProfile) -> dict[str, Any]:
    """Return the JSON of one parameter."""
    entry: dict[str, Any] = {"best": param.best, **_ends(param.intervals), "at_bound": []}
    for level, key in enumerate(_LEVEL_KEYS):
        span = Piece.spanning(param.intervals[level])
        if span.is_low_bound:
            entry["at_bound"].append(f"low{key}")
        if span.is_high_bound:
            entry["at_bound"].append(f"high{key}")
        entry[f"pieces{key}"] = [[piece.low, piece.high] for piece in param.intervals[level]]
        entry[f"threshold{key}"] = param.thresholds[:, level]
    marginal = param.marginal
    posterior = None
    if marginal:
        offset = (marginal.mean - param.best) / marginal.sd
        posterior = {
            "mean": marginal.mean,
            "sd": marginal.sd,
            "offset": offset,
            "disagrees": param.disagrees,
        }
    return entry | {
        "method": param.method,
        "values": param.values,
        "delta_chi2": param.delta_chi2,
        "calibrated_chi2": param.heights,
        "others": param.others,
        "best_fit": param.best_fit,
        "other_minima": [value for value, _ in param.other_minima],
        "usual": _ends(param.usual) if param.usual else None,
        "posterior": posterior,
    }


def _cells(param: ParamProfile) -> list[str | None]:
    """Return one parameter's row of the table."""
    widths = [piece.high - piece.low for piece in param.intervals[0]]
    distances = [abs(end - param.best) for piece in param.intervals[0] for end in piece[:2]]
    sizes = [size for size in (min(widths) / 2, min(distances)) if 0 < size < math.inf]
    error = sizes[0] if sizes else 1.0

    def number(value: float, is_bound: bool = False) -> str:
        """Return a value to the digits that its error allows, with a star if it is a bound."""
        if math.isinf(value):
            return f"{value}"
        # A small end, such as a scale's lower limit, is not rounded to zero.
        shown_error = min(error, abs(value)) if abs(value) > _ROUNDING * error else error
        return format_with_error(value, shown_error).partition(" ")[0] + ("*" if is_bound else "")

    def interval(pieces: Sequence[Piece]) -> str:
        """Return the pieces of an interval."""
        return ", ".join(
            f"{number(piece.low, piece.is_low_bound)} to {number(piece.high, piece.is_high_bound)}"
            for piece in pieces
        )

    marginal = param.marginal
    return [
        param.name,
        number(param.best),
        *map(interval, param.intervals),
        interval(param.usual[0]) if param.usual else None,
        format_with_error(marginal.mean, marginal.sd) if marginal else None,
    ]
