"""What the names of a table's rows say about its periods: their order, and their lengths."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from jaxopf.errors import InputError, InputWarning

_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)


def period_hours(names: Sequence[str], hours: float | None) -> np.ndarray:
    """Return each period's length: `hours` if given, or else the time to the next row's name, or else 1.

    The last period is as long as the one before it. Numbers that do not rise get a warning.
    """
    gaps = _hours_between(names)
    if gaps is None and all(name.isdecimal() for name in names):
        for before, after in [pair for pair in pairwise(names) if int(pair[1]) <= int(pair[0])][:1]:
            message = f"Period {after} follows {before}. The periods are taken in the order of the rows."
            warnings.warn(message, InputWarning, stacklevel=2)
    if gaps is not None and (gaps < 0).any():
        at = int(np.argmax(gaps < 0))
        raise InputError(f"Period {names[at + 1]!r} follows the later {names[at]!r}. Sort the rows by time.")
    if hours is not None or gaps is None or not len(gaps):
        return np.full(len(names), 1.0 if hours is None else hours)
    if (gaps == 0).any():
        at = int(np.argmax(gaps == 0))
        raise InputError(
            f"Periods {names[at]!r} and {names[at + 1]!r} have the same time of day. Give --hours."
        )
    return np.append(gaps, gaps[-1])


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
    return np.diff(clock) % 24
