"""Screen every single-branch outage in one batch: what breaks, and what does it cost to redispatch?"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopf

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case14_ieee")
best = jaxopf.ac_opf(grid)


def outage(branch_on):
    scenario = grid.replace(branch_on=branch_on)
    flow = jaxopf.power_flow_at(scenario, best, start=best)
    broken = jaxopf.physics.violations(scenario, flow.vm, flow.va, flow.pg, flow.qg)
    overload = jnp.where(flow.converged, jnp.maximum(broken.sf, broken.st).max(), jnp.nan)
    return overload, jaxopf.ac_opf(scenario)


overload, redispatch = jax.device_get(jax.jit(jax.vmap(outage))(1 - jnp.eye(grid.n_branch)))

print("outage   overload before redispatch   extra cost after it")
for k in np.argsort(-np.where(redispatch.converged, redispatch.cost, np.inf))[:8]:
    name = f"{grid.bus_id[grid.topology.from_bus[k]]}-{grid.bus_id[grid.topology.to_bus[k]]}"
    extra = f"{redispatch.cost[k] - best.cost:.2f} $/h" if redispatch.converged[k] else "no feasible dispatch"
    print(f"{name:8} {overload[k] * grid.base_mva:22.1f} MVA   {extra}")
assert redispatch.converged.any()
