"""Train your own flax model with no labels: its loss is the cost and the violations after a power flow."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxopf
from jaxopf import physics

jaxopf.configure()
grid = jaxopf.load_grid("pglib_opf_case14_ieee")
pds, qds = jaxopf.sample_loads(grid, 512, key=jax.random.key(0))
gen_bus = grid.topology.gen_bus


class Dispatcher(nnx.Module):
    """Loads to set-points that lie inside their limits."""

    def __init__(self, rngs):
        self.hidden = nnx.Linear(2 * grid.n_bus, 32, rngs=rngs)
        self.out = nnx.Linear(32, 2 * grid.n_gen, rngs=rngs)

    def __call__(self, pd, qd):
        features = 10 * jnp.concatenate([pd - grid.pd, qd - grid.qd])
        p, v = jnp.split(nnx.sigmoid(self.out(nnx.tanh(self.hidden(features)))), 2)
        vg = grid.vmin[gen_bus] + v * (grid.vmax - grid.vmin)[gen_bus]
        return jaxopf.Prediction(pg=grid.pmin + p * (grid.pmax - grid.pmin), vg=vg)


structure, weights = nnx.split(Dispatcher(nnx.Rngs(0)))


def outcome(weights, pd, qd):
    """The cost in $/h and the total violation in p.u. of one scenario."""
    guess = nnx.merge(structure, weights)(pd, qd)
    scenario = grid.replace(pd=pd, qd=qd)
    flow = jaxopf.power_flow_at(scenario, guess)  # gradients pass through it, by one sparse solve
    broken = physics.violations(scenario, flow.vm, flow.va, flow.pg, flow.qg)
    return physics.cost(scenario, flow.pg), sum(part.sum() for part in broken)


def loss(weights, pds, qds):
    cost, violation = jax.vmap(outcome, (None, 0, 0))(weights, pds, qds)
    return cost.mean() / 2000 + violation.mean(), (cost.mean(), violation.mean())


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 600))


@jax.jit
def train(weights, pds, qds):
    def step(carry, key):
        weights, state = carry
        rows = jax.random.randint(key, (32,), 0, len(pds))
        gradient, progress = jax.grad(loss, has_aux=True)(weights, pds[rows], qds[rows])
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), progress

    return jax.lax.scan(step, (weights, optimizer.init(weights)), jax.random.split(jax.random.key(1), 600))


(weights, _), (cost, violation) = train(weights, pds, qds)
for k in (0, 100, 300, 599):
    print(f"step {k:3}: cost {cost[k]:.0f} $/h, violation {violation[k] * grid.base_mva:.2f} MVA")
assert violation[-1] < violation[0] / 10
