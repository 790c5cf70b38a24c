"""Derivatives of a Problem: those of one element, by autodiff, and their products with whole vectors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxopf.solve.opf.group import Group, Outputs
from jaxopf.solve.opf.indexing import Addition, Place, add_up, joined, summed
from jaxopf.solve.opf.problem import PrimalDual, Problem

# The entries of one element's matrix that are not always zero, by (row, column).
Entries = dict[tuple[int, int], Float[Array, "element *lane"]]


class FirstDerivatives(NamedTuple):
    """For each group the slopes of its balances and of its limits by its inputs; and the cost's gradient."""

    balances: list[Entries]
    limits: list[Entries]
    objective: Float[Array, "variable *lane"]


def partial_derivatives(function: Callable[..., PyTree], args: Sequence[Array], k: int) -> PyTree:
    """An elementwise function's derivatives by its k-th argument, and None for results that ignore it."""
    ignores: list[bool] = []

    @jax.custom_jvp
    def watch(values: list[Array]) -> list[Array]:
        return values

    def note(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        ignores[:] = (type(tangent) is SymbolicZero for tangent in tangents[0])
        return primals[0], tangents[0]

    watch.defjvp(note, symbolic_zeros=True)

    def watched(x: Array) -> PyTree:
        values, structure = jax.tree.flatten(function(*args[:k], x, *args[k + 1 :]))
        return jax.tree.unflatten(structure, watch([*values, x])[:-1])

    slopes, structure = jax.tree.flatten(jax.jvp(watched, (args[k],), (jnp.ones_like(args[k]),))[1])
    return jax.tree.unflatten(
        structure, [None if zero else a for a, zero in zip(slopes, ignores, strict=False)]
    )


def _entries(columns: Sequence[Sequence[Array | None]]) -> Entries:
    return {(i, j): a for j, column in enumerate(columns) for i, a in enumerate(column) if a is not None}


def element_derivatives(group: Group, inputs: Sequence[Array]) -> list[Entries]:
    """The derivatives of a group's cost, of its balances and of its limits, by its inputs."""
    slopes = [partial_derivatives(group.outputs, inputs, k) for k in range(len(inputs))]
    return [_entries([column[kind] for column in slopes]) for kind in range(3)]


def first_derivatives(problem: Problem, x: Array) -> FirstDerivatives:
    """First derivatives at a point."""
    balances, limits, gradient = [], [], []
    for group in problem.groups:
        cost, *entries = element_derivatives(group, group.read(x))
        balances.append(entries[0])
        limits.append(entries[1])
        gradient.append(Addition([group.wiring.inputs[j] for _, j in cost], list, (list(cost.values()),)))
    return FirstDerivatives(balances, limits, add_up(x.shape, [], gradient))


def second_derivatives(
    problem: Problem, iterate: PrimalDual, objective_weight: Array | float = 1.0
) -> list[Entries]:
    """For each group, the upper triangle of the Lagrangian's Hessian by its inputs."""

    def hessian(group: Group) -> Entries:
        weights = Outputs(
            [jnp.asarray(objective_weight)] * group.wiring.priced,
            [place.read(iterate.prices) for place in group.wiring.balances],
            [place.read(iterate.z) for place in group.wiring.limits],
        )

        def lagrangian(*inputs: Array) -> Array:
            products = jax.tree.leaves(jax.tree.map(jnp.multiply, weights, group.outputs(*inputs)))
            return summed([jnp.zeros(()), *products]).sum()

        # An elementwise function's Hessian is the derivative of the gradient of its sum.
        inputs = group.read(iterate.point)
        gradients = [jax.grad(lagrangian, range(k + 1)) for k in range(len(inputs))]
        return _entries([partial_derivatives(slopes, inputs, k) for k, slopes in enumerate(gradients)])

    return list(map(hessian, problem.groups))


def _times(entries: Entries, places: Sequence[Place], vector: Array) -> dict[int, Array]:
    """By row, the matrix of each element times its part of a vector."""
    parts = {j: places[j].read(vector) for j in sorted({j for _, j in entries})}
    rows = sorted({i for i, _ in entries})
    return {row: summed(a * parts[j] for (i, j), a in entries.items() if i == row) for row in rows}


def _transposed(entries: Entries) -> Entries:
    return {(j, i): entry for (i, j), entry in entries.items()}


def _sum_of_products(targets: Sequence[Place], *products: tuple[Entries, Sequence[Place], Array]) -> Addition:
    """The sum of some `_times`, each row of which goes to its target."""
    rows = sorted({i for entries, _, _ in products for i, _ in entries})

    def compute(*operands: tuple[Entries, Sequence[Place]]) -> list[Array]:
        results = [_times(*pair, product[2]) for pair, product in zip(operands, products, strict=True)]
        return [summed(result[row] for result in results if row in result) for row in rows]

    return Addition([targets[row] for row in rows], compute, tuple(product[:2] for product in products))


def balance_product(problem: Problem, first: FirstDerivatives, step: Array) -> Array:
    """The balances' Jacobian times a step."""
    additions = [
        _sum_of_products(group.wiring.balances, (entries, group.wiring.inputs, step))
        for group, entries in zip(problem.groups, first.balances, strict=True)
    ]
    return add_up((len(problem.balanced), *step.shape[1:]), [], additions)


def inequality_product(problem: Problem, first: FirstDerivatives, step: Array) -> Array:
    """The inequalities' Jacobian times a step."""
    parts = [problem.layout.signed_bounded(step)]
    for group, entries in zip(problem.groups, first.limits, strict=True):
        rows, zero = (
            _times(entries, group.wiring.inputs, step),
            jnp.zeros((group.wiring.size, *step.shape[1:])),
        )
        parts += [rows.get(row, zero) for row in range(len(group.wiring.limits))]
    return joined(parts)


def transposed_product(
    problem: Problem,
    first: FirstDerivatives,
    prices: Array,
    z: Array,
    hessian_step: tuple[list[Entries], Array] | None = None,
) -> Array:
    """The transposed Jacobians times multipliers; with `hessian_step`, plus the Hessian times a step."""
    additions = []
    for k, wiring in enumerate(group.wiring for group in problem.groups):
        products = [
            (_transposed(first.balances[k]), wiring.balances, prices),
            (_transposed(first.limits[k]), wiring.limits, z),
        ]
        if hessian_step:
            upper = hessian_step[0][k]
            products.append((upper | _transposed(upper), wiring.inputs, hessian_step[1]))
        additions.append(_sum_of_products(wiring.inputs, *products))
    lower, upper_bounds = problem.sides(z)
    return add_up((len(problem.free), *z.shape[1:]), problem.bound_runs(-lower, upper_bounds), additions)


def lagrangian_gradient(problem: Problem, first: FirstDerivatives, iterate: PrimalDual) -> Array:
    """The Lagrangian's gradient by every variable, fixed ones included."""
    return first.objective + transposed_product(problem, first, iterate.prices, iterate.z)
