"""Files of format version 1 under a release whose records have more fields, and the other way round."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, InputWarning, load_dataset
from jaxopf.data import generation
from jaxopf.grid import Grid, Topology
from jaxopf.learn.lagrangian.checkpoints import first_checkpoint
from jaxopf.store.identity import digest, topology_digest
from jaxopf.store.versions import ADDED_FIELDS, VERSION
from tests.fixtures.stored import DATASET, FOLDER, dataset

# What a maintainer would write: each file's (line, what follows it).
ADDED = {
    "grid.py": [
        ('    no_opf: str = ""\n', "    link_bus: np.ndarray = _EMPTY\n    hertz: float = 50.0\n"),
        ('"gen_bus", "gen_role", ', '"link_bus", '),
        (
            '    qd: Float[Array, "bus"] = _per("bus")\n',
            '    shares: Any = _per("bus", 2, default=lambda grid: np.zeros((len(grid.pd), 2)))\n'
            '    link_max: Any = _per("link", default=_no_rows)\n',
        ),
        ('{"linear": self.n_linear}', ' | {"link": len(self.link_bus)}'),
    ],
    "solution.py": [('    status: Int[Array, ""]\n', "    shed: Any = None\n    spare: Any = None\n")],
    "store/versions.py": [
        ("  # the newest\n", "VERSION += 1\nfrom jaxopf.solution import Solution\n"),
        ("    Topology: {\n", '        "link_bus": lambda _: np.zeros(0), "hertz": lambda _: 50.0,\n'),
        ("Callable[[Any], Any]]] = {\n", '    Solution: {"spare": lambda solution: 0 * solution.pg},\n'),
    ],
    "data/samplers/uniform.py": [('    name = "uniform"\n', "    tilt: float = 0.0\n")],
    "learn/baselines/knn.py": [('    name = "knn"\n', "    tilt: float = 0.0\n")],
}
LATER_RELEASE = """
import dataclasses, sys, jax, numpy as np, pytest, jaxopf
from pathlib import Path
from jaxopf.store.datasets import save_dataset
from jaxopf.learn.lagrangian.checkpoints import first_checkpoint
from jaxopf.store.identity import digest, grid_difference
jax.config.update("jax_enable_x64", True)
data, proxy = jaxopf.load_dataset(sys.argv[1]), jaxopf.load_proxy(sys.argv[2])
for grid in data.grid, proxy.grid:
    assert np.array_equal(grid.shares, np.zeros((5, 2))) and grid.link_max.shape == (0,)
assert data.solution.shed is None and np.array_equal(data.solution.spare, np.zeros((24, 5)))

for name in "finished.h5", "unfinished.h5":
    assert jaxopf.generate(data.grid, 2, name, solver="ipopt", workers=1)["resumed"] == 2
saved = first_checkpoint(".", 0, "network", proxy.method, data, jax.random.key(0))
assert saved.load()[1] == {"epoch": 3}

shed = data.replace(solution=data.solution.replace(shed=np.ones((24, 5, 2))))
shed.save("solution.h5")
assert np.array_equal(jaxopf.load_dataset("solution.h5").solution.shed, np.ones((24, 5, 2)))
save_dataset([data, shed], "mixed.h5")
assert jaxopf.load_dataset("mixed.h5").solution.shed is None

topology = dataclasses.replace(data.grid.topology, link_bus=np.array([3]), hertz=60.0)
linked = dataclasses.replace(data.grid, topology=topology, link_max=np.array([0.7]))
for grid in data.grid.replace(shares=0.25), linked:
    assert digest(grid) != digest(data.grid) and grid_difference(grid, data.grid)
    data.replace(grid=grid).save("grid.h5", overwrite=True)
    back = jaxopf.load_dataset("grid.h5").grid
    jax.tree.map(np.testing.assert_array_equal, back, grid)
    with pytest.raises(jaxopf.InputError, match="no place for"):
        data.replace(grid=grid).to_pglearn("exported")
"""


def test_a_release_with_more_fields_reads_and_resumes_todays_files(tmp_path, monkeypatch):

    package = shutil.copytree(Path(jaxopf.__file__).parent, tmp_path / "jaxopf")
    for name, additions in ADDED.items():
        text = (package / name).read_text(encoding="utf-8")
        for line, more in additions:
            assert line in text
            text = text.replace(line, line + more, 1)
        (package / name).write_text(text, encoding="utf-8")

    data, model = dataset(), FOLDER / "knn.h5"
    method = jaxopf.load_proxy(model).method
    first_checkpoint(tmp_path, 0, "network", method, data, jax.random.key(0)).save({}, {"epoch": 3})
    # The parts stay behind, as after a kill just before the output is written.
    monkeypatch.setattr(generation, "_clear", lambda *_: None)
    monkeypatch.setattr(generation.shutil, "rmtree", lambda *_, **__: None)
    jaxopf.generate(data.grid, 2, tmp_path / "unfinished.h5", solver="ipopt", workers=1)
    monkeypatch.undo()
    (tmp_path / "unfinished.h5").rename(tmp_path / "finished.h5")

    environment = dict(os.environ, PYTHONPATH=str(tmp_path))
    command = [sys.executable, "-c", LATER_RELEASE, DATASET, model]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    with pytest.warns(InputWarning, match="left out 'solution/shed', 'solution/spare'"):
        np.testing.assert_array_equal(load_dataset(tmp_path / "solution.h5").solution.pg, data.solution.pg)
    with pytest.raises(InputError, match="Upgrade jaxopf"):
        load_dataset(tmp_path / "grid.h5")


def test_a_grids_digests_are_those_that_version_1_files_hold():
    grid = dataset().grid
    assert (topology_digest(grid.topology)[:16], digest(grid)[:16]) == (
        "ffe8d46aa37832d8",
        "97616e291ba908e2",
    )


def test_the_first_release_will_refuse_a_grid_with_an_added_field():
    assert VERSION > 1 or not ADDED_FIELDS[Grid] | ADDED_FIELDS[Topology]


@pytest.mark.parametrize("name", ["grid/unheard_of", "topology/unheard_of", "header"])
def test_an_unknown_field_of_the_grid_is_refused(tmp_path, name):
    with h5py.File(path := shutil.copy(DATASET, tmp_path), "r+") as file:
        if name == "header":
            header = json.loads(file.attrs["header"])
            file.attrs["header"] = json.dumps(header | {"grid": header["grid"] | {"unheard_of": 1}})
        else:
            file[name] = np.ones(5)
    with pytest.raises(InputError, match=r"'unheard_of'.*Upgrade"):
        load_dataset(path)


def test_what_version_1_always_had_is_needed(tmp_path):
    with h5py.File(DATASET) as file:
        names = []
        file.visit(names.append)
    optional = ("solver", "solution/cost", "solution/lm", "solution/mu_")
    for name in (name for name in names if not name.startswith(optional)):
        with h5py.File(path := shutil.copyfile(DATASET, tmp_path / "data.h5"), "r+") as file:
            del file[name]
        with pytest.raises(InputError, match="damaged"):
            load_dataset(path)
