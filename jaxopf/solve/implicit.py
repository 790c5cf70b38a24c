"""Implicit differentiation, shared by all solvers.

If `residual(problem, root) = 0`, then d root = -(d residual / d root)^-1 (d residual / d problem) d problem.
That is the implicit function theorem: one sparse solve, however many iterations found the root. For its use
in automatic differentiation see Blondel et al., "Efficient and modular implicit differentiation" (2022).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxopf.batching.devices import has_float64
from jaxopf.batching.lanes import Tree, tree_where

Inputs = TypeVar("Inputs")
Problem = TypeVar("Problem")
Root = TypeVar("Root")
Outcome = TypeVar("Outcome")
Solution: TypeAlias = Any  # a solver's result. Once it is finished, it has the flag `converged`.

# The linear solve behind a derivative is accepted if |A x - b| <= _RESIDUAL_PER_B |b| + _RESIDUAL_PER_X |x|.
_RESIDUAL_PER_B = 1e-6
# This exceeds the error that an OPF's regularization leaves at a degenerate optimum, where x is huge.
_RESIDUAL_PER_X = 1e-8
# In float32 this replaces both factors. It is float32's rounding error times a large admittance.
_RESIDUAL_IN_FLOAT32 = 1e-3


@dataclass(frozen=True)
class Implicit(Generic[Inputs, Problem, Root, Outcome]):
    """A differentiable solver, defined by an iterative solve and by the equations that its answer satisfies.

    The root holds the unknowns of those equations, such as the voltages of a power flow. The outcome is
    everything else that the solve determined, such as its status or the buses at a reactive limit.
    Derivatives treat the outcome as constant.

    Attributes:
        build: inputs -> problem, in plain differentiable JAX.
        solve: (problem, nondiff_args) -> (root, outcome, solution). It finds the root, and is never
            differentiated.
        residual: (problem, root, outcome) -> the residual of the equations, which is shaped like the root and
            is zero at a solution.
        read_solution: (problem, root, outcome) -> the solution that `solve` returned, computed
            differentiably.
        linear_solve: (problem, root, outcome, b) -> x, where (d residual / d root) x = b.
        linear_solve_transposed: Like `linear_solve`, for the transposed matrix. None if it is symmetric.
        finish: (inputs, solution) -> the solution, with the fields added that need the inputs themselves.
        solves_verified: Whether the two linear solves check their answers with `verified` themselves, which
            is faster on a tile of lanes. Otherwise this class checks them.
    """

    build: Callable[[Inputs], Problem]
    solve: Callable[[Problem, PyTree], tuple[Root, Outcome, Solution]]
    residual: Callable[[Problem, Root, Outcome], Root]
    read_solution: Callable[[Problem, Root, Outcome], Solution]
    linear_solve: Callable[[Problem, Root, Outcome, Root], Root]
    linear_solve_transposed: Callable[[Problem, Root, Outcome, Root], Root] | None = None
    finish: Callable[[Inputs, Solution], Solution] = lambda inputs, solution: solution
    solves_verified: bool = False

    def __call__(self, inputs: Inputs, nondiff_args: PyTree) -> Solution:
        """Solve. The result is differentiable in `inputs`, and a failed sample's derivatives are zero."""

        @jax.custom_jvp
        def run(inputs: Inputs, nondiff_args: PyTree) -> tuple[Root, Outcome, Solution]:
            # The barrier keeps XLA from spending seconds on constant-folding a closed-over grid.
            inputs = lax.optimization_barrier(inputs)
            root, outcome, solution = self.solve(self.build(inputs), nondiff_args)
            solution = self.finish(inputs, solution)
            # Under `vmap` a result must be batched if its tangent is, and each tangent reads `converged`.
            return root, outcome, tree_where(solution.converged, solution, solution)

        def run_jvp(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            out = run(*primals)
            # The derivative calls these two functions several times. Under `jit` each is traced only once.
            jitted = replace(self, build=jax.jit(self.build), residual=jax.jit(self.residual))
            return out, jitted._tangents(primals[0], tangents[0], *out)

        run.defjvp(run_jvp, symbolic_zeros=True)
        return run(inputs, nondiff_args)[2]

    def _tangents(
        self, inputs: Inputs, tangents: PyTree, root: Root, outcome: Outcome, solution: Solution
    ) -> PyTree:
        """Return the tangents of (root, outcome, solution), given the tangents of the inputs.

        The inputs' tangents change the residual, `_root_tangent` finds the change of the root that cancels
        this, and both changes are then pushed through `read_solution` and `finish`.
        """

        def if_solved(tangent: Array) -> Array:
            is_float0 = tangent.dtype == jax.dtypes.float0
            return tangent if is_float0 else jnp.where(solution.converged, tangent, 0)

        leaves, structure = jax.tree.flatten(inputs)
        # Only the inputs with a nonzero tangent are differentiated. Tangents are masked both here and on the
        # way out, so that a failed sample's NaNs cannot reach the inputs that it shares with other samples.
        leaf_tangents = {
            k: if_solved(t) for k, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero
        }
        leaf_values = {k: leaves[k] for k in leaf_tangents}

        def rebuild(values: dict[int, Array]) -> Inputs:
            return jax.tree.unflatten(structure, [values.get(k, leaf) for k, leaf in enumerate(leaves)])

        def solution_at(values: dict[int, Array], root: Root) -> Solution:
            inputs = rebuild(values)
            return self.finish(inputs, self.read_solution(self.build(inputs), root, outcome))

        def residual_at(values: dict[int, Array]) -> Root:
            return self.residual(self.build(rebuild(values)), root, outcome)

        _, residual_dot = jax.jvp(residual_at, (leaf_values,), (leaf_tangents,))
        root_dot = self._root_tangent(self.build(inputs), root, outcome, residual_dot)
        _, solution_dot = jax.jvp(solution_at, (leaf_values, root), (leaf_tangents, root_dot))
        root_dot, outcome_dot = jax.tree.map(if_solved, root_dot), jax.tree.map(_zero_tangent, outcome)
        return root_dot, outcome_dot, jax.tree.map(if_solved, solution_dot)

    def _root_tangent(self, problem: Problem, root: Root, outcome: Outcome, residual_dot: Root) -> Root:
        """Solve (d residual / d root) root_dot = -residual_dot, in a form that JAX can transpose."""
        # Use one flat vector, since JAX cannot transpose a solve in which some arrays are constant.
        flat, unflatten = ravel_pytree(jax.tree.map(jnp.negative, residual_dot))

        def on_vectors(function: Callable[..., Root]) -> Callable[[Array], Array]:
            return lambda vector: ravel_pytree(function(problem, root, outcome, unflatten(vector)))[0]

        def jacobian(problem: Problem, root: Root, outcome: Outcome, change: Root) -> Root:
            return jax.jvp(lambda root: self.residual(problem, root, outcome), (root,), (change,))[1]

        def checked(solve: Callable[..., Root]) -> Callable[[Callable[[Array], Array], Array], Array]:
            def run(matvec: Callable[[Array], Array], b: Array) -> Array:
                x = on_vectors(solve)(b)
                return x if self.solves_verified else verified(x, b, matvec(x))

            return run

        solve = checked(self.linear_solve)
        transposed = checked(self.linear_solve_transposed or self.linear_solve)
        symmetric = self.linear_solve_transposed is None
        return unflatten(lax.custom_linear_solve(on_vectors(jacobian), flat, solve, transposed, symmetric))


def verified(x: Array, b: Array, product: Array, total: Callable[[Array], Array] = jnp.sum) -> Array:
    """Return x if it solves A x = b accurately, and NaN if not. Zero would be mistaken for a derivative.

    `product` is A x, and `total` sums the entries of one sample.
    """
    # A sample that is masked out of a loss has b = 0, and must add nothing to a gradient that it shares.
    return jnp.where(total(jnp.abs(b)) == 0, 0, jnp.where(is_accurate(x, b, product, total), x, jnp.nan))


def is_accurate(x: Array, b: Array, product: Array, total: Callable[[Array], Array]) -> Array:
    """Return whether the residual |A x - b| is within tolerance in the 1-norm. `product` is A x."""
    excess = total(residual_excess(jnp.abs(product - b), jnp.abs(b), jnp.abs(x)))
    return jnp.isfinite(excess) & (excess <= 0)


def residual_excess(residual: Array, b: Array, x: Array) -> Array:
    """Return how far |A x - b| is above its tolerance, given it, |b| and |x|: as entries, or as 1-norms."""
    per_b, per_x = (_RESIDUAL_PER_B, _RESIDUAL_PER_X) if has_float64() else (_RESIDUAL_IN_FLOAT32,) * 2
    return residual - (per_b * b + per_x * x)


def zero_nonfinite(tree: Tree) -> Tree:
    """Replace NaNs and infinities by zeros, so that a failed sample cannot spoil the caller's gradients."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.zeros_like(leaf)), tree)


def _zero_tangent(leaf: Array) -> Array | np.ndarray:
    """Return the zero tangent of an array. For integers and booleans, JAX requires the type float0."""
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)
