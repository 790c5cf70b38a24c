"""An OPF on what outages leave energized."""

import numpy as np
import pytest

from jaxopf import Status, ac_opf, ipopt_opf, terms

SOLVERS = pytest.mark.parametrize("solver", [ac_opf, ipopt_opf])


def without(grid, *pairs):
    """The grid with the branches between these pairs of buses out."""
    ends = np.sort(grid.bus_id[np.stack([grid.topology.from_bus, grid.topology.to_bus], 1)])
    return grid.replace(branch_on=[tuple(pair) not in pairs for pair in ends.tolist()])


def stranded(case14):
    """Buses 12 and 13 cut off, with a charged line between them."""
    return without(case14, (6, 12), (6, 13), (13, 14)).replace(b_fr=case14.b_fr + 0.002)


@SOLVERS
def test_a_dead_island_of_two_buses_takes_no_part(case14, solver):
    dead = np.isin(case14.bus_id, [12, 13])
    loaded = stranded(case14)
    assert solver(loaded).status == Status.INFEASIBLE

    grid = loaded.replace(pd=~dead * loaded.pd, qd=~dead * loaded.qd)
    best = solver(grid)
    assert best.converged and (best.dead == dead).all()
    inside = dead[grid.topology.from_bus]
    assert inside.any() and not np.any([flow[inside] for flow in (best.pf, best.qf, best.pt, best.qt)])
    wrecked = grid.replace(
        vmin=np.where(dead, 2, grid.vmin), bs=grid.bs + dead, rate=np.where(inside, 0, grid.rate)
    )
    np.testing.assert_allclose(solver(wrecked).cost, best.cost, rtol=1e-9)


@SOLVERS
def test_a_stranded_generator_makes_and_costs_nothing(case14, solver):
    grid = without(case14, (7, 8))
    off = solver(grid.replace(gen_on=[1, 1, 1, 1, 0]))
    dear = grid.replace(
        pmin=grid.pmin.at[4].set(0.5), pmax=grid.pmax.at[4].set(1), cost_p=grid.cost_p.at[4].set(1e9)
    )
    best = solver(dear)
    assert best.converged and best.pg[4] == 0 and best.dead[7]
    np.testing.assert_allclose(best.cost, off.cost, rtol=1e-9)


@SOLVERS
def test_an_island_without_its_reference_holds_the_angle_of_its_first_generator(case14, solver):
    grid = without(case14, (1, 2), (1, 5)).replace(pmax=4.0, qmin=-2.0, qmax=2.0, va=np.linspace(0, 0.13, 14))
    best = solver(grid)
    assert best.converged and not best.dead.any()
    np.testing.assert_array_equal(best.va[:2], grid.va[:2])


@pytest.mark.slow
def test_a_dead_island_sheds_all_its_load(case14):
    best = ac_opf(stranded(case14), terms=terms.LoadShedding(1000.0))
    assert best.converged
    np.testing.assert_allclose(best.pd_shed, best.dead * case14.pd, atol=1e-7)
