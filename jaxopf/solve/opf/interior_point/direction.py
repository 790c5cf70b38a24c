"""The step of the interior-point method, on a tile of lanes.

One factorization serves three solves. The first aims at zero complementarity, and shows how far the barrier
can fall. The second adds Mehrotra's second-order term. The third is Gondzio's corrector, which recentres the
products that would block a longer step. Each starts from the last one's answer, so the later two are rounds
of iterative refinement as well.

Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2, 1992.
Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming", Comput. Optim.
Appl. 6, 1996.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxopf.solve.opf.indexing import add_up
from jaxopf.solve.opf.interior_point import kkt
from jaxopf.solve.opf.interior_point.stopping import Residuals
from jaxopf.solve.opf.problem import PrimalDual, Problem
from jaxopf.sparse.lanes import largest, select, total

# Proximal terms, relative to the largest price. They damp the step and do not move the solution. Without
# them the weights of binding limits pass 1e12, and rounding in the condensed matrix swamps the last digits.
_PRIMAL_REG, _INEQUALITY_REG, _BALANCE_REG = 2e-9, 1e-8, 1e-11

# Added once only feasibility is left to reach. Where the cost is flat and a limit is far, the barrier would
# otherwise push a variable on for ever, and each such long step would break the balances again.
_DRIFT_REG = 1e-5
# The barrier pushes a magnitude to the middle of its range. If that is wider than this many p.u., the way
# leads to collapsed or absurd voltages, so its steps are damped by this multiple of the barrier.
_WIDE_RANGE, _WIDE_RANGE_REG = 0.8, 1e3

# A wrong inertia may be just that rounding, so its correction raises the limits' term too, up to this.
_MOST_INEQUALITY_REG = 1e-6
# An angle's share of that correction. Moving power across a large grid turns thousands of angles together,
# which has no curvature, and would be all but forbidden at full weight.
_ANGLE_REG_SHARE = 1e-3
# A corrected step makes less headway, so the barrier stays above this share of the correction. If it fell
# ahead of the search, the iterate would be left to crawl along its bounds.
_BARRIER_PER_REG = 0.1

_PREDICTOR, _MEHROTRA, _GONDZIO = _SOLVES = range(3)
_CENTRING_POWER = 3  # Mehrotra's: the barrier falls by the cube of what the predictor achieves
_MAX_CENTRING = 0.8  # the barrier's aim is always below the present mean, even after a blocked predictor
_BARRIER_FLOOR = 0.3  # of the gap that counts as converged; a lower barrier only worsens the conditioning
_TRIAL_STRETCH, _TRIAL_EXTRA = 1.5, 0.2  # Gondzio's corrector aims at this multiple of a step, plus this
_CENTRAL_BAND = 10  # it leaves alone the products within this factor of the barrier
_KEEP_CORRECTOR = 0.999  # of the earlier step lengths: as long but for rounding, since it refines too
_BOUNDARY_GAP = 1e-5, 5e-3  # the share of the way to the boundary left untaken: the barrier, within these
_NONZERO = 1e-300  # keeps a problem with no inequality from dividing by zero


class Step(NamedTuple):
    """A direction, and how far the primal and the dual variables can follow it and stay interior.

    `products` is what each product of slack and multiplier is aimed first, and `barrier` their intended mean.
    """

    direction: PrimalDual
    slack: Float[Array, "inequality lane"]
    primal: Float[Array, "lane"]
    dual: Float[Array, "lane"]
    products: Float[Array, "inequality lane"]
    barrier: Float[Array, "lane"]


def find_step(
    problem: Problem, iterate: PrimalDual, slack: Array, residuals: Residuals, primal_reg: Array
) -> tuple[Step, Array, Array]:
    """The step, whether the regularized problem is convex there, and the mean complementarity before it."""
    count = jnp.maximum(total(problem.present * 1.0), 1)
    mu = total(slack * iterate.z) / count
    over_z, over_slack = jnp.where(problem.present, 1 / iterate.z, 0), 1 / slack
    inequality_reg = jnp.minimum(_INEQUALITY_REG + primal_reg, _MOST_INEQUALITY_REG)
    if problem.kept_inside.any():  # the proximal term would let a step pass these bounds by a little
        inequality_reg = jnp.where(problem.kept_inside, 0, inequality_reg)
    slack_over_z = slack * over_z + inequality_reg / kkt.multiplier_sizes(problem, iterate.z, residuals.price)
    least_barrier = jnp.maximum(
        _BARRIER_FLOOR * residuals.gap_allowed / count,
        jnp.minimum(_MAX_CENTRING * mu, _BARRIER_PER_REG * primal_reg * residuals.price),
    )
    shares = np.where(problem.layout.among("va"), _ANGLE_REG_SHARE, 1)[:, None]
    primal_reg = (shares * (primal_reg + _DRIFT_REG * residuals.optimal) + _PRIMAL_REG) * residuals.price
    wide = add_up(
        (len(problem.free), 1), [(problem.layout["vm"].start, 1.0 * (problem.vm_range > _WIDE_RANGE))]
    )
    primal_reg += _WIDE_RANGE_REG * mu * wide
    system = kkt.factorize(
        problem, residuals.first, residuals.second, slack_over_z, primal_reg, _BALANCE_REG / residuals.price
    )

    def products_after(step: Step, primal: Array, dual: Array) -> Array:
        return (slack + primal * step.slack) * (iterate.z + dual * step.direction.z)

    def mehrotra(step: Step) -> tuple[Array, Array]:
        fall = total(products_after(step, step.primal, step.dual)) / jnp.maximum(mu * count, _NONZERO)
        barrier = jnp.maximum(
            mu * jnp.minimum(fall**_CENTRING_POWER, _MAX_CENTRING),
            least_barrier,
        )
        # The second-order term describes a full step, and misleads when only a short one was possible.
        trust = jnp.minimum(step.primal, step.dual)
        return barrier - trust * step.slack * step.direction.z, barrier

    def gondzio(step: Step) -> tuple[Array, Array]:
        low, high = step.barrier / _CENTRAL_BAND, step.barrier * _CENTRAL_BAND
        trial = products_after(
            step,
            *(jnp.minimum(1, _TRIAL_STRETCH * length + _TRIAL_EXTRA) for length in (step.primal, step.dual)),
        )
        return step.products + jnp.maximum(jnp.clip(trial, low, high) - trial, -high), step.barrier

    def solve(turn: Array, last: Step) -> Step:
        products, barrier = lax.switch(
            turn, [lambda step: (step.products, step.barrier), mehrotra, gondzio], last
        )
        error = PrimalDual(residuals.stationarity, residuals.balances, residuals.limits + products * over_z)
        new = kkt.refine(problem, system, slack_over_z, primal_reg, error, last.direction)
        new_slack = jnp.where(problem.present, (products - slack * new.z) * over_z - slack, 0)
        to_boundary = jnp.where(turn == _PREDICTOR, 1, 1 - jnp.clip(mu, *_BOUNDARY_GAP))
        primal, dual = (
            to_boundary / jnp.maximum(to_boundary, largest(fall))
            for fall in (-new_slack * over_slack, -new.z * over_z)
        )
        better = (turn < _GONDZIO) | (primal + dual >= _KEEP_CORRECTOR * (last.primal + last.dual))
        # A blend, since a choice between whole arrays compiles to masked stores.
        new, new_slack = jax.tree.map(lambda a, b: better * a + ~better * b, (new, new_slack), last[:2])
        return Step(new, new_slack, *select(better, (primal, dual), last[2:4]), products, barrier)

    zero = jax.tree.map(jnp.zeros_like, Step(iterate, slack, mu, mu, slack, mu))
    return lax.fori_loop(0, len(_SOLVES), solve, zero), system.convex, mu
