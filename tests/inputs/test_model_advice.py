"""Each key or formula that a model proposes is taken from its message. The message goes, and a fit comes."""

import numpy as np
import pandas as pd
from advice_cases import (
    Advice,
    remarks,
    said_after_fitting,
    said_before_fitting,
    said_of_the_fit,
    study,
    table_of,
    with_key,
)
from calibrations.spatiotemporal import survey
from field_files import history_texts, point_counts, sightings
from scipy.special import expit
from support import tiny_fit

RNG = np.random.default_rng(8)

COUNTS = point_counts()
SPECIES = pd.concat([COUNTS.assign(species="Wren"), COUNTS.assign(species="Robin")], ignore_index=True)
CATCHES = COUNTS.assign(count=RNG.poisson([12, 5, 2] * 24))
PASSES = CATCHES.rename(columns={"visit": "pass"})
YEARLY_PASSES = PASSES.assign(site=1, period=np.arange(72) // 3 + 1)[:18]
BIRDS = pd.DataFrame({"site": np.arange(90) // 3, "distance": RNG.triangular(0, 35, 100, 90).round()})
LINES = pd.DataFrame({"site": range(32), "length": [1, 2] * 16})
REMOVAL = {"removal": {"passes": 3}}


def counted(formulas=None, options=None, counts=COUNTS, **more):
    return study("nmixture", formulas, options, counts=counts, **more)


def distances(transect="point", units=None, birds=BIRDS, **more):
    options = {"distance": {"transect": transect, "breaks": [0, 25, 50, 100]}}
    return counted(None, options | ({"units": units} if units else {}), birds, **more)


NO_BANDS = counted(None, {"distance": {"transect": "point"}}, BIRDS)
NO_PASSES = counted(None, {"removal": {}}, PASSES)
FIXED_RATE = counted({"detection": "~ wind"}, priors={"detection_coef": ["fixed_rate(0.5)", "normal(0, 1)"]})
LATENT = counted({"abundance": "~ latent(site, rank = 1)"}, counts=SPECIES[:72])

OF_COUNTS = {
    "removals as visits": Advice(
        counted(counts=CATCHES), 'add "(removal: .*?)"', "options", also={"data.counts.path": PASSES}
    ),
    "passes": Advice(NO_PASSES, 'give the passes, as in "(.*?)"', "options.removal"),
    "intervals": Advice(NO_PASSES, 'give the passes.* or "(.*?)"', "options.removal"),
    "bands": Advice(NO_BANDS, '"(breaks: .*?)"', "options.distance"),
    "truncation": Advice(NO_BANDS, '"(truncation: .*?)"', "options.distance"),
    "units of points": Advice(distances(units={"area": "ha"}), r"write it as in (\{.*\})", "options.units"),
    "units of lines": Advice(
        distances("line", {"area": "ha"}, sites=LINES), r"write it as in (\{.*\})", "options.units"
    ),
    "effort": Advice(distances("line", sites=LINES), r'Add "(\+ offset.*?)"', "formulas.abundance", "~ 1 {}"),
    "empty points": Advice(distances(), 'every survey.* add "(absent_rows: missing)"', "data.counts"),
    "group sizes": Advice(
        distances(birds=BIRDS.assign(flock=[1, 2, 4] * 30)), 'groups, add "(columns: .*?)"', "data.counts"
    ),
    "pooled surveys": Advice(
        distances(birds=BIRDS.assign(year=[2020, 2021] * 45)), 'several, add "(columns: .*?)"', "data.counts"
    ),
    "distances by another name": Advice(
        distances(birds=BIRDS.rename(columns={"distance": "far"})),
        r"columns: \{(distance): YourName",
        "data.counts.columns",
        "{}: far",
    ),
    "lengths of intervals": Advice(
        counted(None, {"removal": {"intervals": [3, 0, 5]}}, PASSES),
        r"above 0, as in (\[.*\])",
        "options.removal.intervals",
    ),
    "repeated passes": Advice(
        counted(None, REMOVAL, pd.concat([PASSES, PASSES])), 'add "(sum_rows: .*?)"', "data.counts"
    ),
    "one species": Advice(
        counted(None, {"community": "species"}, SPECIES[:72]),
        "remove options.community",
        "options.community",
        "null",
    ),
    "empty surveys of a community": Advice(
        counted(None, {"community": "species"}, SPECIES[SPECIES["count"] > 0].assign(count=1)),
        'saw some species.* add "(absent_rows: .*?)"',
        "data.counts",
    ),
    "period effects": Advice(
        study("trend_nmixture", None, REMOVAL | {"period_effects": True}, counts=YEARLY_PASSES),
        'plain counts. Add "(.*?)"',
        "formulas.detection",
        "~ {}",
        {"options.period_effects": None},
    ),
    "count effects": Advice(
        study("trend_nmixture", None, REMOVAL | {"count_effects": True}, counts=YEARLY_PASSES),
        'plain counts. Add "(.*?)"',
        "formulas.detection",
        "~ {}",
        {"options.count_effects": None},
    ),
    "index": Advice(counted(None, {"index": True}), "remove options.index", "options.index", "null"),
    "species table": Advice(
        counted(counts=SPECIES, species=pd.DataFrame({"species": ["Wren", "Robin"]})),
        'Add "(community: .*?)"',
        "options",
    ),
    "choose a species": Advice(
        counted(counts=SPECIES), r'"where: \{(\w+): ...\}"', "data.counts.where", "{}: Wren"
    ),
    "latent": Advice(LATENT, r"or write (\(.*\))", "formulas.abundance", "~ {}"),
    "fixed rate": Advice(
        FIXED_RATE,
        "Use the formula (~ 1)",
        "formulas.detection",
        also={"priors.detection_coef": "fixed_rate(0.5)"},
    ),
    "comparison": Advice(
        counted({"detection": "~ I(wind > 2):visit"}),
        r"For that, write (.*\))",
        "formulas.detection",
        "~ {}:visit",
    ),
    "times of day": Advice(
        counted({"detection": "~ start"}, counts=COUNTS.assign(start=["06:00", "18:00"] * 36)),
        r"per minute, write (.*\))",
        "formulas.detection",
        "~ {}",
    ),
    "a word among numbers": Advice(
        counted({"detection": "~ wind"}, counts=COUNTS.assign(wind=["calm", *COUNTS.wind[1:]])),
        r"or write (C\(.*?\))",
        "formulas.detection",
        "~ {}",
    ),
}

COVARIATES = COUNTS.assign(rain=RNG.random(72), x=RNG.random(72), habitat=["wood"] * 36 + ["fen"] * 36)
COVARIATES = COVARIATES.assign(year=np.repeat([0, 1, 2] * 8, 3), area=2)


def miswritten(formula, pattern, template="~ {}", rate="detection"):
    return Advice(counted({rate: formula}, counts=COVARIATES), pattern, f"formulas.{rate}", template)


OF_FORMULAS = {
    "left side": miswritten("count ~ wind", r"as in ~ 1 or ~ (.*)\."),
    "missing term": miswritten("~ wind +", r"missing. Write it like ~ 1 or ~ (.*)\."),
    "zero in an interaction": miswritten("~ (0 + year):habitat:1", r"interaction. Write it like ~ (.*)\."),
    "square": miswritten("~ x^2", r"Write a square as (.*)\."),
    "arithmetic": miswritten("~ x / 100", r"inside I\(\), as in (.*)\."),
    "random term in an interaction": miswritten("~ x:(1 | site)", 'in brackets, as in "(.*)"', "~ x {}"),
    "empty random term": miswritten("~ (0 | site)", r"is empty. Write it like (.*)\."),
    "offset": miswritten("~ year:offset(area)", 'stands alone, as in "(.*)"', "~ year {}", "abundance"),
}

SEEN = sightings()
TEXTS = pd.DataFrame({"history": history_texts(SEEN)})
SEXES = TEXTS.assign(sex=["F", "M"] * 30)
DOTTED = TEXTS.assign(history=["1.0101", *TEXTS.history[1:]])
STATES = TEXTS.assign(history=[text.replace("1", "A", 1).replace("1", "B") for text in TEXTS.history])
CAPTURES = pd.DataFrame(
    [(a, k // 2 + 1, k % 2 + 1, SEEN[a, k]) for a, k in np.ndindex(SEEN.shape)],
    columns=["animal", "period", "occasion", "result"],
)
FIRST_CAPTURE = 'et "options: (.conditioning: .*?)"'


def robust(formulas=None, histories=TEXTS, priors=None, **options):
    return study("robust_design", formulas, {"occasions": [2, 2, 2], **options}, priors, histories=histories)


BY_ANIMAL = study("jolly_seber", {"detection": "~ (1 | animal)"}, histories=TEXTS)

OF_CAPTURES = {
    "occasions": Advice(
        study("robust_design", histories=TEXTS.assign(history=TEXTS.history * 2 + "1")),
        '"options: (.occasions.*?)"',
        "options",
    ),
    "intervals": Advice(
        study("robust_design", histories=TEXTS),
        "as options.intervals",
        "options.intervals",
        "[0, 1, 0, 1, 0]",
    ),
    "one occasion a period": Advice(
        study("robust_design", histories=TEXTS), r"the model cjs or (\w+)", "model"
    ),
    "one period": Advice(
        robust(occasions=[6]), r"closed population: fit the model (\w+)", "model", also={"options": None}
    ),
    "several periods": Advice(
        study("closed_captures", histories=CAPTURES[CAPTURES.result == 1]), r"Fit the model (\w+)", "model"
    ),
    "choose a period": Advice(
        study("closed_captures", histories=CAPTURES[CAPTURES.result == 1]),
        'one period with "where"',
        "data.histories.where",
        "period: 1",
    ),
    "detected": Advice(
        study("robust_design", histories=CAPTURES),
        r'"columns: \{(detected): YourName',
        "data.histories.columns",
        "{}: result",
    ),
    "animals by another name": Advice(
        study("robust_design", histories=CAPTURES[CAPTURES.result == 1].rename(columns={"animal": "beast"})),
        r"columns: \{(\w+): YourName",
        "data.histories.columns",
        "{}: beast",
    ),
    "entry by period": Advice(robust({"entry": "~ 1"}), "will bend to fit. Use (.*?) or", "formulas.entry"),
    "one rate of entry": Advice(robust({"entry": "~ 1"}), r"of recruitment, (~.*\))", "formulas.entry"),
    "entry by group": Advice(
        robust({"entry": "~ 0 + period"}, SEXES.rename(columns={"sex": "group"})),
        "augmented sizes. Use (.*?),",
        "formulas.entry",
    ),
    "last interval": Advice(
        robust({"survival": "~ period", "emigration": "~ period"}),
        r"effect, as in (~.*\))",
        "formulas.survival",
    ),
    "staying away": Advice(
        robust({"staying_away": "~ period"}, conditioning="first_capture"),
        "make staying_away constant",
        "formulas.staying_away",
        "~ 1",
    ),
    "covariate of the animal": Advice(robust({"survival": "~ sex"}, SEXES), FIRST_CAPTURE, "options"),
    "covariate as the group": Advice(
        robust({"survival": "~ sex"}, SEXES), '"(columns: .*?)"', "data.histories"
    ),
    "ages": Advice(robust({"survival": "~ since_marking_class"}), FIRST_CAPTURE, "options"),
    "dots": Advice(robust(histories=DOTTED), FIRST_CAPTURE, "options"),
    "beta prior": Advice(
        robust({"detection": "~ 1"}, priors={"detection_coef": "logit_beta(detection_a, detection_b)"}),
        r"Set detection to (.*)\.",
        "formulas.detection",
    ),
    "time": Advice(
        study("cjs", {"survival": "~ time"}, histories=TEXTS),
        r"gives, write (\w+)",
        "formulas.survival",
        "~ {}",
    ),
    "states": Advice(study("cjs", histories=STATES), 'the model cjs with "(.*?)"', ""),
    "unobservable": Advice(
        study("cjs", None, {"unobservable": ["C"]}, histories=STATES),
        "needs options.states",
        "options.states",
        "[A, B, C]",
    ),
    "animals in a robust design": Advice(
        BY_ANIMAL,
        r"options.movement: (\w+)",
        "options.movement",
        also={"model": "robust_design", "options.occasions": [1] * 6},
    ),
    "slopes of animals": Advice(
        study("closed_captures", {"detection": "~ (1 + time | animal)"}, histories=TEXTS),
        r"never caught is (\(.*\))",
        "formulas.detection",
        "~ {}",
    ),
    "repeated states": Advice(
        study("cjs", None, {"states": ["A", "A"]}, histories=STATES),
        r"distinct states, as in (\[.*\])",
        "options.states",
    ),
    "states as words": Advice(
        study("cjs", None, {"states": ["adult", "breeder"]}, histories=STATES),
        "Give options.states the letters",
        "options.states",
        "[A, B]",
    ),
    "states by another name": Advice(
        study(
            "cjs",
            None,
            {"states": ["A", "B"]},
            histories=CAPTURES[(CAPTURES.result == 1) & (CAPTURES.occasion == 1)].assign(
                where=lambda rows: np.resize(["A", "B"], len(rows))
            ),
        ),
        r"columns: \{(state): YourName",
        "data.histories.columns",
        "{}: where",
    ),
    "classes of time since marking": Advice(
        study(
            "cjs", {"survival": "~ since_marking_class"}, {"since_marking_classes": [1, 2]}, histories=TEXTS
        ),
        r"rising from 0, as in (\[.*\])",
        "options.since_marking_classes",
    ),
    "no recoveries": Advice(
        study("cjs", {"reporting": "~ 1"}, histories=TEXTS),
        "remove the formula for reporting",
        "formulas.reporting",
        "null",
    ),
    "recoveries": Advice(
        study(
            "cjs", histories=pd.DataFrame({"history": ["101000", "100010", "101100", "001011", "110000"] * 4})
        ),
        "with a formula for (reporting)",
        "formulas",
        "{}: ~ 1",
    ),
}

YEARS = pd.DataFrame({"year": range(2001, 2007), "count": [12, 15, 11, 14, 16, 13]})
RINGED = SEXES.assign(age=[0, 0, 1] * 20)
NESTS = pd.DataFrame({"year": YEARS.year, "broods": 10, "young": [14, 18, 12, 20, 16, 15]})


def integrated(formulas=None, counts=YEARS, histories=RINGED, nests=NESTS, **options):
    options = {"first_history_year": 2001, **options}
    return study("integrated", formulas, options, counts=counts, histories=histories, productivity=nests)


OF_INTEGRATED = {
    "counted": Advice(integrated({"survival": "~ sex"}), r"follow, as in (\{.*\})", "options.counted"),
    "first year": Advice(
        integrated(first_history_year=None), "first_history_year: give", "options.first_history_year", "2001"
    ),
    "late breeding": Advice(integrated(breeding_age=5), 'add "(likelihood: .*?)"', "options"),
    "density": Advice(
        integrated(likelihood="kalman", density_dependence="productivity"),
        'Use "(likelihood: .*?)"',
        "options",
    ),
    "age classes": Advice(integrated(age_classes=3), r"at most (\d+) age classes", "options.age_classes"),
    "immigration": Advice(integrated(immigration="number"), 'Add the formula "(.*?)"', "formulas"),
    "standard errors": Advice(integrated(counts=YEARS.assign(se=2)), 'add the option "(.*?)"', "options"),
    "nest success": Advice(
        integrated(nests=NESTS.assign(successful=7)), 'add the formula "(.*?)"', "formulas"
    ),
    "an index": Advice(
        integrated(counts=YEARS.assign(count=YEARS["count"] + 0.5)),
        r"For an index, set options.observation to \w+ or (\w+)",
        "options.observation",
    ),
    "a count of zero": Advice(
        integrated(counts=YEARS.assign(count=[3, 2, 0, 2, 4, 3]), observation="lognormal"),
        r"no logarithm. Set options.observation to (\w+)",
        "options.observation",
    ),
    "letters": Advice(
        integrated(histories=STATES.assign(age=RINGED.age)),
        "list them in options.states",
        "options.states",
        "[A, B]",
    ),
}

GRID = survey(4, (1, 2, 3))
CELLS, FLOWN = GRID["cells"], GRID["counts"]
ONCE = FLOWN.drop_duplicates(["cell", "time"]).assign(fraction=0.8)
TWICE = pd.concat([ONCE, ONCE])


def mapped(cells=CELLS, counts=FLOWN):
    return study("spatiotemporal", cells=cells, counts=counts)


OF_MAPS = {
    "coordinates": Advice(
        mapped(CELLS.rename(columns={"x": "Easting", "y": "Northing"})), r"as (columns: \{.*\})", "data.cells"
    ),
    "projected": Advice(
        mapped(CELLS.assign(x=CELLS.x.rank(method="dense") + 20, y=CELLS.y.rank(method="dense") + 50)),
        r"set options.projected to (\w+)",
        "options.projected",
    ),
    "years": Advice(mapped(counts=FLOWN.rename(columns={"time": "year"})), '"(columns: .*?)"', "data.counts"),
    "strip width": Advice(
        mapped(CELLS.assign(area=10), FLOWN.rename(columns={"fraction": "effort"})),
        "as options.strip_width",
        "options.strip_width",
        "2",
    ),
    "ground counted again": Advice(
        mapped(counts=TWICE),
        "set options.repeat_visits to (\\w+)",
        "options.repeat_visits",
        also={"data.counts.path": TWICE.assign(visit=np.repeat([1, 2], len(ONCE)))},
    ),
}

BEFORE_FITTING = {
    f"{kind}, {name}": advice
    for kind, table in {
        "counts": OF_COUNTS,
        "formulas": OF_FORMULAS,
        "captures": OF_CAPTURES,
        "integrated": OF_INTEGRATED,
        "maps": OF_MAPS,
    }.items()
    for name, advice in table.items()
}


@table_of("advice", BEFORE_FITTING)
def test_advice_before_a_fit(advice):
    model = tiny_fit(advice.followed(said_before_fitting(advice.config)))
    advice.holds_no_longer(remarks(model))


def test_the_kalman_filter_is_not_proposed_where_it_would_be_refused():
    message = said_before_fitting(integrated(breeding_age=5, density_dependence="productivity"))
    assert "Declare the stages" in message and "kalman" not in message


def histories(chances):
    """Of the animals that were caught, from each animal's chance on each occasion."""
    seen = np.random.default_rng(3).binomial(1, chances)
    return pd.DataFrame({"history": history_texts(seen[seen.any(axis=1)])})


CROWD = TEXTS.assign(frequency=10)
AFTER_FITTING = {
    "augmented size": Advice(
        robust(histories=CROWD, augmented_size=610),
        "Set options.augmented_size to (.*?), which",
        "options.augmented_size",
    ),
    "augmented size of one group": Advice(
        robust(
            histories=TEXTS.assign(group=["1", "2"] * 30, frequency=[1, 10] * 30),
            augmented_size={"1": 31, "2": 3000},
        ),
        "Set options.augmented_size to (.*?), which",
        "options.augmented_size",
    ),
    "rates not separable": Advice(
        study("cjs", {"survival": "~ period", "recapture": "~ period"}, histories=TEXTS),
        "as with (~ .*?) in place",
        "formulas.recapture",
    ),
    "species alike": Advice(
        counted({"abundance": "~ 1", "detection": "~ (1 | species)"}, {"community": "species"}, SPECIES),
        r"one's abundance. Add (\(.*?\))",
        "formulas.abundance",
        "~ {}",
    ),
    "no trend": Advice(
        counted({"abundance": "~ rw2(period)"}, counts=point_counts(8, 2, [1, 2, 3, 4, 5])),
        r"may be one, add (I\(.*?\))",
        "formulas.abundance",
        "~ rw2(period) + {}",
    ),
    "default precision": Advice(
        mapped(counts=FLOWN.assign(count=np.resize([0, 1, 0], len(FLOWN)))) | {"sampling": {"draws": 400}},
        'in its place, as in "(spatial_sd: .*?)"',
        "priors",
    ),
    "collapsing sd": Advice(
        with_key(integrated(observation="normal"), "priors.observation_sd", "uniform(0.1, 0.6)"),
        'or use "(observation: .*?)"',
        "options",
        also={"priors": None},
    ),
}


@table_of("advice", AFTER_FITTING)
def test_advice_after_a_fit(advice, tmp_path):
    config = advice.followed(said_after_fitting(advice.config, tmp_path / "before.h5"))
    advice.holds_no_longer(said_after_fitting(config, tmp_path / "after.h5"))


UNEQUAL = histories(np.tile(expit(RNG.normal(-0.5, 1.8, (150, 1))), 6))
TRANSIENTS = pd.concat([TEXTS, pd.DataFrame({"history": ["100000", "010000", "001000", "000100"] * 40})])
CLUMPED = COUNTS.assign(count=RNG.binomial(np.repeat([0, 1, 25] * 8, 3), 0.6))

OF_MISFIT = {
    "animals differ": Advice(
        study("closed_captures", histories=UNEQUAL),
        r"are caught. Add (\(.*?\))",
        "formulas.detection",
        "~ {}",
    ),
    "classes of animals": Advice(
        study("closed_captures", histories=UNEQUAL),
        "set options.mixture_classes",
        "options.mixture_classes",
        "2",
    ),
    "occasions differ": Advice(
        study("closed_captures", histories=histories(np.tile([0.1, 0.6], (100, 3)))),
        r"between occasions. Add (\w+)",
        "formulas.detection",
        "~ {}",
    ),
    "animals differ in a robust design": Advice(
        robust(histories=histories(np.tile([[0.1], [0.8]], (100, 6))), occasions=[3, 3]),
        "try options.mixture_classes",
        "options.mixture_classes",
        "2",
    ),
    "transients": Advice(
        study("cjs", histories=TRANSIENTS), r"pass through. Add (\w+)", "formulas.survival", "~ {}"
    ),
    "sites differ": Advice(
        counted(counts=CLUMPED), "or options.mixture", "options.mixture", "negative_binomial"
    ),
}


@table_of("advice", OF_MISFIT)
def test_advice_on_a_misfit(advice, tmp_path):
    config = advice.followed(said_of_the_fit(advice.config, tmp_path / "before.h5"))
    advice.holds_no_longer(said_of_the_fit(config, tmp_path / "after.h5"))
