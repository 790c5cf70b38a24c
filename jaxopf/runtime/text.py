"""Output for a terminal: tables as plain text, and progress bars on standard error."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import progress
from rich.console import Console

TERMINAL_WIDTH = 80


def table(
    rows: Sequence[Sequence[str]], width: float = math.inf, gap: int = 2, min_widths: tuple[int, int] = (0, 0)
) -> list[str]:
    """Return the lines of a table, with the first column aligned to the left and the others to the right.

    Cells are never cropped, wrapped or read as markup.

    Args:
        width: The longest line wanted. Columns that do not fit continue in a block below, after an empty
            line, and each block repeats the first column.
        gap: The number of spaces before each column but the first.
        min_widths: The minimum width of the first column, and that of each other column.
    """
    first, *others = zip(*rows, strict=True)
    size = max(min_widths[0], *map(len, first))
    left = [cell.ljust(size) for cell in first]
    blocks = [left]
    for column in others:
        size = gap + max(min_widths[1], *map(len, column))
        if len(blocks[-1][0]) + size > width:
            blocks.append(left)
        blocks[-1] = [line + cell.rjust(size) for line, cell in zip(blocks[-1], column, strict=True)]
    lines = [line.rstrip() for block in blocks for line in (*block, "")]
    return lines[:-1]


_CONSOLE = Console(stderr=True)


@contextmanager
def progress_bar(text: str, total: int, show: bool, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show a bar of `total` steps, of which `done` are complete, and yield a function that advances it.

    That function takes a number of steps. Nothing is shown unless `show` is true. Bars may be nested.
    """
    if not show:
        yield lambda steps: None
        return
    columns = (
        progress.TextColumn("{task.description:<24}", markup=False),
        progress.BarColumn(24),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=_CONSOLE, redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task(text, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)
