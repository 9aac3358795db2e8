"""The study `shifts`: whether the result moves by more than chance under another analysis.

The *baseline* is the user's analysis, and a *variant* is another one of the same universe. A
*shift* is a variant's posterior mean less the baseline's. Both are also run on each mock.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...errors import whole_number
from ...io.sources import SourceLike
from ...parallel import is_main_process
from ..common import Folder, as_names, claim_folder, save_result, study
from ..identity import fingerprint_of
from ..methods import Methods
from ..mocks.analysis import MockOptions
from ..subject import SubjectLike
from .comparison import FittedAnalysis, compare_variants
from .pairing import paired_analyses
from .result import ShiftsResult
from .variants import read_variants

_JSON_FILE = "shifts.json"
_FIGURE_FILE = "shifts.png"


@study
def shifts(
    subject: SubjectLike,
    variants: Mapping[str, Any] | Sequence[str] | str | None = None,
    *,
    x_min: float | Sequence[float] | None = None,
    x_max: float | Sequence[float] | None = None,
    params: str | Iterable[str] | None = None,
    mocks: SourceLike | None = None,
    n_mocks: int | None = None,
    surrogate: bool | str | None = None,
    seed: int = 1,
    jobs: int = 1,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> ShiftsResult:
    """Test whether the result moves by more than chance under other cuts, priors, models or data.

    The baseline and each variant are fitted to the data, and to every mock with the covariance of
    all the others. The data's shift is then judged by the shifts of the mocks, about their mean.

    Parameters
    ----------
    subject : Experiment, list of Experiment, str, path or dict
        The baseline. A string or a path names a Cobaya YAML file or the root of a finished run, and
        a dictionary is a Cobaya input.
    variants : dict, str, path or list of them
        The variants, as `{name: variant}`. A variant is another whole analysis, whose mocks are the
        same universes, or a dictionary of the options that change. Those apply to every likelihood
        that has mocks, except under a key that is a likelihood's name or its place in a list. For a
        Cobaya input, they may also hold entries of the blocks `params`, `prior`, `theory` and
        `likelihood`, of which None removes one. In place of the dictionary, give YAML files. Each
        is a Cobaya input, or holds such a dictionary.
    x_min : float or list of float, optional
        Add one variant for each of these values, with the lower end of `x_range` moved there.
    x_max : float or list of float, optional
        The same for the upper end.
    params : str or list of str, optional
        The parameters to test together. The default is the sampled ones that a variant shares with
        the baseline. The shared derived ones are then shown too.
    mocks : source, optional
        As for `fit_mocks`. They serve the baseline, and each variant that only changes options.
    n_mocks : int, optional
        Fit only the first so many mocks. All simulations still give the covariance.
    surrogate : bool or "auto", optional
        As for `fit_mocks`. Each analysis learns its own model.
    seed : int, default 1
        The seed of the draws with which a posterior is integrated, if it has no closed form.
    jobs : int, default 1
        The number of processes that share the mocks. The result does not depend on it.
    max_calls : int, optional
        As for `fit_mocks`.
    output : str or path, optional
        A folder in which to write shifts.json and shifts.png. Without it nothing is written.
    force : bool, default False
        Overwrite earlier files in that folder.

    Returns
    -------
    ShiftsResult
        The shifts of each variant with their sd and their p-value, beside the usual figure, and the
        p-value of the worst variant.

    See Also
    --------
    fit_mocks : Compare the fits of the mocks with the truth.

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
    >>> result = hl.shifts(line, {"short": {"x_range": [0, 1.5]}})
    >>> result.as_dict()["variants"]["short"]["sigma"] < 2
    True
    """
    folder = claim_folder(output, [_JSON_FILE, _FIGURE_FILE], force)
    options = MockOptions.checked(surrogate, seed, jobs, max_calls)
    n_mocks = None if n_mocks is None else whole_number("--n-mocks", n_mocks)
    baseline, others = paired_analyses(
        subject, read_variants(variants, x_min, x_max), mocks, n_mocks, as_names(params), max_calls
    )

    fitted_baseline = FittedAnalysis.from_paired(baseline, options)
    fitted_variants = [FittedAnalysis.from_paired(variant, options) for variant in others]
    comparison = compare_variants(fitted_baseline, fitted_variants)
    result = ShiftsResult(
        comparison=comparison,
        n_calls=sum(fitted.n_calls for fitted in (fitted_baseline, *fitted_variants)),
        notes=fitted_baseline.notes,
        figure_file=folder / _FIGURE_FILE if folder else None,
        methods=Methods.from_datasets(baseline.subject),
        fingerprint=fingerprint_of(baseline.subject.posterior),
    )
    save_result(result, folder if is_main_process() else None, _JSON_FILE, _FIGURE_FILE)
    return result
