"""An R formula, split into its fixed terms, offsets and random terms. Nothing here reads data.

Each factor, such as I(date^2), becomes a checked syntax tree and a placeholder name. formulaic then
sees only placeholders and operators, so it has no code to evaluate.
"""

import ast
import re
from dataclasses import dataclass, field

from mcmc_engine.errors import suggestion

MAX_TOKENS = 2000
MAX_NESTING = 12
MAX_TERMS = 1000

ELEMENTWISE = ("log", "log10", "log2", "log1p", "sqrt", "exp", "sin", "cos", "abs")
FUNCTIONS = (
    *ELEMENTWISE,
    "I",
    "scale",
    "poly",
    "bs",
    "ns",
    "C",
    "factor",
    "as.factor",
    "relevel",
    "yday",
    "offset",
)

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"""
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<symbol>\*\*|\|\||[<>=!]=|[-+*/^:(),|<>=])|(?P<other>\S))"""
)
_NODES = (
    ast.Name,
    ast.Load,
    ast.Constant,
    ast.Call,
    ast.keyword,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.cmpop,
)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)

Token = tuple[str, str]  # its kind, as _TOKEN names it, and its text


class FormulaError(Exception):
    """A fault in the formula itself; whoever catches it knows the config's line."""


@dataclass
class Factor:
    text: str
    tree: ast.expr  # whose Name and keyword nodes carry the user's own spelling


@dataclass
class RandomSpec:
    groups: tuple[str, ...]
    slope: Factor | None

    @property
    def name(self) -> str:
        group = ":".join(self.groups)
        return f"{self.slope.text}|{group}" if self.slope else group


@dataclass
class Formula:
    text: str
    algebra: str = ""  # the fixed part, with factor i written as f<i>
    factors: list[Factor] = field(default_factory=list)
    offsets: list[Factor] = field(default_factory=list)
    random: list[RandomSpec] = field(default_factory=list)


def parse_formula(text: str) -> Formula:
    if not text.strip().startswith("~"):
        raise FormulaError('a formula starts with "~" and has no left side, as in ~ 1 or ~ wind.')
    formula, pieces = Formula(text), []
    for sign, term in _terms(_tokenize(text.strip()[1:])):
        is_offset = term[0] == ("name", "offset") and len(term) > 1 and _closing(term, 1) == len(term) - 1
        is_random = (
            term[0][1] == "(" and _closing(term, 0) == len(term) - 1 and _split(term[1:-1], "|", "||")[1:]
        )
        if (is_offset or is_random) and sign == "-":
            raise FormulaError('an offset or a random term cannot be subtracted. Join it with "+".')
        if is_offset:
            formula.offsets.append(_factor(term[2:-1]))
        elif is_random:
            formula.random += _random_terms(term[1:-1])
        else:
            pieces.append(f"{sign} {_with_placeholders(term, formula.factors)}")
    names = [spec.name for spec in formula.random]
    if len(set(names)) < len(names):
        raise FormulaError("a random term is given twice. Keep one.")
    formula.algebra = " ".join(["1", *pieces])
    return formula


def _tokenize(text: str) -> list[Token]:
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


def _closing(tokens: list[Token], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at][1] == "(") - (tokens[at][1] == ")")
        if depth == 0:
            return at
    return len(tokens)


def _split(tokens: list[Token], *separators: str) -> list[tuple[str, list[Token]]]:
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


def _terms(tokens: list[Token]) -> list[tuple[str, list[Token]]]:
    pieces = _split(tokens, "+", "-")
    terms = [(sign or "+", term) for sign, term in pieces[not pieces[0][1] :]]
    if not terms or not all(term for _, term in terms):
        raise FormulaError("a term is missing. Write it like ~ 1 or ~ wind + rain.")
    return terms


def _with_placeholders(tokens: list[Token], factors: list[Factor]) -> str:
    words: list[str] = []
    at = 0
    while at < len(tokens):
        kind, text = tokens[at]
        end = (
            _closing(tokens, at + 1)
            if kind == "name" and tokens[at + 1 : at + 2] == [("symbol", "(")]
            else at
        )
        if words[-1:] in (["^"], ["**"]) and text not in ("2", "3"):
            raise FormulaError(
                'outside I(), "^" crosses terms, as in (a + b + c)^2. Write a power inside I().'
            )
        if kind == "name":
            factor = _factor(tokens[at : end + 1])
            known = [other.text.casefold() for other in factors]
            if factor.text.casefold() not in known:
                factors.append(factor)
            words.append(f"f{[*known, factor.text.casefold()].index(factor.text.casefold())}")
        elif text in ("|", "||"):
            raise FormulaError('a random term stands alone in brackets, as in "+ (1 | site)".')
        elif text in ("^", "**") and (at == 0 or tokens[at - 1][1] != ")" or words[-1] != ")"):
            raise FormulaError('outside I(), "^" is not a power. Write a square as I(x^2).')
        elif kind == "number" and text not in (("2", "3") if words[-1:] in (["^"], ["**"]) else ("0", "1")):
            raise FormulaError(f"the number {text} is no term. Put arithmetic inside I(), as in I(x / 100).")
        elif kind == "number" or text in ("+", "-", "*", "/", ":", "(", ")", "^", "**"):
            words.append(text)
        else:
            raise FormulaError(
                f"{text} cannot stand between terms. Put arithmetic and comparisons inside I()."
            )
        at = end + 1
    _refuse_explosion(words)
    return " ".join(words)


