"""YAML text as plain data, with the line of each key."""

import re
import unicodedata
import warnings
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode

from mcmc_engine.errors import InputError

MAX_CHARACTERS = 200_000
MAX_DEPTH = 12
MAX_VALUES = 50_000

_CURLY = re.compile(r"(?<=[ \[{])[“„‘]([^“”‘’\"\n\\]*)[”“’](?= *(?:[,\]}#]|$))", re.MULTILINE)
_INDENT = re.compile(r"^[ \t]+", re.MULTILINE)
_INTEGER = re.compile(r"[-+]?(0|[1-9]\d{0,30})(_\d{3})*", re.ASCII)
_FLOAT = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_CONTROL_ESCAPE = re.compile(r"\\[0abtnvfreNLP_]")
_PATH_KEY = re.compile(r"output|data\.[^.]+(\.path)?(\.\d+)?")
_BACKSLASH = (
    "between double quotes, YAML reads a backslash as the start of a special character. Write the path "
    "with forward slashes, or put it in single quotes."
)


def parse_yaml(text: str, source: str) -> tuple[Any, dict[str, int]]:
    """The document, and the line of each dotted key. Keys, and numbers such as 007, stay text."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{source}: a config may hold {MAX_CHARACTERS:,} characters. Is this a data file?")
    if text.count(",") > MAX_VALUES:  # which the parser would take seconds to find
        raise InputError(f"{source}: a config may have {MAX_VALUES:,} values. Is this a data file?")
    reader = _Reader(source)
    try:
        yaml = YAML(typ="safe", pure=True)
        yaml.max_depth = 2 * MAX_DEPTH
        with warnings.catch_warnings(action="ignore"):  # of an anchor that is defined again
            root = yaml.compose(_as_typed(text))
    except (MaxDepthExceededError, RecursionError):
        raise InputError(f"{source}: a config may have {MAX_DEPTH} levels. Simplify it.") from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", None) or "it cannot be read"
        if "double-quoted" in (getattr(error, "context", None) or "") and "escape" in problem:
            raise InputError(f"{place}: {_BACKSLASH}") from None
        raise InputError(
            f"{place}: this is not valid YAML ({problem}). Indent with spaces alone, put a space after each "
            "key's colon, and put quotes around a value that holds a colon and a space."
        ) from None
    return (None if root is None else reader.read(root, ())), reader.lines


def _as_typed(text: str) -> str:
    """Undo what editors and word processors do: tabs for indents, hard spaces and curly quotes."""
    text = _CURLY.sub(r'"\1"', unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", ""))
    return _INDENT.sub(lambda match: match[0].expandtabs(8), text).replace("\t", " ")


class _Reader:
    def __init__(self, source: str) -> None:
        self.source, self.values = source, 0
        self.lines: dict[str, int] = {}

    def error(self, node: Any, message: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {message}")

    def read(self, node: Any, path: tuple[str, ...]) -> Any:
        self.values += 1
        if len(path) > MAX_DEPTH or self.values > MAX_VALUES:
            limits = f"{MAX_DEPTH} levels and {MAX_VALUES:,} values, with aliases written out"
            raise self.error(node, f"a config may have {limits}. Simplify it.")
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        if isinstance(node, SequenceNode):
            items: list[Any] = []
            for child in node.value:
                if node.flow_style and items and _is_cut(items[-1]) and isinstance(child, ScalarNode):
                    items[-1] += f", {child.value}"
                else:
                    items.append(self.read(child, (*path, str(len(items)))))
            return items
        if node.style == '"' and _PATH_KEY.fullmatch(".".join(path)) and _has_control_escape(node):
            raise self.error(node, _BACKSLASH)
        return node.value if node.style else _scalar(node.value)

    def _mapping(self, node: Any, path: tuple[str, ...]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        last = ""
        for key, child in node.value:
            if not isinstance(key, ScalarNode):
                raise self.error(key, "a key must be a plain name. Check the brackets.")
            if node.flow_style and _is_cut(found.get(last)) and child.value == "":
                found[last] += f", {key.value}"
                continue
            if (
                node.flow_style
                and child.value == ""
                and key.value.isdigit()
                and isinstance(found.get(last), int)
            ):
                raise self.error(
                    key, f"write {found[last]},{key.value} without a comma, or with a decimal point."
                )
            if key.value in found:
                raise self.error(key, f'"{key.value}" is given twice. Keep one.')
            last = key.value
            self.lines[".".join((*path, last))] = key.start_mark.line + 1
            found[last] = self.read(child, (*path, last))
        merged = found.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.error(node, '"<<" takes the alias of a mapping. Write the keys out instead.')
            found = defaults | found
        return found


def _has_control_escape(node: Any) -> bool:
    r"""The quoted path "data\new.csv" is valid YAML, but holds a line break."""
    written = node.start_mark.buffer[node.start_mark.pointer : node.end_mark.pointer]
    return bool(_CONTROL_ESCAPE.search(written.replace("\\\\", "")))


def _is_cut(value: Any) -> bool:
    """Inside [...] and {...}, YAML cuts normal(0, 1) at its comma."""
    return isinstance(value, str) and value.count("(") > value.count(")")


def _scalar(text: str) -> Any:
    if text in ("", "~", "null"):
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else text
