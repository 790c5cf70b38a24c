"""The samplers by name. A new one gets a line here, or an entry point in the group `jaxopf.samplers`.

The classes are named and not imported, so that the command line's help can list them without loading JAX.
"""

from jaxopf.runtime.catalog import Catalog

SAMPLERS = Catalog(
    "sampler",
    "jaxopf.data.samplers.sampler:Sampler",
    {
        "uniform": "jaxopf.data.samplers.uniform:Uniform",
        "regional": "jaxopf.data.samplers.uniform:Regional",
        "opf-learn": "jaxopf.data.samplers.opf_learn:OpfLearn",
        "availability": "jaxopf.data.samplers.generators:Availability",
        "prices": "jaxopf.data.samplers.generators:Prices",
    },
)
