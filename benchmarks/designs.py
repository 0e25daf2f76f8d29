"""Every estimator's jobs under a survey's design and with Conley's standard errors."""

from dataclasses import replace
from functools import partial

import pandas as pd
from regressions import bacon, event_study, ours, stacked, sun_abraham, two_groups, two_way
from staggered import efficient, imputation, poisson, staggered_triple, two_stage, two_triple, wooldridge
from workloads import CUTOFF, ROLES, Answer, Workload, replicate_names

import diffdiff as dd

N_PSU, N_REPLICATES = 2_000, 80
callaway_santanna = partial(ours, "CallawaySantAnna", ROLES)
PANEL, ONE_START = Workload(), Workload(n_cohorts=1)
ROWS = Workload(panel=False)

# A million rows, and the plain fit.
FITS = {
    "`CallawaySantAnna`": (PANEL, callaway_santanna),
    "`CallawaySantAnna`, a tenth of the rows absent": (Workload(absent=0.1), callaway_santanna),
    "`CallawaySantAnna`, cross-sections": (
        ROWS,
        partial(ours, "CallawaySantAnna", ROLES | {"unit": None, "panel": False}),
    ),
    "`DifferenceInDifferences`": (ONE_START, two_groups),
    "`TwoWayFixedEffects`": (PANEL, two_way),
    "`MultiPeriodDiD`": (ONE_START, event_study),
    "`SunAbraham`": (PANEL, sun_abraham),
    "`StackedDiD`": (PANEL, stacked),
    "`BaconDecomposition`": (PANEL, bacon),
    "`ImputationDiD`": (PANEL, imputation),
    "`TwoStageDiD`": (PANEL, two_stage),
    "`WooldridgeDiD`": (PANEL, wooldridge),
    "`WooldridgeDiD`, Poisson": (Workload(counts=True), poisson),
    "`EfficientDiD`": (PANEL, efficient),
    "`TripleDifference`, cross-sections": (replace(ROWS, n_cohorts=1, eligible=True), two_triple),
    "`StaggeredTripleDifference`": (
        Workload(eligible=True),
        partial(staggered_triple, control_group="never_treated"),
    ),
    "`StaggeredTripleDifference`, not-yet-treated": (Workload(eligible=True), staggered_triple),
}
DESIGN = dd.SurveyDesign(weights="weight", strata="stratum", psu="psu")
REPLICATES = dd.SurveyDesign(
    weights="weight", replicate_weights=replicate_names(N_REPLICATES), replicate_method="sdr", mse=True
)


def conley(lag: float | None = None) -> dd.Conley:
    return dd.Conley(cutoff=CUTOFF, lat="lat", lon="lon", lag=lag)


MAP = Workload(n_units=200_000, n_periods=5, n_cohorts=3, n_neighbours=50)
MAP_OF_GROUPS = replace(MAP, n_cohorts=1)
SPATIAL = {
    "`DifferenceInDifferences`": (MAP_OF_GROUPS, partial(two_groups, vcov=conley())),
    "`TwoWayFixedEffects`": (MAP, partial(two_way, vcov=conley())),
    "`TwoWayFixedEffects`, `lag=2`": (MAP, partial(two_way, vcov=conley(2))),
    "`SunAbraham`, `lag=2`": (MAP, partial(sun_abraham, vcov=conley(2))),
    "`CallawaySantAnna`": (MAP, partial(callaway_santanna, vcov=conley())),
    "`ImputationDiD`": (MAP, partial(imputation, vcov=conley())),
    "`ImputationDiD`, `lag=2`": (MAP, partial(imputation, vcov=conley(2))),
}


def two_way_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    estimator = diff_diff.TwoWayFixedEffects(
        vcov_type="conley", conley_coords=("lat", "lon"), conley_cutoff_km=CUTOFF, conley_lag_cutoff=1
    )
    results = estimator.fit(df, outcome="outcome", treatment="treated", post="post", unit="unit")
    return results.att, results.se


# Two periods, at sizes that the peer can run: the data, and the job in diffdiff and in diff-diff.
SPATIAL_BESIDE_PEER = {
    f"{n:,} places": (
        replace(MAP_OF_GROUPS, n_units=n, n_periods=2),
        partial(two_way, vcov=conley(1)),
        two_way_in_diff_diff,
    )
    for n in (5_000, 50_000)
}
