"""An R formula, split into its fixed terms, offsets and random terms. Nothing here reads data.

Each factor, such as I(date^2), becomes a checked syntax tree and a placeholder name. formulaic then
sees only placeholders and operators, so it has no code to evaluate.
"""

from dataclasses import dataclass, field, replace

from mcmc_engine.inputs.factors import STRUCTURES, Factor, parse_factor
from mcmc_engine.inputs.formula_tokens import FormulaError, Token, closing_bracket, split_at, tokenize

MAX_TERMS = 1000

_EXAMPLES = {"s": "s(x) or s(x, k = 20)", "gp": "gp(x, y)", "latent": "latent(site, rank = 2)"}


@dataclass
class RandomSpec:
    groups: tuple[str, ...]
    slope: Factor | None
    place: tuple[int, int] = (0, 0)  # in written order: of its brackets, and of its grouping if they nest
    is_correlated: bool = False  # with the others of its place

    @property
    def name(self) -> str:
        group = ":".join(self.groups)
        return f"{self.slope.text}|{group}" if self.slope else group


@dataclass
class StructureSpec:
    """A term such as rw1(year), s(x, k = 20) or gp(x, y, by = species)."""

    function: str
    arguments: list[Factor]
    by: Factor | None
    settings: dict[str, float]
    place: tuple[int, int]

    @property
    def name(self) -> str:
        inside = [argument.text for argument in self.arguments]
        if self.by:
            inside.append(f"by = {self.by.text}")
        return f"{self.function}({', '.join(inside)})"

    @property
    def factors(self) -> list[Factor]:
        """All that it evaluates on each row. The argument of latent() only groups them."""
        if self.function == "latent":
            return []
        return [*self.arguments, self.by] if self.by else self.arguments


@dataclass
class Formula:
    text: str
    algebra: str = ""  # the fixed part, with factor i written as f<i>
    factors: list[Factor] = field(default_factory=list)
    offsets: list[Factor] = field(default_factory=list)
    random: list[RandomSpec] = field(default_factory=list)
    structures: list[StructureSpec] = field(default_factory=list)

    def without_random(self) -> "Formula":
        """A smooth stays, being the effect of a covariate."""
        return replace(self, random=[], structures=[s for s in self.structures if s.function == "s"])


def parse_formula(text: str) -> Formula:
    if not text.strip().startswith("~"):
        raise FormulaError('a formula starts with "~" and has no left side, as in ~ 1 or ~ wind.')
    formula, pieces = Formula(text), []
    for place, (sign, term) in enumerate(_terms(tokenize(text.strip()[1:]))):
        is_call = term[1:2] == [("symbol", "(")] and closing_bracket(term, 1) == len(term) - 1
        is_offset, is_structure = is_call and term[0][1] == "offset", is_call and term[0][1] in STRUCTURES
        is_random = (
            term[0][1] == "("
            and closing_bracket(term, 0) == len(term) - 1
            and split_at(term[1:-1], "|", "||")[1:]
        )
        if (is_offset or is_random or is_structure) and sign == "-":
            raise FormulaError('an offset or a random term cannot be subtracted. Join it with "+".')
        if is_offset:
            formula.offsets.append(parse_factor(term[2:-1]))
        elif is_random:
            formula.random += _random_terms(term[1:-1], place)
        elif is_structure:
            formula.structures.append(spec := _structure(term[0][1], term[2:-1], place))
            if spec.function == "s":
                straight_part = (_placeholder(factor, formula.factors) for factor in spec.factors)
                pieces.append(f"+ {' : '.join(straight_part)}")
        else:
            pieces.append(f"{sign} {_with_placeholders(term, formula.factors)}")
    names = [spec.name for spec in formula.random] + [spec.name for spec in formula.structures]
    if len(set(names)) < len(names):
        raise FormulaError("a random term is given twice. Keep one.")
    formula.algebra = " ".join(["1", *pieces])
    return formula


