"""Runs the `sh` blocks of each page of the manual, in order, in an empty folder."""

import os
import re
import shlex
import subprocess

import pytest
from support import COMMAND, ROOT, environment


def commands(page):
    return "".join(
        re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )


PAGES = [page for page in sorted((ROOT / "docs").rglob("*.md")) if commands(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_run(page, tmp_path):
    script = f'mcmc-engine() {{ {shlex.join(COMMAND)} "$@"; }}\n{commands(page)}'
    variables = environment(PATH=os.pathsep.join([os.path.dirname(COMMAND[0]), os.environ["PATH"]]))
    result = subprocess.run(
        ["bash", "-e", "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
