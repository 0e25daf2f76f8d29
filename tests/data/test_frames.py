"""Kinds of frame, and names of columns."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.helpers import assert_same, fit, refused

OPTIONS = {"covariates": ["x", "region"], "weights": "w", "cluster": "state"}
KINDS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda df: pl.from_pandas(df).lazy(),
    "arrow": pa.Table.from_pandas,
    "nullable": lambda df: df.convert_dtypes(),
    "arrow-backed": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda df: df.astype(object),
    "multi-index": lambda df: df.set_index(["id", "t"]),
    "repeated index": lambda df: df.set_axis([7] * len(df)),
    "reversed": lambda df: df.iloc[::-1],
    "by period": lambda df: df.sort_values(["t", "id"]),
    "unused nulls": lambda df: df.assign(weights=None, group=None, Intercept=None, event_time=None),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_frame(df, kind, gaps):
    given = df.assign(g=df.g.where(df.g > 0))
    if gaps:
        given = given.assign(y=df.y.drop(3), id=df.id.drop(20), region=df.region.drop(40), t=df.t.drop(60))
        df = df.drop([3, 20, 40, 60])
    assert_same(fit(KINDS[kind](given), **OPTIONS), fit(df, **OPTIONS))


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_large_ids_with_a_null_stay_distinct(df, kind):
    ids = (df.id + 2**60).astype("Int64").mask(df.index == 0)
    assert_same(fit(KINDS[kind](df.assign(id=ids))), fit(df.drop(0)))


def test_a_frame_made_from_one_array(df):
    columns = ["y", "id", "t", "g", "x"]
    strided = pd.DataFrame(df[columns].to_numpy().copy(order="C"), columns=columns, copy=False)
    assert_same(fit(strided, covariates=["x"]), fit(df, covariates=["x"]))


@pytest.mark.parametrize(
    "names", [("log(pay) $", "income + tips"), ("año.1", "Intercept"), ("time", "weights"), (0, 1)]
)
def test_names_are_never_parsed(df, names):
    renamed = df.rename(columns=dict(zip(["y", "x"], names, strict=True)))
    assert_same(fit(renamed, outcome=names[0], covariates=[names[1]]), fit(df, covariates=["x"]))


def test_two_columns_with_one_name(df):
    with refused("[y]", "Two columns"):
        fit(pd.concat([df, df.y], axis=1))
    assert_same(fit(pd.concat([df, df.x], axis=1)), fit(df))


def test_no_rows_or_no_frame(df):
    with refused("no rows"):
        fit(df.iloc[:0])
    with pytest.raises(TypeError, match="ndarray"):
        fit(df.to_numpy())


def test_the_frame_is_not_changed(df):
    df = df.assign(y=df.y.drop(3), w=df.w.mask(df.id == 5, 0))
    before = df.copy(deep=True)
    for panel in (True, False):
        fit(df, panel=panel, **OPTIONS)
    pd.testing.assert_frame_equal(df, before)


def test_arrow_with_a_repeated_name(df):
    table = pa.Table.from_pandas(df)
    assert_same(fit(table.append_column("x", table["x"])), fit(df))
    with refused("[y]", "Two columns"):
        fit(table.append_column("y", table["y"]))


def test_nulls_in_an_arrow_dictionary(df):
    table = pa.Table.from_pandas(df.assign(g=df.g.where(df.g > 0).astype("category")))
    assert_same(fit(table.to_pandas(types_mapper=pd.ArrowDtype)), fit(df))


def test_nested_values(df):
    with refused("[id]", "nested"):
        fit(pl.from_pandas(df).with_columns(id=pl.struct("id", "state")))
