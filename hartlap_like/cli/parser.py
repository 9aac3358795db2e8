"""The subcommands and flags of `hartlap-like`.

Each subcommand runs the study of the same name, and each flag becomes one of its keywords. This
module imports nothing heavy, so that --help is quick.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__

_BURN_IN_HELP = (
    "the fraction of each chain to drop (default: 0.3 for Cobaya's mcmc, and otherwise 0)"
)
_CONFIG_HELP = "a Cobaya YAML file, or the root of a finished run"
# Each group of subcommands has its heading in the help, by the name of its first one.
_HEADINGS = {
    "demo": "To try the package:",
    "plan": "Before an analysis, to set it up:",
    "coverage": "During an analysis, to test it:",
    "report": "After an analysis, for its paper:",
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `hartlap-like` and its subcommands."""
    parser = argparse.ArgumentParser(
        prog="hartlap-like",
        description="Calibrated error bars from a simulated covariance.",
        formatter_class=_GroupingFormatter,
        epilog="The shortest path from a Cobaya input to a result is `hartlap-like report FILE`.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", title="commands"
    )
    for add_command in (
        *(_add_demo, _add_simulate, _add_paper),
        *(_add_plan, _add_forecast, _add_check, _add_compress, _add_calibrate),
        *(_add_coverage, _add_fit_mocks, _add_null_test, _add_shifts),
        *(_add_report, _add_significance, _add_profile, _add_compare, _add_reweight, _add_cite),
    ):
        add_command(commands)
    return parser


class _GroupingFormatter(argparse.HelpFormatter):
    """A formatter that lists the subcommands under the headings of their groups."""

    def _format_action(self, action: argparse.Action) -> str:
        """Return the help on an argument or a subcommand, after any heading that it starts."""
        heading = _HEADINGS.get(action.dest)
        text = super()._format_action(action)
        return f"\n  {heading}\n{text}" if heading else text


class _Command:
    """A new subcommand, with methods that add the flags that several subcommands share.

    Every subcommand has --json. One that writes files also has --output and --force.

    Parameters
    ----------
    commands
        The subparsers of argparse, to which it is added.
    name, summary
        Its name, and its one sentence in the help.
    default_output
        The words by which the help describes the default folder, or None if it writes no files.
    """

    def __init__(
        self,
        commands: Any,
        name: str,
        summary: str,
        *,
        default_output: str | None = "a new folder in hartlap_output/",
    ) -> None:
        self._parser = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        self.add_switch("--json", "print the result as JSON")
        if default_output:
            output_help = f"the folder to write in (default: {default_output})"
            self.add("--output", output_help, "DIR", type=Path)
            self.add_switch("--force", "overwrite earlier output")

    def add(self, flag: str, help_text: str, metavar: str, **options: Any) -> None:
        """Add a flag or a positional argument, with argparse's `options`. Show any default."""
        if "default" in options:
            help_text += " (default: %(default)s)"
        self._parser.add_argument(flag, help=help_text, metavar=metavar, **options)

    def add_list(self, flag: str, help_text: str, metavar: str, **options: Any) -> None:
        """Add a flag that takes several values. If it is repeated, all of them count."""
        self.add(flag, help_text, metavar, nargs="+", action="extend", **options)

    def add_switch(self, flag: str, help_text: str) -> None:
        """Add a flag that takes no value."""
        self._parser.add_argument(flag, action="store_true", help=help_text)

    def add_count(self, flag: str, help_text: str, **options: Any) -> None:
        """Add a flag that takes a whole number, 1 or more."""
        self.add(flag, help_text, "N", type=_whole_number_parser(1), **options)

    def add_seed(self) -> None:
        """Add --seed."""
        self.add(
            "--seed", "the seed of the random numbers", "N", type=_whole_number_parser(0), default=1
        )

    def add_fit_arguments(self, likelihood_help: str) -> None:
        """Add CONFIG, --likelihood and --max-calls, for a study that fits a model."""
        self.add("config", _CONFIG_HELP, "CONFIG")
        self.add("--likelihood", likelihood_help, "NAME")
        self.add_max_calls()

    def add_max_calls(self) -> None:
        """Add --max-calls."""
        self.add_count(
            "--max-calls",
            "the budget of model calls for the fit (default for d parameters: 40 (d + 1) with a "
            "theory code, and otherwise 400 (d + 1))",
        )

    def add_surrogate(self, work: str = "trials") -> None:
        """Add --surrogate and --no-surrogate. `work` is the word for what calls the model."""
        self._parser.add_argument(
            "--surrogate",
            action=argparse.BooleanOptionalAction,
            help=f"run the {work} on a learnt model, which new calls check (default: if slow)",
        )

    def add_mock_arguments(self) -> None:
        """Add CONFIG and the flags of a study that fits every mock."""
        self.add("subject", _CONFIG_HELP, "CONFIG")
        mocks_help = (
            "the mocks to fit (default: the simulations): a file, a quoted glob, or in YAML a "
            "source such as `{file: 'pk_*.txt', columns: P0}`"
        )
        self.add("--mocks", mocks_help, "SOURCE", type=_parse_source)
        self.add_count("--n-mocks", "fit only the first so many mocks")
        self.add_count("--jobs", "the number of processes that share the mocks", default=1)
        self.add_surrogate("fits")
        self.add_max_calls()
        self.add_seed()

    def add_rough_covariance(self) -> None:
        """Add the two flags that choose the rough covariance with which data are compressed."""
        self.add(
            "--rough-estimator",
            "how the simulations that are set aside give the rough covariance: auto (the default) "
            "or ledoit_wolf",
            "NAME",
            choices=("auto", "ledoit_wolf"),
        )
        self.add(
            "--rough-covariance",
            "a rough covariance that does not come from the simulations; it is used alone, unless "
            "you also give `--rough-estimator auto`",
            "FILE",
        )


