"""Do the experiments of Hartlap, Simon & Schneider (2007) reproduce?"""

import os
from functools import partial
from pathlib import Path

from ...parallel import run_in_pool
from ..common import claim_folder
from .curves import REPETITIONS, run_experiments
from .result import PaperResult

_FIGURES = ("figure1.png", "figure2.png", "figure3.png")
_TABLE, _RESULTS = "table.md", "paper.json"


def paper(
    *,
    output: str | os.PathLike,
    quick: bool = False,
    jobs: int | None = None,
    seed: int = 1,
    force: bool = False,
) -> PaperResult:
    """Rerun them all, and write the three figures, a table and every point."""
    folder = claim_folder(output, [*_FIGURES, _TABLE, _RESULTS], force) or Path()
    folder.mkdir(parents=True, exist_ok=True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    curves = run_in_pool(
        partial(run_experiments, quick=quick, seed=seed), None, jobs=jobs or cores or 1
    )
    repetitions = {name: counts[quick] for name, counts in REPETITIONS.items()}
    result = PaperResult(seed, repetitions, curves, [folder / name for name in _FIGURES])
    for number, path in enumerate(result.figure_files, 1):
        result.figure(number).savefig(path)
    (folder / _TABLE).write_text(result.markdown(), encoding="utf-8")
    result.save(folder / _RESULTS)
    return result
