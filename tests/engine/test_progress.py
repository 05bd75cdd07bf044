"""Phases that last are shown, with the time left where they can count, and only when asked."""

import re
import threading

import pytest

from mcmc_engine import progress
from mcmc_engine.progress import Phase, counted, reporting


@pytest.fixture
def lines(monkeypatch):
    """What was said. Its `wait` returns once there is another line."""

    class Lines(list):
        arrived = threading.Semaphore(0)

        def wait(self):
            while self.arrived.acquire(blocking=False):
                pass
            assert self.arrived.acquire(timeout=30)

    said = Lines()
    monkeypatch.setattr(progress, "FIRST_SILENCE", 0.01)
    monkeypatch.setattr(progress, "say", lambda line: (said.append(line), said.arrived.release()))
    return said


def test_a_long_phase_breaks_its_silence(lines):
    with reporting(quiet=False), Phase("Searching"):
        lines.wait()
    assert re.fullmatch(r"Searching: \d+ s so far", lines[0])


def test_a_counted_phase_speaks_for_those_inside_it(lines):
    with reporting(quiet=False):
        for _ in counted("Resampling", range(2)):
            with Phase("Searching"):
                lines.wait()
    assert {line.partition(" after")[0] for line in lines} >= {"Resampling: 0%", "Resampling: 50%"}
    assert not any("Searching" in line for line in lines)


def test_the_time_left_leaves_out_the_first_step(lines, monkeypatch):
    clock = iter([0, 100, 110, 110])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    phase = Phase("Sampling", 100)
    phase.advance(10)
    phase.advance(5)
    phase.show()
    assert lines == ["Sampling: 15% after 2 min, about 3 min left"]


def test_nothing_is_shown_unasked():
    assert not Phase("Searching").is_shown
    with reporting(quiet=False), reporting(quiet=True):
        assert not Phase("Searching").is_shown
