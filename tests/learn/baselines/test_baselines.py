import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxopf
from jaxopf import InputError, InputWarning, fit
from jaxopf.learn.baselines import knn
from jaxopf.learn.baselines.knn import neighbours
from jaxopf.learn.batched import predict_all
from tests.fixtures.stored import dataset


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neighbours_match_a_kd_tree_far_from_the_origin(dtype):
    rng = np.random.default_rng(0)
    points, queries = ((100 + 0.01 * rng.normal(size=(n, 20))).astype(dtype) for n in (500, 8))
    rows, distances = jax.jit(jax.vmap(lambda query: neighbours(points, query, 10)))(queries)
    expected = KDTree(points).query(queries, 10)
    np.testing.assert_array_equal(rows, expected[1])
    np.testing.assert_allclose(distances, expected[0], rtol=1e-5)


def test_queries_in_blocks_and_a_set_of_points_for_each_query(monkeypatch):
    monkeypatch.setattr(knn, "_MAX_DISTANCES", 300)
    rng = np.random.default_rng(1)
    sets, queries = rng.normal(size=(7, 100, 4)), rng.normal(size=(7, 4))
    shared, _ = jax.vmap(lambda query: neighbours(sets[0], query, 3))(queries)
    own, _ = jax.vmap(lambda points, query: neighbours(points, query, 3))(sets, queries)
    np.testing.assert_array_equal(shared, KDTree(sets[0]).query(queries, 3)[1])
    np.testing.assert_array_equal(own, [KDTree(p).query(q, 3)[1] for p, q in zip(sets, queries, strict=True)])


def test_knn_recalls_a_sample_and_caps_k():
    data = dataset()
    grid, best = data.sample(5)
    guess = fit("knn", data, key=0, k=1)(grid.pd, grid.qd)
    np.testing.assert_array_equal([guess.pg, guess.vg], [best.pg, best.vm[grid.topology.gen_bus]])
    with pytest.warns(InputWarning, match="mean of all 24 samples"):
        proxy = fit("knn", data, key=0)
    np.testing.assert_allclose(proxy(grid.pd, grid.qd).pg, np.mean(data.solution.pg, axis=0))
    assert np.isnan(proxy(np.full(5, np.nan), grid.qd).pg).all()
    with pytest.raises(InputError, match="vmap"):
        proxy(data.pd, data.qd)


def test_the_nearest_neighbour_has_the_same_outage():
    same_loads = {name: np.tile(getattr(dataset().grid, name), (5, 1)) for name in ("pd", "qd")}
    data = dataset()[:5].replace(**same_loads, gen_on=np.eye(5) == 0)
    guess = fit("knn", data, key=0, k=1)(data.pd[0], data.qd[0], gen_on=data.gen_on[3])
    np.testing.assert_allclose(guess.vg, data.solution.vm[3, data.grid.topology.gen_bus])


def test_mlp_learns_keeps_its_best_seed_and_differentiates():
    train, test = dataset().split(0.8, key=0)
    proxy = fit("mlp", train, key=0, seeds=3, width=16, epochs=400, batch_size=8, validation=0.2)
    guess = jax.jit(lambda proxy: jax.vmap(proxy)(test.pd, test.qd))(proxy)
    error = np.mean((np.asarray(guess.pg) - np.asarray(test.solution.pg)) ** 2)
    assert error < 0.2 * np.var(np.asarray(dataset().solution.pg), axis=0).mean()
    assert len({score["pg"] for score in proxy.info["validation_loss"]}) == 3
    np.testing.assert_array_equal(guess.vg[:, 0], guess.vg[:, 1])

    pd, qd, step = np.asarray(test.pd)[0], np.asarray(test.qd)[0], 1e-6 * np.eye(5)[2]
    slope = jax.jit(jax.grad(lambda pd: proxy(pd, qd).pg.sum()))(pd)
    above, below = (np.sum(proxy(pd + sign * step, qd).pg.tolist()) for sign in (1, -1))
    assert slope.tolist()[2] == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_dc_opf_gives_the_textbook_dispatch_or_falls_back():
    data = dataset()
    levels = np.array([[1.0], [3.0]])
    loads = {"pd": levels * np.asarray(data.grid.pd), "qd": levels * np.asarray(data.grid.qd)}
    guess = predict_all(fit("dc-opf", data, key=0), loads)
    # The well-known DC dispatch of the PJM five-bus example.
    np.testing.assert_allclose(100 * guess.pg[0], [40, 170, 323.49, 0, 466.51], atol=0.01)
    assert guess.fallback.tolist() == [False, True] and (guess.vg == 1).all()
    np.testing.assert_allclose(guess.pg[1], np.mean(data.solution.pg, axis=0))


def test_unknown_names_get_the_real_ones():
    with pytest.raises(InputError, match=r"no method 'nn'.*dc-opf, gnn, knn.*mlp"):
        fit("nn", dataset(), key=0)
    with pytest.raises(InputError, match=r"no setting 'K'\. It has: k"):
        fit("knn", dataset(), key=0, K=3)
    with pytest.raises(InputError, match="needs solved samples"):
        fit("knn", dataset()[:0], key=0)


def test_linear_is_the_least_squares_line_clipped():
    data = jax.device_get(dataset())
    design = np.column_stack([data.pd[:, 1:4], data.qd[:, 1:4], np.ones(len(data))])
    line = design @ np.linalg.lstsq(design, data.solution.pg)[0]
    found = predict_all(jaxopf.fit("linear", data, key=0), data.scenarios)
    np.testing.assert_allclose(found.pg, np.clip(line, data.grid.pmin, data.grid.pmax), atol=1e-4)
