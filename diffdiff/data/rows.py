"""The usable rows of a staggered design, as codes and arrays, ready to be laid out as a panel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from diffdiff.arrays import Floats, Ints, Keys, repeated
from diffdiff.data.adoption import Cohorts
from diffdiff.data.observations import Reader
from diffdiff.data.periods import Timeline
from diffdiff.data.reading import Roles, read_columns
from diffdiff.data.units import Units, read_clusters
from diffdiff.errors import Notes


@dataclass(frozen=True)
class Rows:
    """The usable rows, in the user's order. Arrays may be views of the frame: never write to them."""

    y: Floats  # (rows,)
    weights: Floats | None  # (rows,), at most 1
    covariates: list[Floats]  # (rows,) for each term
    terms: list[str]  # their names, for messages
    cycle: Ints  # each row's position in the timeline; only the first unit's, if all the others repeat them
    timeline: Timeline
    units: Units
    cohort: Ints  # (units,) position in the cohorts
    cohorts: Cohorts
    cluster: Ints | None  # (units,); None where each unit is a cluster
    key: Keys  # (units,) of the unit's cluster
    adoption: str  # the column that the cohorts come from, for messages
    linear: bool = True  # does the method depend on the covariates only through the space that they span?

    @property
    def period(self) -> Ints:
        """(rows,) position in the timeline."""
        return repeated(self.cycle, len(self.y))

    @property
    def is_grid(self) -> bool:
        """Do the rows run through all periods in order, unit after unit?"""
        return len(self.cycle) == self.units.run and np.array_equal(self.cycle, np.arange(self.units.run))


def read_rows(df: Any, roles: Roles, missing: str, notes: Notes) -> Rows:
    """Read a design in which each unit adopts once, and lies in one cluster."""
    roles.timing("first_treat", "treatment")
    reader = Reader(read_columns(df, roles, missing, notes), notes)
    (cycle, timeline), (column, cohort, cohorts), terms = reader.cycle, reader.adoption(), reader.covariates()
    cluster, key = read_clusters(reader.usable.playing("cluster"), reader.units)
    return Rows(
        y=reader.values("outcome"),
        weights=reader.usable.relative_weights(),
        covariates=[term.values for term in terms],
        terms=[term.label for term in terms],
        cycle=cycle,
        timeline=timeline,
        units=reader.units,
        cohort=cohort,
        cohorts=cohorts,
        cluster=cluster,
        key=key,
        adoption=str(column),
    )
