"""Every way of asking a command to stop becomes one KeyboardInterrupt, so that it can save and tidy up."""

import _thread
import os
import signal
import sys
import threading
import time
from typing import Any

# Ctrl-C, a job queue, a closed terminal, and Windows' Ctrl-Break.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_SECONDS_BETWEEN_LOOKS = 0.1

# Libraries that are interrupted while they load or compile may raise some other error in its place.
requested = threading.Event()


def stop_on_signals() -> None:
    for name in _SIGNALS:
        # One that is ignored, as under nohup, stays so.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)
    sys.unraisablehook = _repeat_lost_interrupt


def stop_when_file_appears(path: str) -> None:
    """For a program that drives this one: on Windows it has no dependable signal to send."""
    signal.signal(signal.SIGINT, _interrupt)

    def watch() -> None:
        while not os.path.exists(path):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        _interrupt_main_thread()

    threading.Thread(target=watch, daemon=True).start()


def _interrupt(*_: object) -> None:
    requested.set()
    raise KeyboardInterrupt


def _interrupt_main_thread() -> None:
    if hasattr(signal, "pthread_kill"):  # which also ends a wait
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()


def _repeat_lost_interrupt(lost: Any) -> None:
    """Python prints and then forgets an exception in a finaliser, or in a callback from the compiler."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        again = threading.Timer(_SECONDS_BETWEEN_LOOKS, _interrupt_main_thread)
        again.daemon = True
        again.start()
    elif not requested.is_set():
        sys.__unraisablehook__(lost)
