"""Differentiable AC optimal power flow, and learning it, in JAX."""

from typing import TYPE_CHECKING

from jaxopf.runtime.lazy import lazy_names

_HOMES = {
    "Dataset": "data.dataset",
    "Grid": "grid",
    "InputError": "errors",
    "InputWarning": "errors",
    "Prediction": "solution",
    "Proxy": "learn.proxy",
    "Report": "scoring.report",
    "Sampler": "data.samplers.sampler",
    "Solution": "solution",
    "Status": "solution",
    "ac_opf": "solve.opf.solver",
    "configure": "configuration",
    "dc_opf": "solve.opf.solver",
    "diagnose": "solve.opf.diagnosis",
    "dispatch": "learn.dispatch",
    "evaluate": "scoring.score",
    "fit": "learn.fitting",
    "generate": "data.generation",
    "ipopt_opf": "solve.opf.ipopt.solver",
    "ipopt_project": "solve.opf.ipopt.solver",
    "label": "data.labelling",
    "learn": "",
    "load_dataset": "data.loading",
    "load_grid": "io.load",
    "load_proxy": "learn.fitting",
    "pandapower_results": "io.pandapower.results",
    "parallel_vmap": "runtime.devices",
    "physics": "",
    "plot_grid": "io.plots.grid",
    "power_flow": "solve.power_flow.solver",
    "power_flow_at": "solve.power_flow.set_points",
    "project": "solve.opf.solver",
    "result_tables": "io.tables.results",
    "sample_loads": "data.samplers.draw",
    "save_matpower": "io.export.matpower",
    "sample_outages": "data.outages",
    "taylor_opf": "solve.opf.solver",
    "terms": "",
    "worst_case": "stress.search",
}

__all__ = sorted(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)

if TYPE_CHECKING:
    from jaxopf import learn as learn
    from jaxopf import physics as physics
    from jaxopf import terms as terms
    from jaxopf.configuration import configure as configure
    from jaxopf.data.dataset import Dataset as Dataset
    from jaxopf.data.generation import generate as generate
    from jaxopf.data.labelling import label as label
    from jaxopf.data.loading import load_dataset as load_dataset
    from jaxopf.data.outages import sample_outages as sample_outages
    from jaxopf.data.samplers.draw import sample_loads as sample_loads
    from jaxopf.data.samplers.sampler import Sampler as Sampler
    from jaxopf.errors import InputError as InputError
    from jaxopf.errors import InputWarning as InputWarning
    from jaxopf.grid import Grid as Grid
    from jaxopf.io.export.matpower import save_matpower as save_matpower
    from jaxopf.io.load import load_grid as load_grid
    from jaxopf.io.pandapower.results import pandapower_results as pandapower_results
    from jaxopf.io.plots.grid import plot_grid as plot_grid
    from jaxopf.io.tables.results import result_tables as result_tables
    from jaxopf.learn.dispatch import dispatch as dispatch
    from jaxopf.learn.fitting import fit as fit
    from jaxopf.learn.fitting import load_proxy as load_proxy
    from jaxopf.learn.proxy import Proxy as Proxy
    from jaxopf.runtime.devices import parallel_vmap as parallel_vmap
    from jaxopf.scoring.report import Report as Report
    from jaxopf.scoring.score import evaluate as evaluate
    from jaxopf.solution import Prediction as Prediction
    from jaxopf.solution import Solution as Solution
    from jaxopf.solution import Status as Status
    from jaxopf.solve.opf.diagnosis import diagnose as diagnose
    from jaxopf.solve.opf.ipopt.solver import ipopt_opf as ipopt_opf
    from jaxopf.solve.opf.ipopt.solver import ipopt_project as ipopt_project
    from jaxopf.solve.opf.solver import ac_opf as ac_opf
    from jaxopf.solve.opf.solver import dc_opf as dc_opf
    from jaxopf.solve.opf.solver import project as project
    from jaxopf.solve.opf.solver import taylor_opf as taylor_opf
    from jaxopf.solve.power_flow.set_points import power_flow_at as power_flow_at
    from jaxopf.solve.power_flow.solver import power_flow as power_flow
    from jaxopf.stress.search import worst_case as worst_case


def __dir__() -> list[str]:
    return list(__all__)
