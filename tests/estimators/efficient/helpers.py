import numpy as np

import diffdiff as dd
from tests.helpers import ROLES, simulate


def fit(df, **options):
    return dd.EfficientDiD(**(ROLES | options)).fit(df).results_


def panel(n_units=160, seed=0):
    """Adds covariates with good overlap: `a` and `b` are uniform, and `flag` is 0 or 1."""
    df = simulate(n_units, seed)
    a, b, c = np.random.default_rng([seed, 1]).random((3, n_units))[:, df.id - 1]
    return df.assign(a=a, b=b, flag=1 * (c < 0.4), y=df.y * (0.5 + a) + np.sin(6 * a) * df.t)


def cut(df, cohort, n_units):
    """Keep only so many units of one cohort."""
    return df[(df.g != cohort) | df.id.isin(df.id[df.g == cohort].unique()[:n_units])]
