"""Read the files inside a tar or zip archive, in a single pass."""

import contextlib
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from jaxopf.data.formats.common.sources import damage_error, extension, open_decompressed
from jaxopf.errors import InputError

Members = Iterator[tuple[PurePosixPath, IO[bytes]]]
Wanted = Callable[[PurePosixPath], bool]


def is_archive(path: Path) -> bool:
    """Return whether the path is a file with the suffix of a tar or zip archive."""
    return extension(path) in (".tar", ".tgz", ".zip") and path.is_file()


def enclosing_archive(path: Path) -> Path | None:
    """Return the archive that the path names or leads into, as case.tar.gz/train does, or None."""
    return next(filter(is_archive, (path, *path.parents)), None)


@contextlib.contextmanager
def members(path: Path, wanted: Wanted) -> Iterator[Members]:
    """Open an archive, and give an iterator over (name, stream) for each file that `wanted` accepts.

    Hidden files are skipped, and the steps ".." are removed from the names.
    """
    if extension(path) == ".zip":
        try:
            with zipfile.ZipFile(path) as zipped:
                yield _zip_members(path, zipped, wanted)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise damage_error(path, error) from None
    else:
        with open_decompressed(path) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            yield _tar_members(path, archive, wanted)


def _safe_name(text: str, wanted: Wanted) -> PurePosixPath | None:
    """Return a member's name, cleaned for use as a path, or None if it is hidden or not wanted."""
    parts = " ".join(text.split()).replace("\\", "/").replace(":", "_").split("/")
    name = PurePosixPath(*(part for part in parts if part != ".."))
    # macOS packs a hidden ._ file beside each real one.
    return name if not name.name.startswith(".") and wanted(name) else None


def _zip_members(path: Path, archive: zipfile.ZipFile, wanted: Wanted) -> Members:
    """Yield the name and the open stream of each wanted file of a zip archive."""
    for member in archive.infolist():
        if not member.is_dir() and (name := _safe_name(member.filename, wanted)):
            try:
                stream = archive.open(member)
            except RuntimeError:
                raise InputError(
                    f"{path}: it has a password or an unusual compression. Unpack it, and pass the folder."
                ) from None
            with stream:
                yield name, stream


def _tar_members(path: Path, archive: tarfile.TarFile, wanted: Wanted) -> Members:
    """Yield the name and the open stream of each wanted file of a tar archive."""
    for member in archive:
        if not member.isdir() and (name := _safe_name(member.name, wanted)):
            if not (stream := member.isfile() and archive.extractfile(member)):
                raise InputError(f"{path}: {name} is a link, not a file. Unpack it, and pass the folder.")
            yield name, stream
    # tarfile mistakes a damaged header for the end of the archive, so check that only padding is left.
    # Reading to the end also makes gzip verify its checksum.
    while tail := archive.fileobj.read(2**20):  # type: ignore[union-attr]
        if tail.strip(b"\0"):
            raise tarfile.ReadError("a header is unreadable")
