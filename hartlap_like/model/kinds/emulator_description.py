"""Describe a likelihood whose model is an emulator, in LaTeX for a paper and in the log.

A *suite* is a set of simulations at different parameter values, and each of them is a *node*. An
emulator reduces the bins to a few *summaries*, which a paper calls linear combinations, and learns
by regression how they depend on the parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ... import latex
from ...emulator.emulator import Emulator
from ...errors import listing
from ...stats.forms import Form, StudentT
from ..description import EXTRA_COVARIANCE_CLAUSE, DataDescription
from ..record import LikelihoodRecord


@dataclass(frozen=True)
class NoiseDescription:
    """The description of where the covariance of an emulator's summaries comes from.

    Attributes
    ----------
    data
        The description of the data set that gives the covariance, or None if the suite gives it.
    n_aside
        The number of simulations at one point that served only to choose the summaries.
    is_estimate_shared
        Whether one estimate of the covariance both chose the summaries and gives their covariance.
    node_variance_ratio
        The variance of a node, over that of the data.
    has_extra_covariance
        Whether a covariance that is known exactly was added.
    n_realisations
        The least and the greatest number of realisations of a node, or None if each has one.
    is_from_realisations
        Whether the scatter of those gives the covariance.
    does_noise_vary
        Whether the noise was found to vary with the parameters.
    """

    data: DataDescription | None
    n_aside: int
    is_estimate_shared: bool
    node_variance_ratio: float
    has_extra_covariance: bool
    n_realisations: tuple[int, int] | None
    is_from_realisations: bool
    does_noise_vary: bool

    @classmethod
    def from_emulator(cls, emulator: Emulator) -> "NoiseDescription":
        """Return the description of a trained emulator's covariance."""
        suite = emulator.suite
        whole_dataset = suite.noise_source
        n_realisations = None
        if suite.realisations is not None:
            n_realisations = (suite.realisations.counts.min(), suite.realisations.counts.max())
        # This lacks any simulations that were set aside. It is None if the suite gives the noise.
        used_dataset = emulator.noise.dataset
        data = None if used_dataset is None else DataDescription.from_dataset(used_dataset)
        n_aside = 0
        if data and data.n_sims and whole_dataset.n_sims:
            n_aside = whole_dataset.n_sims - data.n_sims
        return cls(
            data=data,
            n_aside=n_aside,
            is_estimate_shared=emulator.noise.is_shared,
            node_variance_ratio=suite.relative_variance + suite.shared_variance,
            has_extra_covariance=whole_dataset.cut_extra_covariance is not None,
            n_realisations=n_realisations,
            is_from_realisations=bool(n_realisations) and not suite.has_own_covariance,
            does_noise_vary=emulator.variation is not None,
        )

    def sentences(self) -> Iterator[str]:
        """Yield the sentences of LaTeX on the covariance, to follow those on the suite."""
        if self.n_realisations:
            counts = " to ".join(map(str, dict.fromkeys(self.n_realisations)))
            yield f"Each of those simulations was the mean of {counts} realisations."
        if self.data is None:
            yield (
                "Their covariance came from the scatter of those simulations about the regression."
            )
        elif self.is_from_realisations:
            yield self._node_noise_sentence()
            yield (
                f"The covariance came from {self.data.n_sims} independent differences between "
                f"realisations at the same parameters, and another {self.n_aside} served to choose "
                "the combinations."
            )
        else:
            yield self._node_noise_sentence()
            are_simulations = self.data.resampling is None
            yield from self.data.covariance_sentences("data", say_further=are_simulations)
            if self.n_aside:
                yield (
                    f"Another {self.n_aside} simulations were set aside for the approximate "
                    "covariance with which the combinations were chosen."
                )
            if self.is_estimate_shared and self.data.n_sims:
                yield (
                    "Since this estimate also chose the combinations, we enlarged their "
                    "covariance to allow for that."
                )
        if self.does_noise_vary:
            yield (
                "The noise was found to vary with the parameters, and was regressed on them "
                f"{latex.citep(['Harvey1976'])}."
            )
        if self.has_extra_covariance:
            yield f"{EXTRA_COVARIANCE_CLAUSE}."

    def _node_noise_sentence(self) -> str:
        """Return the sentence that says how noisy the nodes were taken to be."""
        ratio = self.node_variance_ratio
        if ratio == 0:
            return "Those simulations were taken as free of noise."
        factor = "" if ratio == 1 else f"${latex.format_number(ratio)}$ times "
        return (
            f"Those simulations were taken to have {factor}the variance of the data, so their "
            "scatter about the regression also entered the covariance."
        )


