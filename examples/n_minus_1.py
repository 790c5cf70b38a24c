"""What does it cost to survive the loss of any one line, and which line is most worth strengthening?"""

import jax
import numpy as np

import jaxopf

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case5_pjm")
lines = jaxopf.single_outages(grid, generators=[])["branch_on"]
redispatch = 0.1 * grid.pmax

table = jaxopf.contingency_analysis(grid, jaxopf.ac_opf(grid), branch_on=lines)
print("The cheapest dispatch is not secure:")
for row in table[table.limit == "rate"].itertuples():
    print(f"  without {row.outage}, {row.element} is at {row.loading_percent:.0f}%")

safe = jaxopf.secure_opf(grid, branch_on=lines, redispatch=redispatch)
print(f"Security costs {safe.objective - safe.unsecured.objective:.0f} $/h:")
for k in np.flatnonzero(safe.binding):
    print(f"  {safe.costs[k]:.0f} $/h for the loss of {safe.names[k]}")
jaxopf.plot_contingencies(grid, safe).savefig("contingencies.png")


def cost(rate):
    """Only the contingencies that bind matter to the gradient."""
    return jaxopf.secure_opf(
        grid.replace(rate=rate), branch_on=lines[safe.binding], redispatch=redispatch
    ).objective


worth = -jax.jit(jax.grad(cost))(grid.rate) / grid.base_mva
best = int(worth.argmax())
print(f"One more MVA saves most on {safe.names[best]}: {worth[best]:.2f} $/h")
