"""`run` and `resume`: from a config, or from a run file, to a finished run."""

import functools
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import mcmc_engine
from mcmc_engine.account import what_was_read
from mcmc_engine.analysis.outputs import input_files
from mcmc_engine.analysis.verdict import R_HAT_LIMIT
from mcmc_engine.errors import InputError, shell_word
from mcmc_engine.inference.chains import Chains, ModelChain
from mcmc_engine.inference.checkpoints import (
    adopt,
    chains_for,
    manifest_for,
    restore_exactly,
    take_checkpoint,
)
from mcmc_engine.inference.runner import available_cores, run_chains
from mcmc_engine.inputs.config import ConfigLike
from mcmc_engine.kernels.compiler.parallel import with_parallel_compilation
from mcmc_engine.models.base import Model
from mcmc_engine.models.loading import build_model, load_study, require_plausible_counts
from mcmc_engine.parts.blocks import using_spare_cores
from mcmc_engine.progress import Phase, announcing_compilation, say
from mcmc_engine.storage.capacity import require_capacity
from mcmc_engine.storage.creation import Contents
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.storage.study import stored_model
from mcmc_engine.storage.writer import RunWriter, create_run_file, sole_writer
from mcmc_engine.trace import Trace

_RUNAWAY_RATIO = 20.0  # of a total to the animals seen
_MOST_DRAWS = 100_000_000
# A run short of its target aims a little beyond it. It grows by enough to be worth rewriting its file, and
# by no more than a rough ESS can justify.
_ESS_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.2, 1.5, 4


def run(
    config: ConfigLike,
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
) -> Trace:
    """Fit the model of a config, write the draws to a run file, and return its `Trace`.

    `config` is the path of a YAML file, or a dict whose tables may be DataFrames. `output` names the run
    file, by default as the config says, and an existing file is replaced only with `overwrite=True`.
    `settings` override the config by dotted key, as in `{"sampling.draws": 4000}`. `threads` limits the
    cores that are used, and `quiet` hides the progress.
    """
    model = build_model(load_study(config, settings))
    path = model.study.config.output if output is None else Path(output)
    return fit(model, path, overwrite=overwrite, threads=threads, quiet=quiet)


def fit(
    model: Model, path: Path, *, overwrite: bool = False, threads: int | None = None, quiet: bool = False
) -> Trace:
    with _working_on(path, threads, quiet):
        if os.path.realpath(path) in map(os.path.realpath, input_files(model.study)):
            raise InputError(f"{path}: the run reads this file. Name another for its output, such as run.h5.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path}: this file exists. Continue it with `mcmc-engine resume`, choose another "
                "name with -o, or replace it with --overwrite (in Python, overwrite=True)."
            )
        require_capacity(model, path)
        require_plausible_counts(model)
        say("\n".join(what_was_read(model)), quiet)
        for caution in model.study.cautions:
            say(f"Warning: {caution}", quiet)
        with Phase("Preparing the model"):
            chains = _prepare_chains(model, threads)
        with Phase("Searching for the modes"), using_spare_cores((threads or available_cores()) - 1):
            chains.start()
        if not quiet:
            for warning in _runaway_totals(model, chains.chains[0]):
                say(f"Warning: {warning}")
        draws, manifest = model.study.config.sampling.draws, manifest_for(chains.chains[0])
        contents = Contents(
            draws, chains.variables, model.field_stride, manifest, seams=[], search=chains.search
        )
        stored = create_run_file(path, model, contents, [take_checkpoint(chain) for chain in chains.chains])
        return _finish(stored, model, chains, threads, quiet)


def resume(
    path: str | os.PathLike[str], draws: int | None = None, *, threads: int | None = None, quiet: bool = False
) -> Trace:
    """Finish a stopped run, or lengthen it to `draws` for each chain. It needs the run file alone."""
    path = Path(path)
    RunFile(path)
    with _working_on(path, threads, quiet):
        stored = RunFile(path)
        model = stored_model(stored)
        planned = model.study.config.sampling.draws
        if draws is not None and not planned <= draws <= _MOST_DRAWS:
            raise InputError(
                f"{path}: this run is set for {planned:,} draws a chain. Ask for that many, up to 1e8."
            )
        draws = int(draws or planned)
        if draws > planned:
            require_capacity(model, path, draws)
        for name in stored.variables:
            stored.verify(name)
        chains = chains_for(stored, model)
        if restore_exactly(chains.chains, stored):
            if draws > planned:
                stored = _rewrite(stored, model, chains, draws, stored.seams)
        else:
            trace = Trace(stored, model)
            if stored.draws == draws:
                draws = _draws_for_target(trace, model, draws)
            if stored.draws == draws:
                return trace
            say("The sampler has changed since this run was saved, so its chains warm up again.", quiet)
            chains = chains_for(stored, model)
            with Phase("Searching for the modes"):
                adopt(chains, stored)
            stored = _rewrite(stored, model, chains, draws, [*stored.seams, *_seam(stored)])
        return _finish(stored, model, chains, threads, quiet)


