"""The one door for data: find the columns in use, convert them, and drop the rows that cannot be used."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints
from diffdiff.data.columns import (
    Column,
    encode,
    is_plainly_binary,
    is_yes_or_no,
    read_binary,
    read_dose,
    read_number,
    read_numbers,
)
from diffdiff.data.covariates import Covariates
from diffdiff.data.formulas import ModelFormula
from diffdiff.data.frames import Table
from diffdiff.data.missing import complete_rows, weighted_rows
from diffdiff.data.periods import read_periods
from diffdiff.errors import DataError, Notes, ParameterError, label_text

_SINGLE = (
    *("outcome", "time", "unit", "first_treat", "treatment", "treated", "post"),
    *("eligible", "weights", "population"),
)
_TIMINGS = {
    "first_treat": "`first_treat` (each unit's first treated period)",
    "treatment": "`treatment` (its treatment in each period)",
    "treated": "`treated` with `post` (in the treated group; after the start)",
}


@dataclass(frozen=True)
class Roles:
    """Which column plays which part."""

    formula: str | None = None
    outcome: Hashable = None
    time: Hashable = None
    unit: Hashable = None
    first_treat: Hashable = None
    treatment: Hashable = None
    treated: Hashable = None
    post: Hashable = None
    weights: Hashable = None
    population: Hashable = None
    cluster: Hashable | Sequence[Hashable] = None
    absorb: Hashable | Sequence[Hashable] = None
    covariates: str | Sequence[Hashable] | None = None
    eligible: Hashable = None

    @classmethod
    def of(cls, estimator: object) -> Self:
        """Take the roles from an estimator's parameters of the same names."""
        return cls(**{role.name: getattr(estimator, role.name, None) for role in fields(cls)})

    def timing(self, *ways: str) -> str:
        """Check that exactly one of these ways to say who is treated when is given, and return it."""
        given = [way for way in _TIMINGS if getattr(self, way) is not None]
        if len(given) != 1 or (self.treated is None) != (self.post is None):
            *others, last = (_TIMINGS[way] for way in ways)
            raise ParameterError(f"Give exactly one of {', '.join(others)} and {last}.")
        if self.treatment is not None and self.unit is None:
            raise ParameterError(
                "`treatment` needs `unit` to tell who adopts when. Without one, give `first_treat`."
            )
        return given[0]

    @property
    def clusters(self) -> list[Hashable]:
        """The columns that `cluster` names."""
        return list(dict.fromkeys(_listed(self.cluster)))

    @property
    def clustered_by(self) -> str | None:
        name = dict(self.named()).get("cluster", self.unit)
        return None if name is None else str(name)

    def named(self) -> list[tuple[str, Hashable]]:
        """Each (role, column name) but the covariates and absorbed effects. The unit is read only once."""
        named = [(role, getattr(self, role)) for role in _SINGLE]
        named += [("cluster", name) for name in self.clusters if name != self.unit]
        return [(role, name) for role, name in named if name is not None]


@dataclass(frozen=True)
class Usable:
    """The columns in use, on the usable rows. Those that hold values are float64."""

    columns: list[Column]
    terms: list[Column]  # of the covariates, or of a formula's right side
    covariates: Covariates
    absorbed: list[tuple[Hashable, ...]]  # the columns of each absorbed effect
    position: Ints | None = None  # of each row in the frame; None where all are usable

    def playing(self, role: str) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def relative_weights(self) -> Floats | None:
        """The weights over their largest, as their scale never matters."""
        weights = [column.values.to_numpy() for column in self.playing("weights")]
        return weights[0] / weights[0].max() if weights else None

    def take(self, keep: Bools) -> Self:
        if keep.all():
            return self
        position = np.flatnonzero(keep) if self.position is None else self.position[keep]
        return replace(self, columns=[column.take(keep) for column in self.columns], position=position)


