"""Run many long jobs and collect their results: in this process, on a local pool, or on a Dask cluster."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax

from jaxopf.errors import InputError
from jaxopf.runtime import cluster, pools

Job = TypeVar("Job")
Result = TypeVar("Result")
Running = list[futures.Future[Any]]
# We poll, since `futures.wait` never wakes for a future that Dask cancels or that lost its workers.
_POLL_SECONDS = 2


def run_jobs(
    function: Callable[[Job], Result], jobs: Iterable[Job], workers: int, scheduler: str | None
) -> Generator[Result, None, None]:
    """Yield `function(job)` for each job, in the order in which they finish.

    The jobs run on the Dask cluster at the address `scheduler` if one is given, else in `workers` local
    processes. With one worker they run in this process. `jobs` is read lazily, so only a few jobs for each
    worker are in memory at a time.
    """
    if workers == 1 and scheduler is None:
        yield from map(function, jobs)
        return
    pool = pools.processes(workers) if scheduler is None else cluster.connected(scheduler)
    with pool as (executor, capacity):

        def finished(running: Running, all_submitted: bool) -> Running:
            # Two jobs for each worker keep it busy while the next is sent.
            if not _done(running) and (all_submitted or len(running) >= 2 * capacity()):
                _wait_for_one(running, capacity)
            return _done(running)

        running: Running = []
        try:
            yield from _results(executor, function, jobs, running, finished, _as_input_errors)
        except (InputError, futures.BrokenExecutor):
            # Hand over the results that other workers have finished, so that they are not lost.
            yield from (f.result() for f in _done(running) if not f.cancelled() and not f.exception())
            raise


def _done(running: Running) -> Running:
    return [future for future in running if future.done()]


def _wait_for_one(running: Running, check_workers: Callable[[], object]) -> None:
    """Wait until a future is done. Meanwhile call `check_workers`, which raises if no worker is left."""
    while True:
        futures.wait(running, timeout=_POLL_SECONDS, return_when=futures.FIRST_COMPLETED)
        if _done(running):
            return
        check_workers()


def run_in_order(
    function: Callable[..., Result],
    jobs: Iterable[Job],
    devices: Sequence[jax.Device] | None,
    executor: Any,
    advance: Callable[[int], None],
) -> list[Result]:
    """Return `function(job)` for each job, in the order of the jobs.

    The jobs run on the user's `executor`, which may be a Dask Client, or in a thread for each of `devices`,
    or else in this thread. On devices, the function gets a second argument: see `pools.device_threads`.
    `advance(1)` is called for each result. An error in a job is raised unchanged, and cancels the jobs that
    have not started.
    """

    def oldest(running: Running, all_submitted: bool) -> Running:
        if all_submitted and isinstance(executor, cluster.Cluster):
            _wait_for_one(running[:1], executor.capacity)
        return running[:1] if all_submitted else []

    if hasattr(executor, "get_executor"):
        executor = cluster.Cluster(executor)
    running: Running = []
    results = []
    with contextlib.ExitStack() as stack:
        if devices is not None:
            executor, function = stack.enter_context(pools.device_threads(function, devices))
        stack.callback(lambda: [future.cancel() for future in running])
        pending: Iterator[Result] = map(function, jobs)
        if executor is not None:
            pending = _results(executor, function, jobs, running, oldest)
        for result in pending:
            results.append(result)
            advance(1)
    return results


def check_parallel_options(devices: Any, executor: Any) -> None:
    """Raise InputError unless `devices` and `executor` are valid, and at most one of them is given."""
    if devices is not None and executor is not None:
        raise InputError(
            "An executor's workers choose their own devices. Give either devices or an executor."
        )
    is_device_list = (
        isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)
    )
    if devices is not None and not is_device_list:
        raise InputError("devices must be a list of one or more JAX devices, such as jax.local_devices().")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must have a submit method, as a concurrent.futures.Executor or a Dask Client."
        )


def _results(
    executor: futures.Executor,
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    running: Running,
    ready: Callable[[Running, bool], Running],
    guard: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
) -> Iterator[Result]:
    """Submit the jobs one by one, and yield results as they are ready.

    Args:
        running: An empty list, in which the futures that have not been collected are kept for the caller.
        ready: Takes `running` and whether all jobs have been submitted. It returns the futures to collect
            next, and may block to hold back further submissions.
        guard: Makes a context manager that surrounds each call to the executor, to translate its errors.
    """

    def collect(all_submitted: bool) -> Iterator[Result]:
        with guard():
            collected = ready(running, all_submitted)
        for future in collected:
            with guard():
                result = future.result()
            running.remove(future)
            yield result

    for job in jobs:
        with guard():
            running.append(executor.submit(function, job))
        yield from collect(False)
    while running:
        yield from collect(True)


@contextlib.contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn a failure of the workers into an InputError that says what to do."""
    try:
        yield
    except (InputError, futures.BrokenExecutor):
        raise
    except ImportError as error:
        raise InputError(str(error)) from None
    except futures.CancelledError:
        raise InputError(
            "The Dask scheduler dropped the work. Run the same command again to resume."
        ) from None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        raise InputError(f"The workers failed ({cause}). Run the same command again to resume.") from error
