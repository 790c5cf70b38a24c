"""A partition of a grid into regions, with the buses and branches that couple them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopf.data.regions.labels import RegionChoice, region_labels
from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.runtime.settings import checked_setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """A partition of a grid's buses into regions.

    Buses, branches and generators are given as row indices from 0, and include those out of service.

    Attributes:
        grid: The grid that was partitioned.
        of_bus: The label of each bus's region.
    """

    grid: Grid
    of_bus: np.ndarray

    @property
    def labels(self) -> list[int]:
        """The regions' labels, in ascending order."""
        return np.unique(self.of_bus).tolist()

    @property
    def coupling_branches(self) -> np.ndarray:
        """The branches whose two ends lie in different regions."""
        topology = self.grid.topology
        return np.flatnonzero(self.of_bus[topology.from_bus] != self.of_bus[topology.to_bus])

    @property
    def coupling_buses(self) -> np.ndarray:
        """The buses at either end of a coupling branch."""
        topology, rows = self.grid.topology, self.coupling_branches
        return np.union1d(topology.from_bus[rows], topology.to_bus[rows])

    def buses(self, region: int) -> np.ndarray:
        """Return the buses of a region, including its coupling buses."""
        return np.flatnonzero(self._inside(region))

    def branches(self, region: int) -> np.ndarray:
        """Return the branches with both ends in a region."""
        inside, topology = self._inside(region), self.grid.topology
        return np.flatnonzero(inside[topology.from_bus] & inside[topology.to_bus])

    def generators(self, region: int) -> np.ndarray:
        """Return the generators of a region."""
        return np.flatnonzero(self._inside(region)[self.grid.topology.gen_bus])

    def _inside(self, region: int) -> np.ndarray:
        """Return a mask of the buses in a region, or raise if there is no such region."""
        inside = self.of_bus == checked_setting("region", region, int)
        if not inside.any():
            raise InputError(f"There is no region {region}. Use one of: {str(self.labels)[1:-1]:.200}.")
        return inside

    def summary(self) -> dict[str, Any]:
        """Return the counts of Table I of Chatzos, Mak and Van Hentenryck, and of the coupling buses."""
        grid = self.grid
        return {
            "buses": grid.n_bus,
            "branches": grid.n_branch,
            "loads": int(np.count_nonzero((np.asarray(grid.pd) != 0) | (np.asarray(grid.qd) != 0))),
            "generators": grid.n_gen,
            "region_buses": sorted(np.unique(self.of_bus, return_counts=True)[1].tolist(), reverse=True),
            "coupling_branches": len(self.coupling_branches),
            "coupling_buses": len(self.coupling_buses),
        }

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the grid, coloured by region. The layout is not geographic."""
        from jaxopf.io.plots.grid import draw_regions

        return draw_regions(self.grid, self.of_bus, self.coupling_branches)

    def __repr__(self) -> str:
        counts = f"{len(self.labels)} regions, {len(self.coupling_branches)} coupling branches"
        return f"Regions({self.grid.name!r}, {counts})"


def partition(grid: Grid, regions: Any = "auto") -> Regions:
    """Partition a grid into regions.

    Args:
        regions: "area" or "zone" takes that column of the case. A sequence gives a whole-number label for
            each bus, in the order of the rows. A number asks for that many regions of about equal size with
            few branches between them. These are numbered from 1, and found by METIS, or by spectral bisection
            if it is not installed. "auto" takes the areas if there are several, or else the zones, or else
            makes one region for every 30 buses, at least 2 and at most 12.
    """
    require_grid(grid, "partition")
    return Regions(grid, region_labels(grid.topology, checked_setting("regions", regions, RegionChoice)))
