"""How well the estimators for doses and for treatments that switch find known effects."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from workloads import BY_TREATMENT

import diffdiff as dd

N_PANELS = 2000


class Known(NamedTuple):
    """A design with a known effect. `read` finds its estimate in the results."""

    truth: float
    data: Callable[..., pd.DataFrame]
    estimator: Any
    read: Callable[[Any], Any] = lambda results: results.to_frame().iloc[0]


def at_once(
    n_units: int, least: float = 0, mass: float = 0, curvature: float = 1, **options: Any
) -> pd.DataFrame:
    """Table 1 of the paper, whose changes have a noise of 1; or that with its doses moved up."""
    df = dd.datasets.make_doses(n_units, 2, never_treated=0, effect=0, noise=0.5**0.5, **options)
    x = (df["treatment"] - mass).clip(0)
    return df.assign(treatment=x + least * (df["time"] - 1), outcome=df["outcome"] + x + curvature * x**2)


def drifting(**options: Any) -> pd.DataFrame:
    return dd.datasets.make_switching(confounding=0.3, **options).assign(xt=lambda df: df["x"] * df["time"])


CURVED, SWITCHED = partial(dd.datasets.make_doses, curvature=1), dd.datasets.make_switching
CURVE = dd.ContinuousDiD(**BY_TREATMENT, dose_grid=[0.5])
DYNAMIC = partial(dd.ChaisemartinDHaultfoeuille, **BY_TREATMENT, n_effects=3, n_placebos=0)
SLOPE = partial(dd.HeterogeneousAdoptionDiD, **BY_TREATMENT)
KNOWN = {
    "`ContinuousDiD`, `att`": Known(5 / 6, CURVED, CURVE),
    "`ContinuousDiD`, `acrt`": Known(2, CURVED, CURVE, lambda r: r.acrt.to_frame().iloc[0]),
    "`ContinuousDiD`, ATT(0.5)": Known(0.75, CURVED, CURVE, lambda r: r.aggregate("dose").to_frame().iloc[0]),
    "`ChaisemartinDHaultfoeuille`": Known(1, SWITCHED, DYNAMIC()),
    "the same, 100 units": Known(1, partial(SWITCHED, 100), DYNAMIC()),
    "the same, DID_M": Known(1, SWITCHED, DYNAMIC(n_effects=1, switches="all")),
    "the same, trends and a covariate": Known(1, drifting, DYNAMIC(covariates=["xt"])),
    "the same, trends and `unit_trends`": Known(1, drifting, DYNAMIC(unit_trends=True)),
    "`HeterogeneousAdoptionDiD`, 100 units": Known(5 / 3, partial(at_once, 100), SLOPE(design="at_zero")),
    "the same, 500 units": Known(5 / 3, partial(at_once, 500), SLOPE(design="at_zero")),
    "the same, 2,500 units": Known(5 / 3, partial(at_once, 2500), SLOPE(design="at_zero")),
    "the same, 500 units, at a minimum": Known(5 / 3, partial(at_once, 500, 1), SLOPE()),
    "the same, 500 units, at a mass point": Known(1, partial(at_once, 500, 1, 0.2, 0), SLOPE()),
}


def on_one_panel(name: str, seed: int) -> list[float]:
    warnings.simplefilter("ignore", dd.DiDWarning)
    truth, data, estimator, read = KNOWN[name]
    row = read(estimator.fit(data(random_state=seed)).results_)
    return [row["estimate"], row["se"], row["lower"] <= truth <= row["upper"]]


def recovery() -> Iterator[list[str]]:
    yield ["", "true value", "mean estimate", "its standard deviation", "mean standard error", "coverage"]
    for row, (name, known) in enumerate(KNOWN.items()):
        seeds = range(row * N_PANELS, (row + 1) * N_PANELS)
        estimate, se, covered = np.transpose(
            Parallel(-1)(delayed(on_one_panel)(name, seed) for seed in seeds)
        )
        figures = known.truth, estimate.mean(), estimate.std(), se.mean()
        yield [name, *(f"{figure:.3f}" for figure in figures), f"{covered.mean():.1%}"]
