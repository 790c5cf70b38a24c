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


def idle(pd, qd):
    """A proxy whose violation grows with the load."""
    return jaxopf.Prediction(np.array([0, 0, -0.5, 0.4]), ONES, ONES, ZEROS)


@pytest.mark.parametrize(
    ("limits", "generation"), [({}, 1.8), ({"linear_max": 1.05}, 1.05), ({"curve": True}, 1.5)]
)
def test_the_search_climbs_to_the_greatest_load_that_can_be_served_and_no_further(limits, generation):
    grid = coupled(**limits)
    flow = jaxopf.power_flow_at(grid, jaxopf.Prediction(np.array([0.6, 0.3, -0.5, 0.4]), ONES))
    starts = jaxopf.Dataset(grid, *jax.tree.map(lambda a: np.asarray(a)[None], (grid.pd, grid.qd, flow)))
    found = jaxopf.worst_case(idle, starts, bounds={"pd": (grid.pd, 2.5 * grid.pd)}, space="feasible-set")
    most = generation - 0.1
    print(most, found.pd.sum(), found.history.round(2))
    assert found.feasible[0] and 0.9 * most < found.pd.sum() < most + 1e-3
