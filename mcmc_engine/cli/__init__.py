"""The command line: every click command in this folder.

Each imports what it needs when it runs, so that --help is instant.
"""

import gc
import os
import pkgutil
import signal
import sys
import traceback
from importlib import import_module

import click

import mcmc_engine
from mcmc_engine.cli import answer, shell, stopping
from mcmc_engine.errors import InputError
from mcmc_engine.progress import reporting

# `execute` looks for the flag itself, so that even a mistake in the other arguments is answered in JSON.
_json = click.option("--json", is_flag=True, expose_value=False, help="Answer in JSON, for a program.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(mcmc_engine.__version__, prog_name="mcmc-engine")
@_json
@click.option("--stop-file", metavar="FILE", help="Stop, as at Ctrl-C, once this file exists.")
def commands(stop_file: str | None) -> None:
    """Bayesian wildlife-population models: a short YAML file in, an exact posterior out."""
    if stop_file:
        stopping.stop_when_file_appears(stop_file)


def _register(command: click.Command) -> None:
    for argument in command.params:
        if isinstance(argument, click.Argument) and argument.name in shell.PATH_ARGUMENTS:
            argument.callback = shell.expand_wildcards
    commands.add_command(_json(command))


for _module in pkgutil.iter_modules(__path__):
    for _member in vars(import_module(f"{__name__}.{_module.name}")).values():
        if isinstance(_member, click.Command) and _member.name not in commands.commands:
            _register(_member)


def execute(arguments: list[str]) -> int:
    """Run a command, and return its exit status: 0 done, 2 bad input, 130 interrupted."""
    if "--json" not in arguments:
        return _execute(arguments)
    with answer.as_json():
        try:
            status = _execute(arguments)
        except Exception as error:
            traceback.print_exc()
            answer.record_findings("error", [f"{type(error).__name__}: {error}"], "internal_error")
            status = 1
        answer.record_exit(status)
    return status


def _execute(arguments: list[str]) -> int:
    try:
        with reporting(quiet=False):
            return commands.main(arguments, "mcmc-engine", standalone_mode=False) or 0
    except (click.Abort, KeyboardInterrupt):
        return 130
    except Exception as error:
        if stopping.requested.is_set():
            return 130
        if isinstance(error, click.ClickException):
            answer.record_findings("error", [error.format_message()], "bad_usage")
            if not answer.is_wanted():
                error.show()
            return error.exit_code
        if isinstance(error, InputError):
            answer.record_findings("error", error.problems, "bad_input")
            if not answer.is_wanted():
                click.echo(str(error), err=True)
            return 2
        raise


def main() -> None:
    # The chains are the threads here, and starting BLAS's own costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, so collecting among them is wasted.
    gc.set_threshold(200_000)
    shell.write_any_character()
    stopping.stop_on_signals()
    status = execute(sys.argv[1:])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # nothing is left to stop
    gc.freeze()
    sys.exit(status)
