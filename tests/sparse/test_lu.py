import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopf.batching.xla import native
from jaxopf.sparse.lu import factorize, factorize_saddle
from jaxopf.sparse.ordering import symbolic_factorization
from jaxopf.sparse.plan import make_plan

NODES, LANES = 30, 3


def random_graph(rng, size, edges):
    """With repeated edges, self-loops and nodes that nothing touches."""
    a, b = rng.integers(size, size=(2, edges))
    return a, b, symbolic_factorization(size, a, b, last=np.arange(size) == 0)


def random_matrix(rng, a, b, k):
    mask = np.eye(NODES, dtype=bool)
    mask[a, b] = mask[b, a] = True
    return mask, rng.normal(size=(LANES, NODES * k, NODES * k)) * np.kron(mask, np.ones((k, k)))


def to_blocks(pattern, mask, dense, k, symmetric):
    row, column = np.nonzero(mask)
    blocks = np.zeros((pattern.slot_count(False), k, k, LANES))
    blocks[pattern.slot(row, column)] = dense.reshape(LANES, NODES, k, NODES, k).transpose(1, 3, 2, 4, 0)[
        row, column
    ]
    return blocks[: pattern.slot_count(symmetric)]


def flat(x):
    return np.asarray(x).reshape(-1, LANES).T[..., None]


@given(st.integers(1, 40), st.integers(0, 120), st.integers(0, 2**16))
def test_the_pattern_holds_all_fill_and_levels_are_independent(size, edges, seed):
    a, b, pattern = random_graph(np.random.default_rng(seed), size, edges)
    filled = np.eye(size, dtype=bool)
    filled[a, b] = filled[b, a] = True
    order = np.argsort(pattern.level)
    for k, node in enumerate(order):
        later = order[k + 1 :][filled[node, order[k + 1 :]]]
        filled[np.ix_(later, later)] = True
        assert sorted(later) == list(pattern.row[pattern.column == node])
    assert (pattern.level[pattern.row] > pattern.level[pattern.column]).all()


@given(st.integers(1, 60), st.integers(0, 2**16), st.sampled_from([0.1, 3, 1e3]))
def test_an_accelerators_plan_has_each_operation_once_in_one_chunk_a_stage(size, seed, overhead):
    pattern = random_graph(np.random.default_rng(seed), size, 2 * size)[2]
    plan = make_plan(pattern, False, overhead)
    assert all(
        kind.first is None and len(kind.operands) == plan.stages
        for kind in (plan.nodes, plan.edges, plan.pairs)
    )
    stage, place = np.nonzero(plan.nodes.operands[:, 0] < size)
    nodes = plan.nodes.operands[stage, 0, place]
    assert sorted(nodes) == list(range(size))
    stage = stage[np.argsort(nodes)]
    assert (stage[pattern.row] > stage[pattern.column]).all()
    assert np.sum(plan.pairs.operands[:, 1] < size) == len(pattern.pairs()[0])


@pytest.mark.parametrize("compiled", [native, jax.jit])
def test_lu_matches_a_dense_solve_and_confines_a_singular_lane(compiled):
    rng = np.random.default_rng(0)
    a, b, pattern = random_graph(rng, NODES, 50)
    mask, dense = random_matrix(rng, a, b, 2)
    dense += 8 * np.eye(2 * NODES)
    dense[2] = 0
    rhs = rng.normal(size=(NODES, 2, LANES))

    @compiled
    def solve(blocks, rhs):
        factors = factorize(pattern, blocks)
        return factors.solve(rhs), factors.solve(rhs, transposed=True)

    x, y = solve(to_blocks(pattern, mask, dense, 2, False), rhs)
    np.testing.assert_allclose(flat(x)[:2], np.linalg.solve(dense[:2], flat(rhs)[:2]), atol=1e-12)
    np.testing.assert_allclose(flat(y)[:2], np.linalg.solve(dense[:2].mT, flat(rhs)[:2]), atol=1e-12)
    assert not np.isfinite(x[..., 2]).any()


@pytest.mark.parametrize("compiled", [native, jax.jit])
def test_saddle_factorization_solves_and_counts_eigenvalues(compiled):
    rng = np.random.default_rng(1)
    a, b, pattern = random_graph(rng, NODES, 50)
    mask, dense = random_matrix(rng, a, b, 4)
    dense += 6 * np.kron(np.eye(NODES), np.eye(4, k=2))
    dense = dense + dense.mT
    primal = np.arange(4 * NODES) % 4 < 2
    dense[0] *= primal[:, None] != primal  # no curvature and no regularization: every diagonal entry is zero
    dense[1] += np.diag(np.where(primal, 1, -1) * 10.0 ** rng.uniform(-8, 8, 4 * NODES))
    dense[2] -= 30 * np.diag(np.arange(4 * NODES) < 16)  # not the inertia of a minimum
    rhs = rng.normal(size=(NODES, 4, LANES))

    @compiled
    def solve(blocks, rhs):
        factors = factorize_saddle(pattern, blocks)
        return factors.solve(rhs), factors.positive_eigenvalues()

    x, positive = solve(to_blocks(pattern, mask, dense, 4, True), rhs)
    np.testing.assert_allclose(flat(x), np.linalg.solve(dense, flat(rhs)), atol=1e-7)
    np.testing.assert_array_equal(positive, (np.linalg.eigvalsh(dense) > 0).sum(1))
    assert positive[2] < positive[0] == 2 * NODES
