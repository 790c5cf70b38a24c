"""Train a proxy for a grid with two wind farms, and find the weather in which it does worst."""

import jax
import numpy as np

import jaxopf

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case14_ieee")

# These two generators have no capacity and no cost in the case. Each becomes a farm of 60 MW.
farms = [3, 4]
wind = {"generators": farms, "capacity": [0.6, 0.6], "low": 0.0, "correlation": 0.7}
jaxopf.generate(grid, 512, "wind.h5", vary={"availability": wind}, workers=1)
data = jaxopf.load_dataset("wind.h5")
test, train = data[:16], data[16:]

proxy = jaxopf.fit("completion", train, key=0, hidden=(32,), label_steps=400, flow_steps=0)

# The search moves all that varied in training, within its range there: the loads, and each farm's pmax.
found = jaxopf.worst_case(proxy, test)

# The proxy corrects its own violations, so the search also climbs the one before those corrections.
before = jax.vmap(proxy)(**found.scenarios).uncorrected
worst = int(np.argmax(np.where(found.feasible, found.violation + before, -1)))
mw, buses = grid.base_mva, grid.bus_id[grid.topology.gen_bus]
print(f"worst weather, at {found.pd[worst].sum() / grid.pd.sum():.0%} load:")
for farm in farms:
    print(f"  {mw * found.pmax[worst, farm]:.1f} MW of wind at bus {buses[farm]}")
print(f"violation: {mw * before[worst]:.2f} MW before correction, {mw * found.violation[worst]:.2f} MW after")
