"""The causal forest beside econml's."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import diffdiff as dd

COVARIATES = [f"x{j}" for j in range(5)]
N_ROWS = 20_000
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
