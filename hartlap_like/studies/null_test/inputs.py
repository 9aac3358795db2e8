"""Turn the arguments of `null_test` into one `Hypothesis` for each test.

A hypothesis is a data set and the vector that its data should equal. A vector of None stands for
the mean of the data set's simulations.

A *finding* is a warning. `collecting` holds back those that arise in a block, and `collect` adds
findings to the study's result. A *source* says where an array comes from, and may itself be a
dictionary, with the key `file` or `join`. An *experiment* is a likelihood that shows its data and
its prediction, and `posterior.forward` predicts the data of all experiments in one vector.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, error_prefix, is_number, listing
from ...findings import collect, collecting
from ...io.loading import Loader
from ...io.sources import Source, is_source, uncertainty_kind_in
from ...model.likelihood import Hypothesis
from ..subject import Subject

# The name of a single test that the user has not named.
_DEFAULT_NAME = "data"


def hypotheses_from_options(options: Mapping[str, Any], expected: Any) -> dict[str, Hypothesis]:
    """Load the hypothesis of each test from the keyword arguments of `null_test`.

    If `options["data"]` is a dictionary of data vectors, its keys name the tests. `expected` and
    any other option may then be a dictionary with one entry for each test too.
    """
    data = options["data"]
    has_names = isinstance(data, Mapping) and not is_source(data)
    if has_names and not data:
        raise InputError("data is an empty dictionary. Give it one entry for each test.")
    options = {**options, "expected": expected}
    if not has_names:
        with collecting() as findings:
            hypothesis = _load_hypothesis(options)
        collect(findings)
        return {_DEFAULT_NAME: hypothesis}

    hypotheses = {}
    for name in data:
        test_options = {
            option: _value_for_test(option, value, name, data) for option, value in options.items()
        }
        with error_prefix(f"test {name}"):
            with collecting() as findings:
                hypotheses[str(name)] = _load_hypothesis(test_options)
            if len(data) > 1:
                findings = [finding.about(f"test {name}") for finding in findings]
            collect(findings)
    return hypotheses


def hypotheses_from_subject(source: Any) -> dict[str, Hypothesis]:
    """Return one hypothesis for each likelihood of an analysis that has no free parameter.

    The hypothesis is that the likelihood's data equal its model's prediction.
    """
    posterior = Subject.load(source).posterior
    free_params = posterior.forward.names
    if free_params:
        raise InputError(
            f"a null test has no free parameter, and this analysis has {listing(free_params)}. "
            "Fix them, or use `check` for the goodness of fit, or `significance`."
        )
    without_data = [name for name in posterior.likelihoods if name not in posterior.experiments]
    if without_data:
        raise InputError(
            f"{listing(without_data)} shows no data, so it cannot be tested. Remove it."
        )
    prediction = posterior.forward.predict(np.empty((1, 0)))[0]
    if not np.isfinite(prediction).all():
        raise InputError("the model has no prediction at its fixed parameters. Make it work there.")

    hypotheses = {}
    for name, experiment in posterior.experiments.items():
        # Most models return the data set and this prediction. An emulator returns the data less its
        # emulated bins, to be tested against zero.
        hypothesis = experiment.model.null_hypothesis(
            experiment, prediction[posterior.bin_slices[name]]
        )
        test_name = _DEFAULT_NAME if len(posterior.experiments) == 1 else name
        hypotheses[test_name] = hypothesis
    return hypotheses


def _value_for_test(option: str, value: Any, name: Any, data: Mapping[Any, Any]) -> Any:
    """Return the value of an option for the test `name`, which is one of the keys of `data`.

    A value that is not a dictionary by test applies to every test. A dictionary by test may leave
    a test out, which then gets None, except for `simulations`, `covariance` and `expected`.
    """
    if not isinstance(value, Mapping) or is_source(value):
        return value
    # One test's `x_range` may be a dictionary by block, and its `covariance` may be {"sd": ...}.
    may_have_other_keys = option == "x_range" or (
        option == "covariance" and uncertainty_kind_in(value)
    )
    if may_have_other_keys and data.keys().isdisjoint(value):
        return value
    is_required = option in ("simulations", "covariance", "expected")
    unknown_names = value.keys() - data.keys()
    if unknown_names or (is_required and name not in value):
        raise InputError(
            f"{option} names the tests {listing(map(str, value))}, and data names "
            f"{listing(map(str, data))}. Give both the same names."
        )
    return value.get(name)


def _load_hypothesis(options: Mapping[str, Any]) -> Hypothesis:
    """Load the data set of one test, and its `expected` vector with the same cuts as the data."""
    simulations = options.get("simulations")
    expected = options["expected"]
    if _is_square_array(simulations):
        # A null vector does not resemble the simulations' mean, so it cannot show the loader which
        # way a square array runs. Each row is taken as one simulation.
        source = Source("simulations", inline=simulations, transposed=False)
        options = {**options, "simulations": source}
    loader = Loader(options)
    dataset = loader.read_dataset()
    if dataset.data_is_mean:
        raise InputError("data: the simulations' mean is no measurement. Give the data vector.")
    if loader.is_simulations_mean(expected):
        if not dataset.has_independent_sims:
            raise InputError("expected: `mean` needs independent simulations. Give a vector.")
        return Hypothesis(dataset, None)
    if is_number(expected):
        expected = np.full(dataset.reduction.full_length, expected)
    # `read_template` reads any fixed vector, and `reduction` applies the cuts and any projection.
    uncut_expected = loader.read_template("expected", expected, dataset)
    return Hypothesis(dataset, dataset.reduction(uncut_expected))


def _is_square_array(value: Any) -> bool:
    """Return whether a value is an array or a list with as many rows as its first has entries."""
    if not isinstance(value, np.ndarray | list):
        return False
    return len(value) > 0 and np.shape(value[0]) == (len(value),)