def _add_demo(commands: Any) -> None:
    """Add the subcommand `demo` and its flags."""
    summary = "Simulate a line and a power law, and compare the corrections on them."
    _Command(commands, "demo", summary).add_seed()


def _add_simulate(commands: Any) -> None:
    """Add the subcommand `simulate` and its flags."""
    summary = "Write toy data, simulations, their true covariance and Cobaya inputs."
    command = _Command(commands, "simulate", summary)
    command.add("--model", "line or power_law", "NAME", default="line")
    command.add("--covariance", "constant, linear or correlated", "NAME", default="correlated")
    command.add_count("--n-bins", "the number of bins", default=30)
    command.add_count("--n-sims", "the number of simulations", default=60)
    command.add("--sigma", "the noise in each bin", "NUMBER", type=_parse_positive, default=0.25)
    command.add(
        "--epsilon", "how fast correlations decay", "NUMBER", type=_parse_positive, default=0.05
    )
    command.add_seed()


def _add_plan(commands: Any) -> None:
    """Add the subcommand `plan` and its flags."""
    summary = "Compute how many simulations are needed, and what a given number of them gives."
    command = _Command(commands, "plan", summary, default_output=None)
    command.add_count("--n-bins", "the number of bins, after any cuts", required=True)
    command.add("--n-params", "the number of fitted parameters", "K", type=float, required=True)
    command.add_count("--n-sims", "a number of simulations at which to compare the corrections")
    tolerance_help = "the fraction by which the scatter of the best fit may grow"
    command.add("--tolerance", tolerance_help, "FRACTION", type=_parse_positive, default=0.05)


def _add_forecast(commands: Any) -> None:
    """Add the subcommand `forecast` and its flags."""
    summary = "Forecast errors from the Fisher matrix, and say whether its derivatives are noise."
    command = _Command(commands, "forecast", summary)
    command.add("subject", f"{_CONFIG_HELP}; it needs no data", "CONFIG")
    command.add_count(
        "--n-sims", "the simulations of the analysis that you plan (default: as in CONFIG)"
    )
    fiducial_help = "where to take derivatives (default: the best fit to the simulations' mean)"
    command.add_list("--fiducial", fiducial_help, "NAME=VALUE")
    command.add_max_calls()


