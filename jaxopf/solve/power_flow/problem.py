"""The power flow equations and the Solution that follows from them, for one scenario or a tile of lanes.

Every bus has two unknowns, (va, vm), and two equations, whatever its type. They are its active and reactive
power balance, except that "va = set-point" replaces the first at a reference bus, and "vm = set-point" the
second at a PV or reference bus. At a dead bus both are replaced. So a change of type changes no shape.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Grid, Role, Topology
from jaxopf.physics import models
from jaxopf.physics.equations import Flows
from jaxopf.physics.models import ExactModel, Pair
from jaxopf.solution import Solution, Status
from jaxopf.solve.power_flow import sharing
from jaxopf.solve.power_flow.bus_types import BusTypes, Islanding, Rules
from jaxopf.solve.power_flow.log import History, empty_history

ByBus = Float[Array, "bus *lane"]
Voltages = tuple[ByBus, ByBus]  # (va, vm)
Powers = tuple[ByBus, ByBus]  # (p, q)
Tolerance = Float[Array, "*lane"] | ByBus  # one for each bus in float32, by default
Options = tuple[Voltages, Tolerance, Int[Array, "*lane"]]  # (starting voltages, tol, max_iterations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlowProblem:
    """The data of one power flow: the network, the bus types, the set-points and the specified injections.

    Attributes:
        q_margin: The margin in p.u. from which `sharing.split_reactive` makes a proxy for an infinite limit.
        model: The network with every branch in service, so that samples with different outages share it.
        in_service: The mask of the branches that are in service.
        set_points: The (va, vm) that each bus keeps wherever its type fixes them.
        load: The grid's own (pd, qd). They are not combined with anything here, since the result would be a
            second copy of a whole batch.
        generation: The specified (p, q) generation at each bus: the sums of `pg` and `qg`.
        pg, qg: The specified output of each generator. `qg` is zero for a regulating one.
        qmin, qmax: The reactive limits of the regulating generators, and zero for the others.
        slack_share: The fraction of its bus's active power imbalance that each generator supplies.
        q_unlimited: The slack generators, whose reactive limits are never enforced. It is None unless the
            grid has roles and several of its regulating generators share a bus.
    """

    topology: Topology = field(metadata={"static": True})
    rules: Rules = field(metadata={"static": True})
    q_margin: float = field(metadata={"static": True})
    model: ExactModel
    in_service: Float[Array, "branch *lane"]
    types: BusTypes
    islanding: Islanding
    set_points: Voltages
    load: Powers
    generation: Powers
    pg: Float[Array, "gen *lane"]
    qg: Float[Array, "gen *lane"]
    qmin: Float[Array, "gen *lane"]
    qmax: Float[Array, "gen *lane"]
    slack_share: Float[Array, "gen *lane"]
    q_unlimited: Bool[Array, "gen *lane"] | None

    def by_bus(self, by_gen: Array) -> Array:
        """Sum an array by generator over the generators of each bus."""
        return segment_sum(by_gen, self.topology.gen_bus, len(self.topology.bus_id))


class FlowOutcome(NamedTuple):
    """Everything that a solve determines besides the voltages. Derivatives treat it as constant.

    Attributes:
        q_limit: 1 or -1 for a bus at its upper or lower reactive limit, else 0. None without `q_limits`.
        unloaded: The buses of unloaded islands, as in `Islanding`. None with `drop_islands`.
        max_mismatch: The largest power mismatch at the end, in p.u.
        history: The iteration log. None without `verbose`.
    """

    q_limit: Int[Array, "bus *lane"] | None
    unloaded: Bool[Array, "bus *lane"] | None
    status: Int[Array, "*lane"]
    iterations: Int[Array, "*lane"]
    max_mismatch: Float[Array, "*lane"]
    history: History | None

    @classmethod
    def initial(cls, problem: FlowProblem) -> "FlowOutcome":
        """Return the outcome of a tile before any iteration: no bus is at a limit, and none is unloaded."""
        rules, zero = problem.rules, jnp.zeros((len(problem.topology.bus_id), 1), jnp.int32)
        return cls(
            q_limit=zero if rules.q_limits else None,
            unloaded=None if rules.drop_islands else zero != 0,
            status=zero[0],
            iterations=zero[0],
            max_mismatch=jnp.zeros(1),
            history=empty_history() if rules.verbose else None,
        )


def build_problem(grid: Grid, types: BusTypes, islanding: Islanding, rules: Rules) -> FlowProblem:
    """Collect the grid's admittances, voltage set-points and specified injections for these bus types."""
    topology = grid.topology
    # `types.live` differs from one branch outage to the next, so a batch could not share what depends on it.
    # A dead bus has no equations anyway, so only a DC line, whose other end may be dead, needs that mask.
    on = types.live if topology.sizes["dc"] else models.gen_in_service(grid)
    # A branch with zero impedance has no finite admittance, so the shared model leaves it out. In a sample
    # that has it in service, the NaN in the mask makes the power flow fail.
    shorted = (grid.r**2 + grid.x**2) * ((grid.r + grid.r_asym) ** 2 + (grid.x + grid.x_asym) ** 2) == 0
    in_service = models.branch_in_service(grid)
    problem = FlowProblem(
        topology=topology,
        rules=rules,
        q_margin=sharing.Q_MARGIN,
        model=models.exact_model(grid.replace(branch_on=1.0 - shorted)),
        in_service=jnp.where(shorted & (in_service != 0), jnp.nan, in_service),
        types=types,
        islanding=islanding,
        set_points=(grid.va, jnp.where(types.regulated, take(grid.vg, types.voltage_gen), grid.vm)),
        load=(grid.pd, grid.qd),
        generation=(grid.pd, grid.qd),  # a placeholder until `pg` and `qg` are final
        pg=on * grid.pg,
        qg=jnp.where(types.regulating, 0, on * grid.qg),
        qmin=jnp.where(types.regulating, grid.qmin, 0),
        qmax=jnp.where(types.regulating, grid.qmax, 0),
        slack_share=types.slack * 1.0,
        q_unlimited=None,
    )
    if rules.by_role(grid):
        problem = _apply_pandapower_roles(problem, grid)
    return replace(problem, generation=(problem.by_bus(problem.pg), problem.by_bus(problem.qg)))


