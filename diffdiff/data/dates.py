"""Read labels as spans of calendar time: dates, pandas Periods, yyyymm integers and text."""

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from diffdiff.arrays import Floats
from diffdiff.data.columns import Column
from diffdiff.errors import examples

Instants = NDArray[np.datetime64]

_QUARTERS = "quarters"
_QUARTER = re.compile(r"(?P<year>\d{4}) ?Q ?(?P<quarter>[1-4])|Q(?P<first>[1-4]) ?(?P<last>\d{4})", re.I)
_MONTH = "(0?[1-9]|1[0-2])"
_ISO = "ISO 8601"
# Text is read after its separators (- / . , _) have become single spaces.
_MONTHS = ("%Y %m", "%Ym%m", "%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B", "%b%Y")
DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y")
_STYLES = (_QUARTERS, *_MONTHS, *DAYS, _ISO)
_LAST_YYYYMM = 219912


class Spans(NamedTuple):
    """The first and last instant of each label. They are equal for a plain date."""

    start: Instants
    end: Instants
    style: str | None = None  # the format, if the labels were text
    zone: dt.tzinfo | None = None


def read_dates(labels: Sequence[Any], column: Column, like: Spans | None = None) -> Spans | None:
    """Read labels as dates, or return None. `like` settles a format or zone that they leave open."""
    if all(isinstance(label, pd.Period) for label in labels):
        start, end = ([p.asfreq("s", how).ordinal for p in labels] for how in ("start", "end"))
        return Spans(_instants(np.array(start, "M8[s]")), _instants(np.array(end, "M8[s]")))
    if all(isinstance(label, dt.date | np.datetime64) for label in labels):
        return _read_timestamps(labels, like)
    if all(isinstance(label, str) for label in labels):
        return _read_text(labels, column, like)
    return None


def is_year_dot_month(labels: Sequence[Any], like: Spans | None = None) -> bool:
    """Is this text such as "2019.9" and "2019.10", or "01.2020", which as numbers would be out of order?"""

    def all_match(pattern: str) -> bool:
        return all(isinstance(label, str) and re.fullmatch(pattern, label) for label in labels)

    if all_match(rf"\d{{4}}\.{_MONTH}"):
        return like is not None or any(len(label) == 7 for label in labels)
    return all_match(rf"{_MONTH}\.(19|20)\d\d")


def read_yyyymm(numbers: Floats, *, sentinels: bool = False) -> Spans | None:
    """Read 202001 as January 2020, or return None. With `sentinels`, 9999 and 999999 are far months."""
    if sentinels:
        far = ((numbers > _LAST_YYYYMM) & (numbers <= 999999)) | np.isin(numbers, [9999, 99999, 99999999])
        numbers = np.where(far, 999912, numbers)
    if not np.isfinite(numbers).all():
        return None
    year, month = np.divmod(numbers, 100)
    in_range = (numbers >= 180001) & ((numbers <= _LAST_YYYYMM) | (sentinels & (numbers == 999912)))
    if not (in_range & np.isin(month, np.arange(1, 13))).all():
        return None
    return _months(((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]"), 1)


def continued(observed: Any) -> Any:
    """As many periods again, following on from the observed ones at their own spacing.

    Uneven periods continue at their widest gap, so that a unit which may already be anticipating
    its treatment is not taken for a control.
    """
    n = len(observed)
    if observed.dtype.kind == "M" and n >= 3 and (step := _frequency(observed)):
        return pd.date_range(observed[-1], periods=n + 1, freq=step, unit="us").to_numpy()[1:]
    return observed[-1] + np.diff(observed).max() * np.arange(1, n + 1)


def _frequency(dates: Instants) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infer_freq")  # that text will become an offset; either will do
        return pd.infer_freq(pd.DatetimeIndex(dates))


def _instants(values: Any) -> Instants:
    return np.array(values, dtype="M8[us]")


def _months(first: Instants, length: int, style: str | None = None) -> Spans:
    following = _instants(first + np.timedelta64(length, "M"))
    return Spans(_instants(first), following - np.timedelta64(1, "s"), style)


def _read_timestamps(labels: Sequence[Any], like: Spans | None, style: str | None = None) -> Spans:
    """Compare in UTC where the periods have a time zone, and by the clock where they have none."""
    stamps = [pd.Timestamp(label).as_unit("us") for label in labels]
    zone = stamps[0].tz if like is None else like.zone
    if zone is not None:
        stamps = [(s if s.tz else s.tz_localize(zone)).tz_convert("UTC") for s in stamps]
    instants = _instants([s.tz_localize(None).to_datetime64() for s in stamps])
    return Spans(instants, instants, style, zone)


def _read_text(labels: Sequence[str], column: Column, like: Spans | None) -> Spans | None:
    readings = [spans for style in _STYLES if (spans := read_style(labels, style, like)) is not None]
    if not readings:
        return None
    for spans in readings:
        if like is not None and spans.style == like.style:
            return spans
    if (differs := readings[0].start != readings[-1].start).any():
        raise column.error(
            f"could be day first or month first: {examples(np.array(labels)[differs])}. Convert it to "
            "dates with pandas.to_datetime(..., format=...), or make it an ordered categorical."
        )
    return readings[0]


def read_style(labels: Sequence[str], style: str, like: Spans | None) -> Spans | None:
    """Read every label in one format, or return None."""
    texts = (re.sub(r"[-/.,_\s]+", " ", label).strip() for label in labels)
    try:
        if style == _QUARTERS:
            return _months(np.array([_quarter(text) for text in texts], "M8[M]"), 3, style)
        if style == _ISO:
            return _read_timestamps([_iso(label) for label in labels], like, style)
        moments = [dt.datetime.strptime(text, style) for text in texts]
    except ValueError:
        return None
    if style in _MONTHS:
        return _months(_instants(moments).astype("M8[M]"), 1, style)
    return _read_timestamps(moments, like, style)


def _iso(label: str) -> dt.datetime:
    return dt.datetime.fromisoformat(label.strip())


def _quarter(text: str) -> str:
    if (match := _QUARTER.fullmatch(text)) is None:
        raise ValueError(text)
    return f"{match['year'] or match['last']}-{3 * int(match['quarter'] or match['first']) - 2:02}"
