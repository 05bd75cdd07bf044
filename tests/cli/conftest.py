import json

import pytest
from support import EXAMPLES

import mcmc_engine
from mcmc_engine.cli import execute


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """No test may change its file."""
    path = tmp_path_factory.mktemp("run") / "birds.h5"
    return mcmc_engine.run(EXAMPLES / "nmixture/config.yaml", path, threads=1, quiet=True)


@pytest.fixture
def ask(capsys):
    """A command's answer under --json, which must be all of its stdout, and strictly JSON."""

    def ask(*words, status=0):
        assert execute([*map(str, words), "--json"]) == status
        printed = capsys.readouterr().out
        assert printed.isascii()
        return json.loads(printed, parse_constant=pytest.fail)

    return ask
