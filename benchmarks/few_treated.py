"""The jobs of the synthetic methods and TROP, and their errors where trends are not parallel."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from workloads import Answer, Workload

import diffdiff as dd

ROLES: dict[str, Any] = {"outcome": "outcome", "unit": "unit", "time": "time", "treatment": "treatment"}
GRID = {"lambda_unit": [0.0, 1.0], "lambda_time": [0.0, 0.5], "lambda_nn": [0.3, 1.0]}
POINT = {"lambda_unit": [0.5], "lambda_time": [0.2], "lambda_nn": [0.3]}
N_PANELS = 100


def ours(cls: type, df: pd.DataFrame, job: Workload, **options: Any) -> Answer:
    results = cls(**ROLES, n_bootstrap=job.n_bootstrap, random_state=0, **options).fit(df).results_
    return results.att, results.se


def synthetic_in_diff_diff(variance: str, df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    estimator = diff_diff.SyntheticDiD(variance_method=variance, n_bootstrap=job.n_bootstrap, seed=0)
    later = df["time"][df["post"] == 1].unique().tolist()
    results = estimator.fit(df, **ROLES | {"treatment": "treated"}, post_periods=later)
    return results.att, results.se


def trop_in_diff_diff(
    weighting: str, grid: dict[str, list[float]], df: pd.DataFrame, job: Workload
) -> Answer:
    import diff_diff

    grids = {f"{name}_grid": values for name, values in grid.items()}
    results = diff_diff.TROP(method=weighting, **grids, n_bootstrap=job.n_bootstrap, seed=0).fit(df, **ROLES)
    return results.att, results.se


SYNTHETIC, TROP = partial(ours, dd.SyntheticDiD), partial(ours, dd.TROP)
LARGER = Workload(n_units=200, n_periods=40, n_treated=20, n_bootstrap=200)
SMALL = Workload(n_units=15, n_periods=10, n_treated=3, n_bootstrap=50)
BESIDE_PEER = {
    f"`SyntheticDiD`, 200 {variance} draws": (
        LARGER,
        partial(SYNTHETIC, vcov=variance),
        partial(synthetic_in_diff_diff, variance),
    )
    for variance in ("placebo", "bootstrap")
} | {
    f"`TROP`, {weighting}, {name}, 50 draws": (
        SMALL,
        partial(TROP, weighting=weighting, cv_size=None, **grid),
        partial(trop_in_diff_diff, weighting, grid),
    )
    for weighting in ("local", "global")
    for name, grid in {"one point": POINT, "a grid of 8": GRID}.items()
}

FEW = Workload(n_units=40, n_periods=30, n_treated=2, n_bootstrap=200)
DEFAULTS = {
    "`SyntheticDiD`": (Workload(n_units=2000, n_periods=40, n_treated=100, n_bootstrap=200), SYNTHETIC),
    "`SyntheticDiD`, a covariate": (LARGER, partial(SYNTHETIC, covariates="~ I(np.sin(x * time))")),
    "`SyntheticDiD`, exact": (LARGER, partial(SYNTHETIC, solver="exact")),
    "`TROP`, local": (FEW, TROP),
    "`TROP`, global": (FEW, partial(TROP, weighting="global")),
    "`TROP`, global, larger": (LARGER, partial(TROP, weighting="global")),
}

ESTIMATORS = {
    "`TwoWayFixedEffects`": dd.TwoWayFixedEffects(**ROLES),
    "`SyntheticDiD`, bootstrap": dd.SyntheticDiD(**ROLES),
    "`SyntheticDiD`, placebo": dd.SyntheticDiD(**ROLES, vcov="placebo"),
    "`SyntheticDiD`, jackknife": dd.SyntheticDiD(**ROLES, vcov="jackknife"),
    "`SyntheticControl`, bootstrap": dd.SyntheticControl(**ROLES),
    "`TROP`, local": dd.TROP(**ROLES),
    "`TROP`, global": dd.TROP(**ROLES, weighting="global"),
}


def on_one_panel(seed: int, confounding: float) -> list[tuple[float, bool]]:
    """Each estimator's error, and whether its interval holds the true effect."""
    warnings.simplefilter("ignore", dd.DiDWarning)
    df = dd.datasets.make_factor_panel(30, 15, effect=0, confounding=confounding, random_state=seed)
    fits = (each.set_params(random_state=seed).fit(df).results_ for each in ESTIMATORS.values())
    return [(r.att, r.conf_int[0] <= 0 <= r.conf_int[1]) for r in fits]


def accuracy() -> Iterator[list[str]]:
    yield ["", "bias", "error", "coverage", "error without confounding", "coverage without"]
    (errors, covered), (fair_errors, fair_covered) = (
        np.transpose(Parallel(-1)(delayed(on_one_panel)(seed, confounding) for seed in range(N_PANELS)))
        for confounding in (1, 0)
    )

    def quality(error: np.ndarray, cover: np.ndarray) -> list[str]:
        return [f"{np.sqrt(np.mean(error**2)):.2f}", f"{cover.mean():.0%}"]

    for j, name in enumerate(ESTIMATORS):
        yield [
            name,
            f"{errors[j].mean():.2f}",
            *quality(errors[j], covered[j]),
            *quality(fair_errors[j], fair_covered[j]),
        ]
