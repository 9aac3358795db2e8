"""Every correction for a covariance estimated from simulations, in one table.

S is the sample covariance of n simulations of p bins, with ν = n − 1 degrees of freedom. k is the
number of fitted parameters, and q the number of parameters in a credible region. χ² = rᵀS⁻¹r is
that of the residual r, with no correction. A correction turns (n, p, k, q) into one of two *forms*:

    Gaussian:     ln L = −c χ²/2                with a factor c
    Student-t:    ln L = −(m/2) ln(1 + χ²/ν)    with an exponent m

`Counts` defines the quantities H, A, B, D and m₁ of the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, nonnegative_number, one_of, positive_number, whole_number
from .forms import Form, Gaussian, StudentT


@dataclass(frozen=True)
class Counts:
    """The numbers that a correction depends on.

    Attributes
    ----------
    n : float
        The number of simulations. Where their true mean is known, n is one more than that.
    p : int
        The number of bins.
    k : float
        The number of fitted parameters. It need not be whole, since a parameter that a prior
        constrains counts for less than one.
    q : int
        The number of parameters in a credible region: 1 for an interval, or 2 for a contour.
    """

    n: float
    p: int
    k: float
    q: int = 1

    @property
    def nu(self) -> float:
        """The degrees of freedom ν = n − 1 of the sample covariance."""
        return self.n - 1

    @property
    def hartlap(self) -> float:
        """Hartlap's factor H = (n − p − 2)/(n − 1), which makes H S⁻¹ unbiased."""
        return (self.n - self.p - 2) / self.nu

    @property
    def a(self) -> float:
        """The coefficient A = 2/[(n − p − 1)(n − p − 4)] in the covariance of H S⁻¹."""
        return 2 / ((self.n - self.p - 1) * (self.n - self.p - 4))

    @property
    def b(self) -> float:
        """The coefficient B = (n − p − 2)/[(n − p − 1)(n − p − 4)] in the covariance of H S⁻¹."""
        return self.a * (self.n - self.p - 2) / 2

    @property
    def scatter_factor(self) -> float:
        """Dodelson and Schneider's factor D = 1 + B (p − k) on the variance of the best fit."""
        return 1 + self.b * (self.p - self.k)

    @property
    def m1(self) -> float:
        """Percival's factor m₁ = D/[1 + A + B (k + 1)].

        This is D without the part of it that the estimated errors already hold.
        """
        return self.scatter_factor / (1 + self.a + self.b * (self.k + 1))


@dataclass(frozen=True)
class Correction:
    """A rule that turns the counts into a likelihood.

    Attributes
    ----------
    name : str
        The name by which users choose it.
    margin : int
        The correction needs n > p + `margin`.
    rule : callable
        The function from the counts to the form of the likelihood.
    references : tuple of str
        The keys in references.bib of the papers that it comes from.
    uses_k : bool
        Whether it depends on the number of fitted parameters.
    """

    name: str
    margin: int
    rule: Callable[[Counts], Form]
    references: tuple[str, ...] = ()
    uses_k: bool = True

    def min_n_sims(self, p: int) -> int:
        """Return the smallest n that is enough for p bins."""
        return p + self.margin + 1

    def allows(self, n: float, p: int) -> bool:
        """Return whether n simulations are enough for p bins."""
        return n >= self.min_n_sims(p)

    def require(
        self,
        n_sims: float,
        p: int,
        *,
        known_mean: bool = False,
        unit: str = "simulations",
        other_advice: str = "Or compress the data with `hartlap-like compress`.",
    ) -> None:
        """Refuse too few simulations. A known mean counts as one more.

        `unit` is the message's word for what `n_sims` counts, and `other_advice` is a sentence on
        what else would serve, for a caller that knows better than the default.
        """
        if self.allows(n_sims + known_mean, p):
            return
        bins_that_fit = int(n_sims) + known_mean - self.margin - 1
        cut = f", or cut to at most {bins_that_fit} bins" if bins_that_fit > 0 else ""
        raise InputError(
            f"too few {unit}: correction '{self.name}' needs at least "
            f"{self.min_n_sims(p) - known_mean} {unit} for {p} bins, and there are {n_sims:g}. Use "
            f"more {unit}{cut}. {other_advice}".rstrip()
        )

    def form(self, counts: Counts) -> Form:
        """Return the corrected likelihood for these counts, or refuse them."""
        self.require(counts.n, counts.p)
        if counts.k > counts.p:
            raise InputError(
                f"n_params is {counts.k:g}, but {counts.p} bins constrain at most {counts.p} "
                "parameters. Lower n_params, or keep more bins."
            )
        form = self.rule(counts)
        strength = form.factor if isinstance(form, Gaussian) else form.exponent
        if strength <= 0:
            raise InputError(
                f"with k = {counts.k:g}, correction '{self.name}' learns nothing from {counts.n:g} "
                f"simulations of {counts.p} bins. Add simulations, or cut bins."
            )
        return form


