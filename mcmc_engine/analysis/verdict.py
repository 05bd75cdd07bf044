"""Whether a run can be trusted, in plain words, and what to do if not."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcmc_engine.analysis import notebook
from mcmc_engine.analysis.concerns import concerns
from mcmc_engine.analysis.diagnostics import LEAST_DRAWS
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import Finding, coded, listed

R_HAT_LIMIT = 1.01
LEAST_ESS = 400


@dataclass(frozen=True)
class Verdict:
    """problems concern the sampling; warnings concern the data and the model; notes aid reading."""

    headline: str
    problems: list[Finding]
    warnings: list[Finding]
    notes: list[Finding]

    @property
    def converged(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        labelled = (("- ", self.problems), ("Warning: ", self.warnings), ("Note: ", self.notes))
        return wrapped([self.headline, *(label + text for label, texts in labelled for text in texts)])

    def _repr_html_(self) -> str:
        findings = notebook.findings(problem=self.problems, warning=self.warnings, note=self.notes)
        return notebook.block(notebook.paragraph(self.headline, strong=True), findings)


def wrapped(paragraphs: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, paragraphs))


def judge(trace: Posterior) -> Verdict:
    if not trace.file.draws:
        return Verdict("There are no estimates yet.", _unfinished(trace), [], [])
    summary = trace.summary()
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    problems = [*_unfinished(trace), *_unmixed(trace, summary, ess), *_sampler_faults(trace, summary)]
    warnings, notes = _advice(trace)
    if problems:
        return Verdict("Do not trust these estimates yet.", problems, warnings, notes)
    figures = (
        f": R-hat is at most {summary['r_hat'].max():.3f}, and ESS at least {ess.min():,.0f}"
        if ess.count()
        else ""
    )
    advice = (
        "Read the warnings before you use the estimates." if warnings else "The estimates can be trusted."
    )
    return Verdict(f"Converged{figures}. {advice}", problems, warnings, notes)


def _advice(trace: Posterior) -> tuple[list[Finding], list[Finding]]:
    """Warnings and notes on the data and the model, as opposed to the sampling."""
    if not trace.has_model:
        return [], [
            Finding(
                "model_not_installed",
                f'The model "{trace.config["model"]}" is not installed here, so only the sampling was '
                "checked.",
            )
        ]
    model, (warnings, notes) = trace.model, concerns(trace)
    return [*map(coded, [*model.study.cautions, *model.warnings(trace.for_models)]), *warnings], [
        *map(coded, [*model.notes(), *model.study.notes]),
        *notes,
        *_seams(trace),
    ]


def _seams(trace: Posterior) -> list[Finding]:
    return [
        Finding(
            "sampler_changed",
            f"After draw {min(seam['draws']):,} the chains warmed up again under a changed sampler, in "
            f"version {seam['to']}. The draws before and after are of the same posterior.",
        )
        for seam in trace.file.seams
    ]


def _unfinished(trace: Posterior) -> list[Finding]:
    drawn, planned = trace.file.draws, trace.config["sampling"]["draws"]
    if drawn < planned:
        return [
            Finding(
                "unfinished",
                f"The run has {drawn:,} of its {planned:,} draws. If it has stopped: mcmc-engine resume "
                f"{trace.path}",
            )
        ]
    if drawn < LEAST_DRAWS:
        return [
            Finding(
                "too_few_draws",
                f"There are too few draws to judge. Run longer: mcmc-engine resume {trace.path} --draws 1000",
            )
        ]
    return []


def _unmixed(trace: Posterior, summary: pd.DataFrame, ess: pd.Series) -> list[Finding]:
    sampling, problems = trace.config["sampling"], []
    wanted = max(LEAST_ESS, sampling["target_ess"] or 0)
    apart = summary["r_hat"][summary["r_hat"] >= R_HAT_LIMIT].sort_values(ascending=False)
    scarce = ess[ess < wanted].sort_values()
    if len(apart):
        problems.append(
            Finding(
                "chains_disagree",
                f"The chains disagree on {listed(apart.index, 4)}: R-hat is {apart.iloc[0]:.3f}, over "
                f"{R_HAT_LIMIT}.",
            )
        )
    if len(scarce):
        problems.append(
            Finding(
                "low_ess",
                f"There are too few effective draws of {listed(scarce.index, 4)}: {scarce.iloc[0]:,.0f}, "
                f"under {wanted:,}.",
            )
        )
    if problems and trace.file.draws == sampling["draws"]:
        longer = sampling["draws"] * int(np.clip(math.ceil(1.5 * wanted / ess.min()), 2, 20))
        capped = sampling["target_ess"] and sampling["draws"] >= sampling["max_draws"]
        cap = f"The run reached its cap, sampling.max_draws = {sampling['max_draws']:,}. " if capped else ""
        problems.append(
            Finding(
                "run_longer",
                f"{cap}Run longer: mcmc-engine resume {trace.path} --draws {longer}. If that does not help, "
                "the data say little about these quantities: simplify the model, or give them firmer priors.",
            )
        )
    return problems


def _sampler_faults(trace: Posterior, summary: pd.DataFrame) -> list[Finding]:
    run, problems = trace.file, []
    diverged = sum(int(run.read(name).sum()) for name in run.variables if name.endswith("diverging"))
    if diverged:
        acceptance = 1 - (1 - trace.config["sampling"]["target_acceptance"]) / 4
        problems.append(
            Finding(
                "divergences",
                f"{diverged:,} of the draws diverged, so part of the posterior may be missed. Run again with "
                f"--set sampling.target_acceptance={acceptance:.4g}, or give firmer priors.",
            )
        )
    if "acceptance_rate" in run.variables and (run.read("acceptance_rate").mean(axis=1) < 0.01).any():
        problems.append(
            Finding(
                "chain_stuck",
                "A chain hardly moved. Run again with a longer sampling.warmup, or another sampling.sampler.",
            )
        )
    counts = [name for name, v in run.variables.items() if v.headline and v.dtype in ("int32", "int64")]
    overflowing = [
        name for name in counts if run.read(name).max(initial=0) == np.iinfo(run.variables[name].dtype).max
    ]
    overflowing += list(summary.index[~np.isfinite(summary["mean"])])
    if overflowing:
        problems.append(
            Finding(
                "overflow",
                f"Some draws of {listed(overflowing, 4)} are too large to store. Give firmer priors.",
            )
        )
    return problems
