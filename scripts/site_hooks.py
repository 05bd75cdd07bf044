"""MkDocs hooks: mathematics becomes MathML as the site is built, so a page needs no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")

    return _MATHEMATICS.sub(as_mathml, content)
