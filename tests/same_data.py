"""Ways to write the panel of `helpers.simulate` that must change no answer."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

MONTHS = pd.period_range("2019-10", periods=7, freq="M")


def periods_as(labels, never=None):
    def relabel(df):
        lookup = dict(enumerate(labels[:6], 1))
        return df.assign(t=df.t.map(lookup), g=df.g.map(lookup | {0: never}))

    return relabel


SAME = {
    "shuffled": lambda df: df.sample(frac=1, random_state=0).set_axis(np.zeros(len(df))),
    "text ids": lambda df: df.assign(id=(df.id // 2).astype(str).radd(np.where(df.id % 2, "0", "00"))),
    "huge ids": lambda df: df.assign(id=df.id + 2**60, state=df.state + 2**60),
    "unused levels": lambda df: df.assign(
        state=pd.Categorical(df.state, range(99)), id=df.id.astype("category")
    ),
    "index levels": lambda df: df.set_index(["id", "t"]),
    "telling names": lambda df: df.assign(weights=np.nan, group=None, time=0, event_time=1, Intercept=2),
    "nullable": lambda df: df.convert_dtypes(),
    "arrow dtypes": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": lambda df: df.astype({"id": "uint8", "t": "uint8", "g": "int8", "post": "uint8"}),
    "decimals": lambda df: df.assign(y=df.y.map(Decimal)),
    "booleans": lambda df: df.astype({"treated": bool, "post": bool}),
    "polars": pl.from_pandas,
    "lazy polars": lambda df: pl.from_pandas(df).lazy(),
    "arrow": pa.Table.from_pandas,
    "years": periods_as(range(2001, 2007), 0),
    "negative periods": periods_as(range(-9, -3), np.nan),
    "month ends": periods_as(MONTHS.to_timestamp(how="end").normalize(), pd.NaT),
    "pandas periods": periods_as(MONTHS, pd.NaT),
    "yyyymm": periods_as(MONTHS.strftime("%Y%m").astype(int), 0),
    "months as text": periods_as(MONTHS.strftime("%b %Y")),
    "months as 01.2020": periods_as(MONTHS.strftime("%m.%Y")),
    "never in every way": lambda df: df.assign(
        g=df.g.where(df.g > 0, np.array([0, np.nan, np.inf])[df.id % 3])
    ),
    "weights on any scale": lambda df: df.assign(w=df.w * 1e-12),
    "an outcome far from zero": lambda df: df.assign(y=df.y + 1e5),
}
