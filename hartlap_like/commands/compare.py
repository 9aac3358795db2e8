"""`hartlap-like compare`."""

import logging
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.input import update_info
from cobaya.log import LoggedError, NoLogging

from ..components.analysis import Analysis, load_config
from ..components.chains import Chain
from ..errors import InputError, one_of
from ..plots.triangle import plot_triangle
from ..stats.corrections import Counts
from ..stats.forecast import area_ratio
from .output import Report, output_folder, paragraph, table, with_error
from .variants import TRUE, run_variant, variants_of

_FILES = ("compare.json", "triangle.png", "triangle.pdf")


def run(args: Namespace) -> Report:
    if (args.config is None) == (args.chains is None):
        raise InputError("give either CONFIG, to run it, or --chains, to read finished chains.")
    if args.burn_in is not None and not 0 <= args.burn_in < 1:
        raise InputError(f"--burn-in must be a fraction from 0 to below 1; got {args.burn_in}.")
    if args.config is None:
        if args.true_covariance or args.corrections:
            raise InputError(
                "--true-covariance and --corrections go with CONFIG, not with --chains."
            )
        folder = output_folder(args, "compare", _FILES)
        roots = {TRUE: args.reference} if args.reference else {}
        names = [Path(root).name for root in args.chains]
        for name, root in zip(names, args.chains, strict=True):
            if not args.reference or Path(root).resolve() != Path(args.reference).resolve():
                roots[name if names.count(name) == 1 and name != TRUE else f"./{root}"] = root
    else:
        if args.reference:
            raise InputError("--reference goes with --chains. With CONFIG, use --true-covariance.")
        info = load_config(args.config)
        variants = variants_of(info, args.corrections, args.true_covariance)
        for name in args.params or []:
            one_of("parameter", name, update_info(info)["params"])
        files = [*_FILES, *(f"{name}.*" for name in variants)]
        folder = output_folder(args, f"{args.config.stem}_compare", files)
        roots = sample_all(variants, folder, logging.INFO)
    return compare(roots, folder, params=args.params, burn_in=args.burn_in)


def sample_all(variants: Mapping[str, dict], folder: Path, log_level: int) -> dict[str, str]:
    """Run each input into the folder, and return the chains' roots."""
    for name, info in variants.items():
        print(f"Sampling {folder / name}")
        run_variant(info, folder / name, log_level)
    return {name: str(folder / name) for name in variants}


def compare(
    roots: Mapping[str, str],
    folder: Path,
    *,
    params: list[str] | None = None,
    burn_in: float | None = None,
    truth: Mapping[str, float] | None = None,
) -> Report:
    """Measure and plot finished chains. The one called `TRUE` is the reference."""
    chains = {name: Chain.load(root, burn_in) for name, root in roots.items()}
    params = list(dict.fromkeys(params or next(iter(chains.values())).sampled))
    results = {name: _measure(chain, params) for name, chain in chains.items()}
    for name, result in results.items():
        for area in ("area68", "area95"):
            reference = results[TRUE][area] if TRUE in results else None
            result[f"{area}_ratio"] = reference and result[area] / reference
        expected = _expected(roots[name]) if name != TRUE and len(params) > 1 else None
        result["expected_area68_ratio"], result["expected_area68_ratio_sd"] = (
            expected or (None,) * 2
        )

    folder.mkdir(parents=True, exist_ok=True)
    figures = [folder / file for file in _FILES[1:]]
    plot_triangle({name: chain.samples for name, chain in chains.items()}, params, truth, figures)
    warnings = [f"chain {n}: {doubt}" for n, chain in chains.items() if (doubt := chain.doubt())]
    data = {
        "chains": results,
        "area_params": params[:2],
        "warnings": warnings,
        "figure": figures[0],
    }
    report = Report(data, [*_describe(results, params, warnings), f"Figure: {figures[0]}"])
    report.save(folder / _FILES[0])
    return report


def _measure(chain: Chain, params: list[str]) -> dict[str, Any]:
    moments = {name: chain.mean_and_sd(name) for name in params}
    area68, area95 = chain.areas(*params[:2]) if len(params) > 1 else (None, None)
    return {
        "root": chain.root,
        "burn_in": chain.burn_in,
        "ess": chain.effective_samples(),
        "params": {name: {"mean": mean, "sd": sd} for name, (mean, sd) in moments.items()},
        "area68": area68,
        "area95": area95,
    }


def _expected(root: str) -> tuple[float, float] | None:
    """The mean and scatter of the area ratio over sets of simulations.

    There is none unless the chain has one likelihood, of ours, whose files can still be read.
    """
    try:
        with NoLogging(logging.CRITICAL):
            info = load_config(Path(f"{root}.updated.yaml"))
            if len(info["likelihood"]) > 1:
                return None
            analysis = Analysis.of(info)
    except (InputError, LoggedError):
        return None
    dataset = analysis.dataset
    n, p = dataset.n_effective, dataset.reduction.n_out
    k = len(analysis.problem.names)
    if n is None or not 2 <= k <= p:
        return None
    form = analysis.form(analysis.likelihood.correction, n, p)
    data_variance = 1 / (n * dataset.scale) if dataset.data_is_mean else 1.0
    return area_ratio(form, Counts(n, p, k), data_variance)


def _describe(results: Mapping[str, dict], params: list[str], warnings: list[str]) -> list[str]:
    def shown(value: float | None, style: str) -> str | None:
        return None if value is None else format(value, style)

    moments = [
        [
            name,
            *(with_error(r["params"][p]["mean"], r["params"][p]["sd"]) for p in params),
            f"{r['ess']:.0f}",
        ]
        for name, r in results.items()
    ]
    blocks = [table(["chain", *params, "ESS"], moments)]
    if len(params) > 1:
        areas = [
            [
                name,
                *(shown(r[key], ".4g") for key in ("area68", "area95")),
                *(shown(r[key], ".3f") for key in ("area68_ratio", "area95_ratio")),
                r["expected_area68_ratio"]
                and f"{r['expected_area68_ratio']:.3f} +- {r['expected_area68_ratio_sd']:.3f}",
            ]
            for name, r in results.items()
        ]
        header = [
            "chain",
            "area 68%",
            "area 95%",
            "68% / true",
            "95% / true",
            "expected 68% / true",
        ]
        note = (
            f"Areas are of {params[0]} and {params[1]}. One set of simulations is one noisy draw: "
            "'expected' is the mean and scatter over such sets, for a linear model. It needs the "
            "chain's input files, and a single HartlapLikelihood."
        )
        blocks += [table(header, areas), paragraph(note)]
    if dropped := [f"{r['burn_in']:.0%} of {name}" for name, r in results.items() if r["burn_in"]]:
        blocks.append(paragraph(f"Dropped as burn-in: {', '.join(dropped)}."))
    return blocks + [paragraph(warning, "WARNING: ") for warning in warnings]
