"""The Parquet files that a path names, and the pandas types in them that DuckDB does not know."""

import glob
import os
import re
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from diffdiff.errors import DataError, examples


class ParquetFiles:
    """A file, a folder with its subfolders, or a glob. An address goes to DuckDB as it is."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._given = given = os.path.expanduser(os.fspath(path))
        self.pattern = glob.escape(given) if os.path.exists(given) else given
        if os.path.isdir(given):
            self.pattern = os.path.join(self.pattern, "**", "*.parquet")
        self._first = min(filter(os.path.isfile, glob.iglob(self.pattern, recursive=True)), default=None)
        if self._first is None and "://" not in given:
            raise DataError(f"There is no Parquet file at {given!r}.")
        pa.array(pd.PeriodIndex([], freq="D"))  # so that pandas makes the type known to Arrow
        try:
            self._schema = pa.schema([]) if self._first is None else parquet.read_schema(self._first)
        except pa.ArrowInvalid:
            raise DataError(
                f"{self._first!r} is not a Parquet file, or is cut short. For other formats use "
                "diffdiff.read_table."
            ) from None

    def have_columns_in_folders(self) -> bool:
        """As in week=3/part.parquet. DuckDB lets such a folder override a stored column, however far up."""
        if self._first is None:
            return True
        stored = {name.lower() for name in self._schema.names}
        if self._first == self._given or _keys(self._first) <= stored:
            return False
        if above := _keys(re.split(r"[*?[]", self._given + os.sep)[0]) & stored:
            raise DataError(
                f"A folder above the files is named as their column [{min(above)}] is. Rename it."
            )
        return True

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
        if not (names := [each.name for each in self._schema if _is_special(each.type)]):
            return {}
        with parquet.ParquetFile(self._first) as file:
            first = next(file.iter_batches(1, columns=names), None)
        return {} if first is None else dict(zip(first.schema.names, first.columns, strict=True))


def _keys(path: str) -> set[str]:
    return {key.lower() for key in re.findall(r"([^/\\=]+)=[^/\\]*[/\\]", path)}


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
