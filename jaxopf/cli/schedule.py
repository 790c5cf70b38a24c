"""The command `jaxopf schedule`."""

import enum
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.cli._results import Folder, ResultFiles
from jaxopf.cli.solve import Solver, how_it_ended, outcome_fields
from jaxopf.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxopf.grid import Grid
    from jaxopf.schedule import Schedule
    from jaxopf.terms import Term

_FILES = ResultFiles(("summary", "bus", "gen", "branch", "storage", "ramp"), "schedule.png")
# The printed heading of each total of a period, by its key in the JSON output.
_TITLES = {
    "hours": "hours",
    "cost": "cost [$/h]",
    "generation_mw": "gen [MW]",
    "storage_mw": "storage [MW]",
    "stored_mwh": "stored [MWh]",
    "shed_mw": "shed [MW]",
}


class FlowModel(enum.StrEnum):
    AC = "ac"
    DC = "dc"


def schedule(
    case: cli.Case,
    tables: Annotated[
        list[Path],
        typer.Argument(
            metavar="TABLE.csv...",
            help="A row for each period, with load_factor or columns such as pd_2, qd_2 and pmax_1 in MW.",
        ),
    ],
    hours: Annotated[
        float | None,
        typer.Option(metavar="H", help="A period's length.  [default: by the rows' times, or 1]"),
    ] = None,
    ramp: Annotated[
        float | None,
        typer.Option(metavar="SHARE", min=0, help="Each generator's ramp an hour, as a share of its range."),
    ] = None,
    storage: Annotated[
        bool, typer.Option("--storage", help="Schedule the case's own storage units.")
    ] = False,
    battery: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS,MW,MWH[,EFFICIENCY]", help="Add a unit that starts half full. May be repeated."
        ),
    ] = None,
    model: Annotated[FlowModel, typer.Option(help="AC-OPF or DC-OPF.")] = FlowModel.AC,
    solver: Solver = Solver.JAX,
    output: Folder = None,
    overwrite: cli.Overwrite = False,
    shed: cli.Shed = None,
    soft: cli.Soft = None,
    decimal: cli.Decimal = None,
    encoding: cli.Encoding = None,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Dispatch over the periods of a table, with ramps and storage."""
    if hours is not None and not 0 < hours < math.inf:
        raise InputError(f"--hours must be above zero, not {hours:g}.")
    cli.configure_jax()
    from jaxopf.io.tables.periods import period_hours
    from jaxopf.io.tables.scenarios import read_scenarios

    _FILES.check(output, overwrite, [Path(case), *tables])
    grid, *own = (
        jaxopf.load_storage(case, dc_lines=dc_lines)
        if storage
        else [jaxopf.load_grid(case, dc_lines=dc_lines)]
    )
    terms = [*own, *_batteries(grid, battery or []), *cli.parse_terms(shed, soft)]
    names, arrays = read_scenarios(tables, grid, decimal, encoding, over_time=True)
    lengths = period_hours(names, hours)
    if ramp is not None:
        terms.append(_ramp(grid, ramp, arrays))
        if ramp * lengths.min() > 1:
            message = (
                f"--ramp {ramp:g} is more than a generator's whole range in a period. For 15%, give 0.15."
            )
            warnings.warn(message, InputWarning, stacklevel=1)
    problem = {"hours": lengths, "terms": terms, "model": model.value, **arrays}
    day = (jaxopf.multi_period_opf if solver == "jax" else jaxopf.ipopt_multi_period_opf)(grid, **problem)

    result = outcome_fields(grid, model, solver, day)
    if not day.converged:
        from jaxopf.solve.opf.findings import with_period_names

        why = with_period_names(jaxopf.diagnose(grid, **problem), names)
        cli.show(result | {"diagnosis": cli.diagnosis_fields(why)}, str(why).splitlines(), as_json)
        advice = "Try --solver ipopt." if why.solvable else "Try --shed or --soft."
        raise InputError(f"{case}: no schedule ({how_it_ended(result)}). {advice}")
    if output is not None:
        _write(output, grid, day, names, overwrite)
    result |= {"objective": day.objective, "periods": {"name": names, **_by_period(grid, day)}}
    cli.show(result, _lines(result), as_json)


def _ramp(grid: "Grid", share: float, arrays: dict[str, Any]) -> "Term":
    """Return the Ramp for --ramp. It leaves out a generator whose `pmax` varies, as a wind farm's does."""
    import numpy as np

    span, pmax = np.maximum(grid.pmax - grid.pmin, 0), np.atleast_2d(arrays.get("pmax", grid.pmax))
    is_free = np.isinf(span) | (pmax != pmax[0]).any(0)
    return jaxopf.terms.Ramp(np.where(is_free, np.inf, share * np.where(is_free, 0, span)))