def _add_check(commands: Any) -> None:
    """Add the subcommand `check` and its flags."""
    command = _Command(commands, "check", "Examine the simulations, their covariance and the fit.")
    command.add_fit_arguments("the likelihood to examine, if CONFIG has several")


def _add_coverage(commands: Any) -> None:
    """Add the subcommand `coverage` and its flags."""
    summary = "Repeat the analysis, and count how often its intervals contain the truth."
    command = _Command(commands, "coverage", summary)
    command.add_fit_arguments(
        "the likelihood to which the other flags apply (default: all with simulations)"
    )
    command.add_count("--trials", "the number of repetitions", default=2000)
    command.add_count(
        "--n-sims", "the simulations, or an emulator's nodes, in each trial (default: all)"
    )
    corrections_help = (
        "the corrections to test (default, or `all`: all that have enough simulations)"
    )
    command.add("--corrections", corrections_help, "NAME", nargs="+")
    command.add_list("--truth", "the true values (default: the best fit)", "NAME=VALUE")
    command.add_count("--jobs", "the number of processes that share the trials", default=1)
    command.add_switch(
        "--compress", "compress the data anew in each trial, with the next two flags"
    )
    command.add_rough_covariance()
    command.add_switch("--linearise", "replace a slow model by its derivatives at the truth")
    command.add_surrogate()
    command.add_seed()


def _add_fit_mocks(commands: Any) -> None:
    """Add the subcommand `fit-mocks` and its flags."""
    summary = "Fit each mock as if it were the data, and compare the results with the truth."
    command = _Command(commands, "fit-mocks", summary)
    truth_help = "the values at which the mocks were made (default: the best fit to their mean)"
    command.add_list("--truth", truth_help, "NAME=VALUE")
    command.add_mock_arguments()


def _add_shifts(commands: Any) -> None:
    """Add the subcommand `shifts` and its flags."""
    summary = "Test whether other cuts, priors, models or data move the result by more than chance."
    command = _Command(commands, "shifts", summary)
    variants_help = "YAML files, each a Cobaya input or a list of changes `NAME: {OPTION: VALUE}`"
    command.add_list("--variants", variants_help, "FILE")
    for flag, end in (("--x-min", "lower"), ("--x-max", "upper")):
        sweep_help = f"add a variant with the {end} end of x_range at each of these"
        command.add_list(flag, sweep_help, "X", type=float)
    params_help = "the parameters to test together (default: the sampled ones that both have)"
    command.add_list("--params", params_help, "NAME")
    command.add_mock_arguments()


def _add_profile(commands: Any) -> None:
    """Add the subcommand `profile` and its flags."""
    summary = "Profile the likelihood, and give intervals that do not depend on the priors' volume."
    command = _Command(commands, "profile", summary)
    command.add("subject", _CONFIG_HELP, "CONFIG")
    params_help = "the parameters to profile; two also get a contour (default: all sampled ones)"
    command.add_list("--params", params_help, "NAME")
    chain_help = "a finished run to compare with (default: CONFIG, if that is one)"
    command.add("--chain", chain_help, "ROOT")
    trials_help = "measure the thresholds by so many refits at each end of each interval"
    command.add("--trials", trials_help, "N", type=_whole_number_parser(0), default=0)
    command.add_count("--jobs", "the number of processes that share the work", default=1)
    command.add_surrogate("fits")
    command.add_max_calls()
    command.add_seed()


def _add_calibrate(commands: Any) -> None:
    """Add the subcommand `calibrate` and its flags."""
    summary = "Find the effective number of parameters, given the priors and other likelihoods."
    command = _Command(commands, "calibrate", summary)
    command.add_fit_arguments("the likelihood to calibrate (default: all with simulations)")


