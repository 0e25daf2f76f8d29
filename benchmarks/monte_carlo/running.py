"""A cell is one estimator on one kind of data. Draw, fit, and compare with the truth."""

import warnings
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.base import clone

import diffdiff as dd
from benchmarks.monte_carlo.estimands import Truth

N_DRAWS = 1000
COLUMNS = ["estimate", "se", "lower", "upper", "truth", "band"]


class Cell(NamedTuple):
    table: str
    name: str
    estimator: Any
    data: Callable[[Generator], pd.DataFrame]
    truth: Callable[[pd.DataFrame], Truth]
    effects: Callable[[Any], dd.Effects] | None = None  # from the results, those that have the band
    headline: Callable[[Any], Iterable[float]] = lambda results: (results.att, results.se, *results.conf_int)
    population: Callable[[], float] | None = None  # its headline, where the truth is the sample's


def band_covers(effects: dd.Effects, truth: dict[float, float]) -> bool:
    estimate, se = effects.estimate, effects.se.to_numpy()
    values, estimated = np.array([truth.get(label, 0) for label in estimate.index]), np.isfinite(se)
    if estimated.any() and (np.abs(estimate.to_numpy() - values) < 1.959 * se)[estimated].all():
        return True  # no 95% band is narrower than this, and making one takes longer than most fits
    lower, upper = effects.band.to_numpy().T
    return estimated.any() and ((lower <= values) & (values <= upper))[estimated].all()


def one_draw(cell: Cell, number: int) -> list[float]:
    """`COLUMNS`; NaN if the estimator refuses the data. Cells of one class in one table share their seeds."""
    rng = np.random.default_rng(
        [zlib.crc32(f"{cell.table} {type(cell.estimator).__name__}".encode()), number]
    )
    df, estimator = cell.data(rng), clone(cell.estimator).set_params(random_state=number, progress=False)
    try:
        results = estimator.fit(df).results_
    except dd.DataError:
        return [np.nan] * len(COLUMNS)
    truth = cell.truth(df)
    band = band_covers(cell.effects(results), truth.effects) if cell.effects else np.nan
    return [*cell.headline(results), truth.headline, band]


def draws_of(cell: Cell, cache: Path, anew: bool) -> pd.DataFrame:
    """The cell's draws: those in the folder `cache`, or else new ones, which are saved there."""
    path = cache / f"{zlib.crc32(f'{cell.table} {cell.name}'.encode()):08x}.npy"
    if anew or not path.exists():
        with warnings.catch_warnings(action="ignore", category=dd.DiDWarning):
            np.save(path, [one_draw(cell, number) for number in range(N_DRAWS)])
    return pd.DataFrame(np.load(path), columns=COLUMNS)
