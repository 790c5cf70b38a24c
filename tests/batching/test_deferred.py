"""A kernel whose trace is deferred gives the same answers, and is traced only for the tile that runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopf.batching.lanes import lanewise


@pytest.mark.parametrize("batch", [(), (1,), (4,), (1, 4)])
def test_a_kernel_is_traced_once_under_any_vmap(batch):
    widths = []

    def kernel(x):
        widths.append(x.shape[-1])
        return {"sums": jnp.cumsum(x, 0), "sign": x[0] > 0}

    run = lanewise(kernel, 8, {"sums": np.zeros(3), "sign": np.zeros((), bool)})
    for _ in batch:
        run = jax.vmap(run)
    x = np.random.default_rng(0).normal(size=(*batch, 3))
    for found in (run(x), jax.jit(run)(x)):
        np.testing.assert_allclose(found["sums"], np.cumsum(x, -1))
        np.testing.assert_array_equal(found["sign"], x[..., 0] > 0)
    assert widths == [np.prod(batch)]
