"""The flat file of the R package Distance: a row for each detection, and one for each empty transect."""

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.surveys.details.detail import GROUP_SIZE

SAMPLE, REGION, EFFORT = "Sample.Label", "Region.Label", "Effort"
FLAT_FILE_COLUMNS = (SAMPLE, REGION)


def is_flat_file(table: Table) -> bool:
    return SAMPLE in table and "site" not in table


def from_flat_file(table: Table, effort: str) -> Table:
    """With the columns under the model's names. effort names what Effort holds."""
    if EFFORT not in table:
        raise InputError(
            f'{table.source}: a file with "{SAMPLE}" needs the column "{EFFORT}". Add it, with the length of '
            "each line or the number of visits to each point."
        )
    theirs = {"site": SAMPLE, "region": REGION, "region_area": "Area", effort: EFFORT, GROUP_SIZE: "size"}
    names = {ours: table.name(name) for ours, name in theirs.items() if name in table and ours not in table}
    # Area is that of a whole region, and must not pass for the area of a site.
    spent = [names[ours] for ours in ("region_area", GROUP_SIZE) if ours in names]
    renamed = table.with_columns({ours: table[name] for ours, name in names.items()}, without=spent)
    renamed.moved |= {ours: table.provenance(name) for ours, name in names.items()}
    renamed.notes.append(
        "a flat file of Distance: " + ", ".join(f"{name} is {ours}" for ours, name in names.items())
    )
    return _without_empty_sizes(_with_bands(_with_distinct_sites(renamed)))


def _with_distinct_sites(table: Table) -> Table:
    """Distance lets each region number its transects from 1."""
    if REGION not in table or table.key_of(REGION, SAMPLE).max() == table.key_of(SAMPLE).max():
        return table
    sites = table.labels(REGION).cells() + "/" + table.labels(SAMPLE).cells()
    table = table.with_columns({"site": Labels.of(sites)})
    table.notes.append(f"regions share labels of transects, so each site is named {REGION}/{SAMPLE}")
    return table


def _with_bands(table: Table) -> Table:
    if "distance" in table or "distbegin" not in table or "distend" not in table:
        return table
    near, far = table["distbegin"].cells(), table["distend"].cells()
    banded = table.with_columns({"band": Labels.of(np.where(near == "", "", near + "-" + far))})
    banded.moved["band"] = table.provenance("distbegin")
    return banded


def _without_empty_sizes(table: Table) -> Table:
    """The one row of an empty transect often has a size of 0."""
    measure = next((name for name in ("distance", "band") if name in table), None)
    if GROUP_SIZE not in table or measure is None:
        return table
    is_empty = (table[measure].codes < 0) & (table[GROUP_SIZE].numbers() == 0)
    return table.with_columns({GROUP_SIZE: table[GROUP_SIZE].take(np.where(is_empty, -1, range(len(table))))})
