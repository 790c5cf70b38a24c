"""Find a PGLearn data set in what was downloaded: its own folder, a folder of cases, or an archive.

A case is a folder with case.json and the splits. A split is a folder, such as train, that holds samples.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePath

from jaxopf.data.formats.common import archives
from jaxopf.data.formats.common.sources import copy_to_temporary, extension, find_file
from jaxopf.data.formats.pglearn.conventions import FILES, SPLITS
from jaxopf.data.formats.pglearn.hdf5 import PIECE, find_stored
from jaxopf.errors import InputError

# Hugging Face's default revision of a data set holds Parquet files, and its `datasets` library caches Arrow
# files. Neither is read, but both are recognized so that the error can say what to fetch.
_COLUMNAR = (".parquet", ".arrow")
# An error message names at most this many data sets.
_MOST_LISTED = 5


def is_split(folder: Path) -> bool:
    """Return whether the folder is a split, which it is if it holds input.h5."""
    return find_stored(folder / "input.h5") is not None


def _is_case(folder: Path) -> bool:
    """Return whether the folder holds any split."""
    return any(is_split(folder / split) for split in SPLITS)


def find(path: Path) -> Path | None:
    """Return the folder or archive of the one PGLearn data set at or under the path, or None."""
    if archive := archives.enclosing_archive(path):
        return path if _holds_pglearn(archive) else None
    if extension(path) in _COLUMNAR and path.is_file():
        raise _parquet_error(path)
    if not path.is_dir():
        return None
    return path if is_split(path) or _is_case(path) else _find_in_subfolders(path)


def _find_in_subfolders(path: Path) -> Path | None:
    """Look for one case, or else one archive, at any depth under the folder."""
    folders, files = [], []
    for top, subfolders, names in os.walk(path):
        folders += [Path(top, name) for name in subfolders]
        files += [Path(top, name) for name in names]
    cases = sorted(filter(_is_case, folders))
    # Files named example_* are OPFData's samples, whose folder counts as another data set.
    if others := [file.parent for file in files if file.name.startswith("example_")][:1]:
        return _only_one(path, cases + others) if cases else None
    if cases := cases or sorted(filter(_holds_pglearn, filter(archives.is_archive, files))):
        return _only_one(path, cases)
    if any(extension(file) in _COLUMNAR for file in files):
        raise _parquet_error(path)
    return path if find_file(path / "case.json") else None


def _only_one(path: Path, cases: list[Path]) -> Path:
    """Return the only data set, or raise an InputError that lists them if there are several."""
    if len(cases) > 1:
        names = ", ".join(str(case.relative_to(path)) for case in cases[:_MOST_LISTED])
        more = ", ..." if len(cases) > _MOST_LISTED else ""
        raise InputError(
            f"{path}: it holds {len(cases)} data sets ({names}{more}). Pass one, as in {cases[0]}."
        )
    return cases[0]


def _parquet_error(path: Path) -> InputError:
    return InputError(
        f"{path}: Parquet and Arrow are not read. Fetch PGLearn's HDF5 form, and pass the folder that this "
        'returns: huggingface_hub.snapshot_download("PGLearn/NAME", repo_type="dataset", revision="script")'
    )


def _is_needed(name: PurePath) -> bool:
    """Return whether a file in an archive is the case, the inputs, an AC solution, or a piece of these."""
    whole = name.parent if PIECE.fullmatch(name.name) else name
    stem = whole.name.partition(".")[0]
    if stem in ("meta", "primal", "dual"):
        return whole.parent.name == "ACOPF"
    return whole.name.startswith(FILES) or (whole != name and stem == "input")


def _holds_pglearn(archive: Path) -> bool:
    """Return whether an archive is PGLearn's, judging by its first file of either PGLearn or OPFData."""

    def decides(name: PurePath) -> bool:
        return _is_needed(name) or name.name.startswith("example_") or extension(name) in _COLUMNAR

    with archives.members(archive, decides) as members:
        return next((not name.name.startswith("example_") for name, _ in members), False)


@contextlib.contextmanager
def as_folder(path: Path) -> Iterator[Path]:
    """Give the path itself if it is a folder, or else a temporary folder unpacked from the archive.

    A path that leads into an archive picks a case or a split. If the archive has a single case, the path may
    leave out that case's folder, as in 14_ieee.tar.gz/train.
    """
    if not (archive := archives.enclosing_archive(path)):
        yield path
        return
    inner = path.relative_to(archive)
    split = inner.name if inner.name in SPLITS else ""
    case = inner.parent if split else inner
    with tempfile.TemporaryDirectory(prefix="jaxopf-") as scratch:
        root = Path(scratch, archive.name)
        try:
            _unpack(archive, root, case, split)
            folder = find(root / case)
            if not folder or not (folder / split).is_dir():
                raise InputError(f"{path}: the archive has no such case or split. Check the name.")
            yield folder / split
        except InputError as error:
            raise InputError(str(error).replace(str(root), str(archive))) from None


def _unpack(archive: Path, root: Path, case: Path, split: str) -> None:
    """Unpack the needed files of one case under `root`: those of `split`, or of all splits if it is ""."""
    unwanted = set(SPLITS) - {split} if split else set()

    def wanted(name: PurePath) -> bool:
        # A split is at most three folders up, as in train/ACOPF/dual/xaa.
        chosen = name.is_relative_to(case) and unwanted.isdisjoint(name.parent.parts[-3:])
        return chosen and (_is_needed(name) or extension(name) in _COLUMNAR)

    with archives.members(archive, wanted) as members:
        for name, stream in members:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            with open(root / name, "wb", buffering=0) as target:
                # A Parquet or Arrow file is left empty, since only its name is looked at.
                if _is_needed(name):
                    copy_to_temporary(archive, stream, target)
