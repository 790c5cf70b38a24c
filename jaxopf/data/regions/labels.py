"""Assign each bus to a region: by the case's areas or zones, the user's labels, or a graph partition.

The graph is partitioned by METIS if pymetis is installed, and otherwise by recursive spectral bisection
(Pothen, Simon and Liou, 1990). Bisection sorts the buses by the Fiedler vector, which is the eigenvector of
the graph Laplacian's second-smallest eigenvalue. Closely connected buses have similar entries in it, so
splitting that order in two cuts few branches.
"""

import importlib.util
import warnings
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Topology

RegionChoice = Literal["auto", "area", "zone"] | int | tuple[int, ...]

# These set the number of regions that "auto" makes in a case without areas or zones.
_MAX_REGIONS, _BUSES_PER_REGION = 12, 30
# Adding this to its diagonal makes the Laplacian invertible. It is far below any grid's second eigenvalue.
_SHIFT = 1e-9
# Steps of inverse iteration. If they do not converge, what remains is a mix of the eigenvectors with the
# smallest eigenvalues, which gives as good a cut.
_ITERATIONS = 200


def region_labels(topology: Topology, choice: RegionChoice) -> np.ndarray:
    """Return each bus's region as a whole number. `partition` explains the choices."""
    size = len(topology.bus_id)
    if isinstance(choice, tuple):
        if len(choice) != size:
            raise InputError(f"regions has {len(choice)} labels, but needs one for each bus ({size}).")
        if max(map(abs, choice)) >= 2**31:
            raise InputError(f"regions has the label {max(choice, key=abs)}. Use labels below 2**31.")
        return np.array(choice)
    if isinstance(choice, int):
        if not 1 <= choice <= size:
            raise InputError(f"regions must be from 1 to the number of buses ({size}), not {choice}.")
        return _split_graph(topology, choice)
    if choice != "auto":
        return getattr(topology, choice).copy()
    for labels in (topology.area, topology.zone):
        if len(np.unique(labels[topology.bus_on])) > 1:
            return labels.copy()
    return region_labels(topology, min(max(size // _BUSES_PER_REGION, 2), _MAX_REGIONS, size))


def _split_graph(topology: Topology, count: int) -> np.ndarray:
    """Partition the graph into `count` regions, with a warning if METIS is not installed."""
    has_metis = importlib.util.find_spec("pymetis") is not None
    if not has_metis and count > 1:
        warnings.warn(
            "pymetis is not installed, so the regions are cut by spectral bisection. They differ from those "
            "of METIS, and so do samples drawn by region. For the same regions everywhere, label each bus.",
            InputWarning,
            stacklevel=4,
        )
    return _partition_graph(topology, count, has_metis).copy()


@lru_cache(maxsize=8)
def _partition_graph(topology: Topology, count: int, use_metis: bool) -> np.ndarray:
    """Return each bus's region, from 1, by METIS's k-way partition or by spectral bisection.

    The weight of an edge is the number of parallel branches between its two buses.
    """
    size, no_loop = len(topology.bus_id), topology.from_bus != topology.to_bus
    ends = topology.from_bus[no_loop], topology.to_bus[no_loop]
    graph = coo_array((np.ones(len(ends[0]), np.int64), ends), (size, size))
    graph = (graph + graph.T).tocsr()
    labels = np.zeros(size, np.int64)
    if not use_metis:
        labels = _spectral_labels(graph, count)
    elif count > 1 and graph.nnz:
        import pymetis

        # METIS accepts the demand for contiguous regions only if the whole graph is connected.
        options = pymetis.Options(seed=0, ncuts=8, contig=int(topology.island.max() == 0))
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        labels[:] = pymetis.part_graph(
            count, adjacency, eweights=graph.data, recursive=False, options=options
        ).vertex_part
    # On a small graph METIS may leave a region empty. Such a region takes half of the largest.
    for empty in np.setdiff1d(np.arange(count), labels):
        members = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[members[len(members) // 2 :]] = empty
    return labels + 1


def _spectral_labels(graph: csr_array, count: int) -> np.ndarray:
    """Return each node's part, from 0. The parts have equal sizes, but need not be connected."""
    labels = np.zeros(graph.shape[0], np.int64)
    if count > 1:
        half = count // 2
        left, right = np.split(_fiedler_order(graph), [len(labels) * half // count])
        labels[left] = _spectral_labels(graph[left][:, left], half)
        labels[right] = half + _spectral_labels(graph[right][:, right], count - half)
    return labels


def _fiedler_order(graph: csr_array) -> np.ndarray:
    """Sort the nodes by island, and within it by the Fiedler vector, found by inverse iteration."""
    size, island = graph.shape[0], connected_components(graph, directed=False)[1]
    factors = splu((laplacian(graph.astype(float)) + _SHIFT * eye_array(size)).tocsc())
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(_ITERATIONS):
        vector = factors.solve(vector)
        # Remove each island's mean, since a vector that is constant on an island has eigenvalue zero.
        vector -= (np.bincount(island, vector) / np.bincount(island))[island]
        vector /= np.abs(vector).max() or 1
    return np.lexsort((vector, island))
