"""The text of a file, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from mcmc_engine.errors import InputError

_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, what: str, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            # A pipe has no size, and read(most) would reserve that much memory for any file.
            content = b"" if size > most else file.read() if size else file.read(most + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read this {what} ({reason}). Check the path.") from None
    if max(size, len(content)) > most:
        raise InputError(
            f"{path}: this is over the limit of {most / 1e6:,g} MB for a {what}. Check the path."
        )
    return content


def decode(content: bytes, source: str) -> str:
    """UTF-8, UTF-16 or UTF-32, and failing those Windows-1252. Lines end in a line feed."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    start = content[:200]
    if encoding == "utf-8" and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _line_by_line(content) if encoding == "utf-8" else "\0"
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"{source}: this is not a text file, or it is damaged. Save it again, as UTF-8 text."
        )
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from a web page or a chat may come inside Markdown's fences.
    return _FENCE.sub("", text) if "```" in text else text


def _line_by_line(content: bytes) -> str:
    """Files that were pasted together may hold both encodings."""
    lines = []
    for line in content.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="backslashreplace"))
    return "".join(lines)
