"""The command line: every click command in this folder.

Each imports what it needs when it runs, so that --help is instant.
"""

import gc
import os
import pkgutil
import sys
from importlib import import_module

import click

import mcmc_engine
from mcmc_engine.errors import InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(mcmc_engine.__version__, prog_name="mcmc-engine")
def commands() -> None:
    """Bayesian wildlife-population models: a short YAML file in, an exact posterior out."""


for _module in pkgutil.iter_modules(__path__):
    for _member in vars(import_module(f"{__name__}.{_module.name}")).values():
        if isinstance(_member, click.Command):
            commands.add_command(_member)


def execute(arguments: list[str]) -> int:
    """Run a command, and return its exit status: 0 done, 2 bad input, 130 interrupted."""
    try:
        return commands.main(arguments, "mcmc-engine", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        click.echo(str(error), err=True)
        return 2
    except (click.Abort, KeyboardInterrupt):
        return 130


def main() -> None:
    # The chains are the threads here, and starting BLAS's own costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage, so collecting among them is wasted.
    gc.set_threshold(200_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    status = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
