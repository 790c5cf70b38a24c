"""The library's solvers on random problems. Each compiles once for a structure, and solves in batches."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxopf
from jaxopf import Solution
from tests.random_problems.problem import Problem, Structure
from tests.random_problems.tolerances import TIGHT
from tests.random_problems.user_terms import terms_of

BATCH = 4  # every call is padded to batches of this size, as another size would compile again
_DEFAULT_TOL = 1e-6  # that of `ac_opf`, which is passed so that all tolerances share the compiled code


def _terms(problem: Problem) -> tuple:
    return tuple(terms_of(problem).values())


@partial(jax.jit, static_argnums=(0, 1))
def _batch(solver: Callable, structure: Structure, numbers: dict, tol: float) -> Solution:
    def solve(own: dict) -> Solution:
        problem = Problem(structure, 0, own)
        return solver(problem.grid, terms=_terms(problem), tol=tol)

    return jax.vmap(solve)(numbers)


def _solve_all(solver: Callable, problems: Sequence[Problem], tol: float = _DEFAULT_TOL) -> list[Solution]:
    answers = []
    for first in range(0, len(problems), BATCH):
        own = [problem.numbers for problem in problems[first : first + BATCH]]
        numbers = jax.tree.map(lambda *rows: np.stack(rows), *own, *own[:1] * (BATCH - len(own)))
        solved = jax.device_get(_batch(solver, problems[0].structure, numbers, tol))
        answers += [jax.tree.map(lambda rows, k=k: rows[k], solved) for k in range(len(own))]
    return answers


ac_opf = partial(_solve_all, jaxopf.ac_opf)
dc_opf = partial(_solve_all, jaxopf.dc_opf)


def ipopt_opf(problem: Problem) -> Solution:
    return jax.device_get(jaxopf.ipopt_opf(problem.grid, terms=_terms(problem)))


def outputs(problem: Problem, answer: Solution) -> jax.Array:
    """What is differentiated: the objective in units of the typical cost, and then the dispatch."""
    return jnp.append(answer.objective / problem.typical_cost, answer.pg)


@partial(jax.jit, static_argnums=0)
def _gradient(structure: Structure, numbers: dict, weights: np.ndarray) -> tuple[dict, Solution]:
    def weighted(own: dict) -> tuple[jax.Array, Solution]:
        problem = Problem(structure, 0, own)
        answer = jaxopf.ac_opf(problem.grid, terms=_terms(problem), tol=TIGHT, kinks=True)
        return weights @ outputs(problem, answer), answer

    return jax.grad(weighted, has_aux=True)(numbers)


def gradient(problem: Problem, weights: np.ndarray) -> tuple[dict, Solution]:
    """The gradient of a weighted sum of the `outputs` by each of the problem's numbers, and the answer."""
    return jax.device_get(_gradient(problem.structure, problem.numbers, weights))
