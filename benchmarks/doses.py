"""The jobs of the estimators for doses and treatments that switch, and how well they find known effects."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from few_treated import ROLES
from joblib import Parallel, delayed
from workloads import Answer, Workload

import diffdiff as dd

DOSE_ROLES: dict[str, Any] = {"outcome": "outcome", "unit": "unit", "time": "time", "dose": "dose"}
R_NAMES: dict[str, Any] = {"yname": "outcome", "idname": "unit", "tname": "time"}
N_PANELS = 2000


def ours(cls: type, df: pd.DataFrame, job: Workload, **options: Any) -> Answer:
    results = cls(**ROLES, **options).fit(df).results_
    results.to_frame()
    return getattr(results, "att", np.nan), getattr(results, "se", np.nan)


def continuous_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    results = diff_diff.ContinuousDiD().fit(df, **DOSE_ROLES, first_treat="first_treat")
    return results.overall_att, results.overall_att_se


def continuous_in_moderndid(df: pd.DataFrame, job: Workload) -> Answer:
    import moderndid

    results = moderndid.cont_did(
        df, **R_NAMES, gname="first_treat", dname="dose", control_group="nevertreated"
    )
    return results.overall_att, results.overall_att_se


def switching_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    estimator = diff_diff.ChaisemartinDHaultfoeuille(twfe_diagnostic=False, drop_larger_lower=False)
    results = estimator.fit(df, **ROLES, L_max=4)
    return results.overall_att, results.overall_se


def switching_in_moderndid(df: pd.DataFrame, job: Workload) -> Answer:
    import moderndid

    results = moderndid.did_multiplegt(df, **R_NAMES, dname="treatment", effects=4, placebo=4)
    return results.ate.estimate, results.ate.std_error


def weights_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    return diff_diff.twowayfeweights(df, **ROLES).beta_fe, np.nan


def adoption_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    results = diff_diff.HeterogeneousAdoptionDiD().fit(df, **DOSE_ROLES | {"dose": "treatment"})
    return np.mean(results.att), np.mean(results.se)


def pretests_in_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    diff_diff.did_had_pretest_workflow(df, **DOSE_ROLES | {"dose": "treatment"}, seed=0)
    return np.nan, np.nan


DOSES, SWITCHES = Workload(treatment="doses"), Workload(treatment="switching")
AT_ONCE = Workload(treatment="doses for all", n_cohorts=1)
CONTINUOUS, ADOPTION = partial(ours, dd.ContinuousDiD), partial(ours, dd.HeterogeneousAdoptionDiD)
SWITCHING = partial(ours, dd.ChaisemartinDHaultfoeuille, n_effects=4)
BESIDE_PEERS = {
    "`ContinuousDiD`": (
        replace(DOSES, n_units=20_000),
        CONTINUOUS,
        continuous_in_diff_diff,
        continuous_in_moderndid,
    ),
    "`ChaisemartinDHaultfoeuille`": (
        replace(SWITCHES, n_units=5_000),
        SWITCHING,
        switching_in_diff_diff,
        switching_in_moderndid,
    ),
    "`ChaisemartinDHaultfoeuille`, larger": (SWITCHES, SWITCHING, None, switching_in_moderndid),
    "`TWFEWeights`": (
        replace(SWITCHES, n_units=1_000),
        partial(ours, dd.TWFEWeights),
        weights_in_diff_diff,
        None,
    ),
    "`HeterogeneousAdoptionDiD`": (replace(AT_ONCE, n_units=20_000), ADOPTION, adoption_in_diff_diff, None),
    "`AdoptionPretests`, 2 periods": (
        replace(AT_ONCE, n_units=20_000, n_periods=2),
        partial(ours, dd.AdoptionPretests, random_state=0),
        pretests_in_diff_diff,
        None,
    ),
}
GROWING = {
    "`ContinuousDiD`": (DOSES, CONTINUOUS),
    "`ChaisemartinDHaultfoeuille`": (SWITCHES, SWITCHING),
    "`ChaisemartinDHaultfoeuille`, DID_M": (SWITCHES, partial(SWITCHING, n_effects=1, switches="all")),
    "`HeterogeneousAdoptionDiD`": (AT_ONCE, ADOPTION),
}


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
CURVE = dd.ContinuousDiD(**ROLES, dose_grid=[0.5])
DYNAMIC = partial(dd.ChaisemartinDHaultfoeuille, **ROLES, n_effects=3, n_placebos=0)
SLOPE = partial(dd.HeterogeneousAdoptionDiD, **ROLES)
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
