"""Lets a script keep its own table in a page of the manual."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def rounded(value: float, digits: int = 2) -> str:
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:g}"


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print the text and, if asked, put it between the page's <!-- name --> and <!-- end -->."""
    print(text, end="\n\n", flush=True)
    if write:
        pattern = rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)"
        content = (DOCS / page).read_text(encoding="utf-8")
        content, found = re.subn(
            pattern, lambda match: f"{match[1]}{text}\n{match[2]}", content, flags=re.DOTALL
        )
        if found != 1:
            raise SystemExit(f"{page} has no place marked <!-- {name} -->")
        (DOCS / page).write_text(content, encoding="utf-8")
