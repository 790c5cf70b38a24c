import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.batching.chunks import take_rows
from jaxopf.learn.batched import predict_all
from paper_repro.pineda import peer
from paper_repro.pineda.experiment import QUICK, draw, out_of_reach

# The quick reproduction's shapes, so that both compile once.
K, TRAIN = QUICK.k, QUICK.train


@pytest.fixture(scope="module")
def data():
    data = draw(jaxopf.load_grid("pglib_opf_case14_ieee"), TRAIN + 200, 2, seed=0)
    return data[:TRAIN], data[TRAIN:]


@pytest.fixture(scope="module", params=["kt-ac", "kt-dc"])
def proxy(request, data):
    return jaxopf.fit(request.param, data[0], key=0, k=K)


def predict(proxy, pd, qd):
    return predict_all(proxy, {"pd": np.asarray(pd), "qd": np.asarray(qd)})


def test_the_model_agrees_with_clarabel(proxy, data):
    result = peer.agreement(proxy, data[1].pd, data[1].qd)
    assert result["samples"] == 200 and result["agree"] >= 198
    assert 10 < result["infeasible"] < 100


@pytest.mark.slow
def test_it_agrees_with_clarabel_where_branch_limits_bind(proxy, data):
    grid, test = proxy.grid, data[1][:32]
    tight = proxy.replace(grid=grid.replace(rate=np.where(np.arange(20) == 0, 1.9, grid.rate)))
    assert peer.agreement(tight, test.pd, test.qd)["agree"] == 32
    guess = predict(tight, test.pd, test.qd)
    at_limit = np.flatnonzero(guess.binding.sf[:, 0])
    assert len(at_limit)
    np.testing.assert_allclose(np.hypot(guess.model.pf, guess.model.qf)[at_limit, 0], 1.9, atol=1e-5)
    assert "branch 1 (bus 1 to 2)" in take_rows(guess, at_limit[0]).explain(tight.grid, rows=30)


def test_neighbours_and_operating_point(proxy, data):
    train, test = jax.device_get((data[0], data[1][:16]))
    guess = predict(proxy, test.pd, test.qd)
    apart = np.linalg.norm(np.hstack([test.pd, test.qd])[:, None] - np.hstack([train.pd, train.qd]), axis=2)
    np.testing.assert_array_equal(guess.neighbours, apart.argsort(1)[:, :K])
    np.testing.assert_allclose(guess.distances, np.sort(apart, 1)[:, :K])
    point, gen_bus = guess.operating_point, test.grid.topology.gen_bus
    vg = train.solution.vm[guess.neighbours].mean(1)[:, gen_bus]
    np.testing.assert_allclose(point.vm[:, gen_bus], vg)
    np.testing.assert_allclose(point.pg[:, 1:], train.solution.pg[guess.neighbours].mean(1)[:, 1:])
    assert np.abs(test.map(jaxopf.physics.bus_balance, point.vm, point.va, point.pg, point.qg)).max() < 1e-7
    assert np.allclose(guess.vg, vg) == (proxy.method.name == "kt-dc")


def test_about_the_optimum_the_ac_model_has_its_cost_and_prices(data):
    """A first-order expansion keeps the optimality conditions."""
    copies = data[0][np.zeros(TRAIN, int)]
    guess = predict(jaxopf.fit("kt-ac", copies, key=0, k=K), copies.pd[:1], copies.qd[:1])
    np.testing.assert_allclose(guess.model.cost, copies.solution.cost[:1], rtol=1e-6)
    np.testing.assert_allclose(guess.lmp, copies.solution.lmp[:1], rtol=1e-3)


def test_prices_are_the_slopes_of_clarabels_cost(proxy, data):
    grid = jax.device_get(data[1].sample(0)[0])
    guess = take_rows(predict(proxy, grid.pd[None], grid.qd[None]), 0)
    around = guess.operating_point.vm, guess.operating_point.va, proxy.method.reactive
    for bus in (2, 13):
        grids = (jax.device_get(grid.replace(pd=grid.pd + step * np.eye(14)[bus])) for step in (1e-3, -1e-3))
        above, below = (peer.least_cost(one, *around) for one in grids)
        assert guess.lmp[bus] == pytest.approx((above - below) / 2e-3 / grid.base_mva, rel=1e-3)


def test_binding_limits_are_those_with_a_multiplier(proxy, data):
    guess, grid = predict(proxy, data[1].pd, data[1].qd), proxy.grid
    ranged = {
        "pg": np.asarray(grid.pmax > grid.pmin),
        "vm": proxy.method.reactive,
        "qg": proxy.method.reactive,
    }
    for name, counted in ranged.items():
        sides, mu = getattr(guess.binding, name), getattr(guess.model, f"mu_{name}")
        counted = counted & ~guess.fallback[:, None] & np.ones(mu.shape, bool)
        strong = counted & (np.abs(mu) > 1)
        assert strong.any() == counted.any()
        np.testing.assert_array_equal(sides[strong], np.sign(mu[strong]))
        assert not sides[~counted | (np.abs(mu) < 1e-3)].any()


