"""An OPF's answer against the library's own violations and power flows."""

import jax
import numpy as np

import jaxopf
from jaxopf.grid import PQ, PV, REFERENCE
from tests.random_problems.cases import Case, assert_near
from tests.random_problems.problem import Problem
from tests.random_problems.structures import special_gens
from tests.random_problems.tolerances import FEASIBLE, STATE
from tests.random_problems.variants import linear_units, with_linear_rows_times

_SOFTENED = {"vm": ("vmin", "vmax"), "pg": ("pmin", "pmax"), "qg": ("qmin", "qmax")}
_SOFTENED |= {"angle": ("angmin", "angmax"), "rate": (None, "rate")}


def _without_terms(case: Case) -> Problem:
    """The plain grid in which the answer is feasible, with its terms' choices as loads, limits and shunts."""
    problem = with_linear_rows_times(case.problem, 1 / linear_units(case.problem))
    n, point, vm = dict(problem.numbers), case.point, case.answer.vm
    n |= {name: point[name] for name in ("tap", "shift", "bs") if point[name] is not None}
    n |= {name: n[name] * (1 - point.get("shed", 0)) for name in ("pd", "qd")}
    if "output" in point:  # at these voltages, a shunt injects the same
        q_per_p = np.zeros(len(vm))
        q_per_p[problem.structure.rows("fuel_cell")] = n["fuel_cell.q_per_p"]
        admittance = point["output"] / np.where(case.answer.dead, 1, vm**2)
        n |= {"gs": n["gs"] - admittance, "bs": n["bs"] + q_per_p * admittance}
    for limit, (lower, upper) in _SOFTENED.items():
        excess = point.get(f"{limit}_excess", 0)
        n |= {upper: n[upper] + excess} | ({lower: n[lower] - excess} if lower else {})
    return problem.changed(n)


def _energizes_the_same(one: Problem, other: Problem) -> bool:
    """Shedding a whole load or passing a limit of zero may change what counts as a load or a source."""
    return np.array_equal(one.live.bus, other.live.bus)


def _in_each_island(problem: Problem, gens: np.ndarray) -> bool:
    """Whether each energized island has one of these generators."""
    live = problem.live
    return np.isin(live.island[live.bus], live.island[problem.structure.topology.gen_bus[gens]]).all()


def violations_are_zero(case: Case) -> str:
    """All but the load of a dead bus, which counts as its imbalance."""
    if not case.solved:
        return "unsolved"
    plain, answer, live = _without_terms(case), case.answer, case.problem.live
    if not _energizes_the_same(plain, case.problem):
        return "the terms change what is energized"
    broken = jaxopf.physics.violations(plain.grid, answer.vm, answer.va, answer.pg, answer.qg)
    unserved = {f"{kind}_balance": np.abs(plain.numbers[f"{kind}d"]) * live.stranded for kind in "pq"}
    for name, amounts in jax.device_get(broken)._asdict().items():
        assert_near(amounts, unserved.get(name, 0), FEASIBLE, f"the violation of {name}")
    return "feasible"


def power_flow_has_the_same_dead_buses(case: Case) -> str:
    """`power_flow` also needs a slack in each island, and takes none from a PQ bus."""
    grid, live, topology = case.problem.grid, case.problem.live, case.problem.structure.topology
    flow = jaxopf.power_flow_at(grid, jaxopf.Prediction(grid.pg, grid.vg))
    np.testing.assert_array_equal(flow.dead, case.answer.dead, "the dead buses of power_flow_at")
    dead, slacks = (
        np.asarray(jaxopf.power_flow(grid).dead),
        live.gen & (topology.bus_type[topology.gen_bus] != PQ),
    )
    slacks[special_gens(topology)] = False
    if not _in_each_island(case.problem, slacks):
        assert dead[case.answer.dead].all(), "power_flow energizes a bus that is dead in the OPF"
        return "same in power_flow_at, with an island that has no PV machine"
    np.testing.assert_array_equal(dead, case.answer.dead, "the dead buses of power_flow")
    return "same, with a dead island" if live.stranded.any() else "same"


