"""The command `jaxopf evaluate`."""

import jaxopf
from jaxopf.cli import _common as cli


def evaluate(
    model: cli.Model,
    data: cli.Data,
    redispatch: cli.Redispatch = True,
    grid: cli.DataGrid = None,
    limit: cli.Limit = None,
    as_json: cli.Json = False,
) -> None:
    """Score a saved model on all of a data set."""
    cli.configure_jax()
    from jaxopf.scoring.metrics import LEGEND

    proxy, test = jaxopf.load_proxy(model), jaxopf.load_dataset(data, grid=grid, limit=limit)
    if "seed" in test.settings and test.settings == proxy.info.get("data"):
        cli.print_stderr(
            f"warning: {data} has the sampler and seed of the model's training data, so the scores may come "
            "from samples that it has seen. Generate the test set with another --seed."
        )
    report = jaxopf.evaluate(proxy, test, redispatch=redispatch, progress=True)
    name, unsolved = proxy.method.name, len(test.unsolved)
    result = {"case": test.grid.name, "method": name, "unsolved": unsolved, **report.to_dict()}
    title = f"{name} on {test.grid.name}" + (f", less {unsolved} unsolved samples" if unsolved else "")
    cli.show(result, [title, *str(report).splitlines(), "", *LEGEND], as_json)
