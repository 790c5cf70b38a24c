"""The devices that JAX runs on: what kind they are, and how a batch is spread over several."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxopf.errors import InputError

_THREAD = threading.local()  # `busy` marks a thread of `on_cores`, so that a nested call starts no more


def parallel_vmap(function: Callable[..., Any], devices: Sequence[Any] | None = None) -> Callable[..., Any]:
    """Return a jitted `jax.vmap(function)` that gives each device a share of the batch.

    The first axis of every argument is mapped, and its length need not be a multiple of the number of
    devices. The devices never wait for each other, and the result can be differentiated. JAX treats a CPU as
    one device unless `jaxopf.configure()` has made each core a device.
    """
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("batch",))
    spec = PartitionSpec("batch")
    spread = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

    @jax.jit
    def run(*args: Any) -> Any:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(args)}
        if len(lengths) != 1 or () in lengths:
            raise InputError(
                "parallel_vmap maps the first axis of every argument, so all need the same length."
            )
        (size,) = lengths.pop()
        extra = -size % mesh.size
        if not extra:
            return spread(*args)
        padded = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, 0)]), args)
        return jax.tree.map(lambda leaf: leaf[:size], spread(*padded))

    return run


def cpu_cores() -> int:
    """Return the number of CPU devices that JAX has, or 1 on an accelerator, which one thread keeps busy."""
    return jax.local_device_count() if jax.default_backend() == "cpu" else 1


def on_cores(function: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
    """Yield `function(job)` for each job in order, using as many threads as `cpu_cores`.

    The first job runs alone, so that it compiles the code that all threads then share. Separate devices would
    each compile their own copy. The threads do run in parallel: compiled code releases Python's global
    interpreter lock, and XLA can run several calls on one CPU device at once.
    """
    jobs, cores = iter(jobs), 1 if getattr(_THREAD, "busy", False) else cpu_cores()
    yield from map(function, itertools.islice(jobs, 1 if cores > 1 else None))
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(job: Any) -> Any:
        _THREAD.busy = True
        with jax.enable_x64(x64), jax.default_device(device):  # the caller's may be thread-local
            return function(job)

    threads = ThreadPoolExecutor(cores)
    try:
        yield from threads.map(run, jobs)
    finally:
        threads.shutdown(cancel_futures=True)


def has_float64() -> bool:
    """Return whether JAX is set to compute in float64."""
    return bool(jax.enable_x64.value)


def memory_budget() -> float:
    """Return the bytes of scratch memory that a solver's tile may take on an accelerator.

    JAXOPF_MEMORY_GB sets it, and is read when a solver is traced. By default there is no limit.
    """
    text = os.environ.get("JAXOPF_MEMORY_GB") or "inf"
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return 1e9 * float(text)
    raise InputError(f"JAXOPF_MEMORY_GB is {text!r}. Set it to a number above zero, such as 8, or unset it.")


def accelerator_schedule() -> bool:
    """Return whether to schedule for an accelerator, with wide tiles and few, large operations.

    That follows JAX's default backend unless JAXOPF_SCHEDULE overrides it. It is read when a solver is
    traced.
    """
    choice = os.environ.get("JAXOPF_SCHEDULE") or ("cpu" if jax.default_backend() == "cpu" else "accelerator")
    if choice not in ("cpu", "accelerator"):
        raise InputError(f"JAXOPF_SCHEDULE is {choice!r}. Set it to 'cpu' or 'accelerator', or unset it.")
    return choice == "accelerator"
