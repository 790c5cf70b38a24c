"""The order in which the buses are eliminated from a sparse matrix."""

from functools import lru_cache

from jaxopf.grid import REFERENCE, Topology
from jaxopf.sparse.ordering import Pattern, eliminate


@lru_cache(maxsize=64)
def bus_pattern(topology: Topology) -> Pattern:
    """The elimination order of the bus graph.

    Reference buses go last: their angle is fixed, so their block of an OPF's matrix can be singular until
    all the other buses have been folded into it.
    """
    return eliminate(len(topology.bus_id), topology.from_bus, topology.to_bus, topology.bus_type == REFERENCE)
