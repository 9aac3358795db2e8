"""The study `demo`: a first look at the corrections, on two toy experiments of known truth."""

import logging
import os
from dataclasses import replace
from pathlib import Path

from ...cobaya.config import Config
from ...model.toy import TRUTH
from ..common import claim_folder, save_result, study
from ..compare import OUTPUT_FILES, sample_and_measure
from ..compare.variants import build_variants
from ..report import report
from ..simulate import simulate
from .result import DemoResult

_PAGE_FILE = "report.html"


@study
def demo(*, output: str | os.PathLike, seed: int = 1, force: bool = False) -> DemoResult:
    """Simulate a line and a power law, and compare the corrections on each.

    Each model is sampled under the corrections that `compare` takes by default, and under its true
    covariance. The demo ends with the page of `report` on the line under "matched".

    Parameters
    ----------
    output : str or path
        The folder to write in. Each model gets a subfolder for its data, chains and figures.
    seed : int, default 1
        The seed of the simulated data and of the sampler.
    force : bool, default False
        Allow those subfolders to exist, and overwrite the files in them.
    """
    # `TRUTH` has the true parameters of each toy model, by the model's name.
    model_names = list(TRUTH)
    # This refuses subfolders that exist already, unless `force` is set. It creates nothing.
    folder = claim_folder(output, [*model_names, _PAGE_FILE], force) or Path()
    comparisons = {}
    for model, truth in TRUTH.items():
        model_folder = folder / model
        files = simulate(model=model, seed=seed, output=model_folder, force=True).files
        config = Config.load(files["config"])
        # A variant is a function that samples one chain. None asks for the default corrections.
        variants = build_variants(config, None, files["true_covariance"])
        comparison = sample_and_measure(config, variants, model_folder, logging.ERROR)
        comparisons[model] = replace(comparison, truth=truth)
        save_result(comparisons[model], model_folder, *OUTPUT_FILES)
    page = report(folder / "line" / "matched", output=folder / _PAGE_FILE, force=True)
    return DemoResult(comparisons, page, folder / "line" / "run.yaml")
