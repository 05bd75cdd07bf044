"""With --strict-advice, as in CI, a message that proposes a key, a flag or a formula fails the run unless a
test has followed it to a fit. Those tests are in tests/inputs and tests/faults.

The messages are found in the source and matched with those that the tests met, so neither rewording one nor
moving it needs a change here. Each test's report carries what it followed, which holds under xdist too.
"""

import ast
import re
from pathlib import Path
from typing import NamedTuple

import pytest

SOURCE = Path(__file__).resolve().parents[1] / "mcmc_engine"

_KEY = r"""\b(?:options|priors|formulas|sampling)\.\w|["{][a-z_]+: |\b(?-i:[a-z]+(?:_[a-z]+)+)\b"""
_FLAG = r"(?<![\w-])--[a-z]"
_FORMULA = r"~ |\([01] [+|]|\w\([\w{]"
_VERB = "add|set|use|give|write|try|raise|lower|name|fit|choose|list|declare|make|put|leave|run|say|correct"
# An order begins a sentence or a clause. It, or an example, names its key before that sentence ends.
_ORDER = rf"(?:^|[.,:;] |}}|\b(?:or|and|otherwise|so) ) ?(?:{_VERB}) "
_LEAD = rf"{_ORDER}|\b(?:as in|like|such as) |\bwith (?=--|options\.\w+: )"
_VALUE = r'\b(?:use|choose) "\w+"|, write \w*\{\}'  # of a key or a formula that the message is about
_PROPOSAL = re.compile(rf"(?:{_LEAD})(?:(?!\. ).)*?(?:{_KEY}|{_FLAG}|{_FORMULA})|{_VALUE}", re.IGNORECASE)
_FEWEST_WORDS = 4  # shorter texts are labels, or parts of a message that stands elsewhere

_followed, _fitted = [], []


class Proposal(NamedTuple):
    place: str
    text: str  # with {} for whatever is filled in

    def is_in(self, message):
        return re.search(".*".join(map(re.escape, re.split(r"[{}]+", self.text))), message, re.DOTALL)


def follows(message):
    """Say that the running test takes this message's advice. It counts once a fit has come."""
    _followed.append(str(message))


def got_a_fit():
    _fitted.extend(_followed)
    _followed.clear()


def proposals(folder=SOURCE):
    return [
        Proposal(f"{path.relative_to(folder.parent)}:{line}", text)
        for path in sorted(folder.rglob("*.py"))
        for line, text in _texts(ast.parse(path.read_text(encoding="utf-8")))
        if len(text.split()) >= _FEWEST_WORDS and _PROPOSAL.search(text)
    ]


def _texts(node):
    """Each string with its line, but for docstrings and the help of options."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.keyword) and node.arg in ("help", "description"):
        return
    if isinstance(node, ast.JoinedStr):
        yield node.lineno, "".join(x.value if isinstance(x, ast.Constant) else "{}" for x in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from _texts(child)


def unfollowed(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if not config.getoption("--strict-advice") or reporter is None or hasattr(config, "workerinput"):
        return []
    reports = reporter.stats.get("passed", [])
    met = {text for report in reports for key, text in report.user_properties if key == "followed"}
    return [each for each in proposals(config.rootpath / SOURCE.name) if not any(map(each.is_in, met))]


def pytest_addoption(parser):
    parser.addoption("--strict-advice", action="store_true", help="fail on advice that no test follows")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    _followed.clear()
    _fitted.clear()
    result = yield
    item.user_properties += [("followed", message) for message in _fitted]
    return result


def pytest_sessionfinish(session):
    if session.exitstatus == pytest.ExitCode.OK and unfollowed(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    for place, text in unfollowed(config):
        terminalreporter.line(f"ADVICE THAT NO TEST FOLLOWS {place}: {text}", red=True)
