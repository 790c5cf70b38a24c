"""The public names of `jaxopf.learn` that lower layers define, which `__init__.pyi` cannot import itself."""

from jaxopf.data.regions.partition import partition
from jaxopf.physics.physical_layer import dre, feasible_set, physical_layer

__all__ = ["dre", "feasible_set", "partition", "physical_layer"]
