"""Read the user's frame into checked arrays, one entry for each usable row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints, Keys
from diffdiff.data.adoption import Cohorts, from_first_treat, from_treatment
from diffdiff.data.columns import Column, comparable, read_binary, read_numbers
from diffdiff.data.covariates import Covariates
from diffdiff.data.frames import Table
from diffdiff.data.missing import complete_rows, weighted_rows
from diffdiff.data.periods import Timeline, read_periods
from diffdiff.data.units import Units, read_clusters, read_units
from diffdiff.errors import Notes, ParameterError


@dataclass(frozen=True)
class Roles:
    """Which column plays which part."""

    outcome: Hashable
    time: Hashable
    unit: Hashable = None
    first_treat: Hashable = None
    treatment: Hashable = None
    weights: Hashable = None
    cluster: Hashable | Sequence[Hashable] = None
    covariates: str | Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        if (self.first_treat is None) == (self.treatment is None):
            raise ParameterError(
                "Give exactly one of `first_treat` (each unit's first treated period) "
                "and `treatment` (0 or 1 in each period)."
            )
        if self.treatment is not None and self.unit is None:
            raise ParameterError(
                "`treatment` needs `unit` to tell who adopts when. Without one, give `first_treat`."
            )

    @classmethod
    def of(cls, estimator: object) -> Self:
        """Take the roles from an estimator's parameters of the same names."""
        return cls(**{role.name: getattr(estimator, role.name) for role in fields(cls)})

    @property
    def clustered_by(self) -> str | None:
        name = dict(self.named()).get("cluster", self.unit)
        return None if name is None else str(name)

    def named(self) -> list[tuple[str, Hashable]]:
        """Each (role, column name) but the covariates. Clustering by unit is the default anyway."""
        single = ("outcome", "time", "unit", "first_treat", "treatment", "weights")
        clusters = self.cluster if isinstance(self.cluster, list | tuple) else [self.cluster]
        named = [(role, getattr(self, role)) for role in single]
        named += [("cluster", name) for name in dict.fromkeys(clusters) if name != self.unit]
        return [(role, name) for role, name in named if name is not None]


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
        return _repeated(self.cycle, len(self.y))

    @property
    def is_grid(self) -> bool:
        """Do the rows run through all periods in order, unit after unit?"""
        return len(self.cycle) == self.units.run and np.array_equal(self.cycle, np.arange(self.units.run))


def read_rows(df: Any, roles: Roles, missing: str, notes: Notes) -> Rows:
    """The door that every estimator's data come through."""
    table = Table(df)
    covariates = Covariates.parse(roles.covariates, table.names)
    columns = table.columns(roles.named() + [("covariate", name) for name in covariates.names])
    columns = [_typed(column, covariates, notes) for column in columns]
    columns, terms = _usable(columns, covariates, missing, notes)

    by_role = {column.role: column for column in columns}
    y = by_role["outcome"].values.to_numpy()
    weights = by_role["weights"].values.to_numpy() if "weights" in by_role else None
    units = read_units(by_role.get("unit"), len(y))
    cycle, timeline = _periods(by_role["time"], units, notes)
    if adoption := by_role.get("first_treat"):
        cohort, cohorts = from_first_treat(adoption, units, timeline, notes)
    else:
        adoption = by_role["treatment"]
        cohort, cohorts = from_treatment(adoption, units, _repeated(cycle, len(y)), timeline, notes)
    cluster, key = read_clusters(_playing("cluster", columns), units)
    return Rows(
        y=y,
        weights=None if weights is None else weights / weights.max(),
        covariates=[term.values.to_numpy() for term in terms],
        terms=[covariates.describe(term.name) for term in terms],
        cycle=cycle,
        timeline=timeline,
        units=units,
        cohort=cohort,
        cohorts=cohorts,
        cluster=cluster,
        key=key,
        adoption=str(adoption),
    )


def _periods(time: Column, units: Units, notes: Notes) -> tuple[Ints, Timeline]:
    """Where every unit repeats the periods of the first, only those need reading."""
    values, run = comparable(time.values), units.run
    repeats = run > 1 and (values[run:] == values[:-run]).all()
    return read_periods(time.take(slice(run)) if repeats else time, notes)


def _repeated(cycle: Ints, n_rows: int) -> Ints:
    return cycle if len(cycle) == n_rows else np.tile(cycle, n_rows // len(cycle))


def _playing(role: str, columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.role == role]


def _typed(column: Column, covariates: Covariates, notes: Notes) -> Column:
    """Convert the columns that hold values. Those that hold labels stay as they are."""
    if column.role in ("outcome", "weights"):
        return column.holding(read_numbers(column))
    if column.role == "treatment":
        return column.holding(read_binary(column, notes))
    return covariates.typed(column, notes) if column.role == "covariate" else column


def _usable(
    columns: list[Column], covariates: Covariates, missing: str, notes: Notes
) -> tuple[list[Column], list[Column]]:
    """Drop the rows that cannot be used, and build the covariates' terms on the rest."""
    for weights in _playing("weights", columns):
        columns = _take(columns, weighted_rows(weights, notes))
    needed = [column for column in columns if column.role != "first_treat"]
    columns = _take(columns, complete_rows(needed, missing, notes))
    terms = covariates.terms(_playing("covariate", columns))
    # A formula can make gaps of its own. Its terms are then built again, as if the rows were absent.
    while covariates.formula and terms and not (keep := complete_rows(terms, missing, notes)).all():
        columns = _take(columns, keep)
        terms = covariates.terms(_playing("covariate", columns))
    return columns, terms


def _take(columns: list[Column], keep: Bools) -> list[Column]:
    return columns if keep.all() else [column.take(keep) for column in columns]
