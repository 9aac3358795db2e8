"""The study `report`, which joins what the other studies say of a chain on one page.

It has no statistics of its own. `run.py` finds the chain and its analysis, `examination.py` has
them checked and fitted, `given.py` reads the results of further studies, `verdict.py` weighs all
the warnings, and `page.py` fills in the template.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from ...errors import InputError, one_of, whole_number
from ...findings import collected
from ...parallel import is_main_process
from ..cite import ResultLike, as_list_of_results, citation
from ..cite.reports import StudyReport
from ..common import Folder, as_names, claim_folder, study
from ..fitted.products import Unpicklable
from ..sample.result import SampleResult
from ..subject import SubjectLike
from .examination import Examination
from .given import GivenStudy
from .page import Pictures, render_page
from .result import ReportResult
from .run import find_run
from .verdict import ReportVerdict, reasons_from

_PAGE_FILE = "report.html"
_JSON_FILE = "report.json"
_TABLE_FILE = "parameters.tex"
_METHODS_FILE = "methods.tex"
_BIBTEX_FILE = "references.bib"
_FIGURE_FILES = {"triangle": "triangle.png", "fit": "fit.png"}
_FILES = (_PAGE_FILE, _JSON_FILE, _TABLE_FILE, _METHODS_FILE, _BIBTEX_FILE, *_FIGURE_FILES.values())


@study
def report(
    subject: SubjectLike | SampleResult,
    *,
    chain: str | os.PathLike | SampleResult | None = None,
    results: ResultLike | Iterable[ResultLike] | None = None,
    params: str | Iterable[str] | None = None,
    burn_in: float | None = None,
    max_calls: int | None = None,
    output: Folder = None,
    force: bool = False,
) -> ReportResult:
    """Write one self-contained HTML page on a chain, and say whether its intervals can be trusted.

    The page has the result and a verdict, the table of parameters, the triangle plot, the fit to
    the data, the tests of `check`, all warnings, and the paragraph of `cite`. A run's files are
    only read, and a slow theory is called only for a best fit.

    Parameters
    ----------
    subject : str, path, SampleResult, Experiment, list of Experiment or dict
        The root of a finished run, the result of `sample`, or an analysis. A Cobaya input stands
        for the run at its `output`. An analysis that has no chain is sampled first, without writing
        a chain, unless it declares a slow theory.
    chain : str, path or SampleResult, optional
        The chain of an analysis, as a root or a result. A run that was sampled from Python has no
        input beside it, so give its experiments as the subject, and its root here.
    results : result, str, path or list of them, optional
        Results of `coverage`, `fit_mocks`, `shifts` or `profile` to show and to count in the
        verdict. Each may also be the path of its JSON file, or of the folder that holds that.
    params : str or list of str, optional
        The parameters to show. The default is all, and in the triangle the first 8 sampled ones.
    burn_in : float, optional
        The fraction of a finished run to drop. The default is 0.3 for Cobaya's `mcmc`, and
        otherwise 0.
    max_calls : int, optional
        The budget of model calls for the fit, as in `check`.
    output : str or path, optional
        A folder in which to write report.html, and beside it the JSON, the LaTeX and the figures. A
        name that ends in .html is the page itself, which is then written alone. Without it nothing
        is written.
    force : bool, default False
        Overwrite earlier files of those names.

    Returns
    -------
    ReportResult
        The verdict, the page and the LaTeX table. Its `fit` has the best fit against the data.

    Examples
    --------
    >>> import numpy as np
    >>> import hartlap_like as hl
    >>> x = np.linspace(0, 2, 20)
    >>> data, *mocks = 2 * x + 1 + np.random.default_rng(1).normal(0, 0.3, (41, 20))
    >>> line = hl.Experiment(x=x, data=data, simulations=mocks, model="line", correction="none")
    >>> hl.report(hl.sample(line, ess=2000, seed=1)).as_dict()["verdict"]["status"]
    'failed'
    """
    page_file, folder = _claim_files(output, force)
    if max_calls is not None:
        whole_number("--max-calls", max_calls)
    studies = [GivenStudy.from_source(source) for source in as_list_of_results(results)]
    run = find_run(subject, chain, burn_in)
    shown = [one_of("parameter", name, run.params) for name in as_names(params) or run.params]

    examination = Examination.from_run(run, max_calls)
    studies = [given.compared_with(examination.analysis) for given in studies]
    reasons = reasons_from(
        [*run.findings, *run.shape_findings(), *collected()], examination, studies
    )
    described = [StudyReport(given.entries) for given in studies if given.is_cited]
    result = ReportResult(
        title=run.title,
        samples=run.samples,
        sampled=[name for name in shown if params or name in run.sampled],
        params={name: run.params[name] for name in shown},
        hidden=[name for name in run.sampled if name not in shown],
        chain_note=run.note,
        verdict=ReportVerdict.from_reasons(reasons, run, examination, studies),
        checks=examination.checks,
        known_fit=examination.fit,
        studies=studies,
        citation=citation(examination.methods, described) if examination.methods else None,
        analysis=Unpicklable(examination.analysis),
        file=page_file,
    )
    if page_file and is_main_process():
        _write_files(result, page_file, folder)
    return result


def _claim_files(output: Folder, force: bool) -> tuple[Path | None, Path | None]:
    """Check that the files may be written, and return the page and the folder of the rest."""
    if output is None or Path(output).suffix.lower() not in (".html", ".htm"):
        folder = claim_folder(output, _FILES, force)
        return (folder / _PAGE_FILE if folder else None), folder
    page_file = Path(output).expanduser()
    if page_file.is_dir() or (page_file.exists() and not force):
        raise InputError(f"{page_file} exists. Choose another --output, or overwrite with --force.")
    return page_file, None


def _write_files(result: ReportResult, page_file: Path, folder: Path | None) -> None:
    """Write the page. If there is a folder, write the pieces that a paper takes beside it."""
    pictures = Pictures.from_result(result)
    page = render_page(result, pictures)
    page_file.parent.mkdir(parents=True, exist_ok=True)
    page_file.write_text(page, encoding="utf-8")
    if folder is None:
        return
    result.save(folder / _JSON_FILE)
    contents = {name: pictures.main.get(key) for key, name in _FIGURE_FILES.items()}
    texts = {_TABLE_FILE: result.latex, _METHODS_FILE: "", _BIBTEX_FILE: ""}
    if result.citation:
        texts |= {_METHODS_FILE: result.citation.text, _BIBTEX_FILE: result.citation.bibtex}
    contents |= {name: f"{text}\n".encode() if text else None for name, text in texts.items()}
    for name, content in contents.items():
        if content:
            (folder / name).write_bytes(content)
        else:  # With `force`, such a file would be left over from another report.
            (folder / name).unlink(missing_ok=True)
