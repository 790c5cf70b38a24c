"""Detect whether a data set has the format of PGLearn, OPFData or OPFLearnData, and call its reader."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopf.data.dataset import Dataset
from jaxopf.data.formats import opfdata, opflearn
from jaxopf.data.formats.common.sources import extension
from jaxopf.data.formats.pglearn import locate
from jaxopf.data.formats.pglearn.conventions import FILES
from jaxopf.data.formats.pglearn.read import read_pglearn
from jaxopf.errors import InputError
from jaxopf.runtime.settings import checked_setting


def read(path: Path, grid: Any, limit: int | None) -> Dataset:
    """Read a file or a folder in any of these formats. `load_dataset` explains the options."""
    limit = checked_setting("limit", limit, int | None, at_least=1)
    try:
        with np.errstate(all="ignore"):
            return jax.device_put(_read(path, grid, limit))
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory. Read a part of it with limit=N.") from None
    except OSError as error:
        place = error.filename or path
        raise InputError(f"{place}: cannot be read ({error.strerror}). Check its path and rights.") from None


def _read(path: Path, grid: Any, limit: int | None) -> Dataset:
    """Try the formats in turn. PGLearn comes before OPFData, which claims any JSON file or archive."""
    suffix = extension(path) if path.is_file() else None
    if suffix in (".csv", ".tsv", ".txt"):
        return opflearn.read(path, grid, limit)
    if grid is not None:
        raise InputError(f"{path}: grid is only for OPFLearnData's .csv files. Leave it out.")
    if pglearn_path := locate.find(path):
        return read_pglearn(pglearn_path, limit)
    if path.name.startswith(FILES) and suffix:
        raise InputError(f"{path}: this is one file of a PGLearn data set. Pass its folder, or a split's.")
    if files := opfdata.find(path):
        return opfdata.read(path, files, limit)
    raise InputError(
        f"{path}: this is not a data set, or it is damaged. Pass a file that jaxopf saved, a folder or an "
        "archive of PGLearn or OPFData, OPFData's .json, or OPFLearnData's .csv."
    )