def _prepare_chains(model: Model, threads: int | None) -> Chains:
    def build() -> Chains:
        chains = Chains(model)
        if move := chains.chains[0].move:
            move.bind_likely_moves()
        return chains

    return with_parallel_compilation(build, threads or available_cores())


def _runaway_totals(model: Model, chain: ModelChain) -> list[str]:
    """Said before sampling, which is slow where abundance runs away. The verdict judges it properly."""
    totals = model.totals_to_check()
    if chain.is_conditional or not totals:
        return []
    states, warnings = chain.target.draw_states(np.random.default_rng(0)), []
    for total in totals:
        known = np.isfinite(total.seen)
        if total.variable in states and total.seen[known].any():
            ratio = np.ravel(states[total.variable])[known].sum() / total.seen[known].sum()
            if ratio > _RUNAWAY_RATIO:
                warnings.append(
                    f"Near the best fit, {total.variable} is {ratio:,.0f} times {total.what}. The data then "
                    "hardly bound it, and the run may be slow. Look for a mistyped count, or give detection "
                    "a prior from another study. Ctrl-C stops the run."
                )
    return warnings


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def _working_on(path: Path, threads: int | None, quiet: bool) -> Iterator[None]:
    if threads is not None and threads < 1:
        raise InputError(f"threads: {threads} will not do. Ask for 1 or more.")
    # Threaded BLAS would fight the chains for cores, and its sums depend on the number of threads.
    with sole_writer(path), announcing_compilation(quiet), _blas().limit(limits=1):
        yield


def _seam(stored: RunFile) -> list[dict[str, Any]]:
    """Where each chain changes sampler; nothing if no draw has been made."""
    drawn = [checkpoint.drawn for checkpoint in stored.checkpoints]
    if not any(drawn):
        return []
    return [{"draws": drawn, "from": stored.versions["mcmc-engine"], "to": mcmc_engine.__version__}]


def _rewrite(
    stored: RunFile, model: Model, chains: Chains, draws: int, seams: list[dict[str, Any]]
) -> RunFile:
    """A file with the same variables and their draws so far, and with room for `draws`."""
    variables, manifest = list(stored.variables.values()), manifest_for(chains.chains[0])
    search = stored.search
    # A search vouches only for the draws that follow it.
    if chains.search and not any(checkpoint.drawn for checkpoint in stored.checkpoints):
        search = chains.search if "mode" in stored.variables or chains.search["sampled"] == 1 else None
    contents = Contents(draws, variables, stored.field_stride, manifest, seams, search)
    checkpoints = [take_checkpoint(chain) for chain in chains.chains]
    return create_run_file(stored.path, model, contents, checkpoints, stored)


def _finish(stored: RunFile, model: Model, chains: Chains, threads: int | None, quiet: bool) -> Trace:
    sampling, path = model.study.config.sampling, stored.path
    threads = threads or available_cores()
    while True:
        draws = stored.config["sampling"]["draws"]
        plan = f"{sampling.chains} chains of {sampling.warmup:,} warm-up and {draws:,} draws"
        say(f"Fitting {model.name}: {plan}, into {path}", quiet)
        with RunWriter(stored) as writer:
            try:
                run_chains(chains.chains, draws, writer, threads)
            except KeyboardInterrupt:
                say(f"Stopped, and saved. Continue with: mcmc-engine resume {shell_word(path)}", quiet)
                raise
        stored.refresh()
        trace = Trace(stored, model)
        longer = _draws_for_target(trace, model, draws)
        if longer <= draws:
            return trace
        say(
            f"Short of target_ess {sampling.target_ess:,}; going on, to {sampling.max_draws:,} draws "
            "at most.",
            quiet,
        )
        stored = _rewrite(stored, model, chains, longer, stored.seams)


def _draws_for_target(trace: Trace, model: Model, draws: int) -> int:
    """How long the run should be next. It depends on the draws alone, so a resumed run decides alike."""
    sampling = model.study.config.sampling
    if sampling.target_ess is None or sampling.max_draws is None:
        return draws
    summary = trace.summary()
    ess, r_hat = summary[["ess_bulk", "ess_tail"]].min(axis=None), summary["r_hat"].max()
    if ess >= sampling.target_ess and not r_hat >= R_HAT_LIMIT:
        return draws
    growth = _ESS_MARGIN * sampling.target_ess / ess if ess > 0 else math.inf
    return min(sampling.max_draws, math.ceil(draws * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)))
