"""The regression estimators' jobs, in diffdiff and in its peers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from workloads import ROLES, Answer, Workload

import diffdiff as dd

GROUPS = {"outcome": "outcome", "unit": "unit", "treated": "treated", "post": "post"}
BY_TREATMENT = {"outcome": "outcome", "unit": "unit", "time": "time", "treatment": "treatment"}


def ours(name: str, roles: dict[str, Any], df: pd.DataFrame, job: Workload, **options: Any) -> Answer:
    cluster = "cluster" if job.n_clusters else None
    results = getattr(dd, name)(**roles, cluster=cluster, **options).fit(df).results_
    if hasattr(results, "aggregate"):
        results.aggregate("event_study").to_frame()
    return results.att, results.se


def pyfixest(formula: str, effects: str, df: pd.DataFrame, job: Workload) -> Answer:
    """The mean of the coefficients whose names match `effects`."""
    import pyfixest as pf

    fit = pf.feols(formula, df, vcov={"CRV1": "unit"}, lean=True)
    return fit.coef().filter(regex=effects).mean(), np.nan


def diff_diff(
    name: str, options: dict[str, Any], roles: dict[str, Any], df: pd.DataFrame, job: Workload
) -> Answer:
    import diff_diff

    results = getattr(diff_diff, name)(**options).fit(df, **roles)
    return next(
        getattr(results, n) for n in ("twfe_estimate", "overall_att", "att") if hasattr(results, n)
    ), np.nan


two_groups = partial(ours, "DifferenceInDifferences", GROUPS)
two_way = partial(ours, "TwoWayFixedEffects", BY_TREATMENT)
event_study, sun_abraham, stacked, bacon = (
    partial(ours, name, ROLES)
    for name in ("MultiPeriodDiD", "SunAbraham", "StackedDiD", "BaconDecomposition")
)
ONE_START = Workload(n_cohorts=1)  # in period 6

# The data, and the job in diffdiff, pyfixest and diff-diff.
BESIDE_PEERS = {
    "`DifferenceInDifferences`": (
        ONE_START,
        two_groups,
        partial(pyfixest, "outcome ~ treated*post", "treated:post"),
        partial(
            diff_diff,
            "DifferenceInDifferences",
            {"cluster": "unit"},
            {"outcome": "outcome", "treatment": "treated", "post": "post"},
        ),
    ),
    "`TwoWayFixedEffects`, a tenth of the rows absent": (
        Workload(absent=0.1),
        two_way,
        partial(pyfixest, "outcome ~ treatment | unit + time", "treatment"),
        None,
    ),
    "`TwoWayFixedEffects`, 20,000 firm effects too": (
        Workload(n_firms=20_000),
        partial(two_way, absorb=["firm"]),
        partial(pyfixest, "outcome ~ treatment | unit + time + firm", "treatment"),
        None,
    ),
    "`MultiPeriodDiD`": (
        ONE_START,
        event_study,
        partial(pyfixest, "outcome ~ i(time, treated, ref=5) | unit + time", r"(?<!\d)([6-9]|10)(?!\d)"),
        None,
    ),
    "`SunAbraham`, half a million rows": (
        Workload(n_units=50_000),
        sun_abraham,
        None,
        partial(diff_diff, "SunAbraham", {}, ROLES),
    ),
    "`StackedDiD`": (
        Workload(),
        stacked,
        None,
        partial(diff_diff, "StackedDiD", {"kappa_pre": 2, "kappa_post": 2}, ROLES),
    ),
    "`BaconDecomposition`": (Workload(), bacon, None, partial(diff_diff, "BaconDecomposition", {}, ROLES)),
}

STATES, WILD = Workload(n_cohorts=1, n_clusters=50), {"n_bootstrap": 9999, "random_state": 0}
# The data, the plain fit, and the option.
OPTIONS = {
    "`DifferenceInDifferences`: 9,999 wild draws, 50 clusters": (STATES, two_groups, WILD),
    "`TwoWayFixedEffects`: the same": (STATES, two_way, WILD),
    "`MultiPeriodDiD`: the same, for each of ten effects": (STATES, event_study, WILD),
    "`StackedDiD`: the same, for each of five": (replace(STATES, n_cohorts=8), stacked, WILD),
    '`TwoWayFixedEffects`: `"hc3"`': (Workload(), two_way, {"vcov": "hc3"}),
    '`TwoWayFixedEffects`: `"cr2"`, 10 clusters of 100,000 rows': (
        Workload(n_clusters=10),
        two_way,
        {"vcov": "cr2"},
    ),
    '`TwoWayFixedEffects`: `"cr2"`, 100,000 clusters': (Workload(), two_way, {"vcov": "cr2"}),
    '`SunAbraham`: `"cr2"`, 50 clusters': (Workload(n_clusters=50), sun_abraham, {"vcov": "cr2"}),
    "`SunAbraham`: 199 bootstrap draws": (Workload(), sun_abraham, {"n_bootstrap": 199}),
}

LONG_FITS = {
    "`TwoWayFixedEffects`": two_way,
    "`MultiPeriodDiD`": event_study,
    "`SunAbraham`": sun_abraham,
    "`StackedDiD`": stacked,
    "`BaconDecomposition`": bacon,
}
