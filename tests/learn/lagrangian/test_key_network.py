import numpy as np
import pytest

from jaxopf.learn.lagrangian.key_network import _fit_projection


@pytest.mark.parametrize(("samples", "loads", "kept"), [(3000, 40, 40), (300, 40, 1), (3000, 600, 1)])
def test_single_loads_noise_is_kept_only_if_the_samples_can_span_it(samples, loads, kept):
    random = np.random.default_rng(0)
    inputs = random.uniform(-1, 1, (samples, 1)) + 0.01 * random.uniform(-1, 1, (samples, loads))
    projection = _fit_projection((inputs - inputs.mean(0)).astype(np.float32), random)
    assert np.count_nonzero(projection.any(0)) == kept
