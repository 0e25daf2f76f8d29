import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.helpers import assert_same, fit, refused

MONTH_ENDS = pd.date_range("2019-10-31", periods=6, freq="ME")
QUARTERS = pd.period_range("2019Q3", periods=6, freq="Q")
YYYYMM = [201910, 201911, 201912, 202001, 202002, 202003]
COUNTED = {
    "month ends": MONTH_ENDS,
    "with a zone": MONTH_ENDS.tz_localize("Europe/Paris"),
    "dates": [stamp.date() for stamp in MONTH_ENDS],
    "periods": QUARTERS,
    "yyyymm": YYYYMM,
    "quarters as text": QUARTERS.astype(str),
    **{style: MONTH_ENDS.strftime(style) for style in ("%Y-%m", "%Y-%m-%d", "%b %Y", "%d/%m/%Y", "%m/%d/%Y")},
    "year.month": [f"2019.{month}" for month in range(7, 13)],
    "years as text": [str(year) for year in range(998, 1004)],
}


def relabel(df, labels):
    names = dict(enumerate(labels, start=1))
    return df.assign(t=df.t.map(names), g=df.g.map(names))


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("kind", COUNTED)
def test_kinds_of_period(df, kind, shuffled):
    labels = list(COUNTED[kind])
    results = fit(relabel(df.sample(frac=1, random_state=0) if shuffled else df, labels), anticipation=1)
    assert_same(results, fit(df, anticipation=1))
    assert list(results.aggregate("event_study").estimate.index) == list(range(-5, 4))
    assert list(results.aggregate("calendar").estimate.index) == labels[2:]
    assert list(results.aggregate("group").estimate.index) == [labels[2], labels[3], labels[5]]
    assert results.group_time.contrast({(labels[2], labels[3]): 1}).se == pytest.approx(
        results.group_time.se.iloc[3]
    )


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("kind", ["month ends", "with a zone", "%b %Y"])
def test_periods_in_other_frames(df, kind, convert):
    results = fit(convert(relabel(df, COUNTED[kind])))
    assert_same(results, fit(df))
    assert list(results.aggregate("calendar").estimate.index) == list(COUNTED[kind][2:])


def test_ordered_categories(df):
    waves = ["wave 8", "wave 9", "wave 10", "spring", "autumn", "end"]
    given = relabel(df, waves)
    with refused("[t]", "ordered categorical"):
        fit(given)
    assert_same(fit(given.assign(t=pd.Categorical(given.t, ["unused", *waves], ordered=True))), fit(df))
    assert_same(fit(pl.from_pandas(given).cast({"t": pl.Enum(waves)})), fit(df))


def test_categories_ordered_against_time(df):
    given = relabel(df, COUNTED["%b %Y"])
    with refused("[t]", "order"):
        fit(given.assign(t=pd.Categorical(given.t, ordered=True)))


@pytest.mark.parametrize("step", [2, 0.1])
def test_event_time_is_in_the_units_of_numbers(df, step):
    results = fit(relabel(df, 2000 + step * np.arange(6)), anticipation=step)
    assert_same(results, fit(df, anticipation=1))
    assert list(results.aggregate("event_study").estimate.index) == pytest.approx(step * np.arange(-5, 4))


def test_the_reference_is_the_last_observed_period(df):
    results = fit(relabel(df, [2001, 2004, 2006, 2011, 2012, 2020]))
    assert_same(results, fit(df))
    assert results.group_time.estimate[2011, 2006] == 0


def test_one_period(df):
    with refused("[t]", "single period"):
        fit(df[df.t == 4])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("origin", "step"), [(2000, 1 / 12), (0.1, 0.1), (2000, 1 / 52)])
def test_windows_on_fractional_periods(df, origin, step, dtype):
    df = df[df.g != 3]
    given = relabel(df, origin + step * np.arange(6)).astype({"t": dtype, "g": dtype})
    results, expected = fit(given, anticipation=2 * step), fit(df, anticipation=2)
    assert_same(results, expected)
    assert results.pretrend_test.df == expected.pretrend_test.df
    for option, k in [
        ("min_e", -2),
        ("min_e", 2),
        ("max_e", 1),
        ("max_e", 2),
        ("balance_e", 1),
        ("balance_e", 2),
    ]:
        study = results.aggregate("event_study", **{option: k * step})
        np.testing.assert_allclose(
            study.to_frame(), expected.aggregate("event_study", **{option: k}).to_frame()
        )
        assert study.contrast({k * step: 1}).estimate == pytest.approx(
            expected.aggregate("event_study").estimate[k]
        )


STATED_ORDER = {
    "pandas": lambda df, labels: df,
    "polars": lambda df, labels: pl.from_pandas(df.astype({"t": str})).cast({"t": pl.Enum(labels)}),
    "arrow": lambda df, labels: pa.Table.from_pandas(df),
    "arrow-backed": lambda df, labels: pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("kind", STATED_ORDER)
@pytest.mark.parametrize("pattern", ["wave {}", "01/{:02}/2019"])
def test_a_stated_order_holds_in_any_order_of_rows(df, pattern, kind):
    labels = [pattern.format(k) for k in range(7, 13)]
    given = relabel(df, labels).sample(frac=1, random_state=3).reset_index(drop=True)
    given["t"] = pd.Categorical(given.t, labels, ordered=True)
    assert_same(fit(STATED_ORDER[kind](given, labels)), fit(df))


def test_a_polars_categorical_states_no_order(df):
    def given(labels):
        return pl.from_pandas(relabel(df, labels).sample(frac=1, random_state=3)).cast({"t": pl.Categorical})

    assert_same(fit(given(COUNTED["quarters as text"])), fit(df))
    with refused("[t]", "ordered categorical"):
        fit(given([f"wave {k}" for k in range(6)]))


def test_pandas_periods_in_arrow(df):
    results = fit(pa.Table.from_pandas(relabel(df, QUARTERS)))
    assert list(results.aggregate("calendar").estimate.index) == list(QUARTERS[2:])


@pytest.mark.parametrize("far", [9999, 999999, 203001])
def test_far_dates_beside_yyyymm(df, far):
    assert_same(fit(relabel(df, YYYYMM).fillna({"g": far})), fit(df))


def test_a_cohort_after_the_sample_has_one_label(df):
    given = relabel(df, MONTH_ENDS)
    given.loc[df.g == 6, "g"] = pd.to_datetime(np.where(df.id[df.g == 6] % 2, "2020-04-10", "2020-04-25"))
    for rows in (given.sort_values("g"), given.sort_values("g", ascending=False)):
        assert fit(rows, anticipation=1).group_time.estimate.index[-1][0] == pd.Timestamp("2020-04-10")


@pytest.mark.parametrize("label", ["2019-12-31", dt.date(2019, 12, 31), pd.Timestamp("2019-12-31")])
@pytest.mark.parametrize("kind", ["dates", "month ends"])
def test_a_contrast_takes_any_type_of_date(df, kind, label):
    cohorts = fit(relabel(df, COUNTED[kind])).aggregate("group")
    assert cohorts.contrast({label: 1}).estimate == cohorts.estimate.iloc[0]
