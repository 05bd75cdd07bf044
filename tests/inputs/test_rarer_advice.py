"""Advice on formulas, priors, MARK files, life cycles and maps, and what only a fit can bring out."""

import re

import numpy as np
import pandas as pd
import pytest
from advice_cases import (
    Advice,
    remarks,
    said_after_fitting,
    said_before_fitting,
    said_of_the_fit,
    short_run,
    study,
    table_of,
    taken,
    with_key,
)
from advice_guard import got_a_fit
from calibrations.spatiotemporal import survey
from field_files import history_texts, point_counts, saved, sightings, wide_counts
from ruamel.yaml import YAML
from support import EXAMPLES, ROOT, model_of, tiny_fit

import mcmc_engine
from mcmc_engine import InputError, toolkit
from mcmc_engine.analysis.verdict import sampling_problems
from mcmc_engine.models.integrated import methods
from mcmc_engine.models.nmixture import NMixture
from mcmc_engine.trace import posterior_of

RNG = np.random.default_rng(9)
COUNTS = point_counts().assign(habitat=["wood"] * 36 + ["fen"] * 36, year=np.repeat([0, 1, 2] * 8, 3))
SITES = COUNTS[["site"]].drop_duplicates(ignore_index=True)
SEEN = sightings()
TEXTS = pd.DataFrame({"history": history_texts(SEEN)})


def example(name):
    """An example's config as a dict, with its tables' whole paths and no `sampling`."""
    config = YAML(typ="safe").load(EXAMPLES / name)
    data = {table: {"path": str((EXAMPLES / name).parent / path)} for table, path in config["data"].items()}
    return with_key(config | {"data": data}, "sampling", None)


def having(config, **keys):
    """With dotted keys set, each written with two underscores for a dot."""
    for key, value in keys.items():
        config = with_key(config, key.replace("__", "."), value)
    return config


def counted(detection="~ 1", counts=COUNTS, **keys):
    return having(study("nmixture", {"detection": detection}, counts=counts), **keys)


def in_formula(formula, pattern, template="~ {}", counts=COUNTS):
    return Advice(counted(formula, counts), pattern, "formulas.detection", template)


def in_prior(prior, pattern, template="{}"):
    return Advice(counted(priors__detection_coef=prior), pattern, "priors.detection_coef", template)


PAIRS = pd.concat([COUNTS.assign(species=name) for name in ("Wren", "Robin", "Jay")], ignore_index=True)
SLOPES = counted("~ (1 + wind + year | site)")
PASSES = wide_counts("pass").assign(pass4=1, pass5=0, pass6=0)
OBSERVED = pd.read_csv(EXAMPLES / "double_observer/counts.csv")
OBSERVERS = np.where(OBSERVED.site % 2, "a", "b")

