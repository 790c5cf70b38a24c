"""Files of format version 3, which every later release must read. Never write them again.

The data set holds 24 scenarios of `fixtures/weather.py`, with one direction of sensitivities. `completion`
learned the same scenarios with load shedding. expected.json has each model's predictions for the first two.
"""

import json

import numpy as np
import pytest

import jaxopf
from jaxopf.learn.batched import predict_all
from tests.fixtures import stored

FOLDER = stored.FOLDER.with_name("version3")


@pytest.fixture(scope="module")
def data():
    return jaxopf.load_dataset(FOLDER / "dataset.h5")


def test_the_data_set_reads_whole_and_its_optima_suit_their_scenarios(data):
    assert len(data) + len(data.unsolved) == 24 and len(data.unsolved)
    assert data.scenarios.keys() == data.unsolved.scenarios.keys() >= {"pd", "qd", "pmax", "cost_p"}
    best, change = data.solution, data.sensitivities
    assert np.hstack(data.map(jaxopf.physics.violations, best.vm, best.va, best.pg, best.qg)).max() < 1e-6
    np.testing.assert_allclose(data.map(jaxopf.physics.cost, best.pg), best.cost)
    # Generation follows the load, but for the losses.
    np.testing.assert_allclose(change.pg.sum(-1), change.directions["pd"].sum(-1), atol=0.05)


@pytest.mark.parametrize("name", ["linear", "gnn", pytest.param("completion", marks=pytest.mark.slow)])
def test_the_models_predict_as_they_did(data, name):
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    guess = predict_all(jaxopf.load_proxy(FOLDER / f"{name}.h5"), data[:2].scenarios)
    np.testing.assert_allclose([guess.pg, guess.vg], [expected["pg"], expected["vg"]], atol=1e-5)
