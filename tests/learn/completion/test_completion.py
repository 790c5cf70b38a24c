from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import jaxopf
from jaxopf import InputError
from jaxopf.batching.chunks import take_rows
from jaxopf.learn import Completion
from jaxopf.learn.batched import predict_all
from jaxopf.learn.completion import correction, network
from jaxopf.learn.completion.adversarial import make_adversarial
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.solve.power_flow.solver import power_flow_at
from tests.fixtures.peer_check import violation_checker
from tests.fixtures.stored import dataset

CASE = "pglib_opf_case14_ieee"


def scenarios(n, key, k=1, **loads):
    grid = jaxopf.load_grid(CASE)
    drawn = *jaxopf.sample_loads(grid, n, key=key, **loads), *jaxopf.sample_outages(grid, n, key=key, k=k)
    return dict(zip(("pd", "qd", "branch_on", "gen_on"), jax.device_get(drawn), strict=True))


@pytest.fixture(scope="module")
def data():
    data = jaxopf.label(jaxopf.load_grid(CASE), **scenarios(400, 0, low=1, high=1, noise=0.2), solver="jax")
    return data[64:], data[:64]


@pytest.fixture(scope="module")
def proxy(data):
    return jaxopf.fit("completion", data[0], key=0, hidden=(32,), label_steps=400, flow_steps=32)


def test_it_is_feasible_and_near_the_optimum_under_outages(proxy, data):
    report = jaxopf.evaluate(proxy, data[1], redispatch=False)
    assert report.feasible > 0.95 and -1e-3 < report.quantile(0.5)["gap"] < 0.02
    guess = predict_all(proxy, data[1].scenarios)
    assert guess.feasible.tolist() == (~report.flags["infeasible"]).tolist()
    assert np.mean(guess.uncorrected > 1e-4) > 0.3  # so the corrections did that


@pytest.mark.slow
def test_adversarial_scenarios_stay_in_the_box_and_need_more_correction(proxy, data):
    linear, box, fresh = (
        Linearization.from_stored(proxy.state["frame"]),
        proxy.load_range,
        jax.device_get(data[0][:64].scenarios),
    )
    factory, random = proxy.method._factory(linear), np.random.default_rng(0)
    weights = proxy.state["weights"]
    moved = make_adversarial(factory, weights, linear, proxy.grid, box.ranges, fresh, 0.5, random)
    before, after = (predict_all(proxy, loads).uncorrected for loads in (fresh, moved))
    assert np.array_equal(before[32:], after[32:]) and np.median(after[:32]) > 1.5 * np.median(before[:32])
    assert ((box.pd_min - 1e-12 <= moved["pd"]) & (moved["pd"] <= box.pd_max + 1e-12)).all()


def test_no_infeasible_point_is_called_feasible_however_far_the_loads(proxy):
    wild, worst = scenarios(64, 1, k=2, low=0.1, high=1.8, noise=0.8), violation_checker(CASE)
    wild["pd"] = np.where(np.arange(64)[:, None] == 0, np.nan, wild["pd"])
    wild["branch_on"] = wild["branch_on"] & (
        (np.arange(64)[:, None] != 1) | ~np.isin(np.arange(20), [16, 19])
    )
    guess = predict_all(proxy, wild)
    assert not guess.feasible[:2].any() and 5 < guess.feasible.sum() < 59
    for row in np.flatnonzero(guess.converged):
        one = take_rows(guess, row)
        true = worst(one.vm, one.va, one.pg, one.qg, **take_rows(wild, row))
        assert one.violation == pytest.approx(true, abs=1e-9) and one.feasible == (true <= 1e-4)
    assert not guess.feasible[~guess.converged].any()


