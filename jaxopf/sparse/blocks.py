"""Arithmetic on arrays of small dense blocks, shaped (block, k, k, lane).

Matrix products are written as sums of elementwise products, which XLA fuses into one loop that is vectorized
over the lanes.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Blocks = Float[Array, "block k k lane"]
Vectors = Float[Array, "block k lane"]

# The bound on the entries of G J in `diagonalize_saddle`. A larger one keeps the pivots further from zero,
# but loses more digits to cancellation.
_MAX_SHEAR = 30
# Each addition in a running sum waits for the one before. So a long sum is cut into sums of this many terms,
# which a CPU computes side by side.
_CHAIN = 8
_NONZERO = 1e-100  # keeps a block with J = D = 0 from dividing by zero


def transpose(a: Blocks) -> Blocks:
    """Transpose each block."""
    return a.swapaxes(1, 2)


def matmul(a: Blocks, b: Blocks) -> Blocks:
    """Return the matrix product a @ b for each block."""
    products = [a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2])]
    sums = (functools.reduce(operator.add, products[k : k + _CHAIN]) for k in range(0, len(products), _CHAIN))
    return functools.reduce(operator.add, sums)


def matvec(a: Blocks, x: Vectors) -> Vectors:
    """Return the matrix-vector product a @ x for each block."""
    return functools.reduce(operator.add, (a[:, :, k] * x[:, None, k] for k in range(a.shape[2])))


def invert_2x2(a: Blocks, min_pivot: float = 0) -> Blocks:
    """Invert each 2x2 block by Cramer's rule. A singular block gives infinities, in its own lane only.

    If a block's smaller singular value is below about `min_pivot`, the block is perturbed: the result is the
    inverse of a + min_pivot * I.
    """
    determinant = a[:, 0, 0] * a[:, 1, 1] - a[:, 0, 1] * a[:, 1, 0]
    if min_pivot:
        # The determinant over a norm of the block estimates its smaller singular value.
        norm = sum(jnp.abs(a[:, i, j]) for i in (0, 1) for j in (0, 1)) + min_pivot
        shift = jnp.where(jnp.abs(determinant) < min_pivot * norm, min_pivot, 0)
        determinant += shift * (a[:, 0, 0] + a[:, 1, 1] + shift)
        a += shift[:, None, None] * np.eye(2, dtype=a.dtype)[:, :, None]
    signs = np.array([[1, -1], [-1, 1]], a.dtype)[:, :, None]
    return transpose(a[:, ::-1, ::-1]) * signs / determinant[:, None, None]


def diagonalize_saddle(a: Blocks) -> tuple[Blocks, Vectors]:
    """Return T and d such that T a T' = diag(d), for each symmetric 4x4 block a = [[H, J'], [J, -D]].

    This is the diagonal block of a KKT matrix: H is the Hessian of two variables, J is the Jacobian of two
    equality constraints, and D is on the constraints' diagonal. H and D may each be zero or huge. An explicit
    inverse would lose accuracy with the square of their size, and pivoting would make the lanes take
    different branches. So T is built in two steps that are the same for every lane:

    1. A shear adds J' G times the last two rows to the first two, and does the same to the columns. G is
       diagonal, with G_i = 1 / (|D_ii| + |J| / _MAX_SHEAR), where |J| sums the magnitudes of J's entries.
       This adds about J' G J to H, which makes the leading pivots safely positive with little growth.
    2. Gaussian elimination without pivoting diagonalizes the sheared block.

    Since T a T' is a congruence, d has as many positive entries as `a` has positive eigenvalues.
    """
    index = np.arange(4)[:, None]
    identity = np.eye(4)[None, :, :, None]

    # Step 1. The two entries of `shear` are the rows of G J, each padded with zeros to length 4.
    floor = sum(jnp.abs(a[:, i, j]) for i in (2, 3) for j in (0, 1)) / _MAX_SHEAR + _NONZERO
    shear = [(index < 2) * a[:, i] * (1 / (jnp.abs(a[:, i, i]) + floor))[:, None] for i in (2, 3)]
    t = identity
    for i, weight in zip((2, 3), shear, strict=True):
        t = t + weight[:, :, None] * identity[:, None, i]
    a = a + shear[0][:, :, None] * a[:, None, 2] + shear[1][:, :, None] * a[:, None, 3]
    a = a + shear[0][:, None] * a[:, :, 2, None] + shear[1][:, None] * a[:, :, 3, None]

    # Step 2. Only the diagonal of the result is read, so row operations are enough.
    for k in range(3):
        multiplier = ((index > k) * a[:, :, k] / a[:, k, k, None])[:, :, None]
        a, t = a - multiplier * a[:, None, k], t - multiplier * t[:, None, k]
    return t, sum(a[:, :, k] * (index == k) for k in range(4))  # type: ignore[return-value]


def diagonalize(a: Blocks) -> tuple[Blocks, Vectors]:
    """Return T and d such that T a T' = diag(d), for symmetric blocks of any size, without pivoting."""
    size = a.shape[1]
    index, identity = np.arange(size)[:, None], np.eye(size)[None, :, :, None]

    def eliminate(k: Array, rows: Blocks) -> Blocks:
        # What is left of `a` stays symmetric, so the pivot's row is its column too.
        row = lax.dynamic_slice_in_dim(rows, k, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 2, allow_negative_indices=False)
        return rows - transpose(row[:, :, :size] * (index > k) / pivot) * row

    both = jnp.concatenate([a, jnp.broadcast_to(identity, a.shape)], axis=2)
    both = lax.fori_loop(0, size - 1, eliminate, both)
    return both[:, :, size:], jnp.stack([both[:, k, k] for k in range(size)], axis=1)
