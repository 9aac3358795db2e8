"""The fit of a sampled analysis to its data, as numbers, as a table and as a figure.

A *block* is a group of bins such as one multipole, and a `Block` is a piece of the printed result.
An *amplitude* multiplies a template, and is marginalised.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...errors import format_point
from ...findings import Finding
from ...io.dataset import Dataset
from ..blocks import Block, Paragraph, TableBlock, format_with_error, warning_blocks
from ..result import Result
from .bins import BinnedFit
from .chain import SampledAnalysis
from .goodness import Chi2Test, examine_all_bins, examine_block

if TYPE_CHECKING:
    from ...plots import Figure

# The best fit is printed to this many significant digits, which is enough to recognise it.
_PRINTED_DIGITS = 5
# The figure has at most this many panels, for the blocks that are fitted worst.
_MAX_PANELS = 24
# This is the title of the test of a whole likelihood.
ALL_BINS = "all bins"
_METHOD_NOTES = {
    "joint": "",
    "refit": "'refit' marks the least chi2 that the linearised model leaves in those bins.",
    "rank": (
        "'rank' marks the least chi2 that the linearised model leaves in those bins, under a rough "
        "covariance, with its rank among simulations as the p-value."
    ),
}


class AmplitudeSummary(NamedTuple):
    """An amplitude's value at the best fit, and its posterior mean and sd, which may be NaN."""

    best: float
    mean: float
    sd: float


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """One likelihood's data and model in the bins that the cuts keep, in the units of the data.

    Attributes
    ----------
    x_label
        What the figure calls x.
    data_range, band
        The ends of the data's error bars and of the model's 68.3% band, each (2, n_kept).
    pulls, band_pulls
        The data and the band, less the prediction, in units of the data's errors.
    block_bins
        The places of each block's bins among the kept ones, by its name.
    """

    x: Array
    x_label: str
    data: Array
    data_range: Array
    prediction: Array
    band: Array
    pulls: Array
    band_pulls: Array
    block_bins: Mapping[str, Indices]
    test: Chi2Test
    block_tests: Mapping[str, Chi2Test]
    amplitudes: Mapping[str, AmplitudeSummary]

    @classmethod
    def from_binned(cls, fit: BinnedFit) -> "LikelihoodFit":
        """Work out the band, the amplitudes and the tests of one likelihood."""
        dataset = fit.binned.likelihood.dataset
        to_data_units = fit.binned.to_data_units
        prediction = fit.tangent.prediction
        spread = fit.spread()
        band = np.array([spread.low, spread.high])
        test = examine_all_bins(fit)
        block_bins = _bins_by_block(dataset)
        block_tests = dict.fromkeys(block_bins, test)
        if len(block_bins) > 1:
            for name, bins in block_bins.items():
                block_tests[name] = examine_block(fit, bins, len(block_bins))
        best_amplitudes = fit.tangent.point[len(fit.experiment.params) :]
        summaries = map(
            AmplitudeSummary, best_amplitudes, spread.amplitude_means, spread.amplitude_sds
        )
        reduction = dataset.reduction
        return cls(
            x=reduction.cut(
                np.arange(float(reduction.full_length)) if dataset.x is None else dataset.x
            ),
            x_label="bin" if dataset.x is None else _x_label(fit.experiment.origin.options),
            data=to_data_units(dataset.data),
            data_range=to_data_units(dataset.data + np.outer([-1, 1], dataset.sd)),
            prediction=to_data_units(prediction),
            band=to_data_units(band),
            pulls=(dataset.data - prediction) / dataset.sd,
            band_pulls=(band - prediction) / dataset.sd,
            block_bins=block_bins,
            test=test,
            block_tests=block_tests,
            amplitudes=dict(zip(fit.amplitude_names, summaries, strict=True)),
        )

    def entries(self) -> dict[str, Any]:
        """Return what the JSON holds of this likelihood."""
        blocks = {
            name: {"bins": self.block_bins[name], **_test_entries(test)}
            for name, test in self.block_tests.items()
        }
        return {
            "x": self.x,
            "data": self.data,
            "errors": (self.data_range[1] - self.data_range[0]) / 2,
            "prediction": self.prediction,
            "band": self.band,
            **_test_entries(self.test),
            "blocks": blocks,
        }


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result):
    """The best fit of a sampled analysis, against its data.

    It is the fit that `check` tests, started from the chain's best row. Each χ² counts in it with
    the weight that gives calibrated errors, whatever the chain's correction. A prior that is
    neither flat nor Gaussian counts as a Gaussian like it. So the point can differ a little from
    the `best_fit` of `sample`, which is the maximum of the posterior itself.

    Attributes
    ----------
    prediction : dict of ndarray
        The model at the best fit, with its amplitudes, by the name of each likelihood. It has the
        bins that the cuts keep, before any compression.

    Notes
    -----
    The JSON has these keys.

    `params.PARAM`
        The best fit, with the marginalised amplitudes and the derived parameters.
    `amplitudes.NAME.best`, `amplitudes.NAME.mean`, `amplitudes.NAME.sd`
        Each marginalised amplitude at the best fit, and its posterior mean and standard deviation.
    `linearised`
        Whether the bands and the amplitudes' moments are those of the linearised fit, because the
        model is slow. Otherwise they come from 2000 rows of the chain.
    `likelihoods.NAME.x`, `likelihoods.NAME.data`, `likelihoods.NAME.errors`
        The kept bins, and their standard deviations. Those of an emulator include its own error.
    `likelihoods.NAME.prediction`, `likelihoods.NAME.band`
        The model at the best fit, and the lower and the upper ends of its 68.3% band.
    `likelihoods.NAME.chi2`, `likelihoods.NAME.p_value`
        The uncorrected χ² of all those bins, and the probability of a larger one, which allows for
        the noise of the covariance. They are None where no test can be made.
    `likelihoods.NAME.method`
        "joint" if that χ² is at the best fit. After a compression, and for the blocks of data with
        an extra covariance, it is "refit": the least χ² that the linearised model leaves in those
        bins. "rank" is the same under a rough covariance, for an emulator or too few simulations.
    `likelihoods.NAME.blocks.NAME`
        The keys `chi2`, `p_value` and `method` for each block, and `bins`, its places in the lists.
    """

    params: Mapping[str, float]
    likelihoods: Mapping[str, LikelihoodFit]
    is_linearised: bool

    @classmethod
    def from_analysis(cls, analysis: SampledAnalysis) -> "FitResult":
        """Fit a sampled analysis, and test each of its likelihoods that has data."""
        run_fit = analysis.run_fit
        best = run_fit.best
        findings = list(best.fit.findings())
        if run_fit.failure:
            text = f"the fit is only that of our own likelihoods, since {run_fit.failure}"
            findings.append(Finding("unconverged-fit", text))
        likelihoods = {
            name: LikelihoodFit.from_binned(BinnedFit(analysis, name))
            for name in analysis.posterior.experiments
        }
        params = best.posterior.reported_values(best.fit.mean)
        return cls(params, likelihoods, analysis.is_slow, findings=findings)

    @property
    def prediction(self) -> dict[str, Array]:
        """The model of each likelihood at the best fit, in the bins that the cuts keep."""
        return {name: fit.prediction for name, fit in self.likelihoods.items()}

    @property
    def amplitudes(self) -> dict[str, AmplitudeSummary]:
        """The marginalised amplitudes of all the likelihoods."""
        fits = self.likelihoods.values()
        return {name: summary for fit in fits for name, summary in fit.amplitudes.items()}

    @property
    def tests(self) -> dict[str, Chi2Test]:
        """The test of each likelihood, followed by those of any blocks, under their titles."""
        tests = {}
        for name, fit in self.likelihoods.items():
            tests[self._title(name, ALL_BINS)] = fit.test
            if len(fit.block_tests) > 1:
                tests |= {self._title(name, block): test for block, test in fit.block_tests.items()}
        return tests

    def findings_from_numbers(self) -> Iterator[Finding]:
        """Yield a warning for each likelihood or block that is fitted poorly."""
        for title, test in self.tests.items():
            if test.is_poor:
                text = f"the model misses the data ({title}: {_test_text(test)})."
                if test.method == "rank":
                    text += " Its chi2 lies far beyond those of the simulations."
                yield Finding("poor-fit", text)

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        amplitudes = {
            name: {"best": summary.best, "mean": summary.mean, "sd": summary.sd}
            for name, summary in self.amplitudes.items()
        }
        return {
            "params": self.params,
            "amplitudes": amplitudes,
            "linearised": self.is_linearised,
            "likelihoods": {name: fit.entries() for name, fit in self.likelihoods.items()},
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: the best fit, its tests, any amplitudes and any warnings."""
        return [*self.tables(), *warning_blocks(self.warnings)]

    def tables(self) -> list[Block]:
        """Return the best fit, the table of χ² with its notes, and that of any amplitudes."""
        amplitudes = self.amplitudes
        params = {name: value for name, value in self.params.items() if name not in amplitudes}
        rows = []
        for title, test in self.tests.items():
            mark = "" if test.method == "joint" else f" ({test.method})"
            chi2 = None if test.chi2 is None else f"{test.chi2:.1f}"
            p_value = None if test.p_value is None else f"{test.p_value:.2g}"
            rows.append([title + mark, test.n_bins, chi2, p_value])
        notes = ["Each chi2 is uncorrected, and its p-value allows for the covariance's noise."]
        notes += dict.fromkeys(_METHOD_NOTES[test.method] for test in self.tests.values())
        if self.is_linearised:
            notes.append("The model is slow, so the band is that of the linearised fit.")
        blocks: list[Block] = [
            Paragraph(f"The best fit is {format_point(params, _PRINTED_DIGITS)}."),
            TableBlock(["data", "bins", "chi2", "p-value"], rows),
            Paragraph(" ".join(filter(None, notes))),
        ]
        if amplitudes:
            rows = [
                [
                    name,
                    f"{best:.{_PRINTED_DIGITS}g}",
                    format_with_error(mean, sd) if sd > 0 else None,
                ]
                for name, (best, mean, sd) in amplitudes.items()
            ]
            moments = "linearised" if self.is_linearised else "mean +- sd"
            blocks.append(TableBlock(["amplitude", "best fit", moments], rows))
        return blocks

    def figure(self) -> "Figure":
        """Draw the data, the model with its band, and the residuals, with a panel for each block.

        Of more than 24 blocks, it shows those that are fitted worst.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.fit import FitPanel, fit_figure

        panels = []
        p_values = []
        for name, fit in self.likelihoods.items():
            for block, bins in fit.block_bins.items():
                test = fit.block_tests[block]
                vectors = [fit.x, fit.data, fit.data_range, fit.prediction, fit.band]
                vectors += [fit.pulls, fit.band_pulls]
                title = self._title(name, block if len(fit.block_bins) > 1 else "")
                labels = (title, _test_text(test), fit.x_label)
                panels.append(FitPanel(*labels, *(vector[..., bins] for vector in vectors)))
                p_values.append(1.0 if test.p_value is None else test.p_value)
        shown = np.sort(np.argsort(p_values)[:_MAX_PANELS])
        return fit_figure([panels[index] for index in shown], len(panels))

    def _title(self, likelihood: str, block: str) -> str:
        """Return what a block is called. Among several likelihoods, that names its own."""
        return ", ".join(filter(None, [likelihood if len(self.likelihoods) > 1 else "", block]))


def _bins_by_block(dataset: Dataset) -> dict[str, Indices]:
    """Return the places of each block's bins among the kept ones, by its name or its number."""
    reduction = dataset.reduction
    if reduction.block_names:
        names = np.array(reduction.block_names)[reduction.kept_indices]
    else:
        names = np.array([f"block {index}" for index in dataset.block_indices])
    return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}


def _x_label(options: Mapping[str, Any]) -> str:
    """Return the name of the column from which x was read, or else "x"."""
    source = options.get("x")
    column = source.get("columns") if isinstance(source, Mapping) else None
    return column if isinstance(column, str) else "x"


def _test_entries(test: Chi2Test) -> dict[str, Any]:
    """Return the JSON of one test."""
    return {"chi2": test.chi2, "p_value": test.p_value, "method": test.method}


def _test_text(test: Chi2Test) -> str:
    """Return a test in a few words."""
    if test.chi2 is None or test.p_value is None:
        return f"{test.n_bins} bins, not tested"
    method = "" if test.method == "joint" else f" by {test.method}"
    return f"chi2 = {test.chi2:.1f} in {test.n_bins} bins, p = {test.p_value:.2g}{method}"
