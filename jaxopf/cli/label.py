"""The command `jaxopf label`."""

from pathlib import Path

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError


def label(
    case: cli.Case,
    tables: cli.Tables,
    output: cli.DataOutput,
    solver: cli.LabelSolver = cli.Solver.AUTO,
    shed: cli.Shed = None,
    soft: cli.Soft = None,
    decimal: cli.Decimal = None,
    encoding: cli.Encoding = None,
    overwrite: cli.Overwrite = False,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Solve the scenarios of your own tables, and write them as a data set."""
    cli.configure_jax()
    from jaxopf.io.tables.scenarios import read_scenarios
    from jaxopf.runtime.atomic import check_target

    cli.refuse_input_as_output(check_target(output, overwrite), Path(case), *tables)
    terms, grid = cli.parse_terms(shed, soft), jaxopf.load_grid(case, dc_lines=dc_lines)
    names, scenarios = read_scenarios(tables, grid, decimal, encoding)
    data = jaxopf.label(grid, **scenarios, solver=solver.value, terms=terms, progress=True)
    if not len(data):
        raise InputError(
            f"{tables[0]}: no scenario has a solution. Check the units, or try --shed or --soft."
        )
    data.save(output, overwrite=overwrite)
    failed = [names[row] for row in data.unsolved.index.tolist()]
    result = {"case": grid.name, "output": output, "samples": len(names), "solved": len(data)}
    first = f", first {failed[0]!r}" if failed else ""
    line = f"{output}: {len(data)} solved and {len(failed)} unsolved samples{first}"
    cli.show(result | {"unsolved": len(failed), "failed": failed}, [line], as_json)
