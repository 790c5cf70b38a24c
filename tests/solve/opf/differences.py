"""A check of a gradient against central differences."""

import jax
import numpy as np


def assert_gradient_matches(output, numbers, rtol, atol):
    """Compare the derivative of `output(numbers)` along a random relative change of each array in turn."""
    gradient = jax.jit(jax.grad(output))(numbers)
    for name, values in numbers.items():
        step = 1e-6 * values * np.random.default_rng(1).uniform(0.5, 1, np.shape(values))
        up, down = (output(numbers | {name: values + way * step}) for way in (1, -1))
        found = np.sum(gradient[name] * step) / 1e-6
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol, atol, equal_nan=False, err_msg=name)
