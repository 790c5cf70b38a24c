import threading

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxopf.batching import devices
from jaxopf.batching.chunks import in_chunks, recompute_rows

X = np.linspace(0, 2, 30).reshape(10, 3)
REDONE = jax.jit(lambda need: recompute_rows(lambda rows, old: old[rows] + 1, need, jnp.asarray(X), 4))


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
