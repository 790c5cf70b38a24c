"""The folder of tables and a plot that a command writes with --output."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxopf.cli import _common as cli

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Folder = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="DIR", help="Write its tables and a plot there.")
]


class ResultFiles(NamedTuple):
    """The names of all the tables that a command may write, and of its plot."""

    tables: tuple[str, ...]
    plot: str

    def check(self, folder: Path | None, overwrite: bool, inputs: Iterable[Path]) -> None:
        """Raise if the folder cannot take the files, so that no solve is wasted."""
        from jaxopf.runtime.atomic import check_target

        if folder is None:
            return
        for name in (self.plot, *(f"{table}.csv" for table in self.tables)):
            cli.refuse_input_as_output(check_target(folder / name, overwrite), *inputs)

    def write(
        self, folder: Path, tables: Mapping[str, "pandas.DataFrame"], figure: "Figure", overwrite: bool
    ) -> None:
        """Write the tables, without their indexes, and the figure."""
        import matplotlib.pyplot as plt

        from jaxopf.runtime.atomic import atomic_path

        for name in self.tables:
            if name in tables:
                write_table(folder / f"{name}.csv", tables[name], overwrite)
            else:  # or an earlier run's table would pass for this one's
                (folder / f"{name}.csv").unlink(missing_ok=True)
        with atomic_path(folder / self.plot, overwrite) as path:
            figure.savefig(path, format="png")
        plt.close(figure)


def write_table(target: Path, table: "pandas.DataFrame", overwrite: bool) -> None:
    """Write a table as CSV, without its index, so that a spreadsheet takes none of its text for a formula."""
    from jaxopf.io.tables.spreadsheet import escape_formula
    from jaxopf.runtime.atomic import atomic_path

    text = table.select_dtypes(exclude=["number", "bool"]).map(escape_formula)
    with atomic_path(target, overwrite) as path:
        table.assign(**text).to_csv(path, index=False, encoding="utf-8-sig")
