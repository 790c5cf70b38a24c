import dataclasses

import jax
import numpy as np
import pandapower
import pandapower.networks
import pytest
from pypower.api import case9

import jaxopf
from jaxopf import InputError, Prediction, Status, ac_opf, ipopt_opf, ipopt_project, project
from jaxopf.solve.inputs import checked_grid

COST = 5296.6865  # MATPOWER's, for case9
WHOLE = jaxopf.load_grid(case9())
NOT_CONVEX = [1, 0, 0, 3, 0, 0, 50, 900, 100, 1000]


def costless(**changes):
    return jaxopf.load_grid({key: value for key, value in case9().items() if key != "gencost"} | changes)


def refuses(grid, reason):
    with pytest.raises(InputError, match=reason):
        ac_opf(grid)


@pytest.mark.slow
def test_missing_costs_can_be_supplied_also_under_jit_and_vmap():
    grid = costless()
    refuses(grid.replace(pd=1.01 * grid.pd), "no generator costs")
    with pytest.raises(InputError, match="no generator costs"):
        jax.jit(lambda pd: ac_opf(grid.replace(pd=pd)))(grid.pd)
    np.testing.assert_allclose(ipopt_opf(grid.replace(cost_p=WHOLE.cost_p)).cost, COST, rtol=1e-6)
    solve = jax.jit(jax.vmap(lambda level: ac_opf(grid.replace(cost_p=level * WHOLE.cost_p))))
    batch = solve(np.array([1.0, 2, 0]))
    np.testing.assert_allclose(batch.cost[:2], [COST, 2 * COST], rtol=1e-6)
    assert batch.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.FAILED]


@pytest.mark.slow
def test_a_projection_needs_no_costs():
    guess = Prediction(np.array([0.9, 3.5, 0.9]), np.ones(3))
    ours, truth = ipopt_project(costless(), guess), ipopt_project(WHOLE, guess)
    assert ours.converged and ours.cost == 0
    np.testing.assert_allclose(ours.pg, truth.pg, atol=1e-8)
    assert jax.eval_shape(lambda guess: project(costless(), guess), guess).pg.shape == (3,)


def test_what_is_not_modelled_refuses_even_once_the_costs_are_supplied():
    grid = costless(N=np.ones((1, 24)))
    refuses(grid.replace(cost_p=WHOLE.cost_p), "user costs")
    with pytest.raises(InputError, match="user costs"):
        project(grid, Prediction(grid.pg, grid.vg))


def test_each_unusable_cost_must_be_replaced_or_switched_off():
    grid = costless(gencost=np.array([[2, 0, 0, 2, 5, 0, 0, 0, 0, 0], NOT_CONVEX, NOT_CONVEX], float))
    refuses(grid.replace(cost_p=2 * grid.cost_p), "generator 2 .* not convex")
    grid = grid.replace(cost_p=grid.cost_p.at[1, 1].set(100))
    refuses(grid, "generator 3 .* not convex")
    for mended in (grid.replace(gen_on=[1, 1, 0]), grid.replace(lines_p=np.ones((3, 1, 2)))):
        assert checked_grid(mended, opf=True).topology == grid.topology


def test_a_pandapower_cost_is_found_by_its_element():
    net = pandapower.networks.case9()
    pandapower.create_pwl_cost(net, 1, "gen", [[0, 10, 5], [10, 20, 1]], power_type="q", check=False)
    grid = jaxopf.load_grid(net)
    refuses(grid.replace(cost_q=np.array([[0, 1.0], [0, 1], [0, 0]])), "reactive cost of gen 1 ")
    checked_grid(grid.replace(cost_q=np.array([[0, 0], [0, 0], [0, 1.0]])), opf=True)


@pytest.mark.parametrize(
    ("reason", "faults"),
    [
        ("The case has no generator costs. Add a gencost table", {"cost_p": 0}),
        ("The gencost table has 1 rows for 3 generators. Give each one row, or two.", {"cost_p": 0}),
        ("The cost of generator 2 (at bus 2) is piecewise and not convex.", {"cost_p": np.diag([1, 0, 1])}),
        ("No value lies between pmin and pmax of generator 1 (at bus 1). Correct them.", {"pmin": 9}),
        ("The flow limit of branch 1 (bus 1 to 4) is negative. Correct it.", {"rate": -1}),
    ],
)
def test_the_texts_of_version_1_stores_follow_the_arrays(reason, faults):
    grid = WHOLE.replace(topology=dataclasses.replace(WHOLE.topology, no_opf=reason))
    refuses(grid.replace(**faults), reason[:22])
    checked_grid(grid, opf=True)
    jax.eval_shape(lambda grid: checked_grid(grid, opf=True), grid)
