"""The Jacobians and the Hessian of a Problem, and their products with vectors.

They are never assembled here. Each group keeps the small dense matrix of one element, such as the derivatives
of a branch end's p and q with respect to its three variables, with an array over the elements for each entry.
A product gathers each element's part of the vector, multiplies, and scatter-adds the result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxopf.solve.opf.nlp.group import GroupValues, TermGroup
from jaxopf.solve.opf.nlp.index_maps import IndexMap, Scatter, concatenate_rows, scatter_sum, sum_arrays
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem

# The small matrix of each element of a group, by (row, column). Entries that are identically zero are left
# out.
ElementMatrix = dict[tuple[int, int], Float[Array, "element *lane"]]


class FirstDerivatives(NamedTuple):
    """The Jacobians of the equalities and of the terms' limits, by group, and the objective's gradient."""

    equalities: list[ElementMatrix]
    inequalities: list[ElementMatrix]
    objective: Float[Array, "variable *lane"]


def partial_derivatives(function: Callable[..., PyTree], args: Sequence[Array], k: int) -> PyTree:
    """Return the derivative of each result of an elementwise function with respect to its k-th argument.

    A result that does not depend on that argument gets None, which is how the sparsity pattern is found.
    """
    is_zero: list[bool] = []

    # JAX reveals that a tangent is identically zero only to a custom rule, so the results pass through one.
    @jax.custom_jvp
    def identity(values: list[Array]) -> list[Array]:
        return values

    def record_zeros(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[PyTree, PyTree]:
        is_zero[:] = (type(tangent) is SymbolicZero for tangent in tangents[0])
        return primals[0], tangents[0]

    identity.defjvp(record_zeros, symbolic_zeros=True)

    def of_argument(x: Array) -> PyTree:
        values, structure = jax.tree.flatten(function(*args[:k], x, *args[k + 1 :]))
        # x goes along so that the rule is called even if no result depends on it.
        return jax.tree.unflatten(structure, identity([*values, x])[:-1])

    tangents, structure = jax.tree.flatten(jax.jvp(of_argument, (args[k],), (jnp.ones_like(args[k]),))[1])
    return jax.tree.unflatten(structure, [None if z else t for t, z in zip(tangents, is_zero, strict=False)])


def _from_columns(columns: Sequence[Sequence[Array | None]]) -> ElementMatrix:
    return {(i, j): a for j, column in enumerate(columns) for i, a in enumerate(column) if a is not None}


def _transposed(matrix: ElementMatrix) -> ElementMatrix:
    return {(j, i): entry for (i, j), entry in matrix.items()}


def element_jacobians(group: TermGroup, inputs: Sequence[Array]) -> list[ElementMatrix]:
    """Return the Jacobians of a group's cost, equalities and inequalities with respect to its inputs."""
    columns = [partial_derivatives(group.evaluate, inputs, k) for k in range(len(inputs))]
    return [_from_columns([column[k] for column in columns]) for k in range(len(GroupValues._fields))]


def first_derivatives(problem: Problem, x: Array) -> FirstDerivatives:
    """Return the constraints' Jacobians and the objective's gradient at x."""
    equalities, inequalities, gradient = [], [], []
    for group in problem.groups:
        of_cost, of_equalities, of_inequalities = element_jacobians(group, group.read(x))
        equalities.append(of_equalities)
        inequalities.append(of_inequalities)
        gradient.append(Scatter.of([group.index.inputs[j] for _, j in of_cost], list(of_cost.values())))
    return FirstDerivatives(equalities, inequalities, scatter_sum(x.shape, scatters=gradient))


def lagrangian_hessian(
    problem: Problem, iterate: PrimalDual, objective_weight: Array | float = 1.0
) -> list[ElementMatrix]:
    """Return, for each group, the upper triangle of the Hessian of objective_weight * f + y'h + z'g."""

    def hessian(group: TermGroup) -> ElementMatrix:
        multipliers = GroupValues(
            [jnp.asarray(objective_weight)] * group.index.has_cost,
            [rows.read(iterate.y) for rows in group.index.equalities],
            [rows.read(iterate.z) for rows in group.index.inequalities],
        )

        def lagrangian(*inputs: Array) -> Array:
            products = jax.tree.leaves(jax.tree.map(jnp.multiply, multipliers, group.evaluate(*inputs)))
            return sum_arrays([jnp.zeros(()), *products]).sum()

        # Elements share no input, so the gradient of the sum is each element's own gradient. Column k of the
        # upper triangle is the derivative of its first k + 1 entries with respect to input k.
        inputs = group.read(iterate.x)
        gradients = [jax.grad(lagrangian, range(k + 1)) for k in range(len(inputs))]
        return _from_columns([partial_derivatives(grad, inputs, k) for k, grad in enumerate(gradients)])

    return list(map(hessian, problem.groups))


