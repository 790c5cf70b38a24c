import dataclasses
import gzip
import json
import os
import resource
import signal

import h5py
import numpy as np
import pytest

from jaxopf import InputError, InputWarning, Status, load_dataset
from jaxopf.store.identity import grid_difference
from tests.data.formats.writers import DUAL, MASKS, PRIMAL, assert_same_samples

pytestmark = pytest.mark.filterwarnings("error::jaxopf.InputWarning")


@pytest.fixture
def folder(data, tmp_path):
    data.to_pglearn(tmp_path / "out")
    return tmp_path / "out"


def test_a_round_trip_keeps_grid_samples_outages_and_failures(data, folder):
    back = load_dataset(folder)
    assert not grid_difference(back.grid, data.grid)
    assert_same_samples(back, data, PRIMAL + DUAL + MASKS)
    assert back.unsolved.status.tolist() == data.unsolved.status.tolist() == [Status.INFEASIBLE]
    np.testing.assert_array_equal(back.unsolved.pd, data.unsolved.pd)
    assert back.settings["source"] == data.settings


def test_exported_admittances_give_the_flows_by_pglearns_formula(data, folder):
    case = {
        key: np.array(a, object) for key, a in json.loads((folder / "case.json").read_text())["data"].items()
    }
    with h5py.File(folder / "train/ACOPF/primal.h5") as file:
        vm, va, pf, qt = (file[name][0] for name in ("vm", "va", "pf", "qt"))
    i, j = (case[end].astype(int) - 1 for end in ("bus_fr", "bus_to"))
    wr, wi = (vm[i] * vm[j] * part(va[i] - va[j]) for part in (np.cos, np.sin))
    assert max(abs(case["gff"] * vm[i] ** 2 + case["gft"] * wr + case["bft"] * wi - pf)) < 1e-10
    assert max(abs(-case["btt"] * vm[j] ** 2 - case["btf"] * wr - case["gtf"] * wi - qt)) < 1e-10


def test_splits_limits_and_gzip(data, tmp_path):
    data[:3].to_pglearn(tmp_path, test=data[3:])
    for file in [file for file in tmp_path.rglob("*") if file.is_file()]:
        file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert load_dataset(tmp_path).settings["splits"] == {"train": 3, "test": 1}
    assert_same_samples(load_dataset(tmp_path / "test"), data[3:], PRIMAL)
    assert_same_samples(load_dataset(tmp_path, limit=2), data[:2], PRIMAL)
    assert load_dataset(tmp_path, limit=1).branch_on is None


def test_odd_branches_and_a_turned_reference_survive(data, tmp_path):
    grid = data.grid.replace(r_asym=1e-6, x_asym=-2e-6, g_fr=1e-6, g_to=2e-6, va=0.5)
    solution = data.solution.replace(va=np.asarray(data.solution.va) + 0.5, lmp=None, cost=None)
    data.replace(grid=grid, solution=solution).to_pglearn(tmp_path)
    back = load_dataset(tmp_path / "train")
    assert not grid_difference(back.grid, grid) and back.solution.lmp is None
    assert_same_samples(back, data, PRIMAL)


def test_early_layout_with_nested_inputs_and_separate_bounds(data, folder):
    with h5py.File(folder / "train/input.h5", "r+") as file:
        for name in list(file):
            file.move(name, f"{'meta' if name == 'seed' else 'data'}/{name}")
    with h5py.File(folder / "train/ACOPF/dual.h5", "r+") as file:
        merged = file.pop("pg")[()]
        file["pg_lb"], file["pg_ub"] = np.maximum(merged, 0), np.minimum(merged, 0)
    assert_same_samples(load_dataset(folder), data, PRIMAL + DUAL + MASKS)