OF_COUNTS = {
    "no text": in_formula(1, r"as in ~ 1 or ~ (.*)\."),
    "operators": in_formula("~ wind * * year", r"join terms. Write it like ~ (.*)\."),
    "a smooth in an interaction": in_formula(
        "~ s(wind):habitat", r"write (s)\(x, (by =) z\)", "~ habitat + {}(wind, k = 4, {} habitat)"
    ),
    "grouping": in_formula("~ (1 | 2)", r"looks like (\(.*?\)),"),
    "too many levels": Advice(
        counted("~ factor(x):site:visit", COUNTS.assign(x=np.arange(72))),
        r"a random term, as in (\(.*\))",
        "formulas.detection",
        "~ {}",
    ),
    "days as levels": in_formula(
        "~ x", r"write (factor\(x\))", counts=COUNTS.assign(x=[f"{day} May" for day in range(1, 13)] * 6)
    ),
    "a factor of numbers": in_formula(
        "~ x", r"Write (factor\(x\)) for levels", counts=COUNTS.assign(x=pd.Categorical([1, 2, 3] * 24))
    ),
    "a smooth of visits": in_formula("~ s(visit, k = 3)", r"are numbers, write (I\(.*\))", "~ rw1({})"),
    "latent": Advice(
        counted(
            counts=PAIRS,
            options__community="species",
            formulas__abundance="~ (1 | species) + latent(I(site))",
        ),
        r"as in (latent\(.*\))",
        "formulas.abundance",
        "~ (1 | species) + {}",
    ),
    "not a prior": in_prior("vague", r"Write one like (.*?\)),"),
    "centred": in_prior("centred(uniform(0, 1))", r"without bounds, such as (.*\))", "centred({})"),
    "JAGS's prior": in_prior("dnorm(0, 0.1)", r"Write (normal)\(mean, sd\)", "{}(0, 3)"),
    "fixed at a half": in_prior("fixed(0.5)", r"itself at 0.5, write (.*\))"),
    "lkj out of place": Advice(
        counted(priors__detection_coef="lkj(2)"),
        r"a term such as (\(1 \+) x (\| site\))",
        "formulas.detection",
        "~ {} wind {}",
        {"priors.detection_coef": None, "priors.detection_correlation": "lkj(2)"},
    ),
    "three correlations": Advice(
        with_key(SLOPES, "priors.detection_correlation", "uniform(-1, 1)"),
        r"Write it like (lkj.*\))",
        "priors.detection_correlation",
    ),
    "a section as text": Advice(
        counted(options="mixture negative_binomial"),
        'as "key: value"',
        "",
        "options: {{mixture: negative_binomial}}",
    ),
    "periods cannot be dropped": Advice(
        counted(
            "~ rain",
            point_counts(8, 2, [1, 2, 3]),
            data__periods={
                "path": pd.DataFrame({"period": [1, 2, 3], "rain": [1, None, 2]}),
                "missing_covariates": "drop",
            },
        ),
        'Use "(missing_covariates: .*?)"',
        "data.periods",
    ),
    "text has no mean": Advice(
        counted(
            "~ sky",
            COUNTS.assign(sky=[None, *["sun", "rain"] * 35, "sun"]),
            data__counts__missing_covariates="mean",
        ),
        'or use "(missing_covariates: .*?)"',
        "data.counts",
    ),
    "counts as records": Advice(
        counted(counts=COUNTS.rename(columns={"count": "n"}), data__visits=COUNTS[["site", "visit"]]),
        r'"columns: \{(count): YourName',
        "data.counts.columns",
        "{}: n",
    ),
    "passes by period": Advice(
        study("open_nmixture", None, {"removal": {"passes": 2}}, counts=PASSES),
        r"Give (visits_per_period) in .*\((1) if each is a period",
        "data.counts",
        "{}: {}",
    ),
    "passes that were not made": Advice(
        counted(
            counts=COUNTS.assign(count=[9, 4, 2] * 24).rename(columns={"visit": "pass"}),
            options__removal={"passes": 5},
        ),
        r"no row is of a pass after (\d)",
        "options.removal.passes",
    ),
    "observers by name": Advice(
        counted("~ observer", OBSERVED.assign(observer=OBSERVERS), options__double_observer="independent"),
        r"another name, such as (\w+)",
        "formulas.detection",
        "~ {}",
        {"data.counts.path": OBSERVED.assign(person=OBSERVERS)},
    ),
    "sites of one period": Advice(
        study(
            "open_nmixture",
            counts=point_counts(periods=[1, 2])[lambda rows: (rows.period == 1) == (rows.site < "P12")],
            sites=SITES.assign(first_period=[1] * 11 + [2] * 13, last_period=[1] * 11 + [2] * 13),
        ),
        "Correct first_period and last_period",
        "data.sites",
        "{{}}",
        {"data.sites.path": SITES.assign(first_period=1, last_period=2)},
    ),
}

CAPTURES = pd.DataFrame(
    [(a, k + 1, "AB"[(a + k) % 2]) for a, k in np.argwhere(SEEN)], columns=["animal", "period", "state"]
)
FATES = example("known_fate_nmixture/config.yaml")
PACKS = pd.read_csv(FATES["data"]["counts"]["path"]).drop(columns="fixed_detection")
UNBOUNDED = with_key(FATES, "data.counts.path", PACKS)

