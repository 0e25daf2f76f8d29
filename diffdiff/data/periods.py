"""Put the time column in order, and place other labels among its periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffdiff.arrays import Floats, Ints, Keys
from diffdiff.data.columns import Column, encode, portable_keys, read_number, text_first
from diffdiff.data.dates import Spans, continued, is_year_dot_month, read_dates, read_yyyymm
from diffdiff.errors import DataError, Notes, ParameterError, count, examples, label_text

MAX_PERIODS = 10_000


@dataclass(frozen=True)
class Timeline:
    """The observed periods, in time order.

    `values` is what event time is computed from: the numbers themselves, or, where the periods are
    `counted` (dates and ordered labels), their ranks.
    """

    column: Column
    labels: pd.Index
    values: Floats
    counted: bool
    ends: Any  # what a label is compared with: the last instant, the number or the category's position
    dates: Spans | None
    categories: pd.Index | None

    @property
    def keys(self) -> Keys:
        """(periods,), the same in any frame that has them."""
        return portable_keys(self.labels if self.counted else pd.Index(self.values))

    def span(self) -> str:
        return f"{label_text(self.labels[0])} to {label_text(self.labels[-1])}"

    def check_lengths(self, **options: Any) -> None:
        """Where event time counts periods, so must the options that are measured in it."""
        for name, value in options.items():
            if self.counted and any(each % 1 for each in np.atleast_1d(value) if each is not None):
                raise ParameterError(
                    f"`{name}` counts the periods of the {self.column}, so it must be a whole number; got "
                    f"{value}."
                )

    def locate(self, labels: Sequence[Any], column: Column) -> Floats:
        """Place the labels of another column on the scale of `values`."""
        keys = self._keys(labels, column)
        if self.counted:
            return np.searchsorted(np.concatenate([self.ends, continued(self.ends)]), keys).astype(float)
        # A fractional period that one of the two columns holds as float32 is still that period.
        nearest = self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, keys)]
        return np.where((nearest % 1 != 0) & np.isclose(keys, nearest, rtol=1e-7, atol=0), nearest, keys)

    def _keys(self, labels: Sequence[Any], column: Column) -> Any:
        if self.categories is not None:
            positions = self.categories.get_indexer(pd.Index(labels, dtype=object))
            if unknown := [label for label, at in zip(labels, positions, strict=True) if at < 0]:
                raise column.error(
                    f"holds {examples(unknown)}, which the {self.column} does not have among its "
                    "categories. Use its categories, and NaN for never treated."
                )
            return positions
        numbers = _read_all_numbers(labels)
        if self.dates is None and numbers is not None:
            return numbers
        if numbers is None or (self.dates is not None and is_year_dot_month(labels, self.dates)):
            dates = read_dates(labels, column, self.dates)
        else:
            dates = read_yyyymm(numbers, sentinels=True)
        if self.dates is not None and dates is not None:
            return dates.start
        kind = "numbers" if numbers is not None else "dates" if dates is not None else "text or mixed types"
        own = "dates as pandas Periods" if isinstance(self.labels[0], pd.Period) else "dates"
        raise column.error(
            f"holds {kind} ({examples(text_first(labels), 3)}), but the {self.column} holds "
            f"{'numbers' if self.dates is None else own} ({self.span()}). "
            "Give both the same type, with a missing value for never treated."
        )


def read_periods(column: Column, notes: Notes) -> tuple[Ints, Timeline]:
    """Give each row the position of its period in the timeline."""
    codes, labels = encode(column.values)
    _check_count(labels, column)
    numbers = None if is_year_dot_month(labels) else _read_all_numbers(labels)
    categories = _ordered_categories(column.values)
    try:
        dates = read_dates(labels, column) if numbers is None else read_yyyymm(numbers)
    except DataError:
        if categories is None:
            raise
        dates = None  # their stated order is enough
    keys: Any = numbers if dates is None else dates.end
    counted = dates is not None or categories is not None
    if categories is not None:
        positions = categories.get_indexer(labels)
        if keys is None:
            keys = positions
        else:  # the labels carry their own order, and place adoption between periods too
            _check_order(labels, positions, keys, column)
            categories = None
    if keys is None or not np.isfinite(keys).all():
        raise _unreadable(labels, column)
    ends, first, order = np.unique(keys, return_index=True, return_inverse=True)
    if len(ends) < 2:
        raise column.error(f"holds a single period, {examples(labels)}. At least two are needed.")
    if numbers is not None and dates is not None:
        notes.add(
            f"Read the {column} as year and month (yyyymm), so event time counts its {len(ends)} periods."
        )
    values = np.arange(len(ends), dtype=float) if counted else ends
    if not np.array_equal(order, np.arange(len(order))):
        codes = order[codes]
    return codes, Timeline(column, labels[first], values, counted, ends, dates, categories)


def _read_all_numbers(labels: Sequence[Any]) -> Floats | None:
    numbers = [read_number(label) for label in labels]
    if None in numbers or np.isnan(values := np.array(numbers, float)).any():
        return None
    return _intended(values)


def _intended(values: Floats) -> Floats:
    """Undo float32's rounding of fractional periods, such as months in years, to keep gaps equal."""
    if (np.abs(values) < 2**24).all() and (values.astype(np.float32) == values).all():
        for denominator in range(1, 401):
            fractions = np.round(values * denominator) / denominator
            if (fractions.astype(np.float32) == values).all():
                return fractions
    return values


def _ordered_categories(values: pd.Series) -> pd.Index | None:
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        return values.dtype.categories.astype(object)
    return None


def _check_count(labels: pd.Index, column: Column) -> None:
    if len(labels) > MAX_PERIODS:
        raise column.error(
            f"holds {count(len(labels), 'distinct value')} ({examples(labels[:3])}), and the limit is "
            f"{MAX_PERIODS:,} periods. Round it to the day, week, month or year."
        )


def _check_order(labels: pd.Index, positions: Ints, keys: Any, column: Column) -> None:
    stated = np.argsort(positions)
    if (keys[stated][1:] < keys[stated][:-1]).any():
        raise column.error(
            f"is an ordered categorical whose order is not that of time: {examples(labels[stated])}. "
            "Reorder its categories, or convert it to plain numbers or dates."
        )


def _unreadable(labels: pd.Index, column: Column) -> DataError:
    shown = text_first(labels)
    return column.error(
        f"holds {examples(shown)}, which do not read as one kind of period. Convert it to numbers or "
        "dates, or make it an ordered categorical: pandas.Categorical(..., categories=[...], ordered=True)."
    )
