import numpy as np
import pytest

import jaxopf
from jaxopf.learn.completion import adversarial
from tests.fixtures.wind import FARM, ring


@pytest.mark.slow
def test_hardening_moves_a_share_of_the_scenarios_towards_a_calm(monkeypatch):
    # In place of the network, voltages that always need 60 MW from the farm.
    guess = jaxopf.Prediction(np.array([0.4, 0.6]), np.ones(2), np.ones(3), np.array([0, 0.015, 0]))
    monkeypatch.setattr(adversarial, "predict", lambda *_, **__: guess)
    grid = jaxopf.load_grid(ring([0, 0, 100], [(1, 0, 90), (2, 0, 60)]))
    fresh = {"pd": np.tile(grid.pd, (4, 1)), "pmax": np.tile([0.9, 0.5], (4, 1))}
    box = {"pmax": (np.array([0.9, 0.2]), np.array([0.9, 0.6])), "gen_on": (np.zeros(2), np.ones(2))}
    moved = adversarial.make_adversarial(None, None, None, grid, box, fresh, 0.5, np.random.default_rng(0))
    fractions = np.pad(np.random.default_rng(0).random(2), (0, 2))
    np.testing.assert_allclose(moved["pmax"][:, FARM], 0.5 - 0.3 * fractions)
    assert moved.keys() == fresh.keys() and np.array_equal(moved["pd"], fresh["pd"])
