"""The package's shape: imports point one way, and each idea and each class name exists once."""

import ast
import re
from collections import Counter

import pytest

from helpers import TOP

PACKAGE = TOP / "hartlap_like"
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE]

# What each folder may import, beside `parallel` and the modules at the top. "cobaya" is the
# library too.
USES = {
    "parallel": set(),
    "stats": set(),
    "io": {"stats"},
    "emulator": {"stats", "io"},
    "model": {"stats", "io", "emulator"},
    "optimize": {"stats", "io", "model"},
    "compression": {"stats", "io", "model", "optimize"},
    "mcmc": {"model"},
    "surrogate": {"stats", "model", "optimize", "mcmc"},
    "sampler": {"stats", "model", "optimize", "mcmc", "surrogate"},
    "cobaya": {"stats", "io", "model", "mcmc", "sampler"},
    "plots": {"stats", "matplotlib"},
    "studies": {"stats", "io", "model", "optimize", "compression", "mcmc", "sampler"}
    | {"emulator", "surrogate", "cobaya", "plots"},
    "cli": {"argparse", "studies"},
}


def imports(path):
    """The folder or library of each import, and the names taken."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = (alias.name.split(".")[0] for alias in node.names)
            yield from ((name, []) for name in names if name != "io")  # Python's own
        elif isinstance(node, ast.ImportFrom):
            above = path.relative_to(PACKAGE).parts[: -node.level] if node.level else ()
            yield [*above, *(node.module or "").split(".")][0], [alias.name for alias in node.names]


@pytest.mark.parametrize("folder", USES)
def test_imports_point_only_backwards(folder):
    imported = {name for path in (PACKAGE / folder).rglob("*.py") for name, _ in imports(path)}
    assert imported & {*USES, "matplotlib", "argparse"} <= {folder, "parallel", *USES[folder]}


def test_underscored_names_stay_in_their_module():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    foreign = []
    for path in MODULES:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes} - defined
        used |= {name for _, names in imports(path) for name in names}
        foreign += [(path.name, name) for name in used if private(name)]
    assert [pair for pair in foreign if pair[0] != "internals.py"] == []


def test_no_two_classes_share_a_name():
    counts = Counter()
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        counts.update(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


# The tests that only one kind of model has, and the table that lists them.
OWN_DIAGNOSTICS = (
    "diagnostics.py",
    "check/emulator.py",
    "check/emulator_result.py",
    "coverage/emulator.py",
    "coverage/held_out.py",
)


def test_no_study_names_a_kind_of_model():
    """`paper` and `simulate` make their own toy models, and are given none."""
    kinds = re.compile(r"kinds|emulator|Emulator(Density)?|\w+Model")
    named = set()
    for path in (PACKAGE / "studies").rglob("*.py"):
        name = path.relative_to(PACKAGE / "studies").as_posix()
        if name in OWN_DIAGNOSTICS or name.startswith(("paper/", "simulate/")):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            words = [getattr(node, field, None) or "" for field in ("id", "attr", "module")]
            words = [word for dotted in words for word in dotted.split(".")]
            named |= {(name, word) for word in words if kinds.fullmatch(word)}
    assert {(name, word) for name, word in named if word != "ForwardModel"} == set()


def users_of(function):
    """The modules that import a function of this name."""
    paths = [path for path in MODULES if any(function in names for _, names in imports(path))]
    return {path.relative_to(PACKAGE).as_posix() for path in paths}


def test_one_class_searches_with_other_terms():
    assert users_of("fit_with_external") == {"optimize/maximise.py"}


def test_one_function_runs_trials():
    assert {path for path in users_of("run_in_pool") if not path.startswith("studies/paper")} == {
        "sampler/driver.py",
        "studies/trials/loop.py",
    }
