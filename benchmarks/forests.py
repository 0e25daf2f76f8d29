"""Effects that differ: the causal forest beside econml's, and learners where confounding is not linear."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from workloads import ROLES

import diffdiff as dd

COVARIATES = [f"x{j}" for j in range(5)]
N_ROWS, N_PANELS, N_UNITS = 20_000, 500, 2_000
Forest = Callable[[pd.DataFrame, pd.DataFrame, int], np.ndarray]  # from fitted rows, new rows and threads


def subjects(n: int, seed: int) -> pd.DataFrame:
    """x0 moves the treatment, the outcome and its effect. x3 and x4 move nothing."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=COVARIATES)
    df = df.assign(w=1 * (rng.random(n) < expit(df.x0 / 2)), effect=1 + df.x0.clip(0) + np.sin(df.x1))
    return df.assign(y=df.x0 + df.x2**2 / 2 + df.w * df.effect + rng.normal(size=n))


def ours(df: pd.DataFrame, new: pd.DataFrame, n_jobs: int, **options: Any) -> np.ndarray:
    forest = dd.CausalForest(outcome="y", treatment="w", covariates=COVARIATES, random_state=0, **options)
    return forest.set_params(n_jobs=n_jobs, progress=False).fit(df).predict(new, return_se=True)[0]


def econml_dml(df: pd.DataFrame, new: pd.DataFrame, n_jobs: int, **options: Any) -> np.ndarray:
    from econml.dml import CausalForestDML

    forest = CausalForestDML(discrete_treatment=True, n_jobs=n_jobs, random_state=0, **options)
    return forest.fit(df.y, df.w, X=df[COVARIATES]).effect_inference(new[COVARIATES]).point_estimate


def econml_grf(df: pd.DataFrame, new: pd.DataFrame, n_jobs: int, **options: Any) -> np.ndarray:
    from econml.grf import CausalForest

    forest = CausalForest(n_jobs=n_jobs, random_state=0, **options).fit(df[COVARIATES], df.w, df.y)
    return forest.predict_and_var(new[COVARIATES])[0][:, 0]


FORESTS: dict[str, Forest] = {
    "`CausalForest`": ours,
    "econml's `CausalForestDML`": econml_dml,
    "econml's `grf.CausalForest`, which does not centre": econml_grf,
}


def forests() -> Iterator[list[str]]:
    warnings.simplefilter("ignore")
    yield [f"{N_ROWS:,} rows", "trees", "one thread", "two threads", "times diffdiff's", "error"]
    df, new = subjects(N_ROWS, 0), subjects(N_ROWS, 1)
    for n_trees in (100, 2000):
        first = None
        for name, forest in FORESTS.items():
            forest(df[:200], new[:5], 1, n_estimators=8)  # imports and compilation are not timed
            (one, effect), (two, _) = (
                timed(partial(forest, df, new, n, n_estimators=n_trees)) for n in (1, 2)
            )
            first = first or (one, two)
            ratios = f"{one / first[0]:.1f}, {two / first[1]:.1f}"
            error = np.sqrt(np.mean((effect - new.effect) ** 2))
            yield [name, f"{n_trees:,}", f"{one:.3g} s", f"{two:.3g} s", ratios, f"{error:.3f}"]


def timed(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    started, done = time.perf_counter(), work()
    return time.perf_counter() - started, done


def bent_trends(seed: int) -> pd.DataFrame:
    """Units far from x0 = 0 adopt more often and have steeper trends. The effect is 1 + x1, so `att` is 1."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(rng.uniform(-2, 2, (N_UNITS, 5)), columns=COVARIATES)
    adopts = rng.random(N_UNITS) < expit(0.6 * units.x0**2 - 1.2)
    df = units.assign(unit=units.index, first_treat=2 * adopts).merge(
        pd.DataFrame({"time": [1, 2]}), how="cross"
    )
    change = df.x0**2 + np.sin(2 * df.x2) + (df.first_treat == 2) * (1 + df.x1)
    return df.assign(outcome=df.x3 + (df.time == 2) * change + rng.normal(size=len(df)))


BOOSTING: dict[str, Any] = {"max_depth": 2, "max_iter": 100}
LEARNED = partial(dd.ConditionalDiD, **ROLES, covariates=COVARIATES, effect_model="linear", random_state=0)
UNDER_CONFOUNDING = {
    "`CallawaySantAnna`, doubly robust": dd.CallawaySantAnna(**ROLES, covariates=COVARIATES),
    "`ConditionalDiD`, linear": LEARNED(outcome_model="linear"),
    "`ConditionalDiD`, boosted outcome": LEARNED(outcome_model=HistGradientBoostingRegressor(**BOOSTING)),
    "`ConditionalDiD`, boosted outcome and propensity": LEARNED(
        outcome_model=HistGradientBoostingRegressor(**BOOSTING),
        propensity_model=HistGradientBoostingClassifier(**BOOSTING | {"max_iter": 30}),
    ),
}


def headline(estimator: Any, seed: int) -> pd.DataFrame:
    return estimator.fit(bent_trends(seed)).results_.to_frame()


def confounding() -> Iterator[list[str]]:
    yield ["", "bias", "standard deviation", "mean standard error", "coverage"]
    for name, estimator in UNDER_CONFOUNDING.items():
        fits = pd.concat(Parallel(-1)(delayed(headline)(estimator, seed) for seed in range(N_PANELS)))
        covered = (fits.lower < 1) & (fits.upper > 1)
        numbers = fits.estimate.mean() - 1, fits.estimate.std(), fits.se.mean()
        yield [name, *(f"{each:.3f}" for each in numbers), f"{covered.mean():.1%}"]