@pytest.mark.slow
def test_it_saves_and_its_derivative_matches_finite_differences(proxy, data, tmp_path):
    proxy.save(tmp_path / "model.h5")
    loaded, test = jaxopf.load_proxy(tmp_path / "model.h5"), jax.device_get(data[1][:16].scenarios)
    batch, way = predict_all(proxy, test), np.random.default_rng(0).normal(size=14) * test["pd"][0]

    def dispatched(step, scenario):
        guess = loaded(**scenario | {"pd": scenario["pd"] + step * way})
        return guess.pg[0] + guess.qg[1] + guess.vm[-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(dispatched), (None, 0)))(0.0, test)
    np.testing.assert_allclose(values, batch.pg[:, 0] + batch.qg[:, 1] + batch.vm[:, -1], atol=1e-7)
    ahead, behind = (predict_all(proxy, test | {"pd": test["pd"] + step * way}) for step in (1e-5, -1e-5))
    change = jax.tree.map(np.subtract, *((g.pg[:, 0], g.qg[:, 1], g.vm[:, -1]) for g in (ahead, behind)))
    # A sample may sit on a kink, or on the edge between one correction and two.
    assert np.isclose(slopes, sum(change) / 2e-5, rtol=1e-3, atol=1e-3).sum() >= 15


@pytest.mark.parametrize(("branch", "error"), [(None, 0.01), (5, 0.03), (9, 0.03)])
def test_the_steps_that_a_correction_assumes_are_the_power_flows(proxy, data, branch, error):
    linear, best = Linearization.from_stored(proxy.state["frame"]), data[0].solution
    grid = proxy.grid.replace(branch_on=np.arange(20) != branch)
    at = jnp.zeros(linear.n_set_points)
    moved = at.at[0].set(1e-4).at[1].set(-1e-4)
    change = monitored(linear, grid, moved, best) - monitored(linear, grid, at, best)

    def missed(grid):
        return np.linalg.norm(correction.subspace_projector(linear, grid)(change) - change) / np.linalg.norm(
            change
        )

    assert missed(grid) < error
    assert branch is None or missed(proxy.grid) > 2 * missed(grid)


@jax.jit
def monitored(linear, grid, set_points, best):
    given = linear.quantities_at(set_points)
    guess = jaxopf.Prediction(
        given[: grid.n_gen], given[linear.layout.indices(grid).vm[grid.topology.gen_bus]]
    )
    return linear.monitored(linear.layout.values(grid, power_flow_at(grid, guess, tol=1e-12)))


class Gated(nnx.Module):
    def __init__(self, inputs, outputs, rngs):
        self.gate, self.value = (nnx.Linear(inputs, outputs, rngs=rngs) for _ in range(2))

    def __call__(self, x):
        return jax.nn.sigmoid(self.gate(x)) * self.value(x)


@dataclass(frozen=True)
class Own(Completion):
    kind: str = "nnx"

    def model(self, inputs, outputs, rngs):
        return {
            "nnx": lambda: Gated(inputs, outputs, rngs),
            "linen": lambda: linen.Dense(outputs),
            "narrow": lambda: linen.Dense(1),
            "stateful": lambda: nnx.BatchNorm(inputs, rngs=rngs),
            "function": lambda: jnp.tanh,
        }[self.kind]()


@pytest.mark.parametrize("kind", ["nnx", "linen"])
def test_a_flax_model_of_ones_own_is_trained_and_saved(kind, tmp_path):
    proxy = jaxopf.fit(Own(kind=kind), dataset(), key=0, label_steps=400, flow_steps=0, learning_rate=0.02)
    assert proxy.info["label_loss"][-1] < proxy.info["label_loss"][0] / 3
    proxy.save(tmp_path / "own.h5")
    loaded, x = (
        jaxopf.load_proxy(tmp_path / "own.h5", method=Own),
        jnp.ones(len(proxy.state["frame"]["offset"])),
    )
    factory = proxy.method._factory(Linearization.from_stored(proxy.state["frame"]))
    np.testing.assert_array_equal(
        *(network.apply_model(factory, p.state["weights"]["model"], x) for p in (proxy, loaded))
    )


@pytest.mark.parametrize(
    ("kind", "message"),
    [("narrow", r"shape \(1,\)"), ("stateful", "batch norm"), ("function", "flax Module")],
)
def test_a_model_that_cannot_serve_is_refused(kind, message):
    with pytest.raises(InputError, match=message):
        jaxopf.fit(Own(kind=kind), dataset(), key=0)
