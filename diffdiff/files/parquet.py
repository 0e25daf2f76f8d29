"""Read a Parquet file, with its index as columns."""

from typing import IO

import pandas as pd

from diffdiff.errors import Notes
from diffdiff.files.faults import reading
from diffdiff.files.form import Form
from diffdiff.files.names import select


def read_parquet(file: IO[bytes], form: Form, notes: Notes) -> pd.DataFrame:
    with reading("Parquet"):
        from pyarrow import parquet, types

        schema = parquet.read_schema(file)
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        counted = [each["name"] for each in index if isinstance(each, dict) and each["name"]]  # not stored
        stored = [name for name in schema.names if not name.startswith("__index_level_")]
        names = [*counted, *stored]
        chosen = select([name.strip() for name in names], form, notes)
        wanted = list(dict.fromkeys(names[j] for _, j in chosen if names[j] in stored))
        frame = _flat(pd.read_parquet(file, columns=wanted))
        # A gap turns integers into floats, which would merge long ids.
        whole = [name for name in wanted if types.is_integer(schema.field(name).type)]
        if gapped := [name for name in whole if frame[name].dtype.kind == "f"]:
            frame[gapped] = _flat(pd.read_parquet(file, columns=gapped, dtype_backend="numpy_nullable"))[
                gapped
            ]
        return frame[[names[j] for _, j in chosen]].set_axis([name for name, _ in chosen], axis=1)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(levels) if levels else frame).reset_index(drop=True).rename(columns=str)
