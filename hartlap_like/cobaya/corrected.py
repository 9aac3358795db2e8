"""A correction for someone else's likelihood, which it holds and stands in for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, NoReturn

from cobaya.input import update_info
from cobaya.likelihood import Likelihood, LikelihoodCollection
from cobaya.log import LoggedError
from cobaya.theory import TheoryCollection
from cobaya.typing import unset_params

from ..arrays import Array
from ..errors import InputError, whole_number
from ..findings import Finding, report
from ..model import record
from ..model.columns import chi2_name
from ..model.external import ExternalTerm
from ..model.settings import Settings
from ..model.walls import or_forbidden
from ..stats.corrections import applied_form, corrected_form, correction_named
from ..stats.forms import Form
from . import wiring, wrapped_object
from .dependence import StoredChi2, other_terms, sampled_parameters_of
from .internals import note_in_updated_input, set_current_state, suppliers_of
from .likelihood import HartlapLikelihood
from .manual import Documented
from .parameters import prior_of
from .reporting import (
    announce,
    setting_up,
)

# Cobaya reads these from the outer block, so the wrapped likelihood's are lifted into it.
_LIFTED = ("params", "prior", "type", "speed", "stop_at_error", "renames", "aliases")
# And these, if the outer block has them, are meant for the wrapped likelihood.
_LOWERED = (*_LIFTED, "input_params", "output_params", "provides", "requires", "python_path")


class CorrectedLikelihood(Documented, Likelihood):
    """A Cobaya likelihood that applies a correction to someone else's likelihood.

    It wraps any likelihood that is Gaussian, or has the form of Sellentin and Heavens, without
    touching its code. It recovers the uncorrected χ² from the wrapped ln L, and computes the new ln
    L from that. The wrapped likelihood's requirements, parameters, priors and attributes keep
    working.

    Parameters
    ----------
    likelihood : dict or str
        The one likelihood to wrap, as `{name: {options}}`, just as it would stand in the
        `likelihood` block.
    n_sims : int
        The number of simulations behind its covariance.
    n_bins : int
        The number of bins that it fits, after its own cuts.
    already_applied : {"none", "hartlap", "sellentin_heavens"} or float
        The correction that its code applies already, by name or as the factor on the inverse
        covariance. It is undone, so that nothing is corrected twice. This option is required.
    log_normalisation : float or str
        Its ln L at a perfect fit, which the result leaves out. Give a number, or the name of the
        attribute that holds it, such as "data.norm_const". Dots lead through objects and
        dictionaries, and a leading minus changes the sign. This option is required.
    correction : str, default "hartlap"
        The new correction, as for `HartlapLikelihood`.
    region_dims : int, default 1
        As for `HartlapLikelihood`.
    n_params : float, optional
        As for `HartlapLikelihood`.
    prefix : str, default ""
        Put before the name of the derived parameter `raw_chi2`.

    Examples
    --------
    >>> import logging
    >>> import cobaya
    >>> options = {"likelihood": {"unit": "lambda a: -a**2 / 2"}, "n_sims": 9, "n_bins": 2,
    ...            "already_applied": "none", "log_normalisation": 0}
    >>> info = {"likelihood": {"hartlap_like.CorrectedLikelihood": options},
    ...         "params": {"a": {"prior": [-5, 5]}}}
    >>> float(cobaya.get_model(info, debug=logging.ERROR).loglike({"a": 2})[0])
    -1.25
    """

    _description = (
        "An existing likelihood, whose covariance is estimated from a finite number of simulations "
        r"\cite{Hartlap:2006kj}. `hartlap-like cite` describes the correction used."
    )

    # CorrectedLikelihood.yaml has the defaults.
    likelihood: Any
    n_sims: Any
    n_bins: Any
    already_applied: Any
    log_normalisation: Any
    correction: str
    region_dims: int
    n_params: float | None
    prefix: str
    as_run: Any

    _at_resume_prefer_new = [*Likelihood._at_resume_prefer_new, "as_run"]  # noqa: RUF012

    @classmethod
    def get_modified_defaults(cls, defaults: dict, input_options: Any = None) -> dict:
        """Add the wrapped likelihood's parameters, priors and type to the defaults."""
        options = defaults | dict(input_options or {})
        if not isinstance(options.get("likelihood"), str | Mapping):
            return defaults
        (inner,) = _inner_block(options).values()
        return defaults | {option: inner[option] for option in _LIFTED if option in inner}

    def initialize(self) -> None:
        """Check the options, and build the wrapped likelihood as Cobaya would."""
        self._chi2_name = chi2_name(self.prefix)
        self._stored_chi2: StoredChi2 | None = None
        self._k = self.n_params
        self._findings: list[Finding] = []
        with setting_up(self.log, self._findings):
            ((inner_name, inner),) = _inner_block(vars(self)).items()
            self._settings = Settings(self.correction, self.region_dims, self.n_params)
            self._n, self._p = (whole_number(n, getattr(self, n)) for n in ("n_sims", "n_bins"))
            correction_named(self.correction).require(self._n, self._p)
            self._applied = applied_form(self.already_applied, self._n, self._p)
            wrapped_object.require_normalisation(self.log_normalisation)
            inner |= {option: value for option, value in vars(self).items() if option in _LOWERED}
            if inner.get("output_params"):
                inner["output_params"] = self._without_chi2(inner["output_params"])
            if "external" not in inner:
                inner.setdefault("class", inner_name)
            name, self._helper_theories = self.get_name(), TheoryCollection({})
            built = LikelihoodCollection(
                {name: inner}, self.packages_path, None, self._helper_theories
            )
            if isinstance(built[name], HartlapLikelihood | CorrectedLikelihood):
                raise InputError(
                    f"{inner_name} has a `correction` option of its own. Set that, and do not wrap "
                    "it: corrections never stack."
                )
        self._wrapped = wrapped = built[name]
        # What it made of these while it set itself up.
        for option in ("params", "type", "speed", "input_params"):
            if hasattr(wrapped, option):
                setattr(self, option, getattr(wrapped, option))
        if wrapped.output_params is not unset_params:
            self.output_params = wrapped.output_params

    def __getattr__(self, name: str) -> Any:
        """The wrapped likelihood's public attributes show through."""
        if name.startswith("_") or "_wrapped" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self._wrapped, name)

    def initialize_with_params(self) -> None:
        self._wrapped.input_params = self.input_params
        self._wrapped.output_params = self._without_chi2(self.output_params)
        self._wrapped.initialize_with_params()

    def initialize_with_provider(self, provider: Any) -> None:
        repeated, model = self.provider is not None, provider.model
        super().initialize_with_provider(provider)
        self._wrapped.input_params_extra.update(self.input_params_extra)
        self._wrapped.initialize_with_provider(provider)
        if repeated:
            return
        with setting_up(self.log, self._findings):
            wiring.require_own_modules([self._wrapped, *suppliers_of(self, model)])
            wrapped = self._wrapped
            fitted = sampled_parameters_of(self, model, needed=self._settings.counts_k)
            prior = prior_of(model)
            self._term = ExternalTerm(
                fitted,
                _not_wired,
                count=self._settings.count(self._n, self._p, fitted),
                settings=self._settings,
                shaped=list(compress(prior.names, prior.shaped)),
                set_up_findings=self._findings,
            )
            self._settings.require_region(self._term.count)
            self._k = self._term.count.k()
            _ = self._perfect_fit
            as_run = announce(self, self._term, other_terms(self, model))
            for finding in wrapped_object.contradictions(wrapped, self._n, self._p, self._applied):
                report(finding, self.log)
        as_run = replace(as_run, findings=tuple(self._findings))
        note_in_updated_input(model, self.get_name(), record.OPTION, as_run.stored())
        self._stored_chi2 = StoredChi2.claim(self, model, self._chi2_name)

    def logp(self, _derived: dict[str, float] | None = None, **params: float) -> float:
        """The corrected ln L."""
        state: dict[str, Any] = {"params": params, "derived": None if _derived is None else {}}
        if not self.calculate(state, _derived is not None, **params):
            return float("-inf")
        if _derived is not None:
            _derived.update(state["derived"])
        return state["logp"]

    def calculate(self, state: dict, want_derived: bool = True, **params: float) -> Any:
        if self._wrapped.calculate(state, want_derived, **params) is False:
            return False
        own = state["logp"]
        own = float(own[0] if getattr(own, "ndim", 1) and hasattr(own, "__len__") else own)
        own = or_forbidden(own)
        # Some codes, such as candl, return single precision.
        if own - self._perfect_fit > 2e-7 * (1 + abs(self._perfect_fit)):
            raise LoggedError(
                self.log,
                "The wrapped ln L is %g, above log_normalisation = %g, so chi2 would be negative. "
                "Set log_normalisation to its ln L at a perfect fit.",
                *(own, self._perfect_fit),
            )
        chi2 = self._applied.chi2_of(min(own - self._perfect_fit, 0.0))
        state["logp"], state["raw_chi2"] = self._form.log_like(chi2), chi2
        if want_derived:
            state["derived"] = (state.get("derived") or {}) | {self._chi2_name: chi2}
            if self._stored_chi2:
                self._stored_chi2.settle(state["derived"])
        return True

    def check_cache_and_compute(self, *args: Any, **options: Any) -> bool:
        """The two share one state, from which the wrapped likelihood serves its products."""
        if found := super().check_cache_and_compute(*args, **options):
            set_current_state(self._wrapped, self.current_state)
        return found

    # Whatever else Cobaya asks of a component, the wrapped one answers.

    def get_requirements(self) -> Any:
        return self._wrapped.get_requirements()

    def must_provide(self, **requirements: Any) -> Any:
        super().must_provide(**requirements)
        requirements.pop(self._chi2_name, None)
        return self._wrapped.must_provide(**requirements) if requirements else None

    def get_can_provide(self) -> Any:
        return self._wrapped.get_can_provide()

    def get_can_provide_params(self) -> list[str]:
        return [*self._wrapped.get_can_provide_params(), self._chi2_name]

    def get_can_support_params(self) -> Any:
        return self._wrapped.get_can_support_params()

    def get_allow_agnostic(self) -> bool:
        return self._wrapped.get_allow_agnostic()

    def get_provider(self) -> Any:
        return self._wrapped.get_provider()

    def get_helper_theories(self) -> dict[str, Any]:
        return dict(self._helper_theories)

    def get_version(self) -> Any:
        return self._wrapped.get_version()

    def close(self, *args: Any) -> None:
        self._wrapped.close(*args)

    @cached_property
    def _form(self) -> Form:
        """Outside a Cobaya model, k can only come from n_params."""
        return corrected_form(self.correction, self._n, self._p, self._k, self.region_dims)

    @cached_property
    def _perfect_fit(self) -> float:
        return wrapped_object.normalisation(self._wrapped, self.log_normalisation)

    def _without_chi2(self, names: Any) -> list[str]:
        """The wrapped code may try to fill all its `output_params`."""
        return [n for n in ([names] if isinstance(names, str) else names) if n != self._chi2_name]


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


def wrapped_by(likelihood: Any) -> Any:
    """The likelihood inside our wrapper; any other one as it is."""
    return likelihood._wrapped if isinstance(likelihood, CorrectedLikelihood) else likelihood


def term_of(wrapper: CorrectedLikelihood, chi2: Callable[[Array], float]) -> ExternalTerm:
    """Return a wrapper as a term of a posterior, given the way to its uncorrected χ²."""
    return replace(wrapper._term, chi2=chi2)


def _not_wired(point: Array) -> NoReturn:
    raise AssertionError("a posterior takes this term from `term_of`")
