"""The search's feasible set keeps to linear constraints, capability curves and the losses of DC lines."""

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import learn
from tests.fixtures.linked import constrained
from tests.fixtures.wind import ring

ONES, ZEROS = np.ones(4), np.zeros(4)


def coupled(linear_max=np.inf, curve=False):
    """Each bus has one generator. The first two have 90 MW, and the others are the ends of a DC line.

    The line takes at least 50 MW and loses a fifth. The first two together give at most `linear_max`, and the
    curve is |qg| <= 0.6 - pg for the second.
    """
    line = np.array([[3, 4, 1, 50, 0, 0, 0, 1, 1, 50, 60, -50, 50, -50, 50, 0, 0.2]])
    case = ring([0, 0, 80, 0], [(1, 0, 90), (2, 0, 90)], dcline=line)
    case["gen"][1, 10:16] = 0, 30, -60, 60, -30, 30
    row = np.isin(np.arange(16), [8, 9])[None] * 1.0
    grid = constrained(jaxopf.load_grid(case, dc_lines=True), row, np.array([linear_max]))
    return grid if curve else grid.replace(curve_max=np.full_like(grid.curve_max, np.inf))


@jax.jit
def violations(grid, p, q):
    """Both measures at flat voltages, where each bus's generation serves its own load."""
    layer = learn.physical_layer(grid.replace(pd=p, qd=q), ONES, ZEROS, pg=p).broken.total
    return learn.feasible_set(grid, ONES, ZEROS, p, q, bounds=(p, p, q, q)).violation, layer


@pytest.mark.parametrize(
    ("limits", "arriving", "excess"),
    [({}, 0.4, 0), ({}, 0.45, 0.05), ({"linear_max": 1.05}, 0.4, 0.15), ({"curve": True}, 0.4, 0.2 / 2**0.5)],
)
def test_a_broken_coupling_counts_as_a_violation(limits, arriving, excess):
    found = violations(coupled(**limits), np.array([0.7, 0.5, -0.5, arriving]), np.array([0, 0.3, 0, 0]))
    np.testing.assert_allclose(found, excess, atol=1e-9)


def careless(pd, qd, pmax):
    """It ignores the load, and its voltages need 100 MW from the second generator whatever its capacity."""
    return jaxopf.Prediction(np.array([0, 1, -0.5, 0.4]), ONES, ONES, np.array([0, 0.025, 0, 0]))


def search(grid, loads, least_capacity):
    """Search the feasible set, with a range for the load and the least pmax of the second generator."""
    flow = jaxopf.power_flow_at(grid, jaxopf.Prediction(np.array([0.6, 0.3, -0.5, 0.4]), ONES))
    starts = jaxopf.Dataset(grid, *jax.tree.map(lambda a: np.asarray(a)[None], (grid.pd, grid.qd, flow)))
    pmax = np.where(np.arange(4) == 1, least_capacity, grid.pmax), grid.pmax
    bounds = {"pd": np.outer(loads, [0, 0, 1, 0]), "pmax": pmax}
    found = jaxopf.worst_case(careless, starts, bounds=bounds, space="feasible-set")
    assert found.feasible[0]
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "generation"), [({}, 1.8), ({"linear_max": 1.05}, 1.05), ({"curve": True}, 1.5)]
)
def test_the_load_rises_as_far_as_it_can_be_served_and_no_further(limits, generation):
    most = generation - 0.1  # the DC line's least loss
    assert 0.9 * most < search(coupled(**limits), (0.8, 2), 0.9).pd.sum() < most + 1e-3


@pytest.mark.slow
def test_a_capacity_falls_as_far_as_the_load_can_be_served_and_no_further():
    assert 0.4 - 1e-3 < search(coupled(), (1.2, 1.2), 0).pmax[0, 1] < 0.45
