import subprocess
import sys
from dataclasses import fields
from functools import partial

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.store.versions import ADDED_FIELDS


@pytest.fixture(scope="module")
def grid():
    return jaxopf.load_grid("pglib_opf_case14_ieee")


def test_the_same_file_twice_is_one_pytree_structure(grid):
    assert jax.tree.structure(grid) == jax.tree.structure(jaxopf.load_grid("pglib_opf_case14_ieee"))
    assert grid.topology != jaxopf.load_grid("pglib_opf_case5_pjm").topology


def test_replace_keeps_dtypes_and_leaves_the_original(grid):
    changed = grid.replace(branch_on=np.arange(20) != 3, pd=0)
    assert changed.branch_on.dtype == grid.branch_on.dtype
    assert (changed.branch_on.sum(), grid.branch_on.sum(), changed.pd.shape) == (19, 20, (14,))


@pytest.mark.parametrize(
    ("change", "message"), [({"p_max": 1}, "pmax"), ({"pd": np.ones(11)}, r"each bus \(14\)")]
)
def test_replace_names_the_fix(grid, change, message):
    with pytest.raises(jaxopf.InputError, match=message):
        grid.replace(**change)


def test_a_grid_can_be_made_from_the_first_releases_fields(grid):
    def rebuilt(record):
        kind = type(record)
        return kind(
            **{f.name: getattr(record, f.name) for f in fields(kind) if f.name not in ADDED_FIELDS[kind]}
        )

    assert rebuilt(grid.topology) == grid.topology
    for tree in grid, jax.tree.map(lambda a: np.stack([a, a]), grid), jax.tree.map(lambda _: None, grid):
        jax.tree.map(partial(np.testing.assert_array_equal, strict=True), rebuilt(tree), tree)


def test_importing_changes_no_global_state_and_an_opf_asks_for_float64():
    script = "import jaxopf; jaxopf.ac_opf(jaxopf.load_grid('pglib_opf_case5_pjm'))"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs float64. Run jaxopf.configure()" in result.stderr.splitlines()[-1]
