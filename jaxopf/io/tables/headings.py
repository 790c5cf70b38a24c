"""The headings of a table of scenarios: the quantities that it may hold, their units, and its two layouts.

The long layout has a column bus, gen or branch, a column for each quantity, and a row for each element of
each scenario. The wide layout has a column such as pd_ID for each quantity and element, and a row for each
scenario. Either may have columns that name the scenario.
"""

import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS
from jaxopf.io.tables.spreadsheet import Row
from jaxopf.scenarios import LOADS

# The headings of columns that name a row's scenario.
_NAME_HEADINGS = ("scenario", "sample", "snapshot", "timestamp", "datetime", "time", "date", "hour")
# The patterns below match a heading in lower case, without its spaces and punctuation.
_PERIOD_HEADING = re.compile(
    r"period(id)?|(date|time|datetime|timestamp|hour)(utc|gmt|local|ending|beginning)"
)
_ELEMENTS = {"bus": "bus", "gen": "gen(?:erator)?", "branch": "branch"}
_MONEY = "(?:usd|eur)?(?:per)?"
# Each unit's pattern, and the power of the base MVA by which a value is multiplied to give the Grid's.
_UNITS = {
    "MW": ("mw", -1),
    "MVAr": ("mvar", -1),
    "MVA": ("mva", -1),
    "p.u.": ("pu", 0),
    "degrees": ("deg(?:rees)?", 0),
    "$/h": (f"{_MONEY}h", 0),
    "$/MWh": (f"{_MONEY}mwh", 1),
    "$/MW^2h": (f"{_MONEY}mw2h", 2),
    "": ("", 0),
}


class Quantity(NamedTuple):
    """What a column holds: values in `unit` for one of the Grid's arrays.

    Attributes:
        alias: The pattern of other headings for it.
        power: For a coefficient of the cost, the power of pg that it multiplies.
    """

    array: str
    unit: str = ""
    alias: str = ""
    power: int | None = None

    @property
    def axis(self) -> str:
        """The kind of element that has this quantity."""
        return ARRAYS[self.array][0]

    def scale(self, base_mva: float) -> float:
        """Return the factor from the table's unit to the Grid's."""
        return np.pi / 180 if self.unit == "degrees" else base_mva ** _UNITS[self.unit][1]


PRICE_FACTOR = "price_factor"  # it multiplies a generator's whole cost, so it comes after the coefficients
# A table of periods may also have this column, which multiplies all the case's loads, and one named period.
LOAD_FACTOR = "load_factor"
_WHOLE_GRID = 0  # It stands where other columns of a wide table have the id of their element.
QUANTITIES = {
    "pd": Quantity("pd", "MW", "p"),
    "qd": Quantity("qd", "MVAr", "q"),
    "gs": Quantity("gs", "MW"),
    "bs": Quantity("bs", "MVAr"),
    "vmin": Quantity("vmin", "p.u."),
    "vmax": Quantity("vmax", "p.u."),
    "pmin": Quantity("pmin", "MW", "minp"),
    "pmax": Quantity("pmax", "MW", "maxp"),
    "qmin": Quantity("qmin", "MVAr", "minq"),
    "qmax": Quantity("qmax", "MVAr", "maxq"),
    "gen_on": Quantity("gen_on"),
    "fixed_cost": Quantity("cost_p", "$/h", power=0),
    "price": Quantity("cost_p", "$/MWh", power=1),
    "quadratic_cost": Quantity("cost_p", "$/MW^2h", power=2),
    PRICE_FACTOR: Quantity("cost_p"),
    "rate": Quantity("rate", "MVA", "ratea|rating"),
    "tap": Quantity("tap"),
    "shift": Quantity("shift", "degrees"),
    "branch_on": Quantity("branch_on"),
}


def _pattern(name: str, quantity: Quantity) -> re.Pattern[str]:
    """Match a quantity's heading, such as "pd", "pmw" or "qdbus12mvar". The group is the element's id."""
    names, unit = "|".join(filter(None, (name.replace("_", ""), quantity.alias))), _UNITS[quantity.unit][0]
    return re.compile(rf"(?:{names})(?:{unit})?(?:{_ELEMENTS[quantity.axis]})?(\d{{1,18}})?(?:{unit})?")


