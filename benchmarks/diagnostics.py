"""Simulations of whether robust intervals cover, and whether powers by formula are right."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from workloads import ROLES, event_study_covariance, event_times

import diffdiff as dd

N_DRAWS = 2_000
COVARIANCE = event_study_covariance(4, 4)

# The restriction, m, and a gap in trends on its boundary: as 4 + 4 changes, or as 3 + 4 changes in slope.
BOUNDARIES = {
    "one large change before": ("relative_magnitudes", 1, [0, 0.3, 0, 0, 0.3, 0.3, 0.3, 0.3]),
    "one change as large as the noise": ("relative_magnitudes", 1, [0, 0.05, 0, 0, 0.05, 0.05, 0.05, 0.05]),
    "one large change, then twice it downward": (
        "relative_magnitudes",
        2,
        [0, 0, 0, 0.3, -0.6, -0.6, -0.6, -0.6],
    ),
    "a straight line": ("relative_magnitudes", 1, [0.1] * 8),
    "a parabola": ("smoothness", 0.005, [0.005] * 7),
    "a steep parabola": ("smoothness", 0.1, [0.1] * 7),
    "a bend at the reference": ("smoothness", 0.02, [0.02] * 3 + [-0.02] * 4),
}


def covers(restriction: str, m: float, b: np.ndarray) -> tuple[bool, bool]:
    """The true effect, 0: by the robust interval, and by the identified set widened by the usual margin."""
    results = (
        dd.HonestDiD(restriction=restriction, m=m)
        .fit(dd.Effects(pd.Series(b, event_times(4, 4)), COVARIANCE))
        .results_
    )
    lower, upper, set_lower, set_upper = results.table.iloc[0]
    margin = results.conf_int[1] - results.att
    return lower <= 0 <= upper, set_lower - margin <= 0 <= set_upper + margin


def coverage() -> Iterator[list[str]]:
    yield ["restriction", "m", "the true gap in trends", "robust interval", "identified set ± 1.96 se"]
    for number, (name, (restriction, m, differences)) in enumerate(BOUNDARIES.items()):
        changes = np.cumsum([0, *differences]) if restriction == "smoothness" else differences
        levels = np.cumsum([0, *changes])
        gap = np.delete(levels - levels[4], 4)
        draws = np.random.default_rng(number).multivariate_normal(gap, COVARIANCE, N_DRAWS, method="cholesky")
        robust, widened = np.mean(Parallel(-1)(delayed(covers)(restriction, m, b) for b in draws), axis=0)
        shortcut = "" if restriction == "smoothness" else f"{widened:.2%}"
        yield [restriction.replace("_", " "), f"{m:g}", name, f"{robust:.2%}", shortcut]


TWO_WAY = dd.TwoWayFixedEffects(**ROLES)
SIZES = {"n_treated": 40, "n_control": 40}
PLANS = {
    "two periods": {"effect": 0.6, "estimator": TWO_WAY},
    "4 + 4 periods, exchangeable 0.5": {
        "effect": 0.25,
        "n_pre": 4,
        "n_post": 4,
        "rho": 0.5,
        "estimator": TWO_WAY,
    },
    "6 + 3 periods, AR(1) 0.7, one-sided": {
        "effect": -0.4,
        "n_pre": 6,
        "n_post": 3,
        "rho": 0.7,
        "correlation": "ar1",
        "alternative": "less",
        "estimator": TWO_WAY,
    },
    "clusters of 20, icc 0.1": {
        "effect": 0.2,
        "cluster_size": 20,
        "icc": 0.1,
        "rho": 0.3,
        "estimator": dd.TwoWayFixedEffects(**ROLES, cluster="cluster"),
    },
    "cross-sections": {
        "effect": 0.8,
        "panel": False,
        "estimator": dd.DifferenceInDifferences("y ~ treated*post", vcov="iid"),
    },
    "no effect": {"effect": 0, "n_pre": 4, "n_post": 4, "rho": 0.5, "estimator": TWO_WAY},
}


def power() -> Iterator[list[str]]:
    yield ["40 treated, 40 controls", "formula", "simulated", "gap in Monte Carlo errors"]
    for number, (name, plan) in enumerate(PLANS.items()):
        exact = dd.PowerAnalysis(**SIZES | plan | {"estimator": None}).fit().results_
        simulation = dd.PowerAnalysis(**SIZES | plan, n_simulations=N_DRAWS, random_state=number, n_jobs=-1)
        found = simulation.fit().results_
        yield [
            name,
            f"{exact.power:.3f}",
            f"{found.power:.3f}",
            f"{(found.power - exact.power) / found.power_se:.1f}",
        ]
