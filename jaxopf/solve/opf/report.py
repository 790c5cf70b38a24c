"""The Solution at a point of a Problem."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxopf.solution import DUAL, PRIMAL, Solution, Status, TermResult
from jaxopf.solve.opf.indexing import add_up
from jaxopf.solve.opf.optimality import lagrangian
from jaxopf.solve.opf.problem import (
    NETWORK_VARIABLES,
    OpfOutcome,
    OptimalityError,
    PrimalDual,
    Problem,
    rows_of,
)
from jaxopf.solve.opf.terms.controls import CONTROLS
from jaxopf.solve.opf.terms.term import BuiltIn


def to_solution(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Solution:
    """Everything but the generation cost, in the caller's units."""
    topology, priced = problem.topology, problem.unscale(iterate)
    x, (lower, upper) = priced.point, problem.sides(priced.z)
    of_bounds = add_up(x.shape, problem.bound_runs(-lower, upper))
    # A fixed variable has no bounds in the problem, so the Lagrangian's gradient stands in for their price.
    mu = jnp.where(problem.free, of_bounds, -problem.scale * outcome.gradient * problem.in_use)

    shown = [name for name in (*NETWORK_VARIABLES, *CONTROLS) if name in problem.layout.names]
    fields = {name: jnp.zeros(topology.sizes[axis]) for name, axis in (PRIMAL | DUAL).items()}
    fields |= {name: problem.part(x, name) for name in shown}
    fields |= {f"mu_{name}": problem.part(mu, name) for name in ("vm", "pg", "qg")}
    fields["lmp"], fields["lmq"] = (
        priced.prices[: 2 * len(topology.bus_id)].reshape(2, -1) / topology.base_mva
    )
    for group, member, slots in problem.members():
        if isinstance(member.term, BuiltIn):
            own = [rows_of(priced.z, rows) for rows in slots.limits]
            for name, value in member.term.report(group.view(group.read(x)), own).items():
                fields[name] = fields.get(name, 0) + value
    for totals in problem.layout.totals:
        if totals.priced_in:
            fields[totals.priced_in] = rows_of(priced.prices, totals.balances)

    results = tuple(_result(problem, priced, source) for source in range(problem.layout.given))
    status = outcome.status
    if results:
        wrong = (status == Status.SOLVED) & _breaks_dropped_limit(problem, x)
        status = jnp.where(wrong, jnp.int32(Status.FAILED), status)
    return Solution(
        **fields,  # type: ignore[arg-type]
        **_shown(outcome.error),
        converged=status == Status.SOLVED,
        iterations=outcome.iterations,
        status=status,
        dead=~problem.balanced[: len(topology.bus_id)],
        kink=outcome.kink,
        terms_cost=jnp.array([result.cost for result in results]).sum() if results else None,
        terms=results or None,
    )


def _shown(error: OptimalityError) -> dict[str, Array]:
    """The residuals by name. After a NaN they are the largest float, since a Solution is finite."""
    sound = jnp.isfinite(sum(error))
    return {name: jnp.where(sound, value, jnp.finfo(float).max) for name, value in error._asdict().items()}


def _breaks_dropped_limit(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Whether x breaks a caller's limit that was left out for being minus infinity wherever tried."""
    broken = [jnp.array(False)]
    for group in (group for group in problem.groups if any(m.applies is not None for m in group.members)):
        for said, member, slots in zip(
            group.statements(group.read(x)), group.members, group.wiring.slots, strict=True
        ):
            if member.applies is not None:
                pairs = zip(said.limits, slots.limits, strict=True)
                broken += [((limit > 0) & ~rows_of(problem.present, rows)).any() for limit, rows in pairs]
    return jnp.array(broken).any()


def _result(problem: Problem, priced: PrimalDual, source: int) -> TermResult:
    """What became of one of the caller's terms."""
    layout, cost, mu = problem.layout, jnp.zeros(()), []
    for group in problem.groups:
        for k in (k for k, slots in enumerate(group.wiring.slots) if slots.source == source):
            slots = group.wiring.slots[k]
            cost += sum(part.sum() for part in group.statements(group.read(priced.point))[k].cost)
            if not isinstance(group.members[k].term, BuiltIn):
                mu += [rows_of(priced.z, rows) for rows in slots.limits]
                mu += [rows_of(priced.prices, rows) for rows in slots.equations]
    names = [name for name, owner in zip(layout.names, layout.sources, strict=True) if owner == source]
    variables, total, price = {name: problem.part(priced.point, name) for name in names}, None, None
    for totals in (totals for totals in layout.totals if totals.source == source):
        total = variables.pop(totals.name).reshape(totals.shape)
        price = rows_of(priced.prices, totals.balances).reshape(totals.shape)
    return TermResult(cost, variables, tuple(mu), total, price)


def report(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Solution:
    """`to_solution`, differentiably."""
    problem = problem.at_binding_bounds(outcome.gradient)
    iterate = iterate._replace(point=problem.pin(iterate.point))
    gradient = jax.grad(lagrangian, argnums=1)(problem, iterate).point
    return to_solution(problem, iterate, outcome._replace(gradient=gradient))
