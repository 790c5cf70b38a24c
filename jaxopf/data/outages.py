"""Draw random N-k contingencies: outages of branches and generators that split no island."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS, REFERENCE, Grid, islands, require_grid
from jaxopf.physics.models import branch_in_service, gen_in_service
from jaxopf.runtime.settings import as_key, checked_setting
from jaxopf.scenarios import base_scenarios

Elements = Literal["both", "branches", "generators"]
Masks = tuple[Bool[Array, "batch branch"], Bool[Array, "batch gen"]]


class Outages:
    """Draws `k` outages for each sample, in NumPy. Sample i depends only on the key and on i."""

    def __init__(self, grid: Grid, key: Any, k: int, elements: Elements = "both") -> None:
        self.k = checked_setting("The number of outages", k, int, at_least=1)
        self.elements = checked_setting("elements", elements, Elements)
        self.grid, self.seed = grid, np.asarray(jax.random.key_data(as_key(key))).tolist()
        topology = grid.topology
        self.branches = np.flatnonzero(np.asarray(branch_in_service(grid)) > 0)
        off_reference = topology.bus_type[topology.gen_bus] != REFERENCE
        self.generators = np.flatnonzero((np.asarray(gen_in_service(grid)) > 0) & off_reference)
        # The same sets of outages recur across samples. The cache has room for all single outages and more.
        self._island_count = lru_cache(maxsize=4 * grid.n_branch)(self._count_islands)
        # Draw once, so that a grid with too few eligible elements is refused before any long work starts.
        self.masks(range(1))

    def masks(self, samples: range) -> dict[str, np.ndarray]:
        """Return the masks `branch_on` and `gen_on`, with a row for each of these sample numbers."""
        masks = base_scenarios(self.grid, IN_SERVICE_MASKS, len(samples))
        for row, sample in enumerate(samples):
            for name, out in self._draw(np.random.default_rng([*self.seed, sample])).items():
                masks[name][row, out] = False
        return masks

    def _draw(self, random: np.random.Generator) -> dict[str, list[int]]:
        """Draw one sample's outages, as the rows to switch off in each mask.

        Each step picks branches or generators with equal chance, and takes the next eligible element from a
        random order of that kind.
        """
        out: dict[str, list[int]] = {"branch_on": [], "gen_on": []}
        eligible: dict[str, Iterator[int]] = {}
        if self.elements != "generators":
            # One pass is enough: a branch whose loss splits the grid would also split it after more outages.
            order = map(int, random.permutation(self.branches))
            eligible["branch_on"] = (row for row in order if not self._splits(*out["branch_on"], row))
        if self.elements != "branches":
            eligible["gen_on"] = map(int, random.permutation(self.generators))
        while (taken := sum(map(len, out.values()))) < self.k:
            if not eligible:
                what = "branches and generators" if self.elements == "both" else self.elements
                raise InputError(
                    f"Only {taken} of the {what} can go out, not {self.k}: no outage may split the grid or "
                    "take a generator at a reference bus. Ask for fewer, or give label your own masks."
                )
            name = list(eligible)[random.integers(len(eligible))]
            if (row := next(eligible[name], None)) is None:
                del eligible[name]
            else:
                out[name].append(row)
        return out

    def _splits(self, *out: int) -> bool:
        """Return whether the loss of these branches increases the number of islands."""
        return self._island_count(frozenset(out)) > self._island_count(frozenset())

    def _count_islands(self, out: frozenset[int]) -> int:
        remaining, topology = np.setdiff1d(self.branches, list(out), assume_unique=True), self.grid.topology
        labels = islands(self.grid.n_bus, topology.from_bus[remaining], topology.to_bus[remaining])
        return int(labels.max()) + 1


def sample_outages(grid: Grid, n: int, *, key: Any, k: int = 1, elements: Elements = "both") -> Masks:
    """Draw `n` N-k scenarios as the masks (branch_on, gen_on). A larger `n` starts with the same samples.

    Each outage is, with equal chance, a branch whose loss splits no island, or a generator that is not at a
    reference bus. Once one kind runs out, the other is taken. Elements that are out of service stay out.

    Args:
        key: A JAX random key, or a whole number as a seed. It may be the same key that draws the loads.
        k: The number of elements that go out in each sample.
        elements: "both", or "branches" or "generators" to draw only that kind.
    """
    require_grid(grid, "sample_outages")
    masks = Outages(grid, key, k, elements).masks(range(checked_setting("n", n, int, at_least=1)))
    return jax.device_put((masks["branch_on"], masks["gen_on"]))


def outage_masks(grid: Grid, n: int, key: Any, k: int) -> dict[str, Any]:
    """Return the masks of `sample_outages` as keyword arguments for `label`, or none if `k` is 0."""
    return Outages(grid, key, k).masks(range(n)) if k else {}
