"""The optimization problems of a correction: a step along the linearized power flow, into the limits.

A step d is a change of the standardized monitored quantities from their present values. To first order, the
steps that the set-points can cause form a subspace S, and `subspace_projector` projects onto it. The limits,
tightened by a margin and taken relative to the present values, form a box [lower, upper].

The first correction goes as near the target step t as the limits allow (`step_to_target`):

    minimize  |d - t|^2 / 2    subject to  d in S,  lower <= d <= upper.

Each later correction only reduces the violation that is left (`step_into_limits`):

    minimize  |d - clip(d, lower, upper)|^2 / 2    subject to  d in S.

Where those steps crawl, `long_step_into_limits` seeks any step in both S and the box, however long.

All are solved approximately, in a fixed number of iterations, so that reverse mode can differentiate them.

References:
    Lions and Mercier, "Splitting algorithms for the sum of two nonlinear operators", 1979.
    Eckstein and Bertsekas, "On the Douglas-Rachford splitting method and the proximal point algorithm for
        maximal monotone operators", 1992, for the over-relaxation.
    Nocedal and Wright, "Numerical Optimization", 2006, section 5.2, for nonlinear conjugate gradients.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxopf.grid import Grid
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.sensitivities import branch_injection_rows

Step = Float[Array, "monitored"]
Projector = Callable[[Step], Step]

_SPLITTING_ITERATIONS = 16  # of Douglas-Rachford: fewer raise the cost gap
_PROXIMAL_STEP = 0.2  # Douglas-Rachford's step size: both 0.06 and 0.3 converged more slowly
_RELAXATION = 1.6  # the usual over-relaxation of Douglas-Rachford
_CG_ITERATIONS = 6  # of conjugate gradients: more gain little, since the linearization's error then dominates
# The damping keeps a limit that is insensitive to the set-points from causing a huge step. Sometimes only
# such a step is feasible, as near the edge of the feasible loads, so each round multiplies it by the decay.
_DAMPING, _DAMPING_DECAY = 1e-3, 0.3
# The iterations of a long step. With 283 set-points, 48 gained no more than conjugate gradients do, and 200
# reached most feasible points.
_LONG_ITERATIONS_PER_SET_POINT, _MAX_LONG_ITERATIONS = 0.7, 200
_EPSILON = 1e-14  # added to denominators: a smaller squared norm is rounding, whose derivatives are noise

# The key of each field of `StepParameters` in a stored model's weights. Released models fix these keys.
_STORED_KEYS = {
    "margin": "margin",
    "margin_per_violation": "caution",
    "max_overshoot": "reach",
    "cost_step": "thrift",
    "target_weight": "target_weight",
}


class StepParameters(NamedTuple):
    """The corrections' trained parameters, in standardized units.

    A model's weights hold their logarithms, which keeps them positive.

    Attributes:
        margin, margin_per_violation: A correction tightens each limit by margin + margin_per_violation * v,
            where v is the present root-mean-square violation. The linearization's error grows with v.
        max_overshoot: A target counts as at most this far past a tightened limit.
        cost_step: The length of the step down the cost's gradient that is added to the targets.
            In an economic model it is the weight of the cost instead.
        target_weight: In an economic model, the weight of each quantity's squared distance from its
            target: one row for round 0, and one for later rounds.
    """

    margin: Float[Array, "monitored"]
    margin_per_violation: Float[Array, "monitored"]
    max_overshoot: Float[Array, "monitored"]
    cost_step: Float[Array, ""]
    target_weight: Float[Array, "2 monitored"] | None = None

    @classmethod
    def from_logarithms(cls, logarithms: dict[str, Array]) -> "StepParameters":
        """Return the parameters whose logarithms are in this part of a model's weights."""
        return cls(
            **{name: jnp.exp(logarithms[key]) for name, key in _STORED_KEYS.items() if key in logarithms}
        )

    def logarithms(self) -> dict[str, Array]:
        """Return the parameters as a model's weights hold them."""
        values = {_STORED_KEYS[name]: value for name, value in self._asdict().items() if value is not None}
        return {key: jnp.log(jnp.asarray(value, jnp.float32)) for key, value in values.items()}

    @classmethod
    def initial(cls, n_monitored: int) -> "StepParameters":
        """Return values that did well untrained, in validation on 30 to 1,951 buses."""
        ones = jnp.ones(n_monitored)
        return cls(
            margin=1e-3 * ones, margin_per_violation=0.2 * ones, max_overshoot=ones, cost_step=jnp.array(2.0)
        )


