"""One factor of a formula, such as I(date^2), as a syntax tree that holds nothing but known functions."""

import ast
from dataclasses import dataclass

from mcmc_engine.errors import suggestion
from mcmc_engine.inputs.formula_tokens import FormulaError, Token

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
# Each structured term's most arguments, and its settings.
STRUCTURES = {
    "rw1": (1, ("by",)),
    "rw2": (1, ("by",)),
    "ar1": (1, ("by",)),
    "s": (1, ("k", "by")),
    "gp": (3, ("nu", "by")),
    "latent": (1, ("rank",)),
}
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


@dataclass
class Factor:
    text: str
    tree: ast.expr  # whose Name and keyword nodes carry the user's own spelling


def parse_factor(tokens: list[Token]) -> Factor:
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
            if name in STRUCTURES:
                raise FormulaError(
                    f'{name}() stands alone, joined by "+". To let it vary with z, write {name}(x, by = z).'
                )
            if name not in FUNCTIONS:
                raise FormulaError(
                    f'a formula cannot call "{name}". {suggestion(name, [*FUNCTIONS, *STRUCTURES])}'
                )
            if name == "offset":
                raise FormulaError('an offset stands alone, as in "+ offset(log(area))".')
    return Factor(text, tree)
