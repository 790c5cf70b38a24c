"""The two ways to solve the states of a secure OPF, alone and jointly, in JAX and with Ipopt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool

from jaxopf.batching.chunks import chunk_size, in_chunks, one_by_one
from jaxopf.solution import Solution
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.model.states import JointStates, SetPoints, State, Study
from jaxopf.solve.opf.nlp.copies import CopyResults
from jaxopf.solve.opf.security.answer import Answer, read_answer, without_repeats
from jaxopf.solve.opf.solvers.interior_point.options import SolverSettings
from jaxopf.solve.opf.solvers.interior_point.solver import solve_copies_in_jax, solve_in_jax
from jaxopf.solve.opf.solvers.ipopt.solver import IpoptOptions, solve_copies_with_ipopt, solve_with_ipopt
from jaxopf.tracers import is_traced, under_jit

_NO_START = None, None


class Solvers(NamedTuple):
    """The solvers of states, which return an Answer for each state.

    Attributes:
        alone: Solves a batch of states, each by itself, in response to the base case's set-points.
        jointly: Solves the base case and some contingencies as one problem.
    """

    alone: Callable[[Study, State, SetPoints], Answer]
    jointly: Callable[[JointStates], Answer]


def jax_solvers(settings: SolverSettings) -> Solvers:
    """Return the solvers in JAX, which can be traced. Known states are solved alone in chunks of one size."""

    def alone(study: Study, states: State, base: SetPoints) -> Answer:
        solve = partial(_alone_in_jax, settings, study, base)
        if under_jit() or is_traced(settings, study, states):
            return solve(states)
        return in_chunks(solve, states, chunk_size())

    def jointly(joint: JointStates) -> Answer:
        return solve_copies_in_jax(joint.study.formulation, _finish, joint, _NO_START, settings).answers

    return Solvers(alone, jointly)


def ipopt_solvers(options: IpoptOptions) -> Solvers:
    """Return the same solvers with Ipopt."""

    def alone(study: Study, states: State, base: SetPoints) -> Answer:
        def solve(state: State) -> Answer:
            inputs = jax.jit(Study.inputs_alone)(study, state, base)
            solution = solve_with_ipopt(study.formulation, inputs, None, options, verbose=False)
            return jax.jit(read_answer)(study, inputs, solution)

        return one_by_one(solve, states)

    def jointly(joint: JointStates) -> Answer:
        return solve_copies_with_ipopt(joint.study.formulation, _finish, joint, _NO_START, options).answers

    return Solvers(alone, jointly)


@jax.jit
def _alone_in_jax(settings: SolverSettings, study: Study, base: SetPoints, states: State) -> Answer:
    def solve(state: State) -> Answer:
        inputs = study.inputs_alone(state, base)
        return read_answer(study, inputs, solve_in_jax(study.formulation, inputs, None, settings))

    return jax.vmap(solve)(states)


class _JointResult(NamedTuple):
    converged: Bool[Array, ""]
    answers: Answer


def _finish(formulation: Formulation, joint: JointStates, results: CopyResults) -> _JointResult:
    def answer(inputs: Inputs, solution: Solution) -> Answer:
        return read_answer(joint.study, inputs, formulation.finish(inputs, solution))

    answers = without_repeats(joint.map(answer, results[0]))
    return _JointResult(answers.solution.converged.all(), answers)
