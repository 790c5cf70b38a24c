"""What is energized, by a graph search that shares no code with the library."""

from typing import NamedTuple

import networkx as nx
import numpy as np

_REFERENCE, _ISOLATED = 3, 4  # MATPOWER's bus types


class Energized(NamedTuple):
    """Masks of what takes part.

    Attributes:
        island: A label for each bus, equal within an island. A bus out of service is an island by itself.
        anchored: The buses that keep their angle.
        stranded: The buses that are in service but dead.
    """

    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    island: np.ndarray
    anchored: np.ndarray
    stranded: np.ndarray


def energized(topology, numbers) -> Energized:
    """An island is energized if it has a source, and either has load or is not cut off from its reference."""
    at, reference = topology.gen_bus, topology.bus_type == _REFERENCE
    bus_on = topology.bus_type != _ISOLATED
    wired = bus_on[topology.from_bus] & bus_on[topology.to_bus]
    closed = wired & (numbers["branch_on"] > 0)
    island, unbroken = _components(topology, closed), _components(topology, wired)

    gen_on = (numbers["gen_on"] > 0) & bus_on[at]
    near = np.concatenate([topology.dc_from_gen, topology.dc_to_gen])
    far = np.concatenate([topology.dc_to_gen, topology.dc_from_gen])
    gen_on[near] &= gen_on[far]

    sources = gen_on.copy()
    sources[near] = sources[topology.dispatchable_gen] = False
    can_feed = gen_on[near] & ((numbers["pmax"][near] > 0) | reference[at[near]])
    for _ in near:  # each round follows the chains of DC lines one link further
        sources[near] = can_feed & np.isin(island[at[far]], island[at[sources]])
    has_source = np.isin(np.arange(len(island)), at[sources])

    consumes = (numbers["pg"] < 0) | ((numbers["pmin"] < 0) & (numbers["pmax"] <= 0))
    consumes[near] = True
    loaded = (numbers["pd"] != 0) | (numbers["qd"] != 0)
    consumes[near] &= np.isin(island[at[far]], island[has_source])
    loaded[at[gen_on & consumes]] = True

    kept = set(island[loaded])
    for whole in set(unbroken):
        fed = has_source & (unbroken == whole)
        if (fed & reference).any():
            kept |= set(island[fed & reference])
        elif fed.any():
            kept.add(max(sorted(set(island[fed])), key=lambda label: np.sum(island == label)))
    bus = np.isin(island, list(kept & set(island[has_source])))

    gen = gen_on & bus[at]
    gen[near] &= gen[far]

    anchored = np.zeros(len(bus), bool)
    for label in set(island[bus]):
        named = np.flatnonzero(reference & (island == label))
        stand_in = np.sort(at[gen & (island[at] == label)])[:1]
        anchored[stand_in if not len(named) else named[:1] if topology.one_reference else named] = True
    return Energized(bus, gen, closed & bus[topology.from_bus], island, anchored, bus_on & ~bus)


def _components(topology, closed: np.ndarray) -> np.ndarray:
    """For each bus, the first bus that the closed branches join it to."""
    graph = nx.empty_graph(len(topology.bus_id))
    graph.add_edges_from(
        zip(topology.from_bus[closed].tolist(), topology.to_bus[closed].tolist(), strict=True)
    )
    return np.array([min(nx.node_connected_component(graph, bus)) for bus in graph])