def _terms(tokens: list[Token]) -> list[tuple[str, list[Token]]]:
    pieces = split_at(tokens, "+", "-")
    terms = [(sign or "+", term) for sign, term in pieces[not pieces[0][1] :]]
    if not terms or not all(term for _, term in terms):
        raise FormulaError("a term is missing. Write it like ~ 1 or ~ wind + rain.")
    return terms


def _placeholder(factor: Factor, factors: list[Factor]) -> str:
    """Its name in the algebra. A new one joins the factors."""
    known = [other.text.casefold() for other in factors]
    if factor.text.casefold() not in known:
        factors.append(factor)
    return f"f{[*known, factor.text.casefold()].index(factor.text.casefold())}"


def _with_placeholders(tokens: list[Token], factors: list[Factor]) -> str:
    words: list[str] = []
    at = 0
    while at < len(tokens):
        kind, text = tokens[at]
        end = (
            closing_bracket(tokens, at + 1)
            if kind == "name" and tokens[at + 1 : at + 2] == [("symbol", "(")]
            else at
        )
        if words[-1:] in (["^"], ["**"]) and text not in ("2", "3"):
            raise FormulaError(
                'outside I(), "^" crosses terms, as in (a + b + c)^2. Write a power inside I().'
            )
        if kind == "name":
            words.append(_placeholder(parse_factor(tokens[at : end + 1]), factors))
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


def _random_terms(tokens: list[Token], place: int) -> list[RandomSpec]:
    (_, left), (bar, right), *rest = split_at(tokens, "|", "||")
    if rest or len(right) % 2 == 0 or any(kind != "name" for kind, _ in right[::2]):
        raise FormulaError("a random term looks like (1 | site), (1 | site:period) or (0 + year | site).")
    if any(text not in (":", "/") for _, text in right[1::2]):
        raise FormulaError('join grouping columns with ":" or "/", or give each a random term of its own.')
    slopes: list[Factor | None] = [None]
    for sign, term in _terms(left):
        if (sign, term) in (("+", [("number", "0")]), ("-", [("number", "1")])):
            slopes = [slope for slope in slopes if slope]
        elif sign == "-" or len(split_at(term, "*", ":", "/")) > 1:
            raise FormulaError("a random slope is one covariate, or one expression inside I().")
        elif term != [("number", "1")]:
            slopes.append(parse_factor(term))
    if not slopes:
        raise FormulaError("a random term is empty. Write it like (1 | site).")
    specs: list[RandomSpec] = []
    groups: tuple[str, ...] = ()
    for depth, (_, nested) in enumerate(split_at(right, "/")):
        groups += tuple(text.strip("`") for _, text in nested[::2])
        specs += [RandomSpec(groups, slope, (place, depth), bar == "|") for slope in slopes]
    return specs


def _structure(function: str, tokens: list[Token], place: int) -> StructureSpec:
    most, keys = STRUCTURES[function]
    spec, given = StructureSpec(function, [], None, {}, (place, 0)), set()
    parts = [part for _, part in split_at(tokens, ",")]
    for part in filter(None, parts):
        if part[1:2] != [("symbol", "=")]:
            spec.arguments.append(parse_factor(part))
            continue
        key, value = part[0][1], part[2:]
        if key not in keys:
            raise FormulaError(f'{function}() has no setting "{key}". It takes {" and ".join(keys)}.')
        if key in given:
            raise FormulaError(f"{function}() is given {key} twice. Keep one.")
        given.add(key)
        if key == "by":
            spec.by = parse_factor(value)
        elif [kind for kind, _ in value] == ["number"]:
            spec.settings[key] = float(value[0][1])
        else:
            raise FormulaError(f"in {function}(), {key} is a plain number above 0. Correct it.")
    if not all(parts) or not 1 <= len(spec.arguments) <= most:
        example = _EXAMPLES.get(function, f"{function}(year)")
        raise FormulaError(f"{function}() is written as in {example}. Correct it.")
    return spec
