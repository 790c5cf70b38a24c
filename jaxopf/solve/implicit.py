"""Implicit differentiation, shared by all solvers.

If `residual(problem, root) = 0`, then d root = -(d residual / d root)^-1 (d residual / d problem) d problem.
That is one sparse solve, however many iterations found the root.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxopf.solution import Solution


@dataclass(frozen=True)
class Implicit:
    """A solver, described by the equations that its answer satisfies.

    `found` is whatever else the search settled, such as its status. Derivatives treat it as constant.

    Attributes:
        pose: inputs -> problem, in plain differentiable JAX.
        search: (problem, options) -> (root, found, solution). Never differentiated.
        residual: (problem, root, found) -> zeros shaped like the root.
        report: (problem, root, found) -> the same solution, differentiably.
        solve: (problem, root, found, b) -> x, where (d residual / d root) x = b.
        solve_transposed: The same for the transposed matrix, or None if it is symmetric.
        finish: (inputs, solution) -> the solution with whatever needs the inputs themselves.
    """

    pose: Callable[[Any], Any]
    search: Callable[[Any, Any], tuple[Any, Any, Solution]]
    residual: Callable[[Any, Any, Any], Any]
    report: Callable[[Any, Any, Any], Solution]
    solve: Callable[[Any, Any, Any, Any], Any]
    solve_transposed: Callable[[Any, Any, Any, Any], Any] | None = None
    finish: Callable[[Any, Solution], Solution] = lambda inputs, solution: solution

    def __call__(self, inputs: Any, options: Any) -> Solution:
        """Solve. The result is differentiable in `inputs`, and a failed sample's derivatives are zero."""

        @jax.custom_jvp
        def run(inputs: Any, options: Any) -> tuple[Any, Any, Solution]:
            # The barrier keeps XLA from spending seconds on folding a grid that the caller closed over.
            inputs = lax.optimization_barrier(inputs)
            root, found, solution = self.search(self.pose(inputs), options)
            return root, found, self.finish(inputs, solution)

        def run_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
            out = run(*primals)
            return out, self._tangents(primals[0], tangents[0], *out)

        run.defjvp(run_jvp, symbolic_zeros=True)
        return run(inputs, options)[2]

    def _tangents(self, inputs: Any, tangents: Any, root: Any, found: Any, solution: Solution) -> Any:
        def if_solved(tangent: Any) -> Any:
            return (
                tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(solution.converged, tangent, 0)
            )

        leaves, structure = jax.tree.flatten(inputs)
        # Masking both ways in and out keeps a failed sample's NaNs from reaching inputs that it shares.
        moving = {
            k: if_solved(t) for k, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero
        }
        at = {k: leaves[k] for k in moving}

        def rebuild(moved: dict[int, Any]) -> Any:
            return jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])

        def report(moved: dict[int, Any], root: Any) -> Solution:
            return self.finish(rebuild(moved), self.report(self.pose(rebuild(moved)), root, found))

        _, push = jax.jvp(
            lambda moved: self.residual(self.pose(rebuild(moved)), root, found), (at,), (moving,)
        )
        root_dot = self._undo(self.pose(inputs), root, found, push)
        _, solution_dot = jax.jvp(report, (at, root), (moving, root_dot))
        return (
            jax.tree.map(if_solved, root_dot),
            jax.tree.map(_zero, found),
            jax.tree.map(if_solved, solution_dot),
        )

    def _undo(self, problem: Any, root: Any, found: Any, push: Any) -> Any:
        """The change of the root that cancels a change of the residual."""
        # One flat vector, since JAX cannot transpose a solve in which some arrays are constant.
        flat, unflatten = ravel_pytree(jax.tree.map(jnp.negative, push))

        def on_vectors(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *args: ravel_pytree(function(problem, root, found, unflatten(args[-1])))[0]

        def jacobian(problem: Any, root: Any, found: Any, change: Any) -> Any:
            return jax.jvp(lambda root: self.residual(problem, root, found), (root,), (change,))[1]

        matvec, solve, transposed = map(
            on_vectors, (jacobian, self.solve, self.solve_transposed or self.solve)
        )
        return unflatten(
            lax.custom_linear_solve(matvec, flat, solve, transposed, self.solve_transposed is None)
        )


def finite(tree: Any) -> Any:
    """Zeros for the NaNs and infinities of a failed sample, which would poison the caller's gradients."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _zero(leaf: Any) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)
