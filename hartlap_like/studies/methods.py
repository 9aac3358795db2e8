"""The methods that an analysis uses, as plain facts. `cite` puts them into words."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .. import __version__
from ..emulator.emulator import Emulator
from ..errors import blaming
from ..findings import Finding
from ..io.projections import ScoreCompression
from ..model.experiment import Experiment
from ..model.external import ExternalTerm
from ..model.posterior import Posterior
from ..sampler.options import SamplerOptions
from ..stats.forms import Form

Entries = Mapping[str, str]  # of BibTeX, by key


@dataclass(frozen=True)
class LikelihoodMethods:
    """One likelihood that we correct.

    Attributes:
        n_sims: None if the covariance is exact.
        n_bins: after the cuts. `p` is smaller where a projection follows them.
        k: as the `form` has it, with the modes of any extra covariance.
        counted: the parameters that reach it, with the `n_marginalised` amplitudes.
    """

    correction: str
    form: Form
    n_sims: int | None
    n_bins: int
    p: int
    k: float
    counted: int
    region_dims: int
    n_marginalised: int = 0
    projected: bool = False
    compression: ScoreCompression | None = None
    resampling: str | None = None
    n_regions: int | None = None
    known_mean: bool = False
    scale: float = 1.0
    extra_covariance: bool = False

    @classmethod
    def of_experiment(cls, experiment: Experiment) -> "LikelihoodMethods":
        dataset, settings, likelihood = (
            experiment.dataset,
            experiment.settings,
            experiment.likelihood,
        )
        return cls(
            correction=settings.correction,
            form=likelihood.form,
            n_sims=dataset.n_sims,
            n_bins=len(dataset.reduction.keep),
            p=experiment.p,
            k=likelihood.k or 0,
            counted=len(experiment.fitted),
            region_dims=settings.region_dims,
            n_marginalised=len(experiment.nuisances),
            projected=dataset.reduction.projection is not None,
            compression=dataset.reduction.compression,
            resampling=dataset.resampling,
            n_regions=dataset.n_regions,
            known_mean=dataset.known_mean is not None,
            scale=dataset.scale,
            extra_covariance=dataset.extra is not None,
        )

    @classmethod
    def of_wrapped(cls, term: ExternalTerm) -> "LikelihoodMethods":
        count, settings = term.count, term.settings
        assert count is not None
        return cls(
            correction=settings.correction,
            form=settings.form(count),
            n_sims=None if count.n is None else round(count.n),
            n_bins=count.p,
            p=count.p,
            k=count.k(),
            counted=len(term.names),
            region_dims=settings.region_dims,
        )


@dataclass(frozen=True)
class EmulatorMethods:
    """One likelihood whose model is learnt from a suite. `n_sims` are any at one point."""

    form: Form
    n_nodes: int
    n_params: int
    n_bins: int
    n_summaries: int
    log: bool
    alone: bool
    n_sims: int | None
    n_marginalised: int

    @classmethod
    def of(cls, emulator: Emulator) -> "EmulatorMethods":
        suite = emulator.suite
        return cls(
            form=emulator.predictive.form,
            n_nodes=len(suite.vectors),
            n_params=len(emulator.design.names),
            n_bins=suite.vectors.shape[1],
            n_summaries=len(emulator.data),
            log=suite.log,
            alone=suite.is_alone,
            n_sims=None if suite.is_alone else suite.dataset.n_sims,
            n_marginalised=len(emulator.amplitudes),
        )


@dataclass(frozen=True)
class OurSampler:
    """The names of the `moves` that it may take, and whether a `surrogate` proposes."""

    moves: tuple[str, ...]
    surrogate: bool

    @classmethod
    def of(cls, options: SamplerOptions) -> "OurSampler":
        return cls(options.mixture.names, options.surrogate)


@dataclass(frozen=True)
class Methods:
    """It holds no model and no data, so that a result which keeps it can still be pickled.

    Attributes:
        sampler: ours; or the name and references of another; or None, if none is known.
        components: the references of the theories and of other people's likelihoods.
        findings: those of the analysis's set-up.
    """

    likelihoods: Mapping[str, LikelihoodMethods | EmulatorMethods]
    findings: tuple[Finding, ...] = ()
    sampler: OurSampler | tuple[str, Entries] | None = None
    components: Mapping[str, Entries] = field(default_factory=dict)
    version: str = __version__
    in_cobaya: bool = False
    in_getdist: bool = False

    @classmethod
    def of(cls, posterior: Posterior) -> "Methods":
        """As far as the posterior shows them."""
        likelihoods: dict[str, LikelihoodMethods | EmulatorMethods] = {}
        for name, term in posterior.likelihoods.items():
            with blaming(name):
                if isinstance(term, Experiment) and term.emulator:
                    likelihoods[name] = EmulatorMethods.of(term.emulator)
                elif isinstance(term, Experiment):
                    likelihoods[name] = LikelihoodMethods.of_experiment(term)
                elif term.count:
                    likelihoods[name] = LikelihoodMethods.of_wrapped(term)
        return cls(likelihoods, tuple(posterior.findings()))

    @classmethod
    def in_model(cls, model: Any, posterior: Posterior) -> "Methods":
        """Those of a Cobaya model, whose posterior this is."""
        from ..cobaya.citations import model_references

        return replace(cls.of(posterior), components=model_references(model), in_cobaya=True)
