"""Read a file's bytes or text, within a size limit and in any usual encoding."""

import codecs
import json
from pathlib import Path
from typing import Any

from jaxopf.errors import InputError, brief

MAX_BYTES = 256 * 2**20
# A file with more than one NUL in this many characters is taken to be binary.
_CHARACTERS_PER_NUL = 500
# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path) -> bytes:
    """Return the content of a file. Raise an InputError if it is unreadable, empty or over `MAX_BYTES`."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path}: the file is over the limit of {MAX_BYTES >> 20} MiB. Pass a smaller one."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path and rights.") from None
    if not data:
        raise InputError(f"{path}: the file is empty. Save it again.")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, with every line ending turned into a line feed.

    Without `encoding`, it is guessed. A wrong guess of a legacy code page garbles only letters outside ASCII,
    which no number or keyword contains. A byte-order mark overrules `encoding`.
    """
    data = read_bytes(path)
    if encoding is None or data.startswith(tuple(mark for mark, _ in _BYTE_ORDER_MARKS)):
        text = data.decode(detect_encoding(data), errors="replace")
    else:
        text = _decode(path, data, encoding)
    # Some programs pad a file with NULs, or end it with the Ctrl-Z of DOS.
    text = text.rstrip("\0\x1a")
    if text.count("\0") > len(text) / _CHARACTERS_PER_NUL:
        raise InputError(f"{path}: the file is binary, not text. Unpack it, or correct its extension.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> Any:
    """Return the content of a JSON file. If that is one string, as after encoding twice, decode it again."""
    text = read_text(path)
    try:
        content = json.loads(text)
        return json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg})"
        raise InputError(f"{path}: {cause}. Correct it, or save it again.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON nests too deeply, or a number is too long. Correct it.") from None


def _decode(path: Path, data: bytes, encoding: str) -> str:
    """Decode strictly in the encoding that the user named, and report the line where that fails."""
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise InputError(
            f"{path}, line {line}: the text is not in {encoding}. Name the encoding that it was saved in."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"There is no text encoding {brief(encoding)}. Use a name such as cp1251, gbk or shift_jis."
        ) from None


def detect_encoding(data: bytes) -> str:
    """Return the Unicode encoding that the bytes appear to be in, or else Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in that every second byte of ASCII text is zero.
    head = data[:1000]
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
