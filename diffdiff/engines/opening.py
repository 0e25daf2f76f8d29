"""Choose the adapter for the data that `fit` is given."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from diffdiff.engines.reading import Source

_ADAPTERS = {"duckdb": "DuckDB", "dask": "open_dask", "spark": "Spark"}


@contextmanager
def opened(extra: str, data: Any, n_jobs: int | None) -> Iterator[Source]:
    """`extra` is what `data.frames.engine_of` gives. Nothing of the fit outlasts this block."""
    try:
        import_module("cloudpickle")
        adapter = getattr(import_module(f"diffdiff.engines.on_{extra}"), _ADAPTERS[extra])
    except ImportError as error:
        raise ImportError(
            f"These data need {error.name}. Install it with: pip install 'diffdiff[{extra}]'"
        ) from error
    with ExitStack() as cleanup:
        yield Source(adapter(data, cleanup, n_jobs))
