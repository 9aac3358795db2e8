"""Describe a likelihood: in LaTeX for a paper, in the log, and in the record of a run.

The covariance comes from n simulations of p bins, and k parameters are fitted. A projection may
turn the bins into fewer *summaries*, and p then counts those. A *form* is ln L as a function of the
uncorrected χ², and is a Gaussian or a Student-t. An *extra covariance* is one that is known
exactly, and is added to that of the simulations.

The data partly fit the *modes* (eigenvectors) of an extra covariance, as if those were parameters,
so they add to k. An *amplitude* is the coefficient of a vector that is added to the model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Protocol

from ..errors import listing
from ..io.dataset import Dataset
from ..io.projections import ScoreCompression
from ..latex import citep, count_with_noun, format_number, typewriter
from ..stats.corrections import correction_named
from ..stats.counting import ParameterCount
from ..stats.covariance import bootstrap_n
from ..stats.forms import Form, Gaussian
from .record import LikelihoodRecord
from .settings import CorrectionSettings

EXTRA_COVARIANCE_CLAUSE = "A further covariance, which is known exactly, was added"
# What a paper calls the vectors behind a covariance, for each value of the option `resampling`.
_NOUN_BY_RESAMPLING = {
    None: "simulations",
    "jackknife": "delete-one jackknife resamples",
    "bootstrap": "bootstrap resamples",
}

# Some openings lean on the sentence before. Each has a replacement for when that is elsewhere.
_SELF_CONTAINED_OPENINGS = {
    "Its weights": "The weights of the compression",
    "They were drawn": "The resamples were drawn",
    "It was rescaled": "The covariance was rescaled",
    "To allow for its noise": "To allow for the noise of the covariance",
    "This exponent": "The exponent",
    "That is exact": "That correction is exact",
}


def self_contained_sentence(sentence: str) -> str:
    """Return a sentence of a description, so worded that it need not follow the one before it."""
    for opening, replacement in _SELF_CONTAINED_OPENINGS.items():
        if sentence.startswith(opening):
            return replacement + sentence.removeprefix(opening)
    return sentence


class Description(Protocol):
    """Plain facts about one likelihood. It holds no model and no data, so it can be pickled."""

    @property
    def as_run(self) -> LikelihoodRecord:
        """The record that a run keeps of the likelihood."""

    def sentences(self) -> Iterator[str]:
        """Yield the sentences of LaTeX that describe the likelihood in a paper."""

    def log_lines(self) -> Iterator[str]:
        """Yield the lines that describe the likelihood in the log of a run."""


@dataclass(frozen=True)
class DataDescription:
    """The description of a data set and its covariance, whatever the likelihood.

    Attributes
    ----------
    n_sims
        The number of simulations or resamples behind the covariance, or None if that is exact.
    n_bins, p
        The number of bins after the cuts, and the number after any projection too.
    projected
        Whether the bins are projected on summaries.
    compression
        The facts about the projection if it is a score compression, and else None.
    resampling
        "jackknife" or "bootstrap", or None for independent simulations.
    n_regions
        The number of regions that a bootstrap resampled, if it is known.
    known_mean
        Whether the covariance was taken about the simulations' true mean.
    scale
        The factor on the simulations' covariance.
    extra_covariance
        Whether there is an extra covariance.
    """

    n_sims: int | None
    n_bins: int
    p: int
    projected: bool
    compression: ScoreCompression | None
    resampling: str | None
    n_regions: int | None
    known_mean: bool
    scale: float
    extra_covariance: bool

    @classmethod
    def from_dataset(cls, dataset: Dataset) -> "DataDescription":
        """Return the description of a data set, which may lack data or an inverse covariance."""
        reduction = dataset.reduction
        return cls(
            n_sims=dataset.n_sims,
            n_bins=len(reduction.kept_indices),
            p=reduction.reduced_length,
            projected=reduction.projection is not None,
            compression=reduction.compression,
            resampling=dataset.resampling,
            n_regions=dataset.n_regions,
            known_mean=dataset.known_mean is not None,
            scale=dataset.covariance_scale,
            extra_covariance=dataset.cut_extra_covariance is not None,
        )

    def sentences(self) -> Iterator[str]:
        """Yield the sentences of LaTeX that describe the data set and its covariance."""
        yield from _data_sentences(self)
        if self.extra_covariance:
            yield f"{EXTRA_COVARIANCE_CLAUSE}."

    def covariance_sentences(self, noun: str, *, say_further: bool) -> Iterator[str]:
        """Yield the sentences that say where "the covariance of the `noun`" came from.

        Set `say_further` to write "further simulations", if the text has mentioned others already.
        """
        subject = f"The covariance of the {noun}"
        if self.n_sims is None:
            yield f"{subject} was taken as exact."
        else:
            vectors = _NOUN_BY_RESAMPLING[self.resampling]
            if say_further:
                vectors = f"further {vectors}"
            about_mean = ", about their known mean" if self.known_mean else ""
            how_many = self.n_sims if self.n_regions else f"n = {self.n_sims}"
            yield f"{subject} was estimated from ${how_many}$ {vectors}{about_mean}."
        if self.n_sims and self.n_regions:
            # This is the number of independent simulations that the resamples are worth.
            n_effective = format_number(bootstrap_n(self.n_regions, self.n_sims, self.p))
            yield (
                f"They were drawn from $N = {self.n_regions}$ regions. So we multiplied their "
                f"covariance by $N/(N - 1)$, and counted them as $n = {n_effective}$ simulations."
            )
        if self.scale != 1:
            yield f"It was rescaled by a factor of ${format_number(self.scale)}$."


@dataclass(frozen=True)
class CorrectedDescription:
    """The description of a likelihood with one covariance, and a correction for its noise.

    The attributes that are not listed here are those of `DataDescription`.

    Attributes
    ----------
    as_run
        The record that a run keeps of the likelihood.
    settings, parameter_count
        The options that choose the correction, and the numbers n, p and k.
    form
        The corrected form of ln L.
    k
        The k that `form` uses, which includes the modes of any extra covariance.
    fitted_names
        The names of the parameters that reach the likelihood, and of the marginalised amplitudes.
    n_marginalised
        The number of those amplitudes.
    model_noise, noise_fraction
        The variance of the model over that of the data, or None if the model is taken as exact, and
        the largest fraction of the information that its noise makes up.
    """

    as_run: LikelihoodRecord
    settings: CorrectionSettings
    parameter_count: ParameterCount
    form: Form
    n_sims: int | None
    n_bins: int
    k: float
    fitted_names: Sequence[str]
    n_marginalised: int = 0
    projected: bool = False
    compression: ScoreCompression | None = None
    resampling: str | None = None
    n_regions: int | None = None
    known_mean: bool = False
    scale: float = 1.0
    extra_covariance: bool = False
    model_noise: float | None = None
    noise_fraction: float = 0.0

    @property
    def p(self) -> int:
        """The number of bins or summaries that the likelihood compares."""
        return self.parameter_count.p

    @property
    def n_fitted(self) -> int:
        """The number of fitted parameters, with the marginalised amplitudes."""
        return len(self.fitted_names)

    @property
    def data(self) -> DataDescription:
        """The part of the description that is about the data set and its covariance."""
        return DataDescription(*(getattr(self, field.name) for field in fields(DataDescription)))

    @property
    def _noise_percent(self) -> str:
        """The `noise_fraction` as a number of per cent."""
        return f"{100 * min(self.noise_fraction, 1):.1f}"

    def sentences(self) -> Iterator[str]:
        """Yield the sentences of LaTeX that describe the likelihood in a paper."""
        yield from _data_sentences(self.data)
        if self.model_noise is not None:
            yield (
                "The model came from simulations too. For its noise, we multiplied the covariance "
                f"by ${1 + self.model_noise:.3f}$, and shrank the model's slopes by the share of "
                rf"their information that is noise, which was at most ${self._noise_percent}\%$."
            )
        yield _form_sentence(self)
        if self.settings.correction == "matched":
            yield from _matched_sentences(self)
        if self.extra_covariance:
            yield _extra_covariance_sentence(self.form)
        if self.resampling and self.settings.correction != "none":
            yield "Since resamples are not independent, the correction is approximate."
        if self.n_marginalised:
            amplitudes = count_with_noun(self.n_marginalised, "linear amplitude")
            verb = "was" if self.n_marginalised == 1 else "were"
            yield f"Of the fitted parameters, {amplitudes} {verb} then marginalised analytically."

    def log_lines(self) -> Iterator[str]:
        """Yield the lines for the log of a run, which give n, p, k and the form."""
        # Unlike `self.k`, this k has no modes of an extra covariance. It is the option `n_params`,
        # or else the number of fitted parameters, up to p.
        k = self.parameter_count.k()
        if self.settings.n_params is not None:
            yield f"k = {k:g}, from n_params."
        else:
            names = listing(self.fitted_names, 40) or "none"
            yield f"k = {self.n_fitted} fitted parameters: {names}."
            if self.n_fitted > k:
                yield f"{k} bins constrain at most {k} of them, so k = {k}."
        if self.model_noise is not None:
            yield (
                f"The model's own noise multiplies the covariance by {1 + self.model_noise:.3f}, "
                f"and is up to {self._noise_percent}% of the information, which is taken out."
            )
        if self.k != k:
            yield f"The modes of extra_covariance make it k = {self.k:.4g}."
        if self.parameter_count.n is None:
            yield f"p = {self.p} bins, covariance taken as exact: {self.form}."
        else:
            counts = f"n = {int(self.parameter_count.n)}, p = {self.p}"
            yield f"{counts}, correction '{self.settings.correction}': {self.form}."


def _data_sentences(description: DataDescription) -> Iterator[str]:
    """Yield the sentences on any projection of the bins, and on the simulations' covariance."""
    singular, plural = ("summary", "summaries") if description.projected else ("bin", "bins")
    noun = singular if description.p == 1 else plural
    counted_noun = f"$p = {description.p}$ {noun}"
    compression = description.compression
    if compression:
        yield (
            f"The {description.n_bins} bins were reduced to {counted_noun} by score compression "
            f"{citep(['Heavens2000', 'Alsing2018'])}."
        )
        if compression.n_aside:
            shrinkage = ""
            if compression.ledoit_wolf:
                shrinkage = f", estimated by shrinkage {citep(['Ledoit2004'])}"
            yield (
                f"Its weights came from an approximate covariance{shrinkage}, for which "
                f"{compression.n_aside} simulations were set aside."
            )
    elif description.projected:
        yield f"The {description.n_bins} bins were projected linearly on {counted_noun}."
    # After a projection, the sentence above has given p already.
    subject = noun if description.projected else counted_noun
    has_set_aside = bool(compression and compression.n_aside)
    yield from description.covariance_sentences(subject, say_further=has_set_aside)


