"""The words and symbols of a formula, and its brackets."""

import re

MAX_TOKENS = 2000
MAX_NESTING = 12

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|\|\||[<>=!]=|[-+*/^:(),|<>=])|(?P<other>\S))"""
)
Token = tuple[str, str]  # its kind, as _TOKEN names it, and its text


class FormulaError(Exception):
    """A fault in the formula itself; whoever catches it knows the config's line."""


def tokenize(text: str) -> list[Token]:
    tokens, depth = [], 0
    for match in _TOKEN.finditer(text.rstrip()):
        kind = match.lastgroup or ""
        if kind == "other":
            raise FormulaError(
                f'"{match[kind]}" has no meaning here. Put `backticks` around an unusual column name.'
            )
        tokens.append((kind, match[kind]))
        depth += (match[kind] == "(") - (match[kind] == ")")
        if depth > MAX_NESTING or len(tokens) > MAX_TOKENS:
            raise FormulaError(
                f"a formula may have {MAX_TOKENS} parts and {MAX_NESTING} levels of brackets. Simplify it."
            )
        if depth < 0:
            break
    if depth:
        raise FormulaError("its brackets do not pair up. Add or remove one.")
    return tokens


def closing_bracket(tokens: list[Token], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at][1] == "(") - (tokens[at][1] == ")")
        if depth == 0:
            return at
    return len(tokens)


def split_at(tokens: list[Token], *separators: str) -> list[tuple[str, list[Token]]]:
    """The stretches between separators outside all brackets, each with the separator before it."""
    pieces: list[tuple[str, list[Token]]] = [("", [])]
    depth = 0
    for token in tokens:
        depth += (token[1] == "(") - (token[1] == ")")
        if depth == 0 and token[1] in separators:
            pieces.append((token[1], []))
        else:
            pieces[-1][1].append(token)
    return pieces
