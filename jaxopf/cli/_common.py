"""The options, start-up and printing that the commands share."""

import dataclasses
import enum
import json
import math
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxopf
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.errors import InputError

if TYPE_CHECKING:
    from jaxopf.terms import Term


class Solver(enum.StrEnum):
    AUTO = "auto"
    JAX = "jax"
    IPOPT = "ipopt"


Case = Annotated[str, typer.Argument(metavar="CASE", help="A PGLib name, or a case file.")]
Data = Annotated[Path, typer.Argument(metavar="DATA", help="A data set, ours or another project's.")]
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A model saved by `jaxopf train`.")]
Tables = Annotated[
    list[Path],
    typer.Argument(
        metavar="TABLE.csv...",
        help="Columns bus, pd [MW], qd [MVAr] and perhaps scenario. Or gen, with pmax [MW] or price [$/MWh].",
    ),
]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if in doubt.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The tables' code page, such as cp1251 or gbk.")
]
DataOutput = Annotated[Path, typer.Option("-o", "--output", metavar="DATA", help="The HDF5 file to write.")]
LabelSolver = Annotated[Solver, typer.Option(help="auto is jax, then Ipopt where that fails.")]
DataGrid = Annotated[
    str | None, typer.Option("--grid", metavar="CASE", help="The case of an OPFLearnData file.")
]
Limit = Annotated[
    int | None, typer.Option(metavar="N", help="Read only N samples of another project's data.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, typer.Option(metavar="S", help="The seed of every random choice.")]
SamplerName = Annotated[str, typer.Option("--sampler", metavar="NAME", help=f"One of: {SAMPLERS.choices()}.")]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="Also draw availability or prices. May be repeated. Its settings are --set NAME.KEY=VALUE, "
        "where generators count from 0. To use one twice, label it: --vary wind=availability.",
    ),
]
OutageCount = Annotated[
    int, typer.Option("--outages", metavar="K", min=0, help="Take K random elements out of each scenario.")
]
DcLines = Annotated[bool, typer.Option("--dc-lines", help="Model the case's DC lines too.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Redispatch = Annotated[bool, typer.Option(help="Also score the repair to a feasible point.")]
Shed = Annotated[float | None, typer.Option(metavar="PRICE", help="Let load be shed, at this many $/MWh.")]
Soft = Annotated[
    list[str] | None,
    typer.Option(metavar="LIMIT=PRICE", help="Let rate, vm, pg, qg or angle be exceeded. May be repeated."),
]


def settings_option(whose: str) -> Any:
    """Return the `--set` option, whose values `parse_settings` reads. `whose` completes its help text."""
    return typer.Option("--set", metavar="KEY=VALUE", help=f"A setting of the {whose}. May be repeated.")


def configure_jax() -> None:
    """Call `jaxopf.configure`, without its warning: a program that calls `main` may have started JAX."""
    with warnings.catch_warnings(action="ignore"):
        jaxopf.configure()


def parse_settings(pairs: Sequence[str] | None) -> dict[str, Any]:
    """Parse the KEY=VALUE pairs of `--set`. A hyphen in a key stands for an underscore."""
    settings: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        key = key.replace("-", "_")
        if not key or not equals:
            raise InputError(f"--set {pair!r} needs the form KEY=VALUE, such as --set epochs=50.")
        if key in settings:
            raise InputError(f"--set {key} is given twice. Keep one.")
        settings[key] = _parse_value(text)
    return settings


def parse_vary(entries: Sequence[str] | None) -> dict[str, str]:
    """Return the name of each sampler of `--vary` by its label. Without LABEL=, that is the name itself."""
    names: dict[str, str] = {}
    for entry in (entry for text in entries or () for entry in text.split(",")):
        label, _, name = (part.strip() for part in entry.rpartition("="))
        if (label := label or name) in names:
            raise InputError(f"--vary {label} is given twice. Label each, as in --vary wind=availability.")
        names[label] = name
    return names


def settings_by_owner(settings: Mapping[str, Any], owners: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Sort the settings OWNER.KEY by their owner, a method or a label of `--vary`. The rest go under ""."""
    found: dict[str, dict[str, Any]] = {owner: {} for owner in ("", *owners)}
    spelled = {owner.replace("-", "_"): owner for owner in found}  # as `parse_settings` leaves a key
    for key, value in settings.items():
        owner, _, name = key.rpartition(".")
        if owner not in spelled:
            chosen = ", ".join(filter(None, found)) or "none"
            raise InputError(f"--set {key}: {owner} is not among the chosen methods and --vary ({chosen}).")
        found[spelled[owner]][name] = value
    return found


def make_samplers(sampler: str, varied: Mapping[str, str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the library's arguments `sampler` and `vary`, from `parse_vary` and `settings_by_owner`."""
    further = [SAMPLERS.make(name, settings[label]) for label, name in varied.items()]
    return {"sampler": SAMPLERS.make(sampler, settings[""]), "vary": further}


def parse_terms(shed: float | None, soft: Sequence[str] | None) -> list["Term"]:
    """Return the OPF's terms that `--shed` and `--soft` ask for."""
    from jaxopf.terms import LoadShedding, SoftLimits

    limits, prices = [f.name for f in dataclasses.fields(SoftLimits) if f.name != "at"], {}
    for pair in soft or ():
        name, _, text = (part.strip() for part in pair.partition("="))
        if name not in limits or name in prices or type(price := _parse_value(text)) not in (int, float):
            raise InputError(f"--soft {pair!r} needs the form rate=50, once for any of: {', '.join(limits)}.")
        prices[name] = price
    if not all(price > 0 for price in (shed, *prices.values()) if price is not None):
        raise InputError("The prices of --shed and --soft must be above zero.")
    terms: list[Term] = [] if shed is None else [LoadShedding(shed)]
    return [*terms, SoftLimits(**prices)] if prices else terms


def _parse_value(text: str) -> Any:
    """Parse text as JSON, a number, a list between commas, or True, False or None. Else keep it as text."""
    for parse in (json.loads, float, lambda text: json.loads(f"[{text}]") if text else text):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _printable(text: str) -> str:
    """Return the text as one line, with control characters escaped so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text.replace("\n", " "))


def print_stderr(message: str) -> None:
    """Print one line on standard error."""
    print(_printable(message), file=sys.stderr)


def to_json(result: Any) -> str:
    """Format a result as strict JSON. Arrays become lists, and NaN and infinity become null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Path):
            return str(value)
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(result), indent=2, allow_nan=False)


def show(result: Any, lines: Sequence[str], as_json: bool) -> None:
    """Print a command's result on standard output, as JSON or as text."""
    text = to_json(result) if as_json else "\n".join(map(_printable, lines))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def diagnosis_fields(why: Any) -> dict[str, Any]:
    """Return a Diagnosis for the JSON output."""
    return {"flaws": why.flaws} | {
        name: [part._asdict() for part in getattr(why, name)] for name in ("exceeded", "shed")
    }


def refuse_input_as_output(output: Path, *inputs: Path) -> None:
    """Raise InputError if the output is one of the inputs, which not even --overwrite should replace."""
    if os.path.exists(output) and any(os.path.exists(path) and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is an input of this command. Choose another output.")
