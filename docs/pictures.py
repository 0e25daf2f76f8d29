"""Draw the manual's pictures again: `make pictures`."""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import diffdiff as dd

ROLES = {"outcome": "outcome", "unit": "unit", "time": "time", "first_treat": "first_treat"}

# The fit of the README's example.
df = dd.datasets.make_staggered(n_periods=5, effect=1.0, growth=0.25, random_state=0)
est = dd.CallawaySantAnna(**ROLES, covariates=["x"])
results = est.fit(df).results_

# The fit of the example in bacon.md.
df = dd.datasets.make_staggered(n_cohorts=4, growth=0.5, random_state=0)
bacon = dd.BaconDecomposition(**ROLES).fit(df)

# The fit of the example in event-study.md.
df = dd.datasets.make_two_group(n_periods=10, effect=1.0, growth=0.2, random_state=0)
binned = dd.MultiPeriodDiD(
    outcome="outcome", unit="unit", time="time", treated="treated", post="post", bin_endpoints=(-4, 3)
).fit(df)

# The fit of the staggered example in triple-difference.md.
df = dd.datasets.make_triple_difference(n_periods=6, growth=0.25, random_state=0)
triple = dd.StaggeredTripleDifference(**ROLES, eligible="eligible", control_group="not_yet_treated").fit(df)

# The fits of the examples in imputation.md and wooldridge.md.
imputation = dd.ImputationDiD(**ROLES).fit(dd.datasets.make_staggered(growth=0.25, random_state=0))
df = dd.datasets.make_staggered(random_state=0)
df["visits"] = np.random.default_rng(0).poisson(np.exp(0.3 * df.x + 0.1 * df.time + 0.2 * df.treatment))
poisson = dd.WooldridgeDiD(
    **ROLES | {"outcome": "visits"}, model="poisson", control_group="never_treated"
).fit(df)


# The fits of the examples in parallel-trends.md, placebo.md and planning.md.
df = dd.datasets.make_two_group(n_units=2000, n_periods=9, effect=0.5, random_state=0)
df["outcome"] += 0.02 * df["treated"] * df["time"]
drifting = dd.CallawaySantAnna(outcome="outcome", unit="unit", time="time", treatment="treatment").fit(df)
df = dd.datasets.make_staggered(n_units=40, n_periods=10, n_cohorts=2, random_state=0)
placebos = dd.PlaceboTests(estimator=dd.CallawaySantAnna(**ROLES), n_permutations=199, random_state=0).fit(df)
plan = dd.PowerAnalysis(effect=0.3, n_pre=4, n_post=4, sigma=1, rho=0.5).fit()

# The fits of the examples in synthetic-did.md, synthetic-control.md and trop.md.
synthetic = dd.SyntheticDiD(**ROLES, n_bootstrap=0).fit(
    dd.datasets.make_factor_panel(effect=2.0, random_state=0)
)
df = dd.datasets.make_factor_panel(n_treated=1, effect=2.0, noise=0.2, random_state=0)
control = dd.SyntheticControl(**ROLES, n_bootstrap=0).fit(df)
df = dd.datasets.make_factor_panel(30, 15, effect=1.0, growth=0.5, random_state=0)
trop = dd.TROP(**ROLES, weighting="global", random_state=0).fit(df)

# The fits of the examples in continuous.md, switching.md and heterogeneous-adoption.md.
PATHS = {"outcome": "outcome", "unit": "unit", "time": "time", "treatment": "treatment"}
doses = dd.ContinuousDiD(**PATHS).fit(
    dd.datasets.make_doses(2000, effect=3.0, curvature=-2.0, random_state=1)
)
df = dd.datasets.make_switching(effect=1.0, carryover=0.5, random_state=0)
switching = dd.ChaisemartinDHaultfoeuille(**PATHS, n_effects=4).fit(df)
weights = dd.TWFEWeights(**PATHS).fit(
    dd.datasets.make_staggered(never_treated=0.05, growth=1.0, random_state=0)
)
df = dd.datasets.make_doses(2000, n_cohorts=1, never_treated=0, curvature=3.0, random_state=1)
adoption = dd.HeterogeneousAdoptionDiD(**PATHS).fit(df)


def conditional_effects():
    """The examples of heterogeneity.md, up to the picture."""
    page = (Path(__file__).parent / "heterogeneity.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.partition("![")[0], re.S)), {})
    return pyplot.gca()


def both_assumptions():
    """The fit of the example in efficient.md, beside that under parallel_trends="post"."""
    df = dd.datasets.make_staggered(growth=0.25, random_state=0)
    _, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, assumption in zip(axes, ("post", "all"), strict=True):
        dd.EfficientDiD(**ROLES, parallel_trends=assumption).fit(df).plot(ax)
        ax.set_title(f'parallel_trends="{assumption}"')
    return ax


# The fits of the example in tables.md.
df = dd.datasets.make_staggered(n_periods=5, effect=1.0, growth=0.25, random_state=0)
table = dd.compare(
    {"CS": dd.CallawaySantAnna(**ROLES).fit(df), "Imputation": dd.ImputationDiD(**ROLES).fit(df)}
)

for name, ax in {
    "compare": table.plot(),
    "adoption": adoption.plot(),
    "conditional": conditional_effects(),
    "doses": doses.plot(),
    "switching": switching.plot(),
    "twfe_weights": weights.plot(),
    "binned": binned.plot(),
    "bacon": bacon.plot(),
    "efficient": both_assumptions(),
    "event_study": results.aggregate("event_study").plot(),
    "group_time": results.group_time.plot(),
    "honest": dd.HonestDiD().fit(drifting).plot(),
    "imputation": imputation.plot(),
    "placebo": placebos.plot(),
    "power": plan.plot(),
    "pre_trends": dd.PreTrendsPower().fit(drifting).plot(),
    "synthetic_did": synthetic.plot(),
    "trop": trop.plot(),
    "unit_weights": control.plot(kind="unit_weights"),
    "triple": triple.plot(),
    "wooldridge": poisson.results_.link_effects.plot(),
}.items():
    ax.figure.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=110)
