"""Tell a file's format and encoding from its content, since names often mislead."""

import codecs
import gzip
import zlib
from collections.abc import Collection
from pathlib import Path

from rcps_ops.io.tables.delimited import read_delimited
from rcps_ops.io.tables.table import Table, TableError
from rcps_ops.io.tables.typed_formats import is_json, read_json, read_npz, read_parquet
from rcps_ops.io.tables.workbook import read_workbook

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_table(path: Path, expected: Collection[str] = ()) -> Table:
    """Read a whole file. `expected` column names tell its header from any title above it."""
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise TableError(f"cannot read {path}: {reason}") from None
    if content.startswith(b"PAR1"):
        return read_parquet(path, content)
    if content.startswith(b"PK\x03\x04"):
        if b"xl/workbook.xml" in content:  # A zip archive stores its members' names as they are.
            return read_workbook(path, content, expected)
        return read_npz(path, content, expected)
    notes: list[str] = []
    text = _decode(path, content, notes).lstrip("\ufeff").rstrip("\x1a")
    del content  # A large file is not held twice.
    if not text or text.isspace():
        raise TableError(f"{path} is empty")
    if is_json(text):
        return read_json(path, text, expected, notes)
    return read_delimited(path, text, expected, notes)


def _declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of digits and Latin letters is zero.
    even = content[:2000:2].count(0)
    odd = content[1:2000:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(content[:2000]) / 10):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(content: bytes, notes: list[str]) -> str:
    """Text in Windows-1252, or in UTF-8 with a few bytes of that among it."""
    # Bytes that Windows-1252 lacks keep their own value, so no two names become one.
    page = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
    text = content.decode(errors="surrogateescape")
    valid_bytes = len(text.encode(errors="ignore"))
    valid_beyond_ascii = valid_bytes - len(text.encode("ascii", "ignore"))
    invalid_bytes = len(content) - valid_bytes
    if valid_beyond_ascii > 4 * invalid_bytes:
        notes.append("a few bytes are not UTF-8, and are read as Windows-1252")
        return text.translate({0xDC00 + byte: page[byte] for byte in range(128, 256)})
    notes.append("the text is not UTF-8, and is read as Windows-1252")
    return content.decode("latin-1").translate(page)


def _decode(path: Path, content: bytes, notes: list[str]) -> str:
    declared = _declared_encoding(content)
    try:
        text: str | None = content.decode(declared or "utf-8")
    except UnicodeDecodeError:
        text = None
    if text is None and declared is None:
        text = _decode_legacy(content, notes)
    if text is None or "\0" in text[:20]:
        raise TableError(
            f"{path}: this is damaged, or is not CSV, TSV, JSON Lines, Parquet, .xlsx or .npz. "
            "Save it as CSV in UTF-8"
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"{path}, line {line}: a zero byte is not text. Save it as CSV in UTF-8")
    return text
