"""The base class of the samplers of scenarios."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.runtime.settings import Settings
from jaxopf.scenarios import LOADS, Scenarios

Loads = tuple[Float[Array, "batch bus"], Float[Array, "batch bus"]]
# Samples are drawn in blocks of this size, so that any number of them compiles once.
BLOCK = 256


@dataclass(frozen=True)
class Sampler(Settings):
    """The base class of samplers: a frozen dataclass of settings that draws scenarios in p.u.

    A subclass defines `draw` if its samples are independent, or `stream` if a sample depends on earlier ones.
    """

    def draw(self, grid: Grid, key: Array) -> tuple[Array, Array] | Scenarios:
        """Return one scenario: its loads (pd, qd), or a dict of any of the grid's arrays by name.

        This method runs under `jit` and `vmap`, so only `grid.topology` and the settings have concrete
        values.
        """
        raise InputError(f"The sampler {self.name} has no draw. Define draw(grid, key) or stream(grid, key).")

    def stream(self, grid: Grid, key: Array) -> Iterator[Loads | Scenarios]:
        """Yield batches of what `draw` returns, of any sizes, without end.

        The same key must give the same sequence. By default, sample i is
        `draw(grid, jax.random.fold_in(key, i))`.
        """
        for start in itertools.count(0, BLOCK):
            yield _draw_block(self, grid, key, start)


def as_scenario(drawn: Loads | Scenarios) -> dict[str, Any]:
    """Return what a sampler drew as a dict of the grid's arrays."""
    return dict(drawn) if isinstance(drawn, Mapping) else dict(zip(LOADS, drawn, strict=True))


@partial(jax.jit, static_argnums=0)
def _draw_block(sampler: Sampler, grid: Grid, key: Array, start: int) -> Loads | Scenarios:
    """Draw the `BLOCK` samples whose numbers begin at `start`."""
    return jax.vmap(lambda i: sampler.draw(grid, jax.random.fold_in(key, i)))(start + jnp.arange(BLOCK))