def _apply_pandapower_roles(problem: FlowProblem, grid: Grid) -> FlowProblem:
    """Adjust the problem where pandapower's `runpp` treats generators differently from MATPOWER.

    - With reactive limits, the `qg` of a fixed injection is clipped to its limits.
    - Slacks on one bus share its imbalance by `slack_weight`. Without weights, they give equal power.
    - An external grid gets a reactive range of zero, which leaves the reactive power to the other regulating
      generators on its bus.
    """
    topology, types, role = grid.topology, problem.types, grid.topology.gen_role
    problem = replace(problem, q_margin=sharing.PANDAPOWER_Q_MARGIN / grid.base_mva)
    if problem.rules.q_limits:
        clipped_qg = types.live * jnp.clip(grid.qg, grid.qmin, grid.qmax)
        problem = replace(problem, qg=jnp.where(role == Role.INJECTION, clipped_qg, problem.qg))
    if sharing.any_share_a_bus(topology, role >= Role.SLACK):
        share = sharing.participation(topology, types.slack, grid.slack_weight)
        unweighted = types.slack & (sharing.bus_total(topology, types.slack * grid.slack_weight) <= 0)
        equal_pg = share * sharing.bus_total(topology, types.slack * problem.pg)
        problem = replace(problem, slack_share=share, pg=jnp.where(unweighted, equal_pg, problem.pg))
    if sharing.any_share_a_bus(topology, role >= Role.VOLTAGE):
        at_slack = types.regulating & ~take(types.switchable, topology.gen_bus)
        q_unlimited = at_slack & (types.slack | (role >= Role.SLACK))
        qmin = jnp.where(q_unlimited & (role == Role.EXTERNAL), 0, problem.qmin)
        qmax = jnp.where(q_unlimited & (role == Role.EXTERNAL), 0, problem.qmax)
        problem = replace(problem, qmin=qmin, qmax=qmax, q_unlimited=q_unlimited)
    return problem


def fixed_va_vm(problem: FlowProblem, q_limit: Array | None, unloaded: Array | None = None) -> Pair:
    """Return two masks by bus: whether its angle is fixed, and whether its magnitude is.

    A fixed angle replaces the bus's active power balance, and a fixed magnitude its reactive one. A PV bus
    that `q_limit` marks has become PQ, so its magnitude is free. Both are fixed at a bus that is dead or in
    an `unloaded` island.
    """
    types, dead = problem.types, _dead(problem, unloaded)
    regulated = types.regulated if q_limit is None else types.regulated & ~(types.switchable & (q_limit != 0))
    return types.reference | dead, regulated | dead


