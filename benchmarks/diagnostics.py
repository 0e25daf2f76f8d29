"""The diagnostics' jobs, and simulations of whether their intervals cover and their powers agree."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from regressions import GROUPS
from workloads import ROLES, Answer, Workload

import diffdiff as dd

N_DRAWS = 2_000
SE = 0.05  # of the estimates next to the reference


def covariance(n_pre: int, n_post: int) -> np.ndarray:
    """Of an event study whose periods' errors are AR(1) with a correlation of 0.5."""
    n = n_pre + 1 + n_post
    from_reference = np.delete(np.eye(n) - np.eye(n)[n_pre], n_pre, axis=0)
    return SE**2 * from_reference @ 0.5 ** np.abs(np.subtract.outer(range(n), range(n))) @ from_reference.T


def effects(b: np.ndarray, n_pre: int) -> dd.Effects:
    times = np.delete(np.arange(len(b) + 1) - n_pre - 1, n_pre)
    return dd.Effects(pd.Series(b, times), covariance(n_pre, len(b) - n_pre))


def estimates(n_pre: int, n_post: int) -> np.ndarray:
    mean = np.repeat([0, 0.5], [n_pre, n_post])
    return np.random.default_rng(0).multivariate_normal(mean, covariance(n_pre, n_post), method="cholesky")


def honest(n_pre: int, n_post: int, breakdown: bool, *_: Any, **options: Any) -> Answer:
    results = dd.HonestDiD(**options).fit(effects(estimates(n_pre, n_post), n_pre)).results_
    return (results.breakdown() if breakdown else results.table["lower"].iloc[0]), np.nan


def honest_in_moderndid(function: str, *_: Any, **options: Any) -> Answer:
    import moderndid

    table = getattr(moderndid, function)(
        estimates(4, 4), covariance(4, 4), 4, 4, l_vec=np.full(4, 0.25), **options
    )
    return table["lb"][0], np.nan


def permutation(df: pd.DataFrame, job: Workload) -> Answer:
    tests = dd.PlaceboTests(
        estimator=dd.DifferenceInDifferences(**GROUPS), tests=["permutation"], random_state=0
    )
    return tests.fit(df).results_.att, np.nan


def permutation_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    test = diff_diff.permutation_test(
        df, "outcome", "treated", post="post", unit="unit", n_permutations=999, seed=0
    )
    return test.original_effect, np.nan


NO_DATA = Workload(n_units=100)
# The data, the job in diffdiff, and the peer with the same job.
BESIDE_PEERS = {
    "one relative-magnitudes interval": (
        NO_DATA,
        partial(honest, 4, 4, False, m=1),
        "moderndid",
        partial(honest_in_moderndid, "create_sensitivity_results_rm", m_bar_vec=np.ones(1), grid_points=100),
    ),
    "one fixed-length interval": (
        NO_DATA,
        partial(honest, 4, 4, False, m=0.02, restriction="smoothness"),
        "moderndid",
        partial(honest_in_moderndid, "create_sensitivity_results_sm", m_vec=np.array([0.02])),
    ),
    "999 permutations, two groups, 20,000 rows": (
        Workload(n_units=2_000, n_cohorts=1),
        permutation,
        "diff-diff",
        permutation_in_diff_diff,
    ),
}
TABLES = {
    "relative magnitudes": {},
    "smoothness": {"restriction": "smoothness"},
    "smoothness, `monotone`": {"restriction": "smoothness", "monotone": "increasing"},
    "relative magnitudes, `bias_sign`": {"bias_sign": "positive"},
}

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
    results = dd.HonestDiD(restriction=restriction, m=m).fit(effects(b, 4)).results_
    lower, upper, set_lower, set_upper = results.table.iloc[0]
    margin = results.conf_int[1] - results.att
    return lower <= 0 <= upper, set_lower - margin <= 0 <= set_upper + margin


def coverage() -> Iterator[list[str]]:
    yield ["restriction", "m", "the true gap in trends", "robust interval", "identified set ± 1.96 se"]
    for number, (name, (restriction, m, differences)) in enumerate(BOUNDARIES.items()):
        changes = np.cumsum([0, *differences]) if restriction == "smoothness" else differences
        levels = np.cumsum([0, *changes])
        gap = np.delete(levels - levels[4], 4)
        draws = np.random.default_rng(number).multivariate_normal(
            gap, covariance(4, 4), N_DRAWS, method="cholesky"
        )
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
