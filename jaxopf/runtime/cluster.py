"""A Dask cluster as an executor. It reports a worker with a different jaxopf, and the loss of all workers."""

import contextlib
import functools
import hashlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from importlib import metadata
from pathlib import Path
from typing import Any

from jaxopf.errors import InputError, InputWarning

# How long to wait once all workers are silent. It is long enough for Dask to restart a worker, and far longer
# than the time between two heartbeats.
PATIENCE_SECONDS = 30
_CONNECT_SECONDS = 10  # how long to wait for a scheduler to answer


def _checked_runner() -> Callable[[bytes], Any]:
    """Return the function that a worker runs: it checks the worker's release of jaxopf, then runs a job.

    Dask silently drops a worker that cannot unpickle a task. So the task must unpickle without jaxopf. This
    function is local, which makes cloudpickle send its code instead of its name, and the job travels as bytes
    that are unpickled only after the check.
    """
    version, code = release()

    def run_job(job: bytes) -> Any:
        import pickle

        from distributed import get_worker

        worker = f"The Dask worker at {get_worker().address}"
        fix = "Install one release on every machine, and start the workers again."
        try:
            # This imports the worker's own copy. It fails on a release that has no such function.
            from jaxopf.runtime.cluster import release as worker_release
        except ImportError as error:
            problem = "lacks jaxopf" if error.name == "jaxopf" else f"has another version of jaxopf ({error})"
            raise ImportError(f"{worker} {problem}. {fix}") from None
        worker_version, worker_code = worker_release()
        if worker_code != code or len({worker_version, version} - {None}) > 1:
            found = f"{worker_version} with code {worker_code}, not {version} with code {code}"
            raise ImportError(f"{worker} has another version of jaxopf: {found}. {fix}")
        try:
            call = pickle.loads(job)
        except ImportError as error:
            raise ImportError(f"{worker} lacks a package ({error}). {fix}") from None
        return call()

    return run_job


class Cluster(futures.Executor):
    """An executor on the workers of a Dask Client.

    A job fails with an ImportError on a worker whose jaxopf differs from this one in version or in source
    code.
    """

    def __init__(self, client: Any) -> None:
        # Without pure=False, Dask would hash each job's arrays and reuse the result of an equal job.
        self._client, self._executor = client, client.get_executor(pure=False)
        self._runner = _checked_runner()
        self._heartbeats: set[tuple[str, float]] = set()
        self._had_workers = self._warned = False
        self._silent_since = math.inf
        self.capacity()

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> futures.Future[Any]:
        import cloudpickle

        job = cloudpickle.dumps(functools.partial(function, *args, **options))
        return self._executor.submit(self._runner, job)

    def capacity(self) -> int:
        """Return how many jobs can run at once, and at least 1.

        Raise InputError if the cluster has had workers, but none has sent a heartbeat for `PATIENCE_SECONDS`.
        """
        cluster = self._client.sync(self._client.scheduler.identity)
        address, workers = cluster["address"], cluster["workers"]
        # A worker that hangs or is cut off stays listed for minutes, but its heartbeat stops.
        heartbeats = {(name, worker["last_seen"]) for name, worker in workers.items()}
        if heartbeats - self._heartbeats:
            self._had_workers, self._silent_since = True, math.inf
        elif self._had_workers:  # the first worker may wait in a batch queue for any length of time
            self._silent_since = min(self._silent_since, time.monotonic())
        if time.monotonic() > self._silent_since + PATIENCE_SECONDS:
            raise InputError(
                f"The Dask scheduler at {address} lost its last worker, and none came in {PATIENCE_SECONDS} "
                "seconds. Start workers, and run the same command again to resume."
            )
        if not workers and not self._warned:
            when = "left" if self._had_workers else "yet"
            warnings.warn(f"The scheduler at {address} has no workers {when}. Waiting.", InputWarning, 1)
        self._heartbeats, self._warned = heartbeats, not workers
        return max(1, sum(worker["nthreads"] for worker in workers.values()))


@contextlib.contextmanager
def connected(address: str) -> Iterator[tuple[Cluster, Callable[[], int]]]:
    """Connect to the Dask scheduler at this address, and yield the executor and its `capacity` method."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Run: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address!r}. Give it as tcp://HOST:PORT.") from None
    with client:
        cluster = Cluster(client)
        yield cluster, cluster.capacity


@functools.cache
def _source_digest() -> str:
    """Return a hash of the package's code, which tells apart two checkouts with the same version number."""
    root, state = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(root.rglob("*.py"), key=Path.as_posix):
        state.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return state.hexdigest()[:8]


def release() -> tuple[str | None, str]:
    """Return the version of jaxopf, or None if it runs without being installed, and the hash of its code."""
    try:
        return metadata.version("jaxopf"), _source_digest()
    except metadata.PackageNotFoundError:
        return None, _source_digest()
