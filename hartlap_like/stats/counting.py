"""How k, the number of fitted parameters in a correction, is counted."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import real_number
from .corrections import Counts, corrected_form
from .forms import Form

_MOST_ROUNDS = 200  # of a fixed-point iteration that usually takes ten


@dataclass(frozen=True)
class ParameterCount:
    """The n, p and k of one likelihood.

    `variances` are always those of `Noise`: the modes of an extra covariance act as parameters
    with Gaussian priors, and add their share to k.

    Attributes:
        n: the n of every formula; None for an exact covariance.
        n_fitted: the parameters that reach the likelihood, marginalised amplitudes included.
        given: the option `n_params`, or an effective k.

    >>> count = ParameterCount(n=60, p=3, n_fitted=5)
    >>> count.k(), count.at(1.5).k()
    (3, 1.5)
    """

    n: float | None
    p: int
    n_fitted: int
    given: float | None = None

    @property
    def counted(self) -> int:
        """The fitted parameters, of which p bins fix at most p."""
        return min(self.n_fitted, self.p)

    def at(self, n_params: float | None) -> "ParameterCount":
        """With this `n_params`, or with the counted one."""
        return replace(self, given=n_params)

    def k(self, variances: Array | None = None) -> float:
        """The given or counted number, and the share of the extra modes that the data fit."""
        k = n_params = self.counted if self.given is None else real_number("n_params", self.given)
        if variances is None or self.n is None or n_params > self.p:
            return k
        for _ in range(_MOST_ROUNDS):
            modes = fitted_modes(typical_weight(self.n, self.p, k), variances)
            last, k = k, min(self.p, n_params + modes)
            if k - last < 1e-10:
                break
        return k

    def counts(self, variances: Array | None = None) -> Counts:
        """What the formulas for a simulated covariance take."""
        assert self.n is not None
        return Counts(self.n, self.p, self.k(variances))

    def form(self, correction: str, region_dims: int = 1, variances: Array | None = None) -> Form:
        """The likelihood under a correction."""
        return corrected_form(correction, self.n, self.p, self.k(variances), region_dims)

    def weight(self, variances: Array | None = None) -> float:
        """The factor on χ² that gives calibrated errors: 1 for an exact covariance."""
        return 1.0 if self.n is None else typical_weight(self.n, self.p, self.k(variances))


def typical_weight(n: float, p: int, k: float) -> float:
    """c: the curvature of `matched` at a typical χ², over F̂."""
    return (max(n - p + k - 1, 0.5) / (n - 1)) ** 2


def fitted_modes(weight: float, variances: Array | None) -> float:
    """How many modes of an extra covariance the data fit, under this factor on χ²."""
    return 0.0 if variances is None else float(np.sum(variances / (1 / weight + variances)))
