"""`hartlap-like paper`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..plots.paper import plot_figure
from ..studies.paper.curves import REPETITIONS, Curve, run_experiments
from .output import Report, output_folder, paragraph, table, with_error

_FIGURES = {number: f"figure{number}.png" for number in (1, 2, 3)}
_TABLE, _RESULTS = "table.md", "paper.json"
_HEADER = ["fig.", "case", "quantity", "the paper", "p", "result", "closed form"]


def run(args: Namespace) -> Report:
    folder = output_folder(args, "paper", [*_FIGURES.values(), _TABLE, _RESULTS])
    folder.mkdir(parents=True, exist_ok=True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    curves = run_experiments(quick=args.quick, jobs=args.jobs or cores or 1, seed=args.seed)
    for number, name in _FIGURES.items():
        plot_figure(number, curves, folder / name)
    rows = [row for curve in curves for row in _rows(curve)]
    lines = [_HEADER, ["---"] * len(_HEADER), *rows]
    markdown = "".join(f"| {' | '.join(str(c or '-') for c in line)} |\n" for line in lines)
    (folder / _TABLE).write_text(markdown.replace("+-", "±"), encoding="utf-8")

    data = {
        "seed": args.seed,
        "repetitions": {name: counts[args.quick] for name, counts in REPETITIONS.items()},
        "figures": [folder / name for name in _FIGURES.values()],
        "curves": [vars(curve) for curve in curves],
    }
    note = (
        "Figures 1 and 3 give the true trace of the inverse covariance over the mean estimated "
        "one; figure 2 gives estimated over true. Errors are Monte Carlo errors. The figures, this "
        f"table and every point are in {folder}."
    )
    report = Report(data, [table(_HEADER, rows, left=4), paragraph(note)])
    report.save(folder / _RESULTS)
    return report


def _rows(curve: Curve) -> Iterator[list[Any]]:
    """A curve at a few numbers of bins."""
    if curve.quantity == "pseudo-inverse":
        shown = [120]
    else:
        shown = [10, curve.p[-1]] if curve.figure == 3 else [30, 48, 52]
    for index in np.flatnonzero(np.isin(curve.p, shown)):
        closed_form = curve.closed_form[index]
        yield [
            *(curve.figure, curve.case, curve.quantity, _statement(curve), curve.p[index]),
            with_error(curve.value[index], curve.error[index]),
            f"{closed_form:.4f}" if np.isfinite(closed_form) else None,
        ]


def _statement(curve: Curve) -> str:
    """What the paper's text says of a curve."""
    line = curve.case == "line"
    corrected = {"bootstrap": "wrong by about 1%"}.get(curve.case, "fails; helps at p/n > 0.2")
    return {
        "uncorrected": "(n-p-2)/(n-1)" if curve.figure == 1 else "biased",
        "corrected": "1" if curve.figure == 1 else corrected,
        "pseudo-inverse": "depends on the model",
        "marginalised ln L": "off by up to 8%" if line else "off by less than the line",
        "sqrt det F^-1": "up to 30% too large" if line else "slightly below the line",
    }[curve.quantity]
