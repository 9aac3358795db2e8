"""What does all this do?"""

import logging
import os
from dataclasses import replace
from pathlib import Path

from ...cobaya.config import Config
from ...model.toy import TRUTH
from ..common import claim_folder, save, study
from ..compare import FILES, sampled
from ..compare.variants import variants_of
from ..simulate import simulate
from .result import DemoResult


@study
def demo(*, output: str | os.PathLike, seed: int = 1, force: bool = False) -> DemoResult:
    """Simulate a line and a power law, and compare the corrections on each."""
    top, results = claim_folder(output, TRUTH, force) or Path(), {}
    for model, truth in TRUTH.items():
        files = simulate(model=model, seed=seed, output=top / model, force=True).files
        config = Config.load(files["config"])
        variants = variants_of(config, None, files["true_covariance"])
        results[model] = replace(sampled(config, variants, top / model, logging.ERROR), truth=truth)
        save(results[model], top / model, *FILES)
    return DemoResult(results, top / "line" / "run.yaml")
