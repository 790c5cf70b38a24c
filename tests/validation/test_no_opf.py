import dataclasses
import re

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
LINEAR = [2, 0, 0, 2, 5, 0, 0, 0, 0, 0]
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
    grid = costless(gencost=np.array([LINEAR, NOT_CONVEX, NOT_CONVEX], float))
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


def changed(table, index, value):
    case = case9()
    case[table] = case[table].astype(float)
    case[table][index] = value
    return case[table]


def kinds(grid):
    reasons = grid.topology.no_opf_reasons
    assert grid.topology.no_opf == "\n".join(reason.message for reason in reasons)
    return [(reason.kind, reason.gen) for reason in reasons]


@pytest.mark.parametrize(
    ("changes", "kind", "gen", "repair"),
    [
        ({"gencost": ()}, "all_costs", None, {"cost_p": 1}),
        ({"gencost": [LINEAR]}, "all_costs", None, {"cost_p": 1}),
        ({"gencost": [LINEAR, NOT_CONVEX, LINEAR]}, "cost_p", 1, {"cost_p": 1}),
        ({"gencost": [*[LINEAR] * 5, NOT_CONVEX]}, "cost_q", 2, {"cost_q": 1}),
        ({"gen": changed("gen", (0, 9), 900)}, "limits", None, {"pmin": 0}),
        ({"branch": changed("branch", (0, 5), -1)}, "limits", None, {"rate": 1}),
    ],
)
def test_a_matpower_reason_follows_the_arrays(changes, kind, gen, repair):
    grid = jaxopf.load_grid(case9() | changes)
    assert kinds(grid) == [(kind, gen)]
    refuses(grid, re.escape(grid.topology.no_opf))
    checked_grid(grid.replace(**repair), opf=True)
    jax.eval_shape(lambda grid: checked_grid(grid, opf=True), grid)


@pytest.mark.parametrize(
    "changes",
    [
        {"N": np.ones((1, 24))},
        {"A": np.ones((1, 25))},
        {"A": np.full((1, 24), np.nan)},
        {"gen": changed("gen", (1, [8, 9]), [0, -50])},
        {"gen": changed("gen", (1, [11, 13]), [100, np.nan])},
    ],
)
def test_what_a_matpower_case_has_beyond_the_model_is_unsupported(changes):
    grid = jaxopf.load_grid(case9() | changes)
    assert kinds(grid) == [("unsupported", None)]
    with pytest.raises(InputError, match=re.escape(grid.topology.no_opf)):
        jax.eval_shape(lambda grid: checked_grid(grid, opf=True), grid)


def test_a_pandapower_net_gives_each_kind_of_record():
    net = pandapower.networks.case9()
    for element, power in ((0, "p"), (1, "q")):
        points = [[0, 10, 5], [10, 20, 1]]
        pandapower.create_pwl_cost(net, element, "gen", points, power_type=power, check=False)
    net.gen["reactive_capability_curve"] = [True, False]
    net.gen.loc[0, "min_p_mw"] = 900
    expected = [("cost_p", 1), ("cost_q", 2), ("unsupported", None), ("limits", None)]
    assert kinds(jaxopf.load_grid(net)) == expected


def test_the_lines_of_no_opf_decide_which_reasons_count():
    grid = costless()

    def with_text(text):
        return grid.replace(topology=dataclasses.replace(grid.topology, no_opf=text))

    checked_grid(with_text(""), opf=True)
    unrecorded = "The case has no generator costs, by a line without a record."
    refuses(with_text(unrecorded).replace(cost_p=WHOLE.cost_p), unrecorded)
