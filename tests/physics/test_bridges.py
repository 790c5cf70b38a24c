"""`is_bridge` against SciPy's connected components."""

from functools import partial

import jax
import numpy as np
from pypower.api import case57
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import jaxopf
from jaxopf.physics.islands import is_bridge


def test_a_bridge_is_a_closed_branch_whose_loss_adds_an_island():
    topology, random = jaxopf.load_grid(case57()).topology, np.random.default_rng(0)  # has parallel branches
    ends = np.stack([topology.from_bus, topology.to_bus])
    branches = np.r_[random.permutation(80), 3, 3]
    find = jax.jit(partial(is_bridge, topology))

    def islands(closed):
        return connected_components(coo_array((closed[closed], tuple(ends[:, closed])), (57, 57)), False)[0]

    for open_share in (0, 0.1, 0.4):
        closed = random.uniform(size=80) >= open_share
        expected = [islands(closed & (np.arange(80) != branch)) > islands(closed) for branch in branches]
        assert any(expected) and find(closed, branches).tolist() == expected
