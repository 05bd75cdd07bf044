# The package on each system: installed, every model fitted, a run killed and resumed, and the R package
# checked. The whole test suite runs on Linux, in .ci/run.
name: platforms

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  use:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: windows-latest, python: "3.12"}
          - {os: macos-latest, python: "3.13"}
          - {os: macos-15-intel, python: "3.12"}
          - {os: ubuntu-24.04-arm, python: "3.12"}
          - {os: ubuntu-latest, python: "3.11"}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: astral-sh/setup-uv@v6
        with:
          python-version: ${{ matrix.python }}
      - run: uv sync
      - run: uv run python scripts/try_platform.py
      - run: uv run pytest tests/cli tests/promises
      - uses: r-lib/actions/setup-r@v2
        with:
          use-public-rspm: true
      - uses: r-lib/actions/setup-r-dependencies@v2
        with:
          working-directory: r
      # Not through `uv run`, under which Windows would take WSL's bash for Git's.
      - run: PATH="$PWD/.venv/bin:$PWD/.venv/Scripts:$PATH" scripts/check_r.sh

  everything:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: bash .ci/run
