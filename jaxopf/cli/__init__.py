"""The command line. Each file whose name has no leading underscore defines the command of that name.

A command is a function, and imports the library inside its body, so that `--help` never waits for JAX.
"""

import gc
import importlib
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from jaxopf.cli._common import print_stderr
from jaxopf.errors import InputError

# The number of new objects between two garbage collections. Importing and tracing create millions of objects
# and free few, so Python's default of 700 adds a fifth to their time.
_COLLECT_EVERY = 100_000


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxopf {version('jaxopf')}")
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """AC optimal power flow, and learning it, in JAX."""


def _app() -> typer.Typer:
    """Build the application, with a command for each public module of this package."""
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for file in pkgutil.iter_modules(__path__):
        if not file.name.startswith("_"):
            app.command()(getattr(importlib.import_module(f"{__name__}.{file.name}"), file.name))
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 on success, 1 for bad input or no solution, 2 for bad usage, and 130 if interrupted.
    """
    if arguments is None:  # run as a program, so no caller minds a change to the garbage collector
        gc.set_threshold(_COLLECT_EVERY)
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print_stderr(f"warning: {message}")
            return _app()(arguments, prog_name="jaxopf", standalone_mode=False) or 0
    except InputError as error:
        print_stderr(f"error: {error}")
    except MemoryError:
        print_stderr("error: out of memory. Use fewer samples.")
    except Exception as error:
        # Typer's usage errors come from click or from its own copy of it, depending on the version.
        if not hasattr(error, "format_message"):
            raise
        print_stderr(f"error: {error.format_message()} (See --help.)")
        return 2
    return 1
