"""What the rounds of one prediction work on: the scenario's `Problem`, and the `Iterate` after each round.

Set-points, targets and the limits in `Problem` are standardized, as in `Linearization.monitored`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.learn.completion.correction import StepParameters, clip, total
from jaxopf.learn.completion.economic import Plan
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.networks import Weights
from jaxopf.learn.term_arrays import without_soft_limits
from jaxopf.physics.equations import Flows
from jaxopf.physics.limits import excess
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.precision import default_tol

SetPoints = Float[Array, "set_point"]
Monitored = Float[Array, "monitored"]

# The most Jacobians that a power flow factorizes. It starts so near its solution that one which needs more
# has none, and would only delay the samples that are solved with it.
_MAX_FLOW_ITERATIONS = 6
_TOL = 1e-7  # p.u. of mismatch: a thousandth of the feasibility tolerance


class Iterate(NamedTuple):
    """The operating point after one round.

    Attributes:
        flow: The power flow's solution, without its branch flows.
        monitored: The standardized monitored quantities at that solution.
        total_violation: The sum of all quantities' limit violations in p.u., or infinity if the power flow
            failed. A soft limit counts too, unless `plan` waives it.
        correctable: Whether a monitored quantity violates its limit. A correction sees no other violation.
        plan: In an economic model, that of the last economic step.
    """

    flow: Solution
    monitored: Monitored
    total_violation: Float[Array, ""]
    correctable: Bool[Array, ""]
    plan: Plan | None


class Problem(NamedTuple):
    """The inputs that all rounds of one scenario share.

    Attributes:
        log_parameters: The logarithms of the `StepParameters`, as the weights hold them.
        targets, lower, upper: The targets and the limits of the monitored quantities.
        energized: Which of all quantities belong to an energized element.
    """

    grid: Grid
    linear: Linearization
    log_parameters: Weights
    targets: Monitored
    lower: Monitored
    upper: Monitored
    energized: Bool[Array, "quantity"]

    @property
    def parameters(self) -> StepParameters:
        return StepParameters.from_logarithms(self.log_parameters)

    def under(self, plan: Plan | None) -> "Problem":
        """Return the problem without the soft limits that the plan waives."""
        if plan is None or plan.waived is None:
            return self
        return self._replace(
            lower=jnp.where(plan.waived, -jnp.inf, self.lower),
            upper=jnp.where(plan.waived, jnp.inf, self.upper),
        )

    def held_prices(self, plan: Plan) -> Monitored:
        """Return the prices of the limits on which the plan holds quantities, and zero for the others.

        Voltages and reactive powers are not held: a miss costs little, and holding them takes more rounds.
        """
        holdable = self.linear.layout.stack(self.grid, dict.fromkeys(("q", "qg", "vm"), False), True)
        prices = jnp.where(holdable[self.linear.rows], plan.limit_prices, 0)
        return prices if plan.waived is None else jnp.where(plan.waived, 0, prices)


def solve_power_flow(
    problem: Problem, set_points: SetPoints, start: Float[Array, "2*bus"], plan: Plan | None
) -> Iterate:
    """Solve the AC power flow at these set-points from the voltages (va, vm), and measure its violations."""
    grid, linear, layout = problem.grid, problem.linear, problem.linear.layout
    lower, upper = layout.limits(grid)
    if plan is not None and plan.waived is not None:
        waived = jnp.zeros(len(lower), bool).at[linear.rows].set(plan.waived)
        hard = layout.limits(without_soft_limits(grid, layout.terms))
        lower, upper = jnp.where(waived, hard[0], lower), jnp.where(waived, hard[1], upper)
    given, (va, vm) = clip(linear.quantities_at(set_points), lower, upper), jnp.split(start, 2)
    flow = layout.power_flow(
        grid, given, vm, va, tol=default_tol(grid, _TOL), max_iterations=_MAX_FLOW_ITERATIONS
    )

    values = layout.values(grid, flow)
    values = jnp.where(problem.energized, values, clip(values, lower, upper))
    violations = excess(values, lower, upper)
    violation = jnp.where(flow.converged, total(violations), jnp.inf)
    correctable = total(violations[linear.rows]) > _TOL
    # Carrying the branch flows from round to round would cost more than computing them again at the end.
    return Iterate(
        flow.replace(**dict.fromkeys(Flows._fields)), linear.monitored(values), violation, correctable, plan
    )
