"""DC lines under outages. The branches are lossless, so every answer has a closed form."""

import jax
import numpy as np
import pytest

import jaxopf
from tests.fixtures.linked import chain

GRID = jaxopf.load_grid(chain(), dc_lines=True)
IN_SERIES = GRID.replace(branch_on=[1, 0, 1, 0])  # bus 5 is fed from buses 3 and 4, and those from bus 2


def sent(arriving):
    return (arriving + 0.01) / 0.98


def test_a_line_from_a_dead_bus_carries_nothing():
    flow = jaxopf.power_flow(GRID.replace(branch_on=[0, 1, 1, 1]))
    assert flow.converged and np.flatnonzero(flow.dead).tolist() == [1]
    np.testing.assert_allclose(flow.pg, [0.7 + 0.011, 0, -0.05, 0, 0.039], atol=1e-7)
    assert flow.qg[1] == flow.qg[3] == 0


def test_an_end_that_is_a_slack_draws_its_power_from_the_other():
    flow, far = jaxopf.power_flow(IN_SERIES), sent(0.1)
    assert flow.converged and not flow.dead.any()
    np.testing.assert_allclose(flow.pg, [sent(0.6 + far), -sent(0.6 + far), -far, 0.6 + far, 0.1], atol=1e-7)


def test_it_fails_if_the_other_end_cannot_supply_that():
    assert not jaxopf.power_flow(IN_SERIES.replace(x=[2, 0.1, 0.1, 0.1], pg=0)).converged


@pytest.mark.slow
def test_dropping_an_island_stops_its_lines():
    flow = jaxopf.power_flow(IN_SERIES, drop_islands=True)
    assert flow.converged and np.flatnonzero(flow.dead).tolist() == [2, 3, 4]
    np.testing.assert_allclose(flow.pg, 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda grid: jaxopf.power_flow_at(grid, jaxopf.Prediction(grid.pg, grid.vg)),
        lambda grid: jaxopf.power_flow(grid.replace(slack_weight=grid.pmax), distributed_slack=True),
    ],
    ids=["at a prediction", "distributed"],
)
def test_the_gradient_passes_through_both_lines_under_vmap(solve):
    slack = jax.grad(lambda pd, on: solve(GRID.replace(pd=pd, branch_on=on)).pg[0])
    found = jax.jit(jax.vmap(slack, (None, 0)))(GRID.pd, np.array([IN_SERIES.branch_on, GRID.branch_on]))
    np.testing.assert_allclose(found, [0.98 ** -np.array([0, 0, 1, 1, 2]), np.ones(5)], atol=1e-6)