def _add_null_test(commands: Any) -> None:
    """Add the subcommand `null-test` and its flags."""
    summary = "Test whether data agree with zero, a given vector, or the simulations' mean."
    command = _Command(commands, "null-test", summary)
    subject_help = "a Cobaya YAML file that has no free parameter, in place of the flags below"
    command.add("subject", subject_help, "CONFIG", nargs="?")
    source_forms = (
        "a file, or in YAML a source such as `{file: a.txt, columns: B}` or `{NAME: SOURCE, ...}`"
    )
    command.add("--data", f"the measured vector: {source_forms}", "SOURCE", type=_parse_source)
    command.add("--simulations", "the same for each simulation", "SOURCE", type=_parse_source)
    expected_help = "what the data should equal: a number, a source or `mean`"
    command.add("--expected", expected_help, "SOURCE", type=_parse_source, default=0)
    command.add("--x", "the coordinate of each bin", "SOURCE", type=_parse_source)
    command.add("--x-range", "keep the bins whose x lies within these", "X", nargs=2, type=float)
    command.add(
        "--bin-range",
        "keep the bins from start up to stop",
        "N",
        nargs=2,
        type=_whole_number_parser(0),
    )
    command.add("--mask", "a vector with 1 for each bin to keep", "SOURCE", type=_parse_source)
    command.add("--blocks", "the named blocks to keep", "NAME", nargs="+")
    command.add_count("--n-sims", "use only the first so many simulations")
    exclude_help = "the simulations to leave out, by their rows (from 0) or their files"
    command.add_list("--exclude-sims", exclude_help, "NAME", type=_parse_number_or_name)
    scale_help = "a factor on the simulations' covariance, such as a ratio of volumes"
    command.add("--covariance-scale", scale_help, "NUMBER", type=_parse_positive)
    command.add("--resampling", "jackknife or bootstrap, if the simulations are resamples", "NAME")
    command.add_count("--n-regions", "the number of regions that a bootstrap resampled")


def _add_significance(commands: Any) -> None:
    """Add the subcommand `significance` and its flags."""
    command = _Command(
        commands, "significance", "Test whether parameters are at their null values."
    )
    command.add("subject", _CONFIG_HELP, "CONFIG")
    command.add_list("--null", "the values under the null", "NAME=VALUE", required=True)
    command.add(
        "--trials", "how often to simulate the null", "N", type=_whole_number_parser(0), default=0
    )
    command.add_count("--jobs", "the number of processes that share the trials", default=1)
    command.add_switch("--linearise", "in the trials, replace a slow model by its derivatives")
    command.add_surrogate()
    command.add_max_calls()
    command.add_seed()


def _add_compress(commands: Any) -> None:
    """Add the subcommand `compress` and its flags."""
    summary = "Reduce the data to a few summaries, by score compression (MOPED)."
    command = _Command(commands, "compress", summary)
    command.add_fit_arguments("the likelihood to compress (default: all with simulations)")
    command.add_rough_covariance()
    fiducial_help = "the point at which the derivatives are taken (default: the best fit)"
    command.add_list("--fiducial", fiducial_help, "NAME=VALUE")


def _add_compare(commands: Any) -> None:
    """Add the subcommand `compare` and its flags."""
    summary = "Compare the posteriors under several corrections, or those of finished chains."
    command = _Command(commands, "compare", summary)
    command.add(
        "config", "a Cobaya YAML file, to be sampled under each correction", "CONFIG", nargs="?"
    )
    true_covariance_help = (
        "a matrix that takes the place of the simulations' covariance in one more chain"
    )
    command.add("--true-covariance", true_covariance_help, "FILE")
    corrections_help = (
        "the corrections to sample, or `all` (default: none, hartlap, matched and CONFIG's)"
    )
    command.add("--corrections", corrections_help, "NAME", nargs="+")
    command.add("--chains", "the roots of finished chains, in place of CONFIG", "ROOT", nargs="+")
    command.add("--reference", "the finished chain against which the others are measured", "ROOT")
    command.add("--labels", "a name for each of the finished chains", "NAME", nargs="+")
    params_help = (
        "the parameters to show, of which the first two give the areas (default: those sampled)"
    )
    command.add("--params", params_help, "NAME", nargs="+")
    command.add("--burn-in", _BURN_IN_HELP, "FRACTION", type=float)


