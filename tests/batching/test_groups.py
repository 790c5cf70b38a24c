import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopf.batching.groups import in_groups, in_rounds

ROUNDS = 4
X = np.linspace(0.1, 2, 30).reshape(10, 3)


def update(state, inputs, round_):
    stride, scale = inputs
    return {"x": scale * state["x"] + round_, "runs": state["runs"] + 1}, round_ + stride


def strided(x, stride, scale):
    return in_rounds(update, {"x": x, "runs": 0}, (stride, scale), ROUNDS, width=4)


def by_loop(x, stride, scale):
    for round_ in range(0, ROUNDS, stride):
        x = scale * x + round_
    return x


BATCHED = jax.jit(jax.vmap(strided, (0, 0, None)))


@given(st.lists(st.integers(1, ROUNDS), min_size=10, max_size=10))
def test_each_sample_gets_the_rounds_that_it_asks_for(strides):
    last = BATCHED(X, np.array(strides), 2.0)
    np.testing.assert_allclose(last["x"], [by_loop(x, s, 2.0) for x, s in zip(X, strides, strict=True)])
    assert last["runs"].tolist() == [len(range(0, ROUNDS, stride)) for stride in strides]


def test_rounds_differentiate_nest_and_run_unbatched():
    strides = np.arange(10) % 3 + 1
    by_x = jax.grad(lambda x: BATCHED(x, strides, 2.0)["x"].sum())(X)
    np.testing.assert_allclose(by_x[:, 0], 2.0 ** np.ceil(ROUNDS / strides))
    nested = jax.vmap(BATCHED, (None, 0, 0))(X, np.stack([strides, strides[::-1]]), np.array([2.0, 3.0]))
    np.testing.assert_allclose(nested["x"][1], BATCHED(X, strides[::-1], 3.0)["x"])
    np.testing.assert_allclose(strided(X[1], 2, 2.0)["x"], by_loop(X[1], 2, 2.0))


def test_a_round_computes_only_the_groups_that_need_it():
    seen = []

    def record(x, _, round_):
        jax.debug.callback(lambda x, round_: round_ and seen.append(int(x)), x, round_)
        return x, jnp.where(x % 20 == 7, round_ + 1, 2)

    jax.vmap(lambda x: in_rounds(record, x, None, 2, width=4))(jnp.arange(100)).block_until_ready()
    assert len(seen) == 8 and set(seen) == {7, 27, 47, 67, 87}


@pytest.mark.parametrize("width", [3, 5, 16])
def test_groups_give_the_values_and_derivatives_of_the_function(width):
    def scaled_sine(x, scale):
        return in_groups(lambda both: both[1] * jnp.sin(both[0]).sum(), (x, scale), width)

    np.testing.assert_allclose(jax.vmap(scaled_sine, (0, None))(X, 2.0), 2 * np.sin(X).sum(1))
    np.testing.assert_allclose(jax.vmap(jax.grad(scaled_sine), (0, None))(X, 2.0), 2 * np.cos(X))