def _uncorrected(counts: Counts) -> Form:
    """Return the Gaussian with c = 1."""
    return Gaussian(1.0)


def _hartlap(counts: Counts) -> Form:
    """Return the Gaussian with c = H = (n − p − 2)/(n − 1)."""
    return Gaussian(counts.hartlap)


def _sellentin_heavens(counts: Counts) -> Form:
    """Return the Student-t with m = n."""
    return StudentT(counts.n, counts.nu)


def _dodelson_schneider(counts: Counts) -> Form:
    """Return the Gaussian with c = H/D, where D = 1 + B (p − k)."""
    return Gaussian(counts.hartlap / counts.scatter_factor)


def _percival2014(counts: Counts) -> Form:
    """Return the Gaussian with c = H/m₁."""
    return Gaussian(counts.hartlap / counts.m1)


def _percival2022_gaussian(counts: Counts) -> Form:
    """Return the Gaussian with c = (n − p + k − 1)/(ν D)."""
    return Gaussian((counts.n - counts.p + counts.k - 1) / (counts.nu * counts.scatter_factor))


def _percival2022(counts: Counts) -> Form:
    """Return the Student-t with m = k + 2 + [ν + B (p − k)]/D."""
    exponent = counts.k + 2 + (counts.nu + counts.b * (counts.p - counts.k)) / counts.scatter_factor
    return StudentT(exponent, counts.nu)


def _matched(counts: Counts) -> Form:
    """Return the Student-t with m = n − p + 2k − q.

    Its regions of q parameters have exact coverage in a linear model, as docs/methods/matched.md
    derives.
    """
    return StudentT(counts.n - counts.p + 2 * counts.k - counts.q, counts.nu)


_HARTLAP_PAPER = "Hartlap:2006kj"
_PERCIVAL_PAPER = "Percival2022"

CORRECTIONS = {
    correction.name: correction
    for correction in (
        # The columns are the name, the margin, the rule and the references.
        Correction("none", 0, _uncorrected, uses_k=False),
        Correction("hartlap", 2, _hartlap, (_HARTLAP_PAPER,), uses_k=False),
        Correction("sellentin_heavens", 0, _sellentin_heavens, ("Sellentin2016",), uses_k=False),
        Correction("dodelson_schneider", 4, _dodelson_schneider, (_HARTLAP_PAPER, "Dodelson2013")),
        Correction("percival2014", 4, _percival2014, (_HARTLAP_PAPER, "Percival2014")),
        Correction("percival2022_gaussian", 4, _percival2022_gaussian, (_PERCIVAL_PAPER,)),
        Correction("percival2022", 4, _percival2022, (_PERCIVAL_PAPER,)),
        Correction("matched", 0, _matched),
    )
}


def correction_named(name: str) -> Correction:
    """Return the correction of this name, or refuse an unknown name."""
    return CORRECTIONS[one_of("correction", name, CORRECTIONS)]


def applied_form(already_applied: Any, n: int, p: int) -> Form:
    """Return the form that someone else's code has given its χ².

    `already_applied` is the user's option: the name of a correction that does not use k, or the
    factor on the inverse covariance.
    """
    if already_applied is None or isinstance(already_applied, bool):
        raise InputError(
            "already_applied is required, so that nothing is corrected twice. Look at what the "
            "wrapped code does to its inverse covariance, and give none, hartlap or a factor; or "
            "sellentin_heavens for that Student-t."
        )
    if isinstance(already_applied, str):
        names = [name for name, correction in CORRECTIONS.items() if not correction.uses_k]
        return corrected_form(one_of("already_applied", already_applied, names), n, p, None)
    if positive_number("already_applied", already_applied) > 1:
        raise InputError(
            f"already_applied is {already_applied}, but it is the factor on the inverse "
            "covariance, which is below 1. Give its reciprocal."
        )
    return Gaussian(float(already_applied))


def corrected_form(
    name: str, n: float | None, p: int, n_params: float | None, region_dims: int = 1
) -> Form:
    """Return the likelihood under a named correction, after checking the user's numbers.

    n is None for a covariance that is taken as exact. `n_params` is k, and `region_dims` is q.

    >>> corrected_form("hartlap", 61, 29, None)
    Gaussian(factor=0.5)
    """
    correction = correction_named(name)
    q = whole_number("region_dims", region_dims)
    if n is None:
        if name != "none":
            raise InputError(
                f"correction '{name}' needs n_sims, the number of simulations behind the "
                "covariance. Give it, or use correction 'none' for a covariance that is exact."
            )
        return Gaussian(1.0)
    if n_params is None and correction.uses_k:
        raise InputError(f"correction '{name}' needs n_params, the number of fitted parameters.")
    k = q if n_params is None else nonnegative_number("n_params", n_params)
    return correction.form(Counts(n, p, k, q))
