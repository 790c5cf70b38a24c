"""Native functions, and the compiler's flags. No other file relies on XLA's attributes or flags.

On a CPU, XLA launches each operation separately and passes work between threads. That overhead costs more
than the small steps of a sparse solver do. So `native` marks a whole kernel for XLA to compile into one
function of machine code, whose loops take one row at a time. An accelerator is fastest with few, large
operations, so there `native` is plain `jax.jit`.

The mark is not a documented interface of XLA, so a version of JAX that has not been tested also gets plain
`jax.jit`.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.metadata import version
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PyTree
from packaging.version import Version

from jaxopf.batching.devices import accelerator_schedule
from jaxopf.errors import InputError, InputWarning

Result = TypeVar("Result")

_TRACING_NATIVE = ContextVar("tracing_native", default=False)
# The attributes that XLA puts on its own small loops, to compile each into one function.
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}
# The newest tested version of jaxlib. A later XLA may ignore those attributes, or abort on them.
_NEWEST_TESTED = (0, 12)
# The flags that make the solvers fastest, each with the last version of jaxlib that is known to accept it.
_SOLVER_FLAGS = {
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling": _NEWEST_TESTED,
    "--xla_cpu_use_fusion_emitters=false": (0, 10),
}
# The JAX primitives that are known to compile inside a native function.
_NATIVE_PRIMITIVES = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "select_n"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "tanh", "atan2", "floor", "ceil"),
    "one_minus_square",  # in the derivative of tanh, from JAX 0.11 on
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("convert_element_type", "stop_gradient", "copy", "slice", "squeeze", "jit", "custom_jvp_call"),
}


def in_native_function() -> bool:
    """Return whether the code that is being traced is inside a native function."""
    return _TRACING_NATIVE.get()


@cache
def _jaxlib() -> tuple[int, ...]:
    """Return the major and minor version of the installed jaxlib."""
    return Version(version("jaxlib")).release[:2]


def native_enabled() -> bool:
    """Return whether to compile kernels as native functions. It is read when a solver is traced.

    The default is yes on a CPU with a tested jaxlib. JAXOPF_NATIVE=0 says no, and 1 skips the test of the
    version.
    """
    choice = os.environ.get("JAXOPF_NATIVE") or None
    if choice not in (None, "0", "1"):
        raise InputError(f"JAXOPF_NATIVE is {choice!r}. Set it to 0 or 1, or unset it.")
    if accelerator_schedule():
        return False
    if choice is None and _jaxlib() > _NEWEST_TESTED:
        _warn_of_fallback(_jaxlib())
        return False
    return choice != "0"


@cache
def _warn_of_fallback(jaxlib: tuple[int, ...]) -> None:
    """Warn that this jaxlib is untested. The cache keeps every solver from repeating the warning."""
    warnings.warn(
        "JAX {}.{} is newer than this jaxopf was tested with, so the solvers run as plain jit: with the same "
        'results, but 2 to 3 times more slowly on a CPU. Upgrade jaxopf, or install "jax=={}.{}.*". '
        "JAXOPF_NATIVE=1 tries the fast path anyway, and 0 silences this.".format(*jaxlib, *_NEWEST_TESTED),
        InputWarning,
        stacklevel=1,
    )


def native(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel as one native function on a CPU. Where that is not enabled, return `jax.jit(kernel)`.

    A native function computes all its results, even those that the caller does not use. It must contain no
    scatter, sort, matrix product or reduction of floats. `rows.py` has loops that replace scatters and
    reductions.
    """
    if not native_enabled():
        return jax.jit(kernel)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on a native function that leaves an argument unread. So `counted` also returns a dummy count
    # that reads one entry of every argument. The first barrier in `run` stops XLA from copying constant
    # arguments into the function, and the second stops it from dropping the unused count.
    @jax.jit
    def counted(*args: PyTree) -> tuple[Result, Array]:
        token = _TRACING_NATIVE.set(True)
        try:
            out = kernel(*args)
        finally:
            _TRACING_NATIVE.reset(token)
        return out, jnp.asarray(sum(leaf.ravel()[0] != 0 for leaf in jax.tree.leaves(args) if leaf.size))

    def run(*args: PyTree) -> Result:
        marked = set_xla_metadata(counted(*lax.optimization_barrier(args)), **_ONE_FUNCTION)
        return lax.optimization_barrier(marked)[0]

    return run


def materialize(values: Array) -> Array:
    """Return the same floats, but make XLA compute them once and keep them in memory.

    In a native function, XLA fuses an elementwise expression into each operation that uses it, and so
    computes it again for each, unless the expression ends in a division. So this divides by one, in a form
    that XLA cannot simplify away: the divisor is 1 where the value is a number, and NaN where it is NaN.
    """
    return values / jnp.where(values == values, 1, values) if in_native_function() else values


def fits_native(traced: ClosedJaxpr | Jaxpr) -> bool:
    """Return whether a traced function of scalars, mapped over rows, is sure to compile in a native function.

    XLA aborts the whole process on some operations that it cannot compile there. So the function passes only
    if it closes over no constant array, uses only known primitives, and computes only real numbers and
    booleans.
    """
    if getattr(traced, "consts", ()):
        return False
    return all(
        equation.primitive.name in _NATIVE_PRIMITIVES
        and all(fits_native(p) for p in equation.params.values() if isinstance(p, ClosedJaxpr | Jaxpr))
        and all(out.aval.dtype.kind in "biuf" for out in equation.outvars)  # type: ignore[union-attr]
        for equation in traced.eqns
    )


def missing_solver_flags() -> list[str]:
    """Return the XLA flags that make the solvers fastest and that XLA_FLAGS does not yet set to any value.

    XLA aborts on a flag that it does not know, so a flag is left out if jaxlib is too new to be sure of it.
    """
    given = os.environ.get("XLA_FLAGS", "")
    flags = (flag for flag, last in _SOLVER_FLAGS.items() if _jaxlib() <= last)
    return [flag for flag in flags if flag.partition("=")[0] not in given]


def set_solver_flags() -> None:
    """Add the missing flags to XLA_FLAGS. XLA reads that variable only once, when it starts."""
    os.environ["XLA_FLAGS"] = " ".join([*missing_solver_flags(), os.environ.get("XLA_FLAGS", "")]).strip()


@contextmanager
def quick_compile() -> Iterator[None]:
    """Turn off most of XLA's optimizations within the block, for code that will run only once.

    Compiling takes half the time, and the compiled code takes four to six times as long.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def requested_cpu_devices() -> int | None:
    """Return the number of CPU devices that JAX's setting or XLA's flag asks for, or None if neither does."""
    flag = re.search(r"--xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    if count > 0:
        return count
    return int(flag[1]) if flag else None


def has_started() -> bool:
    """Return whether XLA has started. JAX shows that only by refusing to change the number of devices."""
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False