def _dead(problem: FlowProblem, unloaded: Array | None) -> Bool[Array, "bus *lane"]:
    """Mark the buses that are not energized: those that no slack reaches, and those of unloaded islands."""
    return problem.types.dead if unloaded is None else problem.types.dead | unloaded


def power_mismatch(problem: FlowProblem, voltages: Voltages) -> tuple[Pair, Pair]:
    """Return each bus's (p, q) mismatch, and the (p, q) entering each branch end.

    The mismatch is outflow + load - specified generation. At a solution it is zero, except where slack and
    regulating generators supply it.
    """
    va, vm = voltages
    in_service = models.both_ends(problem.in_service)
    p_end, q_end = problem.model.end_flows(problem.topology, vm, va)
    flows = in_service * p_end, in_service * q_end
    p, q = models.outflow(problem.topology, problem.model, vm, flows)
    return (p + problem.load[0] - problem.generation[0], q + problem.load[1] - problem.generation[1]), flows


def subtract_q_limits(problem: FlowProblem, mismatches: Powers, q_limit: Array | None) -> Pair:
    """Subtract from each bus's reactive mismatch the output of its generators, if they are at a limit."""
    p, q = mismatches
    if q_limit is None:
        return p, q
    limit = jnp.where(q_limit > 0, problem.by_bus(problem.qmax), problem.by_bus(problem.qmin))
    return p, q - jnp.where(q_limit == 0, 0, limit)


def residual(problem: FlowProblem, voltages: Voltages, outcome: FlowOutcome) -> Pair:
    """Evaluate the two power flow equations of each bus, which are zero at a solution.

    Implicit differentiation uses this form. The iterations use the faster one of `jacobian.BusInjections`.
    """
    mismatches = subtract_q_limits(problem, power_mismatch(problem, voltages)[0], outcome.q_limit)
    fixed = fixed_va_vm(problem, outcome.q_limit, outcome.unloaded)
    parts = zip(fixed, voltages, problem.set_points, mismatches, strict=True)
    p, q = (jnp.where(is_fixed, value - target, error) for is_fixed, value, target, error in parts)
    return p, q


def read_solution(problem: FlowProblem, voltages: Voltages, outcome: FlowOutcome) -> Solution:
    """Build the Solution at these voltages, with the branch flows and the output of each generator.

    Slack generators supply their bus's active mismatch, and regulating generators its reactive mismatch.
    """
    va, vm = voltages
    dead, gen_bus = _dead(problem, outcome.unloaded), problem.topology.gen_bus
    (p, q), flows = power_mismatch(problem, (va, jnp.where(dead, 0, vm)))
    pg = problem.pg + jnp.where(problem.types.slack, problem.slack_share * take(p, gen_bus), 0)
    qg = problem.qg + _regulating_output(problem, take(q, gen_bus), outcome.q_limit)
    return Solution(
        va=va,
        vm=vm,
        pg=jnp.where(take(dead, gen_bus), 0, pg),
        qg=jnp.where(take(dead, gen_bus), 0, qg),
        **Flows.from_ends(*flows)._asdict(),
        converged=outcome.status == Status.SOLVED,
        iterations=outcome.iterations,
        status=outcome.status,
        dead=dead,
        primal_residual=outcome.max_mismatch,
    )


def _regulating_output(problem: FlowProblem, q: sharing.ByGen, q_limit: Array | None) -> sharing.ByGen:
    """Return the reactive output of each regulating generator, and zero for the others.

    `q` holds, for each generator, the total that the regulating generators on its bus must supply.
    """
    topology, regulating, limits = problem.topology, problem.types.regulating, (problem.qmin, problem.qmax)
    if not sharing.any_share_a_bus(topology, np.ones(len(q), bool)):
        return jnp.where(regulating, q, 0)
    if problem.q_unlimited is None or q_limit is None:
        return sharing.split_reactive(topology, regulating, limits, q, problem.q_margin)
    # A generator that shares a slack's bus stops at its limit, and the slack supplies the rest.
    side, at_slack = take(q_limit, topology.gen_bus), ~take(problem.types.switchable, topology.gen_bus)
    stopped = regulating & at_slack & ~problem.q_unlimited & (side != 0)
    at_limit = jnp.where(stopped, jnp.where(side > 0, problem.qmax, problem.qmin), 0)
    rest = q - sharing.bus_total(topology, at_limit)
    return at_limit + sharing.split_reactive(topology, regulating & ~stopped, limits, rest, problem.q_margin)
