"""Convert generator costs from functions of MW to a Grid's polynomials and lines in per-unit power."""

from collections.abc import Mapping

import numpy as np

from jaxopf.grid import NoOpfReason

# Every generator's cost is padded to the longest, so these cap the size of the cost arrays.
MAX_TERMS = 16
MAX_POINTS = 1000
# Files round their breakpoints. So a piecewise cost still counts as convex if a breakpoint lies below another
# segment's line by at most this fraction of the largest cost.
CONVEXITY_TOLERANCE = 1e-6


class UnusableCost(Exception):
    """A cost that no OPF can use. The text continues "The cost of generator 3" and gives the fix."""

    def reason(self, kind: str, row: int, name: str) -> NoOpfReason:
        """Return this fault as a record, for the cost of `kind` "p" or "q" of the generator in `row`."""
        if kind == "q":
            return NoOpfReason(f"The reactive cost of {name} {self}", "cost_q", row)
        return NoOpfReason(f"The cost of {name} {self}", "cost_p", row)


def polynomial(ascending: np.ndarray, base_mva: float) -> np.ndarray:
    """Convert coefficients for MW, lowest order first, to per unit. Drop zeros of the highest orders."""
    terms = ascending[: np.flatnonzero(ascending).max(initial=-1) + 1]
    if len(terms) > MAX_TERMS:
        raise UnusableCost(f"has more than {MAX_TERMS} polynomial terms. Use a piecewise cost.")
    return _require_finite(terms * base_mva ** np.arange(len(terms), dtype=float))


def lines(power_mw: np.ndarray, cost: np.ndarray, base_mva: float) -> np.ndarray:
    """Convert the breakpoints of a convex piecewise-linear cost to lines in per-unit power.

    The result has a row (intercept, slope) for each segment, and the cost is the maximum of these lines.
    Repeated breakpoints are dropped, and a single one gives a constant cost.
    """
    if len(cost) > MAX_POINTS:
        raise UnusableCost(f"has more than {MAX_POINTS} breakpoints. Use fewer.")
    _require_finite(np.r_[power_mw, cost])
    repeated = np.flatnonzero((np.diff(power_mw) == 0) & (np.diff(cost) == 0))
    power, cost = np.delete(power_mw / base_mva, repeated), np.delete(cost, repeated)
    if len(power) <= 1:
        return np.array([[cost.sum(), 0.0]])
    if (np.diff(power) <= 0).any():
        raise UnusableCost("is piecewise, but its powers do not increase. Sort its points.")
    slope = np.diff(cost) / np.diff(power)
    intercept = cost[:-1] - slope * power[:-1]
    above_breakpoints = intercept[:, None] + slope[:, None] * power - cost
    if above_breakpoints.max() > CONVEXITY_TOLERANCE * np.abs(cost).max():
        raise UnusableCost("is piecewise and not convex. Make its slopes increase.")
    return _require_finite(np.stack([intercept, slope], axis=1))


def stack(
    kind: str, count: int, polynomials: Mapping[int, np.ndarray], piecewise: Mapping[int, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return a Grid's two cost arrays of `kind` "p" or "q", for `count` generators.

    `polynomials` and `piecewise` hold the costs by generator row, and a generator in neither costs nothing. A
    piecewise cost is padded by repeating its last line, which leaves the maximum unchanged.
    """
    terms = np.zeros((count, max(map(len, polynomials.values()), default=0)))
    for row, values in polynomials.items():
        terms[row, : len(values)] = values
    segments = np.zeros((count, max(map(len, piecewise.values()), default=0), 2))
    for row, values in piecewise.items():
        segments[row] = values[-1]
        segments[row, : len(values)] = values
    return {f"cost_{kind}": terms, f"lines_{kind}": segments}


def _require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise UnusableCost("has a missing or infinite number. Correct it.")
    return values
