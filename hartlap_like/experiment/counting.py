"""Whether a counted k can mislead, judged with no call of the model."""

from collections.abc import Collection, Mapping, Sequence

from ..errors import InputError, listing
from ..stats.corrections import Counts, corrected_form
from ..stats.forecast import coverage
from .options import Settings

_NOTICEABLE = 0.005  # of a coverage


def counted_k_doubt(
    settings: Settings,
    n: int | None,
    p: int,
    fitted: Sequence[str],
    others: Mapping[str, Collection[str]],
) -> str | None:
    """A warning, unless it would not show even if the `others` pinned all of their parameters."""
    sharing = [name for name, params in others.items() if set(params) & set(fitted)]
    if n is None or not settings.counts_k or not sharing:
        return None
    pinned = [name for name in fitted if any(name in params for params in others.values())]
    k, fewest = min(len(fitted), p), min(len(fitted) - len(pinned), p)
    try:
        form = corrected_form(settings.correction, n, p, k, settings.region_dims)
    except InputError:  # there is no likelihood, which is said elsewhere
        return None
    claimed, worst = (coverage(form, Counts(n, p, each)) for each in (k, fewest))
    if abs(claimed - worst) < _NOTICEABLE:
        return None
    return (
        f"k = {k} was counted, but {listing(sharing, 6)} may also constrain {listing(pinned, 6)}. "
        "What is pinned down must not count in k, or the 68.3% intervals of "
        f"'{settings.correction}' may hold the truth only {worst:.1%} of the time. Set n_params to "
        "the effective k:"
    )
