"""Runs the `sh` blocks of each page of the manual in an empty folder, and checks what it shows."""

import os
import re
import shlex
import subprocess

import pytest
from support import COMMAND, ROOT, environment

import mcmc_engine
from mcmc_engine.models.registry import built_in_names


def blocks(page, language):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    return "".join(blocks(page, "sh"))


def rows_shown(page):
    """The names of the rows in the summaries that a page shows."""
    names = set()
    for block in blocks(page, "text"):
        header, *rows = block.partition("\n\n")[0].splitlines()
        columns = header.split()
        if columns[:2] == ["mean", "sd"]:
            names.update(row.rsplit(maxsplit=len(columns))[0] for row in rows)
    return names


def rows_fitted(folder):
    return {row for path in folder.rglob("*.h5") for row in mcmc_engine.open_trace(path).summary().index}


PAGES = [page for page in sorted((ROOT / "docs").rglob("*.md")) if commands(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_run(page, tmp_path):
    script = f'mcmc-engine() {{ {shlex.join(COMMAND)} "$@"; }}\n{commands(page)}'
    variables = environment(PATH=os.pathsep.join([os.path.dirname(COMMAND[0]), os.environ["PATH"]]))
    result = subprocess.run(
        ["bash", "-e", "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    if shown := rows_shown(page):
        assert shown - rows_fitted(tmp_path) == set(), "run scripts/draw_examples.py, or mend the page"


@pytest.mark.parametrize("name", [*built_in_names(), "life-cycles"])
def test_each_model_has_an_example_with_its_output_and_a_picture(name):
    page = ROOT / "docs" / "models" / f"{name}.md"
    assert "mcmc-engine run" in commands(page)
    assert rows_shown(page)
    assert "](../images/" in page.read_text(encoding="utf-8")


def test_the_configs_shown_are_those_shipped(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from draw_examples import CONFIGS, EXAMPLES, config_text

    for example in EXAMPLES.values():
        if example.page:
            shown = blocks(ROOT / "docs" / example.page, "yaml")
            assert config_text(CONFIGS / example.config) + "\n" in shown, "run scripts/draw_examples.py"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
