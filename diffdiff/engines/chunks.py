"""Run passes over the chunks of a data set in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

from joblib import effective_n_jobs

from diffdiff import progress

C = TypeVar("C")
T = TypeVar("T")


@dataclass(frozen=True)
class Chunks(Generic[C]):
    """A data set as chunks of whole clusters. An estimator reaches its data only through these methods."""

    chunks: Sequence[C]
    n_jobs: int | None = None

    def map(self, function: Callable[[C], T]) -> "Chunks[T]":
        """Change every chunk in the same way."""
        return Chunks([function(chunk) for chunk in self.chunks], self.n_jobs)

    def sum(self, function: Callable[[C], T], label: str) -> T:
        """Run a pass, and add up what it returns: any type with `+`, or lists and tuples of them.

        The order of the sum is fixed, so `n_jobs` changes no digit. A long pass reports its way
        through each chunk with `progress.advance`, in amounts that add up to 1.
        """
        return reduce(_add, self.each(function, label))

    def each(self, function: Callable[[C], T], label: str) -> Iterable[T]:
        """The same pass, with the chunks' results in their order."""
        progress.stage(label, len(self.chunks))
        if len(self.chunks) == 1 or (n_threads := effective_n_jobs(self.n_jobs)) == 1:
            return map(function, self.chunks)
        return _on_threads(function, self.chunks, n_threads)

    def sum_each(self, function: Callable[..., T], *arguments: Sequence[Any], label: str) -> list[T]:
        """Run `function(chunk, a, b, ...)` for each a, b, ... of the `arguments`, all in one pass."""

        def run(chunk: C) -> list[T]:
            results = []
            for each in zip(*arguments, strict=True):
                results.append(function(chunk, *each))
                progress.advance(1 / len(arguments[0]))
            return results

        return self.sum(run, label)


def each_task(work: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, label: str) -> list[T]:
    """In order, on threads."""

    def run(task: Any) -> T:
        done = work(task)
        progress.advance(1)
        return done

    return list(Chunks(tasks, n_jobs).each(run, label))


def _on_threads(function: Callable[[C], T], chunks: Sequence[C], n_threads: int) -> Iterator[T]:
    """joblib looks for results only every 10 ms, which is longer than many passes take."""
    pool = ThreadPoolExecutor(n_threads)
    try:
        waiting = deque(pool.submit(copy_context().run, function, chunk) for chunk in chunks)
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _add(a: Any, b: Any) -> Any:
    if isinstance(a, list):
        return list(map(_add, a, b))
    return getattr(a, "_make", tuple)(map(_add, a, b)) if isinstance(a, tuple) else a + b
