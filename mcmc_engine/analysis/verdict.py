"""Whether a run can be trusted, in plain words, and what to do if not."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mcmc_engine.analysis import notebook
from mcmc_engine.analysis.concerns import concerns
from mcmc_engine.analysis.diagnostics import LEAST_DRAWS
from mcmc_engine.analysis.explanations import describe_search, mode_findings
from mcmc_engine.analysis.limits import limit_findings, separation_warnings
from mcmc_engine.analysis.misfit import misfit_warnings, quick_checks
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.priors import learned_scalars
from mcmc_engine.analysis.sensitivity import sensitivity_findings
from mcmc_engine.analysis.visit_variation import visit_variation_warnings
from mcmc_engine.errors import Finding, coded, listed, shell_word

R_HAT_LIMIT = 1.01
LEAST_ESS = 400

# The advice to run longer aims beyond the ESS that is wanted, since a small ESS is a rough one.
_ESS_MARGIN, _LEAST_LENGTHENING, _MOST_LENGTHENING = 1.5, 2, 20
_FEWER_REJECTIONS = 4  # the factor by which the advice after divergences cuts them
_STUCK = 0.01  # a chain's mean acceptance rate
_LEAST_JUDGED = 200  # draws in all; fewer cannot tell a posterior's shape
_TOPICS = {
    "modes": "other modes",
    "fit": "the fit",
    "priors": "the priors' weight",
    "separation": "whether the data separate the parameters",
}


@dataclass(frozen=True)
class Verdict:
    """Whether to trust a run. Print it to read it. Each entry of its lists is a string with a `.code`.

    - `headline` is one or two sentences, and `converged` is true if there are no problems.
    - `problems` say why the draws cannot be used yet.
    - `warnings` say why well-sampled estimates may still mislead.
    - `notes` help in reading the estimates.
    - `checked` and `unchecked` say what the verdict rests on. Their codes are sampling, modes, fit, priors
      and separation.
    """

    headline: str
    problems: list[Finding]
    warnings: list[Finding]
    notes: list[Finding]
    checked: list[Finding] = field(default_factory=list)
    unchecked: list[Finding] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        labelled = (("- ", self.problems), ("Warning: ", self.warnings), ("Note: ", self.notes))
        findings = [label + text for label, texts in labelled for text in texts]
        return wrapped(filter(None, [self.headline, *findings, describe_checks(self)]))

    def _repr_html_(self) -> str:
        findings = notebook.findings(problem=self.problems, warning=self.warnings, note=self.notes)
        headline = notebook.paragraph(self.headline, strong=True)
        return notebook.block(headline, findings, notebook.paragraph(describe_checks(self)))


def describe_checks(verdict: Verdict) -> str:
    """What was checked, and what was not, in a sentence each."""
    parts = (("Checked", verdict.checked), ("Not checked", verdict.unchecked))
    return " ".join(f"{label}: {'; '.join(checks)}." for label, checks in parts if checks)


def wrapped(paragraphs: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, paragraphs))


def judge(trace: Posterior) -> Verdict:
    if not trace.file.draws:
        return Verdict("There are no estimates yet.", _unfinished(trace), [], [])
    problems, review = sampling_problems(trace), trace.once(_Review)
    lists = map(list, (review.warnings, review.notes, review.checked, review.unchecked))
    if problems:
        return Verdict("Do not trust these estimates yet.", problems, *lists)
    summary, figures = trace.summary(), ""
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if ess.count():
        figures = f": R-hat is at most {summary['r_hat'].max():.3f}, and ESS at least {ess.min():,.0f}"
    advice = (
        "Read the warnings before you use the estimates." if review.warnings else "No check found a fault."
    )
    return Verdict(f"Converged{figures}. {advice}", problems, *lists)


def sampling_problems(trace: Posterior) -> list[Finding]:
    summary = trace.summary()
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    return [*_unfinished(trace), *_unmixed(trace, summary, ess), *_sampler_faults(trace, summary)]


class _Review:
    """The checks of the data and the model, as opposed to the sampling."""

    def __init__(self, trace: Posterior) -> None:
        self.warnings: list[Finding] = []
        self.notes: list[Finding] = []
        self.checked, self.unchecked = [Finding("sampling", "the sampling")], list[Finding]()
        if not trace.has_model:
            name = trace.config["model"]
            text = f'The model "{name}" is not installed here, so only the sampling was checked.'
            self.notes.append(Finding("model_not_installed", text))
            return
        model = trace.model
        self.warnings += map(coded, [*model.study.cautions, *model.warnings(trace.for_models)])
        self.notes += map(coded, [*model.notes(), *model.study.notes])
        if trace.file.draws * trace.chains < _LEAST_JUDGED:
            self.unchecked += [Finding(code, text) for code, text in _TOPICS.items()]
        else:
            self._check_modes(trace)
            self._check_fit(trace)
            self._check_priors(trace)
        self.notes += _seams(trace)

    def _add(self, warnings: list[Finding], notes: list[Finding]) -> None:
        self.warnings += warnings
        self.notes += notes

    def _check_modes(self, trace: Posterior) -> None:
        if trace.file.search is not None:
            self.checked.append(
                Finding("modes", f"{_TOPICS['modes']} ({describe_search(trace.file.search)})")
            )
            self._add(*mode_findings(trace))
        elif trace.model.pilot_starts() or not all(term.has_mode for term in trace.model.parameters.terms):
            text = f"{_TOPICS['modes']}, for which a new run of 3,000 sweeps or more in all would search"
            self.unchecked.append(Finding("modes", text))
        elif not trace.model.parameters.free_entries() or any(
            name.startswith("states/") for name, *_ in trace.file.manifest
        ):
            self.unchecked.append(
                Finding("modes", f"{_TOPICS['modes']}, which this model's sampler cannot seek")
            )
        else:
            self.unchecked.append(Finding("modes", f"{_TOPICS['modes']}, for which a new run would search"))

    def _check_fit(self, trace: Posterior) -> None:
        try:
            checks = quick_checks(trace)
        # A model of the user's own may fail in any way here, and the draws are still good.
        except Exception as error:
            self.unchecked.append(Finding("fit", f"the fit, since simulating data failed ({error})"))
            return
        if not checks:
            self.unchecked.append(Finding("fit", "the fit, of which this model has no check"))
            return
        self.checked.append(Finding("fit", _TOPICS["fit"]))
        # A general misfit or an outlier would show as variation among visits too.
        self.warnings += misfit_warnings(checks) or visit_variation_warnings(trace)

    def _check_priors(self, trace: Posterior) -> None:
        """Each check leaves alone the entries that an earlier one has named."""
        told: set[str] = set()
        self._add(*concerns(trace, told))
        # Rival explanations are a failure to separate parameters, and have been told as such.
        if not any(warning.code == "several_modes" for warning in self.warnings):
            self._add(*limit_findings(trace, told))
            self.warnings += separation_warnings(trace, told)
        self._add(*sensitivity_findings(trace, told))
        done = self.checked if trace.once(learned_scalars) else self.unchecked
        done += [Finding(code, _TOPICS[code]) for code in ("priors", "separation")]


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
    resume = f"mcmc-engine resume {shell_word(trace.path)}"
    if drawn < planned:
        text = f"The run has {drawn:,} of its {planned:,} draws. If it has stopped: {resume}"
        return [Finding("unfinished", text)]
    if drawn < LEAST_DRAWS:
        text = f"There are too few draws to judge. Run longer: {resume} --draws 1000"
        return [Finding("too_few_draws", text)]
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
        factor = math.ceil(_ESS_MARGIN * wanted / ess.min())
        longer = sampling["draws"] * int(np.clip(factor, _LEAST_LENGTHENING, _MOST_LENGTHENING))
        capped = sampling["target_ess"] and sampling["draws"] >= sampling["max_draws"]
        cap = f"The run reached its cap, sampling.max_draws = {sampling['max_draws']:,}. " if capped else ""
        problems.append(
            Finding(
                "run_longer",
                f"{cap}Run longer: mcmc-engine resume {shell_word(trace.path)} --draws {longer}. If that "
                "does not help, the data say little about these quantities: simplify the model, or give them "
                "firmer priors.",
            )
        )
    return problems


def _sampler_faults(trace: Posterior, summary: pd.DataFrame) -> list[Finding]:
    run, problems = trace.file, []
    diverged = sum(int(run.read(name).sum()) for name in run.variables if name.endswith("diverging"))
    if diverged:
        acceptance = 1 - (1 - trace.config["sampling"]["target_acceptance"]) / _FEWER_REJECTIONS
        problems.append(
            Finding(
                "divergences",
                f"{diverged:,} of the draws diverged, so part of the posterior may be missed. Run again with "
                f"--set sampling.target_acceptance={acceptance:.4g}, or give firmer priors.",
            )
        )
    if "acceptance_rate" in run.variables and (run.read("acceptance_rate").mean(axis=1) < _STUCK).any():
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
