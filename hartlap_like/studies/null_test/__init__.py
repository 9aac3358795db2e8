"""The study `null_test`: whether data agree with zero, a given vector, or the simulations' mean.

`inputs` loads the hypothesis of each test, `tests` computes the p-values, and `pairing` finds the
simulations that all tests share, among which the worst test is ranked.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ...errors import InputError, listing
from ...io.loading import OPTIONS
from ...io.sources import SourceLike
from ..common import Folder, claim_folder, save_result, study
from ..methods import Methods
from ..subject import SubjectLike
from .inputs import hypotheses_from_options, hypotheses_from_subject
from .pairing import require_pairable, with_shared_simulations
from .result import NullTestResult
from .tests import overall_p_value, run_tests

_JSON_FILE = "null_test.json"
_FIGURE_FILE = "null_test.png"


@study
def null_test(
    subject: SubjectLike | None = None,
    *,
    data: SourceLike | None = None,
    simulations: SourceLike | None = None,
    expected: SourceLike | float = 0,
    x: SourceLike | None = None,
    x_range: ArrayLike | Mapping[str, Any] | None = None,
    bin_range: Sequence[int] | Mapping[str, Any] | None = None,
    mask: SourceLike | None = None,
    blocks: str | Sequence[str] | Mapping[str, Any] | None = None,
    n_sims: int | None = None,
    exclude_sims: int | str | Sequence[int | str] | None = None,
    covariance: SourceLike | None = None,
    covariance_scale: float | None = None,
    resampling: str | None = None,
    n_regions: int | None = None,
    path: str | os.PathLike | None = None,
    output: Folder = None,
    force: bool = False,
) -> NullTestResult:
    """Test whether data agree with zero, with a given vector, or with the simulations' mean.

    For several tests, give `data` and `simulations` as dictionaries under the tests' names. Any
    other option may then be such a dictionary too. To allow for the correlations between the tests,
    their simulations are paired by the numbers of their files or the labels of their rows. Where
    there are none, row i of every test must come from the same simulation.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict, optional
        In place of the other options, an analysis that has no free parameter. Each of its
        likelihoods is one test, against the prediction of its model.
    data : source or dict of sources, optional
        The measured vector, such as a difference between two halves of a survey.
    simulations : source or dict of sources, optional
        The same vector for each simulation. An array has one simulation per row.
    expected : float, source, "mean" or dict of them, default 0
        What the data should equal. With "mean" it is the mean of the simulations, whose own noise
        is allowed for.
    x : source, optional
        The coordinate of each bin, which `x_range` needs.
    x_range : pair, list of pairs or dict, optional
        As for `Experiment`.
    bin_range : pair of int, optional
        As for `Experiment`.
    mask : source, optional
        As for `Experiment`.
    blocks : str or list of str, optional
        As for `Experiment`.
    n_sims : int, optional
        As for `Experiment`. Without it, a `covariance` is taken as exact.
    exclude_sims : list of int or str, optional
        As for `Experiment`.
    covariance : source, optional
        An uncorrected covariance, or `{"sd": source}`, in place of `simulations`. There is then
        no rank.
    covariance_scale : float, optional
        As for `Experiment`.
    resampling : {"jackknife", "bootstrap"}, optional
        As for `Experiment`. There is then no rank.
    n_regions : int, optional
        As for `Experiment`.
    path : str or path, optional
        The folder in which relative file names start.
    output : str or path, optional
        A folder in which to write null_test.json and null_test.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    NullTestResult
        For each test the exact, the usual and the rank p-value, and one for the worst of all.

    See Also
    --------
    significance : Test whether parameters are at their null values.
    check : The goodness of fit of a model that has free parameters.

    Examples
    --------
    Here the usual test is more alarmed than it should be.

    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> noise, *mocks = np.random.default_rng(1).normal(size=(101, 50))
    >>> found = hl.null_test(data=noise + 1, simulations=mocks).as_dict()["tests"]["data"]
    >>> found["usual_p_value"] < found["p_value"] / 10
    True
    """
    # These are the arguments that say how to load and cut a data set.
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE], force)
    if subject is not None:
        _require_no_options(options, expected)
        hypotheses = hypotheses_from_subject(subject)
    elif data is not None:
        hypotheses = hypotheses_from_options(options, expected)
        require_pairable(hypotheses)
    else:
        raise InputError("give data and simulations, or an analysis that has no free parameter.")
    outcomes = run_tests(hypotheses)

    # The likelihoods of an analysis need not have the same simulations at all, so they are paired
    # only if they have equally many.
    paired_outcomes = None
    if subject is None or len({outcome.n_sims for outcome in outcomes.values()}) == 1:
        paired_hypotheses = with_shared_simulations(hypotheses)
        if paired_hypotheses is hypotheses:
            paired_outcomes = outcomes
        elif paired_hypotheses is not None:
            paired_outcomes = run_tests(paired_hypotheses)
    overall = overall_p_value(outcomes, paired_outcomes)

    result = NullTestResult(
        tests=outcomes,
        overall=overall.p_value,
        method=overall.method,
        figure_file=folder / _FIGURE_FILE if folder else None,
        methods=Methods.from_null_tests(hypotheses),
    )
    save_result(result, folder, _JSON_FILE, _FIGURE_FILE)
    return result


def _require_no_options(options: Mapping[str, Any], expected: Any) -> None:
    """Refuse any option that is not at its default, since an analysis has its data and cuts."""
    names = [name for name, value in options.items() if value is not None]
    if not (isinstance(expected, int) and expected == 0):
        names.append("expected")
    if names:
        raise InputError(f"an analysis has its own data and cuts. Leave out {listing(names)}.")
