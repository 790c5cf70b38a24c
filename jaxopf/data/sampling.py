"""What a load sampler is. Each one is a file in `samplers/`, and goes by that file's name."""

import abc
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.data.batches import count_rows, join_rows, take_rows
from jaxopf.data.progress import progress_bar
from jaxopf.data.settings import Catalog, Settings, as_key, checked_setting
from jaxopf.grid import Grid, require_grid

Loads = tuple[Float[Array, "batch bus"], Float[Array, "batch bus"]]
_BLOCK = 256


@dataclass(frozen=True)
class Sampler(Settings, abc.ABC):
    """A frozen dataclass of settings that draws loads. Subclass this for a sequential, host-side sampler."""

    @abc.abstractmethod
    def stream(self, grid: Grid, key: Array) -> Iterator[Loads]:
        """Yield batches of (pd, qd) in p.u., of any sizes, without end. The key alone fixes the sequence."""


@dataclass(frozen=True)
class IndependentSampler(Sampler):
    """A sampler whose sample i is `draw(grid, jax.random.fold_in(key, i))`."""

    @abc.abstractmethod
    def draw(self, grid: Grid, key: Array) -> tuple[Float[Array, "bus"], Float[Array, "bus"]]:
        """One scenario's (pd, qd). It is traced, so only `grid.topology` and the settings are concrete."""

    def stream(self, grid: Grid, key: Array) -> Iterator[Loads]:
        for start in itertools.count(0, _BLOCK):
            yield _block(self, grid, key, start)


@partial(jax.jit, static_argnums=0)
def _block(sampler: IndependentSampler, grid: Grid, key: Array, start: int) -> Loads:
    return jax.vmap(lambda i: sampler.draw(grid, jax.random.fold_in(key, i)))(start + jnp.arange(_BLOCK))


SAMPLERS: Catalog[Sampler] = Catalog("jaxopf.data.samplers", Sampler, "sampler")


def load_batches(sampler: Sampler, grid: Grid, key: Array, n: int, size: int) -> Iterator[Loads]:
    """The first `n` samples of a stream, in runs of `size`. The last may be shorter."""
    stream, held, count = sampler.stream(grid, key), [], 0
    for start in range(0, n, size):
        wanted = min(size, n - start)
        while count < wanted:
            held.append(tuple(next(stream)))
            count += count_rows(held[-1])
        loads = join_rows(held) if len(held) > 1 else held[0]
        yield take_rows(loads, slice(wanted))
        held, count = [take_rows(loads, slice(wanted, None))], count - wanted


def sample_loads(
    grid: Grid,
    n: int,
    *,
    key: Any,
    sampler: str | Sampler = "uniform",
    progress: bool = False,
    **settings: Any,
) -> Loads:
    """Draw `n` scenarios as (pd, qd), each (n, bus) in p.u. A larger `n` starts with the same samples.

    Args:
        key: A JAX random key, or a whole number as a seed.
        sampler: "uniform", "regional" or "opf-learn".
        progress: Whether to show a bar on standard error.
        settings: The sampler's own.
    """
    require_grid(grid, "sample_loads")
    chosen, n = SAMPLERS.make(sampler, settings), checked_setting("n", n, int, at_least=1)
    parts = []
    with progress_bar("Sampling loads", n, progress) as advance:
        for loads in load_batches(chosen, grid, as_key(key), n, _BLOCK):
            parts.append(loads)
            advance(count_rows(loads))
    return jax.device_put(join_rows(parts))
