"""Reversible reactive limits, against PYPOWER's power flow for every choice of PV and PQ buses."""

import itertools

import jax
import numpy as np
import pytest
from pypower.api import ppoption, runpf

import jaxopf
from jaxopf import power_flow


def ring(vg):
    """Generators at buses 2 and 3 are close together, so unequal set-points drive both to a limit."""
    loads = [(3, 0, 0), (2, 0, 0), (2, 30, 10), (1, 50, 15)]
    gens = [(1, 0, 300, -300, 1), (2, 25, 15, -10, vg[0]), (3, 15, 45, -25, vg[1])]
    lines = [(1, 2, 0.3), (2, 3, 0.02), (3, 4, 0.1), (4, 1, 0.2)]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[i, *load, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for i, load in enumerate(loads, 1)]),
        "gen": np.array([[b, p, 0, *rest, 100, 1, 300] + [0.0] * 12 for b, p, *rest in gens]),
        "branch": np.array([[a, b, x / 10, x, 0, 0, 0, 0, 0, 0, 1, -360, 360] for a, b, x in lines]),
    }


def consistent_voltages(vg):
    """Those of the one choice in which each generator regulates, or is at the limit that keeps it from it."""
    found = []
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=2)):
        case = ring(vg)
        qmax, qmin = case["gen"][1:, 3:5].T
        case["bus"][1:3, 1], case["gen"][1:, 2] = np.where(sides, 1, 2), np.where(sides > 0, qmax, qmin)
        solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        q, vm = solved["gen"][1:, 2], solved["bus"][:, 7]
        if np.where(sides, sides * (vm[1:3] - vg) < 0, (qmin < q) & (q < qmax)).all():
            found.append(vm)
    (only,) = found
    return only


SET_POINTS = np.array([[1.03, 1], [1, 1.02], [1, 1], [1.1, 1.08], [0.92, 0.93]])
GRID = jaxopf.load_grid(ring(SET_POINTS[0]))


def reversible(vg, **options):
    return power_flow(GRID.replace(vg=GRID.vg.at[1:].set(vg)), q_limits="reversible", **options)


def test_each_sample_of_a_batch_reaches_the_consistent_choice():
    flows = jax.jit(jax.vmap(reversible))(SET_POINTS)
    assert flows.converged.all()
    np.testing.assert_allclose(flows.vm, [consistent_voltages(vg) for vg in SET_POINTS], atol=1e-7)


@pytest.mark.slow
def test_true_releases_no_bus():
    np.testing.assert_allclose(power_flow(GRID, q_limits=True).qg[1:], [0.15, -0.25], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"distributed_slack": True, "drop_islands": True}], ids=str)
def test_a_released_bus_has_its_set_points_derivative(options, differences):
    slopes = jax.jit(jax.jacrev(lambda vg: reversible(vg, **options).vm))(SET_POINTS[0])
    np.testing.assert_allclose(slopes, differences(consistent_voltages, SET_POINTS[0], 1e-3), atol=1e-4)


def test_switching_ends_where_no_choice_is_consistent(capsys):
    """Behind series capacitors, more reactive power lowers the voltage. So bus 2 is always released."""
    grid = GRID.replace(x=-GRID.x, gen_on=[1, 1, 0], vg=[1, 1.1, 1])
    flow = jax.block_until_ready(power_flow(grid, q_limits="reversible", verbose=True))
    jax.effects_barrier()
    assert flow.converged and np.isclose(flow.qg[1], -0.1) and flow.vm[1] < 1.1

    _, *rows, verdict = capsys.readouterr().out.splitlines()
    iteration, mismatch, limited = np.array([row.split() for row in rows], float).T
    assert iteration.tolist() == list(range(flow.iterations + 1)) and verdict.endswith("solved")
    assert np.isclose(mismatch[-1], flow.primal_residual, rtol=0.01, atol=0) and mismatch[0] > 0.1
    assert (np.diff(limited) < 0).sum() == 3


@pytest.mark.parametrize("value", ["reverse", "True", 2, [True], np.ones(2)], ids=repr)
def test_another_value_is_refused(value):
    with pytest.raises(jaxopf.InputError, match='Use False, True or "reversible"'):
        power_flow(GRID, q_limits=value)
