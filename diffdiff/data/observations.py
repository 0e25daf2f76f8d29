"""Code the usable rows, in the user's order: their units, periods and cohorts, and a regression's factors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from diffdiff.arrays import Bools, Floats, Ints, repeated
from diffdiff.data.adoption import Cohorts, from_first_treat, from_groups, from_treatment
from diffdiff.data.columns import Column, comparable, label_keys
from diffdiff.data.covariates import is_categorical
from diffdiff.data.design import condition
from diffdiff.data.factors import Factor, singletons
from diffdiff.data.limits import FEW_DUMMIES
from diffdiff.data.periods import Timeline, read_periods
from diffdiff.data.reading import Usable
from diffdiff.data.sites import Sites, Usage, spatial_sites, survey_sites
from diffdiff.data.units import Units, read_units, repeated_pairs
from diffdiff.errors import DataError, Notes, count, listing

Kind = Literal["intercept", "main", "effect", "covariate"]
_LABELS = ("unit", "time", "cluster", "absorb")


class Term(NamedTuple):
    """A numeric column of a regression."""

    name: Hashable  # of its coefficient
    label: str  # for messages
    kind: Kind
    values: Floats


@dataclass(frozen=True)
class Timing:
    """Each row's period and cohort. Periods and cohorts stay listed when their rows are dropped."""

    period: Ints
    timeline: Timeline
    cohort: Ints
    cohorts: Cohorts
    adoption: str  # the column that the cohorts come from, for messages

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cohorts), len(self.timeline.values)

    @cached_property
    def cell(self) -> Ints:
        """Each row's position in a flattened table of cohorts by periods."""
        return self.cohort * self.shape[1] + self.period

    def table(self, weights: Floats | None = None) -> Any:
        """(cohorts, periods): the count of rows, or the sum of their weights."""
        return np.bincount(self.cell, weights, np.prod(self.shape)).reshape(self.shape)


@dataclass(frozen=True)
class Observations:
    """Arrays may be views of the frame: never write to them."""

    y: Floats
    weights: Floats | None  # at most 1
    terms: list[Term]
    unit: Factor | None
    absorbed: list[Factor]
    clusters: list[Factor]
    timing: Timing | None
    rows: Ints | None = None  # the positions among the usable rows; None for all of them
    sites: Sites | None = None  # of all the usable rows

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def site_codes(self) -> Ints:
        """(rows,)."""
        assert self.sites is not None
        return self.sites.codes if self.rows is None else self.sites.codes.take(self.rows)

    @cached_property
    def site(self) -> Factor | None:
        """The sites, if scores are to be summed by them."""
        if self.sites is None or self.sites.refits:
            return None
        return Factor.numbered("site", self.site_codes, self.sites.n)

    def usage(self) -> Usage:
        """A row that the data hold several times, as a stack does, counts once."""
        assert self.sites is not None
        site, w = self.sites.codes, self.sites.usable.relative_weights
        if self.rows is not None:
            rows = np.flatnonzero(np.bincount(self.rows))
            site, w = site[rows], None if w is None else w[rows]
        return Usage.of(site, self.sites.n, w)

    def squares_over_weights(self, z: Floats) -> float:
        """Σ z² / w over the same rows, from a score for each row of the data."""
        assert self.sites is not None
        z = z if self.rows is None else np.bincount(self.rows, z, len(self.sites.codes)).astype(float)
        w = self.sites.usable.relative_weights
        return float(z @ (z if w is None else z / w))

    @property
    def n_units(self) -> int:
        return len(self) if self.unit is None else self.unit.n_levels

    def take(self, keep: Bools) -> Self:
        return self if keep.all() else self.at(np.flatnonzero(keep))

    def at(self, rows: Ints) -> Self:
        # A column with several roles is one factor, and stays so.
        factors = dict.fromkeys([*filter(None, [self.unit]), *self.absorbed, *self.clusters])
        taken = {factor: factor.take(rows) for factor in factors}
        timing = self.timing
        return type(self)(
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            terms=[term._replace(values=term.values[rows]) for term in self.terms],
            unit=self.unit and taken[self.unit],
            absorbed=[taken[factor] for factor in self.absorbed],
            clusters=[taken[factor] for factor in self.clusters],
            timing=timing and replace(timing, period=timing.period[rows], cohort=timing.cohort[rows]),
            rows=rows if self.rows is None else self.rows[rows],
            sites=self.sites,
        )

    def clustered(self) -> Self:
        """Where there is no cluster column, each row is a cluster."""
        return self if self.clusters else replace(self, clusters=[Factor.each_row(len(self))])

    def with_cohort_effects(self) -> Self:
        """Absorb the cohort first, and no longer the unit if that came first."""
        assert self.timing is not None
        cohort = Factor.numbered("cohort", self.timing.cohort, len(self.timing.cohorts))
        return replace(self, absorbed=[cohort, *self.absorbed[self.absorbed[0] is self.unit :]])

    def conditioned(self) -> Self:
        """With terms between −1 and 1 that span the same columns, beside a constant."""
        if not self.terms:
            return self
        condition(x := np.array([np.broadcast_to(1.0, len(self)), *(term.values for term in self.terms)]))
        terms = [term._replace(values=values) for term, values in zip(self.terms, x[1:], strict=True)]
        return replace(self, terms=terms)

    def without_singletons(self, notes: Notes) -> Self:
        if (dropped := singletons(self.absorbed)) is None:
            return self
        lonely = listing(f"[{effect}]" for effect in self.absorbed if effect.counts.min() == 1)
        if dropped.all():
            raise DataError(
                f"Every row is alone in a level of the absorbed effects {lonely}, which leaves nothing to "
                "compare. Each unit or level must have several rows."
            )
        notes.warn(
            f"Dropped {count(dropped.sum(), 'singleton')}: rows alone in a level of {lonely}, which move no "
            "coefficient. Pass drop_singletons=False to count them."
        )
        return self.take(~dropped)


