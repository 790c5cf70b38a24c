"""The power-flow equations, for one scenario or a tile of lanes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.grid import Grid, Role, Topology
from jaxopf.physics import models
from jaxopf.physics.equations import Flows
from jaxopf.physics.models import ExactModel, Pair
from jaxopf.solution import Solution, Status
from jaxopf.solve.power_flow import sharing
from jaxopf.solve.power_flow.bus_types import BusTypes, Rules
from jaxopf.solve.power_flow.islanding import Islanding
from jaxopf.solve.power_flow.log import History, empty_history
from jaxopf.sparse.rows import sum_rows, take

ByBus = Float[Array, "bus *lane"]
Voltages = tuple[ByBus, ByBus]  # (va, vm)
Powers = tuple[ByBus, ByBus]  # (p, q)
Tolerance = Float[Array, "*lane"] | ByBus  # by bus only in float32
Options = tuple[Voltages, Tolerance, Int[Array, "*lane"]]  # the start, tol and max_iterations
Solve = Callable[[Grid, Options], Solution]  # a power flow whose bus types are settled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlowProblem:
    """A grid as a power flow sees it.

    Attributes:
        model, closed: The network with every branch in service, and the mask of those that are. So samples
            that differ in their outages still share the admittances.
        reach: What stands in for an infinite limit: see `sharing`.
        set_points: The (va, vm) that a bus keeps where its type says so.
        load: The grid's own arrays. Anything computed from them here would be a second copy of a whole batch.
        generation: By bus, the generation that is fixed: all active, and unregulated reactive.
        pg, qg: The same by generator.
        qmin, qmax: The reactive limits of the regulating generators, and zero for the others.
        slack_share: Each generator's share of its bus's active imbalance.
        holding: The regulating generators that no reactive limit binds, if they may share a bus with others.
    """

    topology: Topology = field(metadata={"static": True})
    rules: Rules = field(metadata={"static": True})
    reach: float = field(metadata={"static": True})
    model: ExactModel
    closed: Float[Array, "branch *lane"]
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
    holding: Bool[Array, "gen *lane"] | None

    def by_bus(self, by_gen: Array) -> Array:
        """The sum over each bus's generators."""
        return sum_rows(by_gen, self.topology.gen_bus, len(self.topology.bus_id))


class FlowOutcome(NamedTuple):
    """How a search ended.

    Attributes:
        q_limit: 1 or -1 for a bus at its upper or lower reactive limit, else 0.
        unloaded: That of `Islanding`, or None under `drop_islands`.
        worst: The largest mismatch at the end.
        history: The iteration log, if there is to be one.
    """

    q_limit: Int[Array, "bus *lane"] | None
    unloaded: Bool[Array, "bus *lane"] | None
    status: Int[Array, "*lane"]
    iterations: Int[Array, "*lane"]
    worst: Float[Array, "*lane"]
    history: History | None

    @classmethod
    def first(cls, problem: FlowProblem) -> "FlowOutcome":
        """A tile's, with no bus at a limit and none unloaded."""
        rules, zero = problem.rules, jnp.zeros((len(problem.topology.bus_id), 1), jnp.int32)
        return cls(
            q_limit=zero if rules.q_limits else None,
            unloaded=None if rules.drop_islands else zero != 0,
            status=zero[0],
            iterations=zero[0],
            worst=jnp.zeros(1),
            history=empty_history() if rules.verbose else None,
        )


def build_problem(grid: Grid, types: BusTypes, islanding: Islanding, rules: Rules) -> FlowProblem:
    """Sort the grid's numbers into what is held and what is injected."""
    topology = grid.topology
    # A dead bus has no equations, so only a DC line needs `live`, which differs from one outage to the next.
    on = types.live if topology.sizes["dc"] else models.gen_in_service(grid)
    # A branch with no impedance has no admittance to share, and no power flow while it is in service.
    short = (grid.r**2 + grid.x**2) * ((grid.r + grid.r_asym) ** 2 + (grid.x + grid.x_asym) ** 2) == 0
    closed = models.branch_in_service(grid)
    problem = FlowProblem(
        topology=topology,
        rules=rules,
        reach=sharing.REACH,
        model=models.exact_model(grid.replace(branch_on=1.0 - short)),
        closed=jnp.where(short & (closed != 0), jnp.nan, closed),
        types=types,
        islanding=islanding,
        set_points=(grid.va, jnp.where(types.regulated, take(grid.vg, types.voltage_gen), grid.vm)),
        load=(grid.pd, grid.qd),
        generation=(grid.pd, grid.qd),
        pg=on * grid.pg,
        qg=jnp.where(types.regulating, 0, on * grid.qg),
        qmin=jnp.where(types.regulating, grid.qmin, 0),
        qmax=jnp.where(types.regulating, grid.qmax, 0),
        slack_share=types.slack * 1.0,
        holding=None,
    )
    if rules.by_role(grid):
        problem = _with_roles(problem, grid)
    return replace(problem, generation=(problem.by_bus(problem.pg), problem.by_bus(problem.qg)))