def _matvec(matrix: ElementMatrix, columns: Sequence[IndexMap], vector: Array) -> dict[int, Array]:
    """Return each element's matrix times the entries of `vector` that `columns` selects for it, by row."""
    parts = {j: columns[j].read(vector) for j in sorted({j for _, j in matrix})}
    rows = sorted({i for i, _ in matrix})
    return {row: sum_arrays(a * parts[j] for (i, j), a in matrix.items() if i == row) for row in rows}


def _scatter_matvecs(
    targets: Sequence[IndexMap], *products: tuple[ElementMatrix, Sequence[IndexMap], Array]
) -> Scatter:
    """Return a sum of matrix-vector products, A1 v1 + A2 v2 + ..., as a Scatter for `scatter_sum` to compute.

    Args:
        targets: For each row of the elements' matrices, its positions in the result.
        products: For each product, the elements' matrices, the positions of their columns in the vector, and
            the vector.
    """
    rows = sorted({i for matrix, _, _ in products for i, _ in matrix})

    def compute(*operands: tuple[ElementMatrix, Sequence[IndexMap]]) -> list[Array]:
        results = [_matvec(*pair, product[2]) for pair, product in zip(operands, products, strict=True)]
        return [sum_arrays(result[row] for result in results if row in result) for row in rows]

    # A Scatter slices its operands by element. The vectors must stay whole, so `compute` closes over them.
    return Scatter([targets[row] for row in rows], compute, tuple(product[:2] for product in products))


def equality_jvp(problem: Problem, first: FirstDerivatives, dx: Array) -> Array:
    """Return the Jacobian of the equalities times dx."""
    scatters = [
        _scatter_matvecs(group.index.equalities, (jacobian, group.index.inputs, dx))
        for group, jacobian in zip(problem.groups, first.equalities, strict=True)
    ]
    return problem.joined(scatter_sum((problem.n_equalities, *dx.shape[1:]), scatters=scatters))


def inequality_jvp(problem: Problem, first: FirstDerivatives, dx: Array) -> Array:
    """Return the Jacobian of the inequalities, bounds included, times dx."""
    parts = [problem.index.signed_by_bound(dx)]
    for group, jacobian in zip(problem.groups, first.inequalities, strict=True):
        rows = _matvec(jacobian, group.index.inputs, dx)
        zero = jnp.zeros((group.index.size, *dx.shape[1:]))
        parts += [rows.get(row, zero) for row in range(len(group.index.inequalities))]
    return concatenate_rows(parts)


def constraint_vjp(
    problem: Problem,
    first: FirstDerivatives,
    y: Array,
    z: Array,
    hessian_and_dx: tuple[list[ElementMatrix], Array] | None = None,
) -> Array:
    """Return J'y + C'z, where J and C are the Jacobians of the equalities and the inequalities.

    Given a Hessian H and a vector dx, it adds H dx in the same pass over the elements.
    """
    scatters = []
    for k, index in enumerate(group.index for group in problem.groups):
        products = [
            (_transposed(first.equalities[k]), index.equalities, y),
            (_transposed(first.inequalities[k]), index.inequalities, z),
        ]
        if hessian_and_dx:
            triangle, dx = hessian_and_dx[0][k], hessian_and_dx[1]
            products.append((triangle | _transposed(triangle), index.inputs, dx))
        scatters.append(_scatter_matvecs(index.inputs, *products))
    z_lower, z_upper = problem.split_bounds(z)
    return scatter_sum((len(problem.free), *z.shape[1:]), problem.bound_slices(-z_lower, z_upper), scatters)


def lagrangian_gradient(problem: Problem, first: FirstDerivatives, iterate: PrimalDual) -> Array:
    """Return the gradient of the Lagrangian with respect to every variable, including the fixed ones."""
    return first.objective + constraint_vjp(problem, first, iterate.y, iterate.z)
