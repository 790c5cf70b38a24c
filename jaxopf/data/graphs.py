"""`Graphs`: a data set's samples as graphs, and as the arguments that jraph and PyTorch Geometric take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxopf.data.features import KINDS, feature_arrays, feature_matrices, feature_names, kind_of
from jaxopf.errors import InputError, brief
from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.scenarios import Scenarios
from jaxopf.solution import DUAL, PRIMAL, TERM_OUTPUTS, Solution

# Named columns, each with a row for every sample, by kind of element.
Columns = Mapping[str, Mapping[str, Float[np.ndarray, "batch element"]]]
Convert = Callable[[np.ndarray], Any]

_TARGETS = PRIMAL | DUAL | TERM_OUTPUTS | {"cost": "grid"}
# In a graph of one node type, these columns tell the kinds of nodes, and of edges, apart.
_NODE_KINDS = ("is_bus", "is_gen")
_EDGE_KINDS = ("is_branch", "is_reversed_branch", "is_gen_to_bus", "is_bus_to_gen")


@dataclass(frozen=True, eq=False, repr=False)
class Graphs:
    """One graph for each sample of a data set, in NumPy and in the units of `Grid` and `Solution`.

    The kinds of element are "bus", "gen" and "branch", and "grid" with a single element for the rest. Each
    conversion stacks a kind's columns in the order of its dict, in float32. It leaves out the edges of the
    branches and generators that are out of service, unless `keep_outages` is set.

    Attributes:
        topology: Has `from_bus`, `to_bus` and `gen_bus`, which say how the elements are joined.
        features: `features[kind][name]` has a row for each sample and a column for each element. All are
            finite: a missing limit such as `rate` is zero, and so is its `has_rate`.
        targets: The labels, in the same form.
    """

    topology: Topology
    features: Columns
    targets: Columns

    def __len__(self) -> int:
        return len(self.features["bus"]["pd"])

    @property
    def node_names(self) -> list[str]:
        """The names of the nodes' features in `to_jraph` and `to_pyg`."""
        return [*self.features["bus"], *self.features["gen"], *_NODE_KINDS]

    @property
    def edge_names(self) -> list[str]:
        """The names of the edges' features in `to_jraph` and `to_pyg`."""
        return [*self.features["branch"], *_EDGE_KINDS]

    def to_jraph(self, sample: int, *, keep_outages: bool = False) -> dict[str, Any]:
        """Return one sample as the keywords of `jraph.GraphsTuple`.

        The nodes are the buses and then the generators. The edges are the branches, the same reversed, and
        then those from and to each generator. A column that does not apply to a node or an edge is zero.
        """
        index, edges = self._edges(sample, keep_outages)
        nodes = self._nodes(self.features, sample)
        is_gen = np.arange(len(nodes)) >= len(self.topology.bus_id)
        return {
            "nodes": np.column_stack([nodes, ~is_gen, is_gen]),
            "edges": edges,
            "senders": index[0].astype(np.int32),
            "receivers": index[1].astype(np.int32),
            "globals": self._matrix(self.features, "grid", sample),
            "n_node": np.array([len(nodes)], np.int32),
            "n_edge": np.array([len(edges)], np.int32),
        }

    def node_targets(self, sample: int) -> Float[np.ndarray, "node target"]:
        """Return the targets of the nodes of `to_jraph`. The buses' columns come before the generators'."""
        return self._nodes(self.targets, sample)

    def to_pyg(self, sample: int, tensor: Convert, *, keep_outages: bool = False) -> dict[str, Any]:
        """Return the graph of `to_jraph` as the keywords of `torch_geometric.data.Data`.

        `y` is `node_targets`, and `u` the features of the whole grid. Pass `torch.as_tensor` as `tensor`.
        """
        graph = self.to_jraph(sample, keep_outages=keep_outages)
        arrays = {"x": graph["nodes"], "edge_attr": graph["edges"], "u": graph["globals"]}
        arrays["edge_index"] = np.stack([graph["senders"], graph["receivers"]], dtype=np.int64)
        return {name: tensor(array) for name, array in (arrays | {"y": self.node_targets(sample)}).items()}

    def to_pyg_hetero(self, sample: int, tensor: Convert, *, keep_outages: bool = False) -> dict[str, Any]:
        """Return one sample as the keywords of `torch_geometric.data.HeteroData`.

        The node types "bus" and "gen" have `x` and `y`. The edge types ("bus", "branch", "bus") and ("bus",
        "rev_branch", "bus") have `edge_attr`, and the first has the branches' targets as `edge_label`.
        ("gen", "at", "bus") and ("bus", "rev_at", "gen") have no features. `u` and `y` are the features and
        the targets of the whole grid. Pass `torch.as_tensor` as `tensor`.
        """
        x, y = (
            {kind: self._matrix(columns, kind, sample) for kind in KINDS}
            for columns in (self.features, self.targets)
        )
        branches, ends, links = self._connections(sample, keep_outages)
        stores: dict[str, Any] = {kind: {"x": x[kind], "y": y[kind]} for kind in ("bus", "gen")}
        stores |= {
            "bus__branch__bus": {"edge_index": ends, "edge_attr": x["branch"][branches]},
            "bus__rev_branch__bus": {"edge_index": ends[[1, 0]], "edge_attr": x["branch"][branches]},
            "gen__at__bus": {"edge_index": links},
            "bus__rev_at__gen": {"edge_index": links[[1, 0]]},
        }
        stores["bus__branch__bus"]["edge_label"] = y["branch"][branches]
        return jax.tree.map(tensor, stores | {"u": x["grid"], "y": y["grid"]})

    def _matrix(self, columns: Columns, kind: str, sample: int) -> Float[np.ndarray, "element column"]:
        """Stack one sample's columns of one kind."""
        if not isinstance(sample, int | np.integer) or not -len(self) <= sample < len(self):
            raise InputError(f"sample is {brief(sample)}, but must be a whole number below {len(self)}.")
        rows = np.zeros((self.topology.sizes.get(kind, 1), 0))
        return np.column_stack([rows, *(a[sample] for a in columns[kind].values())]).astype(np.float32)

    def _nodes(self, columns: Columns, sample: int) -> Float[np.ndarray, "node column"]:
        """Put the buses' matrix and the generators' on the diagonal of one."""
        bus, gen = (self._matrix(columns, kind, sample) for kind in ("bus", "gen"))
        return np.vstack([np.pad(bus, ((0, 0), (0, gen.shape[1]))), np.pad(gen, ((0, 0), (bus.shape[1], 0)))])

    def _connections(self, sample: int, keep_outages: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the branches that are edges, their (from, to) buses, and each edge (generator, bus)."""
        branches, gens = (
            np.flatnonzero((self.features[kind][f"{kind}_on"][sample] != 0) | keep_outages)
            for kind in ("branch", "gen")
        )
        ends = np.stack([self.topology.from_bus[branches], self.topology.to_bus[branches]], dtype=np.int64)
        return branches, ends, np.stack([gens, self.topology.gen_bus[gens]], dtype=np.int64)

    def _edges(self, sample: int, keep_outages: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the (sender, receiver) and the features of each edge, in the graph of one node type."""
        branch = self._matrix(self.features, "branch", sample)
        branches, ends, links = self._connections(sample, keep_outages)
        links[0] += len(self.topology.bus_id)
        groups = ends, ends[::-1], links, links[::-1]
        kinds = np.repeat(np.eye(len(groups), dtype=np.float32), [group.shape[1] for group in groups], axis=0)
        data = np.pad(np.tile(branch[branches], (2, 1)), ((0, 2 * links.shape[1]), (0, 0)))
        return np.hstack(groups), np.hstack([data, kinds])

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(self.features[kind])} {kind}" for kind in KINDS)
        return f"Graphs({len(self)} samples, with {counts} features)"


def make_graphs(grid: Grid, scenarios: Scenarios, solution: Solution) -> Graphs:
    """Return the graphs of solved scenarios. A column that no scenario changes is stored only once."""
    topology, count = grid.topology, len(scenarios["pd"])
    base, sampled = jax.device_get(feature_matrices(grid, scenarios))
    features: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in KINDS}
    for name in feature_arrays(scenarios):
        columns = np.moveaxis(sampled[name] if name in sampled else base[name], -1, 0)
        features[kind_of(name)] |= zip(feature_names(grid, name), columns, strict=True)
    features["bus"] |= {"bus_on": 1.0 * topology.bus_on, "is_reference": 1.0 * (topology.bus_type == REFERENCE)}

    targets: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in KINDS}
    for name, kind in _TARGETS.items():
        if (values := getattr(solution, name)) is not None:
            targets[kind][name] = np.reshape(np.asarray(values), (count, topology.sizes.get(kind, 1)))
    by_sample = {
        kind: {name: np.broadcast_to(a, (count, a.shape[-1])) for name, a in features[kind].items()}
        for kind in KINDS
    }
    return Graphs(topology, by_sample, targets)
