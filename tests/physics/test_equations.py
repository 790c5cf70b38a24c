import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.api import case14, dSbr_dV, dSbus_dV, ext2int, makeYbus, totcost

import jaxopf
from jaxopf import physics
from jaxopf.physics.equations import magnitude
from jaxopf.physics.trig import sincos
from tests.fixtures.linked import constrained


@pytest.fixture(scope="module")
def case():
    case = case14()
    case["branch"][7, 9] = 5  # a phase shift on a transformer with a tap
    case["branch"][:, 5] = 60
    case["bus"][3, 4] = 7
    return case


@pytest.fixture(scope="module")
def grid(case):
    return jaxopf.load_grid(case)


def voltages(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.9, 1.1, 14), rng.uniform(-0.5, 0.5, 14)


@given(seed=st.integers(0, 2**16))
def test_flows_injections_and_jacobians_match_pypower(case, grid, seed):
    inside = ext2int(case)
    y_bus, y_from, y_to = makeYbus(100, inside["bus"], inside["branch"])
    vm, va = voltages(seed)
    v = vm * np.exp(1j * va)
    from_va, from_vm, to_va, to_vm, s_from, s_to = dSbr_dV(inside["branch"], y_from, y_to, v)

    def real_rows(*pairs):
        blocks = [np.hstack([by_va.toarray(), by_vm.toarray()]) for by_va, by_vm in pairs]
        return np.vstack([part for block in blocks for part in (block.real, block.imag)])

    flows, (p, q) = physics.branch_flows(grid, vm, va), physics.bus_injections(grid, vm, va)
    np.testing.assert_allclose(flows, [s_from.real, s_from.imag, s_to.real, s_to.imag], atol=1e-12)
    np.testing.assert_allclose(p + 1j * q, v * (y_bus @ v).conj(), atol=1e-12)
    expected = real_rows((from_va, from_vm), (to_va, to_vm))
    np.testing.assert_allclose(physics.flow_jacobian(grid, vm, va).todense(), expected, atol=1e-12)
    expected = real_rows(dSbus_dV(y_bus, v)[::-1])
    np.testing.assert_allclose(physics.injection_jacobian(grid, vm, va).todense(), expected, atol=1e-12)


def test_cost_matches_pypower_and_skips_generators_that_are_off(case, grid):
    each = totcost(case["gencost"], case["gen"][:, 1])
    np.testing.assert_allclose(physics.cost(grid, grid.pg), each.sum())
    np.testing.assert_allclose(physics.cost(grid.replace(gen_on=[0, 1, 1, 1, 1]), grid.pg), each[1:].sum())


def test_violations_measure_the_distance_to_each_limit(grid):
    vm, va = voltages(0)
    pg, qg = grid.pmax + 0.25, grid.qmin - 0.5
    broken = physics.violations(grid.replace(angmin=-0.1, angmax=0.2), vm, va, pg, qg)
    flows, delta = physics.branch_flows(grid, vm, va), va[grid.topology.from_bus] - va[grid.topology.to_bus]
    np.testing.assert_allclose(broken.pg, 0.25)
    np.testing.assert_allclose(broken.qg, 0.5)
    np.testing.assert_allclose(broken.vm, np.abs(vm - vm.clip(0.94, 1.06)), atol=1e-15)
    np.testing.assert_allclose(broken.st, np.maximum(np.hypot(flows.pt, flows.qt) - 0.6, 0), atol=1e-12)
    np.testing.assert_allclose(broken.angle, np.abs(delta - delta.clip(-0.1, 0.2)), atol=1e-15)
    sent = physics.bus_injections(grid, vm, va)[0]
    np.testing.assert_allclose(
        broken.p_balance, abs(np.bincount(grid.topology.gen_bus, pg, 14) - grid.pd - sent)
    )


def test_gradients_are_finite_at_zero_flow(grid):
    def total(grid, vm, va):
        return sum(part.sum() for part in physics.violations(grid, vm, va, grid.pg, grid.qg))

    idle = grid.replace(b_fr=0, b_to=0, tap=1, shift=0, branch_on=np.arange(20) > 0)
    assert not np.any(physics.branch_flows(idle, np.ones(14), np.zeros(14)))
    gradients = jax.jit(jax.grad(total, (0, 1, 2)))(idle, jnp.ones(14), jnp.zeros(14))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_float32_stays_float32(grid):
    args = grid, *voltages(1), grid.pg, grid.qg
    single = physics.violations(*jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), args))
    for rough, exact in zip(single, physics.violations(*args), strict=True):
        assert rough.dtype == jnp.float32
        np.testing.assert_allclose(rough, exact, atol=1e-4)


def test_a_batch_without_vmap_is_refused(grid):
    with pytest.raises(jaxopf.InputError, match=r"vm has shape \(3, 14\).*vmap"):
        physics.branch_flows(grid, np.ones((3, 14)), np.zeros((3, 14)))


def test_sincos_matches_the_c_library():
    angle = np.concatenate([np.linspace(-10, 10, 10001), np.pi * np.arange(-4, 5) / 2])
    np.testing.assert_allclose(jax.jit(sincos)(angle), [np.sin(angle), np.cos(angle)], rtol=0, atol=2e-15)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3])
def test_a_linear_constraint_is_broken_by_as_much_in_any_units(unit):
    # 2 pg0 + 50 pg1 <= 1, where the second generator is off: pg0 = 0.8 is 0.3 p.u. too much.
    grid = jaxopf.load_grid("pglib_opf_case5_pjm").replace(gen_on=[1, 0, 1, 1, 1], pmax=np.full(5, 9.0))
    row = unit * np.pad([[2.0, 50.0]], ((0, 0), (10, 8)))
    broken = jaxopf.physics.violations(
        constrained(grid, row, [unit]), grid.vm, grid.va, np.full(5, 0.8), grid.qg
    )
    np.testing.assert_allclose(broken.pg, [0.3, 0, 0, 0, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_flow_of_zero_stays_near_zero_if_the_compiler_rounds_it_in_two_ways(dtype, monkeypatch):
    zero = jnp.zeros(2, dtype)
    assert not jax.hessian(lambda flow: magnitude(*flow))(zero).any()
    # On case500, XLA found such a flow zero under the root, and nonzero in the choice around it.
    roots = []
    monkeypatch.setattr(jnp, "sqrt", lambda square: roots.append(square**0.5) or roots[-1])
    assert magnitude(*zero) == 0 and roots[0] < 1e-9
