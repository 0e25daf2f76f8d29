"""The data that the benchmarks use, and Callaway-Sant'Anna in each package."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import diffdiff as dd

Answer = tuple[float, float]  # att and its standard error
CUTOFF = 10  # kilometres


@dataclass(frozen=True)
class Workload:
    """A simulated panel, and the options of a fit on it. Each job ends with an event study."""

    n_units: int = 100_000
    n_periods: int = 10
    n_cohorts: int = 8
    n_covariates: int = 0
    n_bootstrap: int = 0
    shuffled: bool = False
    absent: float = 0.0  # the share of rows left out
    n_clusters: int = 0
    n_firms: int = 0
    control_group: str = "never_treated"
    counts: bool = False  # as the outcome
    eligible: bool = False  # is only half of each cohort treated?
    panel: bool = True  # if not, each row has a weight and a PSU of its own
    n_psu: int = 0  # in strata of 20, with weights
    n_replicates: int = 0
    n_neighbours: int = 0  # of each unit's place, within CUTOFF
    n_treated: int = 0  # if any, of a panel with factors
    treatment: str = "binary"  # or "doses", "doses for all" or "switching"

    @property
    def small(self) -> "Workload":
        """One that takes the same paths, to get imports and compilation out of the way."""
        if self.treatment != "binary":
            return replace(self, n_units=300)
        if self.n_treated:
            return replace(self, n_units=6, n_periods=6, n_treated=2, n_bootstrap=2)
        return replace(
            self, n_units=1000, n_periods=10, n_cohorts=min(self.n_cohorts, 3), n_psu=min(self.n_psu, 100)
        )

    @property
    def covariates(self) -> list[str]:
        return [f"x{j}" for j in range(self.n_covariates)]

    def data(self) -> pd.DataFrame:
        rng = np.random.default_rng(0)
        if self.n_treated:
            return dd.datasets.make_factor_panel(
                self.n_units, self.n_periods, n_treated=self.n_treated, random_state=rng
            )
        if self.treatment == "switching":
            return dd.datasets.make_switching(self.n_units, self.n_periods, random_state=rng)
        if self.treatment != "binary":
            sizes = {"n_cohorts": self.n_cohorts, "never_treated": 0.3 * (self.treatment == "doses")}
            return dd.datasets.make_doses(self.n_units, self.n_periods, **sizes, random_state=rng)
        simulate = dd.datasets.make_triple_difference if self.eligible else dd.datasets.make_staggered
        df = simulate(self.n_units, self.n_periods, n_cohorts=self.n_cohorts, growth=0.1, random_state=rng)
        if self.counts:
            df["outcome"] = rng.poisson(np.exp(0.2 * df["outcome"]))
        for j, name in enumerate(self.covariates):
            df[name] = df["x"] if j == 0 else rng.normal(size=self.n_units).repeat(self.n_periods)
        if self.n_clusters:
            df["cluster"] = df["unit"] % self.n_clusters
        if self.n_cohorts == 1:
            df["treated"] = (df["first_treat"] > 0).astype(int)
            df["post"] = (df["time"] >= df["first_treat"].max()).astype(int)
        if self.n_firms:  # a unit spends a fifth of its rows in firms other than its own
            own = rng.integers(self.n_firms, size=self.n_units).repeat(self.n_periods)
            df["firm"] = np.where(rng.random(len(df)) < 0.2, rng.integers(self.n_firms, size=len(df)), own)
        if self.n_psu:
            df = df.assign(**self._survey(rng))
        if self.n_neighbours:  # on a square at the equator, where a degree is 111.2 km
            side = np.sqrt(self.n_units / self.n_neighbours * np.pi) * CUTOFF / 111.2
            df["lat"], df["lon"] = rng.uniform(-side / 2, side / 2, (2, self.n_units)).repeat(
                self.n_periods, 1
            )
        if self.shuffled:
            df = df.sample(frac=1, random_state=rng, ignore_index=True)
        return df[rng.random(len(df)) >= self.absent].reset_index(drop=True) if self.absent else df

    def _survey(self, rng: np.random.Generator) -> dict[str, Any]:
        n, repeats = (self.n_units, self.n_periods) if self.panel else (self.n_units * self.n_periods, 1)
        psu, weight = rng.integers(self.n_psu, size=n), rng.uniform(50, 150, n)
        columns = {"psu": psu, "stratum": psu // 20, "weight": weight}
        for name in replicate_names(self.n_replicates):
            columns[name] = weight * rng.choice([0.3, 1, 1.7], self.n_psu)[psu]
        return {name: values.repeat(repeats) for name, values in columns.items()}


def replicate_names(n: int) -> list[str]:
    return [f"replicate{k}" for k in range(n)]


ROLES: dict[str, Any] = {"outcome": "outcome", "unit": "unit", "time": "time", "first_treat": "first_treat"}


def with_diffdiff(df: pd.DataFrame, job: Workload) -> Answer:
    estimator = dd.CallawaySantAnna(
        **ROLES,
        covariates=job.covariates,
        cluster="cluster" if job.n_clusters else None,
        control_group=job.control_group,
        n_bootstrap=job.n_bootstrap,
    )
    results = estimator.fit(df).results_
    results.aggregate("event_study").to_frame()
    return results.att, results.se


def with_diff_diff(df: pd.DataFrame, job: Workload) -> Answer:
    import diff_diff

    estimator = diff_diff.CallawaySantAnna(n_bootstrap=job.n_bootstrap)
    results = estimator.fit(df, **ROLES, covariates=job.covariates or None, aggregate="event_study")
    return results.overall_att, results.overall_se


def with_moderndid(df: pd.DataFrame, job: Workload) -> Answer:
    import moderndid

    options: dict[str, Any] = {"yname": "outcome", "idname": "unit", "tname": "time", "gname": "first_treat"}
    if job.covariates:
        options["xformla"] = f"~ {' + '.join(job.covariates)}"
    if job.n_bootstrap:
        options |= {"boot": True, "biters": job.n_bootstrap}
    cells = moderndid.att_gt(df, cband=job.n_bootstrap > 0, **options)
    moderndid.aggte(cells, type="dynamic")
    overall = moderndid.aggte(cells, type="simple")
    return overall.overall_att, overall.overall_se


PACKAGES: dict[str, Callable[[pd.DataFrame, Workload], Answer]] = {
    "diffdiff": with_diffdiff,
    "diff-diff": with_diff_diff,
    "moderndid": with_moderndid,
}
