"""How a kernel runs on each platform.

An accelerator wants few, large operations. On a CPU, XLA launches each operation by itself and hands it from
thread to thread, which costs more than a sparse solver's small steps do. So there a whole kernel is compiled
into one native function, whose loops take one row at a time.
"""

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopf.errors import InputError

_SERIAL = ContextVar("serial", default=False)
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}  # as XLA marks its own small loops


def wide_schedule() -> bool:
    """Whether to schedule for an accelerator: whole levels and wide tiles. Read when a solver is traced."""
    choice = os.environ.get("JAXOPF_SCHEDULE") or ("cpu" if jax.default_backend() == "cpu" else "accelerator")
    if choice not in ("cpu", "accelerator"):
        raise InputError(f"JAXOPF_SCHEDULE is {choice!r}. Set it to 'cpu' or 'accelerator', or unset it.")
    return choice == "accelerator"


def serial() -> bool:
    """Whether the code being traced will be part of one native function."""
    return _SERIAL.get()


def native(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(kernel)`. On the CPU's schedule, it is marked for XLA to compile as one function.

    That function computes all its results, used or not. It may hold no scatter, sort or matrix product, and
    no reduction of floats: `rows` has loops that stand in for them.
    """

    # XLA aborts on such a function if it leaves an argument unread. So a count reads them all, one barrier
    # keeps constant arguments from being copied inside, and another keeps the count from being dropped.
    @jax.jit
    def counted(*args: Any) -> tuple[Any, Array]:
        token = _SERIAL.set(True)
        try:
            out = kernel(*args)
        finally:
            _SERIAL.reset(token)
        return out, jnp.asarray(sum(leaf.ravel()[0] != 0 for leaf in jax.tree.leaves(args) if leaf.size))

    def run(*args: Any) -> Any:
        marked = set_xla_metadata(counted(*lax.optimization_barrier(args)), **_ONE_FUNCTION)
        return lax.optimization_barrier(marked)[0]

    return jax.jit(kernel) if wide_schedule() else run
