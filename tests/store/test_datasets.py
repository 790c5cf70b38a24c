import dataclasses
import json
import os
import resource
import shutil

import h5py
import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, load_dataset
from jaxopf.store.identity import grid_difference
from tests.fixtures.stored import CASE, DATASET, FOLDER, dataset


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


def test_the_version_1_file_still_reads():
    data = dataset()
    assert (len(data), data.unsolved.index.tolist(), data.settings) == (24, [3], {"solver": "auto"})
    assert grid_difference(data.grid, jaxopf.load_grid(CASE)) == ""
    grid, best = data.sample(11)
    assert jaxopf.physics.cost(grid, best.pg) == pytest.approx(float(best.cost))
    assert np.abs(jaxopf.physics.bus_balance(grid, best.vm, best.va, best.pg, best.qg)).max() < 1e-6


def test_rounding_to_float32_is_not_silent():
    with jax.enable_x64(False), pytest.warns(jaxopf.InputWarning, match="rounded to float32"):
        assert load_dataset(DATASET).pd.dtype == np.float32


def test_round_trip_keeps_outages_origin_and_missing_fields(tmp_path):
    data = dataset()[:4]
    origin = {"pandapower/bus": np.arange(10).reshape(5, 2), "none": np.zeros((0, 2), int)}
    topology = dataclasses.replace(data.grid.topology, origin=origin, flow_limit="current")
    data = data.replace(
        grid=data.grid.replace(topology=topology, name="réseau"),
        solution=data.solution.replace(lmp=None),
        gen_on=np.eye(4, 5) == 0,
        unsolved=None,
        settings={"note": ["é" * 40_000, 1.5]},
    )
    for name, original in {"some": data, "none": data[:0], "unsolved": dataset()}.items():
        original.save(tmp_path / name)
        assert_same(load_dataset(tmp_path / name), original)


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "data.h5"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        dataset().save(path)
    assert path.read_text() == "mine"
    dataset().save(path, overwrite=True)
    assert os.listdir(tmp_path) == ["data.h5"] and len(load_dataset(path)) == 24


@pytest.mark.parametrize("room", [0, 5_000, 40_000])
def test_a_failed_write_spoils_nothing(tmp_path, room):
    path, data = shutil.copy(DATASET, tmp_path), dataset()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            data.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == ["dataset.h5"]
    assert_same(load_dataset(path), data)


def test_damage_is_an_error_and_never_a_wrong_number(tmp_path):
    content, path, refused = DATASET.read_bytes(), tmp_path / "data.h5", 0
    for size in (0, 4, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=r"empty|cut short|damaged"):
            load_dataset(path)
    for place in np.random.default_rng(0).integers(8, len(content), 30):
        path.write_bytes(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        try:
            assert_same(load_dataset(path), dataset())
        except InputError:
            refused += 1
    assert refused > 15


def test_other_and_newer_files_are_named(tmp_path):
    with pytest.raises(InputError, match="this is a model, but a data set"):
        load_dataset(FOLDER / "knn.h5")
    with pytest.raises(InputError, match="No such file"):
        load_dataset(tmp_path / "absent.h5")
    path = shutil.copy(DATASET, tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load_dataset(path)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open_loads(tmp_path, mode):
    data = dataset()
    data.to_pglearn(tmp_path / "folder")
    path, model = (shutil.copy(source, tmp_path) for source in (DATASET, FOLDER / "knn.h5"))
    with h5py.File(path, mode), h5py.File(model, mode), h5py.File(tmp_path / "folder/train/input.h5", mode):
        assert_same(load_dataset(path), data)
        assert jaxopf.load_proxy(model).method.name == "knn"
        np.testing.assert_array_equal(load_dataset(tmp_path / "folder").pd, data.pd)


def test_an_edit_that_h5py_has_not_yet_flushed_is_read(tmp_path):
    with h5py.File(path := shutil.copy(DATASET, tmp_path), "r+") as file:
        loads = file["pd"]
        loads[0, 1] = 7.0
        assert load_dataset(path).pd[0, 1] == 7.0


@pytest.mark.parametrize("error", [AttributeError, KeyError, TypeError, ValueError, RuntimeError])
def test_an_error_in_the_program_is_not_called_damage(tmp_path, monkeypatch, error):
    def broken(*_, **__):
        raise error("a slip")

    class Broken(type(jaxopf.load_proxy(FOLDER / "knn.h5").method)):
        name, __init__ = "knn", broken

    dataset().to_pglearn(tmp_path)
    with pytest.raises(error, match=r"^'?a slip"):
        jaxopf.load_proxy(FOLDER / "knn.h5", method=Broken)
    for place, load, path in [
        ("jaxopf.store.datasets.from_stored_fields", load_dataset, DATASET),
        ("jaxopf.store.models._rebuild_state", jaxopf.load_proxy, FOLDER / "knn.h5"),
        ("jaxopf.data.formats.pglearn.read.from_pglearn", load_dataset, tmp_path),
    ]:
        monkeypatch.setattr(place, broken)
        with pytest.raises(error, match=r"^'?a slip"):
            load(path)


@pytest.mark.parametrize("header", ["", "[]", '{"grid": {}}', {"state": {"dict": [1]}}, {"settings": 3}])
def test_a_broken_header_is_damage(tmp_path, header):
    with h5py.File(path := shutil.copy(FOLDER / "knn.h5", tmp_path), "r+") as file:
        whole = json.loads(file.attrs["header"])
        file.attrs["header"] = header if isinstance(header, str) else json.dumps(whole | header)
    with pytest.raises(InputError, match="damaged"):
        jaxopf.load_proxy(path)
