"""Train a proxy for a grid with two wind farms, and find the weather in which it does worst."""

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
worst = int(np.argmax(np.where(found.feasible, found.violation, -1)))
mw = grid.base_mva
print(f"worst of the random starts: {mw * found.history[:, 0].max():.2f} MW")
print(
    f"worst found: {mw * found.violation[worst]:.2f} MW, at {found.pd[worst].sum() / grid.pd.sum():.0%} load"
)
for farm in farms:
    print(
        f"  {mw * found.pmax[worst, farm]:.1f} MW of wind at bus {grid.bus_id[grid.topology.gen_bus[farm]]}"
    )
