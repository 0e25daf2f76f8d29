"""Draw the manual's pictures again: `make pictures`."""

from pathlib import Path

import diffdiff as dd

# The fit of the README's example.
df = dd.datasets.make_staggered(n_periods=5, effect=1.0, growth=0.25, random_state=0)
est = dd.CallawaySantAnna(
    outcome="outcome", unit="unit", time="time", first_treat="first_treat", covariates=["x"]
)
results = est.fit(df).results_

# The fit of the example in bacon.md.
df = dd.datasets.make_staggered(n_cohorts=4, growth=0.5, random_state=0)
bacon = dd.BaconDecomposition(outcome="outcome", unit="unit", time="time", first_treat="first_treat").fit(df)

# The fit of the example in event-study.md.
df = dd.datasets.make_two_group(n_periods=10, effect=1.0, growth=0.2, random_state=0)
binned = dd.MultiPeriodDiD(
    outcome="outcome", unit="unit", time="time", treated="treated", post="post", bin_endpoints=(-4, 3)
).fit(df)

for name, effects in {
    "binned": binned,
    "bacon": bacon,
    "event_study": results.aggregate("event_study"),
    "group_time": results.group_time,
}.items():
    effects.plot().figure.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=110)
