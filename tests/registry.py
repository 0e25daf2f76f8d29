"""Every estimator that reads data, with what the common tests must know of it. A new one adds a line."""

import pytest

import diffdiff as dd
from tests.helpers import ROLES

TWO_GROUPS = {"outcome": "y", "unit": "id", "treated": "treated", "post": "post"}

# The roles on `helpers.simulate`, and the rules of reading that the method's page changes.
ESTIMATORS = {
    dd.CallawaySantAnna: (ROLES, set()),
    dd.DifferenceInDifferences: (TWO_GROUPS, {"takes repeated rows"}),
    dd.TwoWayFixedEffects: (ROLES, {"takes repeated rows", "keeps the always treated", "may switch off"}),
    dd.MultiPeriodDiD: (ROLES, {"takes repeated rows", "may switch off"}),
    dd.SunAbraham: (ROLES, set()),
    dd.EfficientDiD: (ROLES, {"needs constant covariates"}),
    dd.ImputationDiD: (ROLES, {"has no reference period"}),
    dd.TwoStageDiD: (ROLES, {"has no reference period", "has no pre-trend test"}),
    dd.WooldridgeDiD: (ROLES, set()),
    dd.StackedDiD: (ROLES, set()),
    dd.TripleDifference: (TWO_GROUPS | {"eligible": "eligible", "panel": False}, {"takes repeated rows"}),
    dd.StaggeredTripleDifference: (ROLES | {"eligible": "eligible"}, set()),
    dd.BaconDecomposition: (ROLES, {"keeps the always treated"}),
}
# These take an event study or another estimator, and have common tests of their own.
DIAGNOSTICS = dd.HonestDiD, dd.PreTrendsPower, dd.PowerAnalysis, dd.PlaceboTests


class Entry:
    def __init__(self, cls):
        self.cls, (self.roles, self.exceptions) = cls, ESTIMATORS[cls]

    def takes(self, name):
        return name in self.cls().get_params()

    def with_usable_covariates(self, df):
        """`xt` and `kind` change over time, unless the method forbids it."""
        if "needs constant covariates" not in self.exceptions:
            return df
        return df.assign(**df.filter(["xt", "kind"]).groupby(df.id).transform("first"))

    def make(self, **options):
        return self.cls(**(self.roles | options))

    def fit(self, df, **options):
        return self.make(**options).fit(df).results_


def each(takes=None, uses=None):
    """Run a test on the estimators that have a parameter, or whose entry uses a role."""
    entries = [Entry(cls) for cls in ESTIMATORS]
    chosen = [e for e in entries if (takes is None or e.takes(takes)) and (uses is None or uses in e.roles)]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.cls.__name__)
