"""A correction for someone else's Gaussian likelihood."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from cobaya.input import update_info
from cobaya.likelihood import Likelihood, LikelihoodCollection
from cobaya.log import LoggedError, get_logger
from cobaya.theory import TheoryCollection

from ..errors import InputError, is_number, listing, one_of, positive_number, whole_number
from ..stats.corrections import Counts, corrected_form, correction_named
from .internals import sampled_parameters_of
from .likelihood import HartlapLikelihood
from .reporting import announce, as_logged_errors, choose_k

# Cobaya reads these from the outer block, so the wrapped likelihood's are lifted into it.
_LIFTED = ("params", "prior", "type", "speed", "stop_at_error", "renames", "aliases")
# And these, if the outer block has them, are meant for the wrapped likelihood.
_LOWERED = (*_LIFTED, "input_params", "output_params", "provides", "requires", "python_path")

# No real base class, which would come before the wrapped one's in some orders of inheritance.
_Wrapped: Any = object


class CorrectedLikelihood(Likelihood):
    r"""
    An existing Gaussian likelihood, corrected for the noise of its covariance, which was estimated
    from a finite number of simulations \cite{Hartlap:2006kj}.
    """

    bibtex_file = "HartlapLikelihood.bibtex"

    @classmethod
    def get_modified_defaults(cls, defaults: dict, input_options: Any = None) -> dict:
        """Add the wrapped likelihood's parameters, priors and type to the defaults."""
        if not isinstance((input_options or {}).get("likelihood"), str | Mapping):
            return defaults
        (inner,) = _inner_block(input_options).values()
        return defaults | {option: inner[option] for option in _LIFTED if option in inner}

    def __new__(
        cls,
        info: Any = None,
        name: str | None = None,
        timing: bool | None = None,
        packages_path: str | None = None,
        **_: Any,
    ) -> Any:
        """Build the wrapped likelihood itself, and put `_Correcting` before its class.

        It is then still what Cobaya and its own methods expect, with every requirement, product
        and helper, and nothing has to be forwarded.
        """
        options = cls.get_defaults() | dict(info or {})
        name = name or cls.get_qualified_class_name()
        with as_logged_errors(get_logger(name)):
            ((inner_name, inner),) = _inner_block(options).items()
            inner |= {option: info[option] for option in _LOWERED if option in info}
            settings = _Settings.parse(options)
            if "external" not in inner:
                inner.setdefault("class", inner_name)
            built = LikelihoodCollection({name: inner}, packages_path, timing, TheoryCollection({}))
            likelihood = built[name]
            if isinstance(likelihood, HartlapLikelihood | _Correcting):
                raise InputError(
                    f"{inner_name} has a `correction` option of its own. Set that, and do not wrap "
                    "it: corrections never stack."
                )
        own = type(likelihood)
        likelihood.__class__ = type(
            own.__name__, (_Correcting, own), {"__module__": own.__module__}
        )
        likelihood._correcting = settings
        return likelihood


@dataclass(frozen=True)
class _Settings:
    n: int
    p: int
    applied_factor: float
    log_normalisation: float | str
    correction: str
    region_dims: int
    n_params: int | None
    chi2_name: str

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "_Settings":
        n, p = whole_number("n_sims", options["n_sims"]), whole_number("n_bins", options["n_bins"])
        correction_named(options["correction"]).require(n, p)
        applied, constant = options["already_applied"], options["log_normalisation"]
        if applied is None or isinstance(applied, bool):
            raise InputError(
                "already_applied is required, so that nothing is corrected twice. Look at what the "
                "wrapped code does to its inverse covariance, and give none, hartlap or a factor."
            )
        if not (isinstance(constant, str) or (is_number(constant) and math.isfinite(constant))):
            raise InputError(
                "log_normalisation is required, so that no constant is taken for chi2. Give the "
                "wrapped ln L at a perfect fit (often 0), or the attribute that holds it."
            )
        if applied == "hartlap":
            correction_named("hartlap").require(n, p)
        if isinstance(applied, str):
            factors = {"none": 1.0, "hartlap": Counts(n, p, 0).hartlap}
            applied = factors[one_of("already_applied", applied, factors)]
        if positive_number("already_applied", applied) > 1:
            raise InputError(
                f"already_applied is {applied}, but it is the factor on the inverse covariance, "
                "which is below 1. Give its reciprocal."
            )
        return cls(
            n,
            p,
            applied,
            constant,
            options["correction"],
            options["region_dims"],
            options["n_params"],
            f"{options['prefix'] or ''}raw_chi2",
        )


