"""Read files as people save them, and write files so that a failure damages nothing."""

import codecs
import errno
import locale
import os
import re
import uuid
from contextlib import suppress
from pathlib import Path

from qpg_plugin.errors import InputError, QpgError
from qpg_plugin.records.limits import MAX_FILE_BYTES

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
JOURNAL_SIGNATURE = b'{"format": "qpg-journal"'
TUNED_SIGNATURE = b"# Written by qpg tune"

_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_FORMATS = set(".csv .tsv .xlsx .xls .h5 .html .json .npy .npz .pdf .png .svg .toml".split())  # noqa: SIM905
_RESULTS = (b"{", b"<", b"%PDF", b"\x93NUMPY", b"\x89PNG", TUNED_SIGNATURE)
_COUNTS = re.compile(rb"(?i)\b(counts?|cc|rates?)\b|coinc|tomo_input")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: str | Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """A whole file, unless it is larger than `limit`."""
    try:
        if Path(path).stat().st_size <= limit:
            with open(path, "rb") as file:
                content = file.read(limit + 1)
            if len(content) <= limit:
                return content
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {reason(error)}.") from None
    raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB.")


def read_text(path: str | Path, limit: int = MAX_FILE_BYTES) -> str:
    """A text file in any usual encoding, with line ends turned into `\\n`."""
    return decode(read_bytes(path, limit), path)


def decode(content: bytes, path: str | Path) -> str:
    """Follow a byte-order mark; else UTF-16 by its zero bytes, UTF-8, or a Windows code page.

    That is this computer's own if it has one. Code pages agree on every character that
    carries meaning in these files.
    """
    head = content[:400]
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        own = locale.getencoding()
        code_page = own if own.startswith("cp") and own != "cp65001" else "cp1252"
        text = content.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def starts_with(path: str | Path, signature: bytes) -> bool:
    """Whether the file exists and begins with these bytes."""
    try:
        with open(path, "rb") as file:
            return file.read(len(signature)) == signature
    except (OSError, ValueError):
        return False


def replace_file(path: Path, content: bytes) -> None:
    """Write beside `path`, then rename: a reader sees the old file or the new one, never a part."""
    aside = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with open(aside, "xb") as file:
            file.write(content)
            file.flush()
            sync(file.fileno())
        os.replace(aside, path)
    finally:
        aside.unlink(missing_ok=True)
    if os.name == "posix":  # the rename itself must reach the disk before a journal is removed
        with suppress(OSError):  # some network shares cannot open a folder, or cannot sync it
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def sync(descriptor: int) -> None:
    """Push a file to the disk, unless its drive has no way to. A failed write still raises."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def check_output(
    path: str | Path, *sources: str | Path | None, suffix: str = "", content: bytes = b""
) -> Path:
    """Refuse a place where a result cannot go, or where it would overwrite counts.

    `suffix` is the result's format. A counts table or a calibration may be replaced only by
    `content` that begins with all of it.
    """
    path = Path(path)
    if not os.path.isdir(path.parent) or os.path.isdir(path):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
    if starts_with(path, HDF5_SIGNATURE) or starts_with(path, JOURNAL_SIGNATURE):
        raise InputError(f"{path} holds a run and is never overwritten. Choose another name.")
    if any(source and os.path.realpath(source) == os.path.realpath(path) for source in sources):
        raise InputError(f"{path} is an input of this command. Choose another name.")
    if _may_hold_counts(path) and not (content and content.startswith(read_bytes(path))):
        raise InputError(
            f"{path} may hold measurements and is never overwritten. Choose another name."
        )
    if suffix and path.suffix.lower() in _FORMATS - {suffix}:
        raise InputError(f"This result is a {suffix} file, so it cannot be named {path.name}.")
    return path


def write_output(path: str | Path, content: str | bytes, suffix: str = "") -> None:
    """Save a result that can be made again, replacing an earlier one."""
    content = content.encode("utf-8", "replace") if isinstance(content, str) else content
    try:
        replace_file(check_output(path, suffix=suffix, content=content), content)
    except OSError as error:
        raise QpgError(f"Cannot write {path}: {reason(error)}.") from None


def _may_hold_counts(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(2**16).replace(b"\0", b"")
        if head.startswith(b"PK") or (b'"conversion_a":' in head[:200] and b"{" in head[:9]):
            return True
        return not head.startswith(_RESULTS) and bool(_COUNTS.search(head))
    return False


def reason(error: Exception) -> str:
    """The cause of an error, in a few words."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.splitlines()[0].rstrip(".")[:200]