OF_CAPTURES = {
    "two sets of columns": Advice(
        study(
            "cjs", histories=pd.DataFrame(SEEN).add_prefix("o").join(pd.DataFrame(1 - SEEN).add_prefix("wet"))
        ),
        'as "(columns: .*?)"',
        "data.histories",
    ),
    "groups of a table": Advice(
        study("cjs", None, {"groups": ["F", "M"]}, histories=TEXTS.assign(sex=["F", "M"] * 30)),
        r"columns: \{(group): YourName",
        "data.histories.columns",
        "{}: sex",
        {"options.groups": None},
    ),
    "a state that is not listed": Advice(
        study("cjs", None, {"states": ["A", "C"]}, histories=CAPTURES),
        r'"(\w)" is not a state',
        "options.states",
        "[A, {}]",
    ),
    "unmarked animals": Advice(
        study("robust_design", None, {"occasions": [2, 2, 2]}, histories=TEXTS),
        "give a (marked_share) table",
        "data.marked_share",
        "{{}}",
        {"data.marked_share.path": pd.DataFrame({"period": [1, 2, 3], "marked": 30, "unmarked": 20})},
    ),
    "first sizes": Advice(UNBOUNDED, r"set options.initial to (\w+)", "options.initial"),
    "a site without counts": Advice(
        with_key(
            UNBOUNDED, "data.counts.path", PACKS.assign(count=PACKS["count"].where(PACKS.site != "pack A"))
        ),
        'Remove the site, or choose "(.*?)"',
        "options.initial",
    ),
    "detection from another study": Advice(
        UNBOUNDED,
        "give detection_coef a prior from another study",
        "priors.detection_coef",
        "normal(0.4, 0.2)",
    ),
}

KITES = example("integrated/life_cycle.yaml")
YEARS = pd.DataFrame({"year": range(2001, 2007), "count": [12, 15, 11, 14, 16, 13]})
BROODS = pd.DataFrame({"year": YEARS.year, "broods": 10, "young": [14, 18, 12, 20, 16, 15]})
RINGED = TEXTS.assign(age=[0, 0, 1] * 20)
BREEDING = {"from": "adult", "to": "adult", "mean": "productivity / 2 * survival[0]"}


def integrated(formulas=None, histories=RINGED, **options):
    options = {"first_history_year": 2001, **options}
    return study("integrated", formulas, options, counts=YEARS, histories=histories, productivity=BROODS)


def cycle(survival="survival[1]", **keys):
    moves = [{"from": "adult", "to": "adult", "chance": survival}]
    return {"stages": ["adult"], "moves": moves, "births": [BREEDING], "counted": ["adult"], **keys}


def as_series(config):
    return with_key(config, "data.counts.path", YEARS.assign(series="pairs"))


SHARED_OUT = cycle(rates={"breeding": "logit"}, series={"pairs": {"counted": ["adult"], "share": "breeding"}})

OF_LIFE_CYCLES = {
    "an older class": Advice(
        integrated(life_cycle=cycle("survival[2]")),
        "or raise options.age_classes",
        "options.age_classes",
        "3",
    ),
    "pairs": Advice(
        integrated(life_cycle=cycle(), counts_of="pairs"),
        'a series with "(share: .*?)"',
        "options.life_cycle.series.pairs",
        "{{counted: [adult], {}}}",
        {
            "options.counts_of": None,
            "options.life_cycle.rates": {"breeding": "logit"},
            "data.counts.path": YEARS.assign(series="pairs"),
        },
    ),
    "usual size": Advice(
        as_series(integrated(life_cycle=SHARED_OUT, density_dependence="productivity")),
        r"usual size as (\w+)",
        "options",
        "{}: 15",
    ),
    "one slope": Advice(
        integrated(density_dependence=["survival", "adult_survival"]),
        r"Name (\w+) alone",
        "options.density_dependence",
    ),
    "years of a forecast": Advice(
        integrated({"productivity": "~ C(year)"}, forecast=2),
        r"write (\(.*?\)) in place",
        "formulas.productivity",
        "~ {}",
    ),
    "headed by year": Advice(
        study(
            "integrated",
            None,
            {"first_history_year": 2001},
            histories=pd.DataFrame(SEEN, columns=range(1, 7)).assign(age=RINGED.age),
        ),
        r'list them, as "columns: \{(history): \[',
        "data.histories.columns",
        "{}: [1, 2, 3, 4, 5, 6]",
    ),
}

