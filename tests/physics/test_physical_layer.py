import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.api import case9, ext2int, makeYbus

import jaxopf
from jaxopf import learn
from jaxopf.io.build import build_grid
from jaxopf.learn.physics_net.voltage_fit import balance
from jaxopf.physics.physical_layer import split_among_generators

layer = jax.jit(learn.physical_layer, static_argnames="flow_limit")
numbers = st.floats(-5, 5, allow_subnormal=False)


def beyond(value, lower, upper):
    return np.maximum(value - upper, 0) + np.maximum(lower - value, 0)


@pytest.fixture(scope="module")
def nine():
    """case9 at random voltages, with PYPOWER's injections and currents there, and the limits by bus."""
    grid, case = jaxopf.load_grid(case9()), ext2int(case9())
    random = np.random.default_rng(0)
    vm, va = random.uniform(0.92, 1.08, 9), random.uniform(-0.15, 0.15, 9)
    v, (y, y_from, y_to) = vm * np.exp(1j * va), makeYbus(100, case["bus"], case["branch"])
    limits = [np.pad(getattr(grid, name), (0, 6)) for name in ("pmin", "pmax", "qmin", "qmax")]
    return grid, vm, va, v * np.conj(y @ v), np.abs([y_from @ v, y_to @ v]), limits


@given(numbers, numbers, st.floats(0, 5))
def test_dre_is_the_difference_of_two_relus(x, lower, width):
    expected = max(x - lower, 0) - max(x - lower - width, 0) + lower
    assert learn.dre(x, lower, lower + width) == pytest.approx(expected, abs=1e-12)


def test_dre_takes_open_limits_and_can_leave_a_closed_one():
    assert learn.dre(3.0, -np.inf, np.inf) == 3
    assert [jax.grad(learn.dre)(x, 0.0, 1.0) for x in (-0.1, 0.0, 1.0, 1.1)] == [0, 1, 1, 0]


@pytest.mark.parametrize("flow_limit", [None, "current"])
def test_the_layer_matches_the_admittance_matrices(nine, flow_limit):
    grid, vm, va, sent, currents, limits = nine
    p, q, broken = layer(grid, vm, va, flow_limit=flow_limit)
    np.testing.assert_allclose(p + 1j * q, sent + grid.pd + 1j * grid.qd, atol=1e-12)
    ends = vm[np.stack([grid.topology.from_bus, grid.topology.to_bus])]
    flow = np.maximum((currents * (1 if flow_limit else ends)).max(0) - grid.rate, 0)
    assert flow.any()
    total = beyond(p, *limits[:2]).sum() + beyond(q, *limits[2:]).sum() + flow.sum()
    np.testing.assert_allclose([*broken.flow, broken.total], [*flow, total], atol=1e-12)


def test_the_loss_adds_its_three_terms_in_float32_too(nine):
    grid, vm, va, *_ = nine
    best = jaxopf.Prediction(grid.pg, grid.vg, grid.vm, grid.va, grid.qg)
    p, q, broken = layer(grid, vm, va)
    errors = vm - grid.vm, va - grid.va, p - np.pad(grid.pg, (0, 6)), q - np.pad(grid.qg, (0, 6))
    single = jax.tree.map(lambda a: np.asarray(a, np.float32), (grid, vm, va, best))
    loss = jax.jit(learn.physics_loss)(*single, 2.0)
    assert loss.dtype == np.float32
    np.testing.assert_allclose(loss, np.abs(errors).sum() + 2 * broken.total, rtol=1e-5)
    with pytest.raises(jaxopf.InputError, match="needs a label with vm"):
        learn.physics_loss(grid, vm, va, jaxopf.Prediction(grid.pg, grid.vg))


def test_the_feasible_set_clips_its_variables_and_judges_the_loads(nine):
    grid, vm, va, sent, currents, limits = nine
    grid = grid.replace(vmin=vm, vmax=vm)
    bounds = [factor * load for load in (grid.pd, grid.qd) for factor in (0.8, 1.2)]
    function = jax.jit(
        lambda grid, box, p, q, vm, va: learn.feasible_set(
            grid, vm, va, p, q, bounds=box, flow_limit="current"
        )
    )
    pd, qd, violation = function(grid, bounds, np.full(9, 9.0), np.full(9, -9.0), np.ones(9), va)
    np.testing.assert_allclose(pd + 1j * qd, limits[1] + 1j * limits[2] - sent, atol=1e-12)
    flow = np.maximum(currents.max(0) - grid.rate, 0)
    assert violation == pytest.approx(np.sum([beyond(pd, *bounds[:2]), beyond(qd, *bounds[2:]), flow]))


def two_islands():
    """Bus 1 has three live generators and a dead one. Bus 3 feeds an island of its own."""
    limits = {"pmin": [0, 1, -1, 1, 0], "pmax": [2, 1, 4, 2, np.inf], "gen_on": [1, 1, 1, 0, 1]}
    return build_grid(
        bus_type=[3, 1, 3, 1], from_bus=[0, 2], to_bus=[1, 3], gen_bus=[0, 0, 0, 0, 2], x=0.1, pd=1, **limits
    )


GRID, split = two_islands(), jax.jit(split_among_generators)


@given(st.floats(-3, 10), numbers)
def test_generators_share_a_bus_and_break_no_limit_that_it_does_not(total, start):
    pg = np.asarray(split(GRID, np.array([total, 0, 2, 0]), GRID.pmin, GRID.pmax, start))
    np.testing.assert_allclose([pg[:3].sum(), pg[3], pg[4]], [total, 0, 2], atol=1e-9)
    assert beyond(pg, GRID.pmin, GRID.pmax)[:3].sum() == pytest.approx(beyond(total, 0, 7), abs=1e-7)


def test_a_lone_generators_output_does_not_depend_on_its_capacity_even_at_zero():
    def output(pmax):
        return split_among_generators(GRID, np.array([0, 0, 2.0, 0]), GRID.pmin, pmax)[4]

    assert not jax.jit(jax.grad(output))(np.array([2, 1, 4, 2, 0.0])).any()


def test_each_island_is_balanced_by_the_generators_that_are_off_their_limits():
    pg = jax.jit(balance)(GRID, np.array([2.5, 1, 1, 1, 1]), np.array([4.0, 1, 0.25, 0.25]))
    np.testing.assert_allclose(pg, [2, 1, 2, 0, 0.5], atol=1e-6)
