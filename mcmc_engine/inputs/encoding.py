"""The text of a file, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.table import Table

_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_OTHER_ENCODINGS = ("windows-1250", "iso-8859-2", "windows-1251", "mac-roman", "shift-jis")
_FOREIGN = re.compile(r"[^\0-\x7f]|\\x[89][0-9a-f]")
# Western and Central European encodings agree on these, and other alphabets use them only in whole words.
_SAFE = re.compile(
    r"(?<![^\0-\x7f])[áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ°µ’‘“”–](?![^\0-\x7f])|(?<=[äöü])ß|[äöü](?=ß)"
)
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


def decode(content: bytes, source: str, declared: str | None = None) -> str:
    """As declared; else UTF-8, UTF-16 or UTF-32, and failing those Windows-1252. Lines end in a line feed."""
    if declared is not None:
        try:
            content = content.decode(declared).encode()
        except (LookupError, ValueError) as error:
            raise InputError(
                f'{source}: this cannot be read with the encoding "{declared}" ({error}). Name another, such '
                "as utf-8, windows-1250 or shift-jis."
            ) from None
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


def query_guessed_text(table: Table, content: bytes) -> None:
    """A warning for each column whose letters would differ in another encoding than Windows-1252."""
    if content.isascii() or b"\0" in content[:200]:
        return
    try:
        content.decode("utf-8")
        return
    except UnicodeDecodeError:
        table.notes.append("not Unicode, so read as Windows-1252")
    for name, labels in table.columns.items():
        texts = [text for text in (name, *labels.levels) if _FOREIGN.search(_SAFE.sub("", text))]
        written = {text: text.encode("cp1252", "ignore") for text in texts[:20]}
        texts = [text for text, own in written.items() if own in content or "\\x" in text]
        if not texts:
            continue
        readings = {other: written[texts[0]].decode(other, "replace") for other in _OTHER_ENCODINGS}
        readings = {"windows-1252": texts[0]} | readings
        likeliest = sorted(readings, key=lambda other: _oddness(readings[other]))[:4]
        choices = ", or ".join(f'"encoding: {other}" for {readings[other]}' for other in likeliest)
        table.if_used[name] = Finding(
            "encoding_guessed",
            f'{table.source}, column "{name}": the file is not Unicode, and "{texts[0]}" is a guess. Save it '
            f"as UTF-8, or add to this table's entry in the config {choices}.",
        )


def _oddness(text: str) -> int:
    return sum(not letter.isascii() and not (letter.isalpha() and letter < "\uff00") for letter in text)
