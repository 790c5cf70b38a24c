"""Data sets and models of other arrays than loads and outages, which need format version 3."""

import h5py
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError
from tests.fixtures.stored import dataset
from tests.fixtures.weather import WIND, scenarios, weather
from tests.store.test_datasets import assert_same


def saved_version(saved, path):
    saved.save(path, overwrite=True)
    with h5py.File(path) as file:
        return file.attrs["version"]


def test_a_data_set_keeps_the_arrays_of_solved_and_unsolved_samples(tmp_path):
    path = tmp_path / "data.h5"
    for data in (weather()[:0], weather()[:3], weather()):
        assert saved_version(data, path) == 3
        assert_same(jaxopf.load_dataset(path), data)
    with h5py.File(path, "r+") as file:
        failed = file["unsolved/index"][:]
        np.testing.assert_array_equal(file["unsolved/arrays/pmax"], scenarios()["pmax"][failed])
        np.testing.assert_array_equal(file["arrays/cost_p"], np.delete(scenarios()["cost_p"], failed, 0))
        file.move("arrays/pmax", "arrays/inertia")
    with pytest.raises(InputError, match=r"scenarios have 'inertia'.*Upgrade"):
        jaxopf.load_dataset(path)


def test_a_model_keeps_its_ranges_and_needs_version_3_only_for_other_arrays(tmp_path):
    path, proxy = tmp_path / "model.h5", jaxopf.fit("knn", weather(), key=0, k=1)
    assert saved_version(jaxopf.fit("knn", dataset(), key=0, k=1), path) == 1
    assert saved_version(proxy, path) == 3
    assert_same(loaded := jaxopf.load_proxy(path), proxy)
    wind = np.asarray(weather().pmax)[:, WIND]
    assert np.array(loaded.ranges["pmax"])[:, WIND].tolist() == [wind.min(), wind.max()]


@pytest.mark.parametrize(("field", "size"), [("pd_shed", 5), ("rate_excess", 6), ("tap", 6)])
def test_a_terms_results_need_version_2(tmp_path, field, size):
    # A reader of version 1 would pass over them, and take the labels for optima of the plain OPF.
    data = dataset()
    data = data.replace(solution=data.solution.replace(**{field: np.ones((len(data), size))}))
    assert saved_version(data, tmp_path / "data.h5") == 2
