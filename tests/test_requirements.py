"""Ipopt and METIS are installed where docs/install.md says, and their tests skip nowhere else."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
MARKERS = {needed.name: needed.marker for needed in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("system", "machine", "metis"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_each_platform_gets_the_parts_that_have_a_wheel(system, machine, metis):
    for python, ipopt in [("3.11", True), ("3.13", True), ("3.14", False)]:
        platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
        assert MARKERS["cyipopt-wheels"].evaluate(platform) == ipopt
        assert MARKERS["pymetis"].evaluate(platform) == metis
