"""What each estimator is meant to find: the true effects of a frame's rows, averaged with its own weights."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Truth(NamedTuple):
    headline: float
    effects: dict[float, float] = {}  # noqa: RUF012  by the labels of the band. The others are 0


def mean_over(df: pd.DataFrame, rows: np.ndarray, per: str | None = None) -> float:
    """Σ w effect / Σ w, or over Σ w `per`. `rows` is a mask, or further weights."""
    weight = df["weight"].to_numpy() * rows
    return weight @ df["effect"].to_numpy() / np.sum(weight if per is None else weight * df[per].to_numpy())


def by_event_time(df: pd.DataFrame, rows: np.ndarray, per: str | None = None) -> dict[float, float]:
    e = event_time(df)
    return {each: mean_over(df, rows & (e == each), per) for each in np.unique(e[rows])}


def event_time(df: pd.DataFrame) -> np.ndarray:
    """−1 for the never treated."""
    start = df["first_treat"].to_numpy()
    return np.where(start > 0, df["time"].to_numpy() - start, -1)


def treated_rows(df: pd.DataFrame) -> Truth:
    """Every treated row counts once."""
    rows = df["treatment"].to_numpy() > 0
    return Truth(mean_over(df, rows), by_event_time(df, rows) if "first_treat" in df else {})


def treated_units(df: pd.DataFrame) -> Truth:
    """Every treated unit counts once, with its mean over its treated periods."""
    rows = df["treatment"].to_numpy() > 0
    n_periods = df["time"].max() + 1 - df["first_treat"].to_numpy()
    return Truth(mean_over(df, rows / n_periods), by_event_time(df, rows))


def event_times(df: pd.DataFrame, last: float = np.inf, per: str | None = None) -> Truth:
    """Every event time from 0 to `last` counts once."""
    e = event_time(df)
    effects = by_event_time(df, (e >= 0) & (e <= last), per)
    return Truth(np.mean(list(effects.values())), effects)


def per_treatment(df: pd.DataFrame, last: int) -> Truth:
    """The effects to event time `last` over the treatment, in units seen just before and at their change."""
    e, unit = event_time(df), df["unit"].to_numpy()
    dated = np.isin(unit, unit[e == -1]) & np.isin(unit, unit[e == 0])
    rows = dated & (e >= 0) & (e <= last)
    return Truth(mean_over(df, rows, "treatment"), by_event_time(df, rows))


def everyone(df: pd.DataFrame) -> Truth:
    return Truth(mean_over(df, np.ones(len(df))))
