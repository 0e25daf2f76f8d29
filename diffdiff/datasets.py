"""Simulated data with known effects."""

import numpy as np
import pandas as pd

from diffdiff import parameters as p
from diffdiff.arrays import Floats, Ints
from diffdiff.errors import ParameterError

__all__ = ["make_staggered", "make_two_group"]

_RULES = {
    "n_units": p.whole_number(2),
    "n_periods": p.whole_number(2),
    "n_cohorts": p.optional(p.whole_number(1)),
    "never_treated": p.Rule("a share of at least 0 and below 1", lambda v: p.FINITE.allows(v) and 0 <= v < 1),
    "start": p.optional(p.whole_number(2)),
    "treated": p.PROBABILITY,
    "effect": p.FINITE,
    "growth": p.FINITE,
    "confounding": p.FINITE,
    "noise": p.NOT_NEGATIVE,
    "random_state": p.SEED,
}


def make_staggered(
    n_units: int = 1000,
    n_periods: int = 10,
    *,
    n_cohorts: int | None = None,
    never_treated: float = 0.3,
    effect: float = 1.0,
    growth: float = 0.0,
    confounding: float = 0.0,
    noise: float = 1.0,
    random_state: p.RandomState = None,
) -> pd.DataFrame:
    """Simulate a balanced panel in which cohorts adopt a treatment at different times.

    Parameters
    ----------
    n_units, n_periods : int
        The size of the panel. Both are numbered from 1.
    n_cohorts : int, optional
        Cohorts of equal size, with evenly spread adoption dates. By default 3, or as many as fit.
    never_treated : float, default 0.3
        The share of units that never adopt. They tend to have a lower covariate `x`.
    effect : float, default 1
        The effect in a unit's first treated period.
    growth : float, default 0
        What each further period of treatment adds to it.
    confounding : float, default 0
        How much `x` adds to a unit's trend. Unless it is 0, trends are parallel only given `x`.
    noise : float, default 1
        The standard deviation of each row's error.
    random_state : int or numpy generator, optional
        Seeds the simulation.

    Returns
    -------
    DataFrame
        With the columns unit, time, first_treat (0 for never), treatment, x, outcome and true_effect.
    """
    p.check(locals(), _RULES)
    n_cohorts = min(3, n_periods - 1) if n_cohorts is None else n_cohorts
    n_never = int(np.ceil(round(never_treated * n_units, 9)))
    if n_cohorts > min(n_periods - 1, n_units - n_never):
        raise ParameterError(
            f"`n_cohorts` is {n_cohorts}, but there are {n_periods - 1} periods after the first to adopt in, "
            f"and {n_units - n_never} units that adopt."
        )
    rng = p.generator(random_state)
    x, level = rng.normal(size=(2, n_units))
    adopters = _most_inclined(x, n_units - n_never, rng)
    starts = 1 + np.arange(1, n_cohorts + 1) * n_periods // (n_cohorts + 1)
    first_treat = np.zeros(n_units, dtype=np.int64)
    first_treat[adopters] = rng.permutation(np.resize(starts, len(adopters)))
    return _panel(first_treat, n_periods, x, level, (effect, growth), confounding, noise, rng)


def make_two_group(
    n_units: int = 1000,
    n_periods: int = 2,
    *,
    start: int | None = None,
    treated: float = 0.5,
    effect: float = 1.0,
    growth: float = 0.0,
    confounding: float = 0.0,
    noise: float = 1.0,
    random_state: p.RandomState = None,
) -> pd.DataFrame:
    """Simulate a balanced panel in which one group is treated from one period on.

    Parameters
    ----------
    n_units, n_periods : int
        The size of the panel. Both are numbered from 1.
    start : int, optional
        The first treated period. By default the first of the later half.
    treated : float, default 0.5
        The share of units in the treated group. They tend to have a higher covariate `x`.
    effect, growth, confounding, noise, random_state
        As in `make_staggered`.

    Returns
    -------
    DataFrame
        With the columns of `make_staggered`, and the 0/1 columns treated and post.
    """
    p.check(locals(), _RULES)
    start = n_periods // 2 + 1 if start is None else start
    if start > n_periods:
        raise ParameterError(f"`start` is {start}, but there are only {n_periods} periods.")
    rng = p.generator(random_state)
    x, level = rng.normal(size=(2, n_units))
    first_treat = np.zeros(n_units, dtype=np.int64)
    first_treat[_most_inclined(x, int(np.clip(round(treated * n_units), 1, n_units - 1)), rng)] = start
    df = _panel(first_treat, n_periods, x, level, (effect, growth), confounding, noise, rng)
    df.insert(2, "treated", (df["first_treat"] > 0).astype(np.int64))
    df.insert(3, "post", (df["time"] >= start).astype(np.int64))
    return df


def _most_inclined(x: Floats, n: int, rng: np.random.Generator) -> Ints:
    """The n units that adopt."""
    return np.argsort(0.5 * x + rng.logistic(size=len(x)))[len(x) - n :]


def _panel(
    first_treat: Ints,
    n_periods: int,
    x: Floats,
    level: Floats,
    path: tuple[float, float],
    confounding: float,
    noise: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    n_units, (effect, growth) = len(x), path
    unit, time = np.repeat(np.arange(n_units), n_periods), np.tile(np.arange(1, n_periods + 1), n_units)
    treated = (first_treat[unit] > 0) & (time >= first_treat[unit])
    true_effect = np.where(treated, effect + growth * (time - first_treat[unit]), 0.0)
    untreated = (level + x)[unit] + (0.2 + confounding * x[unit]) * time + noise * rng.normal(size=len(unit))
    columns = {
        "unit": unit + 1,
        "time": time,
        "first_treat": first_treat[unit],
        "treatment": treated.astype(np.int64),
        "x": x[unit],
        "outcome": untreated + true_effect,
        "true_effect": true_effect,
    }
    return pd.DataFrame(columns)
