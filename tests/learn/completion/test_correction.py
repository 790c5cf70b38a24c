import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from jaxopf.learn.completion import correction


def problem(seed):
    """A subspace, and a box that it meets but that does not hold the origin."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(12, 5)))[0]
    inside = basis @ random.normal(size=5)
    lower, upper = inside - random.uniform(0.1, 1, 12), inside + random.uniform(0.1, 1, 12)
    return (
        basis,
        lambda step: basis @ (step @ basis),
        jnp.asarray(lower),
        jnp.asarray(upper),
        random.normal(size=12),
    )


@pytest.mark.parametrize("seed", range(3))
def test_splitting_converges_to_the_nearest_step_within_the_limits(seed, monkeypatch):
    monkeypatch.setattr(correction, "_SPLITTING_ITERATIONS", 500)
    basis, project, lower, upper, target = problem(seed)
    best = minimize(
        lambda x: np.sum((basis @ x - target) ** 2),
        np.zeros(5),
        constraints=LinearConstraint(basis, lower, upper),
        tol=1e-12,
    )
    np.testing.assert_allclose(
        correction.step_to_target(project, target, lower, upper), basis @ best.x, atol=1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_end_within_the_limits(seed):
    _, project, lower, upper, _ = problem(seed)
    step = correction.step_into_limits(project, lower, upper, jnp.array(1), 1)
    assert np.abs(np.clip(0, lower, upper)).max() > 0.05
    np.testing.assert_allclose([project(step), np.clip(step, lower, upper)], [step, step], atol=1e-4)


def test_a_long_step_follows_a_narrow_valley():
    # The second quantity must rise by 0.03 and the first may not. That takes a step of 1 in the third.
    basis = np.linalg.qr(np.array([[1, 0], [1, 0.03], [0, 1]]))[0]
    lower, upper = jnp.array([-9, 0.03, -9]), jnp.array([0, 9.0, 9])
    step = correction.long_step_into_limits(lambda step: basis @ (step @ basis), lower, upper, 300)
    assert step[2] >= 1 and step[0] <= 1e-9 and step[1] >= 0.03 - 1e-9
