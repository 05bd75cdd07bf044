"""The commands init, check and schema."""

import json
import shutil
from pathlib import Path
from typing import Any

import click

from mcmc_engine.cli import answer, options
from mcmc_engine.errors import InputError, listed, shell_word, suggestion


@click.command()
@click.argument("model")
@click.argument("folder", default=".", type=click.Path(path_type=Path))
@click.option("--overwrite", is_flag=True, help="Replace files of the same names.")
def init(model: str, folder: Path, overwrite: bool) -> None:
    """Write a commented config and example tables into a folder, by default this one."""
    from mcmc_engine import configs

    examples = {path.parent.name: path.parent for path in Path(configs.__file__).parent.glob("*/config.yaml")}
    if model not in examples:
        raise InputError(f'There is no example of a model "{model}". {suggestion(model, sorted(examples))}')
    copies = {
        path: folder / path.relative_to(examples[model])
        for path in sorted(examples[model].rglob("*"))
        if _is_example(path.relative_to(examples[model])) and path.is_file()
    }
    taken = [copy for copy in copies.values() if copy.exists() or copy.is_symlink()]
    if taken and not overwrite:
        raise InputError(
            f"{listed(taken)}: already there, so nothing was written. Name another folder, or add "
            "--overwrite."
        )
    for path, copy in copies.items():
        try:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        except OSError as error:
            raise InputError(
                f"{copy}: cannot write this ({error.strerror or error}). Name another folder."
            ) from None
        click.echo(f"Wrote {copy}")
        answer.record_file(copy)
    click.echo(f"Fit it with: mcmc-engine run {shell_word(folder / 'config.yaml')}")


def _is_example(path: Path) -> bool:
    """Not what running an example in a checkout leaves behind."""
    return path.suffix != ".h5" and not any(part.startswith((".", "__")) for part in path.parts)


@click.command()
@click.argument("config")
@options.settings
def check(config: str, settings: dict[str, Any]) -> None:
    """List every problem of a config and its tables, or say what was understood."""
    from mcmc_engine.checking import check_model, understood

    model = check_model(config, settings)
    click.echo("\n".join(understood(model)))
    answer.record_findings("warning", model.study.cautions)
    answer.record(config=model.resolved_config())


@click.command()
def schema() -> None:
    """Print the JSON Schema of a config, with which an editor can complete and check one."""
    from mcmc_engine.inputs.json_schema import config_schema
    from mcmc_engine.models.registry import find_model, model_names

    document = config_schema(map(find_model, model_names()))
    click.echo(json.dumps(document, indent=1))
    answer.record(schema=document)
