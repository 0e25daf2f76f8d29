"""Types of number, missing values and weights."""

from decimal import Decimal

import numpy as np
import pytest

from tests.helpers import assert_same, counts, fit, has_note, refused, warned

OPTIONS = {"covariates": ["x"], "weights": "w", "cluster": "state"}


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint64", "float16", "float32", "UInt8", "int16[pyarrow]"]
)
def test_small_types_are_widened(df, dtype):
    df = df.assign(y=(df.y * 5 + 50).round(), x=(df.x * 10 + 60).round(), w=(df.w * 50).round())
    assert_same(
        fit(df.astype(dict.fromkeys(["y", "x", "w", "t", "g"], dtype)), **OPTIONS), fit(df, **OPTIONS)
    )


def test_decimals(df):
    given = df.assign(**{name: df[name].map(Decimal) for name in ("y", "x", "w", "t", "g")})
    assert_same(fit(given, **OPTIONS), fit(df, **OPTIONS))


@pytest.mark.parametrize("text", ["n/a", "1,200"])
@pytest.mark.parametrize("column", ["y", "x", "w"])
def test_text_among_numbers(df, column, text):
    mixed = df[column].astype(object).mask(df.index == 5, text)
    for values in (mixed, mixed.astype(str)):
        with refused(f"[{column}]", text):
            fit(df.assign(**{column: values}), **OPTIONS)


@pytest.mark.parametrize("column", ["y", "x", "w", "t", "id", "state"])
def test_rows_with_a_missing_value_are_as_if_absent(df, column):
    rows = [0, 1, 2, 3, 4, 5, 9]
    given = df.assign(**{column: df[column].drop(rows)})
    with warned("Dropped 7 rows", f"[{column}]"):
        results = fit(given, **OPTIONS)
    assert_same(results, fit(df.drop(rows), **OPTIONS))
    assert counts(results)[:2] == (953, 159)
    with refused(f"[{column}]", "7 rows"):
        fit(given, missing="raise", **OPTIONS)


def test_infinite_values_are_counted_apart(df):
    given = df.assign(y=df.y.mask(df.index < 2, -np.inf).mask(df.index == 9))
    results = fit(given)
    assert_same(results, fit(df.drop([0, 1, 9])))
    assert has_note(results, "missing in 1 row", "infinite in 2 rows")


def test_no_complete_row(df):
    with refused("[y]", "No row is complete"):
        fit(df.assign(y=np.nan))


def test_rows_of_weight_zero_are_as_if_absent(df):
    with warned("Dropped 60 rows", "[w]"):
        results = fit(df.assign(w=df.w.where(df.id > 10, 0)), **OPTIONS)
    expected = fit(df[df.id > 10], **OPTIONS)
    assert_same(results, expected)
    assert counts(results) == counts(expected)


@pytest.mark.parametrize("weight", [-1, np.inf])
def test_impossible_weights(df, weight):
    with refused("[w]", str(weight)):
        fit(df.assign(w=df.w.mask(df.index == 3, weight)), weights="w")
