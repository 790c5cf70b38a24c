"""Voltage-dependent loads, distributed slack, and sources that share a bus."""

import jax
import jax.numpy as jnp
import numpy as np
import pandapower as pp
import pytest

import jaxopf
from jaxopf import InputError, Prediction, physics, power_flow
from jaxopf.solve.power_flow.solver import power_flow_at


@pytest.fixture
def net():
    """A triangle, with two external grids on one bus, and a controllable sgen beside a gen."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_lines(net, [0, 1, 0], [1, 2, 2], 30, "149-AL1/24-ST1A 110.0")
    for price in (30, 35):
        grid = pp.create_ext_grid(net, 0, vm_pu=1.02, min_p_mw=0, max_p_mw=50)
        pp.create_poly_cost(net, grid, "ext_grid", price)
    pp.create_gen(net, 1, 15, 1.02, min_p_mw=0, max_p_mw=20, min_q_mvar=-4, max_q_mvar=4, controllable=True)
    pp.create_sgen(net, 1, 3, 1, min_p_mw=0, max_p_mw=5, min_q_mvar=-8, max_q_mvar=8, controllable=True)
    pp.create_load(net, 2, 55, 30, const_z_p_percent=40, const_i_p_percent=25, const_i_q_percent=60)
    return net


@pytest.mark.parametrize("gen_on", [True, False])
def test_an_injection_neither_lends_its_range_nor_holds_a_voltage(net, gen_on):
    grid = jaxopf.load_grid(net)
    flow = power_flow(grid.replace(gen_on=[1, 1, gen_on, 1]), q_limits=True)
    net.gen.in_service = gen_on
    pp.runpp(net, enforce_q_lims=True, numba=False, max_iteration=30)
    np.testing.assert_allclose(flow.vm, net.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(flow.qg[2:], [4 * gen_on, 1], atol=1e-6)
    np.testing.assert_allclose(np.c_[flow.pg, flow.qg][:2], net.res_ext_grid, atol=1e-6)


def test_an_optimum_with_zip_loads_has_its_prices_and_follows_from_its_set_points(net):
    grid = jaxopf.load_grid(net)
    best = jaxopf.ipopt_opf(grid)
    flow = power_flow_at(grid, Prediction(best.pg, best.vm[grid.topology.gen_bus]))
    np.testing.assert_allclose(np.r_[flow.vm, flow.va, flow.pg], np.r_[best.vm, best.va, best.pg], atol=1e-5)
    assert np.concatenate(physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg)).max() < 1e-5
    drawn, vm = -(best.pt[1] + best.pt[2]), best.vm[2]
    assert vm < 0.99 and np.isclose(drawn, 55 * (0.35 + 0.25 * vm + 0.4 * vm**2))
    costs = [jaxopf.ipopt_opf(grid.replace(pd=grid.pd.at[2].add(step))).cost for step in (0.1, -0.1)]
    np.testing.assert_allclose(best.lmp[2], (costs[0] - costs[1]) / 0.2, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ac", "dc", "taylor"])
def test_each_models_prices_are_its_costs_slopes_with_zip_loads(net, model):
    grid = jaxopf.load_grid(net)
    around = Prediction(grid.pg, grid.vg, np.array([1.02, 1, 0.85]), np.zeros(3))
    solve = {"ac": jaxopf.ac_opf, "dc": jaxopf.dc_opf, "taylor": lambda g: jaxopf.taylor_opf(g, around)}[
        model
    ]
    best, ahead, behind = (solve(grid.replace(pd=grid.pd.at[2].add(step))) for step in (0, 0.1, -0.1))
    assert best.converged
    np.testing.assert_allclose(best.lmp[2], (ahead.cost - behind.cost) / 0.2, rtol=1e-4)


@pytest.mark.slow
def test_an_optimum_with_two_references_follows_from_its_set_points_whole_or_split(net):
    net.ext_grid.loc[1, ["bus", "va_degree", "vm_pu", "max_p_mw"]] = 2, 5, 1.0, 90
    grid = jaxopf.load_grid(net)

    def optimum_and_flow(on):
        best = jaxopf.ac_opf(cut := grid.replace(branch_on=on))
        return best, power_flow_at(cut, Prediction(best.pg, best.vm[grid.topology.gen_bus]))

    best, flow = jax.jit(jax.vmap(optimum_and_flow))(np.array([[1.0, 1, 1], [1, 0, 0]]))
    assert best.converged.all() and best.va[0, 2] < 0
    np.testing.assert_allclose(np.c_[flow.va, flow.pg], np.c_[best.va, best.pg], atol=1e-5)


def test_the_linear_equations_follow_zip_loads(net):
    grid = jaxopf.load_grid(net)
    vm, va = jnp.array([1.02, 1, 0.9]), jnp.array([0, -0.02, -0.05])
    exact = jax.jacfwd(lambda x: jnp.concatenate(physics.bus_injections(grid, x[3:], x[:3])))(jnp.r_[va, vm])
    np.testing.assert_allclose(physics.injection_jacobian(grid, vm, va).todense(), exact, atol=1e-9)
    tangent = 55 * (0.25 * -0.1 + 0.4 * (0.81 - 1)) + 0.05 * 55 * (0.25 + 2 * 0.4 * 0.9)
    assert physics.linearize(grid, vm, va).shunts(vm + 0.05)[0][2] == pytest.approx(tangent)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_derivatives_by_zip_shares_and_slack_weights(net, differences, jacobian):
    grid, x = jaxopf.load_grid(net), np.array([1.0, 1.0, 2.0])

    @jax.jit
    def outputs(x):
        weights = grid.slack_weight.at[2].set(x[2])
        changed = grid.replace(pd=x[0] * grid.pd, zip_p=x[1] * grid.zip_p, slack_weight=weights)
        flow = power_flow(changed, distributed_slack=True, tol=1e-10)
        return jnp.r_[flow.pg, flow.vm[2]]

    pg = outputs(x)
    assert pg[0] > 5 and np.isclose(pg[2] - 15, 2 * pg[0])
    np.testing.assert_allclose(jax.jit(jacobian(outputs))(x), differences(outputs, x, 1e-3), atol=1e-5)


def test_what_zip_loads_cannot_be_is_said(net):
    grid = jaxopf.load_grid(net)
    with pytest.raises(InputError, match="two shares"):
        grid.replace(zip_p=0.3)
    pp.create_load(net, 2, 5)
    with pytest.warns(jaxopf.InputWarning, match="bus 2 depends on voltage by the plain mean"):
        jaxopf.load_grid(net)
    net.load["controllable"] = True
    with pytest.raises(InputError, match="load 0 is controllable and depends on voltage"):
        jaxopf.load_grid(net)
