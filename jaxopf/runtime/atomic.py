"""Atomic writes: a file appears under its name complete, or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from jaxopf.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Return the argument as a Path, with ~ expanded. Raise InputError if it is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a file's path, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def cannot_write(path: Path, error: OSError) -> InputError:
    """Return the InputError that reports an OSError from writing to this path."""
    cause = error.strerror or error
    return InputError(f"{path}: cannot be written ({cause}). Choose a place with room, where you may write.")


def _already_exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another name, or pass --overwrite (overwrite=True).")


def check_target(path: PathLike, overwrite: bool) -> Path:
    """Return the path, after checking that a file may be written there.

    Call it before any long work, so that a bad path is reported before the time is spent.
    """
    path = as_path(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a folder or a device. Name a file.")
    if os.path.lexists(path) and not overwrite:
        raise _already_exists(path)
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: {folder} is not a folder that can be written. Choose another place.")
    return path


@contextlib.contextmanager
def atomic_path(path: PathLike, overwrite: bool, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path to write to. Afterwards, flush that file to disk and move it to `path`.

    Missing folders are created. If the block raises, the temporary file is removed and `path` is untouched.
    `scratch` is the folder for the temporary file, by default that of `path`. It must be on the same file
    system.
    """
    path = check_target(path, overwrite)
    temporary = (scratch or path.parent) / f".{path.name[:40]}.{secrets.token_hex(4)}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if overwrite or not _link(temporary, path):
            os.replace(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _link(temporary: Path, path: Path) -> bool:
    """Give the temporary file its final name by a hard link. Return False if the file system has no links.

    Unlike a rename, a link fails if another process has created that name in the meantime.
    """
    try:
        os.link(temporary, path)
    except OSError:
        if os.path.lexists(path):
            raise _already_exists(path) from None
        return False
    return True
