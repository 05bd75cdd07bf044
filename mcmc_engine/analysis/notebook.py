"""Results as HTML for a notebook. Labels and findings hold the user's text, so all is escaped."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from mcmc_engine.analysis.outputs import readable

_MOST_ROWS = 60
_FORMATS = {"ess_bulk": "{:,.0f}".format, "ess_tail": "{:,.0f}".format, "r_hat": "{:.3f}".format}


def block(*pieces: str) -> str:
    """The classes keep Jupyter from reading a label's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def paragraph(text: str, strong: bool = False) -> str:
    return f"<p><strong>{escape(text)}</strong></p>" if strong else f"<p>{escape(text)}</p>"


def findings(**by_level: Iterable[str]) -> str:
    items = [
        f"<li><strong>{level.capitalize()}:</strong> {escape(text)}</li>"
        for level, texts in by_level.items()
        for text in texts
    ]
    return f"<ul>{''.join(items)}</ul>" if items else ""


def estimates(summary: pd.DataFrame) -> str:
    return summary.to_html(formatters=_FORMATS, float_format=readable, na_rep="–", max_rows=_MOST_ROWS)


def scores(table: pd.DataFrame) -> str:
    return table.to_html(float_format="{:.1f}".format, na_rep="–", index_names=False)
