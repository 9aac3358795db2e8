"""The methods that an analysis uses, as plain facts. `cite` puts them into words."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .. import __version__
from ..errors import blaming
from ..findings import Finding
from ..model.description import Description
from ..model.posterior import Posterior
from ..sampler.options import SamplerOptions

Entries = Mapping[str, str]  # of BibTeX, by key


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

    likelihoods: Mapping[str, Description]
    findings: tuple[Finding, ...] = ()
    sampler: OurSampler | tuple[str, Entries] | None = None
    components: Mapping[str, Entries] = field(default_factory=dict)
    version: str = __version__
    in_cobaya: bool = False
    in_getdist: bool = False

    @classmethod
    def of(cls, posterior: Posterior) -> "Methods":
        """As far as the posterior shows them."""
        likelihoods = {}
        for name, likelihood in posterior.likelihoods.items():
            with blaming(name):
                if description := likelihood.describe():
                    likelihoods[name] = description
        return cls(likelihoods, tuple(posterior.findings()))

    @classmethod
    def in_model(cls, model: Any, posterior: Posterior) -> "Methods":
        """Those of a Cobaya model, whose posterior this is."""
        from ..cobaya.citations import model_references

        return replace(cls.of(posterior), components=model_references(model), in_cobaya=True)
