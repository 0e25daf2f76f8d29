"""Awkward data, and the sets of rows behind each effect, for the estimators that average over rows."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.helpers import simulate


def awkward(seed, ragged, n_units=70):
    """Uneven periods, a start between two of them and one after the last, in any order of the rows."""
    rng = np.random.default_rng(seed)
    df = simulate(n_units, seed)
    df["g"] = df.g.map({0: 0, 3: 4, 4: 5, 6: 7}).mask(df.id % 17 == 0, 20)
    df["t"] = df.t.map({1: 1, 2: 2, 3: 4, 4: 5, 5: 6, 6: 8})
    df["state"] %= 12
    df["shift"] = rng.integers(9, size=len(df))  # clusters that split units
    df["kind"] = rng.integers(3, size=len(df))
    if ragged:
        df = df[(df.t == 1) | (rng.random(len(df)) < 0.85)]
    return df.sample(frac=1, random_state=seed).reset_index(drop=True)


def event_time(df, anticipation):
    return (df.t - df.g).astype(float).where((df.g > 0) & (df.g - anticipation <= df.t.max()), -np.inf)


def dummies(*columns):
    return np.hstack([pd.get_dummies(column).to_numpy(float) for column in columns])


def by_cluster(values, cluster):
    codes = np.unique(cluster, return_inverse=True)[1]
    return (np.arange(codes.max() + 1)[:, None] == codes) @ np.asarray(values)


def tables(df, e, shown, horizon=1):
    """For each call on the results, the rows of the data that each of its labels averages."""

    def by(key, rows):
        codes, labels = pd.factorize(key)
        rows = rows.to_numpy()
        return {
            labels[code]: rows & (codes == code) for code in sorted(set(codes[rows]), key=labels.__getitem__)
        }

    within = shown & e.between(0, horizon)
    whole = df.g.map(e[within].groupby(df.g).nunique()) == e[within].nunique()
    return {
        ("group_time",): by(pd.Series(list(zip(df.g, df.t, strict=True))), shown),
        ("simple",): {"att": (shown & (e >= 0)).to_numpy()},
        ("simple", "max_e"): {"att": within.to_numpy()},
        ("event_study",): by(e, shown),
        ("event_study", "balance_e"): by(e, shown & whole & (e <= horizon)),
        ("group",): by(df.g, shown & (e >= 0)),
        ("group", "max_e"): by(df.g, within),
        ("calendar",): by(df.t, shown & (e >= 0)),
    }


def ask(results, call, horizon=1):
    kind, *options = call
    return (
        results.group_time
        if kind == "group_time"
        else results.aggregate(kind, **dict.fromkeys(options, horizon))
    )


def overall_weights(kind, labels, cohort_weight):
    if kind == "group":
        weights = cohort_weight[labels].to_numpy()
    else:
        weights = np.array([kind != "event_study" or label >= 0 for label in labels], dtype=float)
    return weights / weights.sum()


def assert_table(effects, kind, labels, estimate, vcov, cohort_weight):
    assert_allclose(effects.estimate.loc[labels], estimate, rtol=1e-7, atol=1e-10)
    assert_allclose(np.nan_to_num(effects.vcov.loc[labels, labels]), vcov, rtol=1e-6, atol=1e-11)
    if kind != "group_time":
        c = overall_weights(kind, labels, cohort_weight)
        assert_allclose(
            [effects.overall.estimate, effects.overall.se], [c @ estimate, np.sqrt(c @ vcov @ c)], 1e-7
        )
