"""The difference in χ² between the best fits of two finished runs of the same data.

A run's ROOT.minimum has the −2 ln L of each likelihood at the peak of its posterior. The *record*
of one of our likelihoods turns that into the *raw* χ², which has no correction for the noise of a
covariance from n simulations of p bins. A raw difference is too large on average, by the inverse of
the weight [(n − p + k − 1)/(n − 1)]² for k fitted parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from getdist.types import BestFit

from ...cobaya.chains import absolute_prefix
from ...cobaya.inputs import find_updated_input, load_stored_input
from ...mcmc.roots import file_name_start, getdist_file
from ...model import record
from ...model.columns import chi2_name, getdist_name
from ...model.record import LikelihoodRecord
from ...stats.counting import ParameterCount


class _PeakChi2(NamedTuple):
    """One likelihood's raw χ² at the peak, and its record, which someone else's lacks."""

    chi2: float
    as_run: LikelihoodRecord | None


class Chi2Difference(NamedTuple):
    """One run's χ² less another's, with the weights and without, or else why there is none."""

    weighted: float | None = None
    raw: float | None = None
    obstacle: str | None = None


@dataclass(frozen=True, eq=False)
class StoredBestFit:
    """The raw χ² of a run's likelihoods at its peak, or the `obstacle` to knowing them."""

    terms: Mapping[str, _PeakChi2]
    obstacle: str | None = None

    @classmethod
    def from_root(cls, root: str) -> "StoredBestFit":
        """Read the best fit of a run."""
        prefix = absolute_prefix(root)
        input_file = find_updated_input(prefix)
        try:
            stored = BestFit(str(getdist_file(file_name_start(prefix), "minimum")))
        except Exception:  # getdist has no class of its own for a file that it cannot read.
            return cls({}, "has no best fit")
        values = {param.name: param.best_fit for param in stored.names}
        likelihoods = load_stored_input(input_file)["likelihood"] if input_file else {}
        terms = {}
        for name, options in likelihoods.items():
            cost = values.get(getdist_name(f"chi2__{name}"))
            term = None if cost is None else _read_term(cost, options or {}, values)
            if term is None:
                return cls(
                    {}, f"has stored no plain chi2 of {name}, so use `hartlap-like significance`"
                )
            terms[name] = term
        return cls(terms)

    def less(self, other: "StoredBestFit") -> Chi2Difference:
        """Return this run's χ² less that of another run, which must have the same data."""
        own_terms = self.terms
        other_terms = other.terms
        if len(own_terms) == 1 == len(other_terms):
            pairs = list(zip(own_terms.values(), other_terms.values(), strict=True))
        elif own_terms.keys() == other_terms.keys():
            pairs = [(term, other_terms[name]) for name, term in own_terms.items()]
        else:
            return Chi2Difference(obstacle="the runs give their likelihoods different names")
        raw = sum(own.chi2 - theirs.chi2 for own, theirs in pairs)
        weighted = sum(_weight(own, theirs) * (own.chi2 - theirs.chi2) for own, theirs in pairs)
        return Chi2Difference(weighted, raw)


def _read_term(
    cost: float, options: Mapping[str, Any], values: Mapping[str, float]
) -> _PeakChi2 | None:
    """Return a likelihood's term from its −2 ln L, or None if that gives no χ²."""
    if record.OPTION not in options:
        is_ours = "correction" in options and "region_dims" in options
        return None if is_ours else _PeakChi2(cost, None)
    as_run = LikelihoodRecord.from_dict(options[record.OPTION])
    if as_run.obstacle:
        return None
    if as_run.constant is None:  # The templates vary, so the run has kept the raw χ² itself.
        chi2 = values.get(chi2_name(options.get("prefix")))
        return None if chi2 is None else _PeakChi2(chi2, as_run)
    form, offset = as_run.form_and_offset()
    return _PeakChi2(float(form.chi2_from_log_like(-cost / 2 - offset - as_run.constant)), as_run)


def _weight(first: _PeakChi2, second: _PeakChi2) -> float:
    """Return the weight of a difference in one likelihood, for the larger k of the two runs."""
    if first.as_run is None or second.as_run is None:
        return 1.0
    k = max(first.as_run.k or 0, second.as_run.k or 0)
    return ParameterCount(first.as_run.n, first.as_run.p, 0, n_params=k).weight()
