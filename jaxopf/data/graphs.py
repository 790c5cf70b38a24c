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
# The kinds of element that each relation leads from and to. Its reverse is named with the prefix "rev_".
_RELATIONS = {"branch": ("bus", "bus"), "at": ("gen", "bus"), "dc_line": ("gen", "gen")}
# In a graph of one node type, these columns tell the kinds of nodes, and of edges, apart.
_NODE_KINDS = ("is_bus", "is_gen")
_EDGE_KINDS = tuple(f"is_{way}{relation}" for relation in _RELATIONS for way in ("", "rev_"))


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

    @property
    def target_names(self) -> list[str]:
        """The names of the columns of `node_targets`."""
        return [*self.targets["bus"], *self.targets["gen"]]

    def to_jraph(self, sample: int, *, keep_outages: bool = False) -> dict[str, Any]:
        """Return one sample as the keywords of `jraph.GraphsTuple`.

        The nodes are the buses and then the generators. The edges are the branches, then those from each
        generator to its bus, and then the DC lines, which join two generators. Each kind is followed by its
        reverse. A column that does not apply to a node or an edge is zero.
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
        """Return the targets of the nodes of `to_jraph`. A column that does not apply to a node is zero."""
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
        ("gen", "at", "bus") and ("bus", "rev_at", "gen") have no features, nor have ("gen", "dc_line", "gen")
        and its reverse, which only a grid with DC lines has. `u` and `y` are the features and the targets of
        the whole grid. Pass `torch.as_tensor` as `tensor`.
        """
        x, y = (
            {kind: self._matrix(columns, kind, sample) for kind in KINDS}
            for columns in (self.features, self.targets)
        )
        branches, pairs = self._connections(sample, keep_outages)
        stores: dict[str, Any] = {kind: {"x": x[kind], "y": y[kind]} for kind in ("bus", "gen")}
        for relation, (source, target) in _RELATIONS.items():
            if relation != "dc_line" or self.topology.sizes["dc"]:
                data = {"edge_attr": x["branch"][branches]} if relation == "branch" else {}
                stores[f"{source}__{relation}__{target}"] = {"edge_index": pairs[relation]} | data
                stores[f"{target}__rev_{relation}__{source}"] = {"edge_index": pairs[relation][[1, 0]]} | data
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

    def _connections(self, sample: int, keep_outages: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return which branches are edges, and for each of `_RELATIONS` the rows (from, to) of its edges."""
        topology = self.topology
        branches, gens = (
            (self.features[kind][f"{kind}_on"][sample] != 0) | keep_outages for kind in ("branch", "gen")
        )
        pairs = {
            "branch": np.stack([topology.from_bus, topology.to_bus])[:, branches],
            "at": np.stack([np.arange(len(gens)), topology.gen_bus])[:, gens],
            "dc_line": np.stack([topology.dc_from_gen, topology.dc_to_gen])[:, gens[topology.dc_from_gen]],
        }
        return branches, {name: np.ascontiguousarray(rows, np.int64) for name, rows in pairs.items()}

    def _edges(self, sample: int, keep_outages: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the (sender, receiver) and the features of each edge, in the graph of one node type."""
        branch = self._matrix(self.features, "branch", sample)
        branches, pairs = self._connections(sample, keep_outages)
        first_node, groups = {"bus": 0, "gen": len(self.topology.bus_id)}, []
        for relation, ends in _RELATIONS.items():
            nodes = pairs[relation] + [[first_node[kind]] for kind in ends]
            groups += [nodes, nodes[::-1]]
        kinds = np.repeat(np.eye(len(groups), dtype=np.float32), [group.shape[1] for group in groups], axis=0)
        data = np.pad(np.tile(branch[branches], (2, 1)), ((0, len(kinds) - 2 * branches.sum()), (0, 0)))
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
    features["bus"] |= {
        "bus_on": 1.0 * topology.bus_on,
        "is_reference": 1.0 * (topology.bus_type == REFERENCE),
    }

    targets: dict[str, dict[str, np.ndarray]] = {kind: {} for kind in KINDS}
    for name, kind in _TARGETS.items():
        if (values := getattr(solution, name)) is not None:
            targets[kind][name] = np.reshape(np.asarray(values), (count, topology.sizes.get(kind, 1)))
    by_sample = {
        kind: {name: np.broadcast_to(a, (count, a.shape[-1])) for name, a in features[kind].items()}
        for kind in KINDS
    }
    return Graphs(topology, by_sample, targets)
