"""An estimator's model of untreated outcomes, fitted to those alone, and its errors on other rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from diffdiff.arrays import Floats, Ints, Keys, Sparse, positions_by, ratio
from diffdiff.data.untreated import NEVER, UntreatedRows
from diffdiff.errors import DataError, Notes, count
from diffdiff.estimators.wooldridge.links import LINKS
from diffdiff.linalg.matrices import one_a_row
from diffdiff.linalg.sparse_least_squares import solve_within

_NEWTON_STEPS = 30
_FARTHEST_INDEX = 30.0  # a level whose outcomes are all 0 has no finite effect


class Recipe(NamedTuple):
    """How an estimator's model differs from unit effects + period effects + x'β."""

    changes: bool = False  # is it one of the change since the unit's last period?
    slopes_by_period: bool = False  # with `changes`, they multiply the earlier period's covariates
    never_treated_only: bool = False  # is it fitted to them alone, if there are any?
    unit_trends: bool = False
    link: str = "ols"


@dataclass(frozen=True)
class UntreatedModel:
    recipe: Recipe
    panel: bool
    periods: Keys  # those that it has seen, sorted
    levels: tuple[Keys, ...]  # the same for the cohort, and for each further effect
    centre: Floats  # of the covariates
    coefficients: Floats  # of the periods, the other effects' levels, and the covariates
    typical: Floats  # (periods, effects) each one's mean in a period, which stands in for a new level

    @classmethod
    def fit(cls, rows: UntreatedRows, recipe: Recipe, panel: bool) -> Self:
        if panel and recipe.never_treated_only and (never := rows.cohort == NEVER).any():
            rows = rows.take(never)
        levels = tuple(np.unique(keys) for keys in _effects(rows))
        model = cls(
            recipe, panel, np.unique(rows.period), levels, np.median(rows.x, axis=0), *np.empty((2, 0))
        )
        model = replace(model, coefficients=model._solve(rows))
        return replace(model, typical=model._typical(rows))

    def errors(self, rows: UntreatedRows, notes: Notes) -> tuple[Floats, Floats]:
        """Of each row that it can predict, and their weights."""
        if not (seen := np.isin(rows.period, self.periods)).all():
            notes.warn(
                f"`score` leaves out {count((~seen).sum(), 'row')} from periods that the fit cannot predict."
            )
            rows = rows.take(seen)
        predict = self._of_changes if self._by_changes else self._of_levels
        errors, w = predict(rows) if seen.any() else (rows.y, rows.w)
        if not len(errors):
            raise DataError(
                "`score` has no row to predict. It needs untreated rows in periods that the fit has seen, "
                "and in a panel two such periods for a unit. Split the data by unit, as `UnitKFold` does."
            )
        return errors, w

    @property
    def _by_changes(self) -> bool:
        return self.panel and self.recipe.changes

    def _solve(self, rows: UntreatedRows) -> Floats:
        if self._by_changes:
            now, before, y = self._steps(rows)
            within = now.unit if self.recipe.unit_trends else None
            return self._periods_first(self._design(now) - self._design(before), y, now.w, within)
        if self.recipe.link == "ols":
            return self._periods_first(self._design(rows), rows.y, rows.w, rows.unit if self.panel else None)
        return _quasi_likelihood(self._design(rows), rows.y, rows.w, self.recipe.link)

    def _periods_first(self, x: Sparse, y: Floats, w: Floats, within: Ints | None) -> Floats:
        """Collinear columns share a coefficient. This keeps the common trend out of what they share."""
        common = solve_within(periods := x[:, : len(self.periods)], y, w, within)
        return solve_within(x, y - periods @ common, w, within) + np.pad(
            common, (0, x.shape[1] - len(common))
        )

    def _of_levels(self, rows: UntreatedRows) -> tuple[Floats, Floats]:
        """In a panel, a unit's own effect is the mean of its earlier residuals."""
        index = self._index(rows)
        link = LINKS.get(self.recipe.link)
        residuals = (
            rows.y - index if link is None else link.at(rows.y, index.clip(max=_FARTHEST_INDEX)).residual
        )
        if not self.panel:
            return residuals, rows.w
        earlier, weight = _earlier_mean(residuals, rows)
        return (residuals - earlier)[weight > 0], rows.w[weight > 0]

    def _of_changes(self, rows: UntreatedRows) -> tuple[Floats, Floats]:
        """A unit's own trend is the mean of its earlier errors."""
        now, before, y = self._steps(rows)
        errors = y - (self._index(now) - self._index(before))
        if self.recipe.unit_trends and len(errors):
            errors -= _earlier_mean(errors, now)[0]
        return errors, now.w

    def _steps(self, rows: UntreatedRows) -> tuple[UntreatedRows, UntreatedRows, Floats]:
        """The rows that have an earlier one, the latest such row, and the change in the outcome since."""
        rows = _cell_means(rows)
        later = np.flatnonzero(rows.unit[1:] == rows.unit[:-1]) + 1
        now, before = rows.take(later), rows.take(later - 1)
        return now._replace(x=before.x) if self.recipe.slopes_by_period else now, before, now.y - before.y

    def _design(self, rows: UntreatedRows) -> Sparse:
        """A level that is new has no column."""
        periods, x = _dummies(rows.period, self.periods), rows.x - self.centre
        slopes = [periods * column[:, None] for column in x.T] if self.recipe.slopes_by_period else [x]
        columns = [periods, *map(_dummies, _effects(rows), self.levels), *slopes]
        return sparse.hstack(list(map(sparse.csr_array, columns)), format="csr")

    def _index(self, rows: UntreatedRows) -> Floats:
        is_new = ~np.array(list(map(np.isin, _effects(rows), self.levels))).T
        stand_in = self.typical[np.searchsorted(self.periods, rows.period)] * is_new
        return self._design(rows) @ self.coefficients + stand_in.sum(axis=1)

    def _typical(self, rows: UntreatedRows) -> Floats:
        period = np.searchsorted(self.periods, rows.period)
        edges = np.cumsum([len(self.periods), *map(len, self.levels)])
        sums = [
            np.bincount(period, rows.w * self.coefficients[first + np.searchsorted(levels, keys)])
            for first, levels, keys in zip(edges, self.levels, _effects(rows), strict=False)
        ]
        return np.array(sums).T / np.bincount(period, rows.w)[:, None]


