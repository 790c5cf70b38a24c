"""Files of format version 2, which every later release must read. Never write them again.

Their grid has four buses in a ring, and uses each field that the version adds. The data set holds Ipopt's
optima at 90% to 110% of its load, and the model is the mean of the two nearest.
"""

import h5py
import numpy as np
import pytest

import jaxopf
from jaxopf.store.identity import digest, topology_digest
from jaxopf.store.versions import added_fields_in_use
from tests.fixtures import stored

FOLDER = stored.FOLDER.with_name("version2")
WIRING = {"dc_from_gen": [4], "dc_to_gen": [5], "dispatchable_gen": [3], "curve_gen": [2]}
WIRING |= {"n_linear": 1, "one_reference": True, "gen_role": [4, 4, 2, 0, 2, 2]}
ARRAYS = {
    "dc_loss0": [0.002],
    "dc_loss1": [0.01],
    "q_per_p": [0.25],
    "curve_p": [0.6],
    "curve_q": [0.8],
    "curve_max": [0.25],
    "linear": [np.eye(20)[8] - np.eye(20)[9]],
    "linear_min": [-1],
    "linear_max": [0.4],
    "zip_p": [[0, 0], [0, 0], [0.2, 0.3], [0, 0]],
    "zip_q": [[0, 0], [0, 0], [0, 0.5], [0, 0]],
    "slack_weight": [1, 2, 0, 0, 0, 0],
}


@pytest.fixture(scope="module")
def data():
    return jaxopf.load_dataset(FOLDER / "dataset.h5")


def test_the_data_set_reads_whole_and_its_optima_keep_every_constraint(data):
    assert added_fields_in_use(data.grid) == [*WIRING, *ARRAYS]
    for record, fields in ((data.grid.topology, WIRING), (data.grid, ARRAYS)):
        for name, value in fields.items():
            np.testing.assert_array_equal(getattr(record, name), value, err_msg=name)
    assert (topology_digest(data.grid.topology)[:16], digest(data.grid)[:16]) == (
        "083ad3abc9bd2898",
        "0977e17c8daaf038",
    )
    best = data.solution
    broken = data.map(jaxopf.physics.violations, best.vm, best.va, best.pg, best.qg)
    assert len(data) == 6 and np.hstack(broken).max() < 1e-6


def test_the_model_predicts_as_it_did(data):
    proxy = jaxopf.load_proxy(FOLDER / "knn.h5")
    proxy.check_grid(data.grid)
    np.testing.assert_allclose(proxy(data.grid.pd, data.grid.qd).pg, data.solution.pg[2:4].mean(0))
    with pytest.raises(jaxopf.InputError, match="dc_loss1"):
        proxy.check_grid(data.grid.replace(dc_loss1=0))


def test_only_a_grid_that_uses_an_added_field_is_stored_as_version_2(data, tmp_path):
    for saved, version in ((stored.dataset(), 1), (data, 2)):
        saved.save(tmp_path / "data.h5", overwrite=True)
        with h5py.File(tmp_path / "data.h5") as file:
            assert file.attrs["version"] == version