def _form_sentence(description: CorrectedDescription) -> str:
    """Return the sentence that gives the form of ln L, with the references of its correction."""
    form = description.form
    references = correction_named(description.settings.correction).references
    fitted = _fitted_phrase(description)
    if description.n_sims is None or description.settings.correction == "none":
        caveat = ""
        if description.n_sims is not None:
            caveat = ", with no correction for the noise of the covariance"
        return f"We used a Gaussian likelihood for {fitted}{caveat}."
    if isinstance(form, Gaussian):
        return (
            f"To allow for its noise, we multiplied the inverse covariance by "
            f"${format_number(form.factor)}$ {citep(references)} in a Gaussian likelihood for "
            f"{fitted}."
        )
    verb = "started from" if description.extra_covariance else "used"
    citation = f" {citep(references)}" if references else ""
    return (
        f"To allow for its noise, we {verb} the "
        rf"Student-$t$ likelihood $\ln L = -(m/2) \ln(1 + \chi^2/{round(form.dof, 2)})$ with "
        f"$m = {format_number(form.exponent)}${citation}, for {fitted}."
    )


def _extra_covariance_sentence(form: Form) -> str:
    """Return the sentence that says how an extra covariance enters a likelihood of this form."""
    if isinstance(form, Gaussian):
        return f"{EXTRA_COVARIANCE_CLAUSE} uncorrected."
    return (
        f"{EXTRA_COVARIANCE_CLAUSE} uncorrected to each Gaussian of the Student-$t$'s scale "
        f"mixture {citep(['Heavens2026'])}."
    )


