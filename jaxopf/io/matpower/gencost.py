"""Read and write MATPOWER's gencost table.

A row is (model, startup, shutdown, n, data...). For a polynomial, the data are n coefficients, highest order
first. For a piecewise-linear cost, they are n breakpoints (MW, $/h). There is one row for each generator, and
an optional second block of rows for the cost of reactive power.
"""

from typing import Any

import numpy as np

from jaxopf.grid import Grid, NoOpfReason
from jaxopf.io import costs
from jaxopf.validation.checks import Arrays
from jaxopf.validation.source import Source

PIECEWISE, POLYNOMIAL = 1, 2
# Lines whose slopes differ by less than this fraction count as parallel: only rounding makes them cross.
_PARALLEL = 1e-9
# In p.u., the shortest first or last segment whose slope survives being written in 15 digits.
_MIN_SEGMENT = 1e-3


def read_gencost(
    table: np.ndarray, gen: Arrays, on: np.ndarray, base_mva: float
) -> tuple[dict[str, Any], list[NoOpfReason]]:
    """Return a Grid's cost arrays, and the reasons why no OPF can use them.

    An unusable cost is left at zero. It gives a reason only if its generator is in service, according to
    `on`.
    """
    count = len(on)
    if not len(table):
        message = "The case has no generator costs. Add a gencost table with one row for each generator."
        return {}, [NoOpfReason(message, "all_costs")]
    if len(table) not in (count, 2 * count):
        cause = f"The gencost table has {len(table)} rows for {count} generators"
        return {}, [NoOpfReason(f"{cause}. Give each one row, or two.", "all_costs")]
    arrays: dict[str, Any] = {}
    reasons = []
    for kind, block in (("p", table[:count]), ("q", table[count:])):
        polynomials, piecewise = {}, {}
        for row, entries in enumerate(block):
            try:
                data = _cost_data(entries)
                if entries[0] == POLYNOMIAL:
                    polynomials[row] = costs.polynomial(data[::-1], base_mva)
                else:
                    piecewise[row] = costs.lines(data[::2], data[1::2], base_mva)
            except costs.UnusableCost as error:
                if on[row]:
                    reasons.append(error.reason(kind, row, generator_name(gen, row)))
        arrays |= costs.stack(kind, count, polynomials, piecewise)
    return arrays, reasons


def _cost_data(entries: np.ndarray) -> np.ndarray:
    """Return a row's coefficients or breakpoints, without the padding that may follow them."""
    if len(entries) < 4 or entries[0] not in (PIECEWISE, POLYNOMIAL):
        raise costs.UnusableCost(
            "does not start with model (1 or 2), startup, shutdown and count. Correct it."
        )
    count = entries[3] * (2 if entries[0] == PIECEWISE else 1)
    if not (0 <= count <= len(entries) - 4 and entries[3].is_integer()):
        raise costs.UnusableCost(
            f"needs {count:g} numbers after its count, but has {len(entries) - 4}. Add them."
        )
    return entries[4 : 4 + int(count)]


def generator_name(gen: Arrays, row: int) -> str:
    """Return the name, in a message, of a row of the gen table."""
    return f"generator {row + 1} (at bus {gen['GEN_BUS'][row]:.0f})"


def write_gencost(grid: Grid, source: Source) -> np.ndarray:
    """Return the grid's gencost table. It has a second block of rows only if reactive power has a cost.

    A Grid's cost is a polynomial plus a piecewise-linear part, but a row holds only one of the two. So a
    single line is added to the polynomial, or an affine polynomial to every line. Any other mix raises an
    InputError.
    """
    rows = []
    for kind in "pq" if np.any(grid.cost_q) or np.any(grid.lines_q) else "p":
        names = f"cost_{kind}", f"lines_{kind}", f"{kind}min", f"{kind}max"
        arrays = (getattr(grid, name) for name in names)
        for gen, (polynomial, lines, low, high) in enumerate(zip(*arrays, strict=True)):
            terms, lines = np.pad(polynomial, (0, max(0, 2 - len(polynomial)))), _upper_envelope(lines)
            if len(lines) < 2:
                terms[:2] += lines.sum(axis=0)
                rows.append(_polynomial_row(terms, grid.base_mva))
            elif terms[2:].any():
                name = source.element(grid.topology, "gen", gen)
                cause = f"MATPOWER cannot hold the cost of {name}, which is both curved and piecewise"
                raise source.error(f"{cause}. Keep one of cost_{kind} and lines_{kind}.")
            else:
                rows.append(_piecewise_row(lines + terms[:2], low, high, grid.base_mva))
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows])


def _polynomial_row(ascending: np.ndarray, base_mva: float) -> list[float]:
    """Return the gencost row of a polynomial in per-unit power, given lowest order first."""
    return [POLYNOMIAL, 0, 0, len(ascending), *(ascending / base_mva ** np.arange(len(ascending)))[::-1]]


def _crossing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the power at which two lines (intercept, slope) cross."""
    return (first[..., 0] - second[..., 0]) / (second[..., 1] - first[..., 1])


def _upper_envelope(lines: np.ndarray) -> np.ndarray:
    """Return the lines (intercept, slope) that attain the maximum somewhere, by increasing slope."""
    kept: list[np.ndarray] = []
    for line in lines[np.argsort(lines[:, 1])]:
        if kept and line[1] - kept[-1][1] <= _PARALLEL * abs(line[1]):
            line = max(line, kept.pop(), key=lambda either: either[0])
        while len(kept) > 1 and _crossing(kept[-1], line) <= _crossing(kept[-2], kept[-1]) + _PARALLEL:
            kept.pop()
        kept.append(line)
    return np.reshape(kept, (-1, 2))


def _piecewise_row(lines: np.ndarray, low: float, high: float, base_mva: float) -> list[float]:
    """Return the gencost row of the maximum of these lines, which must be an upper envelope.

    The inner breakpoints are where neighbouring lines cross. Each outer one is the generator's limit, `low`
    or `high`, if that is finite and lies beyond the inner ones. Otherwise it is 1 p.u. beyond them.
    """
    inner = _crossing(lines[:-1], lines[1:])
    first = low if -np.inf < low < inner[0] - _MIN_SEGMENT else inner[0] - 1
    last = high if inner[-1] + _MIN_SEGMENT < high < np.inf else inner[-1] + 1
    power = np.r_[first, inner, last]
    cost = (lines[:, :1] + lines[:, 1:] * power).max(axis=0)
    return [PIECEWISE, 0, 0, len(power), *np.c_[base_mva * power, cost].ravel()]
