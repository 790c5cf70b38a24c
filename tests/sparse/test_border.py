"""The Schur complement of a border, and a chain or a star of them, against dense linear algebra."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxopf.batching.xla import native
from jaxopf.sparse import tiled
from jaxopf.sparse.inverse import plan_projection, project_inverse
from jaxopf.sparse.lu import factorize_saddle
from jaxopf.sparse.ordering import symbolic_factorization

both_plans = pytest.mark.parametrize("compiled", [native, jax.jit])


@both_plans
def test_a_projected_inverse_on_a_graph_of_two_components(compiled):
    random, size, columns = np.random.default_rng(0), 14, 19
    a, b = random.integers(0, 7, (2, 20)) + 7 * (np.arange(20) % 2)
    pattern = symbolic_factorization(size, a, b, np.zeros(size, bool))
    dense = np.zeros((size, 4, size, 4))
    dense[a, :, b] = 0.1 * random.normal(size=(20, 4, 4))
    dense = dense.reshape(4 * size, -1)
    dense = dense + dense.T + np.diag(np.tile([2.0, 2, -2, -2], size))
    rows, others = (np.r_[np.arange(size), index, 0] for index in (pattern.row, pattern.column))
    blocks = dense.reshape(size, 4, size, 4)[rows, :, others][..., None]
    row, column = random.permutation(4 * size)[:25], np.arange(25) % columns
    values, c = random.normal(size=(25, 1)), np.zeros((4 * size, columns))
    c[row, column] = values[:, 0]
    plan = plan_projection(pattern, row, column)
    found = compiled(lambda blocks, values: project_inverse(plan, factorize_saddle(pattern, blocks), values))
    entries = found(blocks, values)[plan.locate(*np.indices((columns, columns))), 0]
    np.testing.assert_allclose(entries, c.T @ np.linalg.solve(dense, c), atol=1e-12)


@both_plans
def test_an_indefinite_block_tridiagonal_matrix(compiled):
    """Its blocks have 21 rows, which are padded to three tiles."""
    random, plan = np.random.default_rng(0), tiled.plan_tridiagonal(3, 21)
    block = np.arange(63) // 21
    dense = random.normal(size=(63, 63)) * (np.abs(block - block[:, None]) <= 1)
    dense = dense + dense.T + np.diag(random.choice([-60, 60], 63))
    padded = np.pad(dense.reshape(3, 21, 3, 21), [(0, 1), (0, 3)] * 2)
    (i, j), (k, m) = plan.diagonal_entries(), plan.lower_entries()
    entries = [np.r_[padded[t, i, t, j], padded[t + 1, k, t, m]] for t in range(3)]
    b = random.normal(size=(3, 21))

    def solve(entries, b):
        factors = tiled.factorize(plan, entries)
        return tiled.solve(plan, factors, b), factors.positive_eigenvalues()

    x, positive = compiled(solve)(np.transpose(entries)[:, None], b.T[:, None])
    assert plan.tile < plan.size == 24 and positive == (np.linalg.eigvalsh(dense) > 0).sum() + 3 * 3
    np.testing.assert_allclose(x[:, 0].T.ravel(), np.linalg.solve(dense, b.ravel()), atol=1e-12)


@pytest.mark.parametrize(("compiled", "in_turn"), [(native, True), (jax.jit, False)])
def test_an_indefinite_arrow(compiled, in_turn):
    random, plan = np.random.default_rng(0), tiled.plan_arrow(3, 21, in_turn)
    blocks = random.normal(size=(3, 21, 21))
    blocks = blocks + blocks.swapaxes(1, 2) + np.eye(21) * random.choice([-60, 60], (3, 21, 1))
    joins, b = np.tile(np.eye(21), 3), random.normal(size=(3, 21))
    dense = np.block([[block_diag(*blocks), joins.T], [joins, np.zeros((21, 21))]])
    entries = np.pad(blocks, [(0, 0), (0, 3), (0, 3)])[:, *plan.diagonal_entries()]

    def solve(entries, b):
        factors = tiled.factorize(plan, entries)
        return tiled.solve(plan, factors, b), factors.positive_eigenvalues()

    x, positive = compiled(solve)(entries.T[:, None], b.T[:, None])
    assert positive == (np.linalg.eigvalsh(dense) > 0).sum() + 3 * 3
    np.testing.assert_allclose(
        x[:, 0].T.ravel(), np.linalg.solve(dense, np.append(b, np.zeros(21)))[:63], atol=1e-10
    )
