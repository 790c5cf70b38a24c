"""The command `jaxopf solve`."""

import contextlib
import enum
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError

if TYPE_CHECKING:
    from jaxopf.grid import Grid
    from jaxopf.schedule import Schedule
    from jaxopf.solution import Solution
    from jaxopf.terms import Term

# With fewer buses than this, one solve takes much less time than XLA would spend optimizing its code.
_QUICK_BUSES = 2000


class FlowModel(enum.StrEnum):
    AC = "ac"
    DC = "dc"
    PF = "pf"


class Solver(enum.StrEnum):
    JAX = "jax"
    IPOPT = "ipopt"


def solve(
    case: cli.Case,
    model: Annotated[FlowModel, typer.Option(help="AC-OPF, DC-OPF or AC power flow.")] = FlowModel.AC,
    solver: Annotated[
        Solver | None, typer.Option(help="For an OPF.  [default: ipopt, or jax without it]")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="SOLVED.m", help="Save it as a MATPOWER case.")
    ] = None,
    overwrite: cli.Overwrite = False,
    shed: cli.Shed = None,
    soft: cli.Soft = None,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Solve one case, and show its dispatch and voltages."""
    if model == "pf" and solver == "ipopt":
        raise InputError("A power flow is solved by Newton's method in JAX. Leave out --solver.")
    if model == "pf" and (shed is not None or soft):
        raise InputError("A power flow enforces no limit. Leave out --shed and --soft.")
    cli.configure_jax()
    import jax

    from jaxopf.batching.xla import quick_compile
    from jaxopf.solve.opf.solvers.ipopt.solver import ipopt_missing

    solver = solver or (Solver.JAX if model == "pf" or ipopt_missing() else Solver.IPOPT)
    if output is not None:
        from jaxopf.io.matpower.write import check_case_target

        cli.refuse_input_as_output(check_case_target(output, overwrite), Path(case).expanduser())
    terms, grid = cli.parse_terms(shed, soft), jaxopf.load_grid(case, dc_lines=dc_lines)
    with quick_compile() if grid.n_bus < _QUICK_BUSES else contextlib.nullcontext():
        if model == "pf":
            found = jaxopf.power_flow(grid)
        elif solver == "ipopt":
            found = jaxopf.ipopt_opf(grid, model="ac" if model == "ac" else "dc", terms=terms)
        else:
            found = (jaxopf.ac_opf if model == "ac" else jaxopf.dc_opf)(grid, terms=terms)

    result = outcome_fields(grid, model, solver, found)
    if not found.converged:
        advice = _report_failure(result, grid, terms, as_json)
        raise InputError(f"{case}: no solution ({how_it_ended(result)}). {advice}")
    result |= _solution_fields(*jax.device_get((grid, found)))
    if terms:
        from jaxopf.solve.opf.findings import shortfalls

        result |= {"objective": found.objective, "relief": shortfalls(grid, found)}
    lines = [] if as_json else _lines(result, grid, found)
    cli.show(
        result | ({"relief": [part._asdict() for part in result["relief"]]} if terms else {}), lines, as_json
    )
    if output is not None:
        jaxopf.save_matpower(grid, output, found, overwrite=overwrite)


def outcome_fields(grid: "Grid", model: str, solver: str, found: "Solution | Schedule") -> dict[str, Any]:
    """Return the first fields of a solve's JSON output: what was solved, and how that ended."""
    from jaxopf.solution import status_in_words

    return {
        "case": grid.name,
        "model": model,
        "solver": solver,
        "status": status_in_words(found.status),
        "converged": bool(found.converged),
        "iterations": int(found.iterations),
    }


def how_it_ended(result: dict[str, Any]) -> str:
    """Return a phrase such as "infeasible after 12 iterations"."""
    return f"{result['status']} after {result['iterations']} iterations"


def _report_failure(result: dict[str, Any], grid: "Grid", terms: Sequence["Term"], as_json: bool) -> str:
    """Print the result of a failed solve, with a diagnosis if it is an OPF. Return advice on what to try."""
    if result["model"] == "pf":
        if as_json:
            cli.show(result, [], as_json)
        return "Check that its loads can be served within its limits."
    why = jaxopf.diagnose(grid, model=result["model"].value, terms=terms)
    cli.show(result | {"diagnosis": cli.diagnosis_fields(why)}, str(why).splitlines(), as_json)
    return "Try --solver ipopt, with no other option." if why.solvable else "Try --shed or --soft."


def _solution_fields(grid: Any, found: Any) -> dict[str, Any]:
    """Return the cost and the results by bus, generator and branch, in MW, MVAr and degrees."""
    import numpy as np

    topology, base, ids = grid.topology, grid.base_mva, grid.bus_id
    prices = {} if found.lmp is None else {"lmp": found.lmp}
    units = {"pf": "mw", "qf": "mvar", "pt": "mw", "qt": "mvar"}
    flows = {f"{name}_{unit}": base * getattr(found, name) for name, unit in units.items()}
    return {
        "cost": found.cost,
        "bus": {"id": ids, "vm_pu": found.vm, "va_deg": np.degrees(found.va), **prices},
        "gen": {"bus": ids[topology.gen_bus], "pg_mw": base * found.pg, "qg_mvar": base * found.qg},
        "branch": {"from_bus": ids[topology.from_bus], "to_bus": ids[topology.to_bus], **flows},
    }


def _lines(result: dict[str, Any], grid: Any, found: Any) -> list[str]:
    """Return the text output: the totals, the ranges over the live buses, and a table of the generators."""
    from jaxopf.runtime.text import TERMINAL_WIDTH, table
    from jaxopf.solution import energized_buses

    gen, bus, live = result["gen"], result["bus"], energized_buses(grid.topology, found)
    problem = {"ac": "AC-OPF", "dc": "DC-OPF", "pf": "Power flow"}[result["model"]]
    lines = [f"{grid.name}: {problem} solved by {result['solver']} at iteration {result['iterations']}", ""]
    if result["cost"] is not None:
        lines.append(f"{'Cost':<12}{result['cost']:.2f} $/h")
    if "objective" in result:
        lines.append(f"{'Objective':<12}{result['objective']:.2f} $/h, with what is shed or exceeded")
        lines += [f"{'':<12}{shortfall}" for shortfall in result["relief"] or ["nothing is"]]
    load = grid.base_mva * float(grid.pd[grid.topology.bus_on].sum())
    lines.append(f"{'Generation':<12}{gen['pg_mw'].sum():.2f} MW, for a load of {load:.2f} MW")
    ranges = (
        ("Voltage", "vm_pu", 4, "p.u."),
        ("Angle", "va_deg", 2, "degrees"),
        ("Price", "lmp", 2, "$/MWh"),
    )
    for title, key, digits, unit in ranges:
        if key in bus:
            values, ids = bus[key][live], bus["id"][live]
            low, high = (
                f"{values[at]:z.{digits}f} (bus {ids[at]})" for at in (values.argmin(), values.argmax())
            )
            lines.append(f"{title:<12}{low} to {high} {unit}")
    columns = zip(gen["bus"], gen["pg_mw"], gen["qg_mvar"], bus["vm_pu"][grid.topology.gen_bus], strict=True)
    rows = [
        [str(i), str(at), f"{p:z.2f}", f"{q:z.2f}", f"{v:.4f}"] for i, (at, p, q, v) in enumerate(columns, 1)
    ]
    if result["model"] == "pf":
        lines.append("The case's set-points are held, and no limit is enforced.")
    return [*lines, "", *table([["gen", "bus", "pg [MW]", "qg [MVAr]", "vm [p.u.]"], *rows], TERMINAL_WIDTH)]
