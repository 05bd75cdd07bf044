"""What a page is made of. The template escapes all text, and pictures are images, so no label can run."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure

Size = Literal["wide", "half", "third"]

_INCHES = {"wide": (8.6, 3.7), "half": (4.3, 3.1), "third": (3.1, 2.0)}
# Text stays text, so that the browser's own fonts show any alphabet.
_SETTINGS: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
    "font.size": 9,
    "font.sans-serif": ["Helvetica Neue", "Arial", "Liberation Sans", "DejaVu Sans"],
}


@dataclass
class Text:
    kind: ClassVar = "text"
    text: str

    @property
    def is_empty(self) -> bool:
        return not self.text


@dataclass
class TextTable:
    """A table whose first `labels` columns are words, and the rest numbers."""

    kind: ClassVar = "table"
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    note: str = ""
    folded: bool = False

    @property
    def is_empty(self) -> bool:
        return not self.rows


@dataclass
class Gallery:
    kind: ClassVar = "gallery"
    size: Size
    caption: str = ""
    images: list[tuple[str, str]] = field(default_factory=list)  # a description, and a data address

    @property
    def is_empty(self) -> bool:
        return not self.images

    def add(
        self, description: str, plot: Callable[..., Any], *arguments: Any, height: float = 0, **keywords: Any
    ) -> "Gallery":
        """plot takes the arguments, and `ax`."""
        width, usual_height = _INCHES[self.size]
        image = io.BytesIO()
        with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
            figure = Figure((width, height or usual_height), layout="constrained")
            ax = plot(*arguments, ax=figure.add_subplot(), **keywords)
            if self.size == "third":
                title = ax.get_title("left")
                ax.set_title(
                    title,
                    loc="left",
                    fontweight="bold",
                    fontsize=min(9, 370 / max(len(title), 1)),
                    color=ax.xaxis.label.get_color(),
                )
            figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
        self.images.append(
            (description, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())
        )
        return self


Block = Text | TextTable | Gallery


@dataclass
class Section:
    title: str
    blocks: list[Block]


def sections_of(contents: Mapping[str, Sequence[Block]]) -> list[Section]:
    """From blocks by title, leaving out whatever is empty."""
    filled = {title: [block for block in blocks if not block.is_empty] for title, blocks in contents.items()}
    return [Section(title, blocks) for title, blocks in filled.items() if blocks]


@dataclass
class KeyFigure:
    name: str
    value: str
    detail: str
