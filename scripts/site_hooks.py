"""MkDocs hooks: mathematics becomes MathML as the site is built, so a page needs no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# GitHub needs a bar in a table's code to be escaped, and Python-Markdown would show the backslash.
_TABLE_CELL = re.compile(r"<td>.*?</td>", re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")

    content = _TABLE_CELL.sub(lambda cell: cell[0].replace(r"\|", "|"), content)
    return _MATHEMATICS.sub(as_mathml, content)