def read_columns(df: Any, roles: Roles, missing: str, notes: Notes, dose: bool = False) -> Usable:
    """With `dose`, the treatment may be any number."""
    table = Table(df)
    model = None if roles.formula is None else ModelFormula.parse(roles.formula)
    wanted = roles.named()
    if model is None:
        covariates = Covariates.parse(roles.covariates, table.names, notes)
    else:
        wanted = [("outcome", name) for name in model.outcome.columns(table.names)] + wanted
        covariates = Covariates(model.terms.columns(table.names), model.terms)
    absorbed = _absorbed(roles, model, table.names)
    wanted += [("absorb", name) for name in dict.fromkeys(name for each in absorbed for name in each)]
    columns = table.columns(wanted + [("covariate", name) for name in covariates.names])
    read = Usable([_typed(column, covariates, dose, notes) for column in columns], [], covariates, absorbed)

    for weights in read.playing("weights"):
        read = read.take(weighted_rows(weights, notes))
    read = read.take(complete_rows([c for c in read.columns if c.role != "first_treat"], missing, notes))
    # A formula can make gaps of its own. Its terms are then built again, as if the rows were absent.
    while True:
        terms, outcome = covariates.terms(read.playing("covariate")), _outcome(model, read)
        if covariates.formula is None or (keep := complete_rows([outcome, *terms], missing, notes)).all():
            break
        read = read.take(keep)
    for column in read.playing("treated") + read.playing("post") + read.playing("eligible"):
        if (lowest := column.values.to_numpy().min()) == column.values.to_numpy().max():
            raise column.error(f"is {lowest:g} in every usable row. It must hold both 0 and 1.")
    others = [column for column in read.columns if column.role != "outcome"]
    return replace(read, columns=[outcome, *others], terms=terms)


def _listed(names: Hashable | Sequence[Hashable]) -> list[Hashable]:
    return list(names) if isinstance(names, list | tuple) else [] if names is None else [names]


def _absorbed(
    roles: Roles, model: ModelFormula | None, available: list[Hashable]
) -> list[tuple[Hashable, ...]]:
    effects: list[tuple[Hashable, ...]] = []
    for parts in model.absorbed if model else []:
        for part in parts:
            part.check_column(part.name, available)
        effects.append(tuple(part.name for part in parts))
    for entry in _listed(roles.absorb):
        is_pair = isinstance(entry, str) and entry not in available and "^" in entry
        effects.append(tuple(name.strip() for name in str(entry).split("^")) if is_pair else (entry,))
    return effects


def _outcome(model: ModelFormula | None, read: Usable) -> Column:
    sources = read.playing("outcome")
    if model is None or model.outcome.name is not None:
        return sources[0]
    if len(computed := model.outcome.evaluate(sources, "outcome")) != 1:
        raise model.outcome.slip("The outcome must be one column of numbers.")
    return computed[0]


def _typed(column: Column, covariates: Covariates, dose: bool, notes: Notes) -> Column:
    """Convert the columns that hold values. Those that hold labels stay as they are."""
    if column.role in ("outcome", "weights", "population"):
        return column.holding(read_numbers(column))
    if column.role == "treatment" and dose:
        return column.holding(read_dose(column, notes))
    if column.role in ("treatment", "treated", "eligible"):
        return column.holding(read_binary(column, notes))
    if column.role == "post":
        return column.holding(_read_post(column, notes))
    return covariates.typed(column, notes) if column.role == "covariate" else column


def _read_post(column: Column, notes: Notes) -> Floats:
    """0 and 1; or any two numbers or dates, of which the later is 1."""
    if is_plainly_binary(column.values):
        return read_numbers(column)
    codes, labels = encode(column.values)
    known = ~labels.isna() & np.array([read_number(label) not in (np.inf, -np.inf) for label in labels])
    present = labels[known]
    if len(present) != 2 or all(is_yes_or_no(label) or label in (0, 1) for label in present):
        return read_binary(column, notes)
    values = column.values.iloc[[int(np.argmax(codes == code)) for code in np.flatnonzero(known)]]
    try:
        order = read_periods(replace(column, values=values), Notes())[0]
    except DataError:
        return read_binary(column, notes)
    before, after = map(label_text, present[np.argsort(order)])
    notes.warn(f"The {column} holds {before} and {after}, not 0 and 1. The later, {after}, was read as 1.")
    meanings = np.full(len(labels), np.nan)
    meanings[known] = order
    return meanings[codes]