def test_quadratic_terms_that_the_solver_ignored_are_left_out(data, folder):
    with h5py.File(folder / "train/ACOPF/meta.h5", "r+") as file:
        file["primal_objective_value"][:] = np.asarray(data.solution.pg) @ np.asarray(data.grid.cost_p)[:, 1]
    with pytest.warns(InputWarning, match="quadratic"):
        assert not np.asarray(load_dataset(folder).grid.cost_p)[:, 2].any()


def test_files_that_do_not_belong_together_are_named(folder):
    with h5py.File(folder / "train/input.h5", "r+") as file:
        file["pd"][2] *= 2
    with pytest.warns(InputWarning, match="1 of 4 samples break the power balance, sample 2"):
        load_dataset(folder)
    with h5py.File(folder / "train/input.h5", "r+") as file:
        file["seed"][0] = 99
    with pytest.raises(InputError, match=r"meta\.h5: its seeds"):
        load_dataset(folder)
    with pytest.raises(InputError, match="Pass its folder"):
        load_dataset(folder / "train/input.h5")
    (folder / "case.json").unlink()
    with pytest.raises(InputError, match=r"case\.json is missing"):
        load_dataset(folder)


def test_an_export_overwrites_nothing_unasked(data, folder):
    with pytest.raises(InputError, match="already exists"):
        data[:1].to_pglearn(folder)
    data[:2].to_pglearn(folder, overwrite=True)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"would lose .*notes\.txt"):
        data.to_pglearn(folder, overwrite=True)
    back = load_dataset(folder)
    assert (len(back), len(back.unsolved), os.listdir(folder.parent)) == (2, 0, ["out"])


def test_a_full_disk_leaves_the_old_export(data, folder):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            data.to_pglearn(folder, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(load_dataset(folder)) == 4 and os.listdir(folder.parent) == ["out"]


def test_what_the_layout_cannot_hold_is_refused_by_name(data, tmp_path):
    grid = data.grid
    for cause, changes in {
        "reactive": {"cost_q": np.ones((5, 2))},
        "piecewise": {"lines_p": np.ones((5, 2, 2))},
        "second degree": {"cost_p": np.ones((5, 4))},
        "current": {"topology": dataclasses.replace(grid.topology, flow_limit="current")},
        "14 reference": {"topology": dataclasses.replace(grid.topology, bus_type=np.full(14, 3))},
    }.items():
        with pytest.raises(InputError, match=cause):
            data.replace(grid=grid.replace(**changes)).to_pglearn(tmp_path / "out")
    with pytest.raises(InputError, match="another grid"):
        data.to_pglearn(tmp_path / "out", test=data.replace(grid=grid.replace(vmax=2)))
    assert not os.listdir(tmp_path)


def test_a_damaged_heap_of_text_is_an_error_and_no_hang(folder):
    path = folder / "train/ACOPF/meta.h5"
    with h5py.File(path, "w") as file:
        file["termination_status"], file["primal_objective_value"] = ["LOCALLY_SOLVED"] * 4, np.ones(4)
    with pytest.warns(InputWarning, match="quadratic"):
        assert len(load_dataset(folder)) == 4
    image = bytearray(path.read_bytes())
    first = image.index(b"GCOL") + 16
    image[first : first + 16] = bytes(16)
    path.write_bytes(image)
    with pytest.raises(InputError, match="damaged"):
        load_dataset(folder)


def test_a_stalled_solve_counts_if_its_point_is_feasible(data, folder):
    with h5py.File(folder / "train/ACOPF/meta.h5", "r+") as file:
        del file["termination_status"], file["primal_status"]
        file["termination_status"] = ["SLOW_PROGRESS", "SLOW_PROGRESS", "ITERATION_LIMIT", "LOCALLY_SOLVED"]
        file["primal_status"] = ["FEASIBLE_POINT", "INFEASIBLE_POINT", "FEASIBLE_POINT", "FEASIBLE_POINT"]
    back = load_dataset(folder / "train")
    assert_same_samples(back, data[[0, 3]], PRIMAL + DUAL)
    assert back.unsolved.status.tolist() == [Status.FAILED, Status.ITERATION_LIMIT]
