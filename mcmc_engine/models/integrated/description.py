"""What an integrated model tells its user: the facts of its tables, notes, missing data and pictures."""

from mcmc_engine.errors import Finding, listed
from mcmc_engine.models.integrated.counts import EVEN_STEPS, Counts, CountSeries
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.methods import describe_method
from mcmc_engine.parts.results import Series


def facts(demography: Demography, is_filtered: bool) -> list[str]:
    options, counts, found = demography.options, demography.counts, []
    if counts and demography.cycle:
        found += [_describe_counts(demography, counts, series) for series in counts.series]
        if demography.cycle.is_declared:
            found += demography.cycle.describe()
        else:
            found.append(f"Females first breed at age {options.breeding_age}.")
        found.append(describe_method(options, is_filtered))
    found += [marks.describe() for marks in demography.marks]
    if demography.moving:
        found.append(demography.moving.describe())
    found += [records.describe() for records in demography.breeding_records.values()]
    if options.density_dependent:
        reference = f"{demography.reference:.4g} {options.animals}"
        found.append(f"Density acts on {listed(options.density_dependent)}, measured from {reference}.")
    timing = "A rate reads the covariates of the year in which its interval starts"
    if "recapture" in demography.rates:
        timing += ", but recapture reads those of the year of recapture"
    return [*found, f"{timing}.", EVEN_STEPS]


def _describe_counts(demography: Demography, counts: Counts, series: CountSeries) -> str:
    options, cycle, counted = demography.options, demography.cycle, series.counted
    what: str = options.counts_of
    if cycle and cycle.is_declared:
        what = " + ".join(cycle.stages[stage] for stage in counted.stages)
        if counted.share_text:
            what += f", times {counted.share_text},"
    name = f' "{series.name}"' if series.name else ""
    known = " of known size" if series.has_known_sd else ""
    text = (
        f"Counts{name} of {what} in {series.made.sum()} of the years {counts.years[0]} to "
        f"{counts.years[-1]}, with {series.family} errors{known}."
    )
    if options.counted:
        text += f" They follow the group {listed(options.counted.values())}."
    noise, slot = demography.noise, demography.sd_slot(series)
    if noise and slot >= 0 and 0 < series.finest_sd == noise.priors[slot - noise.span.start].low:
        text += f" They are whole numbers, so their sd is kept above {series.finest_sd:.2g}: half an animal."
    return text


def notes(demography: Demography) -> list[str]:
    options, found = demography.options, list[str]()
    if options.likelihood == "kalman":
        text = "The counts' likelihood and the abundances are normal approximations, not exact."
        found.append(Finding("normal_approximation", text))
    if options.bin_width > 1:
        text = f"The breeders are binned, so abundance is approximate and a multiple of {options.bin_width}."
        found.append(Finding("binned_abundance", text))
    if demography.hides_nonbreeders:
        text = "Abundance is all females of breeding age. Multiply it by breeding for the pairs."
        found.append(Finding("includes_nonbreeders", text))
    if options.horizon.years:
        text = "The mean of decline, or of below_threshold, is the probability of that event."
        found.append(Finding("event_probability", text))
    return found


def missing_data_warnings(demography: Demography) -> list[str]:
    """Where the counts are left to do what they cannot do alone."""
    counts, found = demography.counts, list[str]()
    if counts is None:
        return found
    if not any((series.values > 0).any() for series in counts.series):
        text = "Every count is zero, so abundance comes from the priors: it is no more than an upper limit."
        found.append(Finding("all_counts_zero", text))
    if not (demography.marks or demography.moving) and "survival" in demography.rates:
        text = (
            "No marked animals inform survival, and counts alone hardly separate it from productivity. Add "
            "recaptures or recoveries, or give survival_coef a prior from another study."
        )
        found.append(Finding("no_marked_animals", text))
    if "productivity" not in demography.breeding_records and "immigration" in demography.rates:
        text = (
            "Without productivity data, the counts hardly separate immigration from productivity, so the "
            "priors decide between them. Add that table, or remove immigration."
        )
        found.append(Finding("no_productivity_data", text))
    return found


def pictures(demography: Demography) -> list[Series]:
    """Abundance beside the counts, and each rate that has one value a year and may vary."""
    options, counts, cycle = demography.options, demography.counts, demography.cycle
    if not (counts and cycle):
        return []
    main, points = counts.main, []
    if counts.are_of_abundance:
        points = [(str(year), count) for year, count in zip(counts.years[main.made], main.values[main.made])]
    title, what = "Females of breeding age", f"counts of {options.counts_of}"
    if cycle.is_declared:
        title, what = "Abundance", main.name or "counts"
    coming = str(counts.years[-1] + 1) if options.horizon.years else None
    found = [Series(title, "abundance", points, what, coming)]
    for name, yearly in demography.rates.items():
        varies = yearly.rate.design.columns or (yearly.slope >= 0).any()
        if varies and all(label.isdigit() for label in yearly.labels):
            stored = demography.states.quantity_of(name)
            found.append(Series(stored.capitalize().replace("_", " "), stored))
    return found
