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

_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)


def period_hours(names: Sequence[str], hours: float | None) -> np.ndarray:
    """Return each period's length: `hours` if given, or else the time to the next row's name, or else 1.

    The last period is as long as the one before it. Times that do not rise are refused if they are needed
    for the lengths, and otherwise get a warning, as numbers do.
    """
    gaps = _hours_between(names)
    if gaps is None or not len(gaps):
        numbered = all(re.fullmatch(r"\d+([.,]\d+)?", name) for name in names)
        gaps = np.diff([float(name.replace(",", ".")) for name in names if numbered])
        if hours is None and (gaps > 0).all() and (gaps != 1).any():  # minutes, say, or a spreadsheet's dates
            raise InputError(
                f"The periods' numbers, from {names[0]!r} on, are in an unknown unit. Give --hours."
            )
        hours = 1.0 if hours is None else hours
    for at in first_true(gaps <= 0):
        cause = f"Period {names[at + 1]!r} follows {names[at]!r}"
        if hours is None:
            raise InputError(
                f"{cause}, so their times give no length. Sort the rows by time, or give --hours."
            )
        warnings.warn(f"{cause}. The periods are taken in the order of the rows.", InputWarning, stacklevel=2)
    return np.append(gaps, gaps[-1]) if hours is None else np.full(len(names), hours)


def _hours_between(names: Sequence[str]) -> np.ndarray | None:
    """Return the hours from each name to the next, if all are ISO dates or all hold a time of day."""
    with contextlib.suppress(ValueError, TypeError):
        times = [datetime.fromisoformat(name) for name in names]
        return np.array([(after - before).total_seconds() / 3600 for before, after in pairwise(times)])
    clock = []
    for name in names:
        if not (match := _TIME_OF_DAY.search(name)):
            return None
        hour, minute, second, half = match.groups("0")
        hour_of_day = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.lower() == "pm")
        clock.append(hour_of_day + int(minute) / 60 + int(second) / 3600)
    # A clock goes round at midnight, so each step is taken the shorter way: at most 12 hours on, or back.
    return 12 - (12 - np.diff(clock)) % 24
