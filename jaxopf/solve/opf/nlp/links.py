"""Linked copies: several copies of one OPF that are solved as a single problem, such as the hours of a day.

Each copy has a lane, and the copies of one problem have consecutive lanes. Each but the first has a parent.
In a chain, as of periods, that is the copy before it. In a star, as of contingencies around a base case, it
is the first copy. A link is an equality between a copy and its parent:

    received(x of a copy) - passed(x of its parent) = 0

Each copy computes its own `received` and `passed` as the last rows of its equalities, so all else about a
copy stays within its lane. Only the methods of `Links` move values between lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.batching.rows import row_sum
from jaxopf.solve.opf.nlp.index_maps import slice_rows


class Links(NamedTuple):
    """Where the links are among a copy's equalities, and how the copies of one problem are joined."""

    received: range
    passed: range
    copies: int
    is_star: bool

    @property
    def parents(self) -> np.ndarray:
        """The parent of each copy after the first."""
        return np.arange(self.copies - 1) * (not self.is_star)

    def is_first(self, lanes: int) -> Bool[np.ndarray, "lane"]:
        """Return True for the lanes that hold the first copy of a problem."""
        return np.arange(lanes) % self.copies == 0

    def join(self, h: Float[Array, "equality lane"]) -> Float[Array, "equality lane"]:
        """Return the equalities with each link's residual in its `received` row, and zero in `passed`."""
        residuals = self.residuals(h[self.received.start :])
        return jnp.concatenate([h[: self.received.start], residuals, jnp.zeros_like(residuals)])

    def spread(self, y: Float[Array, "equality lane"]) -> Float[Array, "equality lane"]:
        """Return the multipliers with those of the `passed` rows filled in from its children's links."""
        return jnp.concatenate([y[: self.received.start], self.row_multipliers(slice_rows(y, self.received))])

    def residuals(self, rows: Float[Array, "2*link lane"]) -> Float[Array, "link lane"]:
        """Return each link's residual, given the `received` and then the `passed` rows."""
        received, passed = jnp.split(rows, 2)
        return received - self.from_parent(passed)

    def row_multipliers(self, y: Float[Array, "link lane"]) -> Float[Array, "2*link lane"]:
        """Return the multipliers of the `received` and then the `passed` rows, given those of the links."""
        return jnp.concatenate([y, -self.from_children(y)])

    def from_parent(self, values: Float[Array, "row lane"]) -> Float[Array, "row lane"]:
        """Give each copy the values of its parent, and the first copy zeros."""
        split = self.by_problem(values)
        parents = split[..., :-1]
        if self.is_star:
            parents = jnp.broadcast_to(split[..., :1], parents.shape)
        return jnp.pad(parents, ((0, 0), (0, 0), (1, 0))).reshape(values.shape)

    def from_children(self, values: Float[Array, "row lane"]) -> Float[Array, "row lane"]:
        """Give each copy the sum of its children's values."""
        split = self.by_problem(values)
        children = split[..., 1:]
        if self.is_star:
            children = row_sum(jnp.moveaxis(children, -1, 0))[..., None]
        after = split.shape[-1] - children.shape[-1]
        return jnp.pad(children, ((0, 0), (0, 0), (0, after))).reshape(values.shape)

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
