"""The columns of a chain, in the order and under the names that Cobaya gives them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError, naming

# Every row starts with its weight and −ln P, and then has the point.
WEIGHT, MINUS_LOG_POSTERIOR, FIRST_PARAMETER = range(3)


@dataclass(frozen=True)
class Columns:
    """After the point come its derived parameters, and the sums and parts of −ln prior and χ²."""

    sampled: Sequence[str]
    derived: Sequence[str]
    external_priors: Sequence[str]
    likelihoods: Sequence[str]

    @cached_property
    def names(self) -> list[str]:
        """The header of a chain file."""
        return [
            *("weight", "minuslogpost", *self.sampled, *self.derived, "minuslogprior"),
            *(f"minuslogprior__{name}" for name in ("0", *self.external_priors)),
            *("chi2", *(f"chi2__{name}" for name in self.likelihoods)),
        ]

    @property
    def n_values(self) -> int:
        """How many values `rows` takes for a point."""
        return len(self.derived) + 1 + len(self.external_priors) + len(self.likelihoods)

    def rows(self, points: Array, values: Array) -> Array:
        """From the derived parameters, ln of each prior and ln of each likelihood at each point."""
        first, last = len(self.derived), self.n_values - len(self.likelihoods)
        derived, log_priors, log_likes = values[:, :first], values[:, first:last], values[:, last:]
        log_prior, log_like = log_priors.sum(axis=1), log_likes.sum(axis=1)
        log_post = log_prior + log_like
        if not (log_post < np.inf).all():
            row = np.argmin(log_post < np.inf)
            raise InputError(
                f"At {naming(dict(zip(self.sampled, points[row], strict=True)))} the log-posterior "
                f"is {log_post[row]} (priors {log_priors[row]}, likelihoods {log_likes[row]}). "
                "Repair that component, or exclude the region with a prior."
            )
        return np.column_stack(
            [
                *(np.ones(len(points)), -log_post, points, derived),
                *(-log_prior, -log_priors, -2 * log_like, -2 * log_likes),
            ]
        )

    def points(self, rows: Array) -> Array:
        """The sampled parameters of rows."""
        return rows[..., FIRST_PARAMETER : FIRST_PARAMETER + len(self.sampled)]

    def terms(self, rows: Array) -> Array:
        """−2 ln of each likelihood and external prior, one a column."""
        each = [self.chi2(rows, [name]) for name in self.likelihoods]
        return np.column_stack(each + [self.chi2(rows, [], [n]) for n in self.external_priors])

    def chi2(self, rows: Array, likelihoods: Iterable[str], priors: Iterable[str] = ()) -> Array:
        """−2 ln of the product of some likelihoods and external priors."""
        own = [self.names.index(f"chi2__{name}") for name in likelihoods]
        others = [self.names.index(f"minuslogprior__{name}") for name in priors]
        return rows[:, own].sum(axis=1) + 2 * rows[:, others].sum(axis=1)


def getdist_name(name: str) -> str:
    """getdist allows no space, star or question mark in a parameter's."""
    return re.sub(r"[\s*?]", "_", name)


def chi2_name(prefix: str | None) -> str:
    """Return the name of the derived parameter that holds a likelihood's uncorrected χ²."""
    return f"{prefix or ''}raw_chi2"


def is_parameter(column: str) -> bool:
    """Return whether a column of a chain is a parameter, and no weight, prior or χ²."""
    is_own = re.fullmatch(r"weight|minuslogpost|(minuslogprior|chi2)(__.*)?|.*raw_chi2", column)
    return is_own is None
