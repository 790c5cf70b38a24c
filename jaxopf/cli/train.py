"""The command `jaxopf train`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.learn.catalog import METHODS


def train(
    data: cli.Data,
    method: Annotated[str, typer.Option(metavar="NAME", help=f"One of: {METHODS.choices()}.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MODEL", help="The HDF5 file to write.")],
    settings: Annotated[list[str] | None, cli.settings_option("method")] = None,
    seed: cli.Seed = 0,
    grid: cli.DataGrid = None,
    limit: cli.Limit = None,
    overwrite: cli.Overwrite = False,
    as_json: cli.Json = False,
) -> None:
    """Fit a proxy to all of a data set, and save it."""
    cli.configure_jax()
    from jaxopf.learn.fitting import choose_method
    from jaxopf.runtime.atomic import check_target

    chosen, options = choose_method(method, cli.parse_settings(settings))
    cli.refuse_input_as_output(check_target(output, overwrite), data, Path(grid or data))
    samples = jaxopf.load_dataset(data, grid=grid, limit=limit)
    proxy = jaxopf.fit(chosen, samples, key=seed, progress=True, **options)
    proxy.save(output, overwrite=overwrite)
    result = {"case": proxy.grid.name, "output": output, "method": method, "samples": len(samples)}
    result |= {"settings": dataclasses.asdict(proxy.method), "info": proxy.info}
    cli.show(result, [f"{output}: {method}, fitted to {len(samples)} samples of {proxy.grid.name}"], as_json)
