"""`hartlap-like plan`."""

from argparse import Namespace
from typing import Any

from ..stats import forecast
from ..stats.corrections import CORRECTIONS, Correction, Counts
from ..stats.forms import Gaussian
from .output import Report, paragraph, table


def run(args: Namespace) -> Report:
    p, k, n = args.n_bins, args.n_params, args.n_sims
    needed = forecast.simulations_needed(n_bins=p, n_params=k, tolerance=args.tolerance)
    data = {"n_bins": p, "n_params": k, "tolerance": args.tolerance, "n_sims_needed": needed}
    blocks = [
        paragraph(
            f"For {p} bins and {k} parameters, {needed} simulations keep the best fit's scatter "
            f"within {100 * args.tolerance:g}% of that with the true covariance."
        )
    ]
    if n is None:
        return Report(data, blocks)

    counts = Counts(n, p, k)
    usable = {name: _forecast(c, counts) for name, c in CORRECTIONS.items() if c.allows(n, p)}
    unavailable = {name: c.fewest(p) for name, c in CORRECTIONS.items() if name not in usable}
    data |= {"n_sims": n, "corrections": usable, "unavailable": unavailable}
    rows: list[list[Any]] = [
        [
            name,
            f"c = {entry['factor']:.4f}" if entry["factor"] else f"m = {entry['exponent']:.2f}",
            *(f"{entry[level]:.1%}" for level in ("coverage68", "coverage95")),
            f"{entry['width_ratio']:.3f}",
        ]
        for name, entry in usable.items()
    ]
    rows += [[name, f"needs n >= {least}", None, None, None] for name, least in unavailable.items()]
    blocks += [
        f"With {n} simulations:",
        table(["correction", "factor", "68.3% holds", "95% holds", "width / true"], rows, left=2),
        paragraph(
            "A Gaussian has ln L = -c chi2/2; a Student-t has ln L = -(m/2) ln(1 + chi2/(n-1)). "
            "The figures are closed forms for a linear model, flat priors and Gaussian simulations."
        ),
    ]
    if n > k:
        width = forecast.honest_width_ratio(Counts(n, k, k))
        data["compressed_width_ratio"] = width
        blocks.append(
            f"`hartlap-like compress` can bring the width of matched down to {width:.3f}."
        )
    return Report(data, blocks)


def _forecast(correction: Correction, counts: Counts) -> dict[str, Any]:
    form = correction.form(counts)
    return {
        "factor": form.factor if isinstance(form, Gaussian) else None,
        "exponent": None if isinstance(form, Gaussian) else form.exponent,
        "coverage68": forecast.coverage(form, counts),
        "coverage95": forecast.coverage(form, counts, 0.95),
        "width_ratio": forecast.width_ratio(form, counts),
    }