def total(values: Array) -> Array:
    """Sum over the last axis. On a CPU, XLA runs this product faster than a sum or a maximum."""
    return values @ jnp.ones(values.shape[-1], values.dtype)


def clip(values: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Return `jnp.clip`, but faster on a CPU, since a NaN among the limits is not passed on."""
    return jnp.where(values > upper, upper, jnp.where(values < lower, lower, values))


def subspace_projector(linear: Linearization, grid: Grid) -> Projector:
    """Return the orthogonal projection onto S, the steps that the set-points can cause in this scenario.

    With no branch out, S is spanned by the orthonormal basis Q, and the projection is Q Q'. Outages change
    the basis to B = Q + L' R, an update of rank 4 a branch. R maps a step's coordinates to the injections
    that simulate the outages, and L' maps those to the monitored quantities. The projection is then
    B inv(B' B) B'. Woodbury's identity reduces that inverse to one small linear solve:

        B' B = I + U' M U,   where U = [R; L Q] and M = [L L', I; I, 0],
        inv(B' B) = I - U' C U,   where C = inv(I + M U U') M.
    """
    basis = linear.basis
    if linear.compensation is None or linear.by_injection is None:
        return lambda step: basis @ (step @ basis)

    # Shapes are static, so a fixed number of branches is taken, and R is zero for any that is not out.
    lost, slots = linear.in_service - grid.branch_on > 0.5, jnp.arange(len(linear.outage_slots))
    branches, is_out = _first_marked(lost, len(slots)), (slots < total(1.0 * lost)).astype(basis.dtype)
    left = linear.by_injection[jnp.asarray(branch_injection_rows(grid))[branches].ravel()]  # L
    right = (linear.compensation[branches] * is_out[:, None, None]).reshape(len(left), -1)  # R
    outer, identity = jnp.concatenate([right, left @ basis]), jnp.eye(len(left), dtype=basis.dtype)  # U, I
    middle = jnp.block([[left @ left.T, identity], [identity, 0 * identity]])  # M
    core = jnp.linalg.solve(jnp.eye(len(outer), dtype=basis.dtype) + middle @ (outer @ outer.T), middle)  # C
    inverse_part = core @ outer

    def onto_subspace(step: Step) -> Step:
        coordinates = step @ basis + (left @ step) @ right  # times B'
        coordinates -= (inverse_part @ coordinates) @ outer  # times inv(B' B)
        return basis @ coordinates + (right @ coordinates) @ left  # times B

    return onto_subspace


def _first_marked(marked: Bool[Array, "row"], count: int) -> Int[Array, "count"]:
    """Return the first `count` rows that are marked, padded with zeros. A sort would take far longer."""
    rows = [marked.argmax()]
    for _ in range(count - 1):
        rows.append((marked & (jnp.arange(len(marked)) > rows[-1])).argmax())
    return jnp.stack(rows)


def douglas_rachford(
    onto_subspace: Projector, proximal: Callable[[Step], Step], start: Step, iterations: int | Array
) -> Step:
    """Minimize a separable convex function over S by Douglas-Rachford splitting, and return the last iterate.

    `proximal(r)` minimizes the function plus |d - r|^2 / 2. The iterate is the sum of two parts: the step,
    which lies in S, and the multipliers of the constraint that it must, which are orthogonal to S.
    """

    def iterate(_: int, z: Step) -> Step:
        in_subspace = onto_subspace(z)
        return z + _RELAXATION * (proximal(2 * in_subspace - z) - in_subspace)

    return lax.fori_loop(0, iterations, iterate, start)


def step_to_target(onto_subspace: Projector, target: Step, lower: Step, upper: Step) -> Step:
    """Return the step in S and in [lower, upper] that is nearest `target`, approximately.

    The result lies in S, but may leave the box slightly. A target past a limit holds its quantity on that
    limit, as a least-cost dispatch needs.
    """

    def proximal(step: Step) -> Step:
        return clip((step + _PROXIMAL_STEP * target) / (1 + _PROXIMAL_STEP), lower, upper)

    start = clip(target, lower, upper)
    return onto_subspace(douglas_rachford(onto_subspace, proximal, start, _SPLITTING_ITERATIONS))


def long_step_into_limits(onto_subspace: Projector, lower: Step, upper: Step, n_set_points: int) -> Step:
    """Return a step in S that is near [lower, upper], even if it must be long.

    In a congested grid most set-points are on a limit, and the feasible points lie far along a narrow valley.
    Conjugate gradients crawl there, while Douglas-Rachford gathers speed as its multipliers grow.
    """
    iterations = min(math.ceil(_LONG_ITERATIONS_PER_SET_POINT * n_set_points), _MAX_LONG_ITERATIONS)
    into_box = partial(clip, lower=lower, upper=upper)
    return onto_subspace(douglas_rachford(onto_subspace, into_box, jnp.zeros_like(lower), iterations))


def step_into_limits(
    onto_subspace: Projector, lower: Step, upper: Step, earlier_steps: Int[Array, ""], max_doublings: int
) -> Step:
    """Return a short step in S that minimizes the squared violation of [lower, upper], approximately.

    It runs nonlinear conjugate gradients (Polak-Ribiere+) from a step of zero. In a few iterations, they
    do better than Douglas-Rachford where a violated limit is insensitive to the set-points.

    Args:
        earlier_steps: How many steps of this kind the scenario has had before. Each lowers the damping,
            and doubles the iterations.
        max_doublings: The most doublings, which sets the loop's length.
    """
    damping = (_DAMPING * _DAMPING_DECAY**earlier_steps).astype(lower.dtype)

    def refine_length(step: Step, direction: Step, length: Array) -> Array:
        """Take one Newton step of the line search, on violation^2 + damping * |length * direction|^2."""
        trial = step + length * direction
        to_box = clip(trial, lower, upper) - trial
        decrease = total((to_box - damping * length * direction) * direction)
        curvature = total(jnp.where(to_box != 0, 1 + damping, damping) * direction**2)
        return length + decrease / (curvature + _EPSILON)

    def iterate(_: int, carry: tuple[Step, Step, Step]) -> tuple[Step, Step, Step]:
        step, direction, last_descent = carry
        descent = onto_subspace(clip(step, lower, upper) - step)  # the negative gradient within S
        beta = total(descent * (descent - last_descent)) / (total(last_descent**2) + _EPSILON)
        direction = descent + jnp.maximum(beta, 0) * direction
        length = refine_length(step, direction, refine_length(step, direction, jnp.zeros((), step.dtype)))
        return step + length * direction, direction, descent

    # A loop of traced length has no reverse-mode derivative, so this one skips its surplus blocks of
    # iterations.
    def iterate_or_skip(block: Array, carry: tuple[Step, Step, Step]) -> tuple[Step, Step, Step]:
        wanted = block < 2 ** jnp.minimum(earlier_steps, max_doublings)
        return lax.cond(
            wanted, partial(lax.fori_loop, 0, _CG_ITERATIONS, iterate), lambda carry: carry, carry
        )

    return lax.fori_loop(0, 2**max_doublings, iterate_or_skip, (jnp.zeros_like(lower),) * 3)[0]
