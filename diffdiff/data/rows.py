"""The usable rows of a staggered design, as codes and arrays, ready to be laid out as a panel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from diffdiff.arrays import Floats, Ints, Keys
from diffdiff.data.adoption import Cohorts, from_first_treat, from_treatment
from diffdiff.data.columns import Column, comparable
from diffdiff.data.periods import Timeline, read_periods
from diffdiff.data.reading import Roles, read_columns
from diffdiff.data.units import Units, read_clusters, read_units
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
    read = read_columns(df, roles, missing, notes)
    by_role = {column.role: column for column in read.columns}
    y = by_role["outcome"].values.to_numpy()
    units = read_units(by_role.get("unit"), len(y))
    cycle, timeline = read_cycle(by_role["time"], units, notes)
    if adoption := by_role.get("first_treat"):
        cohort, cohorts = from_first_treat(adoption, units, timeline, notes)
    else:
        adoption = by_role["treatment"]
        cohort, cohorts = from_treatment(adoption, units, repeated(cycle, len(y)), timeline, notes)
    cluster, key = read_clusters(read.playing("cluster"), units)
    return Rows(
        y=y,
        weights=read.relative_weights(),
        covariates=[term.values.to_numpy() for term in read.terms],
        terms=[read.covariates.describe(term.name) for term in read.terms],
        cycle=cycle,
        timeline=timeline,
        units=units,
        cohort=cohort,
        cohorts=cohorts,
        cluster=cluster,
        key=key,
        adoption=str(adoption),
    )


def read_cycle(time: Column, units: Units, notes: Notes) -> tuple[Ints, Timeline]:
    """Where every unit repeats the periods of the first, only those need reading."""
    values, run = comparable(time.values), units.run
    repeats = run > 1 and (values[run:] == values[:-run]).all()
    return read_periods(time.take(slice(run)) if repeats else time, notes)


def repeated(cycle: Ints, n_rows: int) -> Ints:
    return cycle if len(cycle) == n_rows else np.tile(cycle, n_rows // len(cycle))
