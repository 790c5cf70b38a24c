"""Every example and every Python block of the manual runs, and the manual names the whole API."""

import doctest
import json
import re
import runpy
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxopf
from paper_repro import keep

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))
EXAMPLES = [name for name in jaxopf.__all__ if ">>>" in getattr(jaxopf, name).__doc__]


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL if "```python" in text(page))],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", module)
    blocks = re.findall(r"^```python\n(.*?)^```", text(page), re.M | re.S)
    assert len(blocks) == text(page).count("```python")
    for block in blocks:
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        getattr(jaxopf, name).__doc__, {"jaxopf": jaxopf}, name, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_what_it_says():
    cells = [
        c for c in json.loads(text(ROOT / "docs" / "tutorial.ipynb"))["cells"] if c["cell_type"] == "code"
    ]
    assert not any(cell["outputs"] for cell in cells)
    made = types.SimpleNamespace()
    exec("\n".join("".join(cell["source"]) for cell in cells), vars(made))
    plt.close("all")
    assert made.flow.pf[0] > 1.03 * made.grid.rate[0] and made.by_rating.argmin() == 0
    np.testing.assert_allclose(made.by_load / made.grid.base_mva, made.best.lmp, rtol=1e-4)
    assert made.found.violation[made.worst] > made.found.history[:, 0].max()
    assert made.report.feasible > 0.95 and made.safe.converged.all()


@pytest.mark.parametrize("name", keep.PAPERS)
def test_a_reproductions_page_shows_its_kept_results(name):
    assert text(keep.page_of(name)) == keep.rewritten(name)


@pytest.mark.parametrize("page", [README, *MANUAL], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "namespace", [jaxopf, jaxopf.physics, jaxopf.terms, jaxopf.learn], ids=lambda module: module.__name__
)
def test_every_public_name_is_documented(namespace):
    page = text(ROOT / "docs" / "api.md")
    assert [name for name in namespace.__all__ if not re.search(rf"`(jaxopf\.)?{name}\b", page)] == []
    assert all(getattr(namespace, name).__doc__ for name in namespace.__all__)