def _effects(rows: UntreatedRows) -> list[Keys]:
    return [rows.cohort, *rows.effects.T]


def _dummies(keys: Keys, levels: Keys) -> Sparse:
    code = np.searchsorted(levels, keys).clip(max=len(levels) - 1)
    return one_a_row(code, len(levels), 1.0 * (levels[code] == keys))


def _cells(rows: UntreatedRows) -> tuple[Ints, Ints]:
    """A row of each cell (unit, period), in that order; and each row's cell."""
    return np.unique(rows.unit * (rows.rank.max() + 1) + rows.rank, return_index=True, return_inverse=True)[
        1:
    ]


def _cell_means(rows: UntreatedRows) -> UntreatedRows:
    some_row, cell = _cells(rows)
    if len(some_row) == len(cell):
        return rows.take(some_row)
    w = np.bincount(cell, rows.w).astype(float)
    averaging = one_a_row(cell, len(w), rows.w / w[cell]).T
    return rows.take(some_row)._replace(y=averaging @ rows.y, x=averaging @ rows.x, w=w)


def _earlier_mean(values: Floats, rows: UntreatedRows) -> tuple[Floats, Floats]:
    """For each row, over its unit's rows in earlier periods; and their weight. With none, both are 0."""
    some_row, cell = _cells(rows)
    sums = np.array([np.bincount(cell, rows.w * values), np.bincount(cell, rows.w)])
    unit, earlier = rows.unit[some_row], np.zeros_like(sums)
    place = np.arange(len(unit)) - np.searchsorted(unit, unit)  # among its unit's cells
    for cells in positions_by(place)[1:]:
        earlier[:, cells] = earlier[:, cells - 1] + sums[:, cells - 1]
    return ratio(*earlier)[cell], earlier[1, cell]


def _quasi_likelihood(x: Sparse, y: Floats, w: Floats, name: str) -> Floats:
    """Reweighted least squares, for a logit or a Poisson mean."""
    link = LINKS[name]
    with np.errstate(divide="ignore"):
        index = link.inverse((y + np.average(y, weights=w)) / 2)
    for _ in range(_NEWTON_STEPS):
        mean, slope, residual = link.at(y, index := index.clip(-_FARTHEST_INDEX, _FARTHEST_INDEX))
        coefficients = solve_within(x, index + residual / slope, w * slope, None)
        index, last = x @ coefficients, index
        if w @ (slope * (index - last) ** 2) <= 1e-12 * (w @ mean):
            break
    return coefficients
