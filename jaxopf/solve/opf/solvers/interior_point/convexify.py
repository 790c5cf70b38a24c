"""Take out of the Hessian the downward curvature that negative prices give to the losses in the branches.

A branch loses about g (angle^2 + (vm_from - vm_to)^2) of active power, and the same with |b| of reactive
power. The Lagrangian weighs these losses by the prices at its buses. Where those are negative, it curves
downwards. The inertia correction would answer by damping every variable, and would reject a step each time
that it had decayed too far. Cancelling only that curvature leaves the other directions their full steps, as
in a Gauss-Newton method. It changes the path to the optimum, and not the conditions that the optimum meets.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxopf.physics.models import both_ends
from jaxopf.solve.opf.nlp.derivatives import ElementMatrix
from jaxopf.solve.opf.nlp.problem import Problem


def with_convex_losses(
    problem: Problem, hessian: list[ElementMatrix], where: Bool[Array, "lane"]
) -> list[ElementMatrix]:
    """Return the Hessian by group, in which the losses curve downwards in no branch of the lanes `where`."""
    results = [dict(matrix) for matrix in hessian]
    for index, matrix in zip((group.index for group in problem.groups), results, strict=True):
        if index.kind == "end" and index.setting.reactive:
            angle, near, far = map(index.names.index, ("angle", "vm_from", "vm_to"))
            # Summed over both ends, the curvature in the angle is that of the losses and of the rating.
            of_from_ends, of_to_ends = jnp.split(matrix[angle, angle], 2)
            lacking = both_ends(where * jnp.maximum(-(of_from_ends + of_to_ends) / 2, 0))
            for variable in (angle, near, far):
                matrix[variable, variable] += lacking
            matrix[near, far] -= lacking
    return results
