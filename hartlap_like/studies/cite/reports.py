"""Describe in LaTeX what a study did, from its JSON.

Each study that can be described has a function that yields its sentences. All of those take the
JSON as `entries`, and the facts about the analysis as `methods`, whether they need those or not.
The keys of each JSON are described in the docstring of that study's result.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...latex import citep, count_with_noun, escape, format_number, join_with_and, typewriter
from ..methods import Methods
from ..result import FORMAT_VERSION, Result
from .grouping import merge_sentences
from .mock_reports import describe_mock_fits, describe_shifts
from .profile_reports import describe_profiles
from .sentences import BRIDGE_SAMPLING

# The JSON of a result, or a part of it.
JsonEntries = Mapping[str, Any]

# A fiducial point is written out only if it has at most this many values, to keep the text short.
_MAX_VALUES_WRITTEN = 8

_SUPPORTED_STUDIES = (
    "`significance`, `null_test`, `forecast`, `compare`, `fit_mocks`, `shifts` or `profile`"
)


@dataclass(frozen=True)
class StudyReport:
    """The JSON of a study's result, and the `methods` of its analysis if the result kept them."""

    entries: JsonEntries
    methods: Methods | None = None

    @classmethod
    def from_source(cls, source: Any) -> "StudyReport":
        """Read a result, its `as_dict()` or the path of its JSON, and refuse any other study's."""
        if isinstance(source, Result):
            report = cls(source.as_dict(), getattr(source, "methods", None))
        elif isinstance(source, str | os.PathLike):
            report = cls(read_json(Path(source), _SUPPORTED_STUDIES))
        else:
            report = cls(source)
        entries = report.entries
        if not isinstance(entries, Mapping) or entries.keys().isdisjoint(_DESCRIBERS):
            name = source if isinstance(source, str | os.PathLike) else type(source).__name__
            raise InputError(f"{name} is no result of {_SUPPORTED_STUDIES}. Give one of those.")
        if entries.get("format_version", 0) > FORMAT_VERSION:
            raise InputError(f"{source} is from a newer hartlap_like. Upgrade.")
        return report

    @property
    def is_forecast(self) -> bool:
        """Whether the report is the result of `forecast`."""
        return "fisher" in self.entries

    def sentences(self, methods: Methods) -> list[str]:
        """Return what the study did. The `methods` have no likelihoods if those are unknown."""
        key = next(key for key in _DESCRIBERS if key in self.entries)
        describe = _DESCRIBERS[key]
        return list(describe(self.entries, methods))


def is_report(source: Any) -> bool:
    """Return whether the subject of `cite` is the result of a study, rather than an analysis."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix == ".json"
    if isinstance(source, Mapping):
        return "format_version" in source
    return isinstance(source, Result)


def read_json(path: Path, studies: str) -> Any:
    """Return the contents of a JSON file, or refuse it and name the `studies` that may give one."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} ({error}). Give the JSON of {studies}.") from None


def _has_finding(entries: JsonEntries, warning_code: str) -> bool:
    """Return whether a result has a warning with this code."""
    return any(warning.startswith(f"[{warning_code}]") for warning in entries["warnings"])


def _format_point(point: Mapping[str, float]) -> str:
    """Return values of parameters as a list in LaTeX, which reads like "a = 1 and b = 2"."""
    return join_with_and(
        f"{typewriter(name)} $= {format_number(value)}$" for name, value in point.items()
    )


# The study `significance`


def _describe_significance(entries: JsonEntries, methods: Methods) -> Iterator[str]:
    """Yield the sentences on the null hypothesis, the test statistic and the p-value's source."""
    # The p-value is "exact" or "approximate" if it is from the distribution for a linear model,
    # and "simulated" if it is from trials, which repeat the analysis on mock data under the null.
    method = entries["method"]
    trials = entries["simulated"]
    distribution = entries["linear"].get("distribution")  # The JSON of release 0.3 lacks this key.
    yield (
        f"We tested the null hypothesis {_format_point(entries['null'])} by comparing the best "
        "fits with and without it."
    )
    if distribution == "bartlett" or (distribution == "F" and method == "simulated"):
        yield (
            "The statistic was a likelihood ratio that allows for the noise of a sample "
            f"covariance, with Bartlett's factor {citep(['Bartlett1938'])}."
        )
    if method == "none":
        yield "The null leaves some parameter without effect, so this alone gives no $p$-value."
        return
    if method == "simulated":
        rank = f"the rank of the data {citep(['Phipson2010'])}"
        yield f"The $p$-value is {rank} among {_describe_trials(trials)}."
        if trials["is_bound"]:
            yield "No trial exceeded the data, so it is an upper bound."
    else:
        yield f"The $p$-value is from {_name_distribution(distribution, len(entries['null']))}."
        if method == "exact":
            yield "That is exact for a linear model and Gaussian noise."
        else:
            reasons = "; ".join(entries["inexact"])
            yield f"That is approximate here, since {escape(reasons)}."
        if trials:
            yield f"We also ranked the data among {_describe_trials(trials)}."
    yield r"Its equivalent in $\sigma$ is two-sided."