GRID = survey(4, (1, 2, 3))
CELLS, FLOWN = GRID["cells"], GRID["counts"]
SIGHTINGS = FLOWN.drop_duplicates(["cell", "time"]).assign(
    distance=lambda rows: RNG.triangular(0, 0, 1, len(rows))
)


def mapped(cells=CELLS, counts=FLOWN, **keys):
    return having(study("spatiotemporal", cells=cells, counts=counts), **keys)


def on_a_map(name, prior, pattern, **keys):
    return Advice(mapped(**{f"priors__{name}": prior}, **keys), pattern, f"priors.{name}")


OF_MAPS = {
    "an sd of 0": on_a_map("noise_sd", "fixed(0)", r"an sd of 0. Use (.*\))"),
    "an sd of 0 with terms": on_a_map(
        "noise_sd",
        "fixed(0)",
        r"above 0. Use (.*\))",
        options={"mixture": "negative_binomial", "process": "resource_selection"},
    ),
    "a precision of 0": on_a_map("noise_precision", "fixed(0)", r"part off, use (.*\))"),
    "zellner": on_a_map("abundance_coef", "zellner(0)", r"Write it like (.*\))"),
    "zellner with twin terms": on_a_map(
        "abundance_coef", "zellner(0.01)", r"or use (normal.*\))", formulas__abundance="~ x + I(2 * x)"
    ),
    "dispersal in cells": Advice(
        mapped(CELLS.assign(x=CELLS.x * 1000, y=CELLS.y * 1000), options__process="resource_selection"),
        r"A prior on (dispersal_sd), such as (.*?\)),",
        "priors",
        "{}: {}",
    ),
    "metres and kilometres": Advice(
        mapped(
            CELLS.assign(area=10), FLOWN.rename(columns={"fraction": "effort"}), options__strip_width=2000
        ),
        "any strip_width and the cells' area in the same units",
        "options.strip_width",
        "2",
    ),
    "groups with distances": Advice(
        mapped(counts=SIGHTINGS, options={"groups": True, "distance": {"transect": "line", "truncation": 1}}),
        'its "group_size", and remove this option',
        "options.groups",
        "null",
        {"data.counts.path": SIGHTINGS.assign(group_size=RNG.integers(1, 5, len(SIGHTINGS)))},
    ),
}


@table_of("advice", OF_COUNTS | OF_CAPTURES | OF_LIFE_CYCLES | OF_MAPS)
def test_advice_before_a_fit(advice):
    advice.holds_no_longer(remarks(tiny_fit(advice.followed(said_before_fitting(advice.config)))))


def test_a_config_without_keys(tmp_path):
    line = taken('a line like "(.*)"', said_before_fitting(saved(tmp_path, "nmixture\n", "birds.yaml")))[1]
    tiny_fit(YAML(typ="safe").load(line) | {"data": {"counts": COUNTS}})


def test_row_numbers_beside_named_sites(tmp_path):
    plots = pd.DataFrame({"plot": range(24, 0, -1), "x": range(24)}, index=range(1, 25))
    config = counted(
        "~ x",
        COUNTS.assign(site=np.repeat(range(1, 25), 3)),
        data__sites__path=saved(tmp_path, plots.to_csv()),
    )
    advice = Advice(config, r'"columns: \{(site): YourName', "data.sites.columns", "{}: plot")
    model = tiny_fit(advice.followed(said_before_fitting(config)))
    assert model.parameters.rates["detection"].design.matrix[0, 1] == 23


