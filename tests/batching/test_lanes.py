import jax
import numpy as np
import pytest

from jaxopf.batching.devices import accelerator_schedule
from jaxopf.batching.lanes import accelerator_width, lane_sum, lanewise


@pytest.mark.parametrize("count", [0, 1, 3, 4, 10])
def test_vmap_fills_lanes_and_leaves_shared_arrays_shared(count):
    seen = []

    def kernel(a, b):
        seen.append((a.shape, b.shape))
        return lane_sum(a) * b

    a, b = np.arange(2.0 * count).reshape(count, 2), np.arange(3.0)
    np.testing.assert_array_equal(jax.vmap(lanewise(kernel, 4), (0, None))(a, b), a.sum(1)[:, None] * b)
    assert seen[-1] == ((2, min(max(count, 1), 4)), (3, 1))


@pytest.mark.parametrize(("count", "width"), [(64, 64), (65, 40), (128, 64), (130, 48), (1000, 64)])
def test_tiles_narrow_to_share_a_batch_evenly(count, width):
    seen = []
    double = lanewise(lambda a: seen.append(a.shape) or 2 * a, 64)
    np.testing.assert_array_equal(jax.vmap(double)(np.arange(count)), 2 * np.arange(count))
    assert seen[-1] == (width,)


def test_nested_vmaps_merge_into_one_batch():
    a, b = np.arange(5.0), np.arange(3.0)
    subtract = lanewise(lambda a, b: a - b, 4)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(subtract, (0, None)), (None, 0))(a, b), a - b[:, None])


def test_an_accelerators_tile_keeps_to_the_memory_budget(monkeypatch):
    assert accelerator_width(16, 1e9) == 1024
    monkeypatch.setenv("JAXOPF_MEMORY_GB", "2.5")
    assert [accelerator_width(16, size) for size in (1e3, 1e7, 1e10)] == [1024, 250, 1]
    for text in ("8 GB", "0", "nan"):
        monkeypatch.setenv("JAXOPF_MEMORY_GB", text)
        with pytest.raises(ValueError, match="a number above zero"):
            accelerator_width(16, 1)


def test_an_unknown_schedule_is_refused(monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "gpu")
    with pytest.raises(ValueError, match="'cpu' or 'accelerator'"):
        accelerator_schedule()
