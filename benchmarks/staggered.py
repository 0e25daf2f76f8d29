"""The jobs of the imputation, Wooldridge, efficient and triple-difference estimators."""

from functools import partial

from regressions import GROUPS, diff_diff, ours
from workloads import ROLES, Workload

imputation, two_stage, wooldridge, efficient = (
    partial(ours, name, ROLES) for name in ("ImputationDiD", "TwoStageDiD", "WooldridgeDiD", "EfficientDiD")
)
poisson = partial(wooldridge, model="poisson")
two_triple = partial(
    ours, "TripleDifference", GROUPS | {"unit": None, "eligible": "eligible", "panel": False}
)
staggered_triple = partial(
    ours, "StaggeredTripleDifference", ROLES | {"eligible": "eligible"}, control_group="not_yet_treated"
)
HALF = Workload(n_units=50_000)

# The data, and the job in diffdiff and in diff-diff, at a size that the peer can run.
BESIDE_PEER = {
    "`ImputationDiD`": (
        HALF,
        imputation,
        partial(diff_diff, "ImputationDiD", {}, ROLES | {"aggregate": "event_study"}),
    ),
    "`TwoStageDiD`": (Workload(n_units=3_000), two_stage, partial(diff_diff, "TwoStageDiD", {}, ROLES)),
    "`WooldridgeDiD`": (HALF, wooldridge, partial(diff_diff, "WooldridgeDiD", {}, ROLES)),
    "`WooldridgeDiD`, Poisson": (
        Workload(n_units=50_000, counts=True),
        poisson,
        partial(diff_diff, "WooldridgeDiD", {"method": "poisson"}, ROLES),
    ),
    "`EfficientDiD`": (HALF, efficient, partial(diff_diff, "EfficientDiD", {}, ROLES)),
    "`EfficientDiD`, a covariate": (
        Workload(n_units=2_000, n_periods=6, n_cohorts=3, n_covariates=1),
        partial(efficient, covariates=["x0"]),
        partial(diff_diff, "EfficientDiD", {}, ROLES | {"covariates": ["x0"]}),
    ),
    "`TripleDifference`, cross-sections, 2 covariates": (
        Workload(n_units=250_000, n_periods=2, n_cohorts=1, n_covariates=2, eligible=True),
        partial(two_triple, covariates=["x0", "x1"]),
        partial(
            diff_diff,
            "TripleDifference",
            {},
            {
                "outcome": "outcome",
                "group": "treated",
                "partition": "eligible",
                "post": "post",
                "covariates": ["x0", "x1"],
            },
        ),
    ),
    "`StaggeredTripleDifference`": (
        Workload(n_units=50_000, eligible=True),
        staggered_triple,
        partial(diff_diff, "StaggeredTripleDifference", {}, ROLES | {"eligibility": "eligible"}),
    ),
}

# A million rows, and the fit.
GROWING = {
    "`ImputationDiD`": (Workload(), imputation),
    "`TwoStageDiD`": (Workload(), two_stage),
    "`WooldridgeDiD`": (Workload(), wooldridge),
    "`WooldridgeDiD`, Poisson": (Workload(counts=True), poisson),
    "`WooldridgeDiD`, Poisson, 2 covariates": (
        Workload(counts=True, n_covariates=2),
        partial(poisson, covariates=["x0", "x1"]),
    ),
    "`EfficientDiD`": (Workload(), efficient),
    "`StaggeredTripleDifference`": (Workload(eligible=True), staggered_triple),
}
