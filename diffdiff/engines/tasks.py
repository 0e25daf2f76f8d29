"""What runs where a partition lies, and the bytes that it is kept as.

An engine sees only bytes. So it needs to know nothing of arrays, and no pass can change what it keeps.
"""

import pickle
import struct
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from diffdiff import progress
from diffdiff.engines.chunks import add
from diffdiff.errors import DataError, ParameterError
from diffdiff.linalg.threads import serial_blas

FAN_IN = 32  # results that one task adds up
_LINE = 64  # bytes. Arrays start on a multiple of this


@dataclass(frozen=True)
class Failed:
    """An error in the data travels as a result does, since an engine would wrap it in its own."""

    error: Exception


@dataclass(frozen=True)
class Task:
    """A function of one partition, and of what it holds."""

    function: bytes
    version: str

    @classmethod
    def of(cls, function: Callable[[Any], Any]) -> "Task":
        import cloudpickle

        return cls(cloudpickle.dumps(function), _version())

    def on_rows(self, rows: Any) -> bytes:
        return pack(self._run(rows))

    def on_kept(self, kept: Any) -> bytes:
        return pack(self._run(unpack(kept)))

    def _run(self, value: Any) -> Any:
        if self.version != _version():
            return Failed(
                ImportError(f"A worker has diffdiff {_version()}. Install {self.version} there too.")
            )
        if isinstance(value, Failed):
            return value
        try:
            with serial_blas, progress.shown(False):
                return pickle.loads(self.function)(value)
        except (DataError, ParameterError) as error:
            return Failed(error)


def added(results: Iterable[Any]) -> bytes:
    """Of packed results, in their order. It stops at the first that failed."""
    total = None
    for result in map(unpack, results):
        if isinstance(result, Failed):
            return pack(result)
        try:
            total = add(total, result)
        except DataError as error:
            return pack(Failed(error))
    return pack(total)


def pack(value: Any) -> bytes:
    """A pickle with its arrays beside it, where `unpack` leaves them. First come the parts' sizes."""
    import cloudpickle

    arrays: list[pickle.PickleBuffer] = []
    parts = [cloudpickle.dumps(value, protocol=5, buffer_callback=arrays.append), *(a.raw() for a in arrays)]
    parts.insert(0, struct.pack(f"<{len(parts) + 1}q", len(parts), *map(len, parts)))
    return b"".join(each for part in parts for each in (part, bytes(-len(part) % _LINE)))


def unpack(packed: Any) -> Any:
    """The arrays are views of `packed`. So where that is a mapped file, a pass reads only those it uses."""
    view = memoryview(packed).cast("B")
    (n_parts,) = struct.unpack_from("<q", view)
    parts, stop = [], 8 * (n_parts + 1)
    for size in struct.unpack_from(f"<{n_parts}q", view, 8):
        start = stop + -stop % _LINE
        parts.append(view[start : (stop := start + size)])
    return pickle.loads(parts[0], buffers=parts[1:])


def _version() -> str:
    return sys.modules["diffdiff"].__version__
