"""A small panel that most tests start from, and short ways to fit and compare."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd

ROLES = {"outcome": "y", "unit": "id", "time": "t", "first_treat": "g"}
BY_TREATMENT = {"first_treat": None, "treatment": "d"}


def simulate(n_units=160, seed=0):
    """Periods 1 to 6, cohorts 3, 4 and 6, and 0 for never. `xt` and `wt` change over time."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_units)
    units = pd.DataFrame(
        {
            "id": np.arange(1, n_units + 1),
            "g": np.where(0.5 * x + rng.logistic(size=n_units) < -0.5, 0, rng.choice([3, 4, 6], n_units)),
            "x": x,
            "w": rng.uniform(0.5, 2, n_units),
            "state": rng.integers(40, size=n_units),
            "region": rng.choice(["north", "south", "west"], n_units),
            "level": rng.normal(size=n_units),
        }
    )
    df = units.merge(pd.DataFrame({"t": np.arange(1, 7)}), how="cross")
    df["d"] = ((df.g > 0) & (df.t >= df.g)).astype(np.int64)
    df["xt"], df["wt"] = rng.normal(size=len(df)), rng.uniform(0.5, 2, len(df))
    df["y"] = df.pop("level") + 0.2 * df.t * df.x + df.d * (1 + 0.3 * df.t) + rng.normal(size=len(df))
    df["eligible"] = rng.permutation(np.arange(n_units) % 2).repeat(6)  # `y` does not depend on it
    return df.assign(treated=(df.g > 0).astype(np.int64), post=(df.t >= 4).astype(np.int64))


def estimator(**options):
    return dd.CallawaySantAnna(**(ROLES | options))


def fit(df, **options):
    return estimator(**options).fit(df).results_


def assert_same(results, expected, scale=1.0):
    """The same numbers in every cell and in the headline, whatever the labels."""
    for get in (lambda r: [r.att, r.se], lambda r: r.group_time.to_frame()[["estimate", "se"]]):
        assert_allclose(np.asarray(get(results)) / scale, get(expected), rtol=1e-8, atol=1e-10)
    assert np.isfinite([results.att, results.se]).all()


def counts(results):
    return results.n_obs, results.n_units, results.n_clusters


def has_note(results, *parts):
    return any(all(part in note for part in parts) for note in results.notes)


def saying(*parts):
    """A pattern for a message that holds all these texts."""
    return "(?s)" + "".join(f"(?=.*{re.escape(part)})" for part in parts)


def refused(*parts):
    return pytest.raises(dd.DataError, match=saying(*parts))


def warned(*parts):
    return pytest.warns(dd.DiDWarning, match=saying(*parts))