def _name_distribution(name: str | None, n_tested: int) -> str:
    """Return the words for the statistic's distribution, if the null fixes `n_tested` values."""
    if name == "F":
        return (
            r"the $F$ distribution of the gain in the uncorrected $\chi^2$, which allows for the "
            f"noise of the covariance as Hotelling's test does {citep(['Hotelling1931'])}"
        )
    if name is None:
        return r"the distribution that the gain in $\chi^2$ has for a linear model"
    return rf"the $\chi^2$ distribution with {count_with_noun(n_tested, 'degree')} of freedom"


def _describe_trials(trials: JsonEntries) -> str:
    """Return the words for the number of simulated trials, and for what each one drew anew."""
    noise = "Gaussian noise"
    if trials["source"] == "mocks":
        noise = "one of the simulations as its noise"
    ingredients = [noise, "new estimates of all that came from simulations"]
    if trials.get("linearised"):
        ingredients.append("a model that was linearised at the null")
    if trials.get("learnt"):
        ingredients.append("a surrogate of the model, which was tested on new evaluations")
    return f"{trials['trials']} trials of the null, each with {join_with_and(ingredients)}"


# The study `null_test`


def _describe_null_tests(entries: JsonEntries, methods: Methods) -> Iterator[str]:
    """Yield the sentences on each null test, and on how their number was allowed for."""
    tests = entries["tests"]
    yield (
        rf"We made {count_with_noun(len(tests), 'null test')}, by the $\chi^2$ of the data about "
        "their expected values."
    )
    sentences_by_test = {}
    for name, test in tests.items():
        sentences = [_describe_test_p_value(test)]
        if name not in methods.likelihoods:  # Otherwise the covariance has been described already.
            sentences.insert(0, _describe_test_covariance(test))
        sentences_by_test[name] = sentences
    yield from merge_sentences(sentences_by_test, "test")
    if _has_finding(entries, "approximate-null-test"):
        covariances = "this covariance" if len(tests) == 1 else "some of these covariances"
        yield f"The distribution is only approximate for {covariances}."
    if entries["method"] == "rank":
        yield (
            "To allow for the number of tests and their correlations, we ranked the smallest "
            f"$p$-value of the data among those of the simulations {citep(['Westfall1993'])}."
        )
    elif entries["method"] == "bonferroni":
        yield "To allow for the number of tests, we used Bonferroni's bound."


def _describe_test_covariance(test: JsonEntries) -> str:
    """Return the sentence on where the covariance of one null test came from."""
    bins = count_with_noun(test["n_bins"], "bin")
    if test["n_sims"] is None:
        return f"The covariance of {bins} was taken as exact."
    return f"The covariance of {bins} was estimated from {test['n_sims']} realisations."


def _describe_test_p_value(test: JsonEntries) -> str:
    """Return the sentence on where the p-value of one null test came from."""
    rank = f"The $p$-value is the rank of the data among the simulations {citep(['Phipson2010'])}"
    if test["chi2"] is None:  # The sample covariance has no inverse.
        return f"{rank}, under a covariance that was averaged with its diagonal."
    if test["trust"] == "rank":
        return f"{rank}, since those contradict the $F$ distribution."
    if test["n_sims"] is None:
        return r"The $p$-value is from the $\chi^2$ distribution."
    return (
        "The $p$-value is from the $F$ distribution, which allows for the noise of the covariance "
        f"{citep(['Hotelling1931'])}."
    )


# The study `forecast`


