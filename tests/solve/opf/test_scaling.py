"""No answer depends on the units of a term, and multipliers come back in those units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopf import ac_opf, ipopt_opf, terms

SLOW = pytest.mark.slow
EMISSIONS = np.array([0.4, 0.4, 0.5, 0.3, 1.0])
UNITS = np.array([1.0, 1e-8, 1e-4, 1e4, 1e8])


class Reserve(terms.Term):
    """Spinning reserve in some unit, at a quadratic cost, under a limit that is stated in another."""

    on = "gen"
    unit: float
    unit_of_limit: float

    def variables(self, gen):
        return {"reserve": terms.Variable(0.0, 1.5 * self.unit)}

    def cost(self, gen):
        return 50 * (gen.reserve / self.unit) ** 2

    def limits(self, gen):
        return self.unit_of_limit * (gen.pg + gen.reserve / self.unit - 0.9 * gen.pmax)

    def summand(self, gen):
        return gen.reserve

    def total_limits(self, grid):
        return 2.0 * self.unit, None


def emitted(gen, rate):
    return rate * gen.pg


def overload(line, unit):
    return unit * (line.pf**2 - 1.7**2)


def stated(unit):
    return (
        terms.Total("gen", emitted, unit * EMISSIONS, upper=unit * 6.6),
        terms.Total("gen", emitted, unit * EMISSIONS, upper=unit * 100),  # which does not bind
        terms.Constraint("branch", overload, unit, at=[0]),
        Reserve(unit, 1 / unit),
    )


def in_plain_units(best, unit):
    cap, loose, line, reserve = best.terms
    primal = best.objective, best.pg, cap.total / unit, reserve.variables["reserve"] / unit
    return primal, (
        cap.price * unit,
        loose.price * unit,
        line.mu[0] * unit,
        reserve.price * unit,
        reserve.mu[0] / unit,
    )


def assert_same(found, expected):
    for ours, theirs, atol in zip(found, expected, (1e-4, 0.05), strict=True):
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5 if atol < 1e-3 else 1e-3, atol=atol)


def test_ipopt_does_not_depend_on_units(case5):
    found = [ipopt_opf(case5, terms=stated(unit)) for unit in UNITS]
    assert all(best.converged for best in found)
    assert found[0].terms[0].price > 1 and found[0].terms[2].mu[0] > 1 and found[0].terms[3].price < -1
    for best, unit in zip(found, UNITS, strict=True):
        assert_same(in_plain_units(best, unit), in_plain_units(found[0], 1))


@SLOW
def test_the_jax_solver_its_warm_start_and_its_gradient_do_not_depend_on_units(case5):
    def solve(level, unit, start):
        best = ac_opf(case5.replace(pd=level * case5.pd), start, terms=stated(unit))
        return best.objective, best

    def both(unit):
        slope, cold = jax.grad(solve, has_aux=True)(1.0, unit, None)
        return slope, cold, solve(1.0, unit, cold)[1]

    slopes, *batches = jax.vmap(both)(UNITS)
    peer = ipopt_opf(case5, terms=stated(1.0))
    np.testing.assert_allclose(slopes, case5.base_mva * peer.lmp @ case5.pd, rtol=1e-4)
    for batch in batches:
        assert batch.converged.all() and np.ptp(batch.iterations) <= 3
        for k, unit in enumerate(UNITS):
            best = jax.tree.map(lambda leaf, k=k: leaf[k], batch)
            assert_same(in_plain_units(best, unit), in_plain_units(peer, 1))


@SLOW
def test_a_constraint_that_is_far_flatter_at_the_answer_than_at_the_start_still_holds(case5):
    steep = terms.Constraint("gen", lambda gen: jnp.exp(-8 * (gen.pg - 1.9)) - 1, at=[3])
    for solver in (ac_opf, ipopt_opf):
        best = solver(case5, terms=steep)
        assert best.converged
        np.testing.assert_allclose(best.pg[3], 1.9, atol=1e-5)


@SLOW
def test_a_far_limit_of_a_tap_does_not_move_its_start(case14):
    lowest = np.array([0.8, 0.0, -np.inf])
    batch = jax.vmap(lambda low: ac_opf(case14, terms=terms.VariableTaps(low, 1.1, at=[7, 8, 9])))(lowest)
    assert batch.converged.all() and np.ptp(batch.iterations) <= 2
    np.testing.assert_allclose(batch.cost, batch.cost[0], rtol=1e-6)


@SLOW
def test_constraints_on_what_cannot_move_do_not_depend_on_units(case5):
    def solve(unit, most):
        limit = terms.Constraint("gen", lambda gen, unit: unit * (gen.pg - 0.401), unit, at=[0])
        total = terms.Total("gen", emitted, unit, upper=unit * most, at=[0])
        return ac_opf(case5.replace(pmin=case5.pmin.at[0].set(0.4)), terms=(limit, total))

    batch = jax.vmap(solve)(np.tile(UNITS, 2), np.repeat([0.401, 0.39], len(UNITS)))
    assert batch.converged.tolist() == [True] * len(UNITS) + [False] * len(UNITS)
    np.testing.assert_allclose(batch.cost[: len(UNITS)], 17551.89, rtol=1e-6)