@pytest.mark.parametrize(
    ("config", "fields", "pattern", "key", "template"),
    [
        (
            study("cjs", None, {"groups": ["F", "M"]}),
            "1 20.5",
            "name it in (options.covariates)",
            "options",
            "{{groups: [F], covariates: [mass]}}",
        ),
        (
            with_key(integrated(groups=["young", "old"]), "data.histories", None),
            "1 1",
            r"age, as in (\[.*?\])",
            "options.group_ages",
            "{}",
        ),
    ],
)
def test_the_fields_of_a_mark_file(config, fields, pattern, key, template, tmp_path):
    path = saved(tmp_path, "".join(f"{text} {fields};\n" for text in TEXTS.history), "rings.inp")
    advice = Advice(with_key(config, "data.histories", path), pattern, key, template)
    tiny_fit(advice.followed(said_before_fitting(advice.config)))


def robust_histories():
    """Nobody is away in the first period, and half are in each later one. Nobody dies or is born."""
    rng = np.random.default_rng(4)
    is_present = np.repeat(rng.random((600, 4)) < [1, 0.5, 0.5, 0.5], 3, axis=1)
    seen = is_present & (rng.random(is_present.shape) < 0.35)
    return pd.DataFrame({"history": history_texts(seen[seen.any(axis=1)].astype(int))})


def closed_histories(chances):
    seen = np.random.default_rng(3).binomial(1, chances)
    return pd.DataFrame({"history": history_texts(seen[seen.any(axis=1)])})


