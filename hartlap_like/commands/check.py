"""`hartlap-like check`."""

from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..components.analysis import Analysis, load_config
from ..errors import InputError, listing, naming
from ..experiment.fitting import best_fit, principal_directions
from ..plots import check as panels
from ..stats import forecast
from ..stats.corrections import CORRECTIONS, Counts
from ..studies.methods import diagnostics
from ..studies.methods.diagnostics import FALSE_ALARM
from .output import Report, output_folder, paragraph

_FILES = ("check.json", "check.png")
_COMPRESS = "Compress the data with `hartlap-like compress`."


@dataclass
class _Examination:
    """Runs each test, and collects its numbers, its line, its panel and its advice."""

    analysis: Analysis
    data: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    figure: list[panels.Panel] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    invertible: bool = False

    def note(self, topic: str, text: str, advice: str = "", *, tested: bool = True) -> None:
        mark = "!!" if advice else "ok" if tested else "--"
        self.lines.append(paragraph(text, f"{mark}  {topic:<14}"))
        self.advice += [advice] if advice else []

    def counts(self) -> None:
        dataset, correction = self.analysis.dataset, self.analysis.likelihood.correction
        n, p = dataset.n_effective, dataset.reduction.n_out
        k = self.analysis.k(p)
        self.data |= {"n_sims": dataset.n_sims, "n_bins": p, "n_params": k}
        self.data |= {"correction": correction, "predicted_coverage68": None}
        if n is None:
            self.note("n against p", f"{p} bins, and a covariance taken as exact.", tested=False)
            self.advice.append(
                "If the covariance is from simulations, give n_sims and a correction."
            )
            return
        text = f"n = {dataset.n_sims} simulations, p = {p} bins, k = {k}."
        if not CORRECTIONS[correction].allows(n, p):
            self.note("n against p", f"{text} Too few simulations for '{correction}'.", _COMPRESS)
            return
        if dataset.resampling:
            text += f" They are {dataset.resampling} vectors, for which all of this is approximate."
        counts = Counts(n, p, max(k, 1))
        held = forecast.coverage(self.analysis.form(correction, n, p), counts)
        honest = forecast.honest_width_ratio(counts)
        self.data["predicted_coverage68"] = held
        advice = []
        if correction != "matched" and abs(held - forecast.ONE_SIGMA) > forecast.TOLERABLE_MISS:
            advice.append("Use `correction: matched`.")
        if honest > 1.2 and p > k:
            advice.append(f"For tighter errors: {_COMPRESS[0].lower()}{_COMPRESS[1:]}")
        self.note(
            "n against p",
            f"{text} Under '{correction}', 68.3% intervals should hold the truth {held:.1%} of the "
            f"time. Honest ones are {honest:.2f} times as wide as with the true covariance.",
            " ".join(advice),
        )

    def conditioning(self) -> None:
        dataset = self.analysis.dataset
        correlation = diagnostics.correlation_matrix(dataset.covariance.matrix)
        spectrum = linalg.eigvalsh(correlation)[::-1]
        self.figure += [panels.correlation(correlation), panels.spectrum(spectrum)]
        self.data["condition_number"] = None
        n = dataset.n_effective
        if n is not None and n <= len(spectrum):
            text = f"Singular, as it must be: rank {n - 1} at most, for {len(spectrum)} bins."
            self.note("conditioning", text, tested=False)
            return
        try:
            _ = dataset.covariance.whiten
        except InputError as error:
            self.note("conditioning", str(error), "Repair the covariance: it has no inverse.")
            return
        self.invertible = True
        number = self.data["condition_number"] = spectrum[0] / spectrum[-1]
        advice = "Some bins are nearly redundant, so rounding may matter: cut or merge them."
        text = f"The correlation matrix has condition number {number:.3g}."
        self.note("conditioning", text, advice if number > 1e8 else "")

    def simulations(self) -> None:
        dataset = self.analysis.dataset
        self.data |= {"outliers": [], "outlier_names": [], "non_gaussian_bins": [], "serial": None}
        rows = dataset.simulations
        testable = rows is not None and len(rows) >= diagnostics.FEWEST_SIMULATIONS
        self.data["simulations_tested"] = testable
        if rows is None or not testable:
            text = "Outliers, Gaussianity and independence need at least 8 simulations to test."
            self.note("simulations", text, tested=False)
            return
        rows = dataset.reduction.project(rows)
        self.copies(rows)
        outliers = diagnostics.find_outliers(rows)
        names = [dataset.name_of(row) for row in outliers.flagged]
        self.data |= {"outliers": outliers.flagged, "outlier_names": names}
        self.note(
            "outliers",
            f"{len(names)}, worst first: {listing(names, 6)}." if names else "None.",
            "Look at the outlying simulations, and remove any that are faulty." if names else "",
        )
        if len(rows) - len(names) >= diagnostics.FEWEST_SIMULATIONS:
            rows = np.delete(rows, outliers.flagged, axis=0)  # one fault should raise one alarm

        shapes, numbers = diagnostics.find_non_gaussian(rows), dataset.covariance.bins
        bins = self.data["non_gaussian_bins"] = numbers[shapes.flagged].tolist()
        self.note(
            "Gaussianity",
            f"Not Gaussian, worst first: bins {listing(bins)}."
            if bins
            else "No bin departs from it.",
            "The corrections assume Gaussian bins: measure the effect with `hartlap-like coverage "
            "--n-sims N`, or cut those bins." * bool(bins),
        )

        correlation, significance = diagnostics.serial_correlation(rows, min(20, len(rows) // 2))
        p_value = diagnostics.serial_p_value(significance)
        self.data["serial"] = {"correlation": correlation[0], "p_value": p_value}
        self.note(
            "independence",
            f"Successive simulations correlate by {correlation[0]:+.3f} (p = {p_value:.2g}).",
            "Dependent simulations count for less than n: keep only independent ones."
            * (p_value < FALSE_ALARM),
        )
        self.figure += [
            panels.p_values("Outliers", "simulation", np.arange(len(outliers.p_values)), outliers),
            panels.p_values("Gaussianity", "bin", numbers, shapes),
            panels.serial(significance, FALSE_ALARM),
        ]

    def copies(self, rows: Array) -> None:
        def name(row: int) -> str:
            return self.analysis.dataset.name_of(row) if row < len(rows) else "the mean of all"

        pairs = diagnostics.find_near_copies(rows)
        self.data["near_copies"] = [[name(first), name(second)] for first, second in pairs]
        if pairs:
            text = listing((" = ".join(pair) for pair in self.data["near_copies"]), 3)
            self.note("copies", f"Up to rounding, {text}.", "Remove the copies: they overstate n.")

    def fit(self) -> None:
        dataset = self.analysis.dataset
        self.data["fit"] = {"raw_chi2": None, "p_value": None}
        if not self.invertible:
            self.note("fit", "There is no chi2 without an inverse covariance.", tested=False)
            return
        covariance = dataset.covariance
        problem = self.analysis.problem.projected(dataset.reduction.projection)
        fit = best_fit(
            problem, dataset.data, covariance.whiten, covariance.sd, gaussian_priors=False
        )
        p, k = covariance.n_bins, len(principal_directions(covariance.whiten(fit.derivatives))[0])
        self.data["fit"] |= {"raw_chi2": fit.chi2, "params": problem.named(fit.point)}
        text = f"At {naming(problem.named(fit.point), 5)}, raw chi2 = {fit.chi2:.2f}"
        if p == k:
            cause = "The compressed fit" if dataset.reduction.projection is not None else "It"
            text += f". {cause} has no goodness of fit left: {k} parameters fit {p} numbers."
            self.note("fit", text, tested=False)
            return
        p_value = forecast.goodness_of_fit(fit.chi2, covariance.n_effective, p, k)
        self.data["fit"]["p_value"] = p_value
        law = "chi2" if covariance.dof is None else "F"
        text += f" for {p - k} degrees of freedom: p = {p_value:.2g}, from the {law} distribution."
        if dataset.data_is_mean:
            text += " The data are the simulations' mean, so only a small p means anything."
        if np.any(
            np.minimum(fit.point - problem.priors.low, problem.priors.high - fit.point) < fit.steps
        ):
            text += " The fit lies at a prior's edge."
        advice = "The fit is poor, unless `ref` leads to a false minimum. No correction mends that."
        self.note("fit", text, advice * (p_value < FALSE_ALARM))
        pulls = (dataset.data - fit.prediction) / covariance.sd
        self.figure.append(panels.residuals(covariance.bins, pulls))


def run(args: Namespace) -> Report:
    folder = output_folder(args, f"{args.config.stem}_check", _FILES)
    exam = _Examination(Analysis.of(load_config(args.config), args.likelihood))
    exam.counts()
    exam.conditioning()
    exam.simulations()
    try:
        exam.fit()
    except InputError as error:  # the rest of the report stands without a fit
        exam.note("fit", f"None: {error}", tested=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure = folder / _FILES[1]
    panels.plot_panels(exam.figure, figure)
    recommendation = (
        " ".join(exam.advice) or "Nothing found speaks against this covariance: use it."
    )
    report = Report(
        exam.data
        | {"false_alarm_rate": FALSE_ALARM, "figure": figure, "recommendation": recommendation},
        [
            "\n".join(exam.lines),
            f"Each test raises a false alarm on at most {FALSE_ALARM:.0%} of clean analyses. Rows "
            f"and bins count from 0.\nFigure: {figure}",
            paragraph(recommendation, "Recommendation: "),
        ],
    )
    report.save(folder / _FILES[0])
    return report
