"""How a kernel runs on each platform. No other file relies on XLA's attributes or flags.

An accelerator wants few, large operations. On a CPU, XLA launches each operation by itself and hands it from
thread to thread, which costs more than a sparse solver's small steps do. So there a whole kernel is compiled
into one native function, whose loops take one row at a time.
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

from jaxopf.errors import InputError, InputWarning
from jaxopf.runtime.devices import wide_schedule

Result = TypeVar("Result")

_SERIAL = ContextVar("serial", default=False)
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}  # as XLA marks its own small loops
_NEWEST_TESTED = (0, 12)  # of jaxlib. A later XLA may ignore the mark, or abort on a function that has it
_SOLVER_FLAGS = {  # with the last jaxlib that is known to have each
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling": _NEWEST_TESTED,
    "--xla_cpu_use_fusion_emitters=false": (0, 10),
}
_NATIVE_PRIMITIVES = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "select_n"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "tanh", "atan2", "floor", "ceil"),
    "one_minus_square",  # in the derivative of tanh, from JAX 0.11 on
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("convert_element_type", "stop_gradient", "copy", "slice", "squeeze", "jit", "custom_jvp_call"),
}


def serial() -> bool:
    """Whether the code being traced will be part of one native function."""
    return _SERIAL.get()


@cache
def _jaxlib() -> tuple[int, ...]:
    """Its major and minor version."""
    return tuple(map(int, re.findall(r"\d+", version("jaxlib"))[:2]))


def marks_native() -> bool:
    """Whether kernels are compiled as native functions. Read when a solver is traced."""
    choice = os.environ.get("JAXOPF_NATIVE") or None
    if choice not in (None, "0", "1"):
        raise InputError(f"JAXOPF_NATIVE is {choice!r}. Set it to 0 or 1, or unset it.")
    if wide_schedule():
        return False
    if choice is None and _jaxlib() > _NEWEST_TESTED:
        _warn_of_fallback(_jaxlib())
        return False
    return choice != "0"


@cache
def _warn_of_fallback(jaxlib: tuple[int, ...]) -> None:
    """Once for a process: every solver would repeat it."""
    warnings.warn(
        "JAX {}.{} is newer than this jaxopf was tested with, so the solvers run as plain jit: with the same "
        'results, but 2 to 3 times more slowly on a CPU. Upgrade jaxopf, or install "jax=={}.{}.*". '
        "JAXOPF_NATIVE=1 tries the fast path anyway, and 0 silences this.".format(*jaxlib, *_NEWEST_TESTED),
        InputWarning,
        stacklevel=1,
    )


def native(kernel: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit(kernel)`. Where `marks_native`, it is marked for XLA to compile as one function.

    That function computes all its results, used or not. It may hold no scatter, sort or matrix product, and
    no reduction of floats: `rows` has loops that stand in for them.
    """
    if not marks_native():
        return jax.jit(kernel)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts on such a function if it leaves an argument unread. So a count reads them all, one barrier
    # keeps constant arguments from being copied inside, and another keeps the count from being dropped.
    @jax.jit
    def counted(*args: PyTree) -> tuple[Result, Array]:
        token = _SERIAL.set(True)
        try:
            out = kernel(*args)
        finally:
            _SERIAL.reset(token)
        return out, jnp.asarray(sum(leaf.ravel()[0] != 0 for leaf in jax.tree.leaves(args) if leaf.size))

    def run(*args: PyTree) -> Result:
        marked = set_xla_metadata(counted(*lax.optimization_barrier(args)), **_ONE_FUNCTION)
        return lax.optimization_barrier(marked)[0]

    return run


def stored(values: Array) -> Array:
    """The same floats, computed once. In a native function, each use repeats all that ends in no division."""
    return values / jnp.where(values == values, 1, values) if serial() else values


def fits_native(traced: ClosedJaxpr | Jaxpr) -> bool:
    """Whether a function of scalars is sure to compile in a native function once it is mapped over rows.

    XLA aborts the process on some operations that it cannot compile there, so only known ones pass.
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
    """The flags under which the solvers compile and run fastest, but for those that are set, to any value.

    XLA aborts on a flag that it does not know, so they are kept to the versions that are known to have them.
    """
    given = os.environ.get("XLA_FLAGS", "")
    flags = (flag for flag, last in _SOLVER_FLAGS.items() if _jaxlib() <= last)
    return [flag for flag in flags if flag.partition("=")[0] not in given]


def prefer_solver_flags() -> None:
    """Set them. XLA reads its flags once, as it starts."""
    os.environ["XLA_FLAGS"] = " ".join([*missing_solver_flags(), os.environ.get("XLA_FLAGS", "")]).strip()


@contextmanager
def quick_compile() -> Iterator[None]:
    """Compile in half the time, to code that takes four to six times as long: for what runs once."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def requested_cpu_devices() -> int | None:
    """How many CPU devices have been asked for, by JAX's setting or by XLA's flag."""
    flag = re.search(r"--xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    return count if count > 0 else int(flag[1]) if flag else None


def started() -> bool:
    """Whether XLA has started. JAX shows that only by refusing to change the number of devices."""
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False