TIED = study(
    "robust_design",
    {"detection": "~ 0 + period"},
    {"occasions": [3] * 4, "movement": "random"},
    histories=robust_histories(),
)
JUDGED = {"draws": 400}  # the verdict looks at the data only with so many
FAINT = point_counts(40).assign(count=RNG.binomial(np.repeat(RNG.poisson(200, 40), 3), 0.01))
PLACED = point_counts(36).assign(x=np.repeat(np.arange(36) // 6, 3), y=np.repeat(np.arange(36) % 6, 3))
EXTREMES = study(
    "closed_captures",
    {"detection": "~ (1 | animal)"},
    priors={"detection_sd": "uniform(0, 50)"},
    histories=closed_histories(np.tile([[0.02], [0.99]], (100, 6))),
)
SCHOOLS = FLOWN.assign(count=np.resize([0, 0, 0, 0, 0, 0, 300], len(FLOWN)))
WIDE_NOISE = {"noise_sd": "fixed(9)", "abundance_coef": "fixed(1)"}

AFTER_FITTING = {
    "first period, by a formula": Advice(TIED, 'with the formula "(.*?)"', "formulas"),
    "first period, by conditioning": Advice(TIED, 'probably too low.* set "options: (.*?)"', "options"),
    "faint detection": Advice(
        counted(counts=FAINT, sampling=JUDGED),
        "give detection_coef a prior from another study",
        "priors.detection_coef",
        "normal(-4.6, 0.1)",
    ),
    "a short range": Advice(
        counted(
            counts=PLACED,
            sampling=JUDGED,
            formulas__abundance="~ gp(x, y)",
            priors__abundance_range="lognormal(-2, 0.2)",
        ),
        r"so write (\(.*?\))",
        "formulas.abundance",
        "~ {}",
        {"priors.abundance_range": None},
    ),
    "quadrature": Advice(
        EXTREMES,
        "loses accuracy. Use options.mixture_classes",
        "options.mixture_classes",
        "2",
        {"formulas.detection": None, "priors.detection_sd": None},
    ),
    "a swinging total": Advice(
        mapped(
            counts=FLOWN.assign(count=np.where(FLOWN.time == 2, 60, 2)),
            priors__temporal_sd="lognormal(1, 0.2)",
        ),
        r"is closed, use the process (\w+)",
        "options.process",
    ),
    "schools, by a mixture": Advice(
        mapped(counts=SCHOOLS, priors=WIDE_NOISE),
        r"set options.mixture to (\w+)",
        "options.mixture",
        also={"priors": None},
    ),
    "schools, as groups": Advice(
        mapped(counts=SCHOOLS, priors=WIDE_NOISE),
        "Give the groups, with options.groups",
        "options.groups",
        "true",
        {"priors": None, "data.counts.path": SCHOOLS.assign(groups=np.minimum(SCHOOLS["count"], 2))},
    ),
    "no movement": Advice(
        mapped(options__process="resource_selection", priors__dispersal_precision="gamma(50, 0.5)"),
        r"the prior (.*\)) on (dispersal_sd)",
        "priors",
        "{1}: {0}",
        {"priors.dispersal_precision": None},
    ),
}


@table_of("advice", AFTER_FITTING)
def test_advice_after_a_fit(advice, tmp_path):
    config = advice.followed(said_after_fitting(advice.config, tmp_path / "before.h5"))
    advice.holds_no_longer(said_after_fitting(config, tmp_path / "after.h5"))


def test_survival_from_another_study(tmp_path):
    """The warning stays, since the prior still decides, but the estimate narrows."""
    config = study("integrated", counts=YEARS, productivity=BROODS)
    advice = Advice(config, "give survival_coef a prior from", "priors.survival_coef", "normal(0, 0.05)")
    trace = short_run(advice.followed(said_after_fitting(config, tmp_path / "a.h5")), tmp_path / "b.h5")
    assert trace.summary("survival_coef")["sd"].max() < 0.1


def test_thinning_gives_more_new_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(methods, "_RARE_SWAPS", 2)  # so that any share is told
    advice = Advice(KITES, r"only (\d+)% of the draws are new.* raise sampling.thin", "sampling.thin", "5")
    before = said_after_fitting(advice.config, tmp_path / "before.h5")
    after = said_after_fitting(advice.followed(before), tmp_path / "after.h5")
    assert int(re.search(advice.pattern, after)[1]) > int(re.search(advice.pattern, before)[1])


@pytest.mark.parametrize(
    ("statistic", "value", "pattern", "key", "template"),
    [
        ("diverging", 1, r"--set sampling.target_acceptance=([\d.]+)", "sampling.target_acceptance", "{}"),
        ("acceptance_rate", 0, "a longer sampling.warmup", "sampling.warmup", "300"),
        ("acceptance_rate", 0, "another sampling.sampler", "sampling.sampler", "nuts"),
    ],
)
def test_the_cures_for_a_sampler(statistic, value, pattern, key, template, tmp_path, monkeypatch):
    """No small study makes the samplers diverge or stick, so the run is made to say that they did."""
    advice = Advice(counted("~ wind"), pattern, key, template)
    trace = short_run(advice.config, tmp_path / "before.h5")
    run = posterior_of(trace).file
    read = run.read
    monkeypatch.setattr(
        run,
        "read",
        lambda name, *rest, **keys: (
            np.full((1, 100), value) if name == statistic else read(name, *rest, **keys)
        ),
    )
    config = advice.followed("\n".join(sampling_problems(posterior_of(trace))))
    advice.holds_no_longer(said_after_fitting(config, tmp_path / "after.h5"))


def test_animals_that_differ_in_recapture(tmp_path):
    histories = closed_histories(np.tile([[0.12], [0.95]], (150, 8)))
    advice = Advice(
        study("cjs", histories=histories),
        r"Try (\(.*?\)) in the formula of recapture",
        "formulas.recapture",
        "~ {}",
    )
    config = advice.followed(said_of_the_fit(advice.config, tmp_path / "before.h5"))
    tiny_fit(config)


@pytest.mark.parametrize("periods", [1, 2])
def test_detection_that_varies_by_visit(periods, tmp_path):
    rng = np.random.default_rng(3)
    chances = 1 / (1 + np.exp(-rng.normal(0.4, 0.9, (300, 4))))
    counts = rng.binomial(rng.negative_binomial(2, 0.25, (300, 1)), chances).ravel()
    site, period, visit = np.indices((300 // periods, periods, 4)).reshape(3, -1)
    table = pd.DataFrame({"site": site, "period": period + 1, "visit": visit + 1, "count": counts})
    table = table if periods > 1 else table.drop(columns="period")
    config = counted(counts=table, options__mixture="negative_binomial", sampling__draws=400)
    advice = Advice(config, r'add "\+ (\(.*?\))" to formulas.detection', "formulas.detection", "~ {}")
    followed = advice.followed(said_after_fitting(config, tmp_path / "before.h5"))
    advice.holds_no_longer(said_after_fitting(followed, tmp_path / "after.h5"))


def refused_by(function, *arguments):
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return str(caught.value)


def test_a_life_cycle_by_maximum_likelihood():
    advice = Advice(integrated(life_cycle=cycle()), 'add the option "(.*?)"', "options")
    fit = mcmc_engine.fit_mle(advice.followed(refused_by(mcmc_engine.fit_mle, advice.config)))
    assert np.isfinite(fit.log_likelihood)
    got_a_fit()


def test_a_sum_that_is_too_large(tmp_path):
    config = study("integrated", priors={"initial_rate": "fixed(1e8)"}, counts=YEARS, productivity=BROODS)
    advice = Advice(config, 'breeds late, use "(.*?)"', "options")
    short_run(advice.followed(refused_by(tiny_fit, config)), tmp_path / "run.h5")


def test_fits_to_average():
    fit = mcmc_engine.fit_mle(counted())
    taken("give a list or a dict of what fit_mle returns", refused_by(mcmc_engine.average_mle, [counted()]))
    assert mcmc_engine.average_mle([fit, fit]).ranking["weight"].tolist() == [0.5, 0.5]
    got_a_fit()


def test_a_rate_at_its_limit_has_a_profile_interval():
    fit = mcmc_engine.fit_mle(counted(counts=COUNTS.assign(count=np.repeat(RNG.poisson(3, 24), 3))))
    taken("profile interval", "\n".join(fit.warnings))
    assert np.isfinite(fit.profile().loc["detection_coef[Intercept]", "low"])


@pytest.mark.parametrize("choice", [0, 1, 2])
def test_samplers_without_a_gradient(choice, tmp_path, monkeypatch):
    monkeypatch.setattr(NMixture, "has_gradient", False)
    config = counted(sampling={"sampler": "nuts"})
    advice = Advice(config, r"Choose (\w+), (\w+) or (\w+)", "sampling.sampler", f"{{{choice}}}")
    short_run(advice.followed(refused_by(short_run, config, tmp_path / "a.h5")), tmp_path / "b.h5")


def test_a_model_that_takes_a_protocol(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    (stage,) = (
        x for x in vars(__import__("mark_resight")).values() if toolkit.Stage in getattr(x, "__bases__", ())
    )
    with pytest.raises(ValueError) as caught:
        toolkit.with_protocol("integrated", "mine", stage)
    names = taken(r"Name (\w+), (\w+) or (\w+)", caught.value).groups()
    assert [toolkit.with_protocol(name, "mine", stage).name for name in names] == ["mine"] * 3
    counts = pd.DataFrame({"site": [1, 2], "caught": [3, 0], "seen": [5, 2], "both": [4, 1]})
    tiny_fit(study("mark_resight", counts=counts))


ONE_STEP_BACK = study(
    "robust_design", None, {"occasions": [2, 2, 2], "recruitment": "one_step_back"}, histories=TEXTS
)


@pytest.mark.parametrize(
    ("config", "method"),
    [(ONE_STEP_BACK, "units"), (mapped(options__process="ideal_free"), "for_cross_validation")],
)
def test_an_option_under_which_runs_can_be_compared(config, method):
    """These methods give the reason, as a text, where they cannot serve."""
    advice = Advice(config, r"with options.(\w+: \w+)", "options")
    model = tiny_fit(advice.followed(getattr(model_of(config), method)()))
    assert not isinstance(getattr(model, method)(), str)


def test_what_maximum_likelihood_leaves_to_a_run():
    config = counted(
        counts=PAIRS, options__community="species", formulas__abundance="~ latent(site, rank = 1)"
    )
    taken("[Uu]se `run`", refused_by(mcmc_engine.fit_mle, config))
    tiny_fit(config)
