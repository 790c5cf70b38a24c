"""Sum up the states of a secure OPF as a `SecureDispatch`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import take_rows
from jaxopf.secure_dispatch import Lost, SecureDispatch
from jaxopf.solution import Solution, Status
from jaxopf.solve.contingencies import contingency_names
from jaxopf.solve.opf.model.objectives import cost_scale
from jaxopf.solve.opf.model.states import State, Study
from jaxopf.solve.opf.security.answer import Answer
from jaxopf.solve.opf.security.screening import Screened

_NO_LOSS = 1e-5  # of the typical cost of 1 p.u. That is ten times what the solver's tolerance leaves.


def to_secure_dispatch(
    study: Study, states: State, found: Screened, skip_unsurvivable: bool, lost: Lost
) -> SecureDispatch:
    """Return the result of the whole problem, from the Answer of each state."""
    answers, unsecured, unsurvivable, conflicting, status = found
    solutions, base = answers.solution, take_rows(answers.solution, 0)
    # Only these arrays go through `jit`, which would copy the whole of a large batch of solutions.
    summary = answers._replace(solution=(solutions.lmp, solutions.lmq))  # type: ignore[arg-type]
    objective, prices, binding, costs, by_state = _sum_up(
        study, states.weight, summary, base, unsecured.solution, unsurvivable, status
    )
    if not skip_unsurvivable:
        status = jnp.where(unsurvivable.any(), Status.INFEASIBLE, status)
    status = jnp.asarray(status, jnp.int32)
    converged = status == Status.SOLVED
    after = take_rows(solutions, slice(1, None)).replace(status=by_state, converged=by_state == Status.SOLVED)
    return SecureDispatch(
        objective=objective,
        converged=converged,
        status=status,
        base=base.replace(lmp=prices[0], lmq=prices[1], status=status, converged=converged),
        contingencies=after,
        unsecured=unsecured.solution,
        binding=binding,
        costs=costs,
        unsurvivable=jnp.asarray(unsurvivable[1:]),
        conflicting=jnp.asarray(conflicting[1:]),
        names=contingency_names(study.grid, lost),
        _lost=lost,
    )


@jax.jit
def _sum_up(
    study: Study,
    weights: Float[Array, "state"],
    answers: Answer,
    base: Solution,
    unsecured: Solution,
    unsurvivable: Bool[Array, "state"],
    status: Int[Array, ""],
) -> tuple[Array, ...]:
    """Return the objective, the prices, and each contingency's flag `binding`, cost and status.

    `answers.solution` holds only the states' prices. The base case costs more than the plain OPF, and that
    difference is split among the binding contingencies. Each gets a part in proportion to what it would lose,
    to first order, if the set-points went back to the plain OPF's.
    """
    assert base.objective is not None and unsecured.objective is not None
    counted = ~unsurvivable & (status == Status.SOLVED)
    prices = jax.tree.map(lambda price: counted @ price, answers.solution)
    # What each contingency adds to the objective itself, beyond the cost of the base case that it replaces.
    own = jnp.where(counted, answers.objective - weights * base.objective, 0)[1:]
    back = jnp.concatenate(study.set_points(unsecured)) - jnp.concatenate(study.set_points(base))
    loss = answers.gradient[1:] @ back
    # One may only repeat a constraint of the base case, as a lossless balance does, and share its multiplier.
    binding = (counted & answers.binds)[1:] & (jnp.abs(loss) > _NO_LOSS * cost_scale(study.grid))
    loss = binding * jnp.maximum(loss, 0)
    loss = jnp.where(loss.sum() > 0, loss, jnp.where(binding.any(), binding, (counted * weights)[1:]))
    shares = jax.lax.stop_gradient(loss / jnp.where(loss.sum() > 0, loss.sum(), 1))
    objective = counted @ answers.objective
    costs = own + shares * (objective - own.sum() - unsecured.objective)
    by_state = jnp.where(unsurvivable, Status.INFEASIBLE, status).astype(jnp.int32)[1:]
    return objective, prices, binding, costs, by_state
