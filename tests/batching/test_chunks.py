import threading

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxopf.batching import devices
from jaxopf.batching.chunks import in_chunks, recompute_rows, update_where


def some(needed, x, scale):
    return update_where(needed, lambda x, scale: scale * jnp.sin(x), x, scale, width=4)


BATCHED = jax.jit(jax.vmap(some, (0, 0, None)))
X = np.linspace(0, 2, 30).reshape(10, 3)
REDONE = jax.jit(lambda need: recompute_rows(lambda rows, old: old[rows] + 1, need, jnp.asarray(X), 4))


@given(st.lists(st.booleans(), min_size=10, max_size=10))
def test_it_is_a_where(needed):
    needed = np.array(needed)
    np.testing.assert_allclose(BATCHED(needed, X, 2.0), np.where(needed[:, None], 2 * np.sin(X), X))


def test_it_differentiates_and_nests():
    needed = np.arange(10) % 3 == 0
    by_x, by_scale = jax.grad(lambda *args: BATCHED(needed, *args).sum(), (0, 1))(X, 2.0)
    np.testing.assert_allclose(by_x, np.where(needed[:, None], 2 * np.cos(X), 1))
    np.testing.assert_allclose(by_scale, np.sin(X[needed]).sum())
    twice = jax.vmap(BATCHED, (0, None, 0))(np.stack([needed, ~needed]), X, np.array([2.0, 3.0]))
    np.testing.assert_allclose(twice, [BATCHED(needed, X, 2.0), BATCHED(~needed, X, 3.0)])
    np.testing.assert_allclose([some(True, X[1], 2.0), some(False, X[1], 2.0)], [2 * np.sin(X[1]), X[1]])


def test_samples_that_need_nothing_are_not_computed():
    seen = []

    def update(x, _):
        jax.debug.callback(lambda x: seen.append(int(x)), x)
        return x

    jax.vmap(lambda x: update_where(x % 20 == 7, update, x, None, width=4))(
        jnp.arange(100)
    ).block_until_ready()
    assert len(seen) == 8 and set(seen) == {7, 27, 47, 67, 87}


@given(st.lists(st.integers(0, 3), min_size=10, max_size=10))
def test_each_needy_row_is_redone_once(need):
    np.testing.assert_array_equal(REDONE(np.array(need)), X + np.sign(need)[:, None])


def test_chunks_run_side_by_side_and_keep_their_order(monkeypatch):
    monkeypatch.setattr(devices, "cpu_cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def double(rows):
        if rows[0]:  # the first chunk runs alone, to compile
            both.wait()
        return jnp.asarray(rows) * 2

    found = in_chunks(double, np.arange(14.0), 3)
    assert found.dtype == float and found.tolist() == list(range(0, 28, 2))
