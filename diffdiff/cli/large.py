"""`diffdiff fit` on Parquet that may not fit in memory."""

import glob
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from diffdiff.cli.request import Note, Request
from diffdiff.data.frames import ON_ENGINES
from diffdiff.engines.opening import opened
from diffdiff.errors import DataError, NeedsMemory, Notes, count
from diffdiff.files.faults import reading
from diffdiff.files.names import select
from diffdiff.files.table import format_of

MOST_ROWS = 5_000_000  # of a file that is simply read whole


def fit_in_place(request: Request, build: Callable[[dict[str, Any]], Any]) -> Any | None:
    """The fitted estimator, for a folder, a glob or a large file. None if the file is to be read whole."""
    path = os.path.expanduser(request.path)
    is_glob = not os.path.exists(path) and any(glob.iglob(path, recursive=True))
    if is_glob or os.path.isdir(path):
        return _fit(request, build)
    if format_of(path) != "Parquet" or (n_rows := _count_rows(path)) <= MOST_ROWS:
        return None
    try:
        return _fit(request, build)
    except _NotStored:
        return None  # the reader knows more names, and looks for them before it reads a row
    except (NeedsMemory, ImportError) as obstacle:
        warnings.warn(f"Reading all {count(n_rows, 'row')} into memory. {obstacle}", Note, stacklevel=1)
        return None


class _NotStored(DataError):
    pass


def _fit(request: Request, build: Callable[[dict[str, Any]], Any]) -> Any:
    form = request.form(request.reading)
    form.refuse_others_than("Parquet")
    with opened("duckdb", request.path, None) as source:
        names = list(map(str, source.engine.names))
    try:
        chosen = select(names, form, Notes())
    except DataError as error:
        raise _NotStored(error) from None
    for name, position in chosen:
        if name != names[position]:
            raise NeedsMemory(
                f"To be read in chunks, [{name}] must be spelt as in the file: [{names[position]}]."
            )
    if not getattr(estimator := build(request.resolved(names)), "_adds_up", False):
        raise NeedsMemory(
            f"Only {ON_ENGINES} read Parquet in chunks. The others take one file that fits in memory."
        )
    with _ended_by_sigterm():
        return estimator.fit(request.path)


def _count_rows(path: str) -> int:
    with reading("Parquet"):
        from pyarrow import parquet

        return parquet.read_metadata(path).num_rows


@contextmanager
def _ended_by_sigterm() -> Iterator[None]:
    """As by Ctrl-C, so that DuckDB's spills are removed. Only the main thread can ask for that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
