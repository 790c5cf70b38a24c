"""Find the scenarios that lie outside the range of values that a proxy was trained on."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxopf.grid import ARRAYS, IN_SERVICE_MASKS, Grid
from jaxopf.learn.proxy import Proxy
from jaxopf.scenarios import Scenarios
from jaxopf.validation.source import source_of

# A value is outside if it passes its range by this share of the range's width. Without a margin, many new
# draws from the training distribution would set a record in one of their hundreds of entries.
MARGIN = 0.1
_ROUNDING = 1e-6  # a value this near its range, in p.u. or relative to its size, differs only by rounding
# These arrays are a power flow's set-points and start. No OPF depends on them, except on a reference's angle.
_NO_INPUT = ("pg", "qg", "vg", "vm", "slack_weight")


class Furthest(NamedTuple):
    """The value that is furthest outside its training range [lower, upper]: row `row` of the array `name`.

    `within` is its index in that row, if the array has more axes than one.
    """

    sample: int
    name: str
    row: int
    value: float
    lower: float
    upper: float
    within: tuple[int, ...] = ()

    def describe(self, grid: Grid) -> str:
        """Say in words which value this is."""
        element = source_of(grid.topology).element(grid.topology, ARRAYS[self.name][0], self.row)
        seen = (
            f"{self.lower:.4g} to {self.upper:.4g}" if self.lower < self.upper else f"only {self.lower:.4g}"
        )
        return f"{self.name} of {element} is {self.value:.4g}, where the model saw {seen}"


def find_outside(
    proxy: Proxy, scenarios: Scenarios, margin: float = MARGIN
) -> tuple[Bool[np.ndarray, "batch"], Furthest | None]:
    """Return which scenarios have a value outside the proxy's training range, and the furthest such value.

    An array that never varied in training has the grid's own values as its range, and one that the scenarios
    leave out has them as its values. Masks count only if the model records their range.
    """
    grid, ranges = proxy.grid, jax.device_get(proxy.training_ranges)
    outside, furthest, largest = np.zeros(len(scenarios["pd"]), bool), None, 0.0
    for name in ARRAYS:
        unknown = name in _NO_INPUT or (name in IN_SERVICE_MASKS and name not in ranges)
        if unknown or (name not in scenarios and name not in ranges):
            continue
        base = np.asarray(getattr(grid, name))
        values, (lower, upper) = np.asarray(scenarios.get(name, base[None])), ranges.get(name, (base, base))
        finite_lower, finite_upper = (np.where(np.isfinite(end), end, 0) for end in (lower, upper))
        size = np.maximum(np.abs(finite_lower), np.abs(finite_upper))
        allowance = margin * np.abs(finite_upper - finite_lower) + _ROUNDING * np.maximum(size, 1)
        beyond = (values < lower - allowance) | (values > upper + allowance)
        if not beyond.any():
            continue
        outside |= beyond.reshape(len(values), -1).any(1)
        # Distances are relative to the array's largest entry, so that arrays in different units compare.
        at = np.nonzero(beyond)
        distances = np.abs(values[at] - np.clip(values[at], lower[at[1:]], upper[at[1:]])) / (size.max() or 1)
        if distances.max() > largest:
            largest, (sample, *entry) = distances.max(), (int(axis[distances.argmax()]) for axis in at)
            value, least, most = (float(array[tuple(entry)]) for array in (values[sample], lower, upper))
            furthest = Furthest(sample, name, entry[0], value, least, most, tuple(entry[1:]))
    return outside, furthest
