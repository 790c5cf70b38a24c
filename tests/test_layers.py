"""Imports point down the list of docs/architecture.md, in no circle. Lazy and type-only ones count too."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

import jaxopf

ROOT = Path(__file__).parents[1]
LAYERS = ["cli", "configuration", "scoring", "learn", "stress", "data", "store", "io", "terms", "solve"]
LAYERS += [
    "validation",
    "physics",
    "sparse",
    "batching",
    "runtime",
    "secure_dispatch",
    "schedule",
    "solution",
    "scenarios",
    "grid",
    "tracers",
    "errors",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxopf").rglob("*.py")
}


def imported(path):
    """Each dotted name of the package that a file or its stub imports, or names as "module:Class"."""
    text = path.read_text(encoding="utf-8")
    if (stub := path.with_suffix(".pyi")).exists():
        # lazy_loader takes only relative imports.
        package = ".".join(path.parent.relative_to(ROOT).parts)
        absolute = stub.read_text(encoding="utf-8").replace("from . ", f"from {package} ")
        text += absolute.replace("from .", f"from {package}.")
    names = re.findall(r'"(jaxopf[\w.]*):\w+"', text)
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level or not path.is_relative_to(ROOT / "jaxopf"), f"{path}: a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name for name in names if name.split(".")[0] == "jaxopf"}


def needs(module):
    found = {name if name in MODULES else name.rpartition(".")[0] for name in imported(MODULES[module])}
    return found - {module}  # code that is sent to a Dask worker imports the worker's copy of its own module


def test_imports_point_down():
    def layer(module):
        # The package's own names are what the command line is built on, and nothing below it.
        return LAYERS.index(module.split(".")[1]) if "." in module else 0.5

    upward = [(one, other) for one in MODULES for other in needs(one) if layer(other) < layer(one)]
    assert upward == []


def test_imports_within_the_opf_point_down():
    floors = ["the other top-level files", "solvers", "initialization", "nlp", "model"]
    prefix = "jaxopf.solve.opf."
    parts = {module: module.split(".")[3] for module in MODULES if module.startswith(prefix)}
    assert set(floors[1:]) <= set(parts.values())
    floor = {module: floors.index(part) if part in floors else 0 for module, part in parts.items()}
    upward = [(one, other) for one in floor for other in needs(one) & set(floor) if floor[other] < floor[one]]
    assert upward == []


@pytest.mark.parametrize("folder", ["runtime", "batching", "sparse"])
def test_the_plumbing_knows_no_power_systems(folder):
    modules = [module for module in MODULES if module.split(".")[1:2] == [folder]]
    assert modules
    assert [module for module in modules if needs(module) & {"jaxopf.grid", "jaxopf.solution"}] == []


@pytest.mark.parametrize("package", [jaxopf, jaxopf.learn])
def test_the_names_of_a_stub_are_the_public_names(package):
    names = imported(MODULES[package.__name__])
    assert sorted(name.rpartition(".")[2] for name in names) == package.__all__ == dir(package)
    # Importing a submodule binds its name in the package, which would hide a function of the same name.
    submodules = {name for name in package.__all__ if f"{package.__name__}.{name}" in MODULES}
    assert submodules <= {"learn", "physics", "terms"}
    assert submodules == {name for name in package.__all__ if isinstance(getattr(package, name), ModuleType)}


def test_importing_the_package_loads_no_jax():
    script = "import sys, jaxopf, jaxopf.learn; dir(jaxopf.learn); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_there_is_no_import_circle():
    order = graphlib.TopologicalSorter({module: needs(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_no_method_imports_another_papers_folder():
    folders = {path.parent.name for path in (ROOT / "jaxopf" / "learn").glob("*/__init__.py")} - {"baselines"}

    def folder(module):
        return next((name for name in folders if module.startswith(f"jaxopf.learn.{name}.")), None)

    users = [module for module in MODULES if module not in ("jaxopf.learn", "jaxopf.learn.catalog")]
    assert [
        (one, other) for one in users for other in needs(one) if folder(other) not in (None, folder(one))
    ] == []


def test_the_architecture_page_lists_these_layers():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.M) == LAYERS


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert [f for f in folders if not (ROOT / "jaxopf" / f).is_dir() and not (ROOT / f).is_dir()] == []


@pytest.mark.parametrize("folder", ["examples", "paper_repro"])
def test_only_public_names_are_used(folder):
    spaces = jaxopf, jaxopf.learn, jaxopf.physics, jaxopf.terms
    public = {"jaxopf"} | {f"{space.__name__}.{name}" for space in spaces for name in space.__all__}
    private = {str(path): imported(path) - public for path in (ROOT / folder).rglob("*.py")}
    assert {path: names for path, names in private.items() if names} == {}
