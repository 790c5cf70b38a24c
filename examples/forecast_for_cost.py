"""Train a wind forecaster through the cost of the day that its forecast leads to.

The cheap generators are scheduled a day ahead, against the forecast. On the day they may move only a little.
Missing wind is then bought dearly, and surplus wind is spilled. So the forecast with the least squared error
is not the one with the least cost.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopf

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case5_pjm")
WIND, FLEXIBLE, CAPACITY, ROOM = 1, 3, 3.0, 0.02  # two generators' rows, and p.u. of wind and of room to move
cost = grid.cost_p.at[WIND].set(0).at[FLEXIBLE, 1].set(150 * grid.base_mva)
grid = grid.replace(cost_p=cost, pmax=grid.pmax.at[FLEXIBLE].set(6.0), rate=np.inf)
HOURS = 12
pd = (0.75 + 0.15 * np.sin(np.linspace(0, np.pi, HOURS)))[:, None] * grid.pd
terms = (
    jaxopf.terms.Ramp(0.5 * grid.pmax[::2], at=[0, 2, 4]),
    jaxopf.terms.Storage(0.1, 0.2, efficiency=0.9, at=[1]),
)
scheduled = ~np.isin(np.arange(grid.n_gen), [WIND, FLEXIBLE])


def weather(seed, days):
    """A weather service's signal for each hour of some days, and the wind that came, in p.u."""
    random = np.random.default_rng(seed)
    signal = random.normal(size=(days, 1)) + 0.3 * random.normal(size=(days, HOURS))
    return signal, CAPACITY * jax.nn.sigmoid(0.8 * signal + 0.5 * random.normal(size=signal.shape))


def forecast(weights, signal):
    return CAPACITY * jax.nn.sigmoid(weights[0] * signal + weights[1])


def dispatch(wind, pmin, pmax):
    return jaxopf.multi_period_opf(
        grid, pd=pd, pmin=pmin, pmax=pmax.at[:, WIND].set(wind), terms=terms, model="dc"
    )


def cost_of_the_day(weights, signal, wind):
    pmin, pmax = jnp.tile(grid.pmin, (HOURS, 1)), jnp.tile(grid.pmax, (HOURS, 1))
    plan = dispatch(forecast(weights, signal), pmin, pmax).periods.pg
    lower, upper = jnp.maximum(plan - ROOM, pmin), jnp.minimum(plan + ROOM, pmax)
    day = dispatch(wind, jnp.where(scheduled, lower, pmin), jnp.where(scheduled, upper, pmax))
    return jnp.where(day.converged, day.objective, jnp.nan)


def squared_error(weights, signal, wind):
    return jnp.mean((forecast(weights, signal) - wind) ** 2)


def over_days(loss):
    return jax.jit(
        jax.value_and_grad(lambda weights, days: jax.vmap(loss, (None, 0, 0))(weights, *days).mean())
    )


STEPS, train, test = 60, weather(0, 32), weather(1, 32)
losses = {"squared error": over_days(squared_error), "cost": over_days(cost_of_the_day)}
for name, loss in losses.items():
    optimizer, weights = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.5), jnp.zeros(2)
    state = optimizer.init(weights)
    for _ in range(STEPS):
        update, state = optimizer.update(loss(weights, train)[1], state)
        weights += update
    error, dollars = (score(weights, test)[0] for score in losses.values())
    print(f"trained on {name}: RMS error {grid.base_mva * error**0.5:.1f} MW, {dollars:.0f} $ a new day")