def test_a_sample_with_no_solution_falls_back_alone(proxy, data):
    train, pd, qd = data[0], np.array(data[1].pd[:5]), np.array(data[1].qd[:5])
    before = predict(proxy, pd, qd)
    pd[1] *= 4.2 / pd[1].sum()  # above the capacity, 3.99 p.u.
    pd[2] *= 20  # so high that the power flow fails too
    pd[3, 4] = np.nan
    guess = predict(proxy, pd, qd)
    assert guess.fallback.tolist() == [False, True, True, True, False]
    assert guess.operating_point.converged.tolist() == [True, True, False, False, True]
    np.testing.assert_array_equal(guess.pg[[0, 4]], before.pg[[0, 4]])
    rows = guess.neighbours[1:3]
    np.testing.assert_allclose(guess.pg[1:3], np.asarray(train.solution.pg)[rows].mean(1))
    np.testing.assert_allclose(guess.operating_point.vm[2], np.asarray(train.solution.vm)[rows[1]].mean(0))
    assert np.isnan(guess.pg[3]).all() and np.isnan(guess.lmp[1:4]).all()
    assert not any(sides[1:4].any() for sides in guess.binding)
    assert "Fallback: the linearized OPF is infeasible" in take_rows(guess, 1).explain(proxy.grid)
    assert "mean set-points failed" in take_rows(guess, 2).explain(proxy.grid)


def test_the_explanation_shows_each_step(proxy, data):
    batch = predict(proxy, data[1].pd[:2], data[1].qd[:2])
    guess = take_rows(batch, 0)
    text = " ".join(guess.explain(proxy.grid, rows=3).split())
    assert f"{guess.neighbours[0]} {100 * guess.distances[0]:.2f}" in text and f"and {K - 3} more" in text
    assert f"generator 1 (bus 1) {100 * guess.operating_point.pg[0]:.2f} {100 * guess.pg[0]:.2f}" in text
    assert f"to {guess.lmp.max():.2f} at bus {guess.lmp.argmax() + 1}" in text and "Binding limits" in text
    with pytest.raises(jaxopf.InputError, match="one scenario"):
        batch.explain(proxy.grid)
    with pytest.raises(jaxopf.InputError, match="not for Grid"):
        guess.explain(jaxopf.load_grid("pglib_opf_case5_pjm"))


def test_the_explanation_leaves_dead_buses_out_of_its_ranges(proxy, data):
    guess = take_rows(predict(proxy, data[1].pd[:2], data[1].qd[:2]), 0)
    dead, point = np.arange(14) == 7, guess.operating_point
    point = point.replace(dead=dead, vm=np.where(dead, 0, point.vm))
    lmp = np.where(dead, 0, guess.lmp)
    guess = guess.replace(operating_point=point, model=guess.model.replace(dead=dead), lmp=lmp)
    text = guess.explain(proxy.grid)
    assert f"voltages {point.vm[~dead].min():.4f} to" in text and f"from {lmp[~dead].min():.2f} $/MWh" in text
    assert "voltages" in guess.replace(operating_point=point.replace(dead=dead | True)).explain(proxy.grid)


def test_a_saved_proxy_predicts_the_same(proxy, data, tmp_path):
    proxy.save(tmp_path / "model.h5")
    loaded = jaxopf.load_proxy(tmp_path / "model.h5")
    np.testing.assert_array_equal(*(predict(p, data[1].pd[:2], data[1].qd[:2]).pg for p in (proxy, loaded)))


def test_samples_out_of_reach_are_as_good_as_absent(proxy, data):
    train, test = data[0], data[1][:16]
    guess = predict(jaxopf.fit(proxy.method, out_of_reach(train, 20), key=0), test.pd, test.qd)
    loads, queries = np.hstack([train.pd, train.qd])[:20], np.hstack([test.pd, test.qd])
    apart = np.linalg.norm(queries[:, None] - loads, axis=2)
    np.testing.assert_array_equal(guess.neighbours, apart.argsort(1)[:, :K])


def test_curvature_takes_the_neighbours_prices_and_ends_at_a_power_flow(data):
    train, test = jax.device_get((data[0], data[1][:16]))
    curved = predict(jaxopf.fit("kt-ac", train, key=0, k=K, curvature=True), test.pd, test.qd)
    solved, prices = ~curved.fallback, np.median(train.solution.lmp[curved.neighbours], 1)
    np.testing.assert_allclose(curved.operating_point.lmp, prices)
    errors = [
        np.abs(point.pg - test.solution.pg)[solved].mean() for point in (curved, curved.operating_point)
    ]
    assert errors[0] < errors[1] / 3
    balance = test.map(jaxopf.physics.bus_balance, curved.vm, curved.va, curved.pg, curved.qg)
    assert solved.sum() > 8 and np.abs(balance)[:, solved].max() < 1e-7
    assert "Binding limits" in take_rows(curved, solved.argmax()).explain(train.grid)
    with pytest.raises(jaxopf.InputError, match="the data have no lmq"):
        jaxopf.fit("kt-ac", train.replace(solution=train.solution.replace(lmq=None)), key=0, curvature=True)
