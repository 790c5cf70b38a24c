"""What the names of a table's rows say about its periods: their order, and their lengths."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.validation.source import first_true

# As in 6:15, 6:15:30, 6h15, 6:15 PM and 6 PM.
_TIME_OF_DAY = re.compile(
    r"(?<!\d)(\d{1,2})(?:[:h](\d\d)(?::(\d\d))?|(?=\s*[ap]m\b))\s*([ap]m\b)?", re.IGNORECASE
)
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_FIX = "Give --hours, or write the times as in 2027-01-31 06:15."


def period_hours(names: Sequence[str], hours: float | None) -> np.ndarray:
    """Return each period's length: `hours` if given, or else the time to the next row's name, or else 1.

    The last period is as long as the one before it. Times that do not rise are refused if they are needed
    for the lengths, and otherwise get a warning, as numbers do.
    """
    try:
        steps, are_hours = _steps(names)
    except InputError:
        if hours is None:
            raise
        return np.full(len(names), hours)
    gives_lengths = hours is None and are_hours
    for at in first_true(steps <= 0):
        cause = f"Period {names[at + 1]!r} follows {names[at]!r}"
        if gives_lengths:
            raise InputError(
                f"{cause}, so their times give no length. Sort the rows by time, or give --hours."
            )
        warnings.warn(f"{cause}. The periods are taken in the order of the rows.", InputWarning, stacklevel=2)
    if gives_lengths:
        return np.append(steps, steps[-1])
    return np.full(len(names), 1.0 if hours is None else hours)


def _steps(names: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Return the step from each name to the next, and whether those are hours, not steps of a count.

    Raise if the names hold numbers that are neither.
    """
    if len(names) < 2 or not any(map(_NUMBER.search, names)):
        return np.ones(len(names) - 1), False
    with contextlib.suppress(ValueError, TypeError):
        times = [datetime.fromisoformat(name) for name in names]
        return np.array([(after - before).total_seconds() / 3600 for before, after in pairwise(times)]), True
    if any(map(_TIME_OF_DAY.search, names)):
        return _steps_of_a_clock(names), True
    numbers = [_NUMBER.findall(name) for name in names]
    for at in first_true(np.array([len(found) != 1 for found in numbers])):
        raise InputError(f"The name of period {names[at]!r} is neither a time nor a count. {_FIX}")
    steps = np.diff([float(number.replace(",", ".")) for (number,) in numbers])
    if (steps > 0).all() and (steps != 1).any():  # minutes, say, or a spreadsheet's dates
        raise InputError(f"The periods' numbers, from {names[0]!r} on, are in an unknown unit. Give --hours.")
    return steps, False


def _steps_of_a_clock(names: Sequence[str]) -> np.ndarray:
    """Return the hours between names that hold a time of day. A date beside it may change only at midnight.

    Such a date is not read, since 1/2/2027 is in January for some and in February for others.
    """
    clock = []
    for name in names:
        if not (match := _TIME_OF_DAY.search(name)):
            raise InputError(
                f"Period {name!r} has no time of day, as others do. Correct it, or give --hours."
            )
        hour, minute, second, half = match.groups("0")
        hour_of_day = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.lower() == "pm")
        clock.append(hour_of_day + int(minute) / 60 + int(second) / 3600)
    # A clock goes round at midnight, so each step is taken the shorter way: at most 12 hours on, or back.
    steps = 12 - (12 - np.diff(clock)) % 24
    dates = [_NUMBER.findall(_TIME_OF_DAY.sub("", name)) for name in names]
    passes_midnight = (np.diff(clock) < 0) & (steps > 0)
    for at in first_true(np.array([before != after for before, after in pairwise(dates)]) & ~passes_midnight):
        raise InputError(f"The time from {names[at]!r} to {names[at + 1]!r} is not known. {_FIX}")
    return steps