class _Correcting(_Wrapped):
    """Stands before a likelihood's own class, and corrects the ln L that it calculates."""

    _correcting: _Settings

    def get_can_provide_params(self) -> list[str]:
        return [*super().get_can_provide_params(), self._correcting.chi2_name]

    def initialize_with_params(self) -> None:
        with self._own_outputs_only():
            super().initialize_with_params()

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if hasattr(self, "_corrected_form"):
            return
        s = self._correcting
        with as_logged_errors(self.log):
            self._perfect_fit = _constant(self, s.log_normalisation)
            k = choose_k(self, sampled_parameters_of(self, provider.model), s.n_params, s.p)
            self._corrected_form = corrected_form(s.correction, s.n, s.p, k, s.region_dims)
            announce(self, s.correction, s.n, s.p, k, s.region_dims)
        signs = [
            name
            for name, value in vars(self).items()
            if "hartlap" in name.lower() and isinstance(value, bool | float) and value
        ]
        if signs and s.applied_factor == 1:
            self.mpi_warning(
                "already_applied is none, but the wrapped likelihood has set %s. If it applies a "
                "Hartlap factor, say `already_applied: hartlap`, or it is corrected twice.",
                listing(signs),
            )

    def calculate(self, state: dict, want_derived: bool = True, **params: float) -> Any:
        with self._own_outputs_only():
            if super().calculate(state, want_derived, **params) is False:
                return False
        own = state["logp"][0] if hasattr(state["logp"], "__len__") else state["logp"]
        chi2 = 2 * (self._perfect_fit - own) / self._correcting.applied_factor
        if chi2 < -1e-8 * (1 + abs(self._perfect_fit)):
            raise LoggedError(
                self.log,
                "The wrapped ln L is %g, above log_normalisation = %g, so chi2 would be negative. "
                "Set log_normalisation to its ln L at a perfect fit.",
                *(own, self._perfect_fit),
            )
        state["logp"] = self._corrected_form.log_like(chi2)
        if want_derived:
            state["derived"] = (state.get("derived") or {}) | {self._correcting.chi2_name: chi2}
        return True

    @contextmanager
    def _own_outputs_only(self) -> Iterator[None]:
        """Hide raw_chi2 from the wrapped code, which may try to fill all its `output_params`."""
        assigned: Sequence[str] = self.output_params
        self.output_params: Sequence[str] = [n for n in assigned if n != self._correcting.chi2_name]
        try:
            yield
        finally:
            self.output_params = assigned


def _inner_block(options: Mapping[str, Any]) -> dict[str, dict]:
    """{name: options} of the wrapped likelihood, checked and with its defaults filled in."""
    block = options["likelihood"]
    block = {block: None} if isinstance(block, str) else block
    if not isinstance(block, Mapping) or len(block) != 1:
        raise InputError("`likelihood` must name the one likelihood to wrap: {name: {options}}.")
    ((name, inner),) = block.items()
    if "python_path" in options and isinstance(inner or {}, Mapping):
        inner = {"python_path": options["python_path"], **(inner or {})}
    return update_info({"likelihood": {name: inner}})["likelihood"]


def _constant(likelihood: Any, option: float | str) -> float:
    if not isinstance(option, str):
        return option
    numbers = [name for name, value in vars(likelihood).items() if isinstance(value, float)]
    if not is_number(getattr(likelihood, option, None)):
        one_of("log_normalisation attribute", option, numbers)
    return float(getattr(likelihood, option))
