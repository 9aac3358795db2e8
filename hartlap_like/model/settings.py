"""The options that choose a likelihood's correction."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from ..arrays import Array
from ..errors import InputError, listing, real_number, whole_number
from ..findings import Finding
from ..stats.corrections import correction_named
from ..stats.counting import ParameterCount
from ..stats.expectations import ONE_SIGMA, TOLERABLE_MISS, coverage
from ..stats.forms import Form

_NOTICEABLE = 0.005  # of a coverage


@dataclass(frozen=True)
class Settings:
    """How χ² becomes ln L. `chosen` says whether the user named the correction."""

    correction: str = "hartlap"
    region_dims: int = 1
    n_params: float | None = None
    normalised: bool = False
    chosen: bool = True

    def __post_init__(self) -> None:
        correction_named(self.correction)
        if self.n_params is not None:
            real_number("n_params", self.n_params)
        if self.normalised not in (True, False):
            raise InputError(f"normalised must be true or false; got {self.normalised!r}.")

    @property
    def counts_k(self) -> bool:
        """Whether ln L depends on how many parameters are fitted."""
        return self.n_params is None and correction_named(self.correction).uses_k

    def count(self, n: float | None, p: int, fitted: Sequence[str]) -> ParameterCount:
        """That of a likelihood with these settings."""
        return ParameterCount(n, p, len(fitted), self.n_params)

    def require_region(self, count: ParameterCount) -> None:
        """Refuse a region of more parameters than are fitted. An effective k may well be fewer."""
        dims = whole_number("region_dims", self.region_dims)
        if count.n is not None and self.n_params is None and dims > max(count.counted, 1):
            raise InputError(
                f"region_dims is {dims}, more than the {count.counted} fitted parameters. Use 1 "
                "for intervals or 2 for contours."
            )

    def form(self, count: ParameterCount, variances: Array | None = None) -> Form:
        """Its corrected form."""
        return count.form(self.correction, self.region_dims, variances)

    def on_counted_k(
        self, count: ParameterCount, fitted: Sequence[str], others: Mapping[str, Collection[str]]
    ) -> list[Finding]:
        """Return a finding if the counted k would mislead, were `others` to pin their parameters.

        `others` has the parameters of each other term of the posterior, by its name.
        """
        sharing = [name for name, params in others.items() if set(params) & set(fitted)]
        if count.n is None or not self.counts_k or not sharing:
            return []
        pinned = [name for name in fitted if any(name in params for params in others.values())]
        fewest = replace(count, n_fitted=len(fitted) - len(pinned))
        try:
            form = self.form(count)
        except InputError:  # there is no likelihood, which is said elsewhere
            return []
        claimed, worst = (coverage(form, each.counts()) for each in (count, fewest))
        if abs(claimed - worst) < _NOTICEABLE:
            return []
        text = (
            f"k = {count.counted} was counted, but {listing(sharing, 6)} may also constrain "
            f"{listing(pinned, 6)}. What is pinned down must not count in k, or the 68.3% "
            f"intervals of '{self.correction}' may hold the truth only {worst:.1%} of the time."
        )
        return [Finding("counted-k", text)]

    def on_coverage(self, count: ParameterCount, variances: Array | None = None) -> list[Finding]:
        """Return a finding if the correction's intervals will not hold the truth as they claim."""
        if count.n is None or self.correction == "matched":
            return []
        counts = count.counts(variances)
        if counts.k == 0:
            return []
        held = coverage(self.form(count, variances), counts)
        if abs(held - ONE_SIGMA) <= TOLERABLE_MISS:
            return []
        text = (
            f"With n = {int(counts.n)}, p = {counts.p} and k = {counts.k:.3g}, the predicted "
            f"coverage of '{self.correction}' is {held:.1%}: that is how often its 68.3% intervals "
            "hold the truth."
        )
        return [Finding("low-coverage", text)]
