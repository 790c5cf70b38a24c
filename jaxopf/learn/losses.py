"""Training losses that penalize a prediction's constraint violations. They work with any model.

`lagrangian_loss` and `update_multipliers` follow Chatzos, Mak and Van Hentenryck, "Spatial Network
Decomposition for Fast and Scalable AC-OPF Learning", 2022. `physics_loss` follows Hu and Zhang, "Optimal
Power Flow Based on Physical-Model-Integrated Neural Network with Worth-Learning Data Generation", 2023.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.equations import ByBus
from jaxopf.physics.limits import excess
from jaxopf.physics.physical_layer import Scalar, physical_layer, sum_by_bus
from jaxopf.solution import Prediction, Solution

T = TypeVar("T")


def lagrangian_loss(errors: Any, violations: T, multipliers: T | float) -> Array:
    """Return one sample's loss, `sum |errors| + sum multipliers * violations`. Average it over a batch.

    This is equation (11) of Chatzos et al.

    Args:
        errors: The prediction minus the label, with each variable already multiplied by its weight.
        violations: The prediction's violation of each constraint, as from `jaxopf.physics.violations`.
        multipliers: One for each entry of `violations`, or one number for all, such as the 0.0 to start from.
    """
    weighted = jax.tree.map(jnp.multiply, _match_multipliers(multipliers, violations, 0), violations)
    # This is the absolute value, but unlike `abs` it has a derivative of zero where the error is zero.
    absolute = [excess(error, 0, 0) for error in jax.tree.leaves(errors)]
    return sum(map(jnp.sum, absolute + jax.tree.leaves(weighted)), jnp.zeros((), jnp.float32))


def update_multipliers(multipliers: T | float, violations: T, rho: Any) -> T:
    """Raise each multiplier by `rho` times its constraint's mean violation, and return the new multipliers.

    This is the subgradient step (12) of Chatzos et al.

    Args:
        multipliers: As in `lagrangian_loss`. The result has one for each constraint.
        violations: The violations of the training samples, with the sample axis first.
    """
    multipliers = _match_multipliers(multipliers, violations, 1)
    return jax.tree.map(lambda old, batch: old + rho * jnp.mean(batch, axis=0), multipliers, violations)


def _match_multipliers(multipliers: Any, violations: Any, batch_axes: int) -> Any:
    """Return the multipliers as a pytree like `violations`, or raise if their shapes disagree.

    A single number is repeated for every leaf. The first `batch_axes` axes of the violations are ignored.
    """
    if jax.tree_util.all_leaves([multipliers]) and jnp.ndim(multipliers) == 0:
        return jax.tree.map(lambda _: multipliers, violations)
    given = [jnp.shape(leaf) for leaf in jax.tree.leaves(multipliers)]
    wanted = [jnp.shape(leaf)[batch_axes:] for leaf in jax.tree.leaves(violations)]
    if (jax.tree.structure(multipliers), given) != (jax.tree.structure(violations), wanted):
        advice = "with the sample axis first" if batch_axes else "of one sample; for a batch, use jax.vmap"
        raise InputError(
            f"The multipliers have shapes {given}, but the constraints {wanted}. "
            f"Give violations of the same structure, {advice}."
        )
    return multipliers


def physics_loss(
    grid: Grid, vm: ByBus, va: ByBus, best: Solution | Prediction, violation_weight: Any = 1.0
) -> Scalar:
    """Return `|V - V*|_1 + |S - S*|_1 + violation_weight * violation`: equation (10) of Hu and Zhang.

    V is the predicted (vm, va). S is the generation (p, q) by bus that those voltages imply, and `violation`
    is their total limit violation, both from `physical_layer`. V* and S* are those of the label `best`.
    """
    if best.vm is None or best.va is None or best.qg is None:
        raise InputError("physics_loss needs a label with vm, va and qg, such as a Solution.")
    implied = physical_layer(grid, vm, va)
    best_p, best_q = sum_by_bus(grid, best.pg), sum_by_bus(grid, best.qg)
    errors = vm - best.vm, va - best.va, implied.p - best_p, implied.q - best_q
    fit = jnp.sum(grid.topology.bus_on * sum(map(jnp.abs, errors)))
    return fit + violation_weight * implied.broken.total
