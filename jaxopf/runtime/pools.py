"""Pools for long jobs on this machine: spawned processes, or a thread for each JAX device."""

import contextlib
import multiprocessing
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

from jaxopf.errors import InputError

# The variables that keep a worker to one thread. PJRT_NPROC sizes XLA's thread pools.
_THREAD_LIMITS = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Workers stay on the CPU, since each would otherwise claim most of a GPU's memory.
_ENVIRONMENT = dict.fromkeys(_THREAD_LIMITS, "1") | {"JAX_PLATFORMS": "cpu"}
# Windows waits on at most 63 handles at once, and the pool needs two for itself.
_MAX_WORKERS_ON_WINDOWS = 61
_WORKER_NAME = "jaxopf-worker"
# A worker's exit codes: Python's for an uncaught exception, and ours for a script with no __main__ guard.
_RAISED, _UNGUARDED = 1, 87
# An executor, and a function that returns how many jobs it can currently run at once.
Pool = tuple[futures.Executor, Callable[[], int]]


def local_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker(SpawnProcess):
    """A spawned process that starts with the variables of `_ENVIRONMENT` set."""

    def start(self) -> None:
        # A worker runs the top level of the user's script before any code of ours, and that may start JAX.
        # So it must inherit these variables from this process.
        before = {name: os.environ.get(name) for name in _ENVIRONMENT}
        os.environ.update(_ENVIRONMENT)
        try:
            super().start()
        finally:
            for name, value in before.items():
                del os.environ[name]
                os.environ.update({} if value is None else {name: value})


class _Spawner(SpawnContext):
    """A multiprocessing context that keeps a list of its workers, so that their exit codes can be read.

    It spawns them, since a forked JAX process deadlocks.
    """

    def __init__(self) -> None:
        self.workers: list[_Worker] = []

    def Process(self, **options: Any) -> _Worker:  # type: ignore[override]
        self.workers.append(_Worker(name=_WORKER_NAME, **options))
        return self.workers[-1]


@contextlib.contextmanager
def processes(workers: int) -> Iterator[Pool]:
    """Yield a pool of single-threaded worker processes on this machine's CPU.

    The workers never outlive this process: each exits when a pipe from this process closes. If a worker dies,
    InputError is raised with the likely cause.
    """
    if sys.platform == "win32":
        workers = min(workers, _MAX_WORKERS_ON_WINDOWS)
    context = _Spawner()
    worker_end, parent_end = context.Pipe(duplex=False)
    executor = futures.ProcessPoolExecutor(workers, context, _start_worker, (worker_end,))
    try:
        yield executor, lambda: workers
        executor.shutdown()
    except futures.BrokenExecutor:
        parent_end.close()
        executor.shutdown()
        raise InputError(_cause_of_death({worker.exitcode for worker in context.workers})) from None
    finally:
        parent_end.close()
        executor.shutdown()
        worker_end.close()


def exit_if_worker() -> None:
    """Exit at once if this process is a worker. Call it first in any function that starts workers.

    A worker reaches such a function only by importing a user's script that has no __main__ guard. Its exit
    code tells the parent so.
    """
    if multiprocessing.current_process().name == _WORKER_NAME:
        os._exit(_UNGUARDED)


def _cause_of_death(codes: set[int | None]) -> str:
    """Return the message that explains a broken pool, given its workers' exit codes."""
    fix = 'Put the work of the script under `if __name__ == "__main__":`, in a file, or pass workers=1.'
    if _UNGUARDED in codes:
        return f"The script has no __main__ guard, so each worker ran it again as it started. {fix}"
    if _RAISED in codes:
        return f"A worker failed with the error above as it imported the script that started it. {fix}"
    # Once one worker has died, this process stops the others, with code 0 or SIGTERM. Skip those.
    code = next(iter(codes - {None, 0, -signal.SIGTERM}), -signal.SIGTERM)
    return (
        f"A worker was killed or crashed (exit code {code}), most often for lack of memory. "
        "Run the same command again to resume, with fewer workers."
    )


def _start_worker(worker_end: Any) -> None:
    """Set up a new worker: keep it to one CPU thread, and make it exit when its parent does."""
    # The user's script has run in this worker by now, and may have changed these settings.
    os.environ.update(_ENVIRONMENT)
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_platforms", "cpu")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C

    def exit_with_parent() -> None:
        # The pipe closes when the parent gives up or dies, even by SIGKILL.
        with contextlib.suppress(EOFError, OSError):
            worker_end.recv()
        os._exit(0)

    threading.Thread(target=exit_with_parent, daemon=True).start()


@contextlib.contextmanager
def device_threads(
    function: Callable[..., Any], devices: Sequence[Any]
) -> Iterator[tuple[futures.Executor, Callable[[Any], Any]]]:
    """Yield a pool with a thread for each JAX device, and the function to submit to it with each job.

    That function runs `function(job, check_cancelled)` on a free device. A thread cannot be killed, so
    `function` should call `check_cancelled` regularly, with any number. The call raises once the `with` block
    has ended.
    """
    import jax

    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        free.put(device)
    stopped = threading.Event()

    def check_cancelled(_: float) -> None:
        if stopped.is_set():
            raise futures.CancelledError

    def on_free_device(job: Any) -> Any:
        device = free.get()
        try:
            with jax.default_device(device):
                return function(job, check_cancelled)
        finally:
            free.put(device)

    # Compiled code releases the interpreter's lock, so one thread a device keeps them all busy.
    with futures.ThreadPoolExecutor(len(devices)) as threads:
        try:
            yield threads, on_free_device
        finally:
            stopped.set()
