"""With --strict-skips, as in CI, a skip that is not expected here fails the run.

A test that lacks its program or library is skipped, which would otherwise look like success.
"""

import re
from pathlib import Path

import pytest

# Not from `support`, which would import NumPy before conftest.py has set its threads.
CASES = Path(__file__).resolve().parents[2] / "shared/cases"
# Each of these tests runs on every example, and some examples have nothing for it to try.
NOT_APPLICABLE = ["there is one count a year", "the counts have neither"]
WITHOUT_SHARED = "beside this checkout"


def pytest_addoption(parser):
    parser.addoption("--strict-skips", action="store_true", help="fail on a skip that tests/skips.py lacks")


def unexpected_skips(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if not config.getoption("--strict-skips") or reporter is None:
        return []
    expected = NOT_APPLICABLE if CASES.is_dir() else [*NOT_APPLICABLE, WITHOUT_SHARED]
    reasons = {report.nodeid: report.longrepr[2] for report in reporter.stats.get("skipped", [])}
    return [f"{test}: {why}" for test, why in reasons.items() if not re.search("|".join(expected), why)]


def pytest_sessionfinish(session):
    if session.exitstatus == pytest.ExitCode.OK and unexpected_skips(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    for skip in unexpected_skips(config):
        terminalreporter.line(f"UNEXPECTED SKIP {skip}", red=True)
