"""Units, and the clusters that hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffdiff.arrays import Ints, Keys
from diffdiff.data.columns import Column, encode, label_keys
from diffdiff.errors import DataError, count, examples, listing


@dataclass(frozen=True)
class Units:
    """Which unit each row belongs to. Without a unit column, each row is its own unit."""

    column: Column | None
    codes: Ints  # (rows,)
    labels: pd.Index  # (units,)
    some_row: Ints  # (units,) one of each unit's rows

    def __len__(self) -> int:
        return len(self.labels)

    def collapse(self, values: Any) -> Any | None:
        """One value for each unit, or None if the values change within a unit."""
        by_unit = values[self.some_row]
        return by_unit if np.array_equal(by_unit[self.codes], values) else None

    def constant(self, values: Any, column: Column, advice: str) -> Any:
        """One value for each unit, from a column that must not change within a unit."""
        if (by_unit := self.collapse(values)) is not None:
            return by_unit
        changes = values[self.some_row][self.codes] != values
        raise column.error(f"changes within {self.describe(self.codes[changes])}. {advice}")

    def describe(self, codes: Ints) -> str:
        """Count the units with these codes, and show a few."""
        codes = np.unique(codes)
        return f"{count(len(codes), 'unit')} ({examples(self.labels[codes[:3]])}{', ...' * (len(codes) > 3)})"


def read_units(column: Column | None, n_rows: int) -> Units:
    rows = np.arange(n_rows)
    if column is None:
        return Units(None, rows, pd.RangeIndex(n_rows), rows)
    codes, labels = encode(column.values)
    some_row = np.empty(len(labels), dtype=np.int64)
    some_row[codes] = rows
    return Units(column, codes, labels, some_row)


def read_clusters(columns: Sequence[Column], units: Units) -> tuple[Ints | None, Keys]:
    """Each unit's cluster (None where that is the unit itself), and the key of that cluster."""
    if not columns:
        return None, label_keys(units.labels)
    if len(columns) > 1:
        raise DataError(
            f"This estimator clusters on one column besides the unit, but `cluster` names "
            f"{listing(f'[{column.name}]' for column in columns)}. Keep the coarsest one."
        )
    codes, labels = encode(columns[0].values)
    cluster = units.constant(codes, columns[0], "Give each unit one cluster, such as its first.")
    return cluster, label_keys(labels)[cluster]
