"""The method `gnn`: its limits, its transformations, and outages that it never saw."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxopf
from tests.fixtures.linked import chain, constrained
from tests.fixtures.stored import dataset


@cache
def trained():
    """A proxy of labels that need no solver: generator 2 gives all of a `pmax` that varies."""
    data, random = dataset(), np.random.default_rng(0)
    pmax, pg = np.tile(data.grid.pmax, (len(data), 1)), np.array(data.solution.pg)
    pmax[:, 2] = pg[:, 2] = random.uniform(1, 4, len(data))
    pmax[:, 4] = np.inf
    arrays = {
        "pmax": pmax,
        "cost_p": random.uniform(0.7, 1.3, (len(data), 5, 1)) * np.array(data.grid.cost_p),
    }
    data = data.replace(arrays=arrays, solution=data.solution.replace(pg=pg))
    return jaxopf.fit("gnn", data, key=0, width=8, rounds=1, epochs=60), data


_batched = jax.jit(jax.vmap(lambda proxy, scenario: proxy(**scenario), (None, 0)))


def predict(proxy, scenarios):
    return jax.device_get(_batched(proxy, scenarios))


def test_it_learns_keeps_each_scenarios_limits_and_is_saved(tmp_path):
    proxy, data = trained()
    proxy.save(tmp_path / "gnn.h5")
    gen_on = np.ones((len(data), 5), bool)
    gen_on[0, 1] = False
    guess = predict(jaxopf.load_proxy(tmp_path / "gnn.h5"), data.scenarios | {"gen_on": gen_on})
    best = np.asarray(data.solution.pg)
    assert np.mean((guess.pg - best)[1:] ** 2) < 0.1 * best.var(0).mean()
    assert guess.pg[0, 1] == 0 and (guess.pg >= 0).all() and (guess.pg <= data.pmax).all()
    assert (guess.vg <= 1.1).all() and (guess.vg[:, 0] == guess.vg[:, 1]).all()  # those two share a bus


@pytest.mark.slow
def test_its_gradient_is_that_of_finite_differences_in_float32():
    proxy, data = trained()
    with jax.enable_x64(False):
        proxy, first = jax.device_put(jax.device_get((proxy, {k: a[0] for k, a in data.scenarios.items()})))
        total = jax.jit(jax.value_and_grad(lambda a: proxy(**first | {"pd": a * first["pd"]}).pg.sum()))
        (below, _), (value, slope), (above, _) = map(total, (0.999, 1.0, 1.001))
    assert value.dtype == np.float32 and abs(slope) > 0.1
    np.testing.assert_allclose(slope, (above - below) / 0.002, rtol=0.02)


@pytest.mark.slow
def test_it_learns_from_an_array_of_no_element_on_a_grid_with_dc_lines():
    grid = jaxopf.load_grid(chain(), dc_lines=True)
    column = 2 * grid.n_bus + grid.topology.dc_to_gen[0]
    grid = constrained(grid, np.eye(2 * (grid.n_bus + grid.n_gen))[[column]], np.ones(1))
    most = np.linspace(-0.5, 0.5, 32)[:, None]
    blank = jax.tree.map(lambda a: np.zeros((32, *a.shape[1:]), a.dtype), dataset().solution)
    flows = dict.fromkeys(("pf", "qf", "pt", "qt"), np.zeros((32, grid.n_branch)))
    pg = np.where(np.arange(grid.n_gen) == 0, 1 + most, np.minimum(grid.pmax, 0))
    loads = np.tile(grid.pd, (32, 1))
    solution = blank.replace(pg=pg, vm=blank.vm + 1, **flows)
    data = jaxopf.Dataset(grid, loads, 0 * loads, solution, arrays={"linear_max": most})
    proxy = jaxopf.fit("gnn", data, key=0, width=8, rounds=1, epochs=100, embeddings=False)
    np.testing.assert_allclose(predict(proxy, data.scenarios).pg, pg, atol=0.1)


@pytest.mark.slow
def test_it_responds_to_outages_that_it_never_saw():
    grid = jaxopf.load_grid("pglib_opf_case30_as")
    data = jaxopf.label(grid, **jaxopf.sample_scenarios(grid, 768, key=0, outages=1), solver="jax")
    new_gen, new_branch = ~np.asarray(data.gen_on)[:, 3], ~np.asarray(data.branch_on)[:, 1::4].all(1)
    train = data[~(new_gen | new_branch)]
    gnn = jaxopf.fit("gnn", train, key=0, width=16, rounds=2, epochs=20)

    def errors(proxy, **told):
        pg = predict(proxy, data.scenarios | told).pg
        return np.mean(np.asarray(data.gen_on) * (pg - np.asarray(data.solution.pg)) ** 2, axis=1)

    intact = {mask: np.ones_like(data.scenarios[mask]) for mask in ("branch_on", "gen_on")}
    told, untold, linear = errors(gnn), errors(gnn, **intact), errors(jaxopf.fit("linear", train, key=0))
    for rows in (new_gen, new_branch):
        assert told[rows].mean() < 0.8 * min(untold[rows].mean(), linear[rows].mean())
