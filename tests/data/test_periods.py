import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.helpers import BY_TREATMENT, assert_same, fit, has_note, refused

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


def test_yyyymm_is_noted(df):
    assert has_note(fit(relabel(df, YYYYMM)), "[t]", "yyyymm")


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


def test_day_first_or_month_first(df):
    with refused("[t]", "day first or month first"):
        fit(relabel(df, [f"01/0{month}/2019" for month in range(1, 7)]))


@pytest.mark.parametrize("step", [2, 0.1])
def test_event_time_is_in_the_units_of_numbers(df, step):
    results = fit(relabel(df, 2000 + step * np.arange(6)), anticipation=step)
    assert_same(results, fit(df, anticipation=1))
    assert list(results.aggregate("event_study").estimate.index) == pytest.approx(step * np.arange(-5, 4))


def test_the_reference_is_the_last_observed_period(df):
    results = fit(relabel(df, [2001, 2004, 2006, 2011, 2012, 2020]))
    assert_same(results, fit(df))
    assert results.group_time.estimate[2011, 2006] == 0


def test_negative_periods_and_adoption_in_period_zero(df):
    assert_same(fit(relabel(df, range(-9, -3))), fit(df))
    assert_same(fit(df.assign(t=df.t - 3), **BY_TREATMENT), fit(df))


def test_adoption_between_periods(df):
    numbers = fit(df.assign(g=(df.g - 0.5).where(df.g > 0)))
    assert_same(numbers, fit(df))
    assert list(numbers.aggregate("group").estimate.index) == [2.5, 3.5, 5.5]
    given = relabel(df, MONTH_ENDS)
    dates = fit(given.assign(g=given.g - dt.timedelta(days=10)))
    assert_same(dates, fit(df))
    assert list(dates.aggregate("group").estimate.index) == list(MONTH_ENDS[[2, 3, 5]])


def test_dates_and_numbers_do_not_mix(df):
    dated = relabel(df, MONTH_ENDS)
    for given in (dated.assign(t=df.t), dated.assign(g=df.g)):
        with refused("[g]", "dates", "numbers"):
            fit(given)


def test_one_period(df):
    with refused("[t]", "single period"):
        fit(df[df.t == 4])
