"""The order in which the sparse factorizations of the power flow and the OPF eliminate the buses."""

from functools import lru_cache

from jaxopf.grid import REFERENCE, Topology
from jaxopf.sparse.ordering import Pattern, symbolic_factorization


@lru_cache(maxsize=64)
def bus_pattern(topology: Topology) -> Pattern:
    """Return the elimination order of the bus graph, and the sparsity pattern of the factors in that order.

    Reference buses go last. Their angle is fixed, so their diagonal block of an OPF's KKT matrix can be
    singular until all the other buses have been eliminated.
    """
    return symbolic_factorization(
        len(topology.bus_id), topology.from_bus, topology.to_bus, topology.bus_type == REFERENCE
    )