_PATTERNS = {name: _pattern(name, quantity) for name, quantity in QUANTITIES.items()}
_PATTERNS |= {axis: re.compile(f"{word}(?:i|id|no|number)?()") for axis, word in _ELEMENTS.items()}


class Heading(NamedTuple):
    """A column's meaning: a quantity, a kind of element or "scenario", and in the wide layout an id."""

    name: str
    element: int | None = None


class Layout(NamedTuple):
    """The columns of a table.

    Attributes:
        axis: The kind of element that the rows of a long table stand for, or None for a wide table.
        numbers: The position of each column of numbers.
        labels: The positions of the columns that name the scenario.
    """

    axis: str | None
    numbers: dict[Heading, int]
    labels: list[int]


def _parse_heading(heading: str, over_time: bool) -> Heading | None:
    """Return a column's meaning, or None if the heading is not recognized or has a wrong unit."""
    text = unicodedata.normalize("NFKC", heading[:200]).lower()
    word = re.sub(r"[\W_]", "", text.replace("%", "percent"))
    if word.removesuffix("id") in _NAME_HEADINGS or (over_time and _PERIOD_HEADING.fullmatch(word)):
        return Heading("scenario")
    if over_time and word == "loadfactor":
        return Heading(LOAD_FACTOR, _WHOLE_GRID)
    # Refuse a second number: pandas renames a repeated "pd_2" to "pd_2.1", which is not bus 21.
    if re.search(r"\d[\W_]+\d", text):
        return None
    for name, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(word):
            return Heading(name, int(match[1]) if match[1] else None)
    return None


def _long_axis(headings: list[Heading | None]) -> str | None:
    """Return the first kind of element that has both a column of ids and a quantity without an id."""
    plain = {heading.name for heading in headings if heading and heading.element is None}
    # Beside loads, the columns gen and price are more likely the system's totals than a table of generators.
    has_loads = any(heading and heading.name in LOADS for heading in headings)
    axes = {QUANTITIES[name].axis for name in plain & set(LOADS if has_loads else QUANTITIES)}
    return next((axis for axis in _ELEMENTS if axis in plain & axes), None)


def is_header(cells: list[str], least: int, over_time: bool = False) -> bool:
    """Return whether a row has `least` known headings or more, in either layout. Loads need pd and qd."""
    headings = [_parse_heading(cell, over_time) for cell in cells]
    known = [heading for heading in headings if heading]
    has_layout = _long_axis(headings) or any(heading.element is not None for heading in known)
    return len(known) >= least and bool(has_layout) and len({h.name for h in known} & set(LOADS)) != 1


def read_layout(path: Path, header: Row, over_time: bool = False) -> Layout:
    """Return the layout of a row that `is_header` accepts. Warn of the columns that have no place in it."""
    headings = [_parse_heading(cell, over_time) for cell in header.cells]
    layout, ignored = Layout(_long_axis(headings), {}, []), []
    for index, (cell, heading) in enumerate(zip(header.cells, headings, strict=True)):
        where = f"{path}, line {header.line}: the column {cell[:30]!r}"
        if heading == Heading("scenario"):
            layout.labels.append(index)
        elif heading in layout.numbers:
            raise InputError(f"{where} repeats {header.cells[layout.numbers[heading]]!r}. Keep one of them.")
        elif heading and _belongs(heading, layout.axis):
            layout.numbers[heading] = index
        elif heading and heading.name in ("bus", *LOADS) and layout.axis != "branch":
            raise InputError(f"{where} mixes two layouts. Use bus, pd and qd, or only pd_ID and qd_ID.")
        elif cell:
            ignored.append(repr(cell[:30]))
    if ignored:
        more = f" and {len(ignored) - 5} more" if len(ignored) > 5 else ""
        message = f"{path}: ignored the columns {', '.join(ignored[:5])}{more}."
        if over_time and not layout.labels:
            message += " If one holds the periods' times, call it time."
        warnings.warn(message, InputWarning, stacklevel=4)
    return layout


def _belongs(heading: Heading, axis: str | None) -> bool:
    """Return whether a column has a place in a wide table, or in a long table of the elements `axis`."""
    if axis is None or heading.element is not None:
        return axis is None and heading.element is not None
    if heading.name in QUANTITIES:
        return QUANTITIES[heading.name].axis == axis
    return heading.name == axis or (heading.name, axis) == ("bus", "gen")  # a generator's bus is checked
