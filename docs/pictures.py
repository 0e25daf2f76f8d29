"""Draw the manual's pictures again: `make pictures`."""

from pathlib import Path

import diffdiff as dd

# The fit of the README's example.
df = dd.datasets.make_staggered(n_periods=5, effect=1.0, growth=0.25, random_state=0)
est = dd.CallawaySantAnna(
    outcome="outcome", unit="unit", time="time", first_treat="first_treat", covariates=["x"]
)
results = est.fit(df).results_

for name, effects in {
    "event_study": results.aggregate("event_study"),
    "group_time": results.group_time,
}.items():
    effects.plot().figure.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=110)
