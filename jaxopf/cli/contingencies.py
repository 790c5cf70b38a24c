"""The command `jaxopf contingencies`, and the options that `jaxopf secure` shares with it."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.cli._results import write_table
from jaxopf.errors import InputError

if TYPE_CHECKING:
    import pandas

    from jaxopf.grid import Grid

MAX_SHOWN = 20  # the rows of a table that are printed
_MAX_BEFORE = 5  # the limits that are printed as broken before any outage
_MAX_EMERGENCY = 10  # a factor this large is surely meant as a percentage


class Elements(enum.StrEnum):
    BOTH = "both"
    BRANCHES = "branches"
    GENERATORS = "generators"


Outages = Annotated[Elements, typer.Option("--elements", help="Which go out, one at a time.")]
Emergency = Annotated[
    float, typer.Option(metavar="FACTOR", help="Multiply the ratings by this after an outage, such as 1.2.")
]
Distribute = Annotated[
    bool,
    typer.Option(
        "--distribute", help="All generators take up an imbalance, by their ranges. Else the slack does."
    ),
]


def contingencies(
    case: cli.Case,
    opf: Annotated[
        bool, typer.Option("--opf", help="Check the AC-OPF's dispatch, not the case's own.")
    ] = False,
    elements: Outages = Elements.BOTH,
    emergency: Emergency = 1.0,
    distribute: Distribute = False,
    q_limits: Annotated[
        bool, typer.Option("--q-limits", help="A generator gives up its voltage at its reactive limit.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="TABLE.csv", help="Write the whole table there.")
    ] = None,
    overwrite: cli.Overwrite = False,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """List the limits that each single outage breaks, the worst first."""
    check_emergency(emergency)
    cli.configure_jax()
    from jaxopf.runtime.atomic import check_target

    if output is not None:
        cli.refuse_input_as_output(check_target(output, overwrite), Path(case))
    grid = jaxopf.load_grid(case, dc_lines=dc_lines)
    arguments, dispatch = outage_arguments(grid, elements, emergency, distribute), None
    if opf and not (dispatch := jaxopf.ac_opf(grid)).converged:
        raise InputError(f"{case}: the OPF has no solution. `jaxopf solve` says why.")
    found = jaxopf.contingency_analysis(grid, dispatch, q_limits=q_limits, **arguments)
    if output is not None:
        write_table(output, found, overwrite)

    count = len(arguments["branch_on"])
    lines = _lines(grid.name, count, found, is_optimal=opf, is_written=output is not None)
    cli.show({"case": grid.name, "outages": count, "rows": found.to_dict("records")}, lines, as_json)


def _lines(case: str, count: int, found: "pandas.DataFrame", is_optimal: bool, is_written: bool) -> list[str]:
    """Describe the limits that the `count` outages break, apart from those that were broken before."""
    from jaxopf.runtime.text import TERMINAL_WIDTH, table

    caused, before = found[~found.broken_before], found[found.broken_before]
    lines = [f"{case}: {caused['contingency'].nunique()} of {count} single outages break a limit"]
    rows = [
        [row.outage, row.element, row.limit, "" if math.isnan(row.excess) else f"{row.excess:.4g} {row.unit}"]
        for row in caused.head(MAX_SHOWN).itertuples()
    ]
    if rows:
        lines += ["", *table([["outage", "element", "limit", "by"], *rows], TERMINAL_WIDTH)]
    if len(caused) > MAX_SHOWN:
        lines.append(
            f"and {len(caused) - MAX_SHOWN} more rows" + ", which --output writes" * (not is_written)
        )
    if len(before):
        limits = list(dict.fromkeys(before.limit + " of " + before.element))
        lines += ["", "Broken before any outage, and so listed only by --output and --json:"]
        lines += [f"  {limit}" for limit in limits[:_MAX_BEFORE]]
        lines += [f"  and {len(limits) - _MAX_BEFORE} more"] * (len(limits) > _MAX_BEFORE)
        lines += ["--opf checks a dispatch that keeps every limit in the base case."] * (not is_optimal)
    return lines


def check_emergency(factor: float) -> None:
    """Raise unless --emergency is a plausible factor."""
    if not 0 < factor < _MAX_EMERGENCY:
        raise InputError(
            f"--emergency must be above 0 and below {_MAX_EMERGENCY}, not {factor:g}. For 120%, give 1.2."
        )


def outage_arguments(grid: "Grid", elements: Elements, emergency: float, distribute: bool) -> dict[str, Any]:
    """Return the library's arguments for --elements, --emergency and --distribute."""
    import numpy as np

    kinds = Elements.BRANCHES, Elements.GENERATORS
    none: dict[str, list[int]] = {kind.value: [] for kind in kinds if elements not in (kind, Elements.BOTH)}
    arguments: dict[str, Any] = jaxopf.single_outages(grid, **none) | {"rate": emergency * grid.rate}
    if distribute:
        # A generator without a limit counts as if it could serve the whole load.
        ranges = np.nan_to_num(np.asarray(grid.pmax - grid.pmin), posinf=float(abs(grid.pd).sum()))
        arguments["participation"] = np.maximum(ranges, 0)
    return arguments
