"""The command line. It imports nothing heavy, so that --help is quick."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__


def build_parser() -> argparse.ArgumentParser:
    """The parser of `hartlap-like` and its subcommands."""
    parser = argparse.ArgumentParser(
        prog="hartlap-like", description="Calibrated error bars from a simulated covariance."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str,
        summary: str,
        *,
        where: str | None = "a new one in hartlap_output/",
        config: bool = False,
    ) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print only JSON")
        if where:
            where = f"folder to write in (default: {where})"
            sub.add_argument("--output", type=Path, metavar="DIR", help=where)
            sub.add_argument("--force", action="store_true", help="overwrite earlier output")
        if config:
            sub.add_argument("config", metavar="CONFIG", help="a Cobaya YAML file, or a run's root")
            sub.add_argument("--likelihood", metavar="NAME", help="which one, if there are several")
            budget = "the fit's budget of model calls (default: 40 (d + 1) with a theory code)"
            sub.add_argument("--max-calls", type=_whole(1), metavar="N", help=budget)
        return sub.add_argument

    seed = {"type": _whole(0), "default": 1, "help": "random seed (default: 1)"}
    count = {"type": _whole(1), "metavar": "N"}
    file = {"metavar": "FILE"}
    estimators = ("auto", "ledoit_wolf")
    names = {"nargs": "+", "metavar": "NAME"}

    add = command("demo", "Simulate a line and a power law, and compare the corrections on them.")
    add("--seed", **seed)

    add = command("simulate", "Write data, simulations, their true covariance and Cobaya files.")
    add("--model", default="line", help="line (default) or power_law")
    add("--covariance", default="correlated", help="constant, linear or correlated (default)")
    add("--n-bins", default=30, help="default: 30", **count)
    add("--n-sims", default=60, help="default: 60", **count)
    add("--sigma", type=_positive, default=0.25, help="noise of a bin (default: 0.25)")
    add("--epsilon", type=_positive, default=0.05, help="decay of correlations (default: 0.05)")
    add("--seed", **seed)

    add = command("compare", "Compare the contours under each correction with the true ones.")
    add("config", nargs="?", metavar="CONFIG", help="a Cobaya YAML file to run")
    add("--true-covariance", help="takes the place of the simulations' covariance", **file)
    add("--corrections", help="default: none hartlap matched, and CONFIG's; or all", **names)
    add("--chains", nargs="+", metavar="ROOT", help="finished chains, in place of CONFIG")
    add("--reference", metavar="ROOT", help="the finished chain with the true covariance")
    add("--labels", help="a name for each of --chains", **names)
    add("--params", help="what to show; areas are of the first two (default: sampled)", **names)
    add("--burn-in", type=float, metavar="FRACTION", help="default: 0.3 for mcmc, else 0")

    add = command("plan", "How many simulations are needed, and what n of them give.", where=None)
    add("--n-bins", required=True, help="p, after cuts", **count)
    add("--n-params", required=True, type=float, metavar="K", help="k, the fitted parameters")
    add("--n-sims", help="n, to compare the corrections", **count)
    add("--tolerance", type=_positive, default=0.05, help="growth of the errors (default: 0.05)")

    command("check", "Can this covariance be trusted?", config=True)

    add = command("coverage", "Repeat the experiment, and count who holds the truth.", config=True)
    add("--trials", default=2000, help="default: 2000", **count)
    add("--n-sims", help="simulations in each trial (default: as in CONFIG)", **count)
    add("--corrections", help="default, or `all`: all that n allows", **names)
    add("--truth", nargs="+", metavar="NAME=VALUE", help="default: the best fit")
    add("--jobs", default=1, help="processes that share the trials (default: 1)", **count)
    add("--compress", action="store_true", help="compress in each trial, as `compress` would")
    add("--rough-estimator", choices=estimators, help="for --compress (default: auto)")
    add("--rough-covariance", help="for --compress", **file)
    add("--linearise", action="store_true", help="replace a slow model by its derivatives")
    add("--seed", **seed)

    command("calibrate", "Find k, given the priors and the other likelihoods.", config=True)

    add = command("reweight", "Change the correction of a finished chain.", where="beside ROOT")
    add("root", metavar="ROOT", help="the chain's `output`")
    add("--correction", required=True, metavar="NAME", help="the new one")
    add("--likelihood", metavar="NAME", help="default: all of ours that have simulations")
    add("--n-params", type=float, metavar="K", help="default: the run's option, or from the chain")
    add("--n-sims", help="n, for someone else's likelihood", **count)
    add("--n-bins", help="p, for the same", **count)
    applied = "what its code did: none, hartlap, sellentin_heavens or a factor"
    add("--already-applied", type=_number_or_name, metavar="NAME", help=applied)
    add("--log-normalisation", type=float, metavar="NUMBER", help="its ln L at a perfect fit")
    add("--burn-in", type=float, metavar="FRACTION", help="default: 0.3 for mcmc, else 0")

    add = command(
        "compress", "Reduce the data to a few summaries, by score compression (MOPED).", config=True
    )
    add("--rough-estimator", choices=estimators, help="from simulations set aside (default: auto)")
    alone = "not from the simulations. It stands alone, or with `--rough-estimator auto` competes"
    add("--rough-covariance", help=alone, **file)
    add("--fiducial", nargs="+", metavar="NAME=VALUE", help="default: the best fit")

    add = command("paper", "Rerun the experiments of Hartlap, Simon & Schneider (2007).")
    add("--quick", action="store_true", help="few repetitions")
    add("--jobs", help="processes (default: one a core)", **count)
    add("--seed", **seed)
    return parser


def _whole(minimum: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        value = float(text)
        if not (value.is_integer() and value >= minimum):
            raise argparse.ArgumentTypeError(f"give a whole number, {minimum} or more, not {text}")
        return int(value)

    return whole_number


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number above zero, not {text}")
