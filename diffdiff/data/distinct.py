"""The labels that a column holds in all shards, from which periods, cohorts and levels are read once."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from diffdiff.arrays import Ints
from diffdiff.data.columns import Column, encode
from diffdiff.errors import DataError, examples

MOST_LABELS = 100_000  # far above the limits on periods and on levels, which have errors of their own


@dataclass(frozen=True)
class Distinct:
    """They add up over shards. None stands for every kind of missing value."""

    role: str
    name: Hashable
    labels: tuple[Any, ...]
    dtype: Any

    @classmethod
    def of(cls, column: Column) -> Self:
        labels = dict.fromkeys(map(_plain, encode(column.values)[1][: MOST_LABELS + 1]))
        return cls(column.role, column.name, tuple(labels), column.values.dtype)

    def __post_init__(self) -> None:
        if len(self.labels) > MOST_LABELS:
            raise DataError(
                f"The {self.role} column [{self.name}] holds over {MOST_LABELS:,} distinct values "
                f"({examples(self.labels[:3])}, ...). Round or group them; if it is an id, leave it out."
            )

    def __add__(self, other: Self) -> Self:
        """Gaps and unseen categories make the types of one column differ between shards."""
        has_categories = any(each.dtype == "category" for each in (self, other) if each.dtype is not None)
        is_same = self.dtype is not None and other.dtype is not None and self.dtype == other.dtype
        dtype = self.dtype if is_same else "category" if has_categories else None
        return replace(self, labels=tuple(dict.fromkeys(self.labels + other.labels)), dtype=dtype)

    @property
    def column(self) -> Column:
        """With a row for each label."""
        values = pd.array(self.labels) if self.dtype is None else self.labels  # integers stay so beside a gap
        return Column(self.role, self.name, pd.Series(values, dtype=self.dtype))

    def meaning(self, values: Any) -> dict[Any, Any]:
        """From a value for each row of `column`."""
        return dict(zip(self.labels, values.tolist(), strict=True))


def look_up(labels: Iterable[Any], meaning: Mapping[Any, Any]) -> Any:
    return np.array([meaning[_plain(label)] for label in labels])


def recoded(column: Column, meaning: Mapping[Any, Any]) -> Ints:
    codes, labels = encode(column.values)
    return look_up(labels, meaning).take(codes)


def _plain(label: Any) -> Any:
    return None if pd.isna(label) else label
