"""The command `jaxopf compare`."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError

DEFAULT_METHODS = "linear,dc-opf,knn,mlp,kt-dc,kt-ac,completion"
_SPEED_LEGEND = (
    "predict: the time a sample, in a batch.  dispatch: that, with the check, and exact solves",
    "of the infeasible.",
)


def compare(
    case: cli.Case,
    n: Annotated[
        int, typer.Option("-n", metavar="N", help="Scenarios to draw. A fifth is for the test.")
    ] = 1000,
    methods: Annotated[str, typer.Option(metavar="A,B", help="The methods to fit.")] = DEFAULT_METHODS,
    seed: cli.Seed = 0,
    sampler: cli.SamplerName = "uniform",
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
    """Sample and label loads, then fit proxies, and score and time them beside the exact solver."""
    cli.configure_jax()
    import jax

    from jaxopf.data.outages import outage_masks
    from jaxopf.data.samplers.catalog import SAMPLERS
    from jaxopf.runtime.atomic import check_target
    from jaxopf.runtime.settings import as_key, checked_setting
    from jaxopf.runtime.text import TERMINAL_WIDTH, table
    from jaxopf.scoring.comparison import exact_speed, plot_reports, plot_speeds, proxy_speed
    from jaxopf.scoring.metrics import LEGEND
    from jaxopf.scoring.score import score

    given = cli.parse_settings(settings)
    chosen = _methods(methods, given)
    load_sampler = SAMPLERS.make(sampler, {key: value for key, value in given.items() if "." not in key})
    n, key = checked_setting("-n", n, int, at_least=5), as_key(seed)
    if output is not None:
        check_target(output / "compare.png", overwrite=True)
    grid = jaxopf.load_grid(case, dc_lines=dc_lines)

    masks = outage_masks(grid, n, key, outages)
    loads = jaxopf.sample_loads(grid, n, key=key, sampler=load_sampler, progress=True)
    data = jaxopf.label(grid, *loads, **masks, progress=True)
    data = data.replace(
        settings={
            **data.settings,
            "sampler": load_sampler.name,
            "sampler_settings": dataclasses.asdict(load_sampler),
        }
    )
    if len(data) < 3:
        raise InputError(
            f"{case}: only {len(data)} of {n} scenarios have a solution. Check the case with `jaxopf solve`, "
            "and draw loads nearer its own with --set."
        )
    # Sample i is drawn from fold_in(key, i), so the split and the fits use an index that no sample has.
    split_key, fit_key = jax.random.split(jax.random.fold_in(key, 2**32 - 1))
    train, test = data.split(0.8, key=split_key)
    reports, speeds = {}, {}
    for name, (method, options) in chosen.items():
        proxy = jaxopf.fit(method, train, key=fit_key, progress=True, **options)
        reports[name] = jaxopf.evaluate(proxy, test, redispatch=redispatch, progress=True)
        speeds[name] = proxy_speed(proxy, test)
    exact = score(test.solution, test, "the optimum", redispatch, progress=False), exact_speed(test)
    columns = {name: (reports[name], speeds[name]) for name in chosen}

    counts = {"train": len(train), "test": len(test), "unsolved": len(data.unsolved)}
    result = {"case": grid.name, "seed": seed, "sampler": sampler, "samples": n, "outages": outages, **counts}
    result |= {
        "methods": {name: _summary(*column) for name, column in columns.items()},
        "exact": _summary(*exact),
    }
    title = f"{grid.name}, N-{outages}" if outages else grid.name
    title += f": {len(train)} training and {len(test)} test samples"
    title += f" ({counts['unsolved']} more had no solution)" if counts["unsolved"] else ""
    lines = table(_rows(columns | {"exact": exact}), TERMINAL_WIDTH)
    cli.show(result, [title, "", *lines, "", *LEGEND, *_SPEED_LEGEND], as_json)
    if output is not None:
        scores, times = plot_reports(reports, title), plot_speeds(reports, speeds, exact[1], title)
        _save(output, result, {".png": scores, "-time.png": times})


def _methods(names: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return (method, options of `fit`) for each name of --methods, with its METHOD.KEY settings."""
    from jaxopf.learn.fitting import choose_method

    by_method: dict[str, dict[str, Any]] = {name.strip(): {} for name in names.strip(", ").split(",")}
    for key, value in settings.items():
        if "." in key:
            name, _, setting = key.partition(".")
            if (name := name.replace("_", "-")) not in by_method:
                raise InputError(f"--set {key}: {name} is not among the methods ({', '.join(by_method)}).")
            by_method[name][setting] = value
    return {name: choose_method(name, keywords) for name, keywords in by_method.items()}


def _summary(report: Any, speed: Any) -> dict[str, Any]:
    """Return one method's scores and times, for the JSON output."""
    seconds = {"predict": speed.predict, "dispatch": speed.dispatch}
    return report.to_dict() | {"seconds": seconds, "dispatch_gap": speed.dispatch_gap}


def _rows(columns: Mapping[str, Any]) -> list[list[str]]:
    """Return the cells of the table, given the (Report, Speed) of each column."""
    from jaxopf.scoring.metrics import METRICS

    reports, speeds = zip(*columns.values(), strict=True)
    rows = [["Mean of", *columns], ["feasible [%]", *(f"{100 * r.feasible:.1f}" for r in reports)]]
    for name in ("predict", "dispatch"):
        rows.append([f"{name} [ms]", *(f"{1e3 * getattr(s, name):.2e}" for s in speeds)])
    for name in reports[0].values:
        means = [f"{r.mean[name]:.2e}".replace("nan", "-") for r in reports]
        rows.append(["{} [{}]".format(*METRICS[name]), *means])
    for name in reports[0].counts:
        rows.append([f"{name.replace('_', ' ')} [count]", *(str(r.counts[name]) for r in reports)])
    return rows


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
