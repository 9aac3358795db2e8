"""The study `fit_mocks`: run the analysis on each mock, and compare the results with the truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, whole_number
from ...io.sources import SourceLike
from ...parallel import is_main_process
from ..common import Folder, claim_folder, save_result, study
from ..identity import fingerprint_of
from ..methods import Methods
from ..mocks.analysis import MockAnalysis, MockOptions
from ..mocks.chi2 import Chi2Summary
from ..mocks.expectations import expect
from ..mocks.notes import fitting_notes
from ..mocks.sets import first_mocks, read_mock_sets
from ..subject import Subject, SubjectLike, name_value_pairs
from .result import FitMocksResult, fits_as_frame
from .summary import summarise_params

_JSON_FILE = "fit_mocks.json"
_FIGURE_FILE = "fit_mocks.png"
_CSV_FILE = "fits.csv"


@study
def fit_mocks(
    subject: SubjectLike,
    *,
    truth: Mapping[str, float] | Sequence[str] | None = None,
    mocks: SourceLike | None = None,
    n_mocks: int | None = None,
    surrogate: bool | str | None = None,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> FitMocksResult:
    """Fit each mock as if it were the data, and compare the results with the truth.

    A mock is fitted as it is, with the priors and the correction as you wrote them. If it is one of
    the simulations, it is left out of the covariance, since it would otherwise be fitted too well.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict
        The analysis. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    truth : dict, optional
        The values at which the mocks were made, as `{name: value}`, for any fitted or derived
        parameters. The default is the best fit to the mocks' mean, against which a bias of the
        model cannot show.
    mocks : source, optional
        The mocks to fit, in any form that `simulations` takes. By default they are the simulations
        themselves. With several likelihoods, give `{name: source}`, or a list in their order.
    n_mocks : int, optional
        Fit only the first so many. All simulations still give the covariance.
    surrogate : bool or "auto", optional
        Learn the model once, over the region that the fits reach, and run them on that. New calls
        check it there, and if it fails the fits call the true model, with a warning. By default
        this is done where a component declares a `speed` below 100 calls per second.
    seed : int, default 1
        The seed of the draws with which a posterior is integrated, if it has no closed form.
    jobs : int, default 1
        The number of processes that share the mocks. The result does not depend on it.
    max_calls : int, optional
        The budget of model calls for the fit to the mocks' mean, and for that to the data. For d
        parameters the default is 40 (d + 1) with a theory code, and otherwise 400 (d + 1).
    output : str or path, optional
        A folder in which to write fit_mocks.json, fit_mocks.png and fits.csv. Without it nothing is
        written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    FitMocksResult
        The bias, the scatter, the pulls and the coverage of each parameter, and the mocks' χ². Its
        attribute `fits` has one row for each mock.

    See Also
    --------
    coverage : Test the error bars alone, on as many new data sets as you like.
    shifts : Test the shift between two analyses against that of the mocks.

    Notes
    -----
    Under `mpirun` the ranks share the mocks, so every rank must call this function.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line", correction="matched")
    >>> result = hl.fit_mocks(line, truth={"a": 2, "b": 1})
    >>> len(result.fits), round(result.as_dict()["params"]["a"]["pull_sd"])
    (40, 1)
    """
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE, _CSV_FILE], force)
    options = MockOptions.checked(surrogate, seed, jobs, max_calls)
    n_mocks = None if n_mocks is None else whole_number("--n-mocks", n_mocks)
    loaded = Subject.load(subject)
    sets = first_mocks(read_mock_sets(loaded.posterior.experiments, mocks), n_mocks)
    true_values = _read_truth(loaded, truth)

    analysis = MockAnalysis.set_up(loaded, sets, options, true_values)
    table = analysis.fit_mocks("mocks")
    expectation = expect(analysis)
    result = FitMocksResult(
        fits=fits_as_frame(table, analysis.params, analysis.mock_names),
        params=summarise_params(analysis, table, expectation, true_values),
        chi2=Chi2Summary.from_fits(analysis, table, expectation),
        n_calls=analysis.n_calls(table),
        surrogate_error=analysis.learning.model_use(0).surrogate_error,
        notes=list(fitting_notes(analysis)),
        figure_file=folder / _FIGURE_FILE if folder else None,
        csv_file=folder / _CSV_FILE if folder else None,
        methods=Methods.from_datasets(loaded),
        fingerprint=fingerprint_of(loaded.posterior),
    )
    if folder and is_main_process():
        save_result(result, folder, _JSON_FILE, _FIGURE_FILE)
        result.fits.to_csv(result.csv_file, index=False, encoding="utf-8")
    return result


def _read_truth(subject: Subject, truth: Any) -> dict[str, float]:
    """Return the user's true values by name. A derived parameter may have one too."""
    posterior = subject.posterior
    values = dict(name_value_pairs(truth))
    true_values = {}
    for name in values.keys() & set(posterior.derived.names):
        text = values.pop(name)
        try:
            true_values[name] = float(text)
        except (TypeError, ValueError):
            true_values[name] = np.nan
        if not np.isfinite(true_values[name]):
            raise InputError(f"--truth takes NAME=VALUE; got {text!r} for {name}.")
    for index, value in subject.parse_param_values(values, "--truth").items():
        true_values[posterior.forward.names[index]] = value
    return true_values