def power_flow_reproduces_the_answer(case: Case) -> str:
    """The power flow at an optimum's set-points is that optimum, if each island can hold a voltage."""
    if not case.solved:
        return "unsolved"
    answer, live, topology = case.answer, case.problem.live, case.problem.structure.topology
    plain = _without_terms(case)
    n = case.problem.numbers
    # A generator without a reactive range injects what its limits say, which a soft limit lets it pass.
    fixed = n["qmin"] == n["qmax"]
    plain = plain.changed(
        {name: np.where(fixed, answer.qg, plain.numbers[name]) for name in ("qmin", "qmax")}
    )
    plain = plain.changed({name: plain.numbers[name] * live.bus for name in ("pd", "qd")})
    if not _energizes_the_same(plain.changed({"pg": answer.pg}), case.problem):
        return "the dispatch changes what is energized"
    regulates = live.gen & (~fixed | (topology.bus_type[topology.gen_bus] == REFERENCE))
    regulates[topology.dispatchable_gen] = False
    if not _in_each_island(case.problem, regulates):
        return "an island holds no voltage"
    guess = jaxopf.Prediction(answer.pg, answer.vm[topology.gen_bus])
    flow = jax.device_get(jaxopf.power_flow_at(plain.grid, guess))
    assert flow.converged, f"the power flow ends as {jaxopf.Status(flow.status).name}"
    np.testing.assert_array_equal(flow.dead, answer.dead, "the dead buses")
    assert_near(flow.vm[live.bus], answer.vm[live.bus], STATE, "vm")
    for name in ("pg", "pf", "qf", "pt", "qt"):
        assert_near(getattr(flow, name), getattr(answer, name), STATE, name)
    return "same"


def reversible_limits_end_consistently(case: Case) -> str:
    """With a distributed slack, each PV bus holds its voltage or is at the limit that keeps it from it."""
    problem, topology = case.problem, case.problem.structure.topology
    n, live, random = problem.numbers, problem.live, problem.random("set-points")
    vg, pg = random.uniform(0.98, 1.04, len(live.bus)), n["pg"].copy()
    pg[topology.dc_to_gen] = -pg[topology.dc_from_gen] * (1 - n["dc_loss1"]) - n["dc_loss0"]
    grid = problem.grid.replace(pg=pg, vg=vg[topology.gen_bus], slack_weight=np.maximum(n["pmax"], 0))
    flow = jax.device_get(jaxopf.power_flow(grid, q_limits="reversible", distributed_slack=True))
    if not flow.converged:
        return "an island has no slack" if flow.status == jaxopf.Status.INFEASIBLE else "unsolved"
    for error in jaxopf.physics.bus_balance(grid, flow.vm, flow.va, flow.pg, flow.qg):
        assert_near(error[~flow.dead], 0, FEASIBLE, "the balance")
    on = live.gen & ~flow.dead[topology.gen_bus]
    sent, arriving = -flow.pg[topology.dc_from_gen], flow.pg[topology.dc_to_gen]
    losses = (n["dc_loss0"] + n["dc_loss1"] * sent) * (on[topology.dc_from_gen] & on[topology.dc_to_gen])
    assert_near(sent - arriving, losses, FEASIBLE, "a DC line's loss")

    # Only an island with a machine on its reference bus is sure to take no PV bus for its slack.
    slacks = on & (topology.bus_type[topology.gen_bus] == REFERENCE)
    slacks[special_gens(topology)] = False
    watched = (topology.bus_type == PV) & np.isin(live.island, live.island[topology.gen_bus[slacks]])
    limited = 0
    for bus in np.intersect1d(np.flatnonzero(watched), topology.gen_bus[on]):
        own = on & (topology.gen_bus == bus)
        q, qmin, qmax = (values[own].sum() for values in (flow.qg, n["qmin"], n["qmax"]))
        assert qmin - FEASIBLE <= q <= qmax + FEASIBLE, f"bus {bus} is past a reactive limit"
        if abs(surplus := flow.vm[bus] - vg[bus]) > FEASIBLE:
            assert_near(
                q, qmin if surplus > 0 else qmax, FEASIBLE, f"bus {bus} is off its set-point, and its qg"
            )
            limited += 1
    return "feasible, with a bus at its limit" if limited else "feasible"
