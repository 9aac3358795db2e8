"""The result of `compare`: the moments, contour areas and Bayes factors of several chains.

Z is the evidence of a chain. Its Bayes factor B is its Z over that of the first chain. A chain
at a temperature T has sampled the posterior to the power 1/T, and is *cooled* by weights to T = 1.
A *surrogate* is a quick approximation of a slow posterior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...audience import word_for_audience
from ...errors import listing
from ..blocks import Block, Paragraph, TableBlock, figure_line, format_with_error, warning_blocks
from ..result import Result
from .best_fit import Chi2Difference, StoredBestFit
from .evidence import StoredEvidence

if TYPE_CHECKING:
    from ...plots import Figure

# This is the name of the chain against which the others are measured. It comes first, if it exists.
TRUE_CHAIN = "true"


@dataclass(frozen=True, eq=False)
class ChainSummary:
    """What `compare` measured of one chain.

    Attributes
    ----------
    root : str or None
        The start of the paths of its files, or None if it was sampled without `output`.
    samples : getdist.MCSamples
        Its rows after burn-in.
    burn_in : float
        The fraction of it that was dropped.
    temperature : float
        The temperature from which it was cooled.
    ess : float
        The effective sample size of the worst parameter.
    moments : dict
        The mean and standard deviation of each parameter.
    areas : pair of float, or None
        The areas inside the 68.27% and 95% contours of the first two parameters.
    expected_area_ratio : pair of float, or None
        The mean and standard deviation, over sets of simulations, of the first area over the one
        that the true covariance gives.
    evidence : StoredEvidence or None
        The evidence that its run stored.
    no_evidence : str or None
        Why there is none, in words that follow the chain's name.
    best_fit : StoredBestFit
        The χ² at the peak that its run stored.
    """

    root: str | None
    samples: Any
    burn_in: float
    temperature: float
    ess: float
    moments: Mapping[str, tuple[float, float]]
    areas: tuple[float, float] | None
    expected_area_ratio: tuple[float, float] | None
    evidence: StoredEvidence | None
    no_evidence: str | None
    best_fit: StoredBestFit


class _BayesFactor(NamedTuple):
    """A chain's ln B and its error, or else the `obstacle`: the reason why it has none."""

    log_b: float | None = None
    error: float | None = None
    obstacle: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class CompareResult(Result):
    """The chains that `compare` measured.

    Notes
    -----
    The JSON has these keys.

    `chains.NAME.root`, `chains.NAME.burn_in`, `chains.NAME.temperature`
        Where the chain is, the fraction of it that was dropped, and the temperature from which it
        was cooled.
    `chains.NAME.ess`
        getdist's effective sample size of the worst parameter.
    `chains.NAME.params.PARAM.mean`, `chains.NAME.params.PARAM.sd`
        The posterior mean and standard deviation.
    `chains.NAME.area68`, `chains.NAME.area95`
        The areas inside the 68.27% and 95% contours.
    `chains.NAME.area68_ratio`, `chains.NAME.area95_ratio`
        Those areas over the ones of the chain with the true covariance, which is called "true".
    `chains.NAME.expected_area68_ratio`, `chains.NAME.expected_area68_ratio_sd`
        The mean and the scatter of the first ratio over sets of simulations, for a linear model
        with flat priors. They are given if the chain has a single likelihood, which is ours, has no
        `extra_covariance`, and can still read its files.
    `chains.NAME.surrogate_error`
        For a chain with an evidence whose rows are drawn from a surrogate, the estimated worst
        error of a mean, in units of its standard deviation. Otherwise it is None.
    `chains.NAME.log_evidence`, `chains.NAME.log_evidence_sd`
        The logarithm of the evidence and its error, if our sampler made the chain and found one.
    `chains.NAME.log_bayes_factor`, `chains.NAME.log_bayes_factor_sd`
        The logarithm of the Bayes factor in favour of this chain's model, and its error. It is
        taken against the reference, or else the first chain.
    `chains.NAME.no_bayes_factor`
        Why there is none, such as other data, cuts or compression. Otherwise it is None.
    `chains.NAME.delta_raw_chi2`, `chains.NAME.delta_chi2`
        The uncorrected χ² at the peak of this chain's posterior, less that of the same first chain;
        and that difference with the weight that allows for the noise of the covariance.
    `chains.NAME.no_delta_chi2`
        Why there is none. Otherwise it is None.
    `area_params`
        The two parameters of the contours.
    `figure`
        The path of the figure.
    """

    chains: Mapping[str, ChainSummary]
    params: Sequence[str]  # The figure shows these parameters.
    truth: Mapping[str, float] | None  # The figure marks this point.
    figure_file: Path | None
    may_differ_in_model: bool = False  # This holds if the user gave finished chains.
    unshared_params: Sequence[str] = ()  # Only some of the chains sample these.

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        return {
            "chains": {name: self._chain_entries(chain) for name, chain in self.chains.items()},
            "area_params": self.params[:2],
            "figure": self.figure_file,
        }

    def blocks(self) -> list[Block]:
        """Return what is printed: tables of the moments, the areas and any Bayes factors."""
        blocks: list[Block] = [self._moments_table()]
        if self.unshared_params:
            blocks.append(Paragraph(f"Only some chains sample {listing(self.unshared_params)}."))
        if len(self.params) > 1:
            blocks += self._area_blocks()
        dropped = [
            f"{chain.burn_in:.0%} of {name}" for name, chain in self.chains.items() if chain.burn_in
        ]
        if dropped:
            blocks.append(Paragraph(f"Dropped as burn-in: {', '.join(dropped)}."))
        if self.may_differ_in_model and len(self.chains) > 1:
            blocks += [*self._evidence_blocks(), *self._chi2_blocks()]
        elif len(self.chains) > 1:
            blocks.append(Paragraph("The chains share one model, so no ln B is shown."))
        return [*blocks, *warning_blocks(self.warnings), *figure_line(self.figure_file)]

    def figure(self) -> "Figure":
        """Draw the triangle plot of all the chains.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which its method `savefig` writes to a file.
        """
        from ...plots.triangle import triangle_figure

        samples = {name: chain.samples for name, chain in self.chains.items()}
        return triangle_figure(samples, list(self.params), self.truth)

    def _bayes_factor(self, chain: ChainSummary) -> _BayesFactor:
        """Return a chain's Bayes factor against the first chain, or why there is none."""
        first_name, first = next(iter(self.chains.items()))
        if chain.evidence is None or first.evidence is None:
            subject = "it" if chain.evidence is None else first_name
            return _BayesFactor(obstacle=f"{subject} {chain.no_evidence or first.no_evidence}")
        if chain is first:
            return _BayesFactor(0.0, 0.0)
        # This names what differs between the runs besides their models, such as their data.
        difference = chain.evidence.difference(first.evidence)
        if difference:
            return _BayesFactor(obstacle=f"it and {first_name} differ in their {difference}")
        log_b, error = chain.evidence.log_bayes_factor(first.evidence)
        return _BayesFactor(log_b, error)

    def _chi2_difference(self, chain: ChainSummary) -> Chi2Difference:
        """Return a chain's best χ² less that of the first chain, or why that means nothing."""
        first_name, first = next(iter(self.chains.items()))
        for subject, summary in (("it", chain), (first_name, first)):
            if summary.best_fit.obstacle:
                obstacle = word_for_audience(f"{subject} {summary.best_fit.obstacle}")
                return Chi2Difference(obstacle=obstacle)
        if chain.evidence is None or first.evidence is None:
            return Chi2Difference(
                obstacle="only a stored evidence shows that the data are the same"
            )
        difference = chain.evidence.difference(first.evidence, for_chi2=True)
        if difference:
            return Chi2Difference(obstacle=f"it and {first_name} differ in their {difference}")
        return chain.best_fit.less(first.best_fit)

    def _area_ratios(self, chain: ChainSummary) -> tuple[float | None, float | None]:
        """Return a chain's 68.27% and 95% areas over those of the true chain, if both are known."""
        true_areas = self.chains[TRUE_CHAIN].areas if TRUE_CHAIN in self.chains else None
        if true_areas is None or chain.areas is None:
            return None, None
        return chain.areas[0] / true_areas[0], chain.areas[1] / true_areas[1]

    def _chain_entries(self, chain: ChainSummary) -> dict[str, Any]:
        """Return what the JSON holds of one chain."""
        factor = self._bayes_factor(chain)
        difference = self._chi2_difference(chain)
        area68, area95 = chain.areas or (None, None)
        ratio68, ratio95 = self._area_ratios(chain)
        expected_mean, expected_sd = chain.expected_area_ratio or (None, None)
        params = {name: {"mean": mean, "sd": sd} for name, (mean, sd) in chain.moments.items()}
        return {
            "root": chain.root,
            "burn_in": chain.burn_in,
            "temperature": chain.temperature,
            "ess": chain.ess,
            "params": params,
            "area68": area68,
            "area95": area95,
            "area68_ratio": ratio68,
            "area95_ratio": ratio95,
            "expected_area68_ratio": expected_mean,
            "expected_area68_ratio_sd": expected_sd,
            "surrogate_error": chain.evidence.surrogate_error if chain.evidence else None,
            "log_evidence": chain.evidence.log_z if chain.evidence else None,
            "log_evidence_sd": chain.evidence.error if chain.evidence else None,
            "log_bayes_factor": factor.log_b,
            "log_bayes_factor_sd": factor.error,
            "no_bayes_factor": factor.obstacle,
            "delta_chi2": difference.weighted,
            "delta_raw_chi2": difference.raw,
            "no_delta_chi2": difference.obstacle,
        }

    def _moments_table(self) -> TableBlock:
        """Return the table of each chain's means, errors and effective sample size."""
        rows = []
        for name, chain in self.chains.items():
            cells = [format_with_error(mean, sd) for mean, sd in chain.moments.values()]
            rows.append([name, *cells, f"{chain.ess:.0f}"])
        first = next(iter(self.chains.values()))
        return TableBlock(["chain", *first.moments, "ESS"], rows)

    def _area_blocks(self) -> list[Block]:
        """Return the table of the contours' areas, and the note that explains it."""
        header = ["area 68%", "area 95%", "68% / true", "95% / true", "expected 68% / true"]
        rows = [[name, *self._area_cells(chain)] for name, chain in self.chains.items()]
        note = (
            f"Areas are of {self.params[0]} and {self.params[1]}. One set of simulations is "
            "one noisy draw: 'expected' is the mean and scatter over such sets, for a linear "
            "model. It needs the chain's input files, and a single HartlapLikelihood."
        )
        return [TableBlock(["chain", *header], rows), Paragraph(note)]

    def _area_cells(self, chain: ChainSummary) -> list[str | None]:
        """Return one chain's cells in the table of areas. None is printed as a dash."""
        areas = [f"{area:.4g}" for area in chain.areas or ()]
        ratios = [None if ratio is None else f"{ratio:.3f}" for ratio in self._area_ratios(chain)]
        expected = None
        if chain.expected_area_ratio is not None:
            mean, sd = chain.expected_area_ratio
            expected = f"{mean:.3f} +- {sd:.3f}"
        return [*areas, *ratios, expected]

    def _evidence_blocks(self) -> list[Block]:
        """Return the table of Bayes factors, and why some chains have none."""
        first_name = next(iter(self.chains))
        rows = []
        refusals: list[Block] = []
        for name, chain in self.chains.items():
            log_b, error, obstacle = self._bayes_factor(chain)
            if chain.evidence and log_b is not None and error is not None:
                log_z = format_with_error(chain.evidence.log_z, chain.evidence.error)
                rows.append([name, log_z, format_with_error(log_b, error)])
            elif name != first_name:
                refusals.append(Paragraph(f"There is no ln B for {name}, since {obstacle}."))
        if len(rows) < 2:
            return refusals
        note = f"A positive ln B favours that chain's model over that of {first_name}."
        return [TableBlock(["chain", "ln Z", "ln B"], rows), Paragraph(note), *refusals]

    def _chi2_blocks(self) -> list[Block]:
        """Return the table of the differences in χ², and why some chains have none."""
        first_name, *other_names = self.chains
        rows = []
        refusals: list[Block] = []
        for name in other_names:
            weighted, raw, obstacle = self._chi2_difference(self.chains[name])
            if obstacle:
                refusals.append(Paragraph(f"There is no delta chi2 for {name}, since {obstacle}."))
            else:
                rows.append([name, f"{weighted:+.2f}", f"{raw:+.2f}"])
        if not rows:
            return refusals
        note = word_for_audience(
            f"A negative delta chi2 is a better fit than that of {first_name}, at each posterior's "
            "peak and without its priors. The first column allows for the covariance's noise on "
            "average. For the p-value of a nested model, use `hartlap-like significance`."
        )
        return [TableBlock(["chain", "delta chi2", "raw"], rows), Paragraph(note), *refusals]
