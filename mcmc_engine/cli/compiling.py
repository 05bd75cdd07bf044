"""The command compile."""

import os
import tempfile
from pathlib import Path

import click

import mcmc_engine
from mcmc_engine.cli import options
from mcmc_engine.errors import InputError, suggestion

_BRIEFLY = {"sampling.chains": 1, "sampling.warmup": 20, "sampling.draws": 10, "sampling.target_ess": None}
_SAMPLERS = ("independence", "hamiltonian", "nuts")  # all that `auto` may choose, given a gradient


@click.command("compile")
@click.argument("models", nargs=-1, metavar="[MODEL|CONFIG]...")
@options.threads
def compile_ahead(models: tuple[str, ...], threads: int | None) -> None:
    """Compile now what a first run would: for these models or configs, or for all models."""
    from mcmc_engine.kernels.compiler.cache import cache_folder

    configs = _configs_of(models)
    _require_writable(cache_folder())
    with tempfile.TemporaryDirectory() as folder:
        for number, config in enumerate(configs, 1):
            click.echo(f"Compiling {number} of {len(configs)}: {Path(*config.parts[-2:])}", err=True)
            _rehearse(config, Path(folder) / "run.h5", threads, with_all_samplers=number == 1)
    click.echo(f"The compiled code is in {cache_folder()}")


def _configs_of(names: tuple[str, ...]) -> list[Path]:
    from mcmc_engine import configs
    from mcmc_engine.models.loading import load_config

    examples: dict[str, list[Path]] = {}
    for path in sorted(Path(configs.__file__).parent.glob("*/**/*.yaml")):
        examples.setdefault(load_config(path).model.name, []).append(path)
    chosen = []
    for name in names or examples:
        if name not in examples and not os.path.isfile(name):
            raise InputError(f'There is neither a model nor a config "{name}". {suggestion(name, examples)}')
        chosen += examples.get(name, [Path(name)])
    return chosen


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write compiled code here ({error.strerror}). Set MCMC_ENGINE_CACHE to a "
            "folder that you may write to."
        ) from None


def _rehearse(config: Path, output: Path, threads: int | None, with_all_samplers: bool) -> None:
    """The samplers are compiled once for all models."""
    from mcmc_engine.trace import posterior_of

    trace = mcmc_engine.run(config, output, settings=_BRIEFLY, overwrite=True, threads=threads, quiet=True)
    trace.verdict()
    if with_all_samplers and posterior_of(trace).model.has_gradient:
        for sampler in _SAMPLERS:
            settings = _BRIEFLY | {"sampling.sampler": sampler}
            mcmc_engine.run(config, output, settings=settings, overwrite=True, threads=threads, quiet=True)
