"""The command `jaxopf generate`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError


def generate(
    case: cli.Case,
    n: Annotated[int, typer.Option("-n", metavar="N", help="Scenarios to draw.")],
    output: cli.DataOutput,
    sampler: cli.SamplerName = "uniform",
    vary: cli.Vary = None,
    settings: Annotated[list[str] | None, cli.settings_option("sampler")] = None,
    outages: cli.OutageCount = 0,
    seed: cli.Seed = 0,
    solver: cli.LabelSolver = cli.Solver.AUTO,
    shed: cli.Shed = None,
    soft: cli.Soft = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    overwrite: cli.Overwrite = False,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Write a labelled data set. Run it again to resume."""
    cli.configure_jax()
    from jaxopf.data import generation

    # Hide the traceback that Dask logs for a lost scheduler, since this command reports that in one line.
    logging.getLogger("distributed.client").addFilter(lambda record: not record.exc_info)
    cli.refuse_input_as_output(output, Path(case))
    varied = cli.parse_vary(vary)
    samplers = cli.make_samplers(sampler, varied, cli.settings_by_owner(cli.parse_settings(settings), varied))
    grid = jaxopf.load_grid(case, dc_lines=dc_lines)
    counts = generation.generate(
        grid,
        n,
        output,
        seed=seed,
        solver=solver.value,
        terms=cli.parse_terms(shed, soft),
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=True,
        outages=outages,
        **samplers,
    )
    earlier = f" ({counts['resumed']} from an earlier run)" if counts["resumed"] else ""
    line = f"{output}: {counts['solved']} solved and {counts['unsolved']} unsolved samples{earlier}"
    cli.show({"case": grid.name, "output": output, "samples": n, **counts}, [line], as_json)
    if not counts["solved"]:
        raise InputError(f"{case}: no scenario has a solution. Check the case with `jaxopf solve`.")
