import jax
import numpy as np
import pytest
from pypower.api import case9, ppoption, runpf

import jaxopf
from jaxopf import Prediction, Status, power_flow_at
from jaxopf.scoring import metrics
from jaxopf.stress.violation import violation_of

GUESS = Prediction(np.array([0.7, 1.3, 0.8, 0.2]), np.array([1.03, 1.02, 1.01, 1.08]))


@pytest.fixture(scope="module")
def grid():
    """Generator 2 has a fixed q on a PV bus. The free 3 and the fixed 4 share a PQ bus."""
    case = case9()
    case["gen"], case["gencost"] = case["gen"][[0, 1, 2, 2]], case["gencost"][[0, 1, 2, 2]]
    case["gen"][[1, 3], 3:5] = [[15], [-5]]
    case["bus"][2, 1] = 1
    case["bus"][:, 11] = 1.015
    case["branch"][:, 5] = 70
    return jaxopf.load_grid(case)


@pytest.fixture(scope="module")
def peer():
    """PYPOWER's power flow with the bus types set by hand, and generator 4 as a negative load."""
    case = case9()
    case["bus"], case["gen"] = case["bus"].astype(float), case["gen"].astype(float)
    case["bus"][1, 1], case["gen"][1, 2] = 1, 15
    case["gen"][:, 1], case["gen"][:, 5] = 100 * GUESS.pg[:3], GUESS.vg[:3]
    case["bus"][2, 2:4] = -20, 5
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    pg, qg = np.vstack([solved["gen"][:, 1:3], [20, -5]]).T / 100
    return Prediction(pg, GUESS.vg, solved["bus"][:, 7], np.radians(solved["bus"][:, 8]), qg)


def test_a_generator_holds_its_voltage_if_it_can_vary_its_reactive_power(grid, peer):
    flow = power_flow_at(grid, GUESS)
    for name in ("vm", "va", "pg", "qg"):
        np.testing.assert_allclose(getattr(flow, name), getattr(peer, name), atol=1e-7, err_msg=name)
    assert power_flow_at(grid, GUESS, max_iterations=0).status == Status.ITERATION_LIMIT
    assert power_flow_at(grid, GUESS, tol=10.0).iterations == 0


def test_a_solution_serves_as_a_guess_and_nothing_else_does(grid):
    flow = power_flow_at(grid, GUESS)
    np.testing.assert_allclose(power_flow_at(grid, flow).vm, flow.vm, atol=1e-7)
    for guess, message in [
        (None, "Pass a jaxopf.Prediction"),
        (GUESS.replace(vg=np.ones(9)), "vg has shape"),
    ]:
        with pytest.raises(jaxopf.InputError, match=message):
            power_flow_at(grid, guess)


def test_evaluate_and_worst_case_see_the_same_flow(grid, peer):
    best = jax.tree.map(lambda leaf: leaf[None], power_flow_at(grid, GUESS.replace(vg=np.ones(4))))
    test = jaxopf.Dataset(grid, grid.pd[None], grid.qd[None], best)
    report = jaxopf.evaluate(lambda pd, qd: GUESS, test, redispatch=False)
    expected = metrics.violations(grid, peer)
    assert expected["viol_v"] > 0 and expected["viol_s"] > 0
    for name, value in expected.items():
        np.testing.assert_allclose(report.values[name], value, atol=1e-5, err_msg=name)

    searched, at_peer = (violation_of(g, grid, None)[0] for g in (GUESS, peer))
    assert at_peer > 0.1
    np.testing.assert_allclose(searched, at_peer, atol=1e-6)


@pytest.mark.slow
def test_an_outage_that_strands_a_generator_and_a_shunt_leaves_a_prediction_feasible():
    """The guess even has the stranded generator consume, which must not count as load."""
    grid = jaxopf.load_grid(case9())
    grid, on = grid.replace(bs=grid.bs.at[2].set(0.2)), np.arange(9) != 3
    guess = Prediction(np.array([1, 1.6, -0.1]), np.full(3, 1.04))
    safe = jaxopf.dispatch(lambda pd, qd: guess, grid.pd[None], grid.qd[None], branch_on=on[None], grid=grid)
    assert not safe.exact[0] and np.flatnonzero(safe.dead[0]).tolist() == [2] and safe.pg[0, 2] == 0
    costs = [np.polyval(case9()["gencost"][k, 4:], 100 * safe.pg[0, k]) for k in (0, 1)]
    np.testing.assert_allclose(safe.cost, sum(costs))
