"""The graph network depends on the graph, and not on how that is written down."""

import dataclasses

import jax
import numpy as np

from jaxopf.learn.graph_inputs import Features, GraphInputs, fit_graph_scales, graph_inputs
from jaxopf.learn.graph_network import GraphModel
from tests.fixtures.stored import dataset


def test_an_outage_is_the_grid_without_that_element_in_any_order():
    topology, random = dataset().grid.topology, np.random.default_rng(0)

    def draw(*shape):
        return random.normal(0, 0.5, shape).astype(np.float32)

    def features(*on):
        return Features(draw(len(on), 3), draw(len(on), 2), np.float32(on))

    whole = GraphInputs(
        topology, features(1, 1, 1, 1, 1), features(1, 0, 1, 1, 1), features(1, 1, 0, 1, 1, 1), features(1)
    )
    # The generator that is out keeps its row, since the virtual node takes a mean, but gets other data.
    rows = {"bus": [3, 0, 4, 1, 2], "gen": [4, 2, 1, 0, 3], "branch": [5, 0, 3, 1, 4]}
    parts = {kind: Features(*(a[order] for a in getattr(whole, kind))) for kind, order in rows.items()}
    parts["gen"].change[2] += 1
    joins = {"from_bus": "branch", "to_bus": "branch", "gen_bus": "gen"}
    ends = {name: np.argsort(rows["bus"])[getattr(topology, name)[rows[k]]] for name, k in joins.items()}
    rewritten = GraphInputs(dataclasses.replace(topology, **ends), **parts, grid=whole.grid)

    model = GraphModel(bus=2, gen=1, branch=1, width=8, rounds=1, embeddings=False)
    weights = jax.tree.map(lambda a: draw(*a.shape), jax.eval_shape(model.init, whole, jax.random.key(0)))
    apply = jax.jit(model.apply)
    first, second = jax.device_get((apply(weights, whole), apply(weights, rewritten)))
    for kind, order in rows.items():
        on = parts[kind].on > 0
        np.testing.assert_allclose(getattr(second, kind)[on], getattr(first, kind)[order][on], rtol=1e-3)
    closed = dataclasses.replace(whole, branch=whole.branch._replace(on=np.ones(6, np.float32)))
    assert np.abs(apply(weights, closed).bus - first.bus).max() > 0.1


def test_a_new_outage_shows_as_the_power_that_its_buses_lose():
    data = dataset()
    branch_on = np.ones((len(data), 6), bool)
    branch_on[:4, 0] = False
    scales = fit_graph_scales(data.replace(branch_on=branch_on))
    grids = (data.grid.replace(branch_on=1.0 * (np.arange(6) != out)) for out in (-1, 4))
    intact, without = (np.asarray(jax.jit(graph_inputs)(scales, grid).bus.change[:, -2]) for grid in grids)
    pf, pt = (np.mean(flow[:, 4]) for flow in jax.device_get((data.solution.pf, data.solution.pt)))
    lost = (without - intact) * scales["interrupted"]["deviation"][0]
    np.testing.assert_allclose(lost, [0, 0, -pf, -pt, 0], atol=1e-5)
