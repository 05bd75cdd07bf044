"""One self-contained HTML page of a run. It holds no script, and fetches nothing."""

from collections.abc import Mapping, Sequence
from datetime import date
from importlib.resources import files
from pathlib import Path

import jinja2
import pandas as pd

from mcmc_engine.analysis.goodness import CHECK_DRAWS, Checks
from mcmc_engine.analysis.landscape.request import files_of, survey_landscape
from mcmc_engine.analysis.life_cycle.actions import ScenariosLike
from mcmc_engine.analysis.outputs import PathLike, require_free, writing
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import NewRows
from mcmc_engine.analysis.report import life_cycle, methods, sections
from mcmc_engine.analysis.verdict import describe_checks, judge
from mcmc_engine.errors import InputError


def write_report(
    trace: Posterior,
    path: Path,
    title: str | None,
    derived: Sequence[pd.DataFrame],
    overwrite: bool,
    cells: NewRows | None = None,
    by: str | Sequence[str] = (),
    scenarios: ScenariosLike | None = None,
) -> Path:
    sources: list[PathLike] = [trace.path]
    if cells is not None:
        sources += files_of(cells)
    if scenarios is not None and not isinstance(scenarios, Mapping):
        sources.append(scenarios)
    require_free(path, overwrite, sources)
    derived = [derived] if isinstance(derived, pd.DataFrame) else derived
    if not all(isinstance(table, pd.DataFrame) and "q50" in table for table in derived):
        raise InputError("derived: give a list of the tables that trace.derive() returns.")
    has_draws = bool(trace.file.draws)
    landscape = survey_landscape(trace, cells, by, level=0.95) if cells is not None and has_draws else None
    key_figures, parts = sections.findings(trace, derived, landscape) if has_draws else ([], [])
    if has_draws:
        parts[1:1] = life_cycle.sections(trace, scenarios)  # straight after the estimates
    verdict, misfit = judge(trace), ""
    if has_draws and (checks := trace.once(Checks, CHECK_DRAWS)).misfit:
        misfit = checks.conclusion()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    folder = files(__name__)
    page = environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        title=title or f"Population estimates: {trace.path.stem}",
        style=folder.joinpath("page.css").read_text("utf-8"),
        run=trace.path.name,
        today=date.today().isoformat(),
        facts=trace.model.describe(),
        verdict=verdict,
        checks_made=describe_checks(verdict),
        misfit=misfit,
        key_figures=key_figures,
        sections=parts,
        methods=methods.paragraph(trace),
        citations=methods.citations(trace),
    )
    with writing(path, overwrite) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return path
