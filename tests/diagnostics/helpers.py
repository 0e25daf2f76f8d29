"""Event studies to start from."""

import numpy as np
import pandas as pd

import diffdiff as dd


def effects(b, v, n_pre):
    """With the reference, −1, left out."""
    times = np.delete(np.arange(len(b) + 1) - n_pre - 1, n_pre)
    return dd.Effects(pd.Series(b, times), v)


def random_study(n_pre=3, n_post=3, seed=0, slope=0.03):
    """(b, V) with a drift, an effect of 0.4, and standard errors near 0.06."""
    rng, n = np.random.default_rng(seed), n_pre + n_post
    loadings = rng.normal(size=(n, n + 3))
    v = 0.002 * (1 + loadings @ loadings.T / (n + 3))
    since = np.delete(np.arange(n + 1) - n_pre, n_pre)
    return np.linalg.cholesky(v) @ rng.normal(size=n) + slope * since + 0.4 * (since > 0), v


STUDY = effects(*random_study(), 3)


def honest(study=STUDY, **options):
    return dd.HonestDiD(**options).fit(study).results_


def pre_trends(study=STUDY, **options):
    return dd.PreTrendsPower(**options).fit(study).results_
