"""The settings of the interior-point method."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array

from jaxopf.errors import InputError, brief
from jaxopf.runtime.settings import Settings, setting


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class InteriorPointOptions(Settings):
    """The tuning constants of the interior-point method, for `options=` of `ac_opf` and its relatives.

    They change how the solver gets to an optimum, and when it gives up, but not what `converged` means. Each
    different record is compiled separately. A later release may retune the defaults.

    The solver scales the objective so that a typical marginal cost is 1. Barrier parameters and multipliers
    are in that scale. The regularizations of a step are relative to the largest price. The API reference and
    the source describe each field.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> cautious = jaxopf.InteriorPointOptions(max_angle_step=0.1, stall_iterations=100)
        >>> print(f"{jaxopf.ac_opf(grid, options=cautious).cost:.1f} $/h")
        2178.1 $/h
    """

    # The first iterate.
    cold_barrier: float = setting(1.0, above=0)
    """The smallest first barrier parameter from a cold start."""
    large_grid_barrier: float = setting(3.0, above=0)
    """Replaces `cold_barrier` on a large grid, which has more local optima. At 1, case9241_pegase__api ends
    in a worse one. At 10, the first steps on case20758_epigrids go astray."""
    large_grid_buses: int = setting(5000, at_least=0)
    """The number of buses from which a grid counts as large."""
    flat_barrier: float = setting(100.0, above=0)
    """The first barrier parameter of the last restart. It is so high that the iterates first head for the
    middle of the limits, whatever the cost, and so take another path."""
    warm_barrier: float = setting(1e-2, above=0)
    """The smallest first barrier parameter from a `start` without multipliers, or from a projection's
    guess."""
    warm_dual_barrier: float = setting(1e-6, above=0)
    """The smallest first barrier parameter from a `start` with multipliers."""
    barrier_per_violation: float = setting(0.02, at_least=0)
    """The first barrier parameter is raised to this times the start's largest violation, up to 1."""
    warm_slack_factor: float = setting(0.1, above=0)
    """A first slack is at least sqrt(barrier), and times this from a `start` without multipliers. There, only
    a small slack shows that a limit binds, and a large floor would hide it."""
    vm_slack_factor: float = setting(0.3, above=0)
    """A further factor on that floor for voltage limits, whose range is narrower than a generator's."""
    soft_limit_multiplier_share: float = setting(0.1, at_least=0)
    """A soft limit's first multiplier is at least this share of its penalty. If the limit ends up violated,
    its multiplier must reach the penalty, and a multiplier takes more iterations to grow than to shrink."""
    soft_limit_distance: float = setting(10.0, at_least=0)
    """Only soft limits within this many p.u. get such a multiplier, or the barrier would start huge."""

    # The barrier parameter and the step.
    centering_power: int = setting(3, at_least=1)
    """Mehrotra's exponent: the barrier parameter falls by this power of the fall that the predictor
    achieves."""
    max_centering: float = setting(0.8, above=0, at_most=1)
    """The new barrier parameter is at most this share of the mean complementarity, even if the predictor is
    blocked."""
    barrier_floor: float = setting(0.3, at_least=0, below=1)
    """The barrier stops at this share of the duality gap that counts as converged. A lower one would only
    worsen the conditioning."""
    barrier_per_correction: float = setting(0.1, at_least=0)
    """The barrier parameter stays above this share of the inertia correction. Corrected steps are short, and
    if the barrier fell ahead of them, the iterates would crawl along their bounds."""
    gondzio_step_factor: float = setting(1.5, at_least=1)
    """Gondzio's corrector aims at this multiple of the present step length, plus `gondzio_step_offset`."""
    gondzio_step_offset: float = setting(0.2, at_least=0)
    """The constant part of that aim, which lets a very short step grow."""
    gondzio_band: float = setting(10.0, above=1)
    """The corrector leaves alone the products of slack and multiplier within this factor of the barrier."""
    gondzio_acceptance: float = setting(0.999, above=0)
    """The corrector is kept if its step is at least this share as long as Mehrotra's. That is as long but for
    rounding, since the corrector also refines the linear solve."""
    boundary_gap: tuple[float, float] = setting((1e-5, 5e-3), above=0, below=1)
    """The fraction-to-the-boundary rule: a step leaves this share of the way untaken. It is the mean
    complementarity, clipped to this range."""
    max_angle_step: float = setting(0.5, above=0)
    """The largest change of an angle difference in one step, in radians. Beyond it a linearized flow
    misleads."""
    max_vm_step: float = setting(0.25, above=0)
    """The largest change of a voltage magnitude in one step, in p.u., for the same reason."""
    slack_reset_ratio: float = setting(0.3, above=0, at_most=1)
    """A nonlinear limit's slack drifts from the true distance to the limit. It is reset to that distance if
    each is above this share of the other."""

    # Regularization. It damps the steps, and does not move the solution.
    primal_regularization: float = setting(2e-9, above=0)
    """The proximal term of the variables."""
    equality_regularization: float = setting(1e-11, above=0)
    """The proximal term of the multipliers of the power balances."""
    inequality_regularization: float = setting(1e-8, above=0)
    """The proximal term of the inequalities' multipliers. Without it, z / s of a binding limit passes 1e12,
    and rounding in the condensed matrix swamps the last digits."""
    max_inequality_regularization: float = setting(1e-6, above=0)
    """A wrong inertia may be due to that rounding, so the inertia correction raises that term too, up to
    this."""
    feasibility_regularization: float = setting(1e-5, at_least=0)
    """Added to the variables' term once only feasibility is left to reach. Where the cost is flat and a limit
    is far, the barrier would push a variable on for ever, and each long step would break the balances
    again."""
    wide_vm_range: float = setting(0.8, at_least=0)
    """The barrier pushes a magnitude to the middle of its range. If the range is wider than this many p.u.,
    that leads to collapsed or absurd voltages, so the magnitude's steps are damped."""
    wide_vm_regularization: float = setting(1e3, at_least=0)
    """That damping, as a multiple of the mean complementarity."""

    # The inertia correction: a multiple of the identity that is added to a Hessian which is not convex
    # enough.
    first_correction: float = setting(1e-3, above=0)
    """Its first size is this times the square root of the mean complementarity, so as not to stall the last
    steps."""
    correction_growth: float = setting(5.0, above=1)
    """It grows by this factor after a rejected step. It grows faster than it decays, so that few steps are
    lost."""
    correction_decay: float = setting(3.0, at_least=1)
    """It is divided by this after an accepted step."""
    angle_correction_share: float = setting(1e-3, above=0)
    """Angles get only this share of it. Moving power across a large grid turns thousands of angles together,
    which the full correction would all but forbid."""

    # Giving up with `Status.INFEASIBLE`.
    infeasibility_certificates: int = setting(3, at_least=1)
    """The iterations in a row whose multipliers must prove infeasibility. One is not enough, since each proof
    holds only for the linearized constraints."""
    certificate_angle_radius: float = setting(0.1, above=0)
    """A proof must cover changes of the angles by this many radians, over which linearized flows still
    hold."""
    certificate_radius: float = setting(10.0, above=0)
    """It must cover other variables up to their bounds, or for this many p.u. where a bound is missing."""
    stall_iterations: int = setting(50, at_least=1)
    """The iterations without progress towards feasibility after which to give up. An iteration counts twice
    if its multipliers point to infeasibility too."""
    stall_progress: float = setting(0.9, above=0, at_most=1)
    """A violation below this share of the smallest so far counts as progress."""
    stall_violation: float = setting(1e-3, at_least=0)
    """A solve that came within this many p.u. of feasibility is not given up for stalling. It may only be
    passing a saddle point of the cost."""

    # The linear solve for the derivatives of a solution.
    sensitivity_regularization: tuple[float, float, float] = setting((1e-9, 1e-9, 1e-12), above=0)
    """For the variables, inequalities and equalities. It is enough to factorize at a degenerate optimum, and
    little enough for iterative refinement to undo."""
    sensitivity_fallback_regularization: tuple[float, float, float] = setting((1e-6, 1e-8, 1e-10), above=0)
    """The same for a second try, if rounding spoils a tiny pivot and the refinement diverges or stalls."""
    sensitivity_refinements: int = setting(4, at_least=1)
    """The least number of steps of iterative refinement, including the first solve. More follow for as long
    as each halves the residual."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SolverSettings:
    """The arguments of `ac_opf` that control the solver. All but the first two are static."""

    tol: Array
    max_iterations: Array
    kinks: bool = field(metadata={"static": True})
    verbose: bool = field(metadata={"static": True})
    options: InteriorPointOptions


_DEFAULT_OPTIONS = InteriorPointOptions()


def solver_settings(
    tol: float, max_iterations: int, kinks: bool, verbose: bool, options: InteriorPointOptions | None
) -> SolverSettings:
    """Collect a user's arguments. Raise if `options` is of another type, such as Ipopt's dict."""
    if options is not None and type(options) is not InteriorPointOptions:
        raise InputError(
            f"options is {brief(options)}. Give a jaxopf.InteriorPointOptions(...), or leave it out."
        )
    return SolverSettings(tol, max_iterations, bool(kinks), bool(verbose), options or _DEFAULT_OPTIONS)  # type: ignore[arg-type]
