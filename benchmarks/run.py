"""Print the tables of docs/performance.md: `python benchmarks/run.py [TABLE ...]`.

Peak memory is read from /proc, so this needs Linux. The peers come with the `benchmarks` extra.
"""

import argparse
import re
import timeit
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import designs
import diagnostics
import doses
import few_treated
import heterogeneity
import large
import pandas as pd
import reports
from regressions import BESIDE_PEERS, LONG_FITS, OPTIONS
from staggered import BESIDE_PEER, GROWING
from workloads import PACKAGES, Answer, Workload, with_diffdiff

Fit = Callable[[pd.DataFrame, Workload], Answer]

MILLION_ROWS = {
    "no covariates": Workload(),
    "40 periods": Workload(n_units=25_000, n_periods=40, n_cohorts=10),
    "5 covariates, doubly robust": Workload(n_covariates=5),
    "999 bootstrap draws": Workload(n_bootstrap=999),
    "rows in random order": Workload(shuffled=True),
}
LONG = Workload(n_units=20_000, n_periods=150, n_cohorts=100)
LONG_PANELS = {
    "no covariates": LONG,
    "not-yet-treated controls": replace(LONG, control_group="not_yet_treated"),
    "500 clusters": replace(LONG, n_clusters=500),
    "999 bootstrap draws": replace(LONG, n_bootstrap=999),
    "2 covariates": replace(LONG, n_covariates=2),
    "2 covariates, not-yet-treated controls": replace(LONG, n_covariates=2, control_group="not_yet_treated"),
    "5% of rows absent": replace(LONG, absent=0.05),
}


class Measured(NamedTuple):
    seconds: float  # the best of up to five runs
    megabytes: float  # at the peak, beyond what the process held with the data loaded
    att: float
    se: float


