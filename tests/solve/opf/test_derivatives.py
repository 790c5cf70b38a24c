import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf import Prediction, ac_opf, ipopt_opf, project, taylor_opf

BATCH = 1 + np.random.default_rng(0).uniform(-0.02, 0.02, (2, 5))


@pytest.fixture(scope="module")
def outputs(case5):
    """Dispatch, a voltage, a price and the cost, from load, cost, rating, reactance and a voltage limit."""
    # Quadratic costs, or dispatch would not respond to cost at all.
    cost_p = case5.cost_p.at[:, 2].set(100.0)

    def outputs(x, solver=ac_opf):
        changes = {"pd": case5.pd, "rate": case5.rate, "x": case5.x, "vmax": case5.vmax}
        scaled = {name: x[k] * value for k, (name, value) in enumerate(changes.items())}
        best = solver(case5.replace(cost_p=cost_p.at[2].multiply(x[4]), **scaled))
        return jnp.concatenate([best.pg, best.vm[:1], best.lmp[3:4] / 100, best.cost[None] / 1e4])

    return outputs


@pytest.fixture(scope="module")
def expected(outputs, differences):
    """Differences of Ipopt's answers, so that nothing of the solver under test is in them."""

    def truth(x):
        return outputs(x, lambda grid: ipopt_opf(grid, options={"tol": 1e-10}))

    expected = np.stack([differences(truth, x, 1e-4) for x in BATCH])
    assert (np.abs(expected[:, :5]).max(1) > 1e-3).all()
    return expected


@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_jacobians_under_vmap_with_an_infeasible_sample(outputs, expected, jacobian):
    found = jax.jit(jax.vmap(jacobian(outputs)))(np.vstack([BATCH, [5, 1, 1, 1, 1]]))
    np.testing.assert_allclose(found[:2], expected, rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal(found[2], 0)


def test_the_gradient_of_cost_is_the_multipliers(case5):
    def cost(grid):
        best = ac_opf(grid)
        return best.cost, best

    gradient, best = jax.jit(jax.grad(cost, has_aux=True))(case5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    np.testing.assert_allclose(gradient.pd / case5.base_mva, best.lmp, rtol=1e-5)
    np.testing.assert_allclose(gradient.qd / case5.base_mva, best.lmq, atol=1e-4)
    np.testing.assert_allclose(gradient.rate, -best.mu_sf - best.mu_st, rtol=1e-5, atol=1e-2)
    np.testing.assert_allclose(gradient.pmin + gradient.pmax, -best.mu_pg, rtol=1e-5, atol=1e-2)
    np.testing.assert_allclose(gradient.cost_p[:, 1], best.pg, atol=1e-5)


@pytest.mark.parametrize("solver", [project, pytest.param(taylor_opf, marks=pytest.mark.slow)])
def test_derivatives_by_a_target_or_an_operating_point(case5, solver):
    best = ipopt_opf(case5)

    def outcome(x):
        point = Prediction(x * best.pg, case5.vg, best.vm, x * best.va, best.qg)
        return solver(case5, point, tol=1e-9).pg

    slope = jax.jit(lambda x: jax.jvp(outcome, (x,), (1.0,)))
    expected = (slope(0.9001)[0] - slope(0.8999)[0]) / 2e-4
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(slope(0.9)[1], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power_flow", "ac_opf", "with terms"])
def test_second_derivatives_are_the_differences_of_the_first(case5, differences, name):
    grid = case5.replace(cost_p=case5.cost_p.at[:, 2].set(100.0))

    def value(x):
        scenario = grid.replace(pd=x[0] * grid.pd, x=x[1] * grid.x)
        if name == "power_flow":
            return jaxopf.power_flow(scenario, tol=1e-12).pg.sum()
        soft = jaxopf.terms.SoftLimits(rate=5 * x[1]) if name == "with terms" else ()
        best = ac_opf(scenario, terms=soft, tol=1e-9)
        return best.objective / 1e4 + best.pg[2]

    both = jax.jit(jax.jacfwd(lambda x: (jax.grad(value)(x),) * 2, has_aux=True))
    expected = differences(lambda x: both(x)[1], np.ones(2), 1e-4)
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(both(np.ones(2))[0], expected, rtol=1e-3)
