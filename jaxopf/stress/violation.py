"""The quantity that the worst-case search climbs: the sum of the limit violations of one prediction."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopf.grid import Grid
from jaxopf.physics.limits import has_couplings
from jaxopf.physics.physical_layer import LimitViolations, physical_layer
from jaxopf.solution import TERM_OUTPUTS, Prediction, Solution, as_solved, paid_limits
from jaxopf.solve.inputs import Start
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.stress.predictor import set_points

# The weight of a self-correcting proxy's uncorrected violation in the objective's value. It is above a power
# flow's tolerance, and far below any violation that matters.
_TIE_BREAK = 1e-4
_GENERATOR_LIMITS = frozenset(("pmin", "pmax", "qmin", "qmax"))


@dataclass(frozen=True, eq=False, kw_only=True)
class _SetPoints(Prediction):
    """Set-points, with the `flow` that holds the shedding, taps and the like that were chosen with them."""

    flow: Solution | None


def without_voltages(prediction: Prediction) -> Prediction:
    """Return a prediction that is judged by the power flow at this one's set-points."""
    return _SetPoints(prediction.pg, prediction.vg, flow=getattr(prediction, "flow", None))


def violation_of(
    prediction: Any, grid: Grid, flow_start: Start, varied: Iterable[str] = ()
) -> tuple[Array, LimitViolations]:
    """Return a prediction's total violation in the grid's scenario, and the violation of each limit.

    If it has no voltages, they come from a power flow at its set-points, which starts from `flow_start`. If
    that or the proxy does not converge, or the violation is not finite, the total is infinite and the
    violations by limit are zero.

    With an OPF's terms, the load that the prediction sheds is not due, its taps, shifts and shunts apply, and
    the excess that it pays for is no violation.

    Generation is judged by bus, as Hu and Zhang do. It is judged by generator if the grid has coupling
    constraints, or if `varied`, the names of the scenarios' arrays, has a limit on generation. Otherwise the
    headroom of a neighbour on its bus would hide a wind farm's excess.
    """
    by_generator = has_couplings(grid) or not _GENERATOR_LIMITS.isdisjoint(varied)
    solved, chosen = getattr(prediction, "converged", True), _term_outputs(prediction)
    grid = as_solved(grid, chosen)
    if any(getattr(prediction, name, None) is None for name in ("vm", "va")):
        prediction = power_flow_at(grid, set_points(prediction, grid), flow_start)
        solved = prediction.converged
    dispatch = {"pg": set_points(prediction, grid).pg, "qg": prediction.qg} if by_generator else {}
    widened = grid.replace(**paid_limits(grid, chosen))
    broken = physical_layer(widened, prediction.vm, prediction.va, **dispatch).broken
    valid = solved & jnp.isfinite(broken.total)
    by_limit = jax.tree.map(lambda part: jnp.where(valid, part, 0), broken)
    return jnp.where(valid, broken.total, jnp.inf), by_limit


def objective(predict: Callable[[Grid], Any], flow_start: Start, varied: Iterable[str], grid: Grid) -> Array:
    """Return the violation that the ascent climbs, for the prediction `predict(grid)`. See `violation_of`."""
    prediction = predict(grid)
    violation = violation_of(prediction, grid, flow_start, varied)[0]
    if (uncorrected := getattr(prediction, "uncorrected", None)) is not None:
        # A proxy that corrects itself has no violation, and so no gradient, until a correction fails. It
        # tends to fail where its violation before the corrections is largest. So that violation adds its full
        # gradient, but only `_TIE_BREAK` times its value.
        uncorrected = jnp.where(jnp.isfinite(uncorrected), uncorrected, 0)
        violation += uncorrected - (1 - _TIE_BREAK) * lax.stop_gradient(uncorrected)
    return violation


def _term_outputs(prediction: Any) -> Any:
    """Return the fields of `TERM_OUTPUTS` that a prediction or its `flow` has, and None for the others."""
    flow = getattr(prediction, "flow", None)
    own = {name: value for name in TERM_OUTPUTS if (value := getattr(prediction, name, None)) is not None}
    return SimpleNamespace(**{name: getattr(flow, name, None) for name in TERM_OUTPUTS} | own)