class Reader:
    """Codes the usable columns, each of them once."""

    def __init__(self, usable: Usable, notes: Notes) -> None:
        self.usable, self.notes = usable, notes
        self.columns = {column.role: column for column in usable.columns}
        self._factors: dict[Hashable, Factor] = {}

    def values(self, role: str) -> Floats:
        return self.columns[role].values.to_numpy()

    def with_post_as_time(self) -> Self:
        """The periods are 0 and 1."""
        self.columns["time"] = self.columns["post"].holding(self.values("post").astype(np.int8))
        return self

    def index(self, data: Observations) -> pd.Index:
        """The frame's labels for the rows."""
        index = self.columns["outcome"].values.index
        return index if data.rows is None else index[data.rows]

    @cached_property
    def units(self) -> Units:
        return read_units(self.columns.get("unit"), self.usable.n_rows)

    @cached_property
    def cycle(self) -> tuple[Ints, Timeline]:
        """Where every unit repeats the periods of the first, only those need reading."""
        time = self.columns["time"]
        values, run = comparable(time.values), self.units.run
        repeats = run > 1 and (values[run:] == values[:-run]).all()
        return read_periods(time.take(slice(run)) if repeats else time, self.notes)

    @property
    def timeline(self) -> Timeline:
        return self.cycle[1]

    @cached_property
    def period(self) -> Ints:
        """(rows,) position in the timeline."""
        return repeated(self.cycle[0], self.usable.n_rows)

    @cached_property
    def sites(self) -> Sites | None:
        """None where the variance is the estimator's own."""
        roles = self.usable.roles
        if roles.design:
            return survey_sites(self.usable, roles.design, self.units, self.notes)
        if roles.conley:
            return spatial_sites(self.usable, roles.conley, self.units, self._periods_of_lags, self.notes)
        return None

    def unit_weights(
        self, advice: str = "Give each unit one weight, such as its first or its mean."
    ) -> Floats:
        """(units,), for a method that does not let them change over time."""
        if (weights := self.usable.relative_weights) is None:
            return np.ones(len(self.units))
        return self.units.constant(weights, self.columns["weights"], advice)

    def _periods_of_lags(self) -> tuple[Ints, Timeline]:
        if "time" in self.columns:
            return self.period, self.timeline
        return read_periods(self.columns["post"], self.notes)

    def factor(self, column: Column) -> Factor:
        """The unit and the time have their own readers, whichever role asks for them."""
        name = column.name
        if name not in self._factors:
            if "unit" in self.columns and name == self.columns["unit"].name:
                units = self.units
                self._factors[name] = Factor(
                    (name,), units.codes, len(units), partial(label_keys, units.labels), units.runs
                )
            elif "time" in self.columns and name == self.columns["time"].name:
                self._factors[name] = Factor.numbered(name, self.period, len(self.timeline.values))
            else:
                self._factors[name] = Factor.read(column)
        return self._factors[name]

    def two_way(self) -> list[Factor]:
        """The unit effect, if there is a unit column, and the time effect. Without `time`, that is `post`."""
        roles = "unit", "time" if "time" in self.columns else "post"
        return [self.factor(self.columns[role]) for role in roles if role in self.columns]

    def covariates(self) -> list[Term]:
        describe = self.usable.covariates.describe
        return [
            Term(term.name, describe(term.name), "covariate", term.values.to_numpy())
            for term in self.usable.terms
        ]

    def adoption(self, must_stay_on: bool = True) -> tuple[Column, Ints, Cohorts]:
        """Each unit's cohort, from what was read: `first_treat`, `treatment`, or `treated` and `post`."""
        units, timeline, notes = self.units, self.timeline, self.notes
        if column := self.columns.get("first_treat"):
            return column, *from_first_treat(column, units, timeline, notes)
        if column := self.columns.get("treatment"):
            return column, *from_treatment(column, units, self.period, timeline, notes, must_stay_on)
        column = self.columns["treated"]
        return column, *from_groups(column, self.columns["post"], units, self.period, timeline, notes)

    def timing(self, must_stay_on: bool = True) -> Timing:
        column, cohort, cohorts = self.adoption(must_stay_on)
        return Timing(self.period, self.timeline, cohort.take(self.units.codes), cohorts, str(column))

    def refuse_ids_as_covariates(self) -> None:
        """For a method that predicts some units from others, which a dummy for each unit cannot do."""
        if not FEW_DUMMIES < len(self.units) <= len(self.usable.terms) + 1:
            return
        for column in filter(is_categorical, self.usable.playing("covariate")):
            codes = self.units.collapse(column.values.cat.codes.to_numpy())
            if codes is not None and len(np.unique(codes)) == len(self.units):
                raise column.error(
                    f"has a level for each of the {len(self.units):,} units, so no unit has another to be "
                    "compared with. If it is an id, leave it out; otherwise group its levels."
                )

    def refuse_repeats(self, advice: str) -> None:
        """Raise if a unit has two rows in one period."""
        period, timeline, units = self.period, self.timeline, self.units
        pair = units.codes * len(timeline.values) + period
        if (pair[1:] > pair[:-1]).all():
            return
        pair = np.sort(period * len(units) + units.codes)
        if len(repeats := np.unique(pair[1:][pair[1:] == pair[:-1]])):
            raise repeated_pairs(repeats, units, timeline, advice)

    def observations(
        self,
        terms: list[Term],
        effects: Sequence[Factor],
        clusters: list[Hashable],
        timing: Timing | None = None,
    ) -> Observations:
        """With the method's own `effects` first, and then those that the user asked to absorb.

        A survey's PSUs take the place of the `clusters`.
        """
        by_name = {column.name: column for column in self.usable.columns if column.role in _LABELS}
        absorbed = {frozenset(effect.names): effect for effect in effects}
        for names in self.usable.absorbed:
            if frozenset(names) in absorbed:
                self.notes.add(f"The effect [{'^'.join(map(str, names))}] is given twice, and counts once.")
            else:
                absorbed[frozenset(names)] = reduce(Factor.crossed, (self.factor(by_name[n]) for n in names))
        unit, psu = self.columns.get("unit"), self.sites.psu() if self.sites else None
        return Observations(
            y=self.values("outcome"),
            weights=self.usable.relative_weights,
            terms=terms,
            unit=None if unit is None else self.factor(unit),
            absorbed=list(absorbed.values()),
            clusters=[psu] if psu else [self.factor(by_name[name]) for name in clusters],
            timing=timing,
            sites=self.sites,
        )
