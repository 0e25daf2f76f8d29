"""Types of number, missing values and weights."""

import numpy as np
import pytest

from tests.helpers import assert_same, fit, refused

OPTIONS = {"covariates": ["x"], "weights": "w", "cluster": "state"}


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint64", "float16", "float32", "UInt8", "int16[pyarrow]"]
)
def test_small_types_are_widened(df, dtype):
    df = df.assign(y=(df.y * 5 + 50).round(), x=(df.x * 10 + 60).round(), w=(df.w * 50).round())
    assert_same(
        fit(df.astype(dict.fromkeys(["y", "x", "w", "t", "g"], dtype)), **OPTIONS), fit(df, **OPTIONS)
    )


@pytest.mark.parametrize("text", ["n/a", "1,200"])
@pytest.mark.parametrize("column", ["y", "x", "w"])
def test_text_among_numbers(df, column, text):
    mixed = df[column].astype(object).mask(df.index == 5, text)
    for values in (mixed, mixed.astype(str)):
        with refused(f"[{column}]", text):
            fit(df.assign(**{column: values}), **OPTIONS)


def test_no_complete_row(df):
    with refused("[y]", "No row is complete"):
        fit(df.assign(y=np.nan))
