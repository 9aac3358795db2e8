"""`hartlap-like demo`."""

import logging
from argparse import Namespace

from ..components.analysis import load_config
from ..experiment.toy import TRUTH
from .compare import compare, sample_all
from .output import Report, output_folder, paragraph
from .simulate import simulate
from .variants import variants_of


def run(args: Namespace) -> Report:
    folder = output_folder(args, "demo", TRUTH)
    data, blocks = {}, []
    for model, truth in TRUTH.items():
        paths = simulate(folder / model, model, seed=args.seed)
        variants = variants_of(load_config(paths["config"]), None, str(paths["true_covariance"]))
        report = compare(
            sample_all(variants, folder / model, logging.ERROR), folder / model, truth=truth
        )
        data[model] = report.data
        blocks += [
            f"== {model}: the truth is a = {truth['a']}, b = {truth['b']} ==",
            *report.blocks,
        ]
    closing = (
        "Uncorrected contours are too small. Hartlap's factor restores their size, but a noisy "
        "covariance also moves their centre, and only matched is wide enough for that. Count how "
        f"often each holds the truth: hartlap-like coverage {folder / 'line' / 'run.yaml'}"
    )
    return Report({"models": data}, [*dict.fromkeys(blocks), paragraph(closing)])