def _describe_forecast(entries: JsonEntries, methods: Methods) -> Iterator[str]:
    """Yield the sentences on a forecast's fiducial point, its Fisher matrix and its caveats."""
    fiducial = {
        name: entry["fiducial"]
        for name, entry in entries["params"].items()
        if name not in entries["derived"]
    }
    where = f", at {_format_point(fiducial)}" if len(fiducial) <= _MAX_VALUES_WRITTEN else ""
    params = count_with_noun(len(fiducial), "parameter")
    yield f"We forecast the errors of {params} from the Fisher matrix{where}."
    # `noise_share` is the largest fraction of the information that is noise of the derivatives.
    yield from describe_fisher_matrix(methods, has_noisy_derivatives=entries["noise_share"] > 0)
    if entries["compressed"]:
        yield (
            "Where the simulations were too few for an inverse covariance, some of them were set "
            f"aside for score compression {citep(['Heavens2000', 'Alsing2018'])}. The errors are "
            "those of the summaries, and bound those of the bins from above."
        )
    if _has_finding(entries, "noisy-forecast"):
        yield (
            "The noise of the derivatives dominates, so the forecast has not converged. The usual "
            "errors bound the true ones from below, and those after compression bound them from "
            f"above {citep(['Coulton2023'])}."
        )
    if _has_finding(entries, "attained-only"):
        yield "The errors are those that the likelihood attains, with its model's own error."
    if entries["derived"]:
        yield "The errors of derived parameters were propagated to first order."


def describe_fisher_matrix(
    methods: Methods, *, has_noisy_derivatives: bool = False
) -> Iterator[str]:
    """Yield the sentences on the derivatives, covariances and priors of a Fisher matrix.

    `methods.n_seeds` has the number of seeds of each simulated derivative. Where the methods are
    unknown, `has_noisy_derivatives` tells that there are such derivatives.
    """
    if methods.n_seeds or has_noisy_derivatives:
        distinct = sorted(set(methods.n_seeds))
        seeds = ""
        if distinct:
            amount = distinct[0] if len(distinct) == 1 else f"{distinct[0]} to {distinct[-1]}"
            seeds = f", with {amount} seeds each"
        yield (
            f"Derivatives came from finite differences of simulations{seeds}. To keep their noise "
            "out of the information, we used only products of different seeds, which form a "
            f"U-statistic {citep(['Hoeffding1948'])}."
        )
    if methods.has_sample_covariance or not methods.likelihoods:
        yield (
            "The noise of any sample covariance was taken out of each parameter's marginal "
            "information, and enters a 95\\% interval for its error."
        )
    if methods.has_other_information:
        yield "Priors and other likelihoods added their information as Gaussians."


# The study `compare`


def _describe_bayes_factors(entries: JsonEntries, methods: Methods) -> Iterator[str]:
    """Yield the sentences on the chains' evidences, and refuse chains of which none has one."""
    chains = entries["chains"].values()
    with_evidence = [chain for chain in chains if chain.get("log_evidence") is not None]
    if not with_evidence:
        raise InputError("none of those chains has an evidence. Give `cite` the root of each.")
    n_inexact = sum(chain.get("surrogate_error") is not None for chain in with_evidence)
    if n_inexact < len(with_evidence):
        exact = "exact " if n_inexact else ""
        yield f"We estimated each {exact}chain's evidence {BRIDGE_SAMPLING}."
    if n_inexact:
        yield (
            "For a chain that was drawn from a surrogate of the posterior, the evidence is the "
            "surrogate's integral, corrected by new evaluations of the true posterior."
        )
    yield (
        "For the evidence, any correction that depends on the number of parameters was replaced "
        f"by the likelihood that integrates the covariance out {citep(['Sellentin2016'])}."
    )
    # The reference chain has a factor against itself, so a real comparison takes two.
    n_factors = sum(chain["log_bayes_factor"] is not None for chain in chains)
    if n_factors > 1:
        yield "Each Bayes factor is the ratio of two such evidences of the same data."


# A study is recognised by the first of these keys that its JSON has.
_DESCRIBERS: dict[str, Callable[[JsonEntries, Methods], Iterator[str]]] = {
    "null": _describe_significance,
    "n_failed": describe_mock_fits,
    "variants": describe_shifts,
    "contour": describe_profiles,
    "worst": _describe_null_tests,
    "fisher": _describe_forecast,
    "area_params": _describe_bayes_factors,
}