def _add_reweight(commands: Any) -> None:
    """Add the subcommand `reweight` and its flags."""
    summary = "Change the correction of a finished chain."
    command = _Command(commands, "reweight", summary, default_output="that of ROOT")
    command.add("root", "the root of the chain, which is the `output` of its run", "ROOT")
    command.add("--correction", "the new correction", "NAME", required=True)
    likelihood_help = "the likelihood to change (default: all of ours with simulations)"
    command.add("--likelihood", likelihood_help, "NAME")
    n_params_help = (
        "the number of fitted parameters (default: the run's n_params, or else from the chain)"
    )
    command.add("--n-params", n_params_help, "K", type=float)
    if_external = "for someone else's likelihood,"
    command.add_count("--n-sims", f"{if_external} the number of simulations behind its covariance")
    command.add_count("--n-bins", f"{if_external} the number of bins that it fits")
    applied_help = (
        f"{if_external} what its code applies: none, hartlap, sellentin_heavens or a factor"
    )
    command.add("--already-applied", applied_help, "NAME", type=_parse_number_or_name)
    command.add(
        "--log-normalisation", f"{if_external} its ln L at a perfect fit", "NUMBER", type=float
    )
    command.add("--burn-in", _BURN_IN_HELP, "FRACTION", type=float)


def _add_report(commands: Any) -> None:
    """Add the subcommand `report` and its flags."""
    summary = "Write one page on a run: its result, whether to trust it, its fit and its methods."
    command = _Command(commands, "report", summary)
    subject_help = (
        "the root of a finished run, or a Cobaya YAML file, which is sampled if it has no run"
    )
    command.add("subject", subject_help, "CONFIG")
    command.add("--chain", "a finished run of CONFIG (default: that at its `output`)", "ROOT")
    results_help = (
        "the folders or JSON files of coverage, fit-mocks, shifts or profile, to show too"
    )
    command.add_list("--results", results_help, "PATH")
    command.add_list("--params", "the parameters to show (default: all)", "NAME")
    command.add("--burn-in", _BURN_IN_HELP, "FRACTION", type=float)
    command.add_max_calls()


def _add_cite(commands: Any) -> None:
    """Add the subcommand `cite` and its flags."""
    summary = "Write a description of the analysis for a paper, with its references."
    command = _Command(commands, "cite", summary, default_output=None)
    command.add("subject", f"{_CONFIG_HELP}; or the JSON of one result", "CONFIG")
    results_help = "JSON files of tests, forecasts, comparisons or fits of mocks, to describe too"
    command.add("--results", results_help, "FILE", nargs="+")


def _add_paper(commands: Any) -> None:
    """Add the subcommand `paper` and its flags."""
    summary = "Rerun the experiments of Hartlap, Simon & Schneider (2007)."
    command = _Command(commands, "paper", summary)
    command.add_switch("--quick", "make few repetitions")
    command.add_count("--jobs", "the number of processes (default: one for each core)")
    command.add_seed()


def _whole_number_parser(minimum: int) -> Callable[[str], int]:
    """Return a function that parses a flag's value as a whole number, `minimum` or more."""

    # argparse shows this function's name to a user who gives no number.
    def whole_number(text: str) -> int:
        """Parse a whole number, which may be written as 1e4."""
        value = float(text)
        if not (value.is_integer() and value >= minimum):
            raise argparse.ArgumentTypeError(f"give a whole number, {minimum} or more, not {text}")
        return int(value)

    return whole_number


def _parse_number_or_name(text: str) -> float | str:
    """Parse a flag's value as a number, or else leave it as text."""
    try:
        return float(text)
    except ValueError:
        return text


def _parse_source(text: str) -> Any:
    """Parse a flag's value as a dictionary in YAML, as a number, or else as a file's name."""
    if not (text.startswith("{") and text.endswith("}")):
        return _parse_number_or_name(text)
    import yaml  # It is imported only here, to keep --help quick.

    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        raise argparse.ArgumentTypeError(f"{text} is not valid YAML") from None


def _parse_positive(text: str) -> float:
    """Parse a flag's value as a finite number above zero."""
    value = _parse_number_or_name(text)
    if isinstance(value, str) or not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"give a number above zero, not {text}")
    return value
