"""Small panels with an effect on the eligible alone, and short ways to fit them."""

import diffdiff as dd
from tests import helpers

STAGGERED = helpers.ROLES | {"eligible": "eligible"}
TWO_GROUPS = {"outcome": "y", "unit": "id", "treated": "treated", "eligible": "eligible", "post": "post"}
NOT_YET = {"control_group": "not_yet_treated"}


def simulate(n_units=320, seed=0):
    """The common panel, in which the cohorts and the eligible now have trends of their own."""
    df = helpers.simulate(n_units, seed)
    return df.assign(y=df.y + df.d * df.eligible + (0.1 * df.g + 0.4 * df.eligible) * df.t)


def two_periods(n_units=200, seed=0):
    """Periods 3 and 4, with one cohort that adopts in the second."""
    df = simulate(n_units, seed).query("t in (3, 4)")
    return df.assign(g=4 * df.treated).reset_index(drop=True)


def fit(df, **options):
    return dd.StaggeredTripleDifference(**(STAGGERED | options)).fit(df).results_


def fit_two(df, **options):
    return dd.TripleDifference(**(TWO_GROUPS | options)).fit(df).results_
