"""The order of periods, and of a factor's levels."""

import json
import zlib

import numpy as np
import pandas as pd
import pytest
from advice_cases import short_run
from field_files import codes, config_of, design, following, point_counts, refusal, warning
from support import model_of, tiny_fit

from mcmc_engine.inputs.dates import read_date
from mcmc_engine.inputs.labels import sort_labels
from mcmc_engine.inputs.study import Study
from mcmc_engine.models.loading import build_model
from mcmc_engine.storage.study import _unpack_table, pack_tables
from mcmc_engine.surveys.time_order import time_order


@pytest.mark.parametrize(
    ("labels", "is_sure"),
    [
        ("May, June, July, August", True),
        ("Nov 2019, Dec 2019, Jan 2020", True),
        ("2019-Apr, 2019-May, 2019-Jun", True),
        ("Apr-19, May-19, Jun-19", True),
        ("11/2019, 12/2019, 1/2020", True),
        ("S1_2019, S2_2019, S1_2020", True),
        ("2019a, 2019b, 2020a", True),
        ("P1, P2, P10", True),
        ("winter 2018/19, winter 2019/20", True),
        ("pre 2018, post 2019", True),
        ("März, April, Mai, Juni", True),
        ("Jänner 2020, Feb 2020, Mrz 2020", True),
        ("févr., mars, avr., mai, juin, juil., août", True),
        ("diciembre de 2019, enero de 2020, febrero de 2020", True),
        ("maggio, giugno, luglio", True),
        ("mrt, apr, mei", True),
        ("setembro, outubro, novembro", True),
        ("Frühjahr 2015, Herbst 2015, Frühjahr 2016", False),
        ("printemps, été, automne", False),
        ("czerwiec, lipiec, maj", False),
        ("Nov, Dec, Jan, Feb", False),
        ("Nov-19, Dec-19, Jan-20", False),
        ("Spring 2015, Fall 2015, Spring 2016", False),
        ("after, before, during", False),
    ],
)
def test_labels_go_in_order_of_time_or_are_doubted(labels, is_sure):
    order = time_order(sort_labels(labels.split(", ")))
    assert ", ".join(order.labels) == labels
    assert bool(order.doubt) != is_sure


def periods(model):
    return next(v for v in model.variables if v.name == "total_abundance").entries()


def test_a_guessed_order_is_a_warning_that_levels_settles():
    config = config_of(point_counts(periods=["before", "during", "after"]), "open_nmixture")
    message = warning(model_of(config), "order_in_time_guessed")
    assert not codes(tiny_fit(following(config, message, "levels")))
    config["data"]["counts"] = {
        "path": config["data"]["counts"],
        "levels": {"period": ["before", "during", "after"]},
    }
    assert periods(model_of(config)) == [f"total_abundance[{p}]" for p in ("before", "during", "after")]


def stored_again(model, without=()):
    stored = json.loads(zlib.decompress(pack_tables(model.study.tables)))
    tables = {n: _unpack_table({k: v for k, v in t.items() if k not in without}) for n, t in stored.items()}
    return build_model(Study(model.study.config, tables))


def test_months_are_in_order_and_an_older_run_keeps_its_own():
    model = model_of(config_of(point_counts(periods=["May", "June", "July"]), "open_nmixture"))
    assert periods(model)[0] == periods(stored_again(model))[0] == "total_abundance[May]"
    assert not codes(model)
    older = stored_again(model, without=["knows_calendar"])
    assert periods(older)[0] == "total_abundance[July]" and codes(older) == ["order_in_time_guessed"]


def test_closed_periods_go_in_order_for_a_path_through_them():
    counts = point_counts(periods=["May", "June", "July"])
    assert periods(model_of(config_of(counts)))[0] == "total_abundance[July]"
    assert periods(model_of(config_of(counts, abundance="~ rw1(period)")))[0] == "total_abundance[May]"


def test_closed_periods_by_the_alphabet_say_so():
    config = config_of(point_counts(periods=["Mai", "Juni", "Juli"]))
    (note,) = model_of(config).study.notes
    model = tiny_fit(following(config, note, "levels"))
    assert periods(model)[0] == "total_abundance[Mai]" and not model.study.notes


def test_visits_and_occasions_go_in_order_for_a_path_or_a_line():
    months = ["May", "June", "July"]
    model = model_of(config_of(point_counts().assign(visit=months * 24), detection="~ rw1(visit)"))
    assert design(model, "detection").structures[0].points[:3, 0].tolist() == [2, 1, 0]  # rows: July first
    captures = pd.DataFrame([(a, months[k]) for a in range(9) for k in range(3) if (a + k) % 3])
    data = {"histories": captures.set_axis(["animal", "occasion"], axis=1)}
    model = model_of({"model": "closed_captures", "data": data, "formulas": {"detection": "~ time"}})
    assert model.histories.schedule.occasions == [months]


@pytest.mark.parametrize(
    "text", ["3. März 2019", "3 mars 2019", "3 de marzo de 2019", "03-mrt-19", "3 março 2019"]
)
def test_dates_in_other_languages(text):
    assert read_date(text) == ("2019-03-03", "2019-03-03")


def test_months_order_captures_too():
    rows = [(a, p, k) for a in range(9) for p in ("May", "June", "July") for k in (1, 2) if (a + k) % 3]
    captures = pd.DataFrame(rows, columns=["animal", "period", "occasion"])
    model = model_of({"model": "robust_design", "data": {"histories": captures}})
    assert model.histories.schedule.periods == ["May", "June", "July"]


def test_factor_levels_keep_their_order_only_when_asked():
    counts = point_counts()
    counts["cover"] = pd.Categorical(["low", "mid", "high"] * 24, ["low", "none", "mid", "high"])

    def names(**keys):
        model = model_of(config_of({"path": counts, **keys}, detection="~ cover"))
        assert design(stored_again(model), "detection").names == design(model, "detection").names
        return design(model, "detection").names[1:]

    assert names() == ["cover[low]", "cover[mid]"]
    assert names(levels="stored") == ["cover[mid]", "cover[high]"]
    assert names(levels={"cover": ["mid", "high", "low"]}) == ["cover[high]", "cover[low]"]
    assert '"high" is not among' in refusal(config_of({"path": counts, "levels": {"cover": ["low", "mid"]}}))


def test_a_trend_over_closed_periods_follows_the_calendar(tmp_path):
    counts = point_counts(periods=["May", "June", "July"])
    counts["count"] *= counts.period.map({"May": 1, "June": 3, "July": 9})
    trace = short_run(config_of(counts, abundance="~ period"), tmp_path / "run.h5")
    totals = trace["total_abundance"]
    growth = np.sqrt(totals.sel(period="July") / totals.sel(period="May"))
    trend = trace.derive("total_abundance", trend=True)
    assert trend["q50"][0] == pytest.approx(100 * (np.median(growth) - 1)) and trend["q50"][0] > 100
    assert "from May to July" in trend.attrs["title"]
    trace.report(tmp_path / "report.html")
    assert "May to July" in (tmp_path / "report.html").read_text(encoding="utf-8")