def _refuse_explosion(words: list[str]) -> None:
    """Bound the number of terms that products expand to, before anything expands them."""
    sizes, sums = [1.0], [0.0]
    for before, word in zip(["", *words], words):
        if word == "(":
            sizes.append(1.0)
            sums.append(0.0)
        elif word == ")":
            inner = sums.pop() + sizes.pop()
            sizes[-1] *= inner
        elif word in ("+", "-"):
            sums[-1], sizes[-1] = sums[-1] + sizes[-1], 1.0
        elif word in ("*", "/"):
            sizes[-1] *= 2
        elif before in ("^", "**"):
            sizes[-1] **= int(word)
        if sizes[-1] > MAX_TERMS:
            raise FormulaError(f"its interactions make over {MAX_TERMS} terms. List those that you need.")


def _random_terms(tokens: list[Token]) -> list[RandomSpec]:
    (_, left), (bar, right), *rest = _split(tokens, "|", "||")
    if rest or len(right) % 2 == 0 or any(kind != "name" for kind, _ in right[::2]):
        raise FormulaError("a random term looks like (1 | site), (1 | site:period) or (0 + year | site).")
    if any(text not in (":", "/") for _, text in right[1::2]):
        raise FormulaError('join grouping columns with ":" or "/", or give each a random term of its own.')
    slopes: list[Factor | None] = [None]
    for sign, term in _terms(left):
        if (sign, term) in (("+", [("number", "0")]), ("-", [("number", "1")])):
            slopes = [slope for slope in slopes if slope]
        elif sign == "-" or len(_split(term, "*", ":", "/")) > 1:
            raise FormulaError("a random slope is one covariate, or one expression inside I().")
        elif term != [("number", "1")]:
            slopes.append(_factor(term))
    if not slopes:
        raise FormulaError("a random term is empty. Write it like (1 | site).")
    if len(slopes) > 1 and bar == "|":
        raise FormulaError('random effects are independent here. Say so with "||", as in (1 + year || site).')
    specs: list[RandomSpec] = []
    groups: tuple[str, ...] = ()
    for _, nested in _split(right, "/"):
        groups += tuple(text.strip("`") for _, text in nested[::2])
        specs += [RandomSpec(groups, slope) for slope in slopes]
    return specs


def _factor(tokens: list[Token]) -> Factor:
    text = "".join(", " if word == "," else word for _, word in tokens).replace("`", "")
    spellings = [word.strip("`") if kind == "name" else word[1:-1] for kind, word in tokens]
    rewritten = {"name": "n{0}", "text": "'{0}'", "symbol": "{1}", "number": "{1}"}
    source = " ".join(
        repr(min(float(word), 1e300))
        if kind == "number"
        else rewritten[kind].format(i, word.replace("^", "**"))
        for i, (kind, word) in enumerate(tokens)
    )
    try:
        tree = ast.parse(source if len(tokens) <= 200 else "", mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"{text[:80]} is not an expression that can be read. Check its operators."
        ) from None
    for node in ast.walk(tree):
        if not isinstance(node, _NODES + _OPERATORS):
            raise FormulaError(f"{text} holds more than columns, numbers and arithmetic. Simplify it.")
        if isinstance(node, ast.Name):
            node.id = spellings[int(node.id[1:])]
        elif isinstance(node, ast.keyword):
            node.arg = spellings[int(node.arg[1:])] if node.arg else "**"
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = spellings[min(int(node.value), len(spellings) - 1)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = node.func.id if isinstance(node.func, ast.Name) else text
            if name not in FUNCTIONS:
                raise FormulaError(f'a formula cannot call "{name}". {suggestion(name, FUNCTIONS)}')
            if name == "offset":
                raise FormulaError('an offset stands alone, as in "+ offset(log(area))".')
    return Factor(text, tree)
