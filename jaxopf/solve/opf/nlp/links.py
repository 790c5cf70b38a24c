"""Linked copies: several copies of one OPF that are solved as a single problem, such as the hours of a day.

Each copy has a lane, and the copies of one problem have consecutive lanes. They form a chain. A link is an
equality between two neighbours in it:

    received(x of a copy) - passed(x of the copy before it) = 0

Nothing is passed to the first copy. A chain can state a star too, as of contingencies around a base case:
each copy then passes on what it received.

Each copy computes its own `received` and `passed` as the last rows of its equalities, so all else about a
copy stays within its lane. Only the methods of `Links` move values between lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.solve.opf.nlp.index_maps import slice_rows


class Links(NamedTuple):
    """Where the links are among a copy's equalities, and how many copies one problem has."""

    received: range
    passed: range
    copies: int

    def join(self, h: Float[Array, "equality lane"]) -> Float[Array, "equality lane"]:
        """Return the equalities with each link's residual in its `received` row, and zero in `passed`."""
        residuals = self.residuals(h[self.received.start :])
        return jnp.concatenate([h[: self.received.start], residuals, jnp.zeros_like(residuals)])

    def spread(self, y: Float[Array, "equality lane"]) -> Float[Array, "equality lane"]:
        """Return the multipliers with those of the `passed` rows filled in from the next copy's links."""
        return jnp.concatenate([y[: self.received.start], self.row_multipliers(slice_rows(y, self.received))])

    def residuals(self, rows: Float[Array, "2*link lane"]) -> Float[Array, "link lane"]:
        """Return each link's residual, given the `received` and then the `passed` rows."""
        received, passed = jnp.split(rows, 2)
        return received - self.from_previous(passed)

    def row_multipliers(self, y: Float[Array, "link lane"]) -> Float[Array, "2*link lane"]:
        """Return the multipliers of the `received` and then the `passed` rows, given those of the links."""
        return jnp.concatenate([y, -self.from_next(y)])

    def from_previous(self, values: Float[Array, "row lane"]) -> Float[Array, "row lane"]:
        """Give each copy the values of the copy before it, and the first copy zeros."""
        return self._shift(values, slice(None, -1), (1, 0))

    def from_next(self, values: Float[Array, "row lane"]) -> Float[Array, "row lane"]:
        """Give each copy the values of the copy after it, and the last copy zeros."""
        return self._shift(values, slice(1, None), (0, 1))

    def _shift(self, values: Array, kept: slice, padding: tuple[int, int]) -> Array:
        return jnp.pad(self.by_problem(values)[..., kept], ((0, 0), (0, 0), padding)).reshape(values.shape)

    def by_problem(self, values: Float[Array, "... lane"]) -> Float[Array, "... problem copy"]:
        """Split the lanes by the problem that they belong to. A kernel may also be traced for one lane."""
        copies = min(self.copies, values.shape[-1])
        return values.reshape(*values.shape[:-1], values.shape[-1] // copies, copies)

    def reduce(
        self, reduction: Callable[[Array], Array], by_lane: Float[Array, "lane"]
    ) -> Float[Array, "lane"]:
        """Reduce one value of each lane over the copies of its problem, and give each copy the result."""
        split = self.by_problem(by_lane)
        return jnp.broadcast_to(reduction(split.T)[:, None], split.shape).ravel()

    def mask(self, rows: range) -> np.ndarray:
        """Return a mask of a copy's equalities that is True for these rows."""
        return np.isin(np.arange(self.passed.stop), rows)
