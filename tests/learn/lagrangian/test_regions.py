import dataclasses

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import physics
from jaxopf.learn import partition
from jaxopf.learn.lagrangian import subgrid, two_stage
from jaxopf.learn.lagrangian.method import take_or_zero
from jaxopf.learn.lagrangian.subgrid import as_prediction, spanning_tree

CASE14 = jaxopf.load_grid("pglib_opf_case14_ieee")


def relabelled(grid, **labels):
    return grid.replace(topology=dataclasses.replace(grid.topology, **labels))


@pytest.fixture(scope="module")
def odd():
    """case14, which has taps and a shunt, with a phase shifter, an outage of each kind and tight ratings."""
    rows = np.arange(20)
    grid = CASE14.replace(shift=0.1 * (rows == 7), branch_on=rows != 4, gen_on=[1, 1, 0, 1, 1], rate=0.3)
    flow = jaxopf.power_flow(grid)
    assert flow.converged
    return grid, flow


@jax.jit
def broken_in(part, grid, ends, point, coupling_rows):
    """A region's violations, given nothing from outside it but the coupling buses and branches."""
    first_stage = jax.numpy.zeros_like(point).at[coupling_rows].set(point[coupling_rows])
    demand = two_stage.decouple(grid, ends, jax.numpy.stack([grid.pd, grid.qd]), first_stage)[1]
    return subgrid.violations(
        part, take_or_zero(point, part.rows), take_or_zero(demand, part.split(part.rows)[0])
    )


@pytest.mark.parametrize("choice", [3, [1, 1, 1, 1, 1, 2, 3, 3, 4, 4, 2, 2, 2, 4]])
def test_each_region_balances_at_a_true_solution_given_the_coupling_flows(odd, choice):
    grid, flow = odd
    regions, point = partition(grid, choice), subgrid.solution_points(grid, flow)
    ends, rows = two_stage.coupling_ends(regions), subgrid.coupling(regions).rows
    wrong = point.copy()
    wrong[grid.n_bus + regions.coupling_branches] += 0.01
    for label in regions.labels:
        part = subgrid.region(regions, label)
        true, false = (broken_in(part, grid, ends, at, rows) for at in (point, wrong))
        assert max(true.p_balance.max(), true.q_balance.max()) < 1e-8
        assert false.p_balance.max() > 0.01


@pytest.mark.parametrize("limit", ["power", "current"])
def test_violations_by_branch_agree_with_those_by_bus(odd, limit):
    grid, random = relabelled(odd[0], flow_limit=limit), np.random.default_rng(0)
    at = jax.tree.map(lambda leaf: leaf + 0.05 * random.normal(size=leaf.shape), jax.device_get(odd[1]))
    at = at.replace(pg=at.pg * grid.gen_on, qg=at.qg * grid.gen_on)
    ours = jax.jit(subgrid.violations)(
        subgrid.whole(grid), subgrid.solution_points(grid, at), (grid.pd, grid.qd)
    )
    v = physics.violations(grid, at.vm, at.va, at.pg, at.qg)
    expected = np.r_[v.vm, v.angle, v.pg, v.qg], np.r_[v.sf, v.st], v.p_balance, v.q_balance
    for found, wanted in zip(ours, expected, strict=True):
        assert wanted.max() > 0
        np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_bus_angles_are_recovered_from_their_differences_on_every_island(odd):
    grid, flow = odd
    point = subgrid.solution_points(grid, flow)
    point[grid.n_bus + 4] = 9.0  # the branch that is off
    point[grid.n_bus + 13] = 9.0  # the only one to bus 8
    cut = grid.replace(branch_on=grid.branch_on.at[13].set(0), va=np.full(14, 0.5))
    expected = np.where(np.arange(14) == 7, 0, flow.va) + 0.5
    np.testing.assert_allclose(
        jax.jit(as_prediction)(spanning_tree(cut), cut, point).va, expected, atol=1e-12
    )
