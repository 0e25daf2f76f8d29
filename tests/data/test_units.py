"""Ids, clusters, and rows that only look like a sorted balanced panel."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_same, counts, fit, refused

IDS = {
    "beyond 2**63": lambda ids: ids.astype(np.uint64) + np.uint64(2**63),
    "beyond 2**64": lambda ids: ids.map(lambda i: int(i) + 2**70),
    "all of int8": lambda ids: (ids * 3 % 256 - 128).astype(np.int8),
    "bytes": lambda ids: ids.map(lambda i: bytes([255, i])),
    "fractions": lambda ids: ids / 7,
    "tuples": lambda ids: ids.map(lambda i: (i // 10, i % 10)),
}


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("kind", IDS)
def test_ids_and_clusters(df, kind, shuffled):
    df = df.sample(frac=1, random_state=0) if shuffled else df
    results = fit(df.assign(id=IDS[kind](df.id), state=IDS[kind](df.state)), cluster="state")
    assert_same(results, fit(df, cluster="state"))
    assert counts(results) == (960, 160, df.state.nunique())


@pytest.mark.parametrize(
    ("given", "meant"), [("id", None), (["id"], None), (["state"], "state"), (["id", "state"], "state")]
)
def test_ways_to_name_a_cluster(df, given, meant):
    assert_same(fit(df, cluster=given), fit(df, cluster=meant))


def test_clusters_that_cannot_be_used(df):
    with refused("[state]", "[region]"):
        fit(df, cluster=["state", "region"])
    with refused("[state]", "changes within 1 unit (2)"):
        fit(df.assign(state=df.state.mask(df.index == 8, 99)), cluster="state")


@pytest.mark.parametrize(
    "repeat",
    [
        lambda df: pd.concat([df, df.iloc[[8]]]),
        lambda df: pd.concat([df, df[df.id == 2]]),
        lambda df: df.assign(t=df.t.replace(2, 3)),
        lambda df: df.assign(t=df.t.mask(df.index == 7, 3)),
    ],
)
def test_repeated_rows(df, repeat):
    with refused("[id]", "(2, ", "panel=False"):
        fit(repeat(df))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda df: df.sort_values(["id", "t"], ascending=[True, False]),
        lambda df: df.sort_values(["id", "xt"]),
        lambda df: pd.concat([df[df.t <= 3], df[df.t > 3]]),
        lambda df: df[df.t != df.id % 6 + 1],
        lambda df: df.drop(index=df.index[-6:-3]).drop(index=df.index[-12:-9]),
    ],
)
def test_runs_of_rows_are_not_mistaken_for_a_grid(df, arrange):
    df, options = arrange(df), {"covariates": ["x", "xt"], "weights": "wt"}
    assert_same(fit(df, **options), fit(df.sample(frac=1, random_state=0), **options))
