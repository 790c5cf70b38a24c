"""Derivatives where limits coincide, equations repeat, or the binding limits change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopf import ac_opf, dc_opf, ipopt_opf, load_grid, terms
from tests.fixtures.linked import chain, constrained

SLOW = pytest.mark.slow
STEP = 1e-2  # p.u.


def output(gen):
    return gen.pg


@pytest.mark.parametrize("solver", [dc_opf, pytest.param(ac_opf, marks=SLOW)])
def test_at_zero_capacity_the_gradient_is_that_of_the_first_megawatt(case5, solver):
    def cost(limits, price):
        pmin, pmax = case5.pmin.at[0].set(limits[0]), case5.pmax.at[0].set(limits[1])
        return solver(case5.replace(pmin=pmin, pmax=pmax, cost_p=case5.cost_p.at[0, 1].set(price))).cost

    limits, prices = np.tile([[0, 0], [-STEP, 0], [0, STEP]], (2, 1)), np.repeat([500.0, 9000.0], 3)
    costs, slopes = jax.vmap(jax.value_and_grad(cost))(limits, prices)
    for at, lowered, raised in (range(3), range(3, 6)):
        one_sided = (costs[at] - costs[lowered]) / STEP, (costs[raised] - costs[at]) / STEP
        np.testing.assert_allclose(slopes[at], one_sided, rtol=2e-3, atol=0.5)
    assert slopes[0, 1] < -100 and slopes[3, 0] > 100


def capped(grid, form, capacity):
    """The first two generators limited to a capacity that is stated in one of three ways."""
    if form == "soft":
        return grid.replace(pmax=grid.pmax.at[:2].set(capacity)), terms.SoftLimits(pg=500.0)
    if form == "each":
        return grid, terms.Constraint("gen", lambda gen, most: 1e3 * (gen.pg - most), capacity, at=[0, 1])
    return grid, terms.Total("gen", output, upper=capacity, at=[0, 1])


@SLOW
@pytest.mark.parametrize("form", ["soft", "each", "sum"])
def test_a_zero_capacity_that_a_term_states_is_worth_its_first_megawatt_too(case5, form):
    def objective(capacity, price, solver=ac_opf):
        priced = case5.replace(cost_p=case5.cost_p.at[:2, 1].set(price + np.array([0, 100])))
        grid, term = capped(priced, form, capacity)
        best = solver(grid, terms=term)
        return best.objective, best

    capacities, prices = np.array([0, STEP, 0, STEP]), np.repeat([500.0, 9000.0], 2)
    (values, batch), slopes = jax.vmap(jax.value_and_grad(objective, has_aux=True))(capacities, prices)
    assert batch.converged.all() and slopes[0] < -100
    np.testing.assert_allclose(slopes[::2], np.diff(values)[::2] / STEP, rtol=2e-3, atol=0.5)
    if form == "sum":
        np.testing.assert_allclose(objective(0.0, 500.0, ipopt_opf)[1].terms[0].price, -slopes[0], rtol=1e-4)


@SLOW
def test_a_battery_of_no_size_is_worth_its_first_megawatt(case5):
    class Battery(terms.Term):
        on = "bus"
        size: float

        def variables(self, bus):
            return {"discharge": terms.Variable(-self.size, self.size)}

        def injection(self, bus):
            return bus.discharge, 0.0

    def solve(size):
        best = dc_opf(case5, terms=Battery(size, at=[3]))
        return best.objective, best.lmp

    slope, lmp = jax.grad(solve, has_aux=True)(0.0)
    np.testing.assert_allclose(slope, -case5.base_mva * lmp[3], rtol=1e-5)


@SLOW
@pytest.mark.parametrize("solver", [ac_opf, dc_opf])
def test_a_repeated_equation_leaves_the_derivatives_as_they_are(case5, solver):
    def results(value):
        fixed = [terms.Total("gen", output, lower=value, upper=value, at=[2, 4])] * 3
        best = solver(case5, terms=fixed, tol=1e-8)
        return jnp.append(best.pg, best.objective / 1e3)

    values = 8.4 + np.array([0, -1e-3, 1e-3])
    found, slopes = jax.vmap(lambda value: jax.jvp(results, (value,), (1.0,)))(values)
    np.testing.assert_allclose(slopes[0], (found[2] - found[1]) / 2e-3, atol=1e-3)
    assert np.abs(slopes[0]).max() > 0.1


@SLOW
def test_kinks_are_where_the_marginal_unit_changes(case5):
    # With no limit on any line, the units run in the order of their costs: 6, 0.4, 1.7 and 5.2 p.u.
    free, steps = case5.replace(rate=np.inf), np.array([6.0, 6.4, 8.1])
    loads = np.r_[steps, steps - 0.02, steps + 0.02, 3.0, 30.0]
    batch = jax.vmap(lambda load: dc_opf(free.replace(pd=load * free.pd / 10), kinks=True))(loads)
    assert batch.converged.tolist() == [True] * 10 + [False]
    assert batch.kink.tolist() == [True] * 3 + [False] * 8


@SLOW
@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_a_derivative_that_blends_two_sides_is_marked(case5, tol):
    # At 2 p.u. the last unit's marginal cost reaches that of the first. They then share new load equally.
    free = case5.replace(rate=np.inf, cost_p=np.column_stack([case5.cost_p[:, :2], np.full(5, 100.0)]))
    offsets = np.outer([-1, 1], np.geomspace(1e-7, 0.3, 24)).ravel()

    def cheapest(load):
        best = dc_opf(free.replace(pd=load * free.pd / 10), tol=tol, kinks=True)
        return best.pg[-1], best.kink

    slopes, kinks = jax.vmap(jax.grad(cheapest, has_aux=True))(2 + offsets)
    errors = np.abs(slopes - np.where(offsets < 0, 1, 0.5))
    assert errors.max() > 0.1 and errors[~kinks].max() < 5e-3
    assert not kinks[errors < 1e-5].any()


@SLOW
def test_a_kink_of_the_ac_model_is_marked_under_a_gradient_too(case14):
    free = ac_opf(case14)
    assert free.kink is None
    flow = np.hypot(free.pf, free.qf)[0]

    def cost(share):
        best = ac_opf(case14.replace(rate=case14.rate.at[0].set(share * flow)), kinks=True)
        return best.cost, best.kink

    slopes, kinks = jax.vmap(jax.grad(cost, has_aux=True))(np.array([0.98, 1.0, 1.02]))
    assert kinks.tolist() == [False, True, False]
    assert slopes[0] < slopes[1] < slopes[2] + 1e-3


@SLOW
def test_equal_costs_are_a_kink_but_a_free_share_of_reactive_power_is_not(case5):
    # The first two units share a bus, and with wide limits they can trade reactive power at no cost.
    wide = case5.replace(qmin=-10.0, qmax=10.0, pmax=case5.pmax.at[:2].set(10.0))

    def solve(ratio):
        cost_p = wide.cost_p.at[1].set(ratio * wide.cost_p[0])
        return ac_opf(wide.replace(cost_p=cost_p), kinks=True)

    batch = jax.vmap(solve)(np.array([0.9, 1.0, 1.1]))
    assert batch.pg[0, 0] < 1e-4 < batch.pg[0, 1] and batch.pg[2, 1] < 1e-4 < batch.pg[2, 0]
    assert batch.kink.tolist() == [False, True, False]


@SLOW
def test_a_free_angle_is_a_kink_only_where_a_linear_constraint_prices_it():
    # A phase shifter on the only branch to buses 3 and 4 turns both at no cost. The row limits va3 - va4.
    grid, row = load_grid(chain(), dc_lines=True).replace(vmin=1.0, vmax=1.0), np.zeros(20)
    row[[2, 3]] = 1, -1

    def solve(most, freedom, skew):
        limited = constrained(grid, (row + skew * np.abs(row))[None], most[None])
        return ac_opf(limited, terms=terms.VariableShifts(-freedom, freedom, at=[1]), tol=1e-9, kinks=True)

    # The row binds with a free shifter, binds with a fixed one, and does not bind.
    scenarios = np.array([0.01, 0.01, 1.0]), np.array([0.1, 0.0, 0.1])
    skews = np.array([-1e-3, 0, 1e-3])
    batch = jax.vmap(jax.vmap(solve, (None, None, 0)), (0, 0, None))(*scenarios, skews)
    assert batch.converged.all()
    one_sided = np.abs(np.diff(batch.cost, 2)[:, 0]) > 1e-3
    assert batch.kink[:, 1].tolist() == one_sided.tolist() == [True, False, False]
