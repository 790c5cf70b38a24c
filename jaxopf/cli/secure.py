"""The command `jaxopf secure`."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.cli._results import Folder, ResultFiles
from jaxopf.cli.contingencies import (
    MAX_SHOWN,
    Distribute,
    Elements,
    Emergency,
    Outages,
    check_emergency,
    outage_arguments,
)
from jaxopf.cli.schedule import FlowModel
from jaxopf.cli.solve import Solver, outcome_fields
from jaxopf.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxopf.secure_dispatch import SecureDispatch

_FILES = ResultFiles(("summary", "bus", "gen", "branch", "contingency"), "contingencies.png")
_CENT = 0.005  # $/h. A contingency that costs less, and does not bind, is not listed.


def secure(
    case: cli.Case,
    redispatch: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="A generator may move this share of its capacity after an outage."
        ),
    ] = None,
    redispatch_price: Annotated[
        float,
        typer.Option(metavar="PRICE", help="It may move further, at this many $/MWh.", show_default=False),
    ] = math.inf,
    elements: Outages = Elements.BOTH,
    emergency: Emergency = 1.0,
    distribute: Distribute = False,
    shed: cli.Shed = None,
    soft: cli.Soft = None,
    skip_unsurvivable: Annotated[
        bool, typer.Option("--skip-unsurvivable", help="Leave out the outages that no dispatch survives.")
    ] = False,
    model: Annotated[FlowModel, typer.Option(help="AC-OPF or DC-OPF.")] = FlowModel.AC,
    solver: Solver = Solver.JAX,
    output: Folder = None,
    overwrite: cli.Overwrite = False,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Find a dispatch that survives any single outage.

    Without --redispatch it is preventive. --shed and --soft apply only after an outage.
    """
    check_emergency(emergency)
    if redispatch is not None and not 0 <= redispatch <= 1:
        raise InputError(f"--redispatch must be a share from 0 to 1, not {redispatch:g}. For 10%, give 0.1.")
    if redispatch is not None and distribute:
        raise InputError("--distribute is for a preventive dispatch. Leave out either it or --redispatch.")
    if not redispatch_price > 0:
        raise InputError("--redispatch-price must be above zero.")
    cli.configure_jax()
    import numpy as np

    _FILES.check(output, overwrite, [Path(case)])
    after, grid = cli.parse_terms(shed, soft), jaxopf.load_grid(case, dc_lines=dc_lines)
    arguments = outage_arguments(grid, elements, emergency, distribute)
    arguments["redispatch_price"] = redispatch_price
    if redispatch is not None:
        capacity = np.maximum(np.abs(grid.pmin), np.abs(grid.pmax))
        arguments["redispatch"] = redispatch * capacity if redispatch else 0.0
    solve: Any = jaxopf.secure_opf if solver == "jax" else jaxopf.ipopt_secure_opf
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # they would name no flags
        found = solve(grid, after=after, model=model.value, skip_unsurvivable=skip_unsurvivable, **arguments)

    result = outcome_fields(grid, model, solver, found.base)
    result["unsurvivable"] = [found.names[k] for k in np.flatnonzero(found.unsurvivable)]
    result["conflicting"] = [found.names[k] for k in np.flatnonzero(found.conflicting)]
    if not found.converged or found.unsurvivable.all():
        cli.show(result, _unsurvivable_lines(result), as_json)
        raise InputError(f"{case}: {_failure(found, result['status'], skip_unsurvivable)}")
    if output is not None:
        tables = {
            name: t.reset_index(drop=name == "summary")
            for name, t in jaxopf.result_tables(grid, found).items()
        }
        _FILES.write(output, tables, jaxopf.plot_contingencies(grid, found), overwrite)
    result |= _costs(found) | {"pg_mw": grid.base_mva * found.base.pg}
    cli.show(result, _lines(result, "preventive" if redispatch is None else "corrective"), as_json)


def _failure(found: "SecureDispatch", status: str, skip_unsurvivable: bool) -> str:
    """Say why there is no secure dispatch, and what to try."""
    pricing = "price them with --shed, --soft and --redispatch-price."
    if found.unsurvivable.all():
        return f"no dispatch survives any of the outages. Allow more --redispatch, or {pricing}"
    advice = "Try --solver ipopt."
    if not found.unsecured.converged:
        advice = "Even the base case has none: `jaxopf solve` says why."
    elif found.unsurvivable.any() and not skip_unsurvivable:
        advice = f"Use --skip-unsurvivable, or {pricing}"
    return f"no secure dispatch ({status}). {advice}"


def _costs(found: "SecureDispatch") -> dict[str, Any]:
    """Return the totals, and the contingencies that bind or cost something, the dearest first."""
    rows = zip(found.names, found.binding.tolist(), found.costs.tolist(), strict=True)
    costly = [
        {"outage": name, "binding": binds, "cost": cost}
        for name, binds, cost in rows
        if binds or cost > _CENT
    ]
    return {
        "outages": len(found.names),
        "cost": found.base.cost,
        "objective": found.objective,
        "unsecured_cost": found.unsecured.cost,
        "costly": sorted(costly, key=lambda row: -row["cost"]),
    }


def _unsurvivable_lines(result: dict[str, Any]) -> list[str]:
    notes = dict.fromkeys(result["conflicting"], ", together with the other outages")
    names = [name + notes.get(name, "") for name in result["unsurvivable"]]
    more = [f"  and {len(names) - MAX_SHOWN} more, which --json lists"] * (len(names) > MAX_SHOWN)
    return [
        "No dispatch was found that survives the loss of:",
        *(f"  {name}" for name in names[:MAX_SHOWN]),
        *more,
    ] * bool(names)


def _lines(result: dict[str, Any], mode: str) -> list[str]:
    from jaxopf.runtime.text import TERMINAL_WIDTH, table

    cost, objective, unsecured = (float(result[key]) for key in ("cost", "objective", "unsecured_cost"))
    count, costly = result["outages"] - len(result["unsurvivable"]), result["costly"]
    problem = f"{mode} {result['model'].upper()}-OPF against {count} single outages"
    lines = [f"{result['case']}: {problem}, solved by {result['solver']}", "", f"{'Cost':<19}{cost:.2f} $/h"]
    if not math.isclose(objective, cost, abs_tol=_CENT):
        lines.append(f"{'Objective':<19}{objective:.2f} $/h, with what is shed or exceeded after outages")
    lines.append(
        f"{'Price of security':<19}{objective - unsecured:z.2f} $/h, above the plain OPF's {unsecured:.2f}"
    )
    rows = [
        [row["outage"], "yes" if row["binding"] else "no", f"{row['cost']:z.2f}"]
        for row in costly[:MAX_SHOWN]
    ]
    lines += (
        ["", *table([["outage", "binds", "cost [$/h]"], *rows], TERMINAL_WIDTH)]
        if rows
        else ["No outage binds."]
    )
    lines += [f"and {len(costly) - MAX_SHOWN} more, which --output writes"] * (len(costly) > MAX_SHOWN)
    return lines + [""] * bool(result["unsurvivable"]) + _unsurvivable_lines(result)