def _with_roles(problem: FlowProblem, grid: Grid) -> FlowProblem:
    """What `runpp` does otherwise than MATPOWER, where generators share a bus or are fixed injections."""
    topology, types, role = grid.topology, problem.types, grid.topology.gen_role
    problem = replace(problem, reach=sharing.PANDAPOWER_REACH / grid.base_mva)
    if problem.rules.q_limits:
        within = types.live * jnp.clip(grid.qg, grid.qmin, grid.qmax)
        problem = replace(problem, qg=jnp.where(role == Role.INJECTION, within, problem.qg))
    if sharing.shares_a_bus(topology, role >= Role.SLACK):
        share = sharing.shares(topology, types.slack, grid.slack_weight)
        unweighted = types.slack & (sharing.bus_total(topology, types.slack * grid.slack_weight) <= 0)
        level = share * sharing.bus_total(topology, types.slack * problem.pg)
        problem = replace(problem, slack_share=share, pg=jnp.where(unweighted, level, problem.pg))
    if sharing.shares_a_bus(topology, role >= Role.VOLTAGE):
        unlimited = types.regulating & ~take(types.limited, topology.gen_bus)
        holding = unlimited & (types.slack | (role >= Role.SLACK))
        qmin, qmax = (
            jnp.where(holding & (role == Role.EXTERNAL), 0, q) for q in (problem.qmin, problem.qmax)
        )
        problem = replace(problem, qmin=qmin, qmax=qmax, holding=holding)
    return problem


def held_mask(problem: FlowProblem, q_limit: Array | None, unloaded: Array | None = None) -> Pair:
    """By bus, whether its angle and its magnitude are held. Each held value replaces one balance."""
    types, dead = problem.types, _dead(problem, unloaded)
    regulated = types.regulated if q_limit is None else types.regulated & ~(types.limited & (q_limit != 0))
    return types.reference | dead, regulated | dead


def _dead(problem: FlowProblem, unloaded: Array | None) -> Bool[Array, "bus *lane"]:
    return problem.types.dead if unloaded is None else problem.types.dead | unloaded


def shortfall(problem: FlowProblem, voltages: Voltages) -> tuple[Pair, Pair]:
    """The (p, q) that each bus lacks, which slack and regulating generators make up; and the end flows."""
    va, vm = voltages
    closed, (p_end, q_end) = (
        models.both_ends(problem.closed),
        problem.model.end_flows(problem.topology, vm, va),
    )
    flows = closed * p_end, closed * q_end
    p, q = models.outflow(problem.topology, problem.model, vm, flows)
    return (p + problem.load[0] - problem.generation[0], q + problem.load[1] - problem.generation[1]), flows


def mismatch(problem: FlowProblem, lacking: Powers, q_limit: Array | None) -> Pair:
    """The shortfall, less what generators at a reactive limit supply."""
    p, q = lacking
    if q_limit is None:
        return p, q
    limit = jnp.where(q_limit > 0, problem.by_bus(problem.qmax), problem.by_bus(problem.qmin))
    return p, q - jnp.where(q_limit == 0, 0, limit)


def residual(problem: FlowProblem, voltages: Voltages, outcome: FlowOutcome) -> Pair:
    """Two equations a bus, zero at the solution."""
    mismatches = mismatch(problem, shortfall(problem, voltages)[0], outcome.q_limit)
    held = held_mask(problem, outcome.q_limit, outcome.unloaded)
    parts = zip(held, voltages, problem.set_points, mismatches, strict=True)
    by_angle, by_magnitude = (jnp.where(kept, value - target, error) for kept, value, target, error in parts)
    return by_angle, by_magnitude


def report(problem: FlowProblem, voltages: Voltages, outcome: FlowOutcome) -> Solution:
    """The Solution at these voltages."""
    (va, vm), dead, gen_bus = voltages, _dead(problem, outcome.unloaded), problem.topology.gen_bus
    (p, q), flows = shortfall(problem, (va, jnp.where(dead, 0, vm)))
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
        primal_residual=outcome.worst,
    )


def failed_if(unsettled: Bool[Array, ""], flow: Solution) -> Solution:
    """The flow, or if a loop around it has not settled, one at the iteration limit and with no derivative."""
    status = jnp.where(flow.converged & unsettled, Status.ITERATION_LIMIT, flow.status).astype(jnp.int32)
    flow = jax.tree.map(lambda leaf: jnp.where(unsettled, lax.stop_gradient(leaf), leaf), flow)
    return flow.replace(status=status, converged=status == Status.SOLVED)


def _regulating_output(problem: FlowProblem, q: sharing.ByGen, q_limit: Array | None) -> sharing.ByGen:
    """Each regulating generator's part of q, which is its bus's."""
    topology, regulating, limits = problem.topology, problem.types.regulating, (problem.qmin, problem.qmax)
    if not sharing.shares_a_bus(topology, np.ones(len(q), bool)):
        return jnp.where(regulating, q, 0)
    if problem.holding is None or q_limit is None:
        return sharing.same_fraction(topology, regulating, limits, q, problem.reach)
    # Beside a slack, a generator stops at its limit, and the slack goes on holding the voltage.
    side, beside = take(q_limit, topology.gen_bus), ~take(problem.types.limited, topology.gen_bus)
    stopped = regulating & beside & ~problem.holding & (side != 0)
    fixed = jnp.where(stopped, jnp.where(side > 0, problem.qmax, problem.qmin), 0)
    left = q - sharing.bus_total(topology, fixed)
    return fixed + sharing.same_fraction(topology, regulating & ~stopped, limits, left, problem.reach)
