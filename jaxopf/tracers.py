"""Tell whether values are known, or stand for values under a caller's `jit`, `vmap` or `grad`."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a tracer, so that the host can neither check nor print it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """Return whether a caller's `jit` is tracing. Even a computation on known values then gives a tracer."""
    return is_traced(jnp.negative(0.0))
