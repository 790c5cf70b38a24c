"""`completion` where capacities and prices vary, or the OPF has terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import jaxopf
from jaxopf.learn.batched import predict_all
from jaxopf.learn.completion import economic
from tests.fixtures.stored import dataset
from tests.fixtures.weather import VARY, WIND
from tests.learn.completion.test_correction import problem

BRIEFLY = {"key": 0, "hidden": (32,), "label_steps": 400, "flow_steps": 0}


@pytest.mark.parametrize("seed", range(3))
def test_the_economic_step_converges_to_the_optimum_with_a_kink_and_soft_limits(seed):
    basis, project, lower, upper, target = problem(seed)
    random = np.random.default_rng(seed)
    slope, curvature, kink = 3 * random.normal(size=12), random.random(12), random.normal(size=12)
    soft, price, weight = np.arange(12) < 6, 0.5, 0.1
    lines = np.tile([0.0, 1.0], (12, 1)), np.stack([kink, np.full(12, 1e9)], 1)
    costs = economic.Costs(*map(jnp.asarray, (slope, curvature, *lines, np.where(soft, price, np.inf))))
    step, plan = economic.economic_step(project, costs, 1.0, weight, target, (lower, upper), 0 * lower, 3000)

    # The peer's variables are the step's coordinates, its part beyond the kink, and its excess.
    def cost(x):
        d, (beyond, excess) = basis @ x[:5], x[5:].reshape(2, 12)
        return np.sum(
            slope * d + curvature * d**2 / 2 + weight * (d - target) ** 2 / 2 + beyond + price * excess
        )

    one, none = np.eye(12), np.zeros((12, 12))
    rows = [
        LinearConstraint(np.hstack([basis, -one, none]), ub=kink),
        LinearConstraint(np.hstack([basis, none, -one * soft]), ub=upper),
        LinearConstraint(np.hstack([basis, none, one * soft]), lb=lower),
    ]
    best = minimize(
        cost, np.zeros(29), constraints=rows, bounds=[(None, None)] * 5 + [(0, None)] * 24, tol=1e-12
    )
    expected = basis @ best.x[:5]
    np.testing.assert_allclose(step, expected, atol=1e-4)
    assert plan.waived.tolist() == (np.abs(np.clip(expected, lower, upper) - expected) > 1e-5).tolist()


def labelled(terms=()):
    """The wind farm has no capacity in the base case. With too little wind the load cannot be served."""
    grid = dataset().grid
    drawn = jaxopf.sample_scenarios(grid, 256, key=1, vary=VARY)
    data = jaxopf.label(grid.replace(pmax=grid.pmax.at[WIND].set(0)), **drawn, terms=terms, solver="jax")
    return data[32:], data[:32]


def test_it_follows_the_wind_and_the_prices():
    train, test = labelled()
    guess = predict_all(jaxopf.fit("completion", train, **BRIEFLY), test.scenarios)
    assert guess.feasible.all() and np.ptp(guess.pg[:, WIND]) > 2
    gap = guess.flow.cost / test.solution.cost - 1
    assert gap.min() > -1e-5 and gap.mean() < 2e-3


@pytest.mark.slow
def test_a_graph_network_learns_to_shed_load_and_has_derivatives(tmp_path):
    train, test = labelled([jaxopf.terms.LoadShedding(200.0)])
    settings = BRIEFLY | {"network": "graph", "flow_steps": 16, "harden": 0.25}
    jaxopf.fit("completion", train, **settings).save(tmp_path / "model.h5")
    proxy = jaxopf.load_proxy(tmp_path / "model.h5")
    safe, best = jaxopf.dispatch(proxy, **test.scenarios, outside="keep"), test.solution
    assert safe.exact.sum() <= 1 and (best.pd_shed.sum(1) > 0.1).sum() >= 2
    np.testing.assert_allclose(safe.pd_shed.sum(1), best.pd_shed.sum(1), atol=0.02)
    assert np.abs(safe.objective / best.objective - 1).mean() < 2e-3

    def objective(more, scenario):
        return proxy(**scenario | {"pmax": scenario["pmax"].at[WIND].add(more)}).flow.objective

    # More wind is worth the multiplier of its limit.
    worth = -jax.jit(jax.vmap(jax.grad(objective), (None, 0)))(0.0, test.scenarios) / test.grid.base_mva
    assert (
        np.isclose(worth, np.maximum(best.mu_pg[:, WIND], 0) / test.grid.base_mva, rtol=0.1, atol=1).mean()
        > 0.8
    )
