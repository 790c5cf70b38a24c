"""The command `jaxopf predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError

_PROGRESS_FROM = 1000  # fewer scenarios are predicted too quickly to need a progress bar
_RANGE_TOLERANCE = 1e-6  # in p.u.: a load this near the training range differs only by rounding


def predict(
    model: cli.Model,
    loads: Annotated[
        Path,
        typer.Argument(metavar="LOADS.csv", help="Columns bus, pd [MW], qd [MVAr] and perhaps scenario."),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DISPATCH.csv", help="The table to write.")
    ],
    restore: Annotated[
        bool, typer.Option("--restore", help="Move to the nearest AC-feasible point.")
    ] = False,
    dispatch: Annotated[
        bool, typer.Option("--dispatch", help="Check each prediction, and solve exactly those that fail.")
    ] = False,
    decimal: Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if in doubt.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1251 or gbk.")
    ] = None,
    overwrite: cli.Overwrite = False,
    as_json: cli.Json = False,
) -> None:
    """Predict the dispatch for a table of loads."""
    if restore and dispatch:
        raise InputError("--restore and --dispatch are two ways to a feasible point. Keep one.")
    cli.configure_jax()
    import numpy as np

    from jaxopf.io.tables.loads import read_loads
    from jaxopf.io.tables.spreadsheet import write_dispatch
    from jaxopf.learn.batched import predict_all
    from jaxopf.runtime.atomic import check_target
    from jaxopf.runtime.text import progress_bar
    from jaxopf.scoring.score import restore_all

    cli.refuse_input_as_output(check_target(output, overwrite), model, loads)
    proxy = jaxopf.load_proxy(model)
    grid, table = proxy.grid, read_loads(loads, proxy.grid, decimal, encoding)
    count, scenarios = len(table.names), {"pd": table.pd, "qd": table.qd}
    outside = _warn_of_range(proxy, table)
    if dispatch:
        solutions = jaxopf.dispatch(proxy, table.pd, table.qd, progress=count > _PROGRESS_FROM)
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
            f"{loads}: no dispatch was found for {len(failed)} of {count} scenarios, first {failed[0]!r}, so "
            "their cells are empty. Check that the grid can serve those loads."
        )


def _feasible_columns(grid: Any, solutions: Any) -> dict[str, Any]:
    """Return the output's columns for a batch of solutions, with NaN where a solve has not converged."""
    import numpy as np

    mw, vg = grid.base_mva, np.asarray(solutions.vm)[:, grid.topology.gen_bus]
    columns = {"pg_mw": mw * np.asarray(solutions.pg), "vg_pu": vg, "qg_mvar": mw * np.asarray(solutions.qg)}
    converged = np.asarray(solutions.converged)[:, None]
    return {key: np.where(converged, value, np.nan) for key, value in columns.items()}


def _warn_of_range(proxy: Any, table: Any) -> list[str]:
    """Return the names of the scenarios with a load outside the training range, and warn of the furthest."""
    import numpy as np

    loads = np.stack([table.pd, table.qd], axis=1)  # (scenario, pd or qd, bus)
    bounds = np.reshape(proxy.load_range, (2, 2, -1))  # (pd or qd, lower or upper, bus)
    beyond = np.maximum(bounds[:, 0] - loads, loads - bounds[:, 1])
    outside = [table.names[row] for row in np.flatnonzero(beyond.max(axis=(1, 2)) > _RANGE_TOLERANCE)]
    if outside:
        row, kind, bus = np.unravel_index(beyond.argmax(), beyond.shape)
        value, low, high = proxy.grid.base_mva * np.array([loads[row, kind, bus], *bounds[kind, :, bus]])
        cli.print_stderr(
            f"warning: {len(outside)} of {len(loads)} scenarios have loads outside the training range. "
            f"Furthest is {table.names[row]!r}: {value:.5g} {('MW', 'MVAr')[kind]} "
            f"at bus {proxy.grid.bus_id[bus]}, where the model saw {low:.5g} to {high:.5g}."
        )
    return outside
