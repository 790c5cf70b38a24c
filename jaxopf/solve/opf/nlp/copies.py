"""The nonlinear program of several copies of an OPF, with a lane for each, and their results."""

from collections.abc import Callable
from functools import partial

import jax
from jaxtyping import PyTree

from jaxopf.solution import Solution
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.model.horizon import Horizon
from jaxopf.solve.opf.model.states import JointStates
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.nlp.readout import to_differentiable_solution, to_solution

# The data of all copies. Its `map` maps a function over the `Inputs` of each.
Copies = Horizon | JointStates
# The Solution of each copy and its unscaled iterate, with the copy first.
CopyResults = tuple[Solution, PrimalDual]
# Turns (formulation, copies, results) into the result of the whole problem, which has a flag `converged`.
Finish = Callable[..., PyTree]


@partial(jax.jit, static_argnums=0)
def copy_problem(formulation: Formulation, inputs: Inputs) -> Problem:
    """Return the nonlinear program of one copy. It is jitted so that all its uses share one trace."""
    return assemble(formulation.build(inputs))


def read_copy(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, read: Callable[..., Solution] = to_solution
) -> CopyResults:
    """Return the results of one copy."""
    return read(problem, iterate, outcome), problem.unscale(iterate)


def read_differentiably(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> CopyResults:
    """Return the results of all copies as a differentiable function of their lanes."""
    if problem.links:
        iterate = iterate._replace(y=problem.links.spread(iterate.y))
    read = partial(read_copy, read=to_differentiable_solution)
    return jax.vmap(read, in_axes=-1)(problem, iterate, outcome)
