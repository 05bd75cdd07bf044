"""Where the years or dates of a study's occasions contradict the steps that its model takes."""

import numpy as np

from mcmc_engine.errors import Finding
from mcmc_engine.inputs import closure
from mcmc_engine.inputs.dates import DAYS_A_YEAR
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table, Vector
from mcmc_engine.surveys.history_forms import Form
from mcmc_engine.surveys.schedule import Schedule
from mcmc_engine.surveys.time_axis import DATE_SLACK


def query_dated_columns(study: Study, table: Table, schedule: Schedule, form: Form) -> None:
    """For histories that came as a column for each occasion, headed by its year or its date."""
    years = table.layout.occasion_years
    if years is None or years.size != schedule.period_of.size:
        return
    found = _query_closure(table, schedule, form, years)
    gaps = np.diff(years[schedule.first_survey[:-1]])
    is_stated = schedule.axis.is_timed and bool(study.config.options.intervals or "periods" in study.tables)
    if (
        form.population != "closed"
        and not is_stated
        and gaps.min() > 0
        and np.ptp(gaps) > DATE_SLACK * gaps.max()
    ):
        steps = np.zeros(years.size - 1)
        steps[schedule.first_survey[1:-1] - 1] = gaps
        intervals = ", ".join(f"{step:.3g}" for step in steps)
        text = (
            f"{table.source}: by their headings the periods are unevenly spaced, but each step is taken as "
            f'equal. For rates per year, add "intervals: [{intervals}]" to the options.'
        )
        found += table.query("uneven_periods", text)
    study.add_cautions(found)
    # The run file keeps the cautions of a table, and may not keep its headings.
    stored = study.tables["histories"]
    stored.cautions += [caution for caution in found if caution not in stored.cautions]


def query_dated_occasions(study: Study, table: Table, schedule: Schedule, form: Form) -> None:
    """For a long table, whose occasions may be labelled by their dates."""
    is_by_period = not schedule.occasion_of.any()
    names = schedule.periods if is_by_period else [name for own in schedule.occasions for name in own]
    study.add_cautions(_query_closure(table, schedule, form, Labels.of(names).days() / DAYS_A_YEAR))


def _query_closure(table: Table, schedule: Schedule, form: Form, years: Vector) -> list[Finding]:
    """years: when each survey was, or NaN."""
    closed = [slice(None)] if form.population == "closed" else schedule.stretches()
    longest = max(np.ptp(years[surveys]) for surveys in closed)
    is_one_winter = longest == 1 and (years % 1 == 0).all()
    if not longest * DAYS_A_YEAR > closure.LONGEST_SEASON or is_one_winter:
        return []
    text = (
        f"{table.source}: occasions {longest:.2g} years apart are taken as one season, in which no animal "
        "comes or goes. Make each year a period of an open model, or of the robust design."
    )
    return table.query(closure.CODE, text)
