"""A `Recipe` says how scenarios are drawn: the sampler of the loads, further samplers, and outages."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.batching.chunks import count_rows, in_chunks, join_rows, take_rows
from jaxopf.data.outages import Outages
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.data.samplers.sampler import BLOCK, Sampler, as_scenario
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import Scenarios, vmap_scenarios

# A sampler's name, a Sampler, a mapping from names to their settings, or a list of any of those.
Vary = str | Sampler | Mapping[str, Mapping[str, Any]] | Sequence[Any]
# The loads of sample i are drawn from fold_in(key, i). The further samplers fold in numbers from this one
# downwards, which no sample has.
_FIRST_STREAM = 2**32 - 2


class Recipe(NamedTuple):
    """The samplers of a data set.

    Attributes:
        sampler: The first sampler, which as a rule draws the loads.
        vary: Further samplers. Each draws from the grid as those before it have left it.
        outages: The number of elements that go out in each sample.
    """

    sampler: Sampler
    vary: tuple[Sampler, ...] = ()
    outages: int = 0

    @classmethod
    def of(cls, sampler: str | Sampler, settings: Mapping[str, Any], vary: Vary, outages: int) -> "Recipe":
        """Check the arguments of `sample_scenarios`, and return their Recipe."""
        count = checked_setting("outages", outages, int, at_least=0)
        return cls(SAMPLERS.make(sampler, settings), tuple(_samplers(vary)), count)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Recipe":
        """Read a data set's settings. Raises KeyError if they name no sampler."""
        further = settings.get("vary", ()), settings.get("outages", 0)
        return cls.of(settings["sampler"], settings["sampler_settings"], *further)

    def to_settings(self) -> dict[str, Any]:
        """Return the entries that record this recipe in a data set's settings."""
        settings = {"sampler": self.sampler.name, "sampler_settings": dataclasses.asdict(self.sampler)}
        further = {
            "vary": [{one.name: dataclasses.asdict(one)} for one in self.vary],
            "outages": self.outages,
        }
        return settings | {name: value for name, value in further.items() if value}

    def batches(self, grid: Grid, key: Array, n: int, size: int) -> Iterator[dict[str, Any]]:
        """Return the first `n` scenarios, in batches of `size`. The last may be smaller.

        Samplers and outages that do not fit the grid are refused at once, before any batch is drawn.
        """
        outages = Outages(grid, key, self.outages) if self.outages else None
        drawn_by = [jax.eval_shape(partial(_draw_further, (one,)), grid, key, 0) for one in self.vary]

        def completed(start: int, first: Scenarios) -> dict[str, Any]:
            samples, scenarios = range(start, start + count_rows(first)), dict(first)
            if self.vary:
                draw = partial(_draw_further_block, self.vary, grid, key)
                scenarios |= in_chunks(draw, (scenarios, np.array(samples)), BLOCK)
            for sampler, names in zip(self.vary, drawn_by, strict=True) if start == 0 else ():
                _warn_if_unchanged(sampler, grid, {name: scenarios[name] for name in names})
            return scenarios | (outages.masks(samples) if outages else {})

        return map(completed, range(0, n, size), _rebatched(self.sampler.stream(grid, key), n, size))


def _warn_if_unchanged(sampler: Sampler, grid: Grid, drawn: Scenarios) -> None:
    """Warn if the arrays that a sampler drew all have the grid's own values."""
    if all(np.array_equal(row, getattr(grid, name)) for name, rows in drawn.items() for row in rows):
        message = (
            f"{sampler.name} leaves {', '.join(drawn)} as the grid has them. Check its settings: generators "
            "count from 0, and need a capacity or a cost to vary."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _samplers(vary: Vary) -> Iterator[Sampler]:
    """Yield the samplers that the argument `vary` names, in order."""
    if isinstance(vary, Mapping):
        for name, settings in vary.items():
            if not isinstance(settings, Mapping):
                raise InputError(
                    f'vary needs a dict of settings for {name}, as in {{"prices": {{"low": 0.5}}}}.'
                )
            yield SAMPLERS.make(name, settings)
    elif isinstance(vary, list | tuple):
        for entry in vary:
            yield from _samplers(entry)
    else:
        yield SAMPLERS.make(vary, {})


def _rebatched(stream: Iterator[Any], n: int, size: int) -> Iterator[Scenarios]:
    """Yield the first `n` samples of a sampler's stream in batches of `size`."""
    pending, count = [], 0
    for start in range(0, n, size):
        wanted = min(size, n - start)
        while count < wanted:
            pending.append(as_scenario(next(stream)))
            count += count_rows(pending[-1])
        drawn = join_rows(pending) if len(pending) > 1 else pending[0]
        yield take_rows(drawn, slice(wanted))
        pending, count = [take_rows(drawn, slice(wanted, None))], count - wanted


def _draw_further(samplers: tuple[Sampler, ...], grid: Grid, key: Array, sample: Any) -> dict[str, Array]:
    """Apply the samplers in turn to one scenario's grid, and return the arrays that they drew."""
    drawn: dict[str, Array] = {}
    for position, sampler in enumerate(samplers):
        stream = jax.random.fold_in(key, jnp.uint32(_FIRST_STREAM - position))
        drawn |= as_scenario(sampler.draw(grid.replace(**drawn), jax.random.fold_in(stream, sample)))
    return drawn


@partial(jax.jit, static_argnums=0)
def _draw_further_block(samplers: tuple[Sampler, ...], grid: Grid, key: Array, rows: Any) -> dict[str, Array]:
    """Run `_draw_further` on a batch. `rows` holds the first sampler's scenarios, and their numbers."""
    return vmap_scenarios(lambda grid, sample: _draw_further(samplers, grid, key, sample), grid, *rows)
