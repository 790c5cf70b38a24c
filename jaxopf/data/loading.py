"""Read a data set from jaxopf's own file or from another project's format."""

import warnings
from typing import Any

import jax

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError, InputWarning
from jaxopf.runtime.atomic import PathLike, as_path
from jaxopf.store.container import store_kind
from jaxopf.store.datasets import parts_folder, read_fields


def load_dataset(path: PathLike, *, grid: Any = None, limit: int | None = None) -> Dataset:
    """Read a data set that jaxopf saved, or one in the format of PGLearn, OPFData or OPFLearnData.

    Those other formats take two options. `limit` reads only that many samples. `grid` gives the network for
    an OPFLearnData file that is not named after a PGLib case, and may be anything that `load_grid` takes.
    """
    path = as_path(path)
    if not path.exists() and parts_folder(path).is_dir():
        raise InputError(f"{path}: its generation is unfinished. Run the same command again to resume it.")
    # If one of the path's parents is a file, the path names a member of an archive.
    if any(parent.is_file() for parent in path.parents) or store_kind(path) is None:
        from jaxopf.data.formats import detect

        return detect.read(path, grid, limit)
    if grid is not None or limit is not None:
        name = "limit" if grid is None else "grid"
        raise InputError(f"{path}: {name} is only for other projects' formats. Leave it out.")
    stored = Dataset(**read_fields(path))
    data = jax.device_put(stored)
    if data.pd.dtype != stored.pd.dtype:
        fix = 'To keep all digits, run jax.config.update("jax_enable_x64", True) first.'
        warnings.warn(f"{path}: its numbers were rounded to float32. {fix}", InputWarning, stacklevel=2)
    return data
