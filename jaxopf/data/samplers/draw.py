"""Draw a given number of scenarios."""

from typing import Any

import jax
from jax import Array

from jaxopf.batching.chunks import count_rows, join_rows
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.data.samplers.recipe import Recipe, Vary
from jaxopf.data.samplers.sampler import BLOCK, Loads, Sampler
from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.runtime.settings import as_key, checked_setting
from jaxopf.runtime.text import progress_bar
from jaxopf.scenarios import LOADS


def sample_scenarios(
    grid: Grid,
    n: int,
    *,
    key: Any,
    sampler: str | Sampler = "uniform",
    vary: Vary = (),
    outages: int = 0,
    progress: bool = False,
    **settings: Any,
) -> dict[str, Array]:
    """Draw `n` scenarios, as a dict of the grid's arrays with the sample axis first, for `label`.

    With the same key, a larger `n` starts with the same samples. The loads are those of `sample_loads`, and
    the outages those of `sample_outages`, whatever else varies.

    Args:
        key, sampler, progress, settings: As in `sample_loads`.
        vary: The samplers of other arrays, such as "availability" and "prices". Each is a name, a Sampler, or
            {name: settings}. They are applied in turn, so one may appear twice, as for wind and for sun.
        outages: The number of elements that go out in each sample.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> wind = {"availability": {"generators": [1], "low": 0.1}}
        >>> scenarios = jaxopf.sample_scenarios(grid, 48, key=0, vary=[wind, "prices"])
        >>> sorted(scenarios), scenarios["pmax"].shape
        (['cost_p', 'pd', 'pmax', 'pmin', 'qd'], (48, 5))
    """
    require_grid(grid, "sample_scenarios")
    return draw_scenarios(Recipe.of(sampler, settings, vary, outages), grid, n, key, progress)


def draw_scenarios(recipe: Recipe, grid: Grid, n: int, key: Any, progress: bool) -> dict[str, Array]:
    """Draw the first `n` scenarios of a recipe."""
    n, parts = checked_setting("n", n, int, at_least=1), []
    with progress_bar("Sampling", n, progress) as advance:
        for batch in recipe.batches(grid, as_key(key), n, BLOCK):
            parts.append(batch)
            advance(count_rows(batch))
    return jax.device_put(join_rows(parts))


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
    recipe = Recipe(SAMPLERS.make(sampler, settings))
    drawn = draw_scenarios(recipe, grid, n, key, progress)
    if drawn.keys() != set(LOADS):
        raise InputError(f"{recipe.sampler.name} draws {', '.join(drawn)}. Use sample_scenarios for it.")
    return drawn["pd"], drawn["qd"]
