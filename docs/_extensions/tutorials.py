"""Offer each page that runs as a notebook, and run none whose public data are missing."""

import os
import re
from pathlib import Path

import nbformat
from docutils import nodes

DATA = "HARTLAP_LIKE_DATA"


def _notebooks(app):
    pages = sorted(Path(app.srcdir).glob("*/*.md"))
    texts = {f"{page.parent.name}/{page.stem}": page.read_text(encoding="utf-8") for page in pages}
    return {name: text for name, text in texts.items() if "file_format: mystnb" in text[:50]}


def _lacks_data(text):
    return DATA in text and not os.environ.get(DATA)


def _exclude(app, config):
    folder = os.environ.get(DATA)
    if folder:
        os.environ[DATA] = os.path.abspath(folder)  # since tutorials run elsewhere
    lacking = (name for name, text in _notebooks(app).items() if _lacks_data(text))
    config.nb_execution_excludepatterns = [f"{name}.md" for name in lacking]


def _add_link(app, doctree, name):
    text = _notebooks(app).get(name)
    if text is None:
        return
    link = nodes.reference(text="Download this page as a Jupyter notebook")
    link["refuri"] = f"{Path(name).name}.ipynb"
    added = [nodes.paragraph("", "", link)]
    if _lacks_data(text):
        note = "This site was built without the public data, so this page shows no results."
        added.append(nodes.note("", nodes.paragraph(text=note)))
    next(doctree.findall(nodes.section))[1:1] = added


def _write_notebooks(app, error):
    """Write the notebooks as they ran, without hidden cells and links to other pages."""
    for name in _notebooks(app) if error is None and app.builder.name == "html" else ():
        ran = Path(app.env.mystnb_config.output_folder, f"{name}.ipynb")
        notebook = nbformat.read(ran, nbformat.NO_CONVERT)
        cells = notebook.cells
        notebook.cells = [c for c in cells if "remove-cell" not in c.metadata.get("tags", ())]
        for cell in notebook.cells:
            cell.source = re.sub(r"\[([^]]+)\]\([^):]+\.md[^)]*\)", r"\1", cell.source)
        nbformat.write(notebook, Path(app.outdir, f"{name}.ipynb"))


def setup(app):
    app.connect("config-inited", _exclude)
    app.connect("doctree-resolved", _add_link)
    app.connect("build-finished", _write_notebooks)
    return {"parallel_read_safe": True}
