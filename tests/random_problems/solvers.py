"""The library's solvers on random problems. Each compiles once for a structure."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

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


def _ac_opf(structure: Structure, numbers: dict, **options) -> Solution:
    problem = Problem(structure, 0, numbers)
    return jaxopf.ac_opf(problem.grid, terms=_terms(problem), **options)


@partial(jax.jit, static_argnums=0)
def _batch(structure: Structure, tol: float, numbers: dict) -> Solution:
    return jax.vmap(partial(_ac_opf, structure, tol=tol))(numbers)


def in_batches(problems: Sequence[Problem], tol: float = _DEFAULT_TOL) -> list[Solution]:
    """The answers of `ac_opf` under `vmap`, to problems of one structure."""
    answers = []
    for first in range(0, len(problems), BATCH):
        own = [problem.numbers for problem in problems[first : first + BATCH]]
        numbers = jax.tree.map(lambda *rows: np.stack(rows), *own, *own[:1] * (BATCH - len(own)))
        solved = jax.device_get(_batch(problems[0].structure, tol, numbers))
        answers += [jax.tree.map(itemgetter(k), solved) for k in range(len(own))]
    return answers


def alone(solver: Callable[..., Solution], problem: Problem) -> Solution:
    """The answer of a plain call, with no batch and no option."""
    return jax.device_get(solver(problem.grid, terms=_terms(problem)))


def outputs(problem: Problem, answer: Solution) -> jax.Array:
    """What is differentiated: the objective in units of the typical cost, and then the dispatch."""
    return jnp.append(answer.objective / problem.typical_cost, answer.pg)


@partial(jax.jit, static_argnums=0)
def _gradient(structure: Structure, numbers: dict, weights: np.ndarray) -> tuple[dict, Solution]:
    def weighted(own: dict) -> tuple[jax.Array, Solution]:
        answer = _ac_opf(structure, own, tol=TIGHT, kinks=True)
        return weights @ outputs(Problem(structure, 0, own), answer), answer

    return jax.grad(weighted, has_aux=True)(numbers)


def gradient(problem: Problem, weights: np.ndarray) -> tuple[dict, Solution]:
    """The gradient of a weighted sum of the `outputs` by each of the problem's numbers, and the answer."""
    return jax.device_get(_gradient(problem.structure, problem.numbers, weights))