def _matched_sentences(description: CorrectedDescription) -> Iterator[str]:
    """Yield the sentences that define the correction "matched", and say when it is exact.

    It is a Student-t whose exponent gives the right coverage to credible regions of `region_dims`
    parameters.
    """
    region_dims = description.settings.region_dims
    regions = "intervals" if region_dims == 1 else "regions"
    plus_one = " + 1" if description.known_mean else ""
    yield (
        f"This exponent, $m = n - p + 2k - {region_dims}{plus_one}$, is the "
        f"{typewriter('matched')} correction of {typewriter('hartlap_like')}, which is chosen so "
        f"that credible {regions} of {count_with_noun(region_dims, 'parameter')} have their "
        "nominal frequentist coverage."
    )
    if description.k != description.n_fitted:
        yield (
            "The effective number stands for what these data constrain beyond the other "
            "information. Its use is an approximation that has been checked by simulation only."
        )
    else:
        yield (
            "That is exact for a linear model, flat priors, a single likelihood and independent "
            "Gaussian simulations, and approximate otherwise."
        )


def _fitted_phrase(description: CorrectedDescription) -> str:
    """Return words such as "$k = 2$ fitted parameters", with the effective k if that differs."""
    n_fitted = description.n_fitted
    if description.k == n_fitted:
        plural = "" if n_fitted == 1 else "s"
        return f"$k = {n_fitted}$ fitted parameter{plural}"
    return (
        f"{count_with_noun(n_fitted, 'fitted parameter')} with an effective number of "
        f"$k = {format_number(description.k)}$"
    )
