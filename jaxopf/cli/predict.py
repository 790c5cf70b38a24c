"""The command `jaxopf predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError

_PROGRESS_FROM = 1000  # fewer scenarios are predicted too quickly to need a progress bar


def predict(
    model: cli.Model,
    tables: cli.Tables,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DISPATCH.csv", help="The table to write.")
    ],
    restore: Annotated[
        bool, typer.Option("--restore", help="Move to the nearest AC-feasible point.")
    ] = False,
    dispatch: Annotated[
        bool, typer.Option("--dispatch", help="Check each prediction, and solve exactly those that fail.")
    ] = False,
    solve_outside: Annotated[
        bool,
        typer.Option("--solve-outside", help="With --dispatch, also solve those outside the training range."),
    ] = False,
    decimal: cli.Decimal = None,
    encoding: cli.Encoding = None,
    overwrite: cli.Overwrite = False,
    as_json: cli.Json = False,
) -> None:
    """Predict the dispatch for tables of scenarios."""
    if restore and dispatch:
        raise InputError("--restore and --dispatch are two ways to a feasible point. Keep one.")
    if solve_outside and not dispatch:
        raise InputError("--solve-outside is a choice within --dispatch. Give both.")
    cli.configure_jax()
    import numpy as np

    from jaxopf.io.tables.scenarios import read_scenarios
    from jaxopf.io.tables.spreadsheet import write_dispatch
    from jaxopf.learn.batched import predict_all
    from jaxopf.runtime.atomic import check_target
    from jaxopf.runtime.text import progress_bar
    from jaxopf.scoring.score import restore_all

    cli.refuse_input_as_output(check_target(output, overwrite), model, *tables)
    proxy = jaxopf.load_proxy(model)
    grid, table = proxy.grid, read_scenarios(tables, proxy.grid, decimal, encoding)
    count, scenarios = len(table.names), table.scenarios
    _warn_of_missing_arrays(proxy, scenarios)
    outside = _warn_of_range(proxy, table)
    if dispatch:
        policy: Any = "solve" if solve_outside else "keep"  # "warn" would repeat the warning above
        solutions = jaxopf.dispatch(proxy, **scenarios, outside=policy, progress=count > _PROGRESS_FROM)
        columns, fallback = _feasible_columns(grid, solutions), np.zeros(count)
        status = np.where(solutions.exact, "exact", "checked")
    else:
        with progress_bar("Predicting", count, count > _PROGRESS_FROM) as advance:
            guess = predict_all(proxy, scenarios, advance)
        fallback = getattr(guess, "fallback", np.zeros(count))
        status = np.where(getattr(guess, "feasible", True), "predicted", "infeasible")
        status = np.where(fallback, "fallback", status)
        status = np.where(getattr(guess, "converged", True), status, "failed")
        columns = {"pg_mw": grid.base_mva * guess.pg, "vg_pu": guess.vg}
    if restore:
        plain = jaxopf.Prediction(guess.pg, guess.vg, guess.vm, guess.va, guess.qg)
        with progress_bar("Restoring", count, True) as advance:
            columns = _feasible_columns(grid, restore_all(grid, scenarios, plain, 2, advance))
        status = np.full(count, "restored")
    status = np.where(np.isfinite(columns["pg_mw"] + columns["vg_pu"]).all(axis=1), status, "failed")
    write_dispatch(output, grid, table.names, columns, status, overwrite)

    failed = [table.names[row] for row in np.flatnonzero(status == "failed")]
    result = {"case": grid.name, "method": proxy.method.name, "output": output, "scenarios": count}
    result |= {
        "outside_training_range": outside,
        "fallback": int(np.sum(fallback)),
        "exact": int(np.sum(status == "exact")),
        "failed": failed,
    }
    what = "restored" if restore else "predicted"
    if dispatch:
        what = f"dispatched, {result['exact']} by the exact solver"
    cli.show(result, [f"{output}: {count - len(failed)} of {count} scenarios {what}"], as_json)
    if failed:
        raise InputError(
            f"{tables[0]}: no dispatch was found for {len(failed)} of {count} scenarios, first "
            f"{failed[0]!r}, so their cells are empty. Check that the grid can serve those loads."
        )


def _feasible_columns(grid: Any, solutions: Any) -> dict[str, Any]:
    """Return the output's columns for a batch of solutions, with NaN where a solve has not converged."""
    import numpy as np

    mw, vg = grid.base_mva, np.asarray(solutions.vm)[:, grid.topology.gen_bus]
    columns = {"pg_mw": mw * np.asarray(solutions.pg), "vg_pu": vg, "qg_mvar": mw * np.asarray(solutions.qg)}
    converged = np.asarray(solutions.converged)[:, None]
    return {key: np.where(converged, value, np.nan) for key, value in columns.items()}


def _warn_of_missing_arrays(proxy: Any, scenarios: Any) -> None:
    """Warn if the tables leave out an array that varied in the model's training, outages aside."""
    import numpy as np

    from jaxopf.grid import IN_SERVICE_MASKS
    from jaxopf.scenarios import changed_arrays

    varied = changed_arrays(proxy.grid, {name: np.stack(ends) for name, ends in proxy.ranges.items()})
    if missing := [name for name in varied if name not in (*scenarios, *IN_SERVICE_MASKS)]:
        cli.print_stderr(
            f"warning: {', '.join(missing)} varied in the model's training, but no table gives any. "
            "All scenarios have the case's own values."
        )


def _warn_of_range(proxy: Any, table: Any) -> list[str]:
    """Return the names of the scenarios outside the training range, and warn of the furthest."""
    import numpy as np

    from jaxopf.learn.training_range import find_outside

    outside, furthest = find_outside(proxy, table.scenarios)
    if furthest:
        cli.print_stderr(
            f"warning: {outside.sum()} of {len(outside)} scenarios are outside the training range. "
            f"Furthest is {table.names[furthest.sample]!r}: {_in_table_units(proxy.grid, furthest)}."
        )
    return [table.names[row] for row in np.flatnonzero(outside)]


def _in_table_units(grid: Any, furthest: Any) -> str:
    """Describe the value that is furthest outside its range, by the heading and unit that tables give it."""
    from jaxopf.io.tables.headings import QUANTITIES
    from jaxopf.io.tables.scenarios import element_ids

    power = furthest.within[0] if furthest.within else None
    for name, quantity in QUANTITIES.items():
        if (quantity.array, quantity.power) == (furthest.name, power):
            scale = quantity.scale(grid.base_mva)
            value, low, high = (f"{x / scale:.5g}" for x in (furthest.value, furthest.lower, furthest.upper))
            element = f"{quantity.axis} {element_ids(grid, quantity.axis)[furthest.row]}"
            amount = f"{value} {quantity.unit}".strip()
            return f"{name} of {element} is {amount}, where the model saw {low} to {high}"
    return furthest.describe(grid)
