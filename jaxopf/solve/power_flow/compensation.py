"""The correction that turns a solve with the base case's Jacobian into one for a lane with a branch out.

This is the compensation method of Alsac, Stott and Tinney, "Sparsity-oriented compensation methods for
modified network solutions" (IEEE Trans. PAS 102, 1983). A branch adds the 2x2 blocks [[A, B], [C, D]] to the
Jacobian J, in the rows and columns of its two buses. Nearly all that enters one end leaves the other, so D is
close to C A^-1 B, and the four blocks are close to the product U W of rank 2, with U = [I; C A^-1] and
W = [A, B]. By Woodbury's identity, with Z = J^-1 U and x = J^-1 b,

    (J - U W)^-1 b = x + Z (I - W Z)^-1 W x.

The exact blocks have rank 4. They would double the work, and save the chord method no step. The mismatches
use the branch's exact flows, so the approximation does not change the answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.batching.rows import accumulate, set_rows, take
from jaxopf.grid import Topology
from jaxopf.physics.models import AcModel, end_buses, partials, voltage_products
from jaxopf.solve.power_flow.base_case import BaseCase, Order, depth_first, substitute
from jaxopf.solve.power_flow.jacobian import Stacked, stack, unstack
from jaxopf.sparse.blocks import invert_2x2, matmul, matvec

ByEnd = Float[Array, "2 2 *lane"]  # a stacked pair at the branch's from end, and one at its to end

# Keeps A invertible for a branch without admittance. It is far below that of any real branch, in p.u.
_MIN_PIVOT = 1e-12


class Branch(NamedTuple):
    """One branch, or one in each lane. The first axis of each array is its from end and its to end.

    Attributes:
        position: The positions of its buses in the `Order`.
        admittance: The four admittances of `AcModel`, along the second axis.
        flows: The (p, q) that enters each end at the start.
        u, w: The blocks of U and of W, at the start.
    """

    position: Int[Array, "2 *lane"]
    admittance: Float[Array, "2 4 *lane"]
    flows: ByEnd
    u: Float[Array, "2 2 2 *lane"]
    w: Float[Array, "2 2 2 *lane"]

    def times(self, share: Float[Array, "lane"]) -> "Branch":
        """Return this share of the branch, as if it were one of several in parallel."""
        return self._replace(admittance=share * self.admittance, flows=share * self.flows, w=share * self.w)

    def flows_at(self, phasors: Stacked) -> ByEnd:
        """Return the (p, q) that enters each end, from the (e, f) of all buses."""
        e, f = unstack(at_ends(phasors, self.position))
        g_self, b_self, g_mutual, b_mutual = self.admittance.swapaxes(0, 1)
        model = AcModel(g_self, b_self, g_mutual, b_mutual, jnp.zeros(()), jnp.zeros(()))
        products = voltage_products((e, f), np.arange(2), np.arange(2)[::-1])
        return stack(model.from_products(e * e + f * f, *products))


def all_branches(topology: Topology, model: AcModel, va: Array, vm: Array) -> Branch:
    """Linearize every branch of one scenario at these voltages. The last axis of the result is the branch."""
    own, other = (bus.reshape(2, -1) for bus in end_buses(topology))
    model = AcModel._make([*(part.reshape(2, -1) for part in model[:4]), *model[4:]])
    flows, derivatives = partials(
        model.flow, (take(va, own) - take(va, other), take(vm, own), take(vm, other))
    )
    by_delta, by_own, by_other = map(stack, derivatives)
    # Each end's derivatives by (va, log vm) of its own bus are A and D, and by those of the other B and C.
    a = jnp.stack([by_delta, by_own * take(vm, own)[:, None]], axis=2)[:1]
    b, c = jnp.split(jnp.stack([-by_delta, by_other * take(vm, other)[:, None]], axis=2), 2)
    identity = jnp.broadcast_to(np.eye(2)[:, :, None], a.shape)
    return Branch(
        position=jnp.asarray(depth_first(topology).position[own]),
        admittance=jnp.stack(model[:4], axis=1),
        flows=stack(flows),
        u=jnp.concatenate([identity, matmul(c, invert_2x2(a, _MIN_PIVOT))]),
        w=jnp.concatenate([a, b]),
    )


def _flat_index(shape: tuple[int, ...], position: Int[Array, "2 lane"]) -> Array:
    """Return where each lane's entries at its two positions lie, in the flattened array of this shape."""
    size = int(np.prod(shape[1:]))
    within = np.arange(size, dtype=np.uint32).reshape(shape[1:])
    return jnp.expand_dims(position, range(1, len(shape) - 1)) * size + within


def at_ends(array: Array, position: Int[Array, "2 lane"]) -> Array:
    """Read from an array by position the two rows that `position` gives for each lane."""
    return take(array.ravel(), _flat_index(array.shape, position))


def set_ends(array: Array, position: Int[Array, "2 lane"], values: Array) -> Array:
    """Write `values` to the entries that `at_ends` reads."""
    index = _flat_index(array.shape, position)
    return accumulate(set_rows, array.ravel(), index.ravel(), values.ravel()).reshape(array.shape)


class Compensation(NamedTuple):
    """The terms of Woodbury's identity for one branch in each lane.

    Attributes:
        z: The two columns of Z.
        gain: (I - W Z)^-1 W, as a block for each end.
    """

    position: Int[Array, "2 lane"]
    z: tuple[Stacked, Stacked]
    gain: Float[Array, "2 2 2 lane"]

    @classmethod
    def of(cls, order: Order, base: BaseCase, branch: Branch) -> "Compensation":
        """Prepare the correction for the loss of `branch`. It takes two solves with the base's factors."""
        position = branch.position
        inverse, fixed = (
            jnp.moveaxis(take(part[..., 0], position), 1, -1) for part in (base.inverse, base.fixed)
        )
        scaled = matmul(inverse, jnp.where(fixed[:, :, None], 0, branch.u)).astype(jnp.float32)
        zero = jnp.zeros((len(base.fixed), 2, position.shape[-1]), jnp.float32)
        first, second = (substitute(order, base, set_ends(zero, position, scaled[:, :, k])) for k in (0, 1))
        wz = matmul(branch.w, jnp.stack([at_ends(first, position), at_ends(second, position)], axis=2))
        gain = matmul(invert_2x2(jnp.eye(2)[:, :, None] - wz[:1] - wz[1:]), branch.w)
        return cls(position, (first, second), gain)

    def weights(self, x: Stacked) -> Float[Array, "1 2 lane"]:
        """Return the multiples of Z's columns to add to x, a solution with the base's Jacobian."""
        by_end = matvec(self.gain, at_ends(x, self.position))
        return (by_end[:1] + by_end[1:]).astype(x.dtype)

    def corrected(self, x: Stacked, weights: Float[Array, "1 2 lane"], rows: Array) -> Stacked:
        """Return these rows of x + Z weights."""
        return take(x, rows) + take(self.z[0], rows) * weights[:, :1] + take(self.z[1], rows) * weights[:, 1:]
