"""The columns of a chain, in the order and under the names that Cobaya gives them.

A *row* of a chain holds, in this order: its weight; −ln posterior; the sampled parameters, which
are its *point*; the derived parameters; −ln prior, and then each part of that; and χ² = −2 ln L,
and then the χ² of each likelihood. The first part of the prior, called "0", is the product of the
one-dimensional priors. The others are the *external* priors, which are functions of several
parameters.
"""

import ast
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError, format_point

# The indices of the first three columns.
WEIGHT, MINUS_LOG_POSTERIOR, FIRST_PARAMETER = range(3)
_LEADING_NAMES = ("weight", "minuslogpost")


@dataclass(frozen=True)
class ChainColumns:
    """The layout of the rows of one chain.

    Attributes
    ----------
    sampled, derived
        The names of the sampled parameters, and of the derived ones.
    external_priors, likelihoods
        The names of the external priors and of the likelihoods, each of which has a column.
    """

    sampled: Sequence[str]
    derived: Sequence[str]
    external_priors: Sequence[str]
    likelihoods: Sequence[str]

    @cached_property
    def names(self) -> list[str]:
        """The name of each column. `file_header` gives the names as a chain file has them."""
        prior_parts = [f"minuslogprior__{name}" for name in ("0", *self.external_priors)]
        chi2_parts = [f"chi2__{name}" for name in self.likelihoods]
        params = [*self.sampled, *self.derived]
        return [*_LEADING_NAMES, *params, "minuslogprior", *prior_parts, "chi2", *chi2_parts]

    def require_distinct(self, reserved: Collection[str] = (), *, can_rename: bool) -> None:
        """Refuse a parameter that would be taken for another column.

        Parameters
        ----------
        reserved
            Further names that no sampled parameter may have.
        can_rename
            Whether the files may list a parameter under its `column_name`. If they may, it can be
            called "weight" or "minuslogpost".
        """
        params = [*self.sampled, *self.derived]
        taken = set(self.names[FIRST_PARAMETER + len(params) :])
        taken.update(name for name in self.sampled if name in reserved or name.startswith("chi2__"))
        if not can_rename:
            taken.update(_LEADING_NAMES)
        for name in params:
            if name in taken:
                raise InputError(
                    f"the parameter {name} has a name that a chain keeps for a column of its own. "
                    "Rename the parameter, or give its likelihood a `prefix`."
                )
        _require_distinct_spellings(params)

    @property
    def n_values(self) -> int:
        """The number of values that `make_rows` takes for each point."""
        return len(self.derived) + 1 + len(self.external_priors) + len(self.likelihoods)

    def make_rows(self, points: Array, values: Array) -> Array:
        """Return rows of the chain with a weight of 1, and refuse a ln posterior of NaN or +∞.

        Parameters
        ----------
        points
            The sampled parameters, of shape (n_points, n_sampled).
        values
            The derived parameters, ln of each part of the prior, and ln of each likelihood, of
            shape (n_points, n_values).
        """
        first_prior = len(self.derived)
        first_likelihood = self.n_values - len(self.likelihoods)
        derived = values[:, :first_prior]
        log_priors = values[:, first_prior:first_likelihood]
        log_likes = values[:, first_likelihood:]

        log_prior = log_priors.sum(axis=1)
        log_like = log_likes.sum(axis=1)
        log_post = log_prior + log_like
        is_valid = log_post < np.inf
        if not is_valid.all():
            row = np.argmin(is_valid)
            raise InputError(
                f"At {format_point(dict(zip(self.sampled, points[row], strict=True)))} the "
                f"log-posterior is {log_post[row]} (priors {log_priors[row]}, likelihoods "
                f"{log_likes[row]}). Repair that component, or exclude the region with a prior."
            )
        weights = np.ones(len(points))
        prior_columns = [-log_prior, -log_priors]
        chi2_columns = [-2 * log_like, -2 * log_likes]
        return np.column_stack([weights, -log_post, points, derived, *prior_columns, *chi2_columns])

    def points(self, rows: Array) -> Array:
        """Return the sampled parameters of one row, or of an array of rows."""
        return rows[..., FIRST_PARAMETER : FIRST_PARAMETER + len(self.sampled)]

    def chi2_by_term(self, rows: Array) -> Array:
        """Return −2 ln of each likelihood and then each external prior, as (n_rows, n_terms)."""
        likelihood_columns = [self.chi2(rows, [name]) for name in self.likelihoods]
        prior_columns = [self.chi2(rows, [], [name]) for name in self.external_priors]
        return np.column_stack(likelihood_columns + prior_columns)

    def chi2(self, rows: Array, likelihoods: Iterable[str], priors: Iterable[str] = ()) -> Array:
        """Return −2 ln of the product of the named likelihoods and external priors, in each row."""
        chi2_indices = [self.names.index(f"chi2__{name}") for name in likelihoods]
        prior_indices = [self.names.index(f"minuslogprior__{name}") for name in priors]
        return rows[:, chi2_indices].sum(axis=1) + 2 * rows[:, prior_indices].sum(axis=1)


def _require_distinct_spellings(params: Sequence[str]) -> None:
    """Refuse two parameters that would get one name in a chain's files, or in getdist."""
    for spell in (column_name, getdist_name):
        param_by_spelling: dict[str, str] = {}
        for name in params:
            first_name = param_by_spelling.setdefault(spell(name), name)
            if first_name != name:
                raise InputError(
                    f"the parameters {first_name!r} and {name!r} would both be the column "
                    f"{spell(name)} of the chain. Rename one."
                )


def getdist_name(name: str) -> str:
    """Return a name with "_" for each space, star and question mark, which getdist forbids."""
    return re.sub(r"[\s*?]", "_", name)


def column_name(param: str) -> str:
    """Return a parameter's name in a chain's files, where both Cobaya and getdist must accept it.

    >>> [column_name(name) for name in ("boss.b1", "A lens*", "lambda", "weight")]
    ['boss.b1', 'A_lens_', 'param_lambda', 'param_weight']
    """
    if _is_accepted(param):
        return param
    name = re.sub(r"\W", "_", param)
    if _is_accepted(name) and is_parameter(name):
        return name
    return "param_" + re.sub(r"\W", "_", name, flags=re.ASCII)


def file_header(names: Sequence[str]) -> list[str]:
    """Return the names of all columns, with each parameter under its `column_name`."""
    end = names.index("minuslogprior")
    params = map(column_name, names[FIRST_PARAMETER:end])
    return [*names[:FIRST_PARAMETER], *params, *names[end:]]


def _is_accepted(param: str) -> bool:
    """Return whether both Cobaya and getdist accept a parameter's name as it is."""
    try:
        ast.parse(f"{param}=None")  # This is Cobaya's own test.
    except SyntaxError:
        return False
    return param == getdist_name(param) and param not in _LEADING_NAMES


def chi2_name(prefix: str | None) -> str:
    """Return the name of the derived parameter that holds a likelihood's uncorrected χ²."""
    return f"{prefix or ''}raw_chi2"


def is_parameter(column: str) -> bool:
    """Return whether a column of a chain is a parameter, and no weight, prior or χ²."""
    match = re.fullmatch(r"weight|minuslogpost|(minuslogprior|chi2)(__.*)?|.*raw_chi2", column)
    return match is None
