"""Size a battery at two buses by gradient descent through a day's dispatch, starting from none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopf

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case5_pjm")
level = 0.8 - 0.2 * np.cos(2 * np.pi * (np.arange(24)[:, None] - 4) / 24)
BUSES, DURATION = np.array([1, 3]), 4.0  # the rows of the two sites, and the hours that a battery lasts
CAPITAL = 55.0  # what each MW of battery costs, in $ a day


def daily_cost(power):
    battery = jaxopf.terms.Storage(power, DURATION * power, efficiency=0.95, at=BUSES)
    day = jaxopf.multi_period_opf(grid, pd=level * grid.pd, qd=level * grid.qd, terms=battery)
    return day.objective + CAPITAL * grid.base_mva * power.sum()


STEPS = 60
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, STEPS), b1=0.5)
evaluate = jax.jit(jax.value_and_grad(daily_cost))
power = jnp.zeros(len(BUSES))
state = optimizer.init(power)
for step in range(STEPS + 1):
    cost, slope = evaluate(power)
    if step % 10 == 0:
        sizes = zip(grid.base_mva * power, grid.bus_id[BUSES], strict=True)
        print(
            f"step {step:2}: {cost:8.0f} $ a day,",
            ", ".join(f"{mw:5.1f} MW at bus {bus}" for mw, bus in sizes),
        )
    update, state = optimizer.update(slope, state)
    power = jnp.maximum(power + update, 0)
