"""What the speed benchmarks share: pinning to cores, and timing."""

import contextlib
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


def use_cores(count: int, configured: bool = True) -> None:
    """Confine this process to `count` cores, with no compile cache. Call it before JAX or a peer runs.

    Unless `configured`, JAX keeps its own settings but for float64.
    """
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    else:
        print("This system cannot pin a process to cores, so the two sides may use different numbers.")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    import jax

    import jaxopf

    if configured:
        jaxopf.configure(cores=count, cache=False)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def on_one_core(run: Callable[[], Any]) -> Any:
    """`run()`, with all of this process's threads on one of its cores meanwhile. It needs Linux."""
    import jax

    cores = os.sched_getaffinity(0)

    def pin(allowed: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed)

    pin({min(cores)})
    try:
        return jax.block_until_ready(run())
    finally:
        pin(cores)


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Seconds that one call takes, and its result."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def race(runners: dict[Any, Callable[[], Any]], rounds: int = 7) -> dict[Any, float]:
    """Each runner's median seconds. They take turns, so that a slow spell of the machine hits all alike."""
    times = [{name: timed(run)[0] for name, run in runners.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in runners}


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Plain `jit(vmap(function))` on one device, and `parallel_vmap` on several."""
    import jax

    import jaxopf

    return jax.jit(jax.vmap(function)) if jax.device_count() == 1 else jaxopf.parallel_vmap(function)


def peak_gb() -> float:
    """The most memory that this process has held so far."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9


@contextlib.contextmanager
def compile_clock() -> Iterator[list[float]]:
    """Yield a list that gets the seconds which JAX spends in the block on tracing, lowering and compiling."""
    import jax

    spans: list[tuple[float, float]] = []
    seconds: list[float] = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(note)
    yield seconds
    jax.monitoring.unregister_event_time_span_listener(note)
    reached = 0.0
    for start, end in sorted(spans):  # one trace may lie within another, and counts once
        seconds.append(max(0, end - max(start, reached)))
        reached = max(reached, end)
