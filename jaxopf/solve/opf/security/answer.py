"""`Answer`: what the solution of one state says about the base case's set-points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.solution import SOFT_LIMITS, Solution
from jaxopf.solve.opf.model.formulation import Inputs
from jaxopf.solve.opf.model.states import Study
from jaxopf.solve.opf.model.terms.response import Response
from jaxopf.solve.opf.model.terms.soft_constraints import can_vary

# A contingency binds if a move of the base case by 1 p.u. would save it more than this many typical marginal
# costs. The multipliers of one that does not bind end about a hundred times below this.
_BINDING = 1e-4
_ZERO = 1e-6  # p.u. A smaller excess or move is within the solver's tolerance of none.
NEGLIGIBLE = 1e-6  # of the base case's cost. It is about what the solver's tolerance leaves of a penalty.
_SAME = 1e-3  # relative. Gradients that come from the same limit differ by less.
_TWINS = 4  # Identical circuits in parallel bind with the same gradient, and there are seldom more than this.


class Answer(NamedTuple):
    """The result of one state. Its set-points are those of `Study.set_points`, concatenated.

    Attributes:
        objective: What it adds to the objective, in $/h.
        gradient: The derivative of that by the base case's set-points.
        binds: Whether the gradient is not zero.
        distance: How far the base case's set-points are from any that it could respond to, summed, in p.u.
    """

    solution: Solution
    objective: Float[Array, ""]
    gradient: Float[Array, "set_point"]
    binds: Bool[Array, ""]
    distance: Float[Array, ""]


def read_answer(study: Study, inputs: Inputs, solution: Solution) -> Answer:
    """Return the result of a state, from the Solution of its `inputs`."""
    assert inputs.weights and solution.terms and solution.cost is not None
    (scale, weight, term_weights), count = inputs.weights, len(study.terms) + len(study.after)
    costs = [result.cost for result in solution.terms[:count]]
    objective = weight * solution.cost + sum(w * cost for w, cost in zip(term_weights, costs, strict=False))
    gradients, distance = [], jnp.zeros(())
    for term, result in zip(inputs.terms, solution.terms, strict=True):
        if isinstance(term, Response):
            gradient = term.gradient(result.mu) - _repeated_limits(study, term, inputs.grid, solution)
            # The multiplier of a set-point that cannot move, such as a condenser's `pg`, is arbitrary.
            moves = study.of_set_points(term.name, can_vary(study.grid, study.terms, term.name))
            gradients.append(jnp.where(moves, gradient, 0))
            beyond = term.distance(result.variables)
            objective += jnp.sum(term.price * beyond, where=term.soft)
            distance += jnp.sum(beyond, where=jnp.logical_not(term.soft))
    gradient = lax.stop_gradient(jnp.concatenate(gradients))
    solution = solution.replace(
        terms=solution.terms[:count] or None, terms_cost=sum(costs) if count else None
    )
    binds = jnp.abs(gradient).max() > _BINDING * scale
    return Answer(solution, objective, gradient, binds, distance)


def without_repeats(answers: Answer) -> Answer:
    """Of many jointly solved contingencies that only share one limit, mark just the first as binding.

    No outage elsewhere changes the flow on a radial branch, say. If that is at its limit, it is so in every
    state, and the solver splits the multiplier among them evenly. They pay nothing and have equal gradients.
    The first stays, since the limit may be one that the base case lacks.
    """
    products = answers.gradient @ answers.gradient.T
    square = jnp.diag(products)
    same = square[:, None] + square - 2 * products <= _SAME**2 * square
    shares = same & answers.binds & (answers.objective <= NEGLIGIBLE * jnp.abs(answers.objective[0]))
    repeats = (shares.sum(1) > _TWINS) & (shares.argmax(1) != jnp.arange(len(square)))
    return answers._replace(binds=answers.binds & ~repeats)


def _repeated_limits(study: Study, term: Response, grid: Grid, solution: Solution) -> Array:
    """Return the multipliers of a state's limits that only repeat those of the base case.

    A set-point that does not move is at its limit in every state if it is in the base case. The solver splits
    the multiplier among them all, but that does not make their contingencies bind.
    """
    mu, excess = getattr(solution, f"mu_{term.name}"), getattr(solution, f"{term.name}_excess")
    lower, upper = (
        (getattr(grid, str(name)), getattr(study.grid, str(name))) for name in SOFT_LIMITS[term.name]
    )
    is_tighter = jnp.where(mu > 0, upper[0] < upper[1], lower[0] > lower[1])
    repeats = ~is_tighter & (excess is None or jnp.abs(excess) < _ZERO)
    fixed = term.held & (term.room == 0)
    if term.share is not None and solution.terms:  # the last term is then the Imbalance
        imbalance = solution.terms[-1].variables["imbalance"][grid.topology.island[grid.topology.gen_bus]]
        fixed &= jnp.abs(term.share * imbalance) < _ZERO
    return jnp.where(fixed & jnp.logical_not(term.soft), study.of_set_points(term.name, mu * repeats), 0)
