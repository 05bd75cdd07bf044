import subprocess
import sys

import pytest
from support import ROOT, environment


@pytest.mark.skipif(sys.platform == "win32", reason="the script forks")
def test_a_few_rounds_of_the_kill_script():
    words = [sys.executable, ROOT / "scripts/kill_runs.py", "nmixture", "--runs", "4"]
    result = subprocess.run(words, env=environment(), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert all(phase in result.stdout for phase in ("warm-up", "sampling", "extension"))