@dataclass(frozen=True)
class EmulatorDescription:
    """The `Description` of a likelihood whose model is learnt from a suite.

    Attributes
    ----------
    as_run
        The record that a run keeps of the likelihood.
    form
        The Gaussian or the Student-t by which ln L falls with χ².
    n_nodes, n_bins, n_summaries
        The numbers of the suite's simulations, of the bins that the cuts keep, and of summaries.
    variables
        The names of the regression's variables, such as "ln A" for the logarithm of a parameter.
    has_log_bins
        Whether the logarithms of the bins were learnt.
    noise
        Where the covariance of the summaries comes from.
    n_marginalised
        The number of marginalised linear amplitudes.
    n_applied
        The number of parameters that only the function `apply` takes, or None if there is none.
    """

    as_run: LikelihoodRecord
    form: Form
    n_nodes: int
    variables: Sequence[str]
    n_bins: int
    n_summaries: int
    has_log_bins: bool
    noise: NoiseDescription
    n_marginalised: int
    n_applied: int | None

    def log_lines(self) -> Iterator[str]:
        """Yield the line that describes the likelihood in the log of a run."""
        yield (
            f"Emulating {self.n_summaries} summaries of {self.n_bins} bins in "
            f"{listing(self.variables, 40)}, from {self.n_nodes} nodes: {self.form}. No correction "
            "applies."
        )
        if self.noise.n_realisations:
            counts = " to ".join(map(str, dict.fromkeys(self.noise.n_realisations)))
            yield f"Each node is the mean of {counts} realisations."
        if self.noise.does_noise_vary:
            yield "The noise varies over the suite, and the likelihood follows it."

    def sentences(self) -> Iterator[str]:
        """Yield the sentences of LaTeX that describe the likelihood in a paper."""
        if self.has_log_bins:
            bins = f"logarithms of the {self.n_bins} bins"
        else:
            bins = f"{self.n_bins} bins"
        summaries = latex.count_with_noun(self.n_summaries, "linear combination")
        parameters = latex.count_with_noun(len(self.variables), "parameter")
        yield (
            f"The {bins} were reduced to {summaries}, whose dependence on {parameters} was learnt "
            f"from {self.n_nodes} simulations by Bayesian polynomial regression "
            f"{latex.citep(['MacKay1992', 'Conti2010'])}."
        )
        yield "The combinations were chosen with the same simulations, and cross-fitted."
        yield from self.noise.sentences()
        if self.n_applied is not None:
            further = latex.count_with_noun(self.n_applied, "further parameter")
            function = f"A function of {further}" if self.n_applied else "A fixed function"
            yield (
                f"{function} changed the emulated bins, and the combinations of that change were "
                "added to the regression."
            )
        distribution = "Gaussian"
        if isinstance(self.form, StudentT):
            distribution = f"Student-$t$ with ${self.form.exponent - 1:.0f}$ degrees of freedom"
        yield (
            f"The likelihood was a {distribution}, and its covariance included the error of the "
            "regression at each point."
        )
        if self.n_marginalised:
            amplitudes = latex.count_with_noun(self.n_marginalised, "linear amplitude")
            yield f"The likelihood was marginalised over {amplitudes}."
