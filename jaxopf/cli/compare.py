"""The command `jaxopf compare`."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError
from jaxopf.scoring import DEFAULT_METHODS

_METHODS = ",".join(DEFAULT_METHODS)


def compare(
    case: cli.Case,
    n: Annotated[
        int, typer.Option("-n", metavar="N", help="Scenarios to draw. A fifth is for the test.")
    ] = 1000,
    methods: Annotated[str, typer.Option(metavar="A,B", help="The methods to fit.")] = _METHODS,
    seed: cli.Seed = 0,
    sampler: cli.SamplerName = "uniform",
    vary: cli.Vary = None,
    settings: Annotated[
        list[str] | None, cli.settings_option("sampler, or as METHOD.KEY of a method")
    ] = None,
    outages: cli.OutageCount = 0,
    redispatch: cli.Redispatch = True,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="A folder for the plots and the JSON."),
    ] = None,
    dc_lines: cli.DcLines = False,
    as_json: cli.Json = False,
) -> None:
    """Sample and label scenarios, then fit proxies, and score and time them beside the exact solver."""
    cli.configure_jax()
    from jaxopf.runtime.atomic import check_target
    from jaxopf.runtime.settings import checked_setting

    names, varied = [name.strip() for name in methods.strip(", ").split(",")], cli.parse_vary(vary)
    if both := varied.keys() & names:
        raise InputError(f"{min(both)} names both a method and a --vary. Give the latter another label.")
    given = cli.settings_by_owner(cli.parse_settings(settings), [*names, *varied])
    samplers, n = cli.make_samplers(sampler, varied, given), checked_setting("-n", n, int, at_least=5)
    if output is not None:
        check_target(output / "compare.png", overwrite=True)
    grid = jaxopf.load_grid(case, dc_lines=dc_lines)
    found = jaxopf.compare(
        grid,
        {name: given[name] for name in names},
        key=seed,
        n=n,
        outages=outages,
        redispatch=redispatch,
        progress=True,
        **samplers,
    )
    result = {"case": grid.name, "seed": seed, "sampler": sampler, "vary": list(varied.values())}
    result |= {"samples": n, "outages": outages} | found.to_dict()
    cli.show(result, str(found).splitlines(), as_json)
    if output is not None:
        _save(output, result, {".png": found.plot_scores(), "-time.png": found.plot_times()})


def _save(folder: Path, result: Any, figures: Mapping[str, Any]) -> None:
    """Write the JSON and the figures into a folder. The keys of `figures` are the endings of their names.

    Nothing is overwritten: the names start with "compare", or else with "compare-2", and so on.
    """
    from jaxopf.runtime.atomic import as_path, atomic_path

    stems = itertools.chain(["compare"], (f"compare-{number}" for number in itertools.count(2)))
    names = ([as_path(folder) / f"{stem}{end}" for end in (*figures, ".json")] for stem in stems)
    *pictures, numbers = next(paths for paths in names if not any(path.exists() for path in paths))
    with atomic_path(numbers, overwrite=False) as temporary:
        temporary.write_text(cli.to_json(result) + "\n")
    for picture, figure in zip(pictures, figures.values(), strict=True):
        with atomic_path(picture, overwrite=False) as temporary:
            figure.savefig(temporary, format="png", dpi=130)
    cli.print_stderr(f"Wrote {', '.join(map(str, pictures))} and {numbers}.")
