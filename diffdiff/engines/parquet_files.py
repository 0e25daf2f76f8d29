"""The Parquet files that a path names, and the pandas types in them that DuckDB does not know."""

import glob
import os
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from diffdiff.errors import DataError, examples


class ParquetFiles:
    """A file, a folder with its subfolders, or a glob. An address goes to DuckDB as it is."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        given = os.path.expanduser(os.fspath(path))
        self.are_several = not os.path.isfile(given)
        self.pattern = glob.escape(given) if os.path.exists(given) else given
        if os.path.isdir(given):
            self.pattern = os.path.join(self.pattern, "**", "*.parquet")
        self._first = min(filter(os.path.isfile, glob.iglob(self.pattern, recursive=True)), default=None)
        if "://" in given:
            return
        if self._first is None:
            raise DataError(f"There is no Parquet file at {given!r}.")
        with open(self._first, "rb") as file:
            if file.read(4) != b"PAR1":
                raise DataError(f"{self._first!r} is not a Parquet file. Read it with diffdiff.read_table.")

    def as_written(self, rows: pa.Table, names: list[str]) -> pa.Table:
        """With the columns of these names as Periods and ordered categoricals again, if they were."""
        for j, name in enumerate(names):
            if (like := self._special.get(name)) is not None:
                rows = rows.set_column(
                    j, rows.column_names[j], _restored(rows.column(j).combine_chunks(), like, name)
                )
        return rows

    @cached_property
    def _special(self) -> dict[str, Any]:
        """The first value of each such column, which holds all its categories."""
        if self._first is None:
            return {}
        pa.array(pd.PeriodIndex([], freq="D"))  # so that pandas makes the type known to Arrow
        with parquet.ParquetFile(self._first) as file:
            names = [each.name for each in file.schema_arrow if _is_special(each.type)]
            first = next(file.iter_batches(1, columns=names), None) if names else None
        return {} if first is None else dict(zip(first.schema.names, first.columns, strict=True))


def _is_special(kind: pa.DataType) -> bool:
    return getattr(kind, "ordered", False) or getattr(kind, "extension_name", "") == "pandas.period"


def _restored(values: pa.Array, like: pa.Array, name: str) -> pa.Array:
    if not pa.types.is_dictionary(like.type):
        return pa.ExtensionArray.from_storage(like.type, values)
    codes = compute.index_in(values, like.dictionary.cast(values.type))
    if codes.null_count > values.null_count:
        others = values.filter(codes.is_null()).drop_null().unique().to_pylist()
        raise DataError(
            f"The column [{name}] is an ordered categorical, but the first file lacks the categories "
            f"{examples(others)}. Write all files with the same categories."
        )
    return pa.DictionaryArray.from_arrays(codes, like.dictionary, ordered=True)
