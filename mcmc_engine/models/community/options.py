"""The option that makes a model of counts one of a community."""

from dataclasses import replace
from typing import Annotated

from msgspec import Meta

from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.parts.protocols.fieldwork import ProtocolOptions

SPECIES_TABLE = {"species": TableSpec((), required=False)}  # its key is the column that the option names
_MEANING = "The column of the counts, such as species, whose labels are all fitted together."


class CommunityOptions(ProtocolOptions):
    community: Annotated[str, Meta(min_length=1, description=_MEANING)] | None = None

    def tables(self, plain: dict[str, TableSpec]) -> dict[str, TableSpec]:
        tables = super().tables(plain)
        if not self.community:
            return tables
        counts = replace(
            tables["counts"], optional_columns=(*tables["counts"].optional_columns, self.community)
        )
        return tables | {"counts": counts, "species": TableSpec((self.community,), required=False)}