def resident(kind: str) -> float:
    found = re.findall(rf"{kind}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[0]) / 1024


def measure_here(fit: Fit, job: Workload) -> Measured:
    warnings.simplefilter("ignore")
    fit(job.small.data(), job.small)  # imports and compilation are not timed
    df, answers = job.data(), []
    timer = timeit.Timer(lambda: answers.append(fit(df, job)), setup="import gc; gc.enable()")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    held = resident("VmRSS")
    first = timer.timeit(1)
    best = min([first, *timer.repeat(min(4, int(5 / first)), 1)])
    return Measured(best, resident("VmHWM") - held, *answers[0])


def measure(fit: Fit, job: Workload) -> Measured:
    """Measure in a new process, so that no run inherits another's memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure_here, fit, job).result()


def cost(measured: Measured) -> str:
    return f"{measured.seconds:.3g} s, {measured.megabytes:,.0f} MB"


def peers() -> Iterator[list[str]]:
    yield ["a million rows", *PACKAGES, "times faster than the fastest peer", "largest gap in att"]
    for name, job in MILLION_ROWS.items():
        ours, *others = everyone = [measure(fit, job) for fit in PACKAGES.values()]
        lead = min(other.seconds for other in others) / ours.seconds
        gap = max(abs(other.att - ours.att) for other in others)
        yield [name, *map(cost, everyone), f"{lead:.1f}", f"{gap:.0e}"]


def growth() -> Iterator[list[str]]:
    return tenfold({name: (job, with_diffdiff) for name, job in MILLION_ROWS.items()})


def tenfold(jobs: Mapping[str, tuple[Workload, Fit]]) -> Iterator[list[str]]:
    yield ["", "a million rows", "ten million rows", "time grows by", "memory grows by"]
    for name, (job, fit) in jobs.items():
        one, ten = (measure(fit, replace(job, n_units=k * job.n_units)) for k in (1, 10))
        factors = ten.seconds / one.seconds, ten.megabytes / one.megabytes
        yield [name, cost(one), cost(ten), *(f"{factor:.1f}" for factor in factors)]


def long() -> Iterator[list[str]]:
    yield ["100 cohorts, 150 periods, 20,000 units", "diffdiff"]
    for name, job in LONG_PANELS.items():
        yield [name, cost(measure(with_diffdiff, job))]


def regressions() -> Iterator[list[str]]:
    yield [
        "",
        "diffdiff",
        "pyfixest",
        "diff-diff",
        "times faster than the fastest peer",
        "largest gap in att",
    ]
    for name, (job, *fits) in BESIDE_PEERS.items():
        ours, *others = everyone = [fit and measure(fit, job) for fit in fits]
        lead = min(other.seconds for other in others if other) / ours.seconds
        gap = max(abs(other.att - ours.att) for other in others if other)
        yield [name, *(cost(each) if each else "" for each in everyone), f"{lead:.1f}", f"{gap:.0e}"]


def options() -> Iterator[list[str]]:
    yield ["a million rows", "plain fit", "with the option", "in plain fits"]
    for name, (job, plain, keywords) in OPTIONS.items():
        without, given = measure(plain, job), measure(partial(plain, **keywords), job)
        yield [name, cost(without), cost(given), f"{given.seconds / without.seconds:.1f}"]


def long_regressions() -> Iterator[list[str]]:
    yield ["100 cohorts, 150 periods, 20,000 units", "diffdiff"]
    for name, fit in LONG_FITS.items():
        yield [name, cost(measure(fit, LONG))]


def staggered() -> Iterator[list[str]]:
    return beside_diff_diff(BESIDE_PEER)


def synthetic() -> Iterator[list[str]]:
    return beside_diff_diff(few_treated.BESIDE_PEER)


def synthetic_defaults() -> Iterator[list[str]]:
    yield ["", "units × periods", "treated rows", "one thread", "two threads"]
    for name, (job, fit) in few_treated.DEFAULTS.items():
        times = (cost(measure(partial(fit, n_jobs=n), job)) for n in (1, 2))
        yield [name, f"{job.n_units:,} × {job.n_periods}", f"{job.data()['treatment'].sum():,}", *times]


def beside_diff_diff(jobs: Mapping[str, tuple[Workload, Fit, Fit]]) -> Iterator[list[str]]:
    yield ["", "rows", "diffdiff", "diff-diff", "times faster", "gap in att"]
    for name, (job, *fits) in jobs.items():
        ours, peer = (measure(fit, job) for fit in fits)
        lead, gap = peer.seconds / ours.seconds, abs(peer.att - ours.att)
        yield [name, f"{job.n_units * job.n_periods:,}", cost(ours), cost(peer), f"{lead:.1f}", f"{gap:.0e}"]


def staggered_growth() -> Iterator[list[str]]:
    return tenfold(GROWING)


def doses_peers() -> Iterator[list[str]]:
    yield ["", "rows", "diffdiff", "diff-diff", "moderndid", "times faster than the fastest peer"]
    for name, (job, *fits) in doses.BESIDE_PEERS.items():
        ours, *others = everyone = [fit and measure(fit, job) for fit in fits]
        lead = min(other.seconds for other in others if other) / ours.seconds
        costs = (cost(each) if each else "" for each in everyone)
        yield [name, f"{job.n_units * job.n_periods:,}", *costs, f"{lead:.1f}"]


def doses_growth() -> Iterator[list[str]]:
    return tenfold(doses.GROWING)


def surveys() -> Iterator[list[str]]:
    yield ["a million rows", "plain fit", "2,000 PSUs", "in plain fits", "80 replicates", "in plain fits"]
    for name, (job, fit) in designs.FITS.items():
        job = replace(job, n_psu=designs.N_PSU)
        plain = measure(partial(fit, weights="weight"), job)
        row = [name, f"{plain.seconds:.3g} s"]
        for design, n in ((designs.DESIGN, 0), (designs.REPLICATES, designs.N_REPLICATES)):
            given = measure(partial(fit, survey=design), replace(job, n_replicates=n))
            row += [f"{given.seconds:.3g} s", f"{given.seconds / plain.seconds:.1f}"]
        yield row


def spatial() -> Iterator[list[str]]:
    yield ["200,000 places, 50 neighbours each, 5 periods", "diffdiff"]
    for name, (job, fit) in designs.SPATIAL.items():
        yield [name, cost(measure(fit, job))]


def spatial_peer() -> Iterator[list[str]]:
    yield ["50 neighbours each, 2 periods", "diffdiff", "diff-diff", "times faster", "relative gap in se"]
    for name, (job, *fits) in designs.SPATIAL_BESIDE_PEER.items():
        ours, peer = (measure(fit, job) for fit in fits)
        yield [
            name,
            cost(ours),
            cost(peer),
            f"{peer.seconds / ours.seconds:.1f}",
            f"{abs(peer.se / ours.se - 1):.0e}",
        ]


def diagnostics_peers() -> Iterator[list[str]]:
    yield ["", "diffdiff", "fastest peer", "times faster"]
    for name, (job, fit, package, peer_fit) in diagnostics.BESIDE_PEERS.items():
        ours, peer = measure(fit, job), measure(peer_fit, job)
        yield [name, cost(ours), f"{package}: {cost(peer)}", f"{peer.seconds / ours.seconds:.1f}"]


def sensitivity() -> Iterator[list[str]]:
    yield ["the default table and its breakdown value", "4 + 4 periods", "10 + 10 periods"]
    for name, options in diagnostics.TABLES.items():
        fits = (partial(diagnostics.honest, n, n, True, **options) for n in (4, 10))
        yield [name, *(cost(measure(fit, diagnostics.NO_DATA)) for fit in fits)]


def report() -> Iterator[list[str]]:
    yield ["design", "10,000 rows", "a million rows", "time grows by"]
    for name, job in reports.DESIGNS.items():
        small, large = (measure(reports.page, replace(job, n_units=n)) for n in (1_000, 100_000))
        yield [name, cost(small), cost(large), f"{large.seconds / small.seconds:.1f}"]


def main() -> None:
    every = peers, growth, long, regressions, options, long_regressions, staggered, staggered_growth
    checks = diagnostics_peers, sensitivity, diagnostics.coverage, diagnostics.power
    few = synthetic, synthetic_defaults, few_treated.accuracy
    dosed, variances = (doses_peers, doses_growth, doses.recovery), (surveys, spatial, spatial_peer)
    learned = heterogeneity.forests, heterogeneity.confounding
    tables = {table.__name__: table for table in (*every, *few, *dosed, *learned, *variances, *checks)}
    tables |= {"report": report, "reading": reports.reading}
    tables |= {table.__name__: table for table in (large.large, large.engines, large.engines_peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    chosen = parser.parse_args().tables or list(tables)
    if unknown := set(chosen) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}")
    for name in chosen:
        for position, row in enumerate(tables[name]()):
            rule = "\n" + "|---" * len(row) + "|" if position == 0 else ""
            print(f"| {' | '.join(row)} |{rule}", flush=True)
        print()


if __name__ == "__main__":
    main()
