"""`Dataset.graphs` against the grid's own arrays and equations, and in jraph and PyTorch Geometric."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError
from jaxopf.solution import PRIMAL
from tests.fixtures.linked import chain, constrained
from tests.fixtures.stored import dataset

BUSES, GENS, BRANCHES = 5, 5, 6
BRANCH_OUT, GEN_OUT = (1, 2), (2, 3)  # (sample, element)


@cache
def varied():
    """Four samples in which outages, ratings and prices vary too. The labels are those without them."""
    data = dataset()[:4]
    branch_on, gen_on = np.ones((4, BRANCHES), bool), np.ones((4, GENS), bool)
    branch_on[BRANCH_OUT] = gen_on[GEN_OUT] = False
    rate = np.tile(data.grid.rate, (4, 1))
    rate[3, 0] = np.inf
    cost_p = np.arange(1.0, 5)[:, None, None] * np.asarray(data.grid.cost_p)
    return data.replace(branch_on=branch_on, gen_on=gen_on, arrays={"rate": rate, "cost_p": cost_p})


def named(names, matrix):
    return dict(zip(names, np.asarray(matrix).T, strict=True))


def edges_of(graphs, sample, kind, **options):
    graph = graphs.to_jraph(sample, **options)
    chosen = named(graphs.edge_names, graph["edges"])[kind] == 1
    return np.column_stack([graph["senders"], graph["receivers"]])[chosen].tolist()


def test_features_and_targets_are_the_arrays_of_their_names():
    data, graphs = varied(), varied().graphs()
    bus, gen, branch = (graphs.features[kind] for kind in ("bus", "gen", "branch"))
    np.testing.assert_array_equal(bus["qd"], data.qd)
    np.testing.assert_array_equal(bus["is_reference"], [[0, 0, 0, 1, 0]] * 4)
    np.testing.assert_array_equal(gen["cost_p[1]"], data.cost_p[:, :, 1])
    np.testing.assert_array_equal(gen["gen_on"], data.gen_on)
    np.testing.assert_array_equal(branch["x"], [data.grid.x] * 4)
    np.testing.assert_array_equal(np.where(branch["has_rate"], branch["rate"], np.inf), data.rate)
    assert all(np.isfinite(column).all() for column in jax.tree.leaves(graphs.features))
    np.testing.assert_array_equal(graphs.targets["bus"]["lmp"], data.solution.lmp)
    np.testing.assert_array_equal(graphs.targets["grid"]["cost"][:, 0], data.solution.cost)


def test_the_graph_alone_gives_each_bus_its_power_balance():
    graphs = varied().graphs()
    graph = graphs.to_jraph(0)
    node = named(graphs.node_names, graph["nodes"]) | named(graphs.target_names, graphs.node_targets(0))
    edge, here, there = named(graphs.edge_names, graph["edges"]), graph["receivers"], graph["senders"]
    voltage, is_line = node["vm"] * np.exp(1j * node["va"]), edge["is_branch"] + edge["is_rev_branch"]
    series = is_line / np.where(is_line, edge["r"] + 1j * edge["x"], 1)
    current = series * (voltage[here] - voltage[there]) + 1j * edge["b_fr"] * voltage[here]
    arriving = edge["is_at"] * (node["pg"] + 1j * node["qg"])[there] - voltage[here] * current.conj()
    balance = -(node["pd"] + 1j * node["qd"])
    np.add.at(balance, here, arriving)
    assert node["is_gen"].tolist() == [0] * BUSES + [1] * GENS and node["pd"].sum() > 5
    np.testing.assert_allclose(balance, 0, atol=1e-4)


def test_what_is_out_has_no_edges_unless_they_are_kept():
    graphs = varied().graphs()
    lines = [[0, 1], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4]]
    links = [[5, 0], [6, 0], [7, 2], [8, 3], [9, 4]]
    assert edges_of(graphs, 1, "is_branch") == lines[:2] + lines[3:]
    assert edges_of(graphs, 1, "is_branch", keep_outages=True) == lines
    assert edges_of(graphs, 2, "is_rev_at") == [link[::-1] for link in links[:3] + links[4:]]
    assert edges_of(graphs, 2, "is_at", keep_outages=True) == links
    stores = graphs.to_pyg_hetero(1, np.asarray)["bus__branch__bus"]
    assert stores["edge_index"].T.tolist() == lines[:2] + lines[3:]
    flows = named(graphs.targets["branch"], stores["edge_label"])["pf"]
    np.testing.assert_allclose(flows, np.delete(varied().solution.pf[1], 2), rtol=1e-6)


def test_dc_lines_are_edges_and_other_arrays_belong_to_the_grid():
    grid = jaxopf.load_grid(chain(), dc_lines=True)
    grid = constrained(grid, np.ones((1, 2 * (grid.n_bus + grid.n_gen))), np.ones(1))
    solution = dataset()[:2].solution
    solution = solution.replace(**{n: np.zeros((2, grid.topology.sizes[k])) for n, k in PRIMAL.items()})
    solution = solution.replace(mu_sf=None, mu_st=None, mu_angle=None)
    starts, ends = grid.topology.dc_from_gen, grid.topology.dc_to_gen
    gen_on = np.stack([np.ones(grid.n_gen, bool), np.arange(grid.n_gen) != ends[0]])
    loads, arrays = np.zeros((2, grid.n_bus)), {"linear_max": np.array([[3], [np.inf]])}
    graphs = jaxopf.Dataset(grid, loads, loads, solution, gen_on=gen_on, arrays=arrays).graphs()
    lines = (grid.n_bus + np.column_stack([starts, ends])).tolist()
    assert [edges_of(graphs, sample, "is_dc_line") for sample in (0, 1)] == [lines, lines[1:]]
    reverse = graphs.to_pyg_hetero(1, np.asarray)["gen__rev_dc_line__gen"]["edge_index"]
    assert reverse.tolist() == [[ends[1]], [starts[1]]]
    assert list(graphs.features["grid"]) == ["linear_max[0]", "has_linear_max[0]"]
    assert [graphs.to_jraph(sample)["globals"].tolist() for sample in (0, 1)] == [[[3, 1]], [[0, 0]]]


def test_a_missing_sample_is_refused():
    with pytest.raises(InputError, match="whole number below 4"):
        varied().graphs().to_jraph(4)
    with pytest.raises(InputError, match="graphs needs solved samples"):
        dataset()[:0].graphs()


def capacity_by_bus():
    """The `pmax` in service at each bus of each sample."""
    data = varied()
    return (data.gen_on * np.asarray(data.grid.pmax)) @ np.eye(BUSES)[data.grid.topology.gen_bus]


def test_jraph_passes_messages_on_a_padded_batch():
    jraph = pytest.importorskip("jraph")
    graphs = varied().graphs()
    batch = jraph.batch_np([jraph.GraphsTuple(**graphs.to_jraph(sample)) for sample in range(4)])
    pmax, is_at = graphs.node_names.index("pmax"), graphs.edge_names.index("is_at")
    network = jraph.GraphNetwork(
        update_edge_fn=lambda edges, senders, receivers, _: edges[:, is_at] * senders[:, pmax],
        update_node_fn=lambda nodes, sent, received, _: received,
    )
    received = np.asarray(jax.jit(network)(jraph.pad_with_graphs(batch, 41, 100, 5)).nodes)
    np.testing.assert_allclose(received[:40].reshape(4, -1)[:, :BUSES], capacity_by_bus(), rtol=1e-6)


def test_pytorch_geometric_passes_messages_on_a_batch():
    pyg, torch = pytest.importorskip("torch_geometric"), pytest.importorskip("torch")
    graphs, add_up = varied().graphs(), pyg.nn.SimpleConv()
    batch = pyg.data.Batch.from_data_list([pyg.data.Data(**graphs.to_pyg(i, torch.tensor)) for i in range(4)])
    assert batch.validate()
    received = add_up(batch.x, batch.edge_index, batch.edge_attr[:, graphs.edge_names.index("is_at")])
    capacity = named(graphs.node_names, received)["pmax"].reshape(4, -1)[:, :BUSES]
    np.testing.assert_allclose(capacity, capacity_by_bus(), rtol=1e-6)

    typed = [pyg.data.HeteroData(**graphs.to_pyg_hetero(i, torch.tensor)) for i in range(4)]
    batch = pyg.data.Batch.from_data_list(typed)
    assert batch.validate() and batch["bus", "branch", "bus"].num_edges == 4 * BRANCHES - 1
    received = add_up((batch["gen"].x, batch["bus"].x), batch["gen", "at", "bus"].edge_index)
    capacity = named(graphs.features["gen"], received)["pmax"].reshape(4, BUSES)
    np.testing.assert_allclose(capacity, capacity_by_bus(), rtol=1e-6)
