"""Draw a given number of load scenarios from a sampler."""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxopf.batching.chunks import count_rows, join_rows, take_rows
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.data.samplers.sampler import BLOCK, Loads, Sampler
from jaxopf.grid import Grid, require_grid
from jaxopf.runtime.settings import as_key, checked_setting
from jaxopf.runtime.text import progress_bar


def load_batches(sampler: Sampler, grid: Grid, key: Array, n: int, size: int) -> Iterator[Loads]:
    """Yield the first `n` samples of the sampler's stream in batches of `size`. The last may be smaller."""
    stream, pending, count = sampler.stream(grid, key), [], 0
    for start in range(0, n, size):
        wanted = min(size, n - start)
        while count < wanted:
            pending.append(tuple(next(stream)))
            count += count_rows(pending[-1])
        loads = join_rows(pending) if len(pending) > 1 else pending[0]
        yield take_rows(loads, slice(wanted))
        pending, count = [take_rows(loads, slice(wanted, None))], count - wanted


def sample_loads(
    grid: Grid,
    n: int,
    *,
    key: Any,
    sampler: str | Sampler = "uniform",
    progress: bool = False,
    **settings: Any,
) -> Loads:
    """Draw `n` load scenarios, and return (pd, qd), each of shape (n, bus) in p.u.

    With the same key, a larger `n` starts with the same samples.

    Args:
        key: A JAX random key, or a whole number as a seed.
        sampler: "uniform", "regional", "opf-learn", a name that another package adds, or a Sampler.
        progress: Whether to show a progress bar on standard error.
        settings: The settings of the sampler, such as `noise` for "uniform".

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> pd, qd = jaxopf.sample_loads(grid, 48, key=0, noise=0.2)
        >>> pd.shape
        (48, 14)
    """
    require_grid(grid, "sample_loads")
    chosen, n = SAMPLERS.make(sampler, settings), checked_setting("n", n, int, at_least=1)
    parts = []
    with progress_bar("Sampling loads", n, progress) as advance:
        for loads in load_batches(chosen, grid, as_key(key), n, BLOCK):
            parts.append(loads)
            advance(count_rows(loads))
    return jax.device_put(join_rows(parts))