def _batteries(grid: "Grid", entries: Sequence[str]) -> list["Term"]:
    """Return a Storage for each --battery."""
    from jaxopf.validation.source import bus_rows_by_id

    terms: list[Term] = []
    for entry in entries:
        try:
            bus, mw, mwh, *efficiency = map(float, entry.split(","))
            if len(efficiency) > 1:
                raise ValueError
        except ValueError:
            raise InputError(
                f"--battery {entry!r} needs the form BUS,MW,MWH[,EFFICIENCY], as in 3,50,200,0.9."
            ) from None
        if not (mw >= 0 and 0 <= mwh < math.inf):
            raise InputError(
                f"--battery {entry!r}: its MW and MWh must be at least zero, and its MWh finite."
            )
        if not all(0 < share <= 1 for share in efficiency):
            raise InputError(f"--battery {entry!r}: its efficiency must be above 0 and at most 1, as 0.9 is.")
        if (row := bus_rows_by_id(grid.topology).get(bus)) is None:  # type: ignore[call-overload]
            raise InputError(f"--battery {entry!r}: the grid has no bus {bus:.15g}. Use the case's own ids.")
        sizes = (amount / grid.base_mva for amount in (mw, mwh, mwh / 2))
        terms.append(jaxopf.terms.Storage(*sizes, *efficiency, at=[row]))
    return terms


def _by_period(grid: "Grid", day: "Schedule") -> dict[str, Any]:
    """Return the totals of each period, in the units of the tables."""
    import numpy as np

    from jaxopf.io.tables.results import on_host, term_rows
    from jaxopf.solution import energized_buses

    day = on_host(day)
    periods, units = day.periods, term_rows(day, "storage")[1]
    prices = np.where(energized_buses(grid.topology, periods), periods.lmp, np.nan)  # type: ignore[arg-type]
    powers = {"generation_mw": periods.pg, "storage_mw": units.get("p"), "stored_mwh": units.get("stored")}
    powers["shed_mw"] = periods.pd_shed
    return (
        {"hours": day.hours, "cost": periods.cost}
        | {name: grid.base_mva * values.sum(1) for name, values in powers.items() if values is not None}
        | {"lowest_price": np.nanmin(prices, 1), "highest_price": np.nanmax(prices, 1)}
    )


def _lines(result: dict[str, Any]) -> list[str]:
    from jaxopf.runtime.text import TERMINAL_WIDTH, table
    from jaxopf.schedule import in_periods

    periods = result["periods"]
    columns = {"period": periods["name"]}
    columns |= {
        title: [f"{value:z.2f}" for value in periods[key]] for key, title in _TITLES.items() if key in periods
    }
    prices = zip(periods["lowest_price"], periods["highest_price"], strict=True)
    columns["price [$/MWh]"] = [f"{low:z.2f} to {high:z.2f}" for low, high in prices]
    problem = f"{result['model'].upper()}-OPF of {in_periods(len(periods['name']))}"
    return [
        f"{result['case']}: {problem} solved by {result['solver']} at iteration {result['iterations']}",
        f"Objective {result['objective']:.2f} $",
        "",
        *table([list(columns), *zip(*columns.values(), strict=True)], TERMINAL_WIDTH),
    ]


def _write(folder: Path, grid: "Grid", day: "Schedule", names: Sequence[str], overwrite: bool) -> None:
    """Write the tables, with the periods' own names, and the plot."""
    tables = {name: table.reset_index() for name, table in jaxopf.result_tables(grid, day).items()}
    for table in tables.values():
        table["period"] = [names[t] for t in table["period"]]
    _FILES.write(folder, tables, jaxopf.plot_schedule(grid, day), overwrite)
