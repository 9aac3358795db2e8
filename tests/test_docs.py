"""The examples in the docs run, and their commands and links exist.

test_python_examples.py checks the examples in Python. The tutorials run, and test their own claims,
when the site is built.
"""

import ast
import re
import runpy
import shlex
from itertools import product
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_load

from hartlap_like import plan, predicted_coverage
from hartlap_like.cli.parser import build_parser

from helpers import EMCEE, TOP

PAGES = {"README.md": TOP / "README.md"} | {
    path.relative_to(TOP / "docs").as_posix(): path for path in sorted(TOP.glob("docs/**/*.md"))
}


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return [
        pytest.param(block, id=name)
        for name, path in PAGES.items()
        for block in pattern.findall(path.read_text(encoding="utf-8"))
    ]


def write_release(rng, recipe):
    """The files of the recipes in guides/files.md; and a point, with one recipe's ln L there."""
    k = np.arange(1, 9) * 0.03
    k_in = np.linspace(0.01, 0.3, 30)
    window = np.kron([[1, 0.1], [0.2, 0.5]], np.exp(-(((k[:, None] - k_in) / 0.01) ** 2)) / 1.8)
    mean = np.r_[window @ np.tile(2 / k_in, 2), np.ones(5)]
    data, *mocks = mean * (1 + 0.2 * rng.normal(size=(101, 21)))
    Path("release/mocks").mkdir(parents=True)
    for i, vector in enumerate([data, *mocks]):
        name = f"release/mocks/{{}}_{i}.txt" if i else "release/{}_data.txt"
        np.savetxt(name.format("pk"), np.transpose([k, vector[:8], vector[8:16]]), header="k P0 P2")
        np.savetxt(name.format("bk"), vector[16:])
    Path("release/mocks/bk_7.txt").unlink()
    precision = (100 - 16 - 2) / 99 * np.linalg.inv(np.cov(np.transpose(mocks))[:16, :16])
    for name, values in (("window", window), ("k_in", k_in), ("precision", precision)):
        np.savetxt(f"release/{name}.txt", values)
    point = [2, -1]
    keep = np.r_[0:6, 8:13]
    if "join" in recipe:
        mocks = np.delete(mocks, 6, axis=0)
        point = [1]
        mean = mocks.mean(axis=0)
        keep = np.r_[0:8, 16:21]
    elif "inverse" in recipe:
        mean[:16] = np.tile(2 / k, 2)
        keep = np.r_[0:5, 8:13]
    residual = (data - mean)[keep]
    n = len(mocks)
    chi2 = residual @ np.linalg.solve(np.cov(np.transpose(mocks)[keep]), residual)
    return point, -chi2 / 2 * (n - len(keep) - 2) / (n - 1)


@pytest.mark.parametrize("text", blocks("yaml"))
def test_the_yaml_examples_run(text, examples, request):
    if "HARTLAP_LIKE_DATA" in text:
        request.getfixturevalue("public_data")
    if "path: release" in text:
        point, expected = write_release(request.getfixturevalue("rng"), text)
        assert cobaya.get_model(text).loglike(point)[0] == pytest.approx(expected)
    if "path:" not in text and "mocks/pk_*.txt" in text:
        write_release(request.getfixturevalue("rng"), text)
        request.getfixturevalue("monkeypatch").chdir("release")
    info = yaml_load(text) | {"sampler": {EMCEE: {"ess": 300, "seed": 1}}}
    assert cobaya.run(info)[1].converged


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_have_real_flags_and_files(text):
    for line in text.splitlines():
        assert all((TOP / name).exists() for name in re.findall(r"\byaml/\S+", line))
        if line.startswith("hartlap-like"):
            assert build_parser().parse_args(shlex.split(line, comments=True)[1:]).command


@pytest.mark.parametrize("name", PAGES)
def test_every_local_link_has_its_file(name):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", PAGES[name].read_text(encoding="utf-8")):
        assert (PAGES[name].parent / target).exists()


def test_the_page_of_warnings_is_current():
    script = runpy.run_path(str(TOP / "docs/troubleshooting.py"))
    assert script["page"]() == script["PAGE"].read_text(encoding="utf-8")


def test_every_listed_refusal_is_in_the_source():
    page = PAGES["guides/troubleshooting.md"].read_text("utf-8")
    rows = re.findall(r"^\| `([^`]+)` \|", page.partition("## Refusals")[2], re.M)
    strings = ""
    for path in (TOP / "hartlap_like").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            strings += node.value if isinstance(getattr(node, "value", None), str) else ""
    assert [row for row in rows if row not in strings] == ["cannot load MPI library"]


@pytest.mark.parametrize(
    ("ratio", "widening", "coverage"), [(10, 0.05, 0.66), (3, 0.22, 0.59)], ids=["10p", "3p"]
)
def test_the_table_of_the_first_page_is_true(ratio, widening, coverage):
    text = PAGES["index.md"].read_text(encoding="utf-8")
    assert all(phrase in text for phrase in ("5 to 22% wider", "59 to 66%"))
    for p, k in product([100, 1000], [1, 2]):
        corrections = plan(n_bins=p, n_params=k, n_sims=ratio * p).as_dict()["corrections"]
        assert corrections["matched"]["width_ratio"] - 1 == pytest.approx(widening, abs=0.006)
        assert corrections["hartlap"]["coverage68"] == pytest.approx(coverage, abs=0.006)


def test_the_coverage_table_is_current():
    text = PAGES["methods/corrections.md"].read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` ((?:\| \d\d\.\d ){4})", text, re.MULTILINE)
    assert len(rows) == 8
    for name, cells in rows:
        counts = [(60, 30, 2), (60, 48, 2), (60, 48, 10), (1000, 400, 10)]
        held = [predicted_coverage(name, n_sims=n, n_bins=p, n_params=k) for n, p, k in counts]
        assert cells == "".join(f"| {100 * value:.1f} " for value in held)
