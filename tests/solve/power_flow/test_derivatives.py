import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopf import power_flow

X = np.array([1.0, 1.0, 1.0, 1.0])
BATCH = X + np.random.default_rng(0).uniform(-0.03, 0.03, (3, 4))


@pytest.fixture(scope="module")
def outputs(case14):
    """Four inputs that reach loads, set-points and admittances, and outputs of every kind."""

    @jax.jit
    def outputs(x):
        grid = case14.replace(
            pd=x[0] * case14.pd, vg=x[1] * case14.vg, x=x[2] * case14.x, tap=x[3] * case14.tap
        )
        flow = power_flow(grid, tol=1e-12)
        return jnp.stack([flow.vm[13], flow.va[9], flow.pg[0], flow.qg[2], flow.qt[6]])

    return outputs


@pytest.fixture(scope="module")
def expected(outputs, differences):
    return np.stack([differences(outputs, x, 1e-5) for x in BATCH])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_jacobians(outputs, expected, jacobian):
    np.testing.assert_allclose(jax.jit(jacobian(outputs))(BATCH[0]), expected[0], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_nested_vmap_of_grad(outputs, expected):
    gradient = jax.grad(lambda x, shift: outputs(x + shift).sum())
    nested = jax.jit(jax.vmap(jax.vmap(gradient, (0, None)), (None, 0)))(BATCH - BATCH[1], BATCH[[1, 1]])
    np.testing.assert_allclose(nested, [expected.sum(1)] * 2, rtol=1e-5, atol=1e-6)


def test_grad_of_vmap_ignores_failed_samples(outputs, expected):
    batch = np.vstack([BATCH, [50, 1, 1, 1], [1, 1, np.nan, 1]])
    loss = jax.jit(jax.grad(lambda batch, shared: jax.vmap(outputs)(batch + shared).sum(), (0, 1)))
    by_sample, by_shared = loss(batch, np.zeros(4))
    np.testing.assert_allclose(by_sample[:3], expected.sum(1), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(by_sample[3:], 0)
    np.testing.assert_allclose(by_shared, by_sample[:3].sum(0))


@pytest.mark.slow
def test_second_derivatives(outputs):
    def along(t):
        return outputs(X + t * jnp.array([1.0, 0.1, 0.5, 0.1])).sum()

    expected = (along(1e-3) - 2 * along(0.0) + along(-1e-3)) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(along))(0.0), expected, rtol=1e-4)


def test_grad_by_the_whole_grid_with_reactive_limits(case14):
    def loss(grid):
        flow = power_flow(grid, q_limits=True, tol=1e-12)
        return flow.vm.sum() + flow.qg[0]

    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) * 1e-6, case14)
    gradient = jax.jit(jax.grad(loss))(case14)
    ahead, behind = (loss(jax.tree.map(lambda x, d, s=s: x + s * d, case14, direction)) for s in (1, -1))
    assert np.any(gradient.qmax)
    predicted = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    np.testing.assert_allclose(predicted, (ahead - behind) / 2, rtol=1e-5)


def test_grad_by_active_load_alone(case14, differences):
    def slack(pd):
        return power_flow(case14.replace(pd=pd), tol=1e-12).pg[0]

    np.testing.assert_allclose(jax.grad(slack)(case14.pd), differences(slack, case14.pd, 1e-5), rtol=1e-6)
