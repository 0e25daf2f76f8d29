"""Time and peak memory, each in a process of its own. Memory is read from /proc, so this needs Linux."""

import re
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from workloads import Fit, Workload


class Measured(NamedTuple):
    seconds: float  # the best of up to five runs
    megabytes: float  # at the peak, beyond what the process held with the data loaded
    att: float
    se: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def measure(fit: Fit, job: Workload) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure_here, fit, job).result()


def _measure_here(fit: Fit, job: Workload) -> Measured:
    warnings.simplefilter("ignore")
    fit(job.small.data(), job.small)  # imports and compilation are not timed
    df, answers = job.data(), []
    timer = timeit.Timer(lambda: answers.append(fit(df, job)), setup="import gc; gc.enable()")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    held = _resident("VmRSS")
    first = timer.timeit(1)
    best = min([first, *timer.repeat(min(4, int(5 / first)), 1)])
    return Measured(best, _resident("VmHWM") - held, *answers[0])


def _resident(kind: str) -> float:
    found = re.findall(rf"{kind}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[0]) / 1024
