"""Putting a finished file in another's place, and what to do when a file cannot be written."""

import errno
import os
import sys
import time
from pathlib import Path

# Windows replaces no file that is open, and virus scanners and sync clients open each new one briefly.
_SECONDS_TO_WAIT = 2.0 if sys.platform == "win32" else 0.0
_SECONDS_BETWEEN_TRIES = 0.05


def replace_file(whole: Path, target: Path) -> None:
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while True:
        try:
            whole.replace(target)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_SECONDS_BETWEEN_TRIES)


def cannot_write(path: Path, what: str, error: OSError) -> str:
    reason = os.strerror(error.errno) if error.errno else error
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        cure = "Free some space, or choose another folder."
    elif isinstance(error, PermissionError) and os.path.exists(path):
        cure = "If another program has it open, close it there. Otherwise choose another name or folder."
    elif error.errno == errno.EINVAL and sys.platform == "win32":
        cure = 'Choose a name without any of < > : " | ? *.'
    else:
        cure = "Choose a name and a folder that you may write to."
    return f"{path}: cannot write {what} ({reason}). {cure}"
